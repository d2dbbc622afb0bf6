"""With covariates the estimate is that of the residuals, with their degrees of freedom."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, signal

from bmcov import AdaptiveCovariance, StructuredCovariance
from bmcov.rows.covariates import _design, _rotation


def problem(n=60, p=80, k=5, seed=0):
    """Clean rows, the same with effects, their covariates and the true covariance."""
    rng = np.random.default_rng(seed)
    B, C = rng.standard_normal((2, p)), rng.standard_normal((n, k))
    Z = rng.standard_normal((n, 2)) @ B + rng.standard_normal((n, p))
    return Z, Z + 7 + C @ rng.normal(0, 3, (k, p)), C, B.T @ B + np.eye(p)


def loss(model, truth):
    ratio = model.precision_ @ truth
    return (np.trace(ratio) - np.linalg.slogdet(ratio)[1]) / (2 * len(truth)) - 0.5


def residuals(X, C):
    D = np.c_[np.ones(len(X)), C]
    return X - D @ np.linalg.lstsq(D, X)[0]


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 16), st.booleans(), st.booleans())
def test_rotation_is_an_orthonormal_basis_of_the_complement(seed, count, weighted, mean):
    rng = np.random.default_rng(seed)
    units = np.unique(rng.integers(count, size=16), return_inverse=True)[1]
    C = np.c_[rng.normal(size=(16, 2)), rng.normal(size=16)[units], np.eye(3)[np.arange(16) % 3]]
    classes, weights = np.zeros(16, int) if mean else None, 10 ** rng.uniform(-6, 0, 16)
    Phi = _rotation(_design(C, classes), classes, units, weights if weighted else None)(np.eye(16))
    assert_allclose(Phi @ Phi.T, np.eye(len(Phi)), atol=1e-9)
    assert_allclose(Phi.T @ Phi, np.eye(16) - C @ np.linalg.pinv(C, 1e-10), atol=1e-9)


@pytest.mark.parametrize("estimator", [AdaptiveCovariance, StructuredCovariance])
def test_effects_and_redundant_columns_change_nothing(estimator):
    Z, X, C, _ = problem(n=30, p=20)
    model = estimator().fit(X, covariates=np.c_[C, C[:, 0] - C[:, 1], np.ones(30)])
    assert_allclose(model.covariance_, estimator().fit(Z, covariates=C).covariance_, atol=1e-6)
    R = residuals(X, C)
    assert_allclose(model.sample_eigenvalues_, np.linalg.eigvalsh(R.T @ R / 24)[::-1])
    assert_allclose(model.location_, X.mean(axis=0))
    assert (model.effective_n_, len(model.groups_)) == (25, 30)
    assert "5 degrees of freedom" in model.summary()


def test_forty_covariates_in_sixty_rows_are_as_good_as_twenty_clean_rows():
    losses = []
    for seed in range(8):
        Z, X, C, truth = problem(k=40, seed=seed)
        # Twenty clean rows about their mean, made of the same noise so that chance cancels.
        clean = linalg.helmert(20).T @ linalg.null_space(np.c_[np.ones(60), C].T).T @ Z
        fits = AdaptiveCovariance().fit(X, covariates=C), AdaptiveCovariance().fit(clean)
        losses.append([loss(fit, truth) for fit in fits])
    assert np.divide(*np.mean(losses, axis=0)) < 1.15


def test_categories_dates_and_labels():
    Z, _, C, _ = problem(n=30, p=20, k=1)
    batch, index = np.arange(30) // 10, [f"s{i}" for i in range(30)]
    X = pd.DataFrame(Z + 5 * batch[:, None] ** 2, index)
    days = pd.date_range("2020-01-01", periods=30)
    frame = pd.DataFrame({"batch": np.array([*"abc"])[batch], "age": C[:, 0], "day": days}, index)
    expected = AdaptiveCovariance().fit(Z, covariates=np.c_[np.eye(3)[batch], C, range(30)])
    polars = pytest.importorskip("polars").DataFrame(frame.to_dict("list"))
    coded = frame.assign(batch=pd.Categorical(batch))
    for covariates in frame[::-1], coded, frame.to_numpy().tolist(), polars:
        found = AdaptiveCovariance().fit(X, covariates=covariates)
        assert_allclose(found.covariance_, expected.covariance_, atol=1e-8)


def test_batches_leave_the_variance_within_them():
    rng, batch = np.random.default_rng(0), np.arange(60) // 10
    X = rng.standard_normal((60, 100)) + rng.standard_normal((6, 100))[batch]
    for groups in None, batch:
        model = AdaptiveCovariance().fit(X, groups=groups, covariates=batch.astype(str))
        assert model.rows_ == "independent" and loss(model, np.eye(100)) < 0.01


@pytest.mark.filterwarnings("ignore:Lying further out")
def test_light_rows_do_not_reach_heavy_ones():
    Z, X, C, truth = problem()
    X[:20] += 100 * Z[:20]
    weights = np.r_[np.zeros(5), np.full(15, 1e-7), np.ones(40)]
    model = AdaptiveCovariance().fit(X, sample_weight=weights, covariates=C)
    alone = AdaptiveCovariance().fit(X[20:], covariates=C[20:])
    assert loss(model, truth) < loss(alone, truth) + 0.03


@pytest.mark.filterwarnings("ignore::bmcov.DataWarning")
@pytest.mark.parametrize("declared", [True, False])
def test_replicates_do_not_give_each_other_away(declared):
    rng, specimen = np.random.default_rng(0), np.arange(90) // 3
    X = rng.standard_normal((30, 200))[specimen] + 0.05 * rng.standard_normal((90, 200))
    C = np.c_[rng.standard_normal((30, 2))[specimen], rng.standard_normal(90)]
    model = AdaptiveCovariance().fit(X, groups=specimen if declared else None, covariates=C)
    assert loss(model, np.eye(200)) < 0.05


@pytest.mark.parametrize("filtered", [False, True])
def test_series(filtered):
    Z, _, C, truth = problem(n=300, p=100, k=8)
    b, a = signal.butter(4, 0.4) if filtered else ([1], [1, -0.7])
    gain = np.linalg.norm(signal.lfilter(b, a, np.eye(100)[0]))
    Z, C = (signal.lfilter(b, a, each, axis=0)[-100:] / gain for each in (Z, C))
    model = AdaptiveCovariance().fit(Z + C @ np.ones((8, 100)), covariates=C)
    assert model.rows_ == "series"
    assert loss(model, truth) < loss(AdaptiveCovariance().fit(Z), truth) + 0.05


@pytest.mark.parametrize(
    ("estimator", "k"),
    [(AdaptiveCovariance, 3), (AdaptiveCovariance, 30), (StructuredCovariance, 3)],
)
def test_gaps(estimator, k):
    _, X, C, truth = problem(p=40, k=k)
    gappy = np.where(np.random.default_rng(1).random(X.shape) < 0.1, np.nan, X)
    model = estimator(missing="estimate").fit(gappy, covariates=C)
    whole = estimator().fit(X, covariates=C)
    assert loss(model, truth) < loss(whole, truth) + 0.04
    assert abs(model.operator_.trace() / whole.operator_.trace() - 1) < 0.1
    assert np.sqrt(np.mean((model.location_ - whole.location_) ** 2)) < 0.2  # column means: 0.9


@pytest.mark.filterwarnings("ignore::bmcov.DataWarning")
def test_a_column_that_is_explained_in_full_counts_as_constant():
    _, X, C, _ = problem()
    first, second = (
        AdaptiveCovariance().fit(np.c_[X, last], covariates=C) for last in (C[:, 0], np.ones(60))
    )
    assert_allclose(first.covariance_, second.covariance_, atol=1e-8)


def test_a_large_file_is_read_in_blocks(tmp_path):
    rng = np.random.default_rng(0)
    X, C = rng.standard_normal((20, 15_000)), rng.standard_normal((20, 4))
    np.save(tmp_path / "X.npy", X)
    model = AdaptiveCovariance().fit(np.load(tmp_path / "X.npy", mmap_mode="r"), covariates=C)
    expected = AdaptiveCovariance().fit(X, covariates=C).score(X)
    assert_allclose(pickle.loads(pickle.dumps(model)).score(X), expected)


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (np.ones((9, 2)), "a row for each of 10"),
        ("batch", "holds their values"),
        ([1.0] * 9 + [np.nan], "no value in row 9"),
        (["a"] * 9 + [None], "no value in row 9"),
        ([1.0] * 9 + [np.inf], "infinity in row 9"),
        ([1.5] * 9 + ["n/a"], "either real numbers or labels"),
        ([*"abcdefghij"], "use up 10 of the 10"),
        (problem(10, 3)[0], "explain every column"),
    ],
)
def test_refusals(covariates, message):
    with pytest.raises(ValueError, match=message):
        AdaptiveCovariance().fit(problem(10, 3)[0], covariates=covariates)


def test_each_series_in_a_dict_is_matched_to_the_rows_by_label():
    _, X, C, _ = problem(k=2)
    X = pd.DataFrame(X, [f"s{i}" for i in range(len(X))])
    mixed = {"age": pd.Series(C[:, 0], X.index).iloc[::-1], "dose": C[:, 1]}
    assert_allclose(
        AdaptiveCovariance().fit(X, covariates=mixed).covariance_,
        AdaptiveCovariance().fit(X, covariates=C).covariance_,
    )


def test_periods_get_a_slope_as_dates_do(rng):
    X, months = (
        rng.normal(size=(30, 5)),
        pd.Series(pd.period_range("2020-01", periods=30, freq="M")),
    )
    by_period, by_date = (
        AdaptiveCovariance().fit(X, covariates=c).covariance_
        for c in (months, months.dt.to_timestamp())
    )
    np.testing.assert_allclose(by_period, by_date)


def test_a_short_covariate_is_named(rng):
    with pytest.raises(ValueError, match="'age' needs a value for each of 30 rows"):
        AdaptiveCovariance().fit(
            rng.normal(size=(30, 5)), covariates={"day": range(30), "age": [1, 2]}
        )


def test_with_gaps_the_coding_of_a_balanced_design_changes_nothing(rng):
    dummies = np.eye(8)[rng.permutation(40) % 8]
    X = rng.normal(size=(40, 12)) + dummies @ rng.normal(size=(8, 12))
    X[rng.random(X.shape) < 0.05] = np.nan
    first, second = (
        AdaptiveCovariance(missing="estimate").fit(X, covariates=coding).covariance_
        for coding in (dummies, dummies[:, :0:-1])
    )
    np.testing.assert_allclose(first, second, atol=1e-6)
