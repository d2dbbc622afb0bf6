"""The five promises, as properties over sizes, units and distributions."""

from functools import wraps
from zlib import crc32

import numpy as np
import pytest
from hypothesis import given, is_hypothesis_test, settings
from hypothesis import strategies as st
from numpy.random import default_rng
from scipy.stats import kurtosis, ortho_group
from sklearn.covariance import LedoitWolf
from sklearn.datasets import load_digits

from bmcov import AdaptiveCovariance, StructuredCovariance

pytestmark = pytest.mark.filterwarnings("ignore::bmcov.DataWarning")


def each_estimator(test):
    """StructuredCovariance is the slower by far, so it gets one in six of the drawn tables."""
    if is_hypothesis_test(test):
        check = test.hypothesis.inner_test

        @wraps(check)
        def thinned(estimator, X, **others):
            if estimator is AdaptiveCovariance or crc32(np.float32(X).tobytes()) % 6 == 0:
                check(estimator, X, **others)

        test.hypothesis.inner_test = thinned
    return pytest.mark.parametrize("estimator", [AdaptiveCovariance, StructuredCovariance])(test)


SHAPES = {  # of a column, from a standard normal one
    "normal": lambda z: z,
    "skewed": np.exp,
    "heavy": np.sinh,
    "score": np.round,
    "flag": lambda z: 1.0 * (z > 1),
    "rare flag": lambda z: 1.0 * (z > 2.3),
    "count": lambda z: np.floor(np.exp(z)),
}
# The step of a flag that was set once is known only from its unit, which noise or rescaling hides.
COMMON = [shape for shape in SHAPES if shape != "rare flag"]


def draw(seed, n, p, shapes, spread):
    """Two factors under columns of these shapes, in units whose logarithms have this spread."""
    rng = default_rng(seed)
    root = np.c_[rng.normal(0, 0.7, (p, 2)), np.eye(p)]
    kinds, units = rng.choice(shapes, p), np.exp(spread * rng.normal(size=p))
    Z = rng.normal(size=(n, p + 2)) @ (root / np.linalg.norm(root, axis=1, keepdims=True)).T
    X = np.transpose([SHAPES[kind](z) for kind, z in zip(kinds, Z.T, strict=True)]) * units
    X[0] += units * (np.ptp(X, axis=0) == 0)  # constant columns have a promise of their own
    return X


def tables(n=(15, 40, 150), p=(3, 12, 60), shapes=tuple(SHAPES)):
    some = st.lists(st.sampled_from(shapes), min_size=1, max_size=3, unique=True)
    sizes = st.sampled_from(n), st.sampled_from(p)
    return st.builds(draw, st.integers(0, 9999), *sizes, some, st.sampled_from([0, 0.3, 4]))


def correlation(C):
    return C / np.sqrt(np.outer(C.diagonal(), C.diagonal()))


def change(before, after):
    """The largest change of an entry, in units of the standard deviations."""
    return np.max(abs(after - before) / np.sqrt(np.outer(before.diagonal(), before.diagonal())))


def loss(estimate, truth):
    ratio = np.linalg.solve(estimate, truth)
    return (np.trace(ratio) - len(truth) - np.linalg.slogdet(ratio)[1]) / 2 / len(truth)


# 1. Its variances are the sample's


@each_estimator
@given(X=tables())
def test_variances_are_within_three_standard_errors(estimator, X):
    model = estimator().fit(X)
    errors = np.sqrt(np.maximum(kurtosis(X) + 2, 2) / (model.effective_n_ - 3))
    moved = np.log(model.covariance_.diagonal() / X.var(axis=0, ddof=1)) / errors
    assert abs(moved).max() < 3.1 or "Discounted" in model.summary()


@pytest.mark.parametrize("unit", [1, 1 / 16, 1 / 255])
def test_every_pixel_of_the_digits_keeps_its_variance(unit):
    X = unit * load_digits().data
    X = X[:, X.std(axis=0) > 0]
    fitted = AdaptiveCovariance().fit(X).covariance_.diagonal()
    np.testing.assert_allclose(fitted, X.var(axis=0, ddof=1), rtol=0.12)


@given(others=st.floats(-3, 4), step=st.sampled_from([1, 0.05, 2.5]), count=st.integers(2, 6))
def test_a_rare_flag_keeps_its_own_units(others, step, count):
    flag = step * (np.arange(1000) < count)
    X = default_rng(0).permutation(np.c_[10**others * default_rng(0).normal(size=(1000, 9)), flag])
    assert AdaptiveCovariance().fit(X).covariance_[-1, -1] == pytest.approx(flag.var(), rel=0.15)


def test_equal_variances_are_pooled():
    rng = default_rng(0)
    root = ortho_group.rvs(120, random_state=rng) * np.sqrt(np.linspace(1, 1.5, 120))
    samples = [rng.normal(size=(70, 120)) @ root.T for _ in range(10)]
    ours, theirs = (
        np.mean([loss(model.fit(X).covariance_, root @ root.T) for X in samples])
        for model in (AdaptiveCovariance(), LedoitWolf())
    )
    assert ours < 1.05 * theirs


# 2. It converges


@each_estimator
@settings(max_examples=15)
@given(X=tables(n=[20_000], p=[3, 8]))
def test_many_rows_give_the_sample_covariance(estimator, X):
    assert change(np.cov(X.T), estimator().fit(X).covariance_) < 0.05


@each_estimator
@settings(max_examples=20)
@given(
    X=tables(n=[3000], p=[4, 9]),
    copies=st.integers(1, 12),
    noise=st.sampled_from([0, 1e-7, 1e-4, 1e-2]),
)
def test_singular_and_nearly_singular_truths_are_reached(estimator, X, copies, noise):
    """Several sensors read one total. Each follows from the rest, and the rest are unharmed."""
    total = (X[:, :2] / X[:, :2].std(axis=0)).sum(axis=1, keepdims=True)
    table = np.c_[X, total + noise * default_rng(0).normal(size=(len(X), copies))]
    model = estimator().fit(table)
    assert change(np.cov(table.T), model.covariance_) < 3 * np.sqrt(
        (kurtosis(X).max() + 3) / len(X)
    )
    row = model.precision_[-1] / model.precision_[-1, -1]
    real, stated = np.std(table @ row), model.precision_[-1, -1] ** -0.5
    assert real < 2 * noise + 0.01 and real < 1.5 * stated < 3 * noise + 0.05


@pytest.mark.parametrize("standardize", [True, False])
def test_a_total_follows_from_its_parts(standardize):
    parts = default_rng(0).normal(50, 10, size=(700, 5))
    X = np.c_[parts, parts.sum(axis=1)]
    row = AdaptiveCovariance(standardize=standardize).fit(X[:500]).precision_[-1]
    assert np.std(X[500:] @ row / row[-1]) < (0.01 if standardize else 0.5)


@each_estimator
def test_flags_and_skew_do_not_hide_that_sensors_agree(estimator):
    rng = default_rng(0)
    signal, noise = rng.normal(size=(1000, 1)), 0.02 * rng.normal(size=(1000, 5))
    flags, others = rng.random((1000, 5)) < 0.1, rng.normal(size=(1000, 5))
    for X in np.c_[signal + noise, flags], np.c_[np.exp(signal) + noise, others]:
        C = estimator().fit(X).covariance_
        assert C[0, 0] + C[1, 1] - 2 * C[0, 1] < 2 * (2 * 0.02**2)


# 3. Units stay in their column


@each_estimator
@given(X=tables(n=[40, 150], shapes=COMMON), power=st.floats(-8, 8))
def test_the_unit_of_one_column_hardly_changes_the_correlations(estimator, X, power):
    units = np.r_[10**power, np.ones(X.shape[1] - 1)]
    before, after = (estimator().fit(table).correlation_ for table in (X, X * units))
    assert abs(after - before).max() < 1 / np.sqrt(len(X))


@each_estimator
@given(X=tables(p=[3, 12, 60, 700]))
def test_the_order_of_the_columns_changes_nothing(estimator, X):
    if estimator is StructuredCovariance:  # of two exact copies, it must put one first
        X = X[:, ~np.triu(abs(np.corrcoef(X.T)) > 1 - 1e-9, 1).any(axis=0)]
    order = default_rng(0).permutation(X.shape[1])
    before, after = (estimator().fit(table).covariance_ for table in (X, X[:, order]))
    assert change(before[np.ix_(order, order)], after) < 1e-6


# 4. A small change to the table is a small change to the estimate


@each_estimator
@given(
    X=tables(n=[40, 150], shapes=COMMON),
    total=st.booleans(),
    noise=st.sampled_from([1e-9, 1e-6, 1e-3]),
)
def test_a_little_noise_changes_little(estimator, X, total, noise):
    X = np.c_[X, X[:, 0] + X[:, 1]] if total else X
    shaken = X + noise * X.std(axis=0) * default_rng(0).normal(size=X.shape)
    before, after = (estimator().fit(table).covariance_ for table in (X, shaken))
    assert change(before, after) < 1 / np.sqrt(len(X))


@each_estimator
@given(X=tables(n=[40, 150], shapes=["normal", "score", "flag"]))
def test_one_more_row_changes_little(estimator, X):
    X = X[:, np.ptp(X[:-1], axis=0) > 0]
    before, after = (estimator().fit(table).covariance_ for table in (X[:-1], X))
    assert change(before, after) < change(np.cov(X[:-1].T), np.cov(X.T)) + 1 / np.sqrt(len(X))


@given(X=tables(n=[100], p=[6, 20], shapes=["normal"]), noise=st.sampled_from([1e-12, 1e-8, 1e-6]))
def test_an_identity_gets_one_variance_whether_exact_or_rounded(X, noise):
    X = (X := X / X.std(axis=0)) - X.mean(axis=1, keepdims=True)
    shaken = X + noise * default_rng(0).normal(size=X.shape)
    before, after = (AdaptiveCovariance().fit(table).covariance_ for table in (X, shaken))
    assert loss(after, before) < 0.01


@pytest.mark.parametrize("digits", [12, 9, 6])
def test_rounding_a_table_with_a_total_changes_no_correlation(digits):
    parts = default_rng(0).normal(size=(100, 8))
    X = np.c_[parts, parts.sum(axis=1)]
    before, after = (AdaptiveCovariance().fit(table).covariance_ for table in (X, X.round(digits)))
    assert change(before, after) < 1e-3


# 5. A constant column is known to be constant


@each_estimator
@given(X=tables(), count=st.integers(1, 30), value=st.sampled_from([0, 0.1, -1e6]))
def test_constant_columns_get_a_guess_and_leave_the_others_alone(estimator, X, count, value):
    n, p = X.shape
    C = estimator().fit(np.c_[X, np.full((n, count), value)]).covariance_
    assert C.diagonal().min() > 0 and np.allclose(correlation(C)[p:], np.eye(p + count)[p:])
    assert change(estimator().fit(X).covariance_, C[:p, :p]) < 0.02


def test_a_column_that_varies_only_in_its_last_digit_is_constant():
    X = default_rng(0).normal(size=(40, 6))
    X[:, 0] = np.where(np.arange(40) % 2, 0.3, 0.1 + 0.2)
    assert AdaptiveCovariance().fit(X).covariance_[0, 0] == pytest.approx(1 / 40, rel=0.3)


@pytest.mark.parametrize("seed", range(3))
def test_wild_columns_do_not_keep_tame_ones_from_converging(seed):
    Z = np.random.default_rng(seed).standard_normal((100_000, 6))
    Z[:, 1::2] = Z[:, 1::2] * [0.6, 0.87, 1] + Z[:, ::2] * [0.8, 0.5, 0]
    X = np.exp(Z * [0.5, 0.5, 1, 1, 2, 2])
    found = AdaptiveCovariance().fit(X).correlation_
    assert np.abs(found - np.corrcoef(X.T)).max() < 0.02


def test_a_very_wide_table_may_lay_out_its_kinds_of_column_in_turn():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(25, 3)) @ rng.normal(size=(3, 8192)) + rng.normal(size=(25, 8192))
    X[:, 1::2] = X[:, 1::2] > 2.5
    first, second = (
        AdaptiveCovariance()
        .fit(X[:, np.arange(8192) ^ k])
        .to_frame("correlation", range(k, 200, 2))
        for k in (0, 1)
    )
    assert np.abs(first.to_numpy() - second.to_numpy()).max() < 0.05


def test_a_constant_column_with_gaps_is_filled_with_its_very_value():
    X = np.c_[np.random.default_rng(0).normal(size=(300, 3)), np.full(300, 0.1)]
    X[::7, 3] = np.nan
    assert (AdaptiveCovariance(missing="estimate").fit(X).impute(X)[:, 3] == 0.1).all()


def test_a_relation_between_rare_pixels_is_no_more_believed_for_being_inexact():
    rng = np.random.default_rng(29)
    X, new = np.split(rng.permutation(load_digits().data), [200])
    twinned = np.vstack([X, X[0] + 0.01 * X.std(axis=0) * rng.standard_normal(64)])
    plain, other = (AdaptiveCovariance().fit(each).score(new) / 64 for each in (X, twinned))
    assert abs(plain - other) < 0.35  # the copy also breaks the ties of its row
