"""The site built by `make docs`, served on loopback under a prefix, and opened in Chromium."""

import json
import os
import re
import shutil
import tarfile
import threading
from configparser import ConfigParser
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from io import BytesIO
from pathlib import Path

import nbformat
import pytest
import yaml
from bs4 import BeautifulSoup
from nbclient import NotebookClient
from nbdev.config import nbpath2html
from playwright.sync_api import expect, sync_playwright
from pypdf import PdfReader

import bmcov

ROOT = Path(__file__).parents[2]
NBS, DOCS = ROOT / "nbs", ROOT / "_docs"
PAGES = sorted(
    nbpath2html(path.relative_to(NBS)).as_posix()
    for path in NBS.rglob("*.ipynb")
    if ".ipynb_checkpoints" not in path.parts
)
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
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    shutil.copytree(DOCS, folder / PREFIX)
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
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


def test_the_headline_figures_match_the_current_results():
    def quoted(nb):
        outputs = [output for cell in nb.cells for output in cell.get("outputs", [])]
        return [o.data["text/markdown"] for o in outputs if "text/markdown" in o.get("data", {})]

    path = NBS / "index.ipynb"
    nb = nbformat.read(path, as_version=4)
    stored = quoted(nb)
    NotebookClient(nb, resources={"metadata": {"path": path.parent}}).execute()
    assert stored
    assert stored == quoted(nb), "Run nbs/index.ipynb again, save it, and run `make readme`."


def test_the_reference_has_every_public_name():
    pages = [DOCS / page for page in PAGES if "reference" in page]
    text = "".join(page.read_text(encoding="utf-8") for page in pages)
    names = [*bmcov.__all__, *(f"losses.{name}" for name in bmcov.losses.__all__)]
    assert [name for name in names if f'id="bmcov.{name}"' not in text] == []


def parsed(page):
    return BeautifulSoup((DOCS / page).read_text(encoding="utf-8"), "html.parser")


def test_the_reference_opens_with_its_classes_and_each_chapter_links_back():
    reference = parsed("reference/estimators.html")
    entries = reference.select("section.api")
    assert [a["href"] for a in reference.select(".entries a")] == [
        f"estimators.html#{entry['id']}" for entry in entries
    ]
    assert reference.find(id="AdaptiveEnvelope.fit_predict")
    for entry in entries:
        chapter = parsed("reference/" + entry.select_one(".source-link")["href"].partition("#")[0])
        assert chapter.select(f'main header a[href$="reference/estimators.html#{entry["id"]}"]')


def test_a_page_of_results_gives_their_date_and_commit():
    (line,) = parsed("replication/leukemia.html").select(".measured li")
    assert re.match(r"leukemia: \d{4}-\d\d-\d\d, commit \w{7}", line.get_text())


def test_the_citation_gives_the_current_version():
    settings = ConfigParser()
    settings.read(ROOT / "settings.ini", encoding="utf-8")
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert citation["version"] == settings["DEFAULT"]["version"]


@pytest.mark.parametrize("page", PAGES)
def test_a_page_sets_its_mathematics_and_fits_a_phone(tab, site, page):
    tab.set_viewport_size(PHONE)
    tab.goto(site + page)
    if tab.locator(".math").count():
        tab.wait_for_selector("html[data-typeset]", state="attached")
    assert tab.locator("mjx-merror").all_text_contents() == []
    assert tab.locator(".math:not(:has(mjx-container))").all_text_contents() == []
    assert tab.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert tab.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
    hinted = """() => [...document.querySelectorAll("main :is(table, .math.display)")].every(
        e => e.scrollWidth <= e.clientWidth + 2
            || e.previousElementSibling?.matches(".scroll-hint"))"""
    tab.wait_for_function(hinted)


def test_a_search_for_zonal_finds_its_chapter(tab, site):
    tab.goto(site + "guide/start.html")
    tab.locator("#quarto-search input").press_sequentially("zonal", delay=50)
    tab.locator('a.search-result-link[href*="theory/zonal.html"]').first.click()
    expect(tab.locator("h1.title")).to_contain_text("zonal", ignore_case=True)


SEARCHES = {  # the anchor that must be among the first three hits
    "AdaptiveCovariance halflife": "AdaptiveCovariance.halflife",
    "BMCovariance": "bmcov.BMCovariance",
    "SpectralCovariance.solve": "SpectralCovariance.solve",
    "covariance_": "CovarianceEstimator.covariance_",
    "fit_predict": "AdaptiveEnvelope.fit_predict",
    "install": "install",
    "anomaly": "outliers",
    "installation": "install",
    "operator_.solve": "SpectralCovariance.solve",
}


def test_a_search_finds_its_target_in_the_first_three_hits(tab, site):
    tab.goto(site + "guide/start.html")
    box, hits = tab.locator("#quarto-search input"), tab.locator("a.search-result-link")
    missed = {}
    for query, target in SEARCHES.items():
        box.fill("")
        expect(hits).to_have_count(0)
        box.fill(query)
        expect(hits.first).to_be_visible()
        anchors = hits.evaluate_all("all => all.map(a => a.hash.slice(1))")
        if target not in anchors[:3]:
            missed[query] = anchors[:3]
    assert missed == {}
    hits.nth(anchors.index(target)).click()
    expect(tab.locator(f'[id="{target}"]')).to_be_in_viewport()


def test_a_misspelt_search_finds_something(tab, site):
    tab.goto(site)
    tab.locator("#quarto-search input").fill("mahalanobys")
    expect(tab.locator("a.search-result-link").first).to_contain_text(
        "mahalanobis", ignore_case=True
    )


def test_snippets_have_no_tex():
    records = json.loads((DOCS / "search.json").read_text(encoding="utf-8"))
    shown = [f"{record['title']} {record['section']} {record['text']}" for record in records]
    assert any("κ" in text for text in shown)
    assert [text for text in shown if re.search(r"\\[(\[a-zA-Z]|[_^]\{", text)] == []


def test_types_are_links_and_solve_is_one_click_from_an_estimator(tab, site):
    tab.goto(site + "reference/estimators.html")
    kind = tab.locator('dt:has([id$=".operator_"]) .type a').first
    expect(kind).to_have_attribute("href", re.compile("#bmcov.SpectralCovariance$"))
    entry = tab.locator('[id="bmcov.AdaptiveCovariance"]')
    entry.get_by_role("link", name="solve", exact=True).first.click()
    expect(tab.locator('[id="SpectralCovariance.solve"]')).to_be_in_viewport()


@pytest.mark.parametrize("key", ["Enter", "Space"])
def test_the_keyboard_opens_a_section_of_the_sidebar(tab, site, key):
    tab.goto(site)
    sidebar = tab.locator("#quarto-sidebar")
    first_page = sidebar.locator('a[href$="guide/start.html"]')
    expect(first_page).to_be_hidden()
    sidebar.get_by_role("link", name="Overview").focus()
    tab.keyboard.press("Tab")
    tab.keyboard.press(key)
    expect(sidebar.get_by_role("button", name="Guide")).to_have_attribute("aria-expanded", "true")
    expect(first_page).to_be_visible()
    tab.keyboard.press("Tab")
    expect(first_page).to_be_focused()


def test_the_first_key_offers_to_skip_the_sidebar(tab, site):
    tab.goto(site + "guide/start.html")
    link = tab.get_by_role("link", name="Skip to the text")
    expect(link).not_to_be_in_viewport()
    tab.keyboard.press("Tab")
    expect(link).to_be_in_viewport()
    tab.keyboard.press("Enter")
    tab.keyboard.press("Tab")
    expect(tab.locator("main a:focus")).to_have_count(1)


def test_the_sidebar_lists_each_page_once_in_four_parts_that_name_their_readers(tab, site):
    tab.goto(site + "guide/start.html")
    sidebar = tab.locator("#quarto-sidebar")
    links = sidebar.locator("a.sidebar-link").evaluate_all("all => all.map(a => a.href)")
    order = [link.removeprefix(site) or "index.html" for link in links]
    assert sorted(page for page in order if page.endswith(".html")) == PAGES
    assert sidebar.locator(".sidebar-section .sidebar-section").count() == 0
    parts = ["Using bmcov", "The paper", "Beyond the paper", "Internals"]
    expect(sidebar.get_by_role("heading")).to_have_text([re.compile(f"{p} For ") for p in parts])
    entries = yaml.safe_load((ROOT / "_quarto.yml").read_bytes())["website"]["sidebar"]["contents"]
    folders = [
        entry["contents"] for entry in entries if isinstance(entry, dict) and "section" in entry
    ]
    assert all(re.fullmatch(r"\w+/\*", folder) for folder in folders)


def test_a_heading_stands_over_the_middle_of_its_columns(tab, site):
    tab.goto(site + "theory/likelihood_path.html")
    middle = """cell => {
        const text = document.createRange();
        text.selectNodeContents(cell);
        const box = text.getBoundingClientRect();
        return box.x + box.width / 2;
    }"""
    table = tab.locator("#tbl-kappa")
    heading = table.locator("th", has_text="likelihood").evaluate(middle)
    first, last = (table.locator("th", has_text=name).bounding_box() for name in ("true", "saddle"))
    assert heading == pytest.approx((first["x"] + last["x"] + last["width"]) / 2, abs=2)


def test_on_a_phone_a_heatmap_opens_at_its_full_size(tab, site):
    tab.set_viewport_size(PHONE)
    tab.goto(site + "replication/simulation.html")
    figure = tab.locator("main figure img").first
    address = figure.evaluate("image => image.src")
    figure.click()
    expect(tab).to_have_url(address)
    assert tab.locator("img").evaluate("image => image.naturalWidth") > 2 * PHONE["width"]


def test_on_a_phone_a_wide_table_keeps_its_words_and_labels_and_first_says_that_it_scrolls(
    tab, site
):
    tab.set_viewport_size(PHONE)
    tab.goto(site + "paper/contents.html")
    tab.wait_for_selector("html[data-typeset]", state="attached")
    expect(tab.locator(".scroll-hint + table")).to_be_visible()
    broken = """table => [...table.querySelectorAll("td, td *")].flatMap(e => [...e.childNodes])
        .filter(node => node.nodeType === Node.TEXT_NODE)
        .flatMap(node => [...node.data.matchAll(/\\w+/g)].filter(word => {
            const range = document.createRange();
            range.setStart(node, word.index);
            range.setEnd(node, word.index + word[0].length);
            return range.getClientRects().length > 1;
        })).flat()"""
    assert tab.locator("main table").evaluate(broken) == []
    label, value = (tab.locator("tbody td").nth(i) for i in (0, 1))
    before = label.bounding_box()["x"], value.bounding_box()["x"]
    tab.locator("main table").evaluate("table => table.scrollLeft = 80")
    assert label.bounding_box()["x"] == pytest.approx(before[0], abs=1)
    assert value.bounding_box()["x"] == pytest.approx(before[1] - 80, abs=1)
    tab.set_viewport_size({"width": 1400, "height": 900})
    expect(tab.locator(".scroll-hint")).to_have_count(0)


def test_the_sidebar_offers_the_source_and_only_a_repository_that_was_named(tab, site):
    tab.goto(site + "guide/start.html")
    link = tab.get_by_role("link", name="Source archive").evaluate("link => link.href")
    with tarfile.open(fileobj=BytesIO(tab.request.get(link).body())) as archive:
        assert any(name.endswith("nbs/guide/01_start.ipynb") for name in archive.getnames())
    named = bool(os.environ.get("BMCOV_REPOSITORY"))
    assert tab.get_by_role("link", name="Repository", exact=True).count() == named


def test_the_first_guide_page_comes_next_and_offers_its_notebook(tab, site):
    tab.goto(site)
    tab.locator(".nav-page-next a").click()
    expect(tab).to_have_url(site + "guide/start.html")
    with tab.expect_download() as download:
        tab.get_by_role("link", name="Download this notebook").click()
    assert download.value.path().read_bytes() == (NBS / "guide/01_start.ipynb").read_bytes()


def test_a_source_link_opens_the_folded_cell(tab, site):
    tab.goto(site + "reference/estimators.html")
    tab.locator('[id="bmcov.BMCovariance"] a.source-link').click()
    expect(tab.locator(":target pre")).to_be_visible()
    expect(tab.locator(":target pre")).to_contain_text("class BMCovariance")


def test_the_sidebar_links_the_pdf(tab, site):
    tab.goto(site + "guide/start.html")
    link = tab.get_by_role("link", name="PDF").first.evaluate("link => link.href")
    pdf = tab.request.get(link).body()
    assert link == site + "bmcov.pdf"
    assert pdf.startswith(b"%PDF") and b".ipynb" not in pdf


def baselines(page):
    """The height on a page of the PDF of each piece of its text."""
    found = {}
    page.extract_text(visitor_text=lambda text, matrix, *_: found.update({text.strip(): matrix[5]}))
    return found


def test_the_contents_of_a_part_stay_below_its_numeral():
    pdf, openings = PdfReader(DOCS / "bmcov.pdf"), 0
    for chapter in (item for item in pdf.outline if not isinstance(item, list)):
        page = pdf.pages[
            pdf.get_destination_page_number(chapter) - 2
        ]  # a part has a leaf to itself
        heights = baselines(page)
        for title, numeral in (("The estimator", "I"), ("The theory", "II")):
            if {title, numeral} <= heights.keys():
                assert (
                    max(link.get_object()["/Rect"][3] for link in page["/Annots"])
                    < heights[numeral]
                )
                openings += 1
    assert openings == 2
