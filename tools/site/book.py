"""The list of pages, from `_quarto.yml`."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from nbdev.config import nbpath2html


class PageError(Exception):
    """A fault in a page. The message has one problem a line."""


def address(notebook: str) -> str:
    """Where a notebook's page is published: core/01_spectrum.ipynb at core/spectrum.html."""
    return str(nbpath2html(notebook).as_posix())


def _flatten(contents: list[Any]) -> Iterator[str]:
    for entry in contents:
        if isinstance(entry, str):
            yield entry
        elif "section" in entry:
            yield from _flatten(entry["contents"])
        else:
            yield entry["href"]


@dataclass(frozen=True)
class Book:
    """A project's notebooks. Pages are named by their paths below `nbs`."""

    root: Path
    config: dict[str, Any]

    @classmethod
    def read(cls, root: Path) -> "Book":
        return cls(root, yaml.safe_load((root / "_quarto.yml").read_text(encoding="utf-8")))

    @property
    def nbs(self) -> Path:
        return self.root / "nbs"

    @property
    def contents(self) -> list[Any]:
        return list(self.config["website"]["sidebar"]["contents"])

    @property
    def pages(self) -> list[str]:
        """The listed notebooks that exist, in reading order."""
        return [page for page in _flatten(self.contents) if (self.nbs / page).is_file()]

    def problems(self) -> list[str]:
        """Where the list of pages and the notebooks on disk disagree."""
        listed = list(_flatten(self.contents))
        found = {path.relative_to(self.nbs).as_posix() for path in self.nbs.rglob("*.ipynb")}
        found = {page for page in found if ".ipynb_checkpoints" not in page}
        addresses = [address(page) for page in listed]
        shared = {each for each in addresses if addresses.count(each) > 1}
        return [
            *(f"{page}: missing from _quarto.yml" for page in sorted(found - set(listed))),
            *(f"{page}: in _quarto.yml but not on disk" for page in listed if page not in found),
            *(f"{each}: the address of more than one page" for each in sorted(shared)),
        ]
