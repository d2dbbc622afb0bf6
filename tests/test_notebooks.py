"""Run every notebook in a process of its own, and check what is stored in it against that run.

Readers copy the guide's code from its pages, so there the visible cells must stand on their own.
"""

import multiprocessing
import re
from pathlib import Path

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_output
from notebook_outputs import contradiction, fresh, stored

from bmcov.datasets import data_directory

NBS = Path(__file__).parents[1] / "nbs"
each_notebook = pytest.mark.parametrize(
    "path",
    sorted(p for p in NBS.rglob("*.ipynb") if ".ipynb_checkpoints" not in p.parts),
    ids=lambda path: path.relative_to(NBS).as_posix(),
)


def skip_without_data(notebook):
    """Skip the test unless the files listed after the words 'Needs data:' are there."""
    text = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    listed = re.search(r"\*\*Needs data:\*\*((?:\s*`[^`]+`,?)+)", text)
    needed = re.findall("`([^`]+)`", listed[1]) if listed else []
    if absent := [name for name in needed if not (data_directory() / name).exists()]:
        pytest.skip(f"The notebook needs {', '.join(absent)}: fetch them or set BMCOV_DATA")


def execute(folder, sources, connection):
    connection.send(fresh(folder, sources, as_copied=folder.name == "guide"))


# A Jupyter kernel takes longer to start and import these than most notebooks take to run.
# So each notebook gets a fork of one process that has imported them and done nothing else.
FORKS = "forkserver" in multiprocessing.get_all_start_methods()
CONTEXT = multiprocessing.get_context("forkserver" if FORKS else "spawn")
if FORKS:
    LIBRARIES = "IPython matplotlib.pyplot nbformat pandas pytest scipy.signal scipy.stats"
    CONTEXT.set_forkserver_preload([*LIBRARIES.split(), "sklearn.covariance", "sklearn.datasets"])


def run_apart(folder, sources):
    ours, theirs = CONTEXT.Pipe(duplex=False)
    process = CONTEXT.Process(target=execute, args=(folder, sources, theirs))
    process.start()
    theirs.close()
    try:
        return ours.recv() if ours.poll(600) else ([], "The notebook ran for ten minutes.")
    finally:
        process.join(10)
        process.kill()


def faults(folder, cells):
    """Run the cells, and yield what failed or contradicts the stored outputs."""
    shown, failure = run_apart(folder, [cell.source for cell in cells])
    if failure:
        yield failure
    for cell, new in zip(cells, shown, strict=False):
        old = stored(cell)
        if re.search(r"^#\| varies$", cell.source, re.MULTILINE) and old and new:
            continue
        if difference := contradiction(old, new):
            yield (
                f"The cell that ends {cell.source[-80:]!r} shows something else:\n{difference}\n"
                "Run the notebook again and save it. Mark a cell of timings `#| varies`."
            )


@each_notebook
def test_notebook_runs(path):
    notebook = nbformat.read(path, as_version=4)
    skip_without_data(notebook)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    if found := list(faults(path.parent, cells)):
        pytest.fail("\n\n".join(found), pytrace=False)


def test_failures_and_stale_outputs_are_reported(tmp_path):
    def cell(source, **data):
        data = {kind.replace("_", "/"): value for kind, value in data.items()}
        return new_code_cell(source, outputs=[new_output("display_data", data)] if data else [])

    figure = {"image_png": "", "text_plain": "<Figure size 100x100 with 0 Axes>"}
    draw = "plt.figure(figsize=(1, 1), dpi=100);"
    sound = [
        cell("import time, warnings, pandas as pd, matplotlib.pyplot as plt"),
        cell("print(0.251)", text_plain="0.250"),
        cell("pd.DataFrame({'a': [2]})", text_html="<th>a</th><th>0</th><td>2</td>"),
        cell("#| varies\ntime.time()", text_plain="0.0"),
        cell(draw, **figure),
    ]
    stale = [
        cell("print('never run')"),
        cell("#| varies\nprint('never run')"),
        cell("pd.DataFrame({'a': [3]})", text_html="<th>a</th><th>0</th><td>2</td>"),
        cell(draw),
        cell("no_figure = 1", **figure),
        cell("warnings.warn('new')"),
    ]
    failure, *found = faults(tmp_path, [*sound, *stale, cell("1 / 0")])
    assert "ZeroDivisionError" in failure
    assert all(repr(c.source) in fault for c, fault in zip(stale, found, strict=True))


@pytest.mark.parametrize("directive", ["hide", "echo: false"])
def test_the_guides_visible_code_runs_without_its_hidden_names(tmp_path, directive):
    (guide := tmp_path / "guide").mkdir()
    sources = [
        "#| code-fold: true\na = b = 1",
        f"#| {directive}\nimport math\na = b = 2",
        "print(a, b)\nb = 3",
        f"#| {directive}\nprint(a, b, math.floor(4.5))",
        "math.pi",
    ]
    shown, failure = run_apart(guide, sources)
    assert shown == ["", "", "1 1", "2 3 4"] and "name 'math' is not defined" in failure


@pytest.mark.parametrize(
    ("old", "new", "agree"),
    [
        ("risk 0.125.", "risk  0.124.", True),
        ("risk 0.125.", "risk 0.127.", False),
        ("[0. 1.]", "[-0.  1.]", True),
        ("error 2e-16", "error 0e+00", True),
        ("error 3e-09", "error 8e-11", True),
        ("error 3e-09", "error 8e-03", False),
        ("12.345678901234", "12.345678907777", True),
        ("0.5", "0.58", False),
        ("71 of 72", "70 of 72", False),
        ("won 1,000,000.", "won 1,000,001.", False),
        ("wins by 0.1", "loses by 0.1", False),
        ("1.0", "nan", False),
        ("1.0", "1.0 2.0", False),
    ],
)
def test_only_rounding_is_forgiven(old, new, agree):
    assert (contradiction(old, new) is None) == (contradiction(new, old) is None) == agree


@each_notebook
def test_stored_outputs_are_clean(path):
    cells = [c for c in nbformat.read(path, as_version=4).cells if c.cell_type == "code"]
    assert not any(cell.execution_count for cell in cells), "run nbdev-clean"
    for output in (output for cell in cells for output in cell.outputs):
        assert output.output_type != "error" and output.get("name") != "stderr"
