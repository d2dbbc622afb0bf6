"""One notebook as HTML, through pandoc."""

import posixpath
import re
import subprocess
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pypandoc
from bs4 import BeautifulSoup

from tools.site.book import Book, PageError, address
from tools.site.notebook import read_document

HERE = Path(__file__).parent
_MATHML = re.compile(
    r'<math display="(?P<display>\w+)"[^>]*>(?P<body>.*?)'
    r"<annotation[^>]*>(?P<tex>.*?)</annotation></semantics></math>",
    flags=re.DOTALL,
)


def pandoc(book: Book, markdown: str, *arguments: str) -> tuple[str, list[str]]:
    """Convert Quarto's Markdown. Return the result and pandoc's warnings."""
    command = [
        pypandoc.get_pandoc_path(),
        "--from=markdown",
        f"--lua-filter={HERE / 'quarto.lua'}",
        "--citeproc",
        f"--bibliography={book.nbs / book.config['bibliography']}",
        *arguments,
    ]
    run = subprocess.run(command, input=markdown, capture_output=True, encoding="utf-8")
    messages = [" ".join(text.split()) for text in run.stderr.split("[WARNING]") if text.strip()]
    if run.returncode:
        raise PageError("\n".join(messages))
    return run.stdout, [re.sub(r"^Scripting warning.*?column \d+: ", "", m) for m in messages]


@dataclass
class Page:
    """A converted notebook, with the files that it needs by their paths in the site."""

    notebook: str
    html: BeautifulSoup
    files: dict[str, bytes]
    problems: list[str]

    @property
    def address(self) -> str:
        return address(self.notebook)

    def relative(self, target: str) -> str:
        """A link from this page to a path in the site."""
        return posixpath.relpath(target, posixpath.dirname(self.address) or ".")


def _resolve_links(book: Book, page: Page) -> None:
    """Point links to notebooks at their pages, and take along any other file that is linked."""
    for tag, attribute in (("a", "href"), ("img", "src")):
        for element in page.html.select(f"{tag}[{attribute}]"):
            url = urlsplit(str(element[attribute]))
            if url.scheme or url.netloc or not url.path:
                continue
            target = posixpath.join(posixpath.dirname(page.notebook), unquote(url.path))
            target = posixpath.normpath(target).lstrip("/")
            if target in page.files:
                continue
            if target.startswith("..") or not (book.nbs / target).is_file():
                page.problems.append(f"broken link to {url.path}")
                del element[attribute]
                continue
            if target.endswith(".ipynb"):
                target = address(target)
            else:
                page.files[target] = (book.nbs / target).read_bytes()
            element[attribute] = url._replace(path=page.relative(target)).geturl()


def _formula(math: re.Match[str]) -> str:
    """MathML as a span whose TeX MathJax will set. Search and sidebars use its symbols."""
    kind = "math display" if math["display"] == "block" else "math"
    symbols, tex = re.sub("<[^>]+>", "", math["body"]), math["tex"].replace('"', "&quot;")
    return f'<span class="{kind}" data-tex="{tex}">{symbols}</span>'


def _tidy(html: BeautifulSoup) -> None:
    for element in html.select("style[scoped], colgroup, .sourceCode a[aria-hidden]"):
        element.decompose()
    for line in html.select("code.sourceCode > span"):
        line.unwrap()
    for table in html.select("table"):  # the theme styles and scrolls only tables without a class
        if table.has_attr("border") or str(table.get("id")).startswith("T_"):  # from pandas
            table["data-frame"] = ""
        table.attrs = {k: v for k, v in table.attrs.items() if k in ("id", "data-frame")}
    for element in html.select("pre, .math.display, summary"):
        element["data-search-exclude"] = ""
    for image in html.select("figure img"):
        image["alt"] = image.parent.get_text().strip() if image.parent else ""
        image.wrap(html.new_tag("a", href=str(image["src"])))  # a tap enlarges it
    for heading in html.select("h1#bibliography"):
        heading.name = "h2"


def convert(book: Book, notebook: str) -> Page:
    """The page for a notebook. A fault that leaves it readable is listed; any other is raised."""
    target = Path(address(notebook))
    document = read_document(book.nbs / notebook, f"{target.stem}_files")
    text, problems = pandoc(
        book,
        document.markdown,
        "--to=html",
        "--mathml",  # parses every formula, so bad TeX gives a warning
        "--wrap=none",
        f"--template={HERE / 'page.html'}",
        "--metadata=link-citations",
        *([] if "{#refs}" in document.markdown else ["-Mreference-section-title=References"]),
    )
    files = {(target.parent / path).as_posix(): data for path, data in document.images.items()}
    page = Page(
        notebook, BeautifulSoup(_MATHML.sub(_formula, text), "html.parser"), files, problems
    )
    _tidy(page.html)
    _resolve_links(book, page)
    return page
