"""A reader can change the sizes that an example names, and run its page again."""

import nbformat
import pytest
from test_notebooks import NBS, run_apart

CHANGES = [
    ("paper/01_shrinkage", {"= 20, 60": "= 35, 41", "= 50, (5, 2, 1.25)": "= 30, (3,)"}),
    (
        "paper/01_shrinkage",
        {"= 20, 60": "= 90, 30", "= 500, 10": "= 30, 3", "= 50, (5, 2, 1.25)": "= 12, (0.5,)"},
    ),
    (
        "paper/02_cross_validation",
        {"= 12, 30": "= 14, 9", "= 60, 20": "= 25, 7", "= 50, 100": "= 20, 45"},
    ),
    ("paper/03_bootstrap", {"= 25, 50": "= 14, 33"}),
    ("paper/04_resampling", {"= [5, 7], 30": "= [9, 4], 21", "= 100, 2000": "= 30, 200"}),
    ("theory/07_likelihood", {"n, p = 3, 5": "n, p = 2, 6"}),
    ("theory/08_critical_points", {"9.0, 4.0]), 8": "6.0]), 11", "size = 10": "size = 15"}),
    (
        "theory/09_newton",
        {"9.0, 4.0]), 8": "9.0, 6.0, 4.0]), 11", "= 100, (5, 2, 1.25)": "= 45, (3, 1.5)"},
    ),
]


@pytest.mark.parametrize(("page", "changes"), CHANGES, ids=[page for page, _ in CHANGES])
def test_a_page_runs_at_other_sizes(page, changes):
    path = NBS / f"{page}.ipynb"
    cells = nbformat.read(path, as_version=4).cells
    sources = [cell.source for cell in cells if cell.cell_type == "code"]
    for old, new in changes.items():
        assert sum(source.count(old) for source in sources) == 1, old
        sources = [source.replace(old, new) for source in sources]
    _, failure = run_apart(path.parent, sources)
    assert failure is None, failure
