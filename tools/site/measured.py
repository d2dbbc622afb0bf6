"""Close each page that shows stored results with the date and the commit of each."""

import json
import re
from collections import defaultdict
from html import escape
from pathlib import Path

from bs4 import BeautifulSoup


def names_read(code: str) -> list[str]:
    """The stored files that a page with this `code` declares or reads."""
    calls = re.findall(r'(?<![\w.])(?:stored|read)\(\s*"(\w+)"', code)
    return list(dict.fromkeys(calls)) if "bmcov.stored" in code else []


def _when(stamp: dict[str, str]) -> str:
    return f"{stamp['date']}, commit {stamp['commit']} {stamp['note']}".strip()


def _line(record: Path) -> str:
    """When a file was measured; by part, if its parts differ."""
    parts = defaultdict(list)
    for part, stamps in json.loads(record.read_bytes()).items():
        parts[" and ".join(dict.fromkeys(map(_when, stamps)))].append(part)
    *few, most = sorted(parts, key=lambda when: len(parts[when]))
    named = [f"{when} for {' · '.join(parts[when])}" for when in few]
    text = "; ".join([*named, f"{most} for the rest" if few else most])
    return f"<li><code>{record.stem}</code>: {escape(text)}.</li>"


def say_when_measured(html: BeautifulSoup, code: str, records: Path) -> None:
    """Add the note to a page, from the folder of `records` that `tools.results` keeps."""
    if lines := "".join(_line(records / f"{name}.json") for name in names_read(code)):
        title = "When the stored results on this page were measured"
        note = f'<div class="measured"><span class="rubric">{title}</span><ul>{lines}</ul></div>'
        html.select("main")[0].append(BeautifulSoup(note, "html.parser"))
