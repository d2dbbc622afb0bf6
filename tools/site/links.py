"""Link names to their entries in the reference, and list there what it holds."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from html import escape
from pathlib import Path

from bs4 import BeautifulSoup, Tag

Pages = dict[Path, BeautifulSoup]
FOREIGN_TYPES = {
    "Axes": "https://matplotlib.org/stable/api/axes_api.html",
    "Bunch": "https://scikit-learn.org/stable/modules/generated/sklearn.utils.Bunch.html",
    "DataFrame": "https://pandas.pydata.org/docs/reference/frame.html",
    "Figure": "https://matplotlib.org/stable/api/figure_api.html",
    "Generator": "https://numpy.org/doc/stable/reference/random/generator.html",
}


@dataclass(frozen=True, eq=False)
class Entry:
    """A documented function, class, method, parameter or attribute."""

    name: str
    kind: str  # "api" for a function or class; else the heading that it is listed under
    page: Path
    element: Tag  # has the anchor

    def address(self, page: Path) -> str:
        """The link to this entry from `page`."""
        return f"{relative(self.page, page)}#{self.element['id']}"


def relative(target: Path, page: Path) -> str:
    """The link to the file `target` from `page`."""
    return Path(os.path.relpath(target, page.parent)).as_posix()


def _own_members(owner: Entry) -> dict[str, Entry]:
    """What the entry of a class describes. Its parameters and attributes get their anchors here."""
    members = {}
    for section in owner.element.select(":scope > section[id]"):
        name = str(section["id"]).rpartition(".")[2]
        members[name] = Entry(name, "Methods", owner.page, section)
    for code in owner.element.select(":scope > dl > dt > strong > code"):
        rubric = code.find_previous(class_="rubric")
        kind, name = rubric.get_text() if rubric else "", code.get_text()
        if kind in ("Parameters", "Attributes") and name not in members:
            code["id"] = f"{owner.name}.{name}"
            members[name] = Entry(name, kind, owner.page, code)
    return members


class Reference:
    """The entries on the rendered `pages`, under every name that a reader might give them."""

    def __init__(self, pages: Pages) -> None:
        self.entries = [
            Entry(str(section["id"]).rpartition(".")[2], "api", page, section)
            for page, html in pages.items()
            for section in html.select("section.api")
        ]
        self.classes = {e.name: e for e in self.entries if e.element.has_attr("data-bases")}
        self.own = {name: _own_members(entry) for name, entry in self.classes.items()}
        self.names = {str(entry.element["id"]): entry for entry in self.entries}
        uses = Counter(entry.name for entry in self.entries)
        for entry in self.entries:  # a plain word, such as `stein`, may as well be a variable
            if uses[entry.name] == 1 and not re.fullmatch("[a-z]+", entry.name):
                self.names[entry.name] = entry
        for name in self.classes:
            owners = {name: name} | self.typed_attributes(name)
            for owner, cls in owners.items():
                for member in self.members(cls):
                    self.names.setdefault(f"{owner}.{member.name}", member)

    def members(self, cls: str) -> list[Entry]:
        """The members of a class, with the methods and attributes that it inherits."""
        found = dict(self.own[cls])
        for base in str(self.classes[cls].element["data-bases"]).split():
            for name, member in self.own.get(base, {}).items():
                if member.kind != "Parameters":
                    found.setdefault(name, member)
        return list(found.values())

    def typed_attributes(self, cls: str) -> dict[str, str]:
        """The attributes of a class whose type is a documented class, with that type."""
        found: dict[str, str] = {}
        for member in self.members(cls):
            if member.kind == "Attributes" and (term := member.element.find_parent("dt")):
                for word in re.findall(r"\w+", term.get_text()):
                    if word in self.classes:
                        found.setdefault(member.name, word)
        return found


def _tag(markup: str) -> BeautifulSoup:
    return BeautifulSoup(markup, "html.parser")


def _list_members(reference: Reference, cls: Entry) -> None:
    """Close the description of a class with links to all that can be asked of it."""

    def callables(name: str) -> Iterable[Entry]:
        return (member for member in reference.members(name) if member.kind == "Methods")

    inherited = [m for m in reference.members(cls.name) if m.name not in reference.own[cls.name]]
    rows = {
        "Inherited attributes": (member for member in inherited if member.kind == "Attributes"),
        "Methods and properties": callables(cls.name),
    }
    for attribute, kind in reference.typed_attributes(cls.name).items():
        rows[f"Those of <code>{attribute}</code>"] = callables(kind)
    for title, members in rows.items():
        links = [_link(member, cls.page) for member in members]
        if links:
            row = f'<p class="members"><span class="rubric">{title}</span> {", ".join(links)}</p>'
            last = cls.element.select(":scope > :not(section, p:has(.source-link))")[-1]
            last.insert_after(_tag(row))


def _link(entry: Entry, page: Path) -> str:
    return f'<a href="{entry.address(page)}"><code>{entry.name}</code></a>'


def _list_entries(reference: Reference, page: Path) -> None:
    """Open a page of the reference with its classes and functions, and the first line of each."""
    entries = [entry for entry in reference.entries if entry.page == page]
    items = []
    for entry in entries:
        summary = entry.element.select(":scope > p")[0].get_text()
        sentence = re.split(r"(?<=\.)\s+(?=[A-Z])", summary)[0]
        items.append(f"<li>{_link(entry, page)} {escape(sentence)}</li>")
    if entries:
        title = '<span class="rubric">On this page</span>'
        entries[0].element.insert_before(_tag(f'{title}<ul class="entries">{"".join(items)}</ul>'))


def _link_chapters(reference: Reference, pages: Pages) -> None:
    """Under the title of each chapter, link the entries of the public names that it defines."""
    defined = defaultdict(list)
    for entry in reference.entries:
        for source in entry.element.select(":scope > p > a.source-link"):
            address = str(source["href"]).partition("#")[0]
            defined[(entry.page.parent / address).resolve()].append(entry)
    for page in defined.keys() & pages.keys():
        links = ", ".join(_link(entry, page) for entry in defined[page])
        note = f'<span class="rubric">In the reference</span> {links}'
        pages[page].select("main header")[0].append(_tag(f'<p class="defines">{note}</p>'))


def _link_types(reference: Reference, page: Path, html: BeautifulSoup) -> None:
    """Link the types of parameters, attributes and results."""

    def link(word: re.Match[str]) -> str:
        entry = reference.names.get(word[0])
        address = entry.address(page) if entry else FOREIGN_TYPES.get(word[0])
        return f'<a href="{address}">{word[0]}</a>' if address else word[0]

    for element in html.select(".api dt .type, .api dt code:not([id])"):
        linked = re.sub(r"\b[A-Z]\w+", link, element.decode_contents())
        element.clear()
        element.append(_tag(linked))


def link_names(reference: Reference, pages: Pages) -> None:
    """Link types, members, and a page's first mention of each public name, to their entries."""
    for cls in reference.classes.values():
        _list_members(reference, cls)
    _link_chapters(reference, pages)
    for page, html in pages.items():
        _list_entries(reference, page)
        _link_types(reference, page, html)
        unlinked = dict(reference.names)
        for code in html.select("main :is(p, li, td, dd) > code"):
            if entry := unlinked.pop(code.get_text().partition("(")[0], None):
                code.wrap(html.new_tag("a", href=entry.address(page)))
