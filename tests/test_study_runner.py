"""The same results however a study is run, and checkpoints that stay readable."""

import json
import os
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.covariance import ShrunkCovariance
from threadpoolctl import threadpool_info, threadpool_limits

from bmcov.study import (
    Structure,
    Study,
    kappa_table,
    load_results,
    problem_table,
    risk_table,
    run_study,
    scenario_grid,
)
from bmcov.study.cli import main

VERSION_1 = Path(__file__).parent / "fixtures" / "study_checkpoint_v1.sqlite"
ESTIMATORS = ["bm_oracle", "bm_cv", "bm_boot_rank", "lw1", "oas"]
STUDY = Study(scenario_grid(["sigma3", "sigma8"], 12, 2), ESTIMATORS, repetitions=20, n_bootstrap=2)
TINY = Study(scenario_grid("sigma7", 8, 2), ["oas"], ["frobenius"], repetitions=3)


def run(study, checkpoint=None, **options):
    return run_study(study, checkpoint, **{"n_jobs": 1, "progress": False} | options)


def assert_same(results, expected):
    assert list(results.fits) == list(expected.fits)
    for key, estimators in expected.fits.items():
        for name, fits in estimators.items():
            for field in ("repetition", "status", "losses", "kappa"):
                np.testing.assert_array_equal(
                    getattr(results.fits[key][name], field), getattr(fits, field)
                )


def scaled(factor):
    return lambda X: factor * np.eye(X.shape[1])


@pytest.fixture(scope="module")
def serial():
    return run(STUDY)


def test_joblib_workers_give_the_serial_results(serial):
    assert_same(run(STUDY, n_jobs=2), serial)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_blas_has_one_thread(n_jobs, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    threads = {"threads": lambda a, b: max(pool["num_threads"] for pool in threadpool_info())}
    with threadpool_limits(2):
        assert risk_table(run(replace(TINY, losses=threads), n_jobs=n_jobs)).risk.tolist() == [1]


def test_a_dask_cluster_gives_the_serial_results(serial):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        assert_same(run(STUDY, scheduler=cluster.scheduler_address), serial)
        where = replace(TINY, losses={"process": lambda a, b: os.getpid()})
        assert risk_table(run(where, scheduler=cluster.scheduler_address)).risk[0] != os.getpid()


def test_a_cluster_without_dask_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ImportError, match="pip install distributed"):
        run(TINY, scheduler="unused")


GATE = """
import pathlib, time
import numpy as np

calls = []

def gate(X):
    calls.append(1)
    if len(calls) == 25 and not pathlib.Path("reached").exists():
        pathlib.Path("reached").touch()
        time.sleep(600)
    return np.eye(X.shape[1])
"""


def test_a_run_killed_halfway_resumes(serial, tmp_path):
    (tmp_path / "mine.py").write_text(GATE)
    arguments = "--structures sigma3 sigma8 --p 12 --ratios 2 --repetitions 20 --n-bootstrap 2"
    arguments += " --jobs 1 --no-report"
    command = [
        sys.executable,
        "-m",
        "bmcov",
        "study",
        *arguments.split(),
        "--estimators",
        *ESTIMATORS,
        "mine:gate",
    ]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
    options = {"cwd": tmp_path, "env": environment}
    with subprocess.Popen(command, **options) as process:
        try:
            while not (tmp_path / "reached").exists():
                assert process.poll() is None
                time.sleep(0.05)
        finally:
            process.kill()  # SIGKILL: no chance to tidy up
    checkpoint = tmp_path / "bmcov-study" / "checkpoint.sqlite"
    halfway = load_results(checkpoint)
    assert set(risk_table(halfway).repetitions) == {10}

    resumed = subprocess.run(command, capture_output=True, text=True, check=True, **options)
    assert "Reusing" in resumed.stderr and "left" not in resumed.stderr  # no bar in a log
    finished = load_results(checkpoint)
    assert_same(finished, serial)
    for key, estimators in halfway.fits.items():  # kept, not computed again
        np.testing.assert_array_equal(
            finished.fits[key]["lw1"].seconds[:10], estimators["lw1"].seconds
        )


def test_ctrl_c_keeps_the_finished_fits_and_says_how_to_resume(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "impatient.py").write_text(
        GATE.replace("time.sleep(600)", "raise KeyboardInterrupt")
    )
    arguments = "--structures sigma5 --p 8 --ratios 2 --jobs 1 --estimators impatient:gate"
    assert main([*arguments.split(), "--repetitions", "30"]) == 130
    assert "Run the same command to resume" in capsys.readouterr().err
    assert set(risk_table(load_results("bmcov-study/checkpoint.sqlite")).repetitions) == {20}


def test_a_kill_in_the_middle_of_a_write_is_undone(tmp_path):
    path = tmp_path / "study.sqlite"
    before = run(replace(STUDY, estimators=["bm_oracle"]), path)
    script = (
        "import os, sqlite3, sys; db = sqlite3.connect(sys.argv[1]);"
        "db.execute('PRAGMA cache_size = 1');"
        "db.execute('UPDATE fits SET losses = zeroblob(length(losses))'); os._exit(1)"
    )
    subprocess.run([sys.executable, "-c", script, path], check=False)
    assert Path(f"{path}-journal").exists()
    assert_same(load_results(path), before)


@settings(max_examples=8)
@given(
    st.lists(
        st.tuples(
            st.integers(0, 1), st.sets(st.sampled_from(ESTIMATORS), min_size=1), st.integers(1, 3)
        ),
        max_size=3,
    )
)
def test_any_route_to_a_study_ends_in_the_same_place(tmp_path_factory, serial, steps):
    path = tmp_path_factory.mktemp("route") / "study.sqlite"
    for k, names, repetitions in steps:
        run(
            replace(
                STUDY,
                scenarios=[STUDY.scenarios[k]],
                estimators=sorted(names),
                repetitions=repetitions,
            ),
            path,
        )
    for key, estimators in run(replace(STUDY, repetitions=2), path).fits.items():
        for name, fits in estimators.items():
            np.testing.assert_array_equal(fits.losses, serial.fits[key][name].losses[:2])


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 1}, "seed: was 0, is now 1"),
        ({"losses": ["stein"]}, "losses: was"),
        ({"losses": {"own": lambda a, b: 2.0}}, "loss own: was"),
        ({"n_bootstrap": 3}, "estimator bm_boot_dof: was n_bootstrap=2, is now n_bootstrap=3"),
        ({"estimators": {"mine": scaled(2)}}, "estimator mine: was.*factor=1.*factor=2"),
        ({"estimators": {"mine": lambda X: X.T @ X}}, "estimator mine"),
        (
            {"estimators": {"shrunk": ShrunkCovariance(shrinkage=0.5)}},
            "estimator shrunk: was.*shrinkage=0.1",
        ),
        (
            {"scenarios": scenario_grid([Structure("sigma7", np.ones)], 8, 2)},
            "scenario sigma7 p=8 n=4",
        ),
    ],
)
def test_different_settings_are_refused_by_name(change, named, tmp_path):
    path = tmp_path / "study.sqlite"
    estimators = ["bm_boot_dof", ("mine", scaled(1)), ("shrunk", ShrunkCovariance())]
    study = replace(
        TINY, estimators=estimators, losses={"own": lambda a, b: 1.0}, repetitions=1, n_bootstrap=2
    )
    run(study, path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=named):
        run(replace(study, **change), path)
    assert path.read_bytes() == before


def test_recompute_replaces_one_estimator_and_keeps_the_rest(tmp_path):
    path = tmp_path / "study.sqlite"
    first = run(replace(TINY, estimators=["oas", ("mine", scaled(1))], repetitions=5), path)
    changed = replace(TINY, estimators=["oas", ("mine", scaled(2))])
    with pytest.raises(ValueError, match="Cannot recompute 'mien'"):
        run(changed, path, recompute=["mien"])
    assert_same(run(changed, path, recompute="mine"), run(changed))
    stored = load_results(path).fits["sigma7", 8, 4]
    assert len(stored["mine"].repetition) == 3  # none of the old five survives
    np.testing.assert_array_equal(stored["oas"].seconds, first.fits["sigma7", 8, 4]["oas"].seconds)


@pytest.mark.parametrize("kind", ["text", "database", "newer", "truncated"])
def test_other_files_are_refused_and_left_alone(kind, tmp_path):
    path = tmp_path / "file"
    if kind == "text":
        path.write_text("structure,p,n\n" * 100)
    elif kind == "truncated":
        path.write_bytes(VERSION_1.read_bytes()[:3000])
    else:
        if kind == "newer":
            shutil.copy(VERSION_1, path)
        with closing(sqlite3.connect(path)) as db:
            db.execute(
                "PRAGMA user_version = 2" if kind == "newer" else "CREATE TABLE patients (id)"
            )
    before = path.read_bytes()
    for attempt in (load_results, lambda path: run(TINY, path)):
        with pytest.raises(
            ValueError, match="Upgrade bmcov" if kind == "newer" else "not a bmcov checkpoint"
        ):
            attempt(path)
    assert path.read_bytes() == before


def test_a_version_1_checkpoint_opens_and_extends(tmp_path):
    """The fixture was written by release 0.1.0. Never regenerate it."""
    path = shutil.copy(VERSION_1, tmp_path / "old café.sqlite")
    results = load_results(path)
    risk = risk_table(results).set_index(["loss", "estimator"])
    assert risk.risk["frobenius"].to_dict() == pytest.approx(
        {"bm_oracle": 6.19098801, "bm_cv": 6.3683472, "oas": 6.23250055, "broken": np.nan},
        nan_ok=True,
    )
    assert kappa_table(results).kappa.tolist() == pytest.approx(
        [0.08, 0.12366482, 0.21, 0.08198991]
    )
    assert problem_table(results).message.tolist() == ["ZeroDivisionError: division by zero"]
    assert results.runs[0]["versions"]["bmcov"] == "0.1.0"

    study = replace(TINY, losses=["frobenius", "top_eigenvalue"])
    np.testing.assert_allclose(risk_table(run(study, path)).risk, risk_table(run(study)).risk)


def test_the_command_writes_a_report_and_rewrites_it_from_the_checkpoint(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "my_study.py").write_text(
        "import numpy as np\n"
        "def unit(X): return np.eye(X.shape[1])\n"
        "def steps(p): return np.arange(1, p + 1)\n"
        "def trace(estimate, truth): return abs(np.trace(estimate - truth))\n"
    )
    arguments = (
        "--structures my_study:steps --p 8 --ratios 2 --repetitions 2 --jobs 1 --quiet "
        "--out report "
        "--estimators bm_oracle bm_cv lw1 identity=my_study:unit --losses frobenius my_study:trace"
    )
    assert main(arguments.split()) == 0
    risk = pd.read_csv("report/risk.csv")
    header = "structure,p,n,loss,estimator,risk,standard_error,repetitions,failed"
    assert ",".join(risk.columns) == header
    assert risk.iloc[-1].tolist() == ["steps", 8, 4, "trace", "identity", 36 - 8, 0, 2, 0]
    assert {path.stem for path in Path("report").glob("*.png")} == {
        "prial_lw1",
        "kappa_1",
        "regret",
    }
    assert json.loads(Path("report/provenance.json").read_text())["runs"][0]["command"].endswith(
        arguments
    )
    assert "identity" in capsys.readouterr().out

    assert (
        main(["--report-only", "--checkpoint", "report/checkpoint.sqlite", "--out", "again"]) == 0
    )
    assert Path("again/risk.csv").read_text() == Path("report/risk.csv").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--estimators lw9", "Unknown estimator 'lw9'"),
        ("--estimators numpy:nothing", "Cannot load numpy:nothing"),
        ("--estimators bmcov:QISCovariance", "pass mine:model"),
        ("--structures sigma0", "Unknown structure"),
        ("--p 4", "n = p / ratio"),
        ("--ratios 0", "must be positive"),
        ("--repetitions 0", "repetitions must be"),
        ("--jobs 0", "n_jobs must be"),
        ("--report-only", "no checkpoint"),
        ("--checkpoint .", "is a folder"),
    ],
)
def test_the_command_names_a_mistake_and_leaves_nothing(
    arguments, message, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    assert main(arguments.split()) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
