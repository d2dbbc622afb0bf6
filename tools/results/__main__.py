"""Measure the stored results, or check their samples."""

import argparse
import ast
import os
import sys
import time
import traceback
from collections.abc import Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path
from unittest.mock import patch

import matplotlib
from threadpoolctl import threadpool_limits

from bmcov.datasets import data_directory

from .files import Project, Result
from .pages import declarations, statements, visit
from .stamps import digest, stamp

ROOT = Path(__file__).resolve().parents[2]
ACTIONS = {
    "check": "compare each part's live sample with the file",
    "make": "measure the missing units",
    "remake": "measure every unit afresh",
}


def _no_download(name: str, path: Path) -> None:
    raise FileNotFoundError(2, "Not downloaded", str(path))


def chooses(choice: str, page: str, name: str, part: str | None = None) -> bool:
    """Whether `where` or `where:part` names this file or its page, and the part if one is given."""
    where, _, parts = choice.partition(":")
    named = any(fnmatchcase(each, where) for each in (name, page, Path(page).name))
    return named and (part is None or fnmatchcase(part, parts or "*"))


@dataclass
class Run:
    action: str
    only: Sequence[str]
    used: set[str] = field(default_factory=set)  # the choices that have named a part
    failed: bool = False

    def outcome(self, result: Result, part: str) -> str:
        if self.action == "check":
            faults = result.check(part)
            self.failed |= bool(faults)
            return "\n    ".join(["DIFFERS", *faults]) if faults else "agrees"
        if self.action == "remake" or result.missing(part):
            result.make(part, afresh=self.action == "remake")
            return "made"
        return ""

    def act(self, result: Result, page: str) -> None:
        for part in result.parts:
            choices = [choice for choice in self.only if chooses(choice, page, result.name, part)]
            if not choices:
                continue
            self.used.update(choices)
            start = time.process_time()
            try:
                said = self.outcome(result, part)
            except Exception as error:
                absent = Path(getattr(error, "filename", None) or "")
                if absent.is_relative_to(data_directory()) and not os.environ.get("BMCOV_DATA"):
                    said = f"SKIPPED: needs {absent.relative_to(data_directory())}; set BMCOV_DATA"
                    self.failed |= self.action != "check"
                else:
                    said, self.failed = f"FAILED\n{traceback.format_exc()}", True
            if said:
                took = time.process_time() - start
                print(f"{took:6.1f} s  {result.name}:{part}  {said}", flush=True)


def _project(root: Path, package: Path, page: Path) -> Project:
    code = "\n".join(map(ast.unparse, statements(page)))
    data = root / "nbs" / "results" / "data"
    return Project(data, root / ".unfinished", stamp(root, package, page), digest(package, code))


def main(arguments: Sequence[str] | None = None, root: Path = ROOT, package: str = "bmcov") -> int:
    parser = argparse.ArgumentParser(prog="python -m tools.results", description=__doc__)
    parser.add_argument("action", choices=ACTIONS, help="; ".join(map(": ".join, ACTIONS.items())))
    choice_help = "a page, a file or file:part; * matches anything"
    parser.add_argument("only", nargs="*", default=["*"], help=choice_help)
    run, nbs = Run(**vars(parser.parse_args(arguments))), root / "nbs"
    files = [
        (page.relative_to(nbs).with_suffix("").as_posix(), name)
        for page in sorted(nbs.rglob("*.ipynb"))
        if ".ipynb_checkpoints" not in page.parts
        for name in declarations(*statements(page))
    ]
    for choice in run.only:
        if not any(chooses(choice, *file) for file in files):
            parser.error(f"no page or stored file is called {choice.partition(':')[0]!r}")
    pages: dict[str, set[str]] = {}
    for page, name in files:
        if any(chooses(choice, page, name) for choice in run.only):
            pages.setdefault(page, set()).add(name)
    # Stamps are taken first: the checkout may move on during a long run, but not what is imported.
    projects = {page: _project(root, root / package, nbs / f"{page}.ipynb") for page in pages}
    # Each page runs in its own folder, where a relative BMCOV_DATA would name another place.
    data = {"BMCOV_DATA": str(data_directory())} if os.environ.get("BMCOV_DATA") else {}
    offline = patch("bmcov.datasets._download", _no_download)
    with threadpool_limits(1), offline, patch.dict(os.environ, data):
        for page, names in pages.items():
            try:
                visit(nbs / f"{page}.ipynb", names, projects[page], partial(run.act, page=page))
            except RuntimeError as error:
                print(error)
                run.failed = True
    for choice in sorted(set(run.only) - run.used):
        print(f"No part is called {choice!r}.")
        run.failed = True
    return int(run.failed)


if __name__ == "__main__":
    matplotlib.use("Agg")
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit("Interrupted. The same command resumes.")
