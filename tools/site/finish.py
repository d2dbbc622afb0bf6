"""Make the site in _docs/ self-contained, and fail on the faults that Quarto lets through."""

import json
import os
import re
import shutil
import sys
from collections import Counter
from collections.abc import Iterator
from importlib.metadata import distribution
from pathlib import Path
from urllib.parse import unquote, urlsplit

from bs4 import BeautifulSoup
from nbdev.config import nbpath2html

from tools.site.downloads import link_repository, offer_notebook
from tools.site.links import Reference, link_names
from tools.site.measured import say_when_measured
from tools.site.search import records

MATHJAX = "sphinx-mathjax-offline"  # a package that holds MathJax 3
OPENING = r"# .+\n+> .+(\n+- [\w-]+: .+)*\s*"  # nbdev drops any other text in the first cell
STRAY = r"\{#[a-z]+-\S*|:::|\$[$\\a-zA-Z]\S*|\\[a-zA-Z]{2,}"  # markup that was not understood


def let_keys_open_sections(html: BeautifulSoup) -> None:
    """Quarto's sidebar toggles are links with no address, which the keyboard cannot reach."""
    for toggle in html.select("#quarto-sidebar a[data-bs-toggle]"):
        if "sidebar-item-toggle" in toggle.get_attribute_list("class"):  # the arrow beside the name
            toggle["aria-hidden"] = "true"
        else:
            toggle.name = "button"
            toggle["type"] = "button"
        del toggle["role"]


def let_keys_skip_the_sidebar(html: BeautifulSoup) -> None:
    """Make the first link of the page, which shows only when it has the focus, lead to its text."""
    (main,) = html.select("main")
    main["tabindex"] = "-1"
    link = html.new_tag("a", attrs={"class": "skip-link", "href": f"#{main['id']}"})
    link.string = "Skip to the text"
    html.select("body")[0].insert(0, link)


def head_the_parts(html: BeautifulSoup) -> None:
    """An entry of the sidebar that leads nowhere is the heading of a part: `Part, for whom`."""
    for text in html.select("#quarto-sidebar li > .menu-text"):
        text.attrs |= {"class": "part", "role": "heading", "aria-level": "2"}
        part, _, readers = text.get_text().partition(", for ")
        text.string = f"{part} "
        text.append(html.new_tag("span", attrs={"class": "audience"}, string=f"For {readers}"))


def let_figures_open(html: BeautifulSoup) -> None:
    """Link each figure to its file, which a phone shows alone and at any size."""
    for image in html.select("main .cell-output-display img:not(a img)"):
        image.wrap(html.new_tag("a", href=str(image["src"]), title="Open this figure at full size"))


def faults(path: Path, html: BeautifulSoup, ids: dict[Path, Counter[str]]) -> Iterator[str]:
    """What is wrong with the page at `path`. `ids` counts the anchors of every page."""
    if not html.select("#quarto-sidebar a.active"):
        yield "no entry of the sidebar in _quarto.yml covers this page"
    for mark in html.select("main strong"):
        if re.fullmatch(r"\?@\S+", mark.get_text()) or mark.find_parent(class_="citation"):
            yield f"unresolved reference or citation {mark.get_text()}"
    for label, count in ids[path].items():
        if count > 1 and re.match("(eq|fig|tbl|thm|prp|lem|cor|def|exm|sec)-", label):
            yield f"the label {label} is used twice"
    for element in html.select("a[href], link[href], [src]"):
        url = urlsplit(link := str(element.get("href") or element.get("src")))
        target = (path.parent / unquote(url.path)).resolve() if url.path else path
        if url.netloc and element.name != "a":
            yield f"{link} is loaded from another host"
        elif not url.scheme and not target.exists():
            yield f"broken link to {link}"
        elif url.fragment and not url.scheme and unquote(url.fragment) not in ids.get(target, ()):
            yield f"no such anchor as {link}"
    for text in html.select("main")[0].find_all(string=re.compile(STRAY)):
        if not text.find_parent(["code", "pre", "script"]) and not text.find_parent(class_="math"):
            yield f"stray markup {re.findall(STRAY, str(text))[0]}"


def finish(nbs: Path, site: Path, repository: str = "") -> Iterator[str]:
    """Complete the rendered `site` of the notebooks in `nbs`, and yield its problems."""
    site = site.resolve()
    if repository and not re.match(r"https?://\w", repository):
        yield f"BMCOV_REPOSITORY must be a web address, not {repository!r}"
        return
    mathjax = Path(str(distribution(MATHJAX).locate_file(f"{MATHJAX}/static/mathjax")))
    fonts = "output/chtml/fonts/woff-v2"
    shutil.copytree(mathjax / fonts, site / "mathjax" / fonts, dirs_exist_ok=True)
    shutil.copy(mathjax / "tex-chtml-full.js", site / "mathjax")
    pages = {}
    sources: dict[Path, Path] = {}
    for name in sorted(p.relative_to(nbs) for p in nbs.rglob("*.ipynb") if p.parent.name[0] != "."):
        path = site / nbpath2html(name)
        if sources.setdefault(path, name) != name:
            yield f"{name}: has the same address as {sources[path]}"
        cells = json.loads((nbs / name).read_bytes())["cells"]
        if not re.fullmatch(OPENING, "".join(cells[0]["source"])):
            yield f"{name}: the first cell must hold '# Title', a one-line '> summary' and no more"
        html = pages[path] = BeautifulSoup(path.read_text(encoding="utf-8"), "html.parser")
        for script in html.select("script"):  # Quarto adds these for widgets and old browsers
            if re.search(r"/(polyfill|require|jquery)\.min\.js|>define\('jquery'", str(script)):
                script.decompose()
        for math in html.select(".math.inline"):  # or the comma after a formula may start a line
            if isinstance(after := math.next_sibling, str) and re.match("[.,;:)]", after):
                math.append(after[0])
                after.replace_with(after[1:])
        shutil.copy(nbs / name, site / name)
        code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
        offer_notebook(html, path, site, name.name, code)
        say_when_measured(html, code, nbs / "results/data/made")
        let_keys_open_sections(html)
        let_keys_skip_the_sidebar(html)
        head_the_parts(html)
        let_figures_open(html)
        if repository:
            link_repository(html, repository)
    reference = Reference(pages)
    index = json.dumps(list(records(reference, pages, site)), ensure_ascii=False)
    (site / "search.json").write_text(index, encoding="utf-8")
    link_names(reference, pages)
    ids = {path: Counter(str(e["id"]) for e in html.select("[id]")) for path, html in pages.items()}
    for path, html in pages.items():
        path.write_text(str(html), encoding="utf-8")
        yield from (f"{sources[path]}: {fault}" for fault in faults(path, html, ids))


if __name__ == "__main__":
    problems = finish(Path("nbs"), Path("_docs"), os.environ.get("BMCOV_REPOSITORY", ""))
    sys.exit("\n".join(problems) or None)
