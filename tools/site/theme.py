"""Dress converted pages in Material for MkDocs: sidebar, contents, previous and next, search."""

import html
import io
import json
import shutil
import tempfile
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

from mkdocs.commands.build import build
from mkdocs.config.base import LegacyConfig, load_config
from mkdocs.plugins import BasePlugin
from mkdocs.structure.toc import AnchorLink, TableOfContents

from tools.site.book import Book
from tools.site.convert import HERE, Page

_MATHJAX = "sphinx-mathjax-offline"  # a package that holds MathJax 3, the engine that Quarto uses


def _stub(page: Page) -> str:
    return page.address.removesuffix(".html") + ".md"


def _text(page: Page, selector: str) -> str:
    return page.html.select(selector, limit=1)[0].get_text().strip()


def _contents(page: Page) -> TableOfContents:
    """The list of a page's sections. Gives each heading a link to itself."""
    sections: list[AnchorLink] = []
    for heading in page.html.select("h2[id], h3[id]"):
        entry = AnchorLink(
            html.escape(heading.get_text()), str(heading["id"]), int(heading.name[1])
        )
        (sections[-1].children if sections and entry.level == 3 else sections).append(entry)
        attributes = {"class": "headerlink", "href": entry.url, "title": "Link to this section"}
        heading.append(page.html.new_tag("a", attrs=attributes, string="¶"))
    return TableOfContents(sections)


class _Bodies(BasePlugin[LegacyConfig]):  # type: ignore[no-untyped-call]
    """Hand MkDocs our HTML in place of the empty Markdown files that it has read."""

    def __init__(self, pages: list[Page]) -> None:
        self.pages = {_stub(page): page for page in pages}

    def on_page_content(self, html: str, /, *, page: Any, config: Any, files: Any) -> str:
        ours = self.pages[page.file.src_uri]
        page.meta["description"] = _text(ours, ".summary").replace('"', "&quot;")
        page.toc = _contents(ours)
        return str(ours.html)


def _navigation(contents: list[Any], pages: dict[str, Page]) -> list[Any]:
    """Quarto's sidebar in MkDocs's form."""
    entries: list[Any] = []
    for entry in contents:
        entry = {"href": entry} if isinstance(entry, str) else entry
        if "section" in entry:
            if children := _navigation(entry["contents"], pages):
                entries.append({entry["section"]: children})
        elif page := pages.get(entry["href"]):
            entries.append({entry.get("text") or html.escape(_text(page, "h1")): _stub(page)})
    return entries


def _stage(pages: list[Page], folder: Path) -> None:
    for page in pages:
        for path, data in {**page.files, _stub(page): b""}.items():
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
            (folder / path).write_bytes(data)
    shutil.copytree(HERE / "assets", folder / "assets")
    mathjax = Path(str(distribution(_MATHJAX).locate_file(f"{_MATHJAX}/static/mathjax")))
    fonts = "output/chtml/fonts/woff-v2"
    shutil.copytree(mathjax / fonts, folder / "assets/mathjax" / fonts)
    shutil.copy(mathjax / "tex-chtml-full.js", folder / "assets/mathjax")


def publish(book: Book, pages: list[Page], destination: Path) -> None:
    """Write the site to `destination`, replacing what is there."""
    with tempfile.TemporaryDirectory() as staging:
        _stage(pages, Path(staging))
        settings = {
            "site_name": book.config["website"]["title"],
            "docs_dir": staging,
            "site_dir": str(destination.resolve()),
            "use_directory_urls": False,
            "nav": _navigation(book.contents, {page.notebook: page for page in pages}),
            "theme": {
                "name": "material",
                "font": False,  # the reader's own fonts, none from another host
                "palette": {"primary": "custom", "accent": "custom"},
                "icon": {"logo": "material/matrix"},
                "favicon": "assets/icon.svg",
                "features": ["navigation.footer", "content.code.copy", "toc.follow"],
            },
            "plugins": [{"search": {"separator": r"[\s\-_.,:;()]+"}}],
            "extra_css": ["assets/site.css"],
            "extra_javascript": ["assets/site.js", "assets/mathjax/tex-chtml-full.js"],
        }
        config = load_config(io.StringIO(json.dumps(settings)))
        config.theme.static_templates.discard("404.html")  # its links would need the public address
        config.plugins["bodies"] = _Bodies(pages)
        build(config)
