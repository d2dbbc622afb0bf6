"""The renderer on a small book of its own: what it sets, and each fault that must stop it."""

import base64
import shutil
from pathlib import Path

import nbformat
import pytest
import yaml
from bs4 import BeautifulSoup
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output

from tools.site.__main__ import main
from tools.site.book import Book
from tools.site.build import build_site
from tools.site.convert import convert
from tools.site.reference import docstring_markdown

ROOT = Path(__file__).parents[2]
PIXEL = (
    "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mNk"
    "YPhfDwAChwGA60e6kgAAAABJRU5ErkJggg=="
)


def code(source, data=None):
    return new_code_cell(source, outputs=[new_output("display_data", data)] if data else [])


def figure(label="fig-dot"):
    return code(f'#| label: {label}\n#| fig-cap: "A dot: $x^2$."\nplot()', {"image/png": PIXEL})


def write(book, name, *cells, opening="# Title\n\n> Summary."):
    cells = [new_markdown_cell(c) if isinstance(c, str) else c for c in (opening, *cells)]
    (book.nbs / name).parent.mkdir(exist_ok=True)
    nbformat.write(new_notebook(cells=cells), book.nbs / name)


@pytest.fixture
def book(tmp_path, monkeypatch):
    """Two pages, with this project's nbdev settings."""
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    contents = ["index.ipynb", {"section": "Part", "contents": ["part/01_page.ipynb"]}]
    config = {
        "bibliography": "references.bib",
        "website": {"title": "Book", "sidebar": {"contents": contents}},
    }
    (tmp_path / "_quarto.yml").write_text(yaml.dump(config))
    (tmp_path / "nbs").mkdir()
    (tmp_path / "nbs/references.bib").write_text(
        "@book{gauss, author={Gauss, C. F.}, title={Theoria motus}, year={1809}}"
    )
    monkeypatch.chdir(tmp_path)
    book = Book.read(tmp_path)
    write(book, "index.ipynb", "## Start")
    write(book, "part/01_page.ipynb")
    return book


def render(book, *cells):
    write(book, "part/01_page.ipynb", *cells)
    page = convert(book, "part/01_page.ipynb")
    assert page.problems == []
    return page


def texts(html, selector):
    return [" ".join(element.get_text().split()) for element in html.select(selector)]


def test_each_kind_is_numbered_in_order_and_references_find_it(book):
    page = render(
        book,
        "See @eq-b, @fig-dot, @thm-t, @lem-l, @tbl-t and @sec-s.",
        "## Later {#sec-s}\n\n$$ a $$ {#eq-a}\n\nso\n$$\nb\n$$ {#eq-b}\nholds.",
        figure(),
        "::: {#lem-l}\nSmall.\n:::\n\n::: {#thm-t}\n## Name\nLarge.\n:::",
        code('#| label: tbl-t\n#| tbl-cap: "Rows."\nt', {"text/markdown": "| a |\n|---|\n| 1 |"}),
    )
    links = ["Equation 2", "Figure 1", "Theorem 1", "Lemma 1", "Table 1", "Later"]
    assert texts(page.html, "p > a") == links
    assert all(page.html.select(link["href"]) for link in page.html.select("p > a"))
    assert texts(page.html, "#eq-b .number") == ["(2)"]
    assert texts(page.html, "#thm-t strong") == ["Theorem 1 (Name)"]
    assert texts(page.html, "#tbl-t .caption") == ["Table 1. Rows."]
    assert page.html.select("figcaption .math")[0]["data-tex"] == "x^2"
    assert page.files == {"part/page_files/fig-dot.png": base64.b64decode(PIXEL)}


def test_a_citation_brings_its_reference(book):
    html = render(book, "As in [@gauss].").html
    assert html.select(".citation a")[0]["href"] == "#ref-gauss"
    assert "Theoria" in texts(html, "#ref-gauss")[0]


def test_exported_code_is_shown_and_folded_when_long(book):
    html = render(
        book,
        code("#| default_exp secret_module"),
        code("#| export\ndef short():\n    pass"),
        code("#| export\ndef long():\n" + "    pass\n" * 50),
        code("#| hide\nsecret = 1", {"text/plain": "secret"}),
        code("#| echo: false\nsecret", {"text/plain": "a ``` result"}),
    ).html
    assert texts(html, "details[open] summary") == ["Source of short"]
    assert texts(html, "details:not([open]) summary") == ["Source of long"]
    assert texts(html, "pre.output") == ["a ``` result"]
    assert "secret" not in html.get_text()
    assert "#|" not in html.get_text()


def test_parameters_become_a_definition_list(book):
    docstring = (
        'Do it.\n\nParameters\n----------\nloss : {"a", "b"}, default="b"\n    One.\n\n    Two.\n'
        "*args : tuple[int]\n    Three.\n\nReturns\n-------\nfloat\n\n"
        "Examples\n--------\n>>> 1 + 1\n2"
    )
    html = render(book, docstring_markdown(docstring)).html
    assert texts(html, "dt") == ['loss {"a", "b"}, default="b"', "*args tuple[int]", "float"]
    assert texts(html, "dd") == ["One. Two.", "Three.", ""]
    assert texts(html, "pre") == [">>> 1 + 1 2"]


def test_the_site_links_its_pages_and_offers_the_notebooks(book):
    write(book, "part/01_page.ipynb", "[Home](../index.ipynb#start), [data](risk.csv)")
    (book.nbs / "part/risk.csv").write_text("1,2")
    site = book.root / "_docs"
    assert build_site(book, site) == []
    html = BeautifulSoup((site / "part/page.html").read_text(encoding="utf-8"), "html.parser")
    links = [link["href"] for link in html.select("article p a")]
    assert links == ["01_page.ipynb", "../index.html#start", "risk.csv"]
    for name in ("part/01_page.ipynb", "part/risk.csv"):
        assert (site / name).read_bytes() == (book.nbs / name).read_bytes()
    assert html.select(".md-footer__link--prev")[0]["href"] == "../index.html"


FAULTS = {
    "broken link to absent.ipynb": ["[a](absent.ipynb)"],
    "broken link to absent.png": ["![](absent.png)"],
    "no anchor #absent in index.html": ["[a](../index.ipynb#absent)"],
    "no anchor #absent in part/page.html": ["[a](#absent)"],
    "citation eq-absent not found": ["@eq-absent"],
    "citation nobody not found": ["[@nobody]"],
    "Could not convert TeX math \\frac{1}{": ["$$\\frac{1}{$$"],
    "Could not convert TeX math \\nosuchcommand": ["$\\nosuchcommand$"],
    "TeX outside dollar signs": ["Let \\kappa be small."],
    "stray markup: {#eq-a}": ["$$a$$\n\n{#eq-a}"],
    "stray markup: $x": ["Let $x be small."],
    "label eq-a is used twice": ["$$a$$ {#eq-a}", "$$b$$ {#eq-a}"],
    "more than one figure has the label": [figure(), figure()],
    "not valid YAML": [code('#| fig-cap: "$\\kappa$"\nplot()')],
    "stored output is an error": [
        new_code_cell("1/0", outputs=[new_output("error", ename="E", evalue="", traceback=[])])
    ],
    "no attribute 'absent'": ["::: {.api}\nbmcov.absent\n:::"],
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_fails_the_build_and_names_its_page(book, capsys, message):
    write(book, "part/01_page.ipynb", *FAULTS[message])
    assert main([]) == 1
    problems = capsys.readouterr().err.splitlines()
    assert any(p.startswith("part/01_page.ipynb: ") and message in p for p in problems), problems


def test_text_that_nbdev_would_drop_from_the_first_cell_is_refused(book, capsys):
    write(book, "index.ipynb", opening="# Title\n\n> Summary.\n\nA paragraph.")
    assert main(["check", "nbs/index.ipynb"]) == 1
    assert "the first cell must hold" in capsys.readouterr().err


def test_the_list_of_pages_must_match_the_notebooks(book):
    assert book.problems() == []
    (book.nbs / "part/01_page.ipynb").rename(book.nbs / "part/02_other.ipynb")
    assert book.problems() == [
        "part/02_other.ipynb: missing from _quarto.yml",
        "part/01_page.ipynb: in _quarto.yml but not on disk",
    ]


def test_the_readme_follows_the_front_page(book):
    write(book, "index.ipynb", "[A page](part/01_page.ipynb)", figure())
    assert main(["readme", "--check"]) == 1
    assert not (book.root / "README.md").exists()
    assert main(["readme"]) == 0
    assert main(["readme", "--check"]) == 0
    readme = (book.root / "README.md").read_text(encoding="utf-8")
    assert readme.startswith("# Title\n\nSummary.\n")
    assert "(nbs/part/01_page.ipynb)" in readme
    assert "(index_files/fig-dot.png)" in readme

    (book.root / "index_files/fig-dot.png").write_bytes(b"another picture")
    assert main(["readme", "--check"]) == 1
    write(book, "index.ipynb", figure("fig-new"))
    assert main(["readme"]) == 0
    assert [path.name for path in (book.root / "index_files").iterdir()] == ["fig-new.png"]
