"""The index that nbs/assets/search.js ranks: every section, and every entry of the reference."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from html import escape
from pathlib import Path

from bs4 import Tag
from bs4.element import NavigableString
from pylatexenc.latex2text import LatexNodes2Text

from tools.site.links import Pages, Reference

BLOCKS = {"p", "li", "dt", "dd", "td", "th", "div", "figcaption", "caption"}
HEADINGS = {"h1", "h2", "h3", "h4"}
# Sections have records of their own. The rest would make a poor snippet.
LEFT_OUT = {"section", "nav", "script", "style", "summary", "pre", *HEADINGS}
LEFT_OUT_CLASSES = {"display", "download", "measured", "members", "source-link", "dataframe"}


@cache
def _unicode(tex: str) -> str:
    text: str = LatexNodes2Text(strict_latex_spaces=True).latex_to_text(tex)
    return text


def _pieces(element: Tag) -> Iterator[str]:
    for child in element.children:
        if type(child) is NavigableString:
            yield child
        elif isinstance(child, Tag):
            classes = set(child.get_attribute_list("class"))
            if child.name in LEFT_OUT or classes & LEFT_OUT_CLASSES:
                yield " "
            elif "math" in classes:
                yield _unicode(child.get_text())
            else:
                yield from _pieces(child)
                yield " " if child.name in BLOCKS else ""


def prose(*elements: Tag) -> str:
    """The running text of `elements` on one line, with its formulas in Unicode."""
    return " ".join(" ".join("".join(_pieces(element)) for element in elements).split())


def _own_code(element: Tag) -> str:
    """The distinct words in the code of `element`, and not of a section within it."""
    blocks = [b for b in element.select("pre") if b.find_parent(["section", "main"]) is element]
    return " ".join(dict.fromkeys(word for block in blocks for word in block.get_text().split()))


def records(reference: Reference, pages: Pages, site: Path) -> Iterator[dict[str, object]]:
    """Quarto's fields for each place that a search can lead to, and `code`, `name` and `owners`."""
    entries = {id(entry.element): entry for entry in reference.entries}
    labels = {key: entry.name for key, entry in entries.items()}
    for cls, members in reference.own.items():
        for member in members.values():
            entries[id(member.element)] = member
            labels[id(member.element)] = f"{cls}.{member.name}"
    owners: dict[int, list[str]] = defaultdict(list)
    for name, entry in reference.names.items():
        owners[id(entry.element)] += name.split(".")[:-1]
    for page, html in pages.items():
        title = prose(html.select("main h1")[0])
        for element in html.select("main, main section[id], .api dt code[id]"):
            key, parts, section = id(element), [element], ""
            if element.name == "section":
                section = prose(element.select(", ".join(HEADINGS))[0])
            elif term := element.find_parent("dt"):
                parts = [*term.select(".type"), *term.find_next_siblings("dd", limit=1)]
            yield {
                "href": f"{page.relative_to(site).as_posix()}#{element['id']}",
                "title": f"Reference: {title}" if key in entries else title,
                "section": labels.get(key, section),
                "text": escape(prose(*parts), quote=False),
                "code": _own_code(element),
                "name": entries[key].name if key in entries else "",
                "owners": sorted(set(owners[key])),
            }
