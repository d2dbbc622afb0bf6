"""Tables with gaps: conditioning, the fit, its plan, and scores on observed entries."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from scipy.stats import multivariate_normal
from sklearn.utils import get_tags

from bmcov import (
    AdaptiveCovariance,
    DataWarning,
    ScaledCovariance,
    SpectralCovariance,
    StructuredCovariance,
)
from bmcov.gaps.draws import average
from bmcov.gaps.observed import Precision, complete, observed_density
from bmcov.losses import stein


def estimate(X, groups=None, sample_weight=None, **parameters):
    model = AdaptiveCovariance(missing="estimate", **parameters)
    return model.fit(X, groups=groups, sample_weight=sample_weight)


def punch(X, share=0.2, seed=1):
    return np.where(np.random.default_rng(seed).random(X.shape) < share, np.nan, X)


def market(n, p, seed=0):
    """Returns with one common factor, and their covariance."""
    rng = np.random.default_rng(seed)
    beta = rng.uniform(0.7, 1.3, p)
    X = rng.standard_normal((n, 1)) * beta + rng.standard_normal((n, p))
    return X, np.outer(beta, beta) + np.eye(p)


def random_operator(rng, p, rank, decades):
    basis = np.linalg.qr(rng.standard_normal((p, p)))[0][:, :rank]
    values = np.r_[np.logspace(decades, 0.1, rank), np.ones(p - rank)]
    return ScaledCovariance(10 ** rng.uniform(-6, 6, p), SpectralCovariance(basis, values))


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(1, 70), st.floats(0, 1), st.floats(0, 1), st.integers(1, 8))
def test_conditioning_agrees_with_the_dense_covariance(p, rank, share, decades):
    rng = np.random.default_rng(p)
    operator = random_operator(rng, p, round(rank * p), decades)
    rows, C = punch(operator.sample(3, rng), share), operator.correlation.to_dense()
    filled = complete(Precision(operator), rows, np.isnan(rows)) / operator.scale
    found = zip(rows / operator.scale, filled, *observed_density(operator, rows), strict=True)
    for x, guess, distance, density in found:
        o = ~np.isnan(x)
        pull = np.linalg.solve(C[o][:, o], x[o])
        logdet = np.linalg.slogdet(2 * np.pi * C[o][:, o])[1] + 2 * np.log(operator.scale[o]).sum()
        error = guess - C[:, o] @ pull
        assert error @ np.linalg.solve(C, error) < 1e-3 * p
        assert distance == pytest.approx(x[o] @ pull, rel=1e-5, abs=1e-9)
        assert density == pytest.approx(-(x[o] @ pull + logdet) / 2, abs=1e-4)


@pytest.mark.parametrize(("p", "rank"), [(30, 0), (30, 4), (30, 20), (6, 6)])
def test_the_mean_of_two_operators_is_exact(p, rank):
    rng = np.random.default_rng(0)
    pair = [random_operator(rng, p, rank, 4).correlation for _ in range(2)]
    assert type(average(pair)) is SpectralCovariance
    for operators in (pair, [pair[0], ScaledCovariance(rng.uniform(1, 3, p), pair[1])]):
        dense = np.mean([operator.to_dense() for operator in operators], axis=0)
        assert stein(average(operators), dense) < 1e-8


def test_without_gaps_it_is_the_ordinary_fit():
    X = market(20, 30)[0]
    ours, ordinary = estimate(X, halflife=9), AdaptiveCovariance(halflife=9).fit(X)
    assert np.array_equal(ours.covariance_, ordinary.covariance_)
    assert ours.score(X) == pytest.approx(ordinary.score(X))
    assert ours.summary() == ordinary.summary()


def test_the_fit_is_repeatable_and_takes_every_kind_of_gap():
    X = punch(market(16, 5)[0])
    kept, expected = X.copy(), estimate(X, standardize=False)
    assert np.array_equal(X, kept, equal_nan=True)
    masked = np.ma.array(np.nan_to_num(X), mask=np.isnan(X))
    for table in (pd.DataFrame(X).astype("Float64"), masked):
        np.testing.assert_allclose(
            estimate(table, standardize=False).covariance_, expected.covariance_, rtol=1e-9
        )
    assert pickle.loads(pickle.dumps(expected)).score(masked) == expected.score(X)
    assert f"{np.isnan(X).sum()} missing values" in expected.summary()
    assert type(expected.operator_) is SpectralCovariance and expected.rank_ == 5


def test_blank_rows_and_rows_of_weight_zero_are_left_out():
    X = punch(market(20, 8)[0])
    padded = np.vstack([np.full(8, np.nan), X, punch(np.arange(8.0))])
    model = estimate(padded, sample_weight=np.r_[np.full(21, 3), 0], standardize=False)
    np.testing.assert_allclose(model.covariance_, estimate(X, standardize=False).covariance_)
    assert model.groups_[[0, -1]].tolist() == [-1, -1]


def test_the_estimate_follows_units_and_origin():
    X, scale = punch(market(24, 10)[0]), 1e-9
    model, moved = estimate(X), estimate((X + 1e4) * scale)
    np.testing.assert_allclose(moved.covariance_ / scale**2, model.covariance_, atol=1e-3)
    np.testing.assert_allclose(moved.location_ / scale - 1e4, model.location_, atol=1e-3)


def test_scores_use_the_observed_entries():
    X = punch(market(20, 6)[0])
    model, rows = estimate(X), np.vstack([X[:5], np.full(6, np.nan)])
    for x, density in zip(X[:5], model.score_samples(rows), strict=False):
        o = ~np.isnan(x)
        normal = multivariate_normal(model.location_[o], model.covariance_[o][:, o])
        assert density == pytest.approx(normal.logpdf(x[o]))
    assert model.mahalanobis(rows)[-1] == model.score_samples(rows)[-1] == 0


def test_what_is_refused():
    frame = pd.DataFrame(market(12, 3)[0], columns=["a", "b", "c"])
    frame.loc[2:, "b"] = np.nan
    with pytest.raises(ValueError, match='missing="estimate"'):
        AdaptiveCovariance().fit(frame)
    with pytest.raises(ValueError, match="missing must be"):
        AdaptiveCovariance(missing="drop").fit(frame)
    with pytest.raises(ValueError, match="'b' has no observed value"):
        estimate(frame[2:])
    with pytest.raises(ValueError, match="'b' has no observed value in the rows that have weight"):
        estimate(frame, sample_weight=np.arange(12) > 1)
    with pytest.raises(ValueError, match="infinity"):
        estimate(frame.fillna(np.inf))
    assert get_tags(AdaptiveCovariance(missing="estimate")).input_tags.allow_nan
    assert not get_tags(AdaptiveCovariance()).input_tags.allow_nan


@pytest.mark.parametrize("count", [1, 5])
def test_a_few_quiet_days_do_not_make_a_stock_safe(count):
    X = market(150, 10)[0]
    X[:-count, 0], X[-count:, 0] = np.nan, [0.5, -0.6, 0.1, 0.7, -0.4][:count]
    with pytest.warns(DataWarning, match="Column 0 has fewer than 10 observed"):
        variances = estimate(X).operator_.diagonal()
    assert 0.8 < variances[0] / np.median(variances) < 2


def test_a_late_listing_finds_its_correlations():
    X, Sigma = market(1000, 8)
    X[:900, :2] = np.nan
    model = estimate(X, standardize=False)
    assert model.covariance_[:2, 2:].sum() == pytest.approx(Sigma[:2, 2:].sum(), rel=0.25)
    assert model.location_[2:] == pytest.approx(X[:, 2:].mean(axis=0))


def test_sensors_that_never_overlap_keep_their_own_units():
    scale = np.r_[1e-6, 1e6, np.ones(6)]
    X, Sigma = market(200, 8)
    X[:120, 0] = X[80:, 1] = np.nan
    ratios = estimate(X * scale).operator_.diagonal() / scale**2 / np.diag(Sigma)
    assert np.all((ratios > 0.6) & (ratios < 1.6))


@pytest.mark.parametrize("pattern", ["random", "late"])
@pytest.mark.parametrize("centred", [False, True])
def test_variances_are_unbiased(pattern, centred):
    X = np.random.default_rng(0).standard_normal((40, 200)) * np.linspace(1, 3, 200)
    gappy = punch(X)
    if pattern == "late":
        gappy = X.copy()
        gappy[:20, ::2] = np.nan
    model = estimate(gappy, assume_centered=centred, standardize=True)
    ordinary = AdaptiveCovariance(assume_centered=centred, standardize=True).fit(X)
    ratios = model.operator_.diagonal() / ordinary.operator_.diagonal()
    assert ratios[::2].mean() == pytest.approx(1, abs=0.05)
    assert model.location_.any() != centred


def test_weights_say_which_regime_counts():
    X = market(200, 10)[0] * np.repeat([3, 1], 100)[:, None]
    model = estimate(punch(X), halflife=10, standardize=False)
    ordinary = AdaptiveCovariance(halflife=10, standardize=False).fit(X)
    assert model.operator_.trace() == pytest.approx(ordinary.operator_.trace(), rel=0.15)
    assert model.effective_n_ == pytest.approx(ordinary.effective_n_)


def dependent_rows(kind):
    """A table whose rows are not independent, but have covariance I, and its groups."""
    Z = np.random.default_rng(0).standard_normal((140, 200))
    if kind == "series":
        return punch(lfilter([np.sqrt(1 - 0.8**2)], [1, -0.8], Z, axis=0)[-80:]), None
    if kind in ("replicates", "groups"):
        X = punch(np.repeat(Z[:20], 2, axis=0) + 0.05 * Z[20:60])
        return X, np.arange(40) // 2 if kind == "groups" else None
    batches = np.arange(40) // 4
    X = punch(Z[:40]) if kind == "centred with gaps" else Z[:40]
    X = X - pd.DataFrame(X).groupby(batches).transform("mean").to_numpy()
    return X if kind == "centred with gaps" else punch(
        X, 0.04 if kind.endswith("some gaps") else 0.002
    ), None


@pytest.mark.parametrize(
    "kind",
    [
        "series",
        "replicates",
        "groups",
        "centred with gaps",
        "centred, then a few gaps",
        "centred, then some gaps",
    ],
)
def test_dependent_rows_are_still_found(kind):
    X, groups = dependent_rows(kind)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*taken for replicates", DataWarning)
        model = estimate(X, groups, standardize=False)
    assert stein(np.eye(200), model.operator_) / 200 < 0.03
    assert (model.rows_ == "series") == (kind == "series")
    assert model.effective_n_ < 0.8 * len(X)


def test_nearly_empty_rows_are_not_copies_or_lost_degrees_of_freedom():
    X = np.random.default_rng(0).standard_normal((50, 150))
    X[:25, 3:] = np.nan
    model = estimate(X, standardize=False)
    assert (model.rows_, model.effective_n_, model.groups_.max()) == ("independent", 50, 49)
    assert stein(np.eye(150), model.operator_) / 150 < 0.02


@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    st.integers(2, 13),
    st.integers(1, 20),
    st.sampled_from(["auto", "series"]),
    st.sampled_from([None, 2, 3]),
    st.sampled_from([None, 1.0]),
    st.booleans(),
)
def test_any_small_table_gets_a_valid_estimate(n, p, rows, groups, halflife, discrete):
    rng = np.random.default_rng([n, p])
    X = punch(rng.poisson(0.3, (n, p)) if discrete else rng.standard_normal((n, p)), 0.5, n)
    X[0], X[-1, 0] = np.nan_to_num(X[0]), 7
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        model = estimate(X, groups and np.arange(n) % groups, rows=rows, halflife=halflife)
    assert np.isfinite(model.score(X)) and model.eigenvalues_[-1] > 0


@pytest.mark.parametrize("n", [32, 64])
def test_neighbours_are_found_through_the_gaps(n):
    Sigma = toeplitz(0.8 ** np.arange(40))
    X = punch(np.random.default_rng(0).multivariate_normal(np.zeros(40), Sigma, n))
    model = StructuredCovariance(missing="estimate").fit(X)
    assert stein(Sigma, model.operator_) < 0.6 * stein(Sigma, estimate(X).operator_)
    links = abs(model.neighbours_ + model.neighbours_.T).toarray()
    assert np.mean(abs(links.argmax(axis=1) - np.arange(40)) == 1) > 0.8
    o = ~np.isnan(X[0])
    normal = multivariate_normal(model.location_[o], model.covariance_[o][:, o])
    assert model.score(X[:1]) == pytest.approx(normal.logpdf(X[0, o]))


def test_a_structured_fit_keeps_no_choice_from_the_fit_before():
    chain = np.random.default_rng(0).multivariate_normal(
        np.zeros(30), toeplitz(0.8 ** np.arange(30)), 20
    )
    used, fresh = (StructuredCovariance(missing="estimate") for _ in range(2))
    assert used.fit(chain).neighbours_.nnz
    X = punch(chain[:8], 0.01)
    assert np.array_equal(used.fit(X).covariance_, fresh.fit(X).covariance_)


def test_no_square_matrix_is_built():
    X = punch(market(12, 1000)[0], 0.3)
    X[:4] = np.nan_to_num(X[:4])
    tracemalloc.start()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        estimate(X, standardize=False).score(X[-2:])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40 * X.nbytes


def test_outliers_in_other_columns_do_not_swamp_a_late_one():
    X = np.random.default_rng(1).standard_normal((40, 80))
    X[:, 40:] = np.exp(1.5 * X[:, 40:])
    whole = AdaptiveCovariance().fit(X).operator_.diagonal()[:40]
    X[:20, :40] = np.nan
    assert estimate(X).operator_.diagonal()[:40].mean() < 1.5 * whole.mean()


@pytest.mark.parametrize("halflife", [None, 100])
def test_a_dead_sensor_keeps_its_variance_and_correlations(halflife):
    X, Sigma = market(400, 8)
    X[150:, 0] = np.nan
    found = estimate(X, halflife=halflife, standardize=False).covariance_[0]
    assert found[0] == pytest.approx(Sigma[0, 0], rel=0.3)
    assert found[1:].sum() == pytest.approx(Sigma[0, 1:].sum(), rel=0.3)


def test_a_refit_forgets_whether_the_last_fit_scaled_its_columns(rng):
    X = rng.standard_normal((10, 30)) * np.exp(rng.standard_normal(30))
    X[np.arange(10), np.arange(10)] = np.nan
    used = AdaptiveCovariance(standardize=True, missing="estimate").fit(X)
    fresh = AdaptiveCovariance(standardize=False, missing="estimate").fit(X)
    used.set_params(standardize=False).fit(X)
    np.testing.assert_array_equal(used.covariance_, fresh.covariance_)
