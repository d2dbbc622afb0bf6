import dense
import numpy as np
import pytest
from scipy.linalg import hadamard
from sklearn.model_selection import GroupKFold, KFold, LeaveOneGroupOut, ShuffleSplit

from bmcov import BMCovariance, LinearDiscriminant, cv_risk
from bmcov.paper.cross_validation import KAPPA_GRID, minimise_risk
from bmcov.spectra import held_out

LOSSES = ("stein", "quadratic", "frobenius")


def normal(n, p):
    return np.random.default_rng(n * p).standard_normal((n, p)) * np.geomspace(3, 0.3, p)


DATA = {
    "wide": normal(12, 30),
    "wide, many rows": normal(70, 90),
    "square": normal(10, 10),
    "n = p + 1": normal(11, 10),
    "tall": normal(40, 6),
    "three rows": normal(3, 7),
    "one column": normal(9, 1),
    "repeated rows": normal(9, 20)[[0, 1, 2, 3, 4, 5, 6, 7, 8, 0, 3, 3]],
    "a zero row": np.r_[normal(8, 20), np.zeros((1, 20))],
    "all tied": np.eye(8, 20),
    "tied in groups": hadamard(8) * [3, 3, 3, 2, 2, 1, 1, 1] @ np.eye(8, 15),
    "orthogonal rows": np.eye(8, 20) * np.arange(1, 9)[:, None],
    "low rank": normal(14, 3) @ normal(3, 25),
    "nearly centred": normal(12, 30) - 0.7 * normal(12, 30).mean(axis=0),
    "spiked": normal(15, 40) * np.r_[300, np.ones(39)],
}


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("name", DATA)
def test_estimate_and_criteria_match_dense_refits(name, centred):
    X = DATA[name]
    classes = None if centred else np.zeros(len(X), dtype=int)
    for kappa in (0, 0.4, 0.999):
        expected = dense.estimate(X, kappa, classes)
        ours = BMCovariance(kappa, assume_centered=centred).fit(X).covariance_
        np.testing.assert_allclose(ours, expected, rtol=0, atol=1e-10 * expected.max())
        for loss, value in dense.criteria(X, kappa, classes).items():
            got = cv_risk(X, [kappa], loss, assume_centered=centred)
            np.testing.assert_allclose(got, [value], rtol=1e-8)


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("name", ["wide", "tall", "repeated rows", "tied in groups"])
@pytest.mark.parametrize("cv", [3, ShuffleSplit(4, test_size=2, random_state=0)])
def test_folds_match_dense_refits(name, centred, cv):
    X = DATA[name]
    folds = list((KFold(cv) if isinstance(cv, int) else cv).split(X))
    classes = None if centred else np.zeros(len(X), dtype=int)
    for loss, value in dense.criteria(X, 0.6, classes, folds).items():
        got = cv_risk(X, [0.6], loss, cv=cv, assume_centered=centred)
        np.testing.assert_allclose(got, [value], rtol=1e-8)


@pytest.mark.parametrize(
    ("cv", "splitter"), [(None, LeaveOneGroupOut()), (GroupKFold(3), GroupKFold(3))]
)
def test_groups_are_held_out_together(cv, splitter):
    X, groups = DATA["wide"], np.arange(12) // 2
    model = BMCovariance(cv=cv).fit(X, groups=groups)
    folds = list(splitter.split(X, groups=groups))
    expected = dense.criteria(X, model.kappa_, np.zeros(12, dtype=int), folds)["stein"]
    np.testing.assert_allclose(model.risk_curve_.risk.min(), expected, rtol=1e-8)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("name", ["wide", "repeated rows", "tall"])
def test_the_classifier_allows_for_class_means(name, loss):
    classes = np.r_[np.arange(len(DATA[name]) - 1) % 3, 3]  # the last class has one row
    X = DATA[name] + 50 * classes[:, None]
    pooled = LinearDiscriminant(BMCovariance(loss=loss)).fit(X, classes).covariance_estimator_
    expected = dense.criteria(X, pooled.kappa_, classes)[loss]
    np.testing.assert_allclose(pooled.risk_curve_.risk.min(), expected, rtol=1e-8)
    np.testing.assert_allclose(
        pooled.covariance_, dense.estimate(X, pooled.kappa_, classes), atol=1e-9
    )


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("name", ["wide", "spiked", "tall"])
def test_kappa_beats_a_fine_grid(name, loss):
    X, grid = DATA[name], 1 - np.r_[np.linspace(1, 0.01, 300), np.logspace(-2, -8, 300)]
    chosen = cv_risk(X, BMCovariance(loss=loss).fit(X).kappa_, loss)[0]
    assert chosen <= cv_risk(X, grid, loss).min() + 1e-9 * abs(chosen)


def test_kappa_can_lie_very_near_one():
    assert 1e-7 < 1 - BMCovariance().fit(DATA["spiked"]).kappa_ < 1e-3


@pytest.mark.parametrize("loss", ["stein", "frobenius"])
def test_a_subset_of_rows_past_the_limit_picks_nearly_the_same_kappa(rng, monkeypatch, loss):
    X = normal(600, 200) / np.sqrt(rng.chisquare(6, (600, 1)))
    everything = BMCovariance(loss=loss).fit(X).kappa_
    monkeypatch.setattr(held_out, "MAX_ROOTS", 1)
    subset = BMCovariance(loss=loss).fit(X).kappa_
    assert 0 < abs(subset - everything) < 0.03


def test_two_rows_warn_and_shrink_fully():
    with pytest.warns(UserWarning, match="kappa = 0"):
        model = BMCovariance().fit([[0, 0, 1], [2, 2, 1]])
    np.testing.assert_allclose(model.covariance_, np.eye(3) * 4 / 3)


@pytest.mark.parametrize(
    ("cv", "message"),
    [
        (1, "Cannot cut 12 rows into 1 folds"),
        (13, "Cannot cut 12 rows into 13 folds"),
        ("loo", "cv must be None"),
        (2.5, "cv must be None"),
        ([], "holds out no row"),
        ([([0, 1, 2], [2])], "not among them"),
        ([([0, 1, 2], [12])], "indices into 12 rows"),
    ],
)
def test_bad_folds(cv, message):
    with pytest.raises(ValueError, match=message):
        BMCovariance(cv=cv).fit(DATA["wide"])


@pytest.mark.parametrize("cv", [None, 5])
def test_a_null_space_that_no_row_enters_does_not_drive_kappa_to_one(cv):
    X = DATA["tall"]
    expected = BMCovariance(cv=cv).fit(X).kappa_
    padded = np.c_[X, np.ones(len(X))]
    for degenerate in (padded, padded @ np.linalg.qr(normal(7, 7))[0]):
        assert abs(BMCovariance(cv=cv).fit(degenerate).kappa_ - expected) < 0.01 < 1 - expected


@pytest.mark.parametrize("seed", range(3))
def test_a_flat_minimum_goes_to_its_smallest_kappa_whatever_the_rounding(seed):
    rng = np.random.default_rng(seed)

    def risk(kappas):
        return np.maximum(np.abs(kappas - 0.5), 0.25) + 1e-16 * rng.standard_normal(len(kappas))

    assert minimise_risk(risk)[0] == KAPPA_GRID[KAPPA_GRID >= 0.25].min()
