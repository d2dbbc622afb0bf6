"""The real site: built afresh, served on loopback under a prefix, and opened in Chromium."""

import shutil
import threading
from configparser import ConfigParser
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import nbformat
import pytest
import yaml
from nbclient import NotebookClient
from playwright.sync_api import expect, sync_playwright

import bmcov
from tools.site.book import Book, address
from tools.site.build import build_site
from tools.site.readme import update_readme

BOOK = Book.read(Path(__file__).parents[2])
PREFIX = "some/prefix"
PHONE = {"width": 375, "height": 740}
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
expect.set_options(timeout=30_000)


class Handler(SimpleHTTPRequestHandler):
    def log_message(self, *arguments):
        pass


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    return folder, build_site(BOOK, folder / PREFIX)


@pytest.fixture(scope="module")
def site(built):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=built[0])) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/{PREFIX}/"
        server.shutdown()


@pytest.fixture(scope="module")
def browser():
    names = ("chromium", "chromium-browser", "google-chrome")
    path = next(filter(None, map(shutil.which, names)), None)
    if path is None:
        pytest.fail(f"These tests need one of {', '.join(names)} on PATH.", pytrace=False)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET)


@pytest.fixture
def tab(browser, site):
    """A tab that fails its test on a console error or on a request that leaves the site."""
    faults = []

    def refuse(route):
        faults.append(f"outside request: {route.request.url}")
        route.abort()

    context = browser.new_context(viewport={"width": 1400, "height": 900})
    context.route(lambda url: not url.startswith(site), refuse)
    tab = context.new_page()
    tab.on("console", lambda message: message.type == "error" and faults.append(message.text))
    tab.on("pageerror", lambda error: faults.append(str(error)))
    yield tab
    context.close()
    assert faults == []


def test_the_site_builds_without_a_problem(built):
    assert built[1] == []


def test_the_readme_is_current():
    assert update_readme(BOOK, check=True) == []


def test_the_headline_figures_match_the_current_results():
    def quoted(nb):
        outputs = [output for cell in nb.cells for output in cell.get("outputs", [])]
        return [o.data["text/markdown"] for o in outputs if "text/markdown" in o.get("data", {})]

    path = BOOK.nbs / "index.ipynb"
    nb = nbformat.read(path, as_version=4)
    stored = quoted(nb)
    NotebookClient(nb, resources={"metadata": {"path": path.parent}}).execute()
    assert stored
    assert stored == quoted(nb), "Run nbs/index.ipynb again, save it, and run `make readme`."


def test_the_reference_has_every_public_name(built):
    pages = [built[0] / PREFIX / address(page) for page in BOOK.pages if "reference" in page]
    text = "".join(page.read_text(encoding="utf-8") for page in pages)
    names = [*bmcov.__all__, *(f"losses.{name}" for name in bmcov.losses.__all__)]
    assert [name for name in names if f'id="bmcov.{name}"' not in text] == []


def test_the_citation_gives_the_current_version():
    settings = ConfigParser()
    settings.read(BOOK.root / "settings.ini", encoding="utf-8")
    citation = yaml.safe_load((BOOK.root / "CITATION.cff").read_text(encoding="utf-8"))
    assert citation["version"] == settings["DEFAULT"]["version"]


@pytest.mark.parametrize("notebook", BOOK.pages)
def test_a_page_sets_its_mathematics_and_fits_a_phone(tab, site, notebook):
    tab.set_viewport_size(PHONE)
    tab.goto(site + address(notebook))
    tab.wait_for_selector("html[data-typeset]", state="attached")
    assert tab.locator("mjx-merror").all_text_contents() == []
    assert tab.locator(".math:not(:has(mjx-container))").all_text_contents() == []
    assert tab.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert tab.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]


def test_a_search_for_zonal_finds_its_chapter(tab, site):
    chapter = site + address("theory/02_zonal.ipynb")
    tab.goto(site + "guide/start.html")
    tab.get_by_role("textbox", name="Search").press_sequentially("zonal", delay=50)
    result = tab.locator(f'.md-search-result__link[href^="{chapter}"]').first
    result.click()
    expect(tab.locator("h1")).to_contain_text("zonal", ignore_case=True)


def test_the_next_link_follows_the_reading_order(tab, site):
    tab.goto(site)
    tab.locator(".md-footer__link--next").click()
    expect(tab).to_have_url(site + address(BOOK.pages[1]))
    with tab.expect_download() as download:
        tab.get_by_role("link", name="Download this notebook").click()
    assert download.value.path().read_bytes() == (BOOK.nbs / BOOK.pages[1]).read_bytes()
