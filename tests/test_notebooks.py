"""Run every notebook from a clean kernel, and check what is stored in it."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from bmcov.datasets import data_directory

NBS = Path(__file__).parents[1] / "nbs"
each_notebook = pytest.mark.parametrize(
    "path",
    sorted(p for p in NBS.rglob("*.ipynb") if ".ipynb_checkpoints" not in p.parts),
    ids=lambda path: path.relative_to(NBS).as_posix(),
)


def needed_files(notebook):
    """The paths listed after the words 'Needs data:'."""
    text = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    listed = re.search(r"\*\*Needs data:\*\*((?:\s*`[^`]+`,?)+)", text)
    return re.findall("`([^`]+)`", listed[1]) if listed else []


@each_notebook
def test_notebook_runs(path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    if absent := [f for f in needed_files(notebook) if not (data_directory() / f).exists()]:
        pytest.skip(f"{path.name} needs {', '.join(absent)}: fetch them or set BMCOV_DATA")
    monkeypatch.delenv("MPLBACKEND")
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": path.parent}}).execute()


@each_notebook
def test_stored_outputs_come_from_one_clean_run(path):
    cells = [c for c in nbformat.read(path, as_version=4).cells if c.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    for output in (output for cell in cells for output in cell.outputs):
        assert output.output_type != "error" and output.get("name") != "stderr"
