"""The site's notebooks, run by Jupyter in an empty folder after the install that they name.

`make test-downloads` makes that install, and passes its place and its extras in the environment.
"""

import os
import re
import shutil
import subprocess
from pathlib import Path

import nbformat
import pytest
from bs4 import BeautifulSoup
from nbdev.config import nbpath2html
from test_notebooks import skip_without_data

DOCS = Path(__file__).parents[2] / "_docs"
# Each kernel takes seconds to start, so this is the reading path, and a page of each other kind.
PATTERNS = ("guide/*", "paper/*", "theory/*", "results/*_adaptive", "inputs/*_validation")
if "READER" not in os.environ:
    pytest.skip("Run these by `make test-downloads`.", allow_module_level=True)
BIN = Path(os.environ["READER"]) / "bin"
INSTALL = f'pip install "./bmcov.tar.gz[{os.environ["READER_EXTRAS"]}]"'


def offered():
    """The notebooks whose pages name the install that has been made."""
    for path in sorted(p for pattern in PATTERNS for p in DOCS.glob(f"{pattern}.ipynb")):
        page = DOCS / nbpath2html(path.relative_to(DOCS))
        (note,) = re.findall(r'(?s)<p class="download">.*?</p>', page.read_text(encoding="utf-8"))
        note = BeautifulSoup(note, "html.parser")
        if note.code and note.code.get_text() == INSTALL:
            yield page.parent / note.select_one("a[download]")["href"]


def as_a_reader(*command, cwd):
    ours = ("PYTHONPATH", "MPLBACKEND", "SCIPY_ARRAY_API")
    variables = {name: value for name, value in os.environ.items() if name not in ours}
    variables["PATH"] = f"{BIN}{os.pathsep}{os.defpath}"
    done = subprocess.run(command, cwd=cwd, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-4000:]
    return done.stdout


def test_the_reader_has_the_installed_package_and_no_development_tools(tmp_path):
    code = "from importlib.util import find_spec as f; print(f('bmcov').origin, f('nbdev'))"
    origin, nbdev = as_a_reader(BIN / "python", "-c", code, cwd=tmp_path).rsplit(maxsplit=1)
    assert Path(origin).is_relative_to(BIN.parent) and nbdev == "None"
    assert list(offered()), f"No page names {INSTALL}."


@pytest.mark.parametrize(
    "path", list(offered()), ids=lambda path: path.relative_to(DOCS).as_posix()
)
def test_a_download_runs(path, tmp_path):
    before = nbformat.read(path, as_version=4)
    skip_without_data(before)
    shutil.copy(path, tmp_path)
    as_a_reader(BIN / "jupyter", "execute", "--inplace", path.name, cwd=tmp_path)
    after = nbformat.read(tmp_path / path.name, as_version=4)
    for old, new in zip(before.cells, after.cells, strict=True):
        assert old.cell_type != "code" or new.execution_count
        assert not old.get("outputs") or new.outputs
