"""The promises of an estimate, kept through gaps."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.random import default_rng

from bmcov import AdaptiveCovariance, AdaptiveImputer, SpectralCovariance
from bmcov.gaps.observed import Precision, complete

pytestmark = pytest.mark.filterwarnings("ignore::bmcov.DataWarning")
seeds, quick = st.integers(0, 9999), settings(max_examples=10)


def estimate(X):
    return AdaptiveCovariance(missing="estimate").fit(X).covariance_


def correlation(C):
    return C / np.sqrt(np.outer(C.diagonal(), C.diagonal()))


def two_factors(rng, n, p):
    return rng.normal(size=(n, 2)) @ rng.normal(0, 0.7, (2, p)) + rng.normal(size=(n, p))


# A fault stays where it is


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("n, p", [(60, 20), (200, 5)])
@pytest.mark.parametrize("fault", ["cell", "row"])
def test_gaps_do_not_spread_a_bad_cell_or_row(fault, n, p, seed):
    X = default_rng(seed).normal(size=(n, p))
    X[n // 2 :, -1] = np.nan
    if fault == "cell":
        X[-1, 0] = -9999
    else:
        X[-1] *= 100
    assert 0.5 < estimate(X)[-1, -1] / np.nanvar(X[:, -1]) < 2


@pytest.mark.parametrize("rate", [0, 0.005])
def test_rare_flags_and_constants_do_not_quieten_the_draws(rate):
    rng = default_rng(0)
    X = np.c_[rng.normal(size=(300, 4)), rng.random((300, 30)) < rate]
    X[150:, 0] = np.nan
    assert estimate(X)[0, 0] == pytest.approx(np.nanvar(X[:, 0]), rel=0.2)


# Units stay in their column


@pytest.mark.parametrize("seed", range(3))
def test_a_scarce_column_stays_in_its_units(seed):
    X = default_rng(seed).normal(size=(50, 10)) * np.geomspace(1e4, 1, 10)
    X[:, -1] = np.r_[-1.3, 1.0, np.full(48, np.nan)]
    assert abs(AdaptiveImputer().fit_transform(X)[:, -1]).max() < 3


@quick
@given(seed=seeds, n=st.sampled_from([40, 150]), p=st.sampled_from([5, 30]), power=st.floats(-6, 6))
def test_units_stay_in_their_column_through_gaps(seed, n, p, power):
    rng = default_rng(seed)
    X = two_factors(rng, n, p) * np.exp(2 * rng.normal(size=p))
    X[rng.random(X.shape) < 0.2] = np.nan
    unit = np.r_[10**power, np.ones(p - 1)]
    before, after = estimate(X), estimate(X * unit) / np.outer(unit, unit)
    assert abs(correlation(after) - correlation(before)).max() < 1 / np.sqrt(n)
    assert abs(np.log(after.diagonal() / before.diagonal())).max() < 2 * np.sqrt(2 / n)


# One gap is a small change


@given(seed=seeds, n=st.sampled_from([40, 150]), p=st.sampled_from([3, 12, 60]))
def test_one_gap_is_a_small_change(seed, n, p):
    rng = default_rng(seed)
    X = two_factors(rng, n, p) * np.exp(rng.normal(size=p))
    before = estimate(X)
    X[rng.integers(n), rng.integers(p)] = np.nan
    deviations = np.sqrt(before.diagonal())
    moved = abs(estimate(X) - before) / np.outer(deviations, deviations)
    assert moved.max() < 12 / n  # what a cell 3.5 deviations out adds to a variance


@pytest.mark.parametrize("n, p", [(30, 60), (64, 64), (60, 20), (200, 20), (1000, 8)])
def test_one_gap_in_an_average_referenced_table(n, p):
    X = default_rng(0).normal(size=(n, p))
    X -= X.mean(axis=1, keepdims=True)
    before = np.linalg.eigvalsh(estimate(X))[0]
    X[3, 2] = np.nan
    assert np.linalg.eigvalsh(estimate(X))[0] == pytest.approx(before, rel=0.25)


def test_a_missing_total_follows_its_part_to_a_new_record():
    parts = np.exp(default_rng(0).normal(size=(200, 5)))
    parts[7, 0] = 3 * parts.sum(axis=1).max()
    X = np.c_[parts, parts.sum(axis=1)]
    before = estimate(X)[-1, -1]
    X[7, -1] = np.nan
    assert estimate(X)[-1, -1] == pytest.approx(before, rel=0.05)


def test_a_total_and_its_part_are_filled_together():
    root = np.c_[np.eye(5), np.ones(5)]
    Sigma = root.T @ root + 1e-9 * np.eye(6)
    values, vectors = np.linalg.eigh(Sigma)
    P = Precision(SpectralCovariance(vectors[:, ::-1], values[::-1]))
    row, missing = np.array([[0, 1, 2, 1, 2, 0.0]]), np.array([[1, 0, 0, 0, 0, 1]], dtype=bool)
    np.testing.assert_allclose(complete(P, row, missing)[missing], [0, 6], atol=0.1)


# The order of the rows


@pytest.mark.parametrize("seed, n", [(0, 100), (1, 100), (2, 40)])
def test_a_sorted_table_is_filled_as_well(seed, n):
    rng = default_rng(seed)
    X = np.arange(n)[:, None] * [1, 2] + rng.normal(size=(n, 2))
    order, gappy = rng.permutation(n), X.copy()
    gappy[order[: n // 4], 0] = gappy[order[n // 4 : n // 2], 1] = np.nan
    in_order, shuffled = (
        np.std((AdaptiveImputer().fit_transform(gappy[i]) - X[i])[np.isnan(gappy[i])])
        for i in (np.arange(n), order)
    )
    assert in_order < 1.3 * shuffled
    assert correlation(estimate(gappy))[0, 1] > 0.98
