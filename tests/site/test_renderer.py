"""nbdev, Quarto and our additions on a small site: what they set, and each fault that is caught."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
import yaml
from bs4 import BeautifulSoup
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output

from tools.site.finish import finish
from tools.site.measured import say_when_measured
from tools.site.reference import describe, docstring_markdown

ROOT = Path(__file__).parents[2]
REPOSITORY = "https://example.invalid/bmcov"
PIXEL = (
    "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mNk"
    "YPhfDwAChwGA60e6kgAAAABJRU5ErkJggg=="
)


def code(source, data=None):
    return new_code_cell(source, outputs=[new_output("display_data", data)] if data else [])


def figure(label="fig-dot"):
    return code(f'#| label: {label}\n#| fig-cap: "A dot: $x^2$."\nplot()', {"image/png": PIXEL})


def write(path, *cells, opening="# Title\n\n> Summary."):
    cells = [new_markdown_cell(c) if isinstance(c, str) else c for c in (opening, *cells)]
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    path.parent.mkdir(exist_ok=True)
    nbformat.write(new_notebook(cells=cells, metadata={"kernelspec": kernel}), path)


def texts(html, selector):
    return [" ".join(element.get_text().split()) for element in html.select(selector)]


DOCSTRING = (
    'Do it.\n\nParameters\n----------\nloss : {"a", "b"}, default="b"\n    One.\n\n    Two.\n'
    "*args : tuple[int]\n    Three.\n\nReturns\n-------\nfloat\n\n"
    "Examples\n--------\n>>> 1 + 1\n2"
)
SOUND = [
    "[Home](../index.ipynb#start), [data](risk.csv), @eq-a, @fig-dot and [@banerjee2021].",
    "$$ a $$ {#eq-a}",
    figure(),
    code("#| default_exp secret_module"),
    code("#| export\ndef short():\n    pass"),
    code("#| export\ndef long():\n" + "    pass\n" * 50),
    code("#| hide\nsecret = 1", {"text/plain": "secret"}),
    code("table", {"text/html": "<table><tr><td>1</td></tr></table>"}),
    code("from mne.io import Raw"),
    docstring_markdown(DOCSTRING),
]
FAULTS = {
    "broken link to absent.ipynb": "[a](absent.ipynb)",
    "broken link to absent.png": "![](absent.png)",
    "no such anchor as ../index.html#absent": "[a](../index.ipynb#absent)",
    "no such anchor as #absent": "[a](#absent)",
    "citation ?@eq-absent": "@eq-absent",
    "citation nobody?": "[@nobody]",
    "stray markup \\kappa": "Let \\kappa be small.",
    "stray markup {#eq-b}": "$$b$$\n\n{#eq-b}",
    "stray markup $x": "Let $x be small.",
    "label eq-a is used twice": "$$a$$ {#eq-a}\n\n$$b$$ {#eq-a}",
    "is loaded from another host": "![](https://example.invalid/dot.png)",
}


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """The folder of a project with this one's settings, rendered, and its problems."""
    root = tmp_path_factory.mktemp("project")
    nbs = root / "nbs"
    shutil.copytree(ROOT / "nbs/assets", nbs / "assets")
    for name in ("pyproject.toml", "nbs/references.bib", "nbs/nbdev.yml"):
        shutil.copy(ROOT / name, root / name)
    config = yaml.safe_load((ROOT / "_quarto.yml").read_text(encoding="utf-8"))
    sidebar = ["index.ipynb", {"section": "Part", "contents": "part/*"}]
    sidebar.append({"text": "Source archive", "href": "/bmcov.tar.gz"})
    config["website"]["sidebar"]["contents"] = sidebar
    (nbs / "_quarto.yml").write_text(yaml.dump(config))
    write(nbs / "index.ipynb", "## Start", "[A page](part/01_sound.ipynb)", figure())
    write(nbs / "part/01_sound.ipynb", *SOUND)
    write(nbs / "part/02_faulty.ipynb", *FAULTS.values())
    write(nbs / "unlisted.ipynb", opening="# Title\n\n> Summary.\n\nA paragraph.")
    (nbs / "part/risk.csv").write_text("1,2")
    assert shutil.which("quarto"), "These tests need Quarto: run them by `make test-site`."
    for program, *options in (["nbdev-docs", "--n-workers", "1"], ["nbdev-readme"]):
        command = [Path(sys.executable).with_name(program), *options]
        subprocess.run(command, cwd=root, env=os.environ | {"PYTHONPATH": str(ROOT)}, check=True)
    (root / "_docs/bmcov.tar.gz").touch()
    return root, list(finish(nbs, root / "_docs", REPOSITORY))


@pytest.fixture(scope="module")
def page(built):
    text = (built[0] / "_docs/part/sound.html").read_text(encoding="utf-8")
    return BeautifulSoup(text, "html.parser").main


def test_sound_pages_have_no_problem_and_bring_their_files(built):
    root, problems = built
    assert [p for p in problems if p.startswith(("index", "part/01"))] == []
    for name in ("part/01_sound.ipynb", "part/risk.csv"):
        assert (root / "_docs" / name).read_bytes() == (root / "nbs" / name).read_bytes()


def test_a_page_names_the_install_that_its_imports_need(built, page):
    assert texts(page, ".download code") == ['pip install "./bmcov.tar.gz[notebooks,clients]"']
    assert "[notebooks]" in (built[0] / "_docs/index.html").read_text(encoding="utf-8")


def test_the_repository_is_linked_and_must_be_a_web_address(built, page):
    assert texts(page.find_parent("body"), f'#quarto-sidebar a[href="{REPOSITORY}"]') == [
        "Repository"
    ]
    (problem,) = finish(built[0] / "nbs", built[0] / "_docs", "owner/name")
    assert "must be a web address" in problem


def test_exported_code_is_shown_and_folded_when_long(page):
    assert texts(page, "details[open] summary") == ["Source of short"]
    assert texts(page, "details:not([open]) summary") == ["Source of long"]
    assert "secret" not in page.get_text()
    assert "#|" not in page.get_text()


def test_parameters_become_a_definition_list(page):
    assert texts(page, "dt") == ['loss {"a", "b"}, default="b"', "*args tuple[int]", "float"]
    assert texts(page, "dd") == ["One. Two.", "Three.", ""]
    assert ">>> 1 + 1 2" in texts(page, "pre")


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_reported_with_its_page(built, message):
    assert any(p.startswith("part/02_faulty.ipynb: ") and message in p for p in built[1]), built[1]


@pytest.mark.parametrize("message", ["the first cell must hold", "no entry of the sidebar"])
def test_lost_text_and_lost_pages_are_reported(built, message):
    assert any(p.startswith(f"unlisted.ipynb: {message}") for p in built[1])


def test_the_reference_refuses_an_unknown_name():
    with pytest.raises(AttributeError, match="absent"):
        describe("bmcov.absent", ROOT / "nbs/reference/00_estimators.ipynb")


def test_a_page_says_when_its_results_were_measured_by_part_if_they_differ(tmp_path):
    old = {"date": "2026-01-02", "commit": "aaaaaaa", "note": "or earlier"}
    new = {"date": "2026-03-04", "commit": "bbbbbbb", "note": ""}
    (tmp_path / "alike.json").write_text(json.dumps({"ours": [new], "rival": [new, new]}))
    (tmp_path / "mixed.json").write_text(json.dumps({"ours": [new], "a": [old], "b": [old]}))
    html = BeautifulSoup("<main></main>", "html.parser")
    source = 'from bmcov.stored import read, stored\nread("alike")\nstored(\n    "mixed", f)'
    say_when_measured(html, source, tmp_path)
    assert texts(html, ".measured li") == [
        "alike: 2026-03-04, commit bbbbbbb.",
        "mixed: 2026-03-04, commit bbbbbbb for ours; "
        "2026-01-02, commit aaaaaaa or earlier for the rest.",
    ]


def test_the_readme_follows_the_front_page(built):
    readme = (built[0] / "README.md").read_text(encoding="utf-8")
    assert readme.split()[:3] == ["#", "Title", "Summary."]
    assert "(nbs/part/01_sound.ipynb)" in readme
    (picture,) = (built[0] / "index_files").rglob("*.png")
    assert picture.relative_to(built[0]).as_posix() in readme
