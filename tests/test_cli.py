import re
import sys
from importlib.metadata import version
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import multivariate_normal
from sklearn.covariance import LedoitWolf

from bmcov import demo
from bmcov.__main__ import main


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_demo_prints_what_scikit_learn_gives(tmp_path, capsys):
    assert main(["demo", "--seed", "3"]) == 0
    assert (tmp_path / "bmcov-demo.png").read_bytes().startswith(b"\x89PNG")
    out = capsys.readouterr().out
    assert re.search(r"BMCovariance +0\.\d{3} +-\d+\.\d\d +\d+\.\d%", out)

    split = demo._split("breast_cancer", 3)
    means = np.array([split.X[split.y == k].mean(axis=0) for k in (0, 1)])
    covariance = LedoitWolf().fit(split.X - means[split.y]).covariance_
    density = np.array([multivariate_normal(m, covariance).logpdf(split.X_test) for m in means]).T
    likelihood = np.choose(split.y_test, density.T).mean()
    error = np.mean((density + np.log(np.bincount(split.y))).argmax(axis=1) != split.y_test)
    assert re.search(rf"LedoitWolf.* {likelihood:.2f} +{error:.1%}", out)


def test_leukemia_demo_on_a_stand_in(monkeypatch, rng, capsys):
    bunch = SimpleNamespace(data=rng.standard_normal((72, 300)), target=np.repeat([0, 1], [47, 25]))
    monkeypatch.setattr(demo, "fetch_leukemia", lambda: bunch)
    assert main(["demo", "--dataset", "leukemia", "--output", "figure.PDF"]) == 0
    assert "300 variables, 48 patients to train on, 24 held out" in capsys.readouterr().out
    assert np.bincount(demo._split("leukemia", 0).y).tolist() == [31, 17]


@pytest.mark.parametrize(
    ("fault", "status", "message"),
    [
        (OSError("No data."), 1, "python -m bmcov: error: No data.\n"),
        (KeyboardInterrupt(), 130, "Interrupted.\n"),
        (BrokenPipeError(), 141, ""),
    ],
)
def test_a_fault_is_one_line(monkeypatch, capsys, fault, status, message):
    def fail():
        raise fault

    monkeypatch.setattr(demo, "fetch_leukemia", fail)
    assert main(["demo", "--dataset", "leukemia"]) == status
    assert capsys.readouterr().err == message


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("dmeo", "invalid choice"),
        ("demo --dataset iris", "invalid choice"),
        ("demo --seed -1", "must be an integer from 0"),
        ("demo --seed 4294967296", "must be an integer from 0"),
        ("demo --output .", "is a folder"),
        ("demo --output figure", "must end in .png"),
        ("demo --output absent/figure.png", "there is no folder absent"),
    ],
)
def test_bad_arguments(arguments, message, capsys, tmp_path):
    with pytest.raises(SystemExit, match="2"):
        main(arguments.split())
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ("--version", f"bmcov {version('bmcov')}"),
        ("--help", "study"),
        ("demo --help", "--dataset"),
        ("study --help", "usage: python -m bmcov study"),
    ],
)
def test_help_and_version(arguments, text, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(arguments.split())
    assert text in capsys.readouterr().out


def test_no_command_shows_the_help(capsys):
    assert main([]) == 2
    assert "commands:" in capsys.readouterr().err


def test_study_gets_its_arguments_untouched(monkeypatch):
    stand_in = SimpleNamespace(main=lambda argv: 7 if argv == ["--version", "demo"] else 0)
    monkeypatch.setitem(sys.modules, "bmcov.study.cli", stand_in)
    assert main(["study", "--version", "demo"]) == 7
