"""Convert every page, check the links between them, and write the site."""

import posixpath
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote, urlsplit

from tools.site.book import Book, PageError
from tools.site.convert import Page, convert
from tools.site.theme import publish


def convert_all(book: Book, notebooks: list[str]) -> tuple[list[Page], list[str]]:
    """The pages that could be converted, and the problems of all."""
    pages, problems = [], []
    for notebook in notebooks:
        try:
            pages.append(convert(book, notebook))
            found = pages[-1].problems
        except PageError as error:
            found = str(error).splitlines()
        problems += [f"{notebook}: {problem}" for problem in found]
    return pages, problems


def _link_names(pages: list[Page]) -> None:
    """Link a page's first mention of each public name, such as `BMCovariance`, to its entry."""
    entries = [(page, str(h["id"])) for page in pages for h in page.html.select("h2.api")]
    short = Counter(name.rpartition(".")[2] for _, name in entries)
    targets = {name: (page, name) for page, name in entries}
    for page, name in entries:
        last = name.rpartition(".")[2]
        # A plain lower-case word, such as `stein`, is as likely to be an option or a variable.
        if short[last] == 1 and not (last.isalpha() and last.islower()):
            targets[last] = (page, name)
    for page in pages:
        unlinked = dict(targets)
        for code in page.html.select("p > code, li > code, td > code, dd > code"):
            if target := unlinked.pop(code.get_text().partition("(")[0], None):
                link = f"{page.relative(target[0].address)}#{target[1]}"
                code.wrap(page.html.new_tag("a", href=link))


def _offer_download(book: Book, page: Page) -> None:
    page.files[page.notebook] = (book.nbs / page.notebook).read_bytes()
    attributes = {"href": page.relative(page.notebook), "download": ""}
    line = page.html.new_tag("p", attrs={"class": "download", "data-search-exclude": ""})
    line.append(page.html.new_tag("a", attrs=attributes, string="Download this notebook"))
    page.html.select(".summary", limit=1)[0].insert_after(line)


def _broken_links(pages: list[Page]) -> Iterator[str]:
    anchors = {page.address: {str(e["id"]) for e in page.html.select("[id]")} for page in pages}
    for page in pages:
        for link in page.html.select("a[href]"):
            url = urlsplit(str(link["href"]))
            if url.scheme or url.netloc or link.get("role") == "doc-biblioref":  # citeproc's task
                continue
            target = posixpath.join(posixpath.dirname(page.address), url.path)
            target = posixpath.normpath(target) if url.path else page.address
            if target in page.files:
                continue
            if target not in anchors:
                yield f"{page.notebook}: broken link to {target}"
            elif url.fragment and unquote(url.fragment) not in anchors[target]:
                yield f"{page.notebook}: no anchor #{url.fragment} in {target}"


def build_site(book: Book, destination: Path) -> list[str]:
    """Write the site and return its problems. Faulty pages are written too, where they can be."""
    pages, problems = convert_all(book, book.pages)
    _link_names(pages)
    for page in pages:
        _offer_download(book, page)
    problems = [*book.problems(), *problems, *_broken_links(pages)]
    publish(book, pages, destination)
    return problems
