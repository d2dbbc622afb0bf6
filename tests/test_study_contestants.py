"""The study's shortcuts against the public classes, and what it does with other people's code."""

import warnings
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.covariance import OAS, EmpiricalCovariance, LedoitWolf
from sklearn.exceptions import ConvergenceWarning

from bmcov import AdaptiveCovariance, BMCovariance, QISCovariance, QuESTCovariance, losses
from bmcov.rows import plan
from bmcov.spectra import held_out, table
from bmcov.study import (
    STRUCTURES,
    EigenvalueRule,
    Scenario,
    Structure,
    Study,
    contestants,
    kappa_table,
    prial_table,
    problem_table,
    risk_table,
    run_study,
    scenario_grid,
)

CLASSES = {
    "bm_default": BMCovariance(assume_centered=True),
    "lw1": QuESTCovariance(assume_centered=True),
    "lw2": QuESTCovariance(loss="stein", assume_centered=True),
    "qis": QISCovariance(assume_centered=True),
    "ledoit_wolf": LedoitWolf(assume_centered=True),
    "oas": OAS(assume_centered=True),
    "adaptive": AdaptiveCovariance(standardize=False, assume_centered=True),
}
SMALL = scenario_grid("sigma7", p=12, ratios=2)


def run(study):
    return run_study(study, n_jobs=1, progress=False)


def only_cell(study):
    [cell] = run(study).fits.values()
    return cell


def dense_loss(name, estimate, scenario):
    truth = scenario.covariance()
    truth = np.diag(truth) if truth.ndim == 1 else truth
    if name == "kullback_leibler":
        return losses.stein(truth, estimate)
    return getattr(losses, name)(estimate, truth)


@pytest.mark.parametrize(
    "scenario",
    scenario_grid(["sigma3", "sigma4", "sigma8"], 20, [0.5, 2]),
    ids=lambda s: str(s.key),
)
def test_every_built_in_equals_its_class(scenario):
    study = Study([scenario], [*CLASSES, "bm_cv", "bm_oracle", "lw3"], repetitions=1)
    cell, X = only_cell(study), scenario.draw(0, 0)
    dense = {name: model.fit(X).covariance_ for name, model in CLASSES.items()}
    fixed = BMCovariance(contestants.KAPPA_GRID[40], assume_centered=True).fit(X).covariance_
    population = np.diag(CLASSES["lw1"].population_eigenvalues_)
    for j, loss in enumerate(study.losses):
        criterion = loss if loss in ("frobenius", "quadratic") else "stein"
        tuned = BMCovariance(loss=criterion, assume_centered=True).fit(X)
        assert cell["bm_cv"].kappa[0, j] == pytest.approx(tuned.kappa_, abs=1e-7)
        for name, estimate in (dense | {"bm_cv": tuned.covariance_}).items():
            assert cell[name].losses[0, j] == pytest.approx(
                dense_loss(loss, estimate, scenario), rel=1e-5
            ), (name, loss)
        assert cell["bm_oracle"].losses[0, j, 40] == pytest.approx(
            dense_loss(loss, fixed, scenario)
        )
        expected = dense_loss(loss, population, scenario) if "eigenvalue" in loss else np.nan
        assert cell["lw3"].losses[0, j] == pytest.approx(expected, rel=1e-5, nan_ok=True)


ROWS = {
    "copies": lambda Z: Z[np.r_[0, 0, 1, 1, 2, 2, 6 : len(Z)]],
    "twins": lambda Z: np.repeat(Z[::2], 2, axis=0) + 0.05 * Z,
    "series": lambda Z: np.cumsum(Z, axis=0),
    "centred": lambda Z: Z - Z.mean(axis=0),
}


@pytest.mark.filterwarnings("ignore::bmcov.DataWarning")
@pytest.mark.parametrize("rows", ROWS)
def test_built_ins_equal_their_classes_on_dependent_rows(rows):
    structure = Structure(rows, np.ones, lambda rng, n, p: ROWS[rows](rng.normal(size=(n, p))))
    [scenario], names = scenario_grid([structure], 60, 2), ["adaptive", "bm_default", "qis", "oas"]
    cell = only_cell(Study([scenario], names, ["kullback_leibler"], repetitions=1))
    for name in names:
        estimate = CLASSES[name].fit(scenario.draw(0, 0)).covariance_
        expected = dense_loss("kullback_leibler", estimate, scenario)
        assert cell[name].losses[0, 0] == pytest.approx(expected, rel=1e-5), name


@pytest.mark.parametrize(("name", "reference"), [("bm_boot_lw1", "lw1"), ("bm_boot_lw2", "lw2")])
def test_the_bootstrap_with_a_reference_equals_its_class(name, reference):
    [scenario] = scenario_grid("sigma6", 20, 2)
    study = Study([scenario], [name], ["stein", "one_norm"], repetitions=1, n_bootstrap=3)
    for loss, kappa in zip(study.losses, only_cell(study)[name].kappa[0], strict=True):
        model = BMCovariance(
            "bootstrap",
            loss=loss,
            reference=CLASSES[reference],
            n_bootstrap=3,
            assume_centered=True,
            random_state=scenario.generator(0, 0, stream=1),
        )
        assert model.fit(scenario.draw(0, 0)).kappa_ == pytest.approx(kappa, abs=0.01)  # the grid


@given(st.sampled_from(sorted(STRUCTURES)), st.integers(3, 15), st.integers(3, 15))
def test_linear_shrinkage_equals_scikit_learn(structure, p, n):
    estimators = ["ledoit_wolf", "oas", ("a", CLASSES["ledoit_wolf"]), ("b", CLASSES["oas"])]
    cell = only_cell(
        Study(
            [Scenario(STRUCTURES[structure], p, n)],
            estimators,
            ["frobenius", "one_norm"],
            repetitions=1,
        )
    )
    np.testing.assert_allclose(cell["ledoit_wolf"].losses, cell["a"].losses, rtol=1e-9)
    np.testing.assert_allclose(cell["oas"].losses, cell["b"].losses, rtol=1e-9)


def test_shared_work_is_done_once_per_sample(monkeypatch):
    calls = Counter()

    def count(name, module=contestants):
        original = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, **k: calls.update([name]) or original(*a, **k))

    shared = ["sample_spectrum", "leave_one_out", "quest_shrinkage", "bootstrap_risks"]
    for name in shared[1:]:
        count(name)
    count("leave_one_out", held_out)
    count("leave_one_out", plan)
    count("sample_spectrum", table)
    run(Study(SMALL, list(contestants._BUILT_IN), repetitions=2, n_bootstrap=2))
    # The bootstrap has three references, and the tests of the rows decompose standardised columns.
    assert calls == dict.fromkeys(shared, 2) | {"bootstrap_risks": 6, "sample_spectrum": 4}


def test_own_loss_reaches_every_way_of_choosing_kappa():
    names = ["bm_oracle", "bm_default", "bm_boot_rank", "bm_boot_dof", "bm_boot_lw2", "oas"]
    own = ("own", lambda estimate, truth: np.linalg.norm(estimate - truth))
    cell = only_cell(Study(SMALL, names, ["frobenius", own], repetitions=2, n_bootstrap=3))
    for name in names:
        np.testing.assert_allclose(cell[name].losses[:, 0], cell[name].losses[:, 1], rtol=1e-9)


@pytest.mark.parametrize("ridge", [0.0, 1.0])
def test_a_rule_equals_the_matrix_it_stands_for(ridge):
    rule = EigenvalueRule(lambda ell, p, n: np.pad(ell / n, (0, p - len(ell))) + ridge)
    estimators = {"rule": rule, "matrix": lambda X: X.T @ X / len(X) + ridge * np.eye(12)}
    cell = only_cell(
        Study(SMALL, estimators, ["frobenius", "one_norm", "eigenvalue_l1"], repetitions=2)
    )
    np.testing.assert_allclose(cell["rule"].losses, cell["matrix"].losses, rtol=1e-9)


def test_code_that_overwrites_its_arguments_harms_nobody():
    def vandal(X):
        X[:] = 0
        return np.eye(X.shape[1])

    def in_place(estimate, truth):
        estimate -= truth
        truth[:] = 0
        return np.linalg.norm(estimate)

    alone = only_cell(Study(SMALL, ["oas"], ["frobenius"], repetitions=2))["oas"].losses
    cell = only_cell(
        Study(SMALL, [("vandal", vandal), "oas"], [("own", in_place), "frobenius"], repetitions=2)
    )
    np.testing.assert_allclose(cell["oas"].losses, np.hstack([alone, alone]))


def test_failed_and_unconverged_fits_are_recorded_and_reported():
    def fragile(X):
        if X[0, 0] > 0:
            raise ArithmeticError("cannot cope")
        return np.eye(12)

    def slow(X):
        warnings.warn("ran out of steps", ConvergenceWarning, stacklevel=1)
        return np.eye(12)

    bad = [r for r in range(10) if SMALL[0].draw(0, r)[0, 0] > 0]
    with pytest.warns(
        RuntimeWarning, match=f"{len(bad)} failed for fragile, 10 unconverged for slow"
    ):
        results = run(
            Study(SMALL, {"fragile": fragile, "slow": slow}, ["frobenius"], repetitions=10)
        )
    assert risk_table(results).repetitions.tolist() == [10 - len(bad), 10]
    problems = problem_table(results)[["status", "message", "count", "first_repetition"]]
    assert problems.to_numpy().tolist() == [
        ["failed", "ArithmeticError: cannot cope", len(bad), bad[0]],
        ["unconverged", "ConvergenceWarning: ran out of steps", 10, 0],
    ]
    assert prial_table(results).prial.isna().tolist() == [True, True]
    assert kappa_table(results).empty


def test_quest_that_does_not_converge_is_flagged_for_all_three(monkeypatch):
    original = contestants.quest_shrinkage
    monkeypatch.setattr(
        contestants, "quest_shrinkage", lambda *a: original(*a)._replace(converged=False)
    )
    with pytest.warns(RuntimeWarning, match="unconverged for lw1.*lw2.*lw3"):
        results = run(Study(SMALL, ["lw1", "lw2", "lw3"], ["top_eigenvalue"], repetitions=1))
    assert risk_table(results).repetitions.tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (lambda X: np.eye(3), "must have shape"),
        (lambda X: np.full((12, 12), np.nan), "finite"),
        (EigenvalueRule(lambda ell, p, n: ell), "must give 12 eigenvalues"),
        (EigenvalueRule(lambda ell, p, n: np.arange(p, 0, -1)), "must be equal"),
    ],
)
def test_an_estimator_that_always_fails_stays_in_the_tables(estimator, message):
    with pytest.warns(RuntimeWarning, match="2 failed for bad"):
        results = run(Study(SMALL, {"bad": estimator}, ["frobenius"], repetitions=2))
    [row] = risk_table(results).itertuples()
    assert np.isnan(row.risk) and row.repetitions == 0
    assert message in problem_table(results).message[0]


def test_a_loss_that_always_fails_stays_in_the_tables_and_spares_the_others():
    with pytest.warns(RuntimeWarning, match="failed"):
        results = run(
            Study(
                SMALL,
                ["bm_oracle", "oas"],
                ["frobenius", ("nan", lambda a, b: np.nan)],
                repetitions=2,
            )
        )
    assert risk_table(results).repetitions.tolist() == [2, 2, 0, 0]


@pytest.mark.filterwarnings("ignore:Some fits went wrong")
def test_a_singular_estimate_has_no_finite_stein_risk():
    study = Study(
        SMALL,
        {"sample": EmpiricalCovariance(assume_centered=True)},
        ["stein", "frobenius"],
        repetitions=3,
    )
    assert np.isfinite(risk_table(run(study)).risk).tolist() == [False, True]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"estimators": ["lw4"]}, "Unknown estimator 'lw4'"),
        ({"estimators": []}, "at least one estimator"),
        ({"estimators": ["oas", "oas"]}, "listed twice"),
        ({"estimators": [OAS()]}, "pair"),
        ({"estimators": {"mine": OAS}}, "Pass an instance"),
        ({"estimators": {"mine": 3}}, "cannot be called or fitted"),
        ({"losses": {"stein": np.subtract}}, "name of a built-in loss"),
        ({"repetitions": 0}, "repetitions must be"),
        ({"seed": -1}, "seed must be"),
        ({"scenarios": ["sigma1"]}, "scenario_grid"),
        (
            {"scenarios": [*SMALL, Scenario(Structure("sigma7", np.ones), 9, 3)]},
            "both called 'sigma7'",
        ),
    ],
)
def test_bad_studies_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        replace(Study(SMALL), **change)


@pytest.mark.parametrize(
    ("structure", "message"),
    [
        (Structure("s", lambda p: np.ones(p + 1)), "must have shape"),
        (Structure("s", lambda p: np.tri(p)), "symmetric"),
        (Structure("s", lambda p: -np.ones(p)), "positive definite"),
        (
            Structure("s", np.ones, lambda rng, n, p: rng.normal(size=(p, n))),
            "noise of structure 's'",
        ),
    ],
)
def test_bad_structures_are_refused_before_any_work(structure, message):
    with pytest.raises(ValueError, match=message):
        run(Study(scenario_grid([structure], 12, 2)))
