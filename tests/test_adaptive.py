"""AdaptiveCovariance: its kernel, twins, standardising and scaled operator."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import hadamard
from scipy.stats import multivariate_normal
from sklearn.covariance import OAS
from sklearn.datasets import make_blobs

from bmcov import (
    AdaptiveCovariance,
    BMCovariance,
    LinearDiscriminant,
    ScaledCovariance,
    SpectralCovariance,
    losses,
)
from bmcov.adaptive.smoothing import adaptive_eigenvalues
from bmcov.spectra.held_out import hold_out, leave_one_out
from bmcov.spectra.spectrum import sample_spectrum

SETTINGS = [False, True, "auto"]
seeds = st.integers(0, 999)


@given(seed=seeds, n=st.integers(2, 25), p=st.integers(1, 30), centred=st.booleans())
def test_eigenvalues_are_positive_ordered_and_on_scale(seed, n, p, centred):
    X = np.random.default_rng(seed).standard_normal((n, p)) * np.geomspace(3, 0.3, p)
    spectrum = sample_spectrum(X, assume_centered=centred)
    values = adaptive_eigenvalues(spectrum)
    assert values.shape == (p,) and values[-1] > 0 and np.all(np.diff(values) <= 0)
    assert len(set(values[spectrum.rank :])) <= 1
    assert 0.5 < values.sum() * spectrum.dof / spectrum.ell.sum() < 2


def test_the_kernel_is_the_unstandardised_estimator(rng):
    X = rng.standard_normal((15, 40)) * np.r_[9, np.ones(39)]
    spectrum = sample_spectrum(X)
    expected = adaptive_eigenvalues(spectrum, leave_one_out(spectrum))
    np.testing.assert_allclose(AdaptiveCovariance(standardize=False).fit(X).eigenvalues_, expected)


def test_a_few_large_folds_give_nearly_the_same_eigenvalues(rng):
    spectrum = sample_spectrum(rng.standard_normal((60, 100)) * np.r_[12, np.ones(99)])
    by_folds = adaptive_eigenvalues(spectrum, hold_out(spectrum, 5))
    np.testing.assert_allclose(by_folds, adaptive_eigenvalues(spectrum), rtol=0.3)


def test_spikes_cost_far_less_than_with_one_kappa(rng):
    variances = np.r_[400, 200, np.ones(198)]
    X, truth = rng.standard_normal((40, 200)) * np.sqrt(variances), np.diag(variances)
    ours, theirs = AdaptiveCovariance(standardize=False).fit(X), BMCovariance().fit(X)
    assert losses.stein(truth, ours.operator_) < losses.stein(truth, theirs.operator_) / 2


@pytest.mark.parametrize("standardize", SETTINGS)
def test_tall_skewed_data_give_the_sample_covariance(rng, standardize):
    X = rng.lognormal(sigma=[0.2, 0.5, 1, 1], size=(20_000, 4)) @ np.triu(np.ones((4, 4)))
    estimate = AdaptiveCovariance(standardize=standardize).fit(X).covariance_
    assert losses.stein(np.cov(X.T), estimate) < 2e-3  # the floor is about kurtosis / n


@pytest.mark.parametrize("standardize", SETTINGS)
@pytest.mark.parametrize(
    "X",
    [
        np.eye(8),
        np.eye(6, 9),
        hadamard(8)[:, 1:],
        np.eye(2),
        np.eye(3, 9)[[0, 0, 1, 1]],
        np.eye(6, 1),
    ],
    ids=["identity", "wide identity", "orthogonal", "two rows", "two rows twice", "one nonzero"],
)
def test_tied_and_degenerate_designs(X, standardize):
    model = AdaptiveCovariance(standardize=standardize).fit(X)
    assert model.eigenvalues_[-1] > 0
    assert 0.4 < model.operator_.diagonal()[X.any(axis=0)].sum() / X.var(axis=0, ddof=1).sum() < 2.5


@pytest.mark.parametrize("standardize", SETTINGS)
@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("p", [40, 400])
def test_a_near_twin_hardly_changes_the_score(rng, standardize, noise, p):
    X, new = np.split(rng.standard_normal((220, p)) * np.r_[6, 3, np.ones(p - 2)], [20])
    twinned = np.vstack([X, X[3] + noise * X.std(axis=0) * rng.standard_normal(p)])
    model = AdaptiveCovariance(standardize=standardize)
    before, after = model.fit(X).score(new), model.fit(twinned).score(new)
    assert model.groups_.tolist() == [*range(20), 3]
    assert abs(after - before) / p < 0.01


def test_copies_in_different_classes_keep_their_rank(rng):
    X, y = rng.standard_normal((16, 60)), np.repeat([0, 1], 8)
    X[8] = X[0] - X[:8].mean(axis=0) + 0.01 * rng.standard_normal(60)
    X[9:] -= X[8:].sum(axis=0) / 7  # the second class has mean zero, so rows 0 and 8 look alike
    pooled = LinearDiscriminant(AdaptiveCovariance()).fit(X, y).covariance_estimator_
    assert pooled.groups_[0] == pooled.groups_[8] and pooled.rank_ == 14


def test_many_equal_rows_keep_their_weight(rng):
    X = np.vstack([np.zeros((30, 40)), rng.standard_normal((15, 40))])
    trace = AdaptiveCovariance(standardize=False).fit(X).operator_.trace()
    assert trace == pytest.approx(X.var(axis=0, ddof=1).sum(), rel=0.3)


def test_twins_are_found_among_mixed_units_and_in_triplicate(rng):
    X = np.repeat(rng.standard_normal((12, 60)), 3, axis=0) + 0.01 * rng.standard_normal((36, 60))
    X[:, 0] *= 1e5
    np.testing.assert_array_equal(AdaptiveCovariance().fit(X).groups_, np.arange(36) // 3)


@pytest.mark.parametrize(
    ("specimens", "times"), [(3, 3), (4, 4), (6, 5), (10, 4), (12, 4), (14, 6)]
)
def test_a_small_replicate_design_is_found(rng, specimens, times):
    X = np.repeat(rng.standard_normal((specimens, 100)), times, axis=0)
    model = AdaptiveCovariance().fit(X + 0.01 * rng.standard_normal(X.shape))
    np.testing.assert_array_equal(model.groups_, np.arange(len(X)) // times)
    assert np.median(model.eigenvalues_) > 0.5
    assert model.eigenvalues_[-1] > 0.5 * X.var(axis=0).min()


@pytest.mark.parametrize("centres", [3, 11, 12, 15])
def test_clusters_are_not_taken_for_replicates(centres):
    X, new = np.split(make_blobs(400, 100, centers=centres, random_state=0)[0], [100])
    model = AdaptiveCovariance().fit(X)
    assert model.groups_.tolist() == [*range(100)]
    assert model.score(new) > OAS().fit(X).score(new)


def test_small_loose_groups_are_taken_for_replicates_with_a_warning(rng):
    X = np.repeat(rng.standard_normal((12, 100)), 3, axis=0) + 0.15 * rng.standard_normal((36, 100))
    with pytest.warns(UserWarning, match=r"of 12 specimens.*groups=range\(36\)") as caught:
        AdaptiveCovariance().fit(X)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("batches", [2, 3, 4])
def test_a_few_batches_still_allow_standardising(rng, batches):
    X = rng.standard_normal((45, 100)) * np.geomspace(0.01, 100, 100)
    labels = pd.MultiIndex.from_arrays([["site"] * 45, np.arange(45) % batches])
    model = AdaptiveCovariance().fit(X, groups=labels)
    assert model.standardized_ and model.groups_.max() == batches - 1
    with pytest.raises(AttributeError, match=r"inner\.basis"):
        _ = model.operator_.basis


def test_groups_cover_replicates_too_noisy_to_be_found(rng):
    X = np.repeat(rng.standard_normal((15, 200)), 2, axis=0) + rng.standard_normal((30, 200))
    new, labels = (
        np.sqrt(2) * rng.standard_normal((100, 200)),
        np.repeat(list("abcdefghijklmno"), 2),
    )
    grouped = AdaptiveCovariance().fit(X, groups=labels)
    assert (
        grouped.score(new) > AdaptiveCovariance(rows="independent").fit(X).score(new) + 0.02 * 200
    )
    with pytest.raises(ValueError, match="group"):
        AdaptiveCovariance().fit(X[::2], groups=np.zeros(15))


@pytest.mark.parametrize("factor", [1e-5, 1e5, 1e9])
@pytest.mark.parametrize(("n", "p"), [(20, 40), (200, 10), (12, 6000)])
def test_a_column_in_other_units_leaves_the_rest_alone(rng, factor, n, p):
    units = np.r_[np.ones(p - 1), factor]
    model = AdaptiveCovariance().fit(rng.standard_normal((n, p)) * units)
    variances = model.operator_.diagonal() / units**2
    assert np.mean((variances > 0.2) & (variances < 5)) > 0.999 and 0.1 < variances[-1] < 10


def test_a_column_with_one_small_entry_or_none_is_given_one_event_of_the_common_size(rng):
    X = rng.standard_normal((30, 90))
    X[:, 0], X[:, 1] = 0.03 * np.eye(30)[4], 7
    variances = AdaptiveCovariance(standardize=True).fit(X).operator_.diagonal()
    assert np.all((variances[:2] > 0.3 / 30) & (variances[:2] < 1.5 / 30))


def test_scaling_helps_unequal_columns_and_spares_uneven_loadings(rng):
    Z = rng.standard_normal((530, 100))
    spiked = Z + 3 * np.outer(rng.standard_normal(530), rng.standard_normal(100))
    for table, least in (Z * np.exp(rng.standard_normal(100)), 0.4), (spiked, -0.01):
        scaled, plain = (AdaptiveCovariance(standardize=s).fit(table[:30]) for s in ("auto", False))
        assert scaled.standardized_ and type(plain.operator_) is SpectralCovariance
        assert (scaled.score(table[30:]) - plain.score(table[30:])) / 100 > least


@pytest.mark.parametrize("standardize", ["yes", None, 1, np.ones(2)])
def test_a_bad_setting_is_refused(rng, standardize):
    with pytest.raises(ValueError, match="standardize must be 'auto', True or False"):
        AdaptiveCovariance(standardize=standardize).fit(rng.standard_normal((5, 3)))


@pytest.mark.parametrize("standardize", SETTINGS)
@pytest.mark.parametrize("p", [5, 60])
def test_pooled_classes_ignore_their_means(rng, standardize, p):
    y = np.r_[np.arange(24) % 4, 4]  # cyclic like the folds, and a class of one
    X = rng.standard_normal((25, p)) * np.geomspace(10, 0.1, p)
    near, far = (
        LinearDiscriminant(AdaptiveCovariance(standardize=standardize)).fit(data, y)
        for data in (X, X + 100 * rng.standard_normal((5, p))[y])
    )
    pooled = far.covariance_estimator_
    np.testing.assert_allclose(
        pooled.covariance_, near.covariance_estimator_.covariance_, atol=1e-7
    )
    assert pooled.rank_ == min(p, 20)
    if p > len(y):  # with tall data there is little for standardising to gain
        assert pooled.standardized_ == bool(standardize)


def scaled(seed, p, rank):
    rng = np.random.default_rng(seed)
    values = np.exp(rng.standard_normal(p))
    values[rank:] = values[-1]
    C = SpectralCovariance(np.linalg.qr(rng.standard_normal((p, p)))[0][:, :rank], values)
    scale = np.exp(rng.standard_normal(p))
    return ScaledCovariance(scale, C), np.diag(scale) @ C.to_dense() @ np.diag(scale)


@given(
    seed=seeds,
    p=st.sampled_from([1, 2, 9, 70]),
    rank=st.integers(0, 9),
    t=st.sampled_from([-2, -1, -0.5, -1e-9, 0, 1e-9, 0.5, 1, 2]) | st.floats(-1.5, 1.5),
)
def test_every_method_of_a_power_matches_dense_algebra(seed, p, rank, t):
    operator, dense = scaled(seed, p, min(rank, p))
    values, vectors = np.linalg.eigh(dense)
    power, expected = operator**t, vectors * values**t @ vectors.T
    inverse, b = vectors * values**-t @ vectors.T, np.cos(np.arange(p))
    for ours, theirs in [
        (power.to_dense(), expected),
        (power @ b, expected @ b),
        (b @ power, b @ expected),
        (power.solve(b), inverse @ b),
        (power.mahalanobis(b), b @ inverse @ b),
        (power.diagonal(), np.diag(expected)),
        (power.trace(), np.trace(expected)),
        (power.eigenvalues, np.sort(values**t)[::-1]),
    ]:
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-7 * np.abs(theirs).max())
    assert power.logdet() == pytest.approx(t * np.log(values).sum(), abs=1e-8)


def test_small_eigenvalues_survive_mixed_units():
    operator, _ = scaled(0, 20, 4)
    mixed = ScaledCovariance(
        operator.scale * np.r_[np.ones(9), 1e9, np.ones(10)], operator.correlation
    )
    assert np.log(mixed.eigenvalues).sum() == pytest.approx(mixed.logdet(), abs=1e-8)


def test_a_standardised_fit_keeps_labels_scores_and_pickles(rng):
    table = pd.DataFrame(rng.standard_normal((8, 5)) * [1, 2, 4, 8, 16], columns=list("abcde"))
    model = pickle.loads(pickle.dumps(AdaptiveCovariance(standardize=True).fit(table)))
    assert list((model.operator_**-0.5).to_frame().index) == list("abcde")
    density = multivariate_normal(model.location_, model.covariance_)
    np.testing.assert_allclose(model.score_samples(table), density.logpdf(table))
    np.testing.assert_allclose(model.precision_ @ model.covariance_, np.eye(5), atol=1e-10)
    for reordered in table.iloc[:, ::-1], table.iloc[0, ::-1]:
        with pytest.raises(ValueError, match="reindex"):
            model.operator_.mahalanobis(reordered)


def test_the_scaled_operator_refuses_bad_parts():
    operator, _ = scaled(0, 3, 1)
    with pytest.raises(ValueError, match="scale must be positive"):
        ScaledCovariance([1, 0, 1], operator.correlation)
    with pytest.raises(ValueError, match="Expected 3 scales"):
        ScaledCovariance([1, 1], operator.correlation)
    with pytest.raises(TypeError, match="plain SpectralCovariance"):
        ScaledCovariance([1, 1, 1], operator)
    with pytest.raises(ValueError, match="3 variables"):
        operator.mahalanobis([[1.0]])


def test_eigenvalues_of_a_huge_scaled_operator_are_refused_at_once():
    p = 1_000_000
    huge = ScaledCovariance(np.ones(p), SpectralCovariance(np.eye(p, 1), np.ones(p)))
    with pytest.raises(MemoryError, match=r"inner\.eigenvalues"):
        _ = huge.eigenvalues


@pytest.mark.filterwarnings("ignore::bmcov.DataWarning")
@pytest.mark.parametrize("size, cell", [(1, 1e9), (1e-13, -9999)])
def test_an_absurd_cell_spoils_only_its_own_column(rng, size, cell):
    X = size * rng.standard_normal((60, 100))
    X[7, 0] = cell
    variances = AdaptiveCovariance().fit(X).operator_.diagonal()[1:] / size**2
    assert np.all((variances > 0.5) & (variances < 2))


@pytest.mark.parametrize("spread", [0, 0.5])
def test_a_probe_of_a_very_wide_table_does_as_well_as_all_of_it(rng, monkeypatch, spread):
    p = 9000
    rows = rng.standard_normal((140, 2)) @ rng.standard_normal((2, p))
    rows += rng.standard_normal((140, p)) * np.exp(spread * rng.standard_normal(p))
    by_probe = AdaptiveCovariance().fit(rows[:40]).score(rows[40:])
    monkeypatch.setattr("bmcov.adaptive.caution._ENOUGH_COLUMNS", p)
    assert abs(by_probe - AdaptiveCovariance().fit(rows[:40]).score(rows[40:])) / p < 0.003


def test_a_very_wide_table_keeps_its_odd_columns(rng):
    X = rng.standard_normal((40, 9000))
    X[:, 1], X[:, 3], X[5, 7] = 1e-4 * X[:, 1], 2, -9999
    with pytest.warns(UserWarning, match="column 7 holds -9999"):
        variances = AdaptiveCovariance().fit(X).operator_.diagonal()
    assert 0.3e-8 < variances[1] < 3e-8 and variances[7] < 100
    np.testing.assert_allclose(np.delete(variances, [1, 7]).mean(), 1, atol=0.05)


@pytest.mark.parametrize("p", [30, 200, 9000])
@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("pickled", [False, True])
def test_a_wide_fit_reports_the_samples_own_means_and_eigenvalues(rng, p, centred, pickled):
    X = rng.standard_normal((20, p)) * rng.lognormal(size=p) + 1
    X[:, 3] = 0 if centred else 7
    model = AdaptiveCovariance(assume_centered=centred).fit(given := X.copy())
    given[:] = 0
    model = pickle.loads(pickle.dumps(model)) if pickled else model
    mean, dof = (np.zeros(p), 20) if centred else (X.mean(axis=0), 19)
    expected = np.linalg.svd(X - mean, compute_uv=False)[:dof] ** 2 / dof
    np.testing.assert_allclose(model.location_, mean, atol=1e-12)
    np.testing.assert_allclose(model.sample_eigenvalues_, np.pad(expected, (0, p - dof)), atol=1e-9)


def test_a_refit_forgets_the_last_samples_eigenvalues(rng):
    X, model = rng.standard_normal((20, 50)), AdaptiveCovariance()
    assert not hasattr(model, "sample_eigenvalues_")
    first = model.fit(X).sample_eigenvalues_
    np.testing.assert_allclose(model.fit(2 * X).sample_eigenvalues_, 4 * first)


@pytest.mark.parametrize("p", [50, 9000])
@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_a_wide_fit_follows_an_extreme_unit(rng, p, unit):
    X = rng.standard_normal((20, p)) * rng.lognormal(size=p)
    plain, extreme = (AdaptiveCovariance().fit(each).operator_ for each in (X, unit * X))
    np.testing.assert_allclose(extreme.diagonal(), unit**2 * plain.diagonal(), rtol=1e-6)


@pytest.mark.parametrize("p", [50, 9000])
@pytest.mark.parametrize("unit", [1e-170, 1e170])
def test_a_wide_fit_refuses_variances_beyond_double_precision(rng, p, unit):
    with pytest.raises(ValueError, match="double precision"):
        AdaptiveCovariance().fit(unit * rng.standard_normal((20, p)))
