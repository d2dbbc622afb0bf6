"""The figure of paper/01 in Chromium: its curves, and its control by mouse, keyboard and touch."""

import nbformat
import numpy as np
import pytest
from playwright.sync_api import expect
from test_published import NBS, PHONE, browser, site  # noqa: F401

from bmcov import BMCovariance, bm_eigenvalues
from bmcov.study.scenarios import PAPER_STRUCTURES, STRUCTURES, Scenario

P, ROWS = 50, (10, 25, 40)
FIRST = "sigma1", ROWS[0]
DESKTOP = {"viewport": {"width": 1400, "height": 900}}
TOUCH = {"viewport": PHONE, "has_touch": True, "is_mobile": True}


@pytest.fixture
def figure(request, browser, site):  # noqa: F811
    """The figure, in a tab that may neither raise an error nor ask anything of another host."""
    faults = []

    def refuse(route):
        faults.append(f"outside request: {route.request.url}")
        route.abort()

    with browser.new_context(**getattr(request, "param", DESKTOP)) as context:
        context.route(lambda url: not url.startswith(site), refuse)
        tab = context.new_page()
        tab.on("pageerror", lambda error: faults.append(str(error)))
        tab.goto(f"{site}paper/shrinkage.html")
        expect(tab.locator("html")).to_have_attribute("data-typeset", "done")
        figure = tab.locator("#kappa-explorer")
        figure.evaluate("e => e.scrollIntoView({block: 'center', behavior: 'instant'})")
        yield figure
    assert faults == []


def sample(structure, n):
    return Scenario(STRUCTURES[structure], P, n).draw(0, 0)


def formula(structure, n, kappa):
    return bm_eigenvalues(np.linalg.svd(sample(structure, n), compute_uv=False) ** 2, P, kappa)


def read_off(panel, name):
    """The points of each line of this class, as a reader would take them from the axes' labels."""
    ticks = "(all, axis) => all.map(t => [+t.getAttribute(axis), +t.textContent])"
    x, y = (np.array(panel.locator(f"text.{axis}").evaluate_all(ticks, axis)) for axis in "xy")
    points = "all => all.map(line => [...line.points].map(point => [point.x, point.y]))"
    lines = np.array(panel.locator(f"polyline.{name}").evaluate_all(points))
    across, up = np.polyfit(*x.T, 1), np.polyfit(y[:, 0], np.log(y[:, 1]), 1)
    return np.polyval(across, lines[..., 0]), np.exp(np.polyval(up, lines[..., 1]))


def assert_shows(figure, structure, n, kappa, rtol=1e-4):  # the page holds five digits
    expect(figure.locator(".value")).to_have_text(f"{kappa:.2f}")
    [ranks], [values] = read_off(figure.locator(".spectrum"), "estimate")
    np.testing.assert_allclose(ranks, np.arange(1, P + 1), atol=1e-4)
    np.testing.assert_allclose(values, formula(structure, n, kappa), rtol=rtol)


def on_the_paths(figure, kappa):
    """The point of the screen that stands for this kappa."""
    panel = figure.locator(".paths")
    box = panel.bounding_box()
    zero, *_, one = (float(tick.get_attribute("x")) for tick in panel.locator("text.x").all())
    return box["x"] + zero + kappa * (one - zero), box["y"] + box["height"] / 2


def on_the_slider(figure, share):
    box = figure.get_by_role("slider").bounding_box()
    return box["x"] + share * box["width"], box["y"] + box["height"] / 2


def swipe(tab, start, end):
    screen = tab.context.new_cdp_session(tab)
    for i, (x, y) in enumerate(np.linspace(start, end, 6).tolist()):
        touch = {"type": "touchMove" if i else "touchStart", "touchPoints": [{"x": x, "y": y}]}
        screen.send("Input.dispatchTouchEvent", touch)
    screen.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})


def test_every_curve_is_the_formula_and_the_mark_is_cross_validations(figure):
    for i, structure in enumerate(PAPER_STRUCTURES):
        figure.get_by_label("Structure").select_option(index=i)
        for j, n in enumerate(ROWS):
            figure.get_by_label("p / n").select_option(index=j)
            kappas, paths = read_off(figure.locator(".paths"), "path")
            along = np.arange(100) / 100
            np.testing.assert_allclose(kappas, np.tile(along, (n + 1, 1)), atol=1e-5)
            expected = np.array([formula(structure, n, kappa)[: n + 1] for kappa in along])
            np.testing.assert_allclose(paths, expected.T, rtol=1e-4)

            figure.get_by_role("button").click()
            chosen = BMCovariance(assume_centered=True).fit(sample(structure, n)).kappa_
            assert_shows(figure, structure, n, chosen, rtol=3e-3)  # kappa has four decimals
        sigma = STRUCTURES[structure].covariance(P)
        truth = np.linalg.eigvalsh(np.diag(sigma) if sigma.ndim == 1 else sigma)[::-1]
        _, [drawn] = read_off(figure.locator(".spectrum"), "truth")
        np.testing.assert_allclose(drawn, truth, rtol=1e-4)


def test_by_mouse(figure):
    mouse = figure.page.mouse
    mouse.click(*on_the_paths(figure, 0.2))
    mouse.move(*on_the_paths(figure, 0.4))  # with no button down, nothing follows
    assert_shows(figure, *FIRST, 0.2)
    mouse.down()
    for pointer, kappa in (0.7, 0.7), (1.3, 0.99), (-0.3, 0):
        mouse.move(*on_the_paths(figure, pointer), steps=2)
        assert_shows(figure, *FIRST, kappa)
    mouse.up()
    mouse.move(*on_the_slider(figure, 0.01))
    mouse.down()
    mouse.move(*on_the_slider(figure, 1), steps=2)
    assert_shows(figure, *FIRST, 0.99)


def test_by_keyboard(figure):
    figure.get_by_label("Structure").focus()
    for key in ["ArrowDown", "Tab", "End", "Tab", "Home", *3 * ["ArrowRight"]]:
        figure.page.keyboard.press(key)
    assert_shows(figure, "sigma2", 40, 0.03)
    for key in "Tab", "Enter":
        figure.page.keyboard.press(key)
    chosen = BMCovariance(assume_centered=True).fit(sample("sigma2", 40)).kappa_
    assert_shows(figure, "sigma2", 40, chosen, rtol=3e-3)


@pytest.mark.parametrize("figure", [TOUCH], indirect=True, ids=["phone"])
def test_by_touch(figure):
    tab = figure.page
    assert tab.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
    tab.touchscreen.tap(*on_the_paths(figure, 0.3))
    assert_shows(figure, *FIRST, 0.3)
    swipe(tab, on_the_paths(figure, 0.3), on_the_paths(figure, 0.8))
    assert_shows(figure, *FIRST, 0.8)
    swipe(tab, on_the_slider(figure, 0.8), on_the_slider(figure, 0))
    assert_shows(figure, *FIRST, 0)

    before, (x, y) = tab.evaluate("scrollY"), on_the_paths(figure, 0.5)
    swipe(tab, (x, y + 60), (x, y - 60))  # upwards: the page moves, and kappa does not
    tab.wait_for_function("before => scrollY > before", arg=before)
    assert_shows(figure, *FIRST, 0)


def test_the_curves_are_markdown_which_the_pdf_skips():
    """For an HTML output, Quarto would print "Unable to display" in the PDF."""
    cells = nbformat.read(NBS / "paper/01_shrinkage.ipynb", as_version=4).cells
    outputs = [output.get("data", {}) for cell in cells for output in cell.get("outputs", [])]
    [curves] = [data for data in outputs if "kappa-paths" in str(data)]
    assert "text/markdown" in curves and "text/html" not in curves
