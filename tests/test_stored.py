"""The tool behind `make results`, on a small project of its own, and the coverage of ours."""

import json
import subprocess
import sys
from datetime import date
from pathlib import Path

import pandas as pd
import pytest

from bmcov.stored import read
from tools.results.__main__ import main
from tools.results.pages import declarations, statements

NBS = Path(__file__).parents[1] / "nbs"
LIBRARY = """
SCALE = 2

def ours(x):
    return SCALE * (x + 1) + 10

def rival(x):
    return -(x + 1)
"""
PAGE = """
from pathlib import Path
from bmcov.stored import grid, stored
from toy.library import ours, rival

METHODS = {"ours": ours, "rival": rival}

def measure(seed, method):
    if Path(f"stop at {seed}").exists():
        raise KeyboardInterrupt
    with open("calls", "a") as log:
        log.write(f"{method}{seed} ")
    return {"value": METHODS[method](seed)}

units = grid(seed=range(3), method=METHODS)
table = stored("toy", measure, units, by="method", sample=grid(seed=[1], method=METHODS))
assert table.value.max() < 0, "The page's claims are not this tool's to judge."
"""


class Toy:
    def __init__(self, root, capsys):
        self.root, self.capsys = root, capsys
        self.sources = {"toy/library.py": LIBRARY, "nbs/page.ipynb": PAGE}
        self.file = root / "nbs/results/data/toy.csv"

    def edit(self, old, new):
        assert any(old in source for source in self.sources.values())
        self.sources = {name: source.replace(old, new) for name, source in self.sources.items()}

    def run(self, *arguments, status=0):
        """What the tool printed, in what is for the toy package a new process."""
        for name, source in self.sources.items():
            page = json.dumps({"cells": [{"cell_type": "code", "source": source}]})
            (self.root / name).parent.mkdir(exist_ok=True)
            (self.root / name).write_text(page if name.endswith("ipynb") else source)
        (self.root / "nbs/calls").write_text("")
        sys.path_importer_cache.pop(str(self.root), None)
        try:
            assert main(arguments, self.root, "toy") == status
        finally:
            for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
                del sys.modules[name]
                sys.path_importer_cache.pop(str(self.root / "toy"), None)
        return self.capsys.readouterr().out

    def calls(self):
        return (self.root / "nbs/calls").read_text().split()

    def stamps(self, part):
        records = json.loads((self.file.parent / "made/toy.json").read_text())
        assert all(date.fromisoformat(stamp["date"]) for stamp in records[part])
        return [f"{stamp['commit']} {stamp['note']}".strip() for stamp in records[part]]

    def git(self, *arguments):
        command = ["git", "-c", "user.name=Toy", "-c", "user.email=toy@example.org", *arguments]
        return subprocess.check_output(command, cwd=self.root, text=True).strip()

    def values(self):
        return pd.read_csv(self.file).value.tolist()


@pytest.fixture
def toy(tmp_path, capsys, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    project = Toy(tmp_path, capsys)
    project.run("make")
    return project


def test_what_is_made_is_not_made_again(toy):
    assert toy.values() == [12, -1, 14, -2, 16, -3]
    assert toy.run("make") == "" and toy.calls() == []
    toy.run("remake", "page:r*")
    assert toy.calls() == ["rival0", "rival1", "rival2"]


def test_a_stamp_names_a_commit_of_main_and_owns_up_to_later_changes(toy):
    assert toy.stamps("ours") == ["unknown"]  # as in the source archive
    toy.git("init", "--initial-branch=main")
    toy.git("add", ".")
    toy.git("commit", "--message=First")
    first = toy.git("rev-parse", "HEAD")[:7]
    toy.run("remake")
    toy.git("switch", "--create", "work")
    toy.edit("SCALE = 2", "SCALE = 3")
    toy.run("remake", "toy:ours")
    assert toy.stamps("ours") == [f"{first} with later changes"] and toy.stamps("rival") == [first]
    toy.git("commit", "--all", "--message=Second")
    toy.edit("range(3)", "range(4)")
    toy.run("make")
    assert toy.stamps("rival") == [first, f"{first} with later changes"]


def test_only_new_units_are_made(toy):
    toy.edit("range(3)", "range(4)")
    assert "is not stored" in toy.run("check", status=1)
    toy.run("make")
    assert toy.calls() == ["ours3", "rival3"] and toy.values()[-4:] == [16, -3, 18, -4]


@pytest.mark.parametrize("edited_again", [False, True])
def test_an_interrupted_run_resumes_unless_the_code_has_changed(toy, edited_again):
    toy.edit("SCALE = 2", "SCALE = 3")
    before, stop = toy.file.read_text(), toy.root / "nbs/stop at 2"
    stop.touch()
    with pytest.raises(KeyboardInterrupt):
        toy.run("remake", "toy:ours")
    assert toy.file.read_text() == before
    stop.unlink()
    [journal] = (toy.root / ".unfinished").iterdir()
    journal.write_text(journal.read_text() + '\n{"key": ["2", "ou')
    if edited_again:
        toy.edit("SCALE = 3", "SCALE = 4")
    toy.run("remake", "toy:ours")
    assert toy.calls() == (["ours0", "ours1", "ours2"] if edited_again else ["ours2"])
    assert toy.values()[::2] == ([14, 18, 22] if edited_again else [13, 16, 19])


def test_the_sample_decides_what_passes(toy):
    toy.edit("SCALE = 2", "SCALE = 3")
    said = toy.run("check", status=1)
    assert "value is 16, but 14 is stored" in said and "rival  agrees" in said


def test_times_are_not_compared(toy):
    toy.edit("seed=[1], method=METHODS)", 'seed=[1, 99], method=METHODS), timed=["value"]')
    toy.edit("SCALE = 2", "SCALE = 3")
    assert "ours  agrees" in toy.run("check")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seed=[1], method=METHODS", 'seed=[1], method=["ours"]', "no unit of the part 'rival'"),
        ("seed=[1]", "seed=[7]", "which is not a unit"),
        ("range(3)", "[1, 1]", "lists a unit twice"),
        ("x + 1", "x / 0", "ZeroDivisionError"),
    ],
)
def test_a_fault_is_named(toy, old, new, message):
    toy.edit(old, new)
    assert message in toy.run("check", status=1)


def test_a_relative_data_folder_is_that_of_the_command_and_not_of_the_page(toy, monkeypatch):
    (toy.root / "downloads").mkdir()
    (toy.root / "downloads/shift").write_text("0")
    monkeypatch.chdir(toy.root)
    monkeypatch.setenv("BMCOV_DATA", "downloads")
    toy.edit("from pathlib", "from bmcov.datasets import data_directory\nfrom pathlib")
    toy.edit("(seed)}", '(seed) + int((data_directory() / "shift").read_text())}')
    assert toy.run("check").count("agrees") == 2


def test_an_unknown_name_is_refused(toy):
    with pytest.raises(SystemExit):
        toy.run("make", "toys")
    assert "No part is called 'toy:mine'" in toy.run("remake", "toy:mine", status=1)
    with pytest.raises(FileNotFoundError, match="make results ONLY=toys"):
        read("toys")


def test_every_stored_file_is_declared_once_and_has_a_record():
    pages = [page for page in NBS.rglob("*.ipynb") if ".ipynb_checkpoints" not in page.parts]
    names = sorted(name for page in pages for name in declarations(*statements(page)))
    data = NBS / "results" / "data"
    assert names == sorted(file.name.removesuffix(".csv") for file in data.glob("[!.]*.*"))
    assert all((data / "made" / f"{name}.json").exists() for name in names)
