"""Rows that are not strangers: series, lost degrees of freedom, copies, wild cells and weights."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, stats
from sklearn.covariance import LedoitWolf
from sklearn.datasets import load_digits
from sklearn.model_selection import KFold
from sklearn.preprocessing import StandardScaler

from bmcov import (
    AdaptiveCovariance,
    BMCovariance,
    DataWarning,
    LinearDiscriminant,
    QISCovariance,
    QuESTCovariance,
    StructuredCovariance,
)
from bmcov.rows.diagnosis import plan_rows
from bmcov.spectra.table import DataTable

pytestmark = pytest.mark.filterwarnings("error::bmcov.DataWarning")


def population(p, rng):
    """A correlation matrix with three factors."""
    loadings = 0.5 * rng.normal(size=(p, 3)) + [0.7, 0, 0]
    sigma = loadings @ loadings.T + np.diag(rng.uniform(0.5, 1.5, p))
    return sigma / np.sqrt(np.outer(sigma.diagonal(), sigma.diagonal()))


def draw(n, p, rng):
    truth = population(p, rng)
    return rng.normal(size=(n, p)) @ np.linalg.cholesky(truth).T, truth


def loss(estimate, truth):
    """The Kullback-Leibler divergence from the truth."""
    values, vectors = np.linalg.eigh(estimate.astype(float))
    assert values[0] > 0
    along = np.einsum("ij,ij->j", vectors, truth @ vectors)
    return (np.sum(along / values + np.log(values) - 1) - np.linalg.slogdet(truth)[1]) / 2


def median_loss(estimator, n, p, spoil, samples=3):
    losses = []
    for seed in range(samples):
        rng = np.random.default_rng(seed)
        X, truth = draw(n, p, rng)
        losses.append(loss(estimator.fit(spoil(X, rng)).covariance_, truth))
    return np.median(losses)


def untouched(X, rng):
    return X


def detrended(X, rng):
    return signal.detrend(X, axis=0)


def regressed(X, design, ridge=0):
    return X - design @ np.linalg.solve(
        design.T @ design + ridge * np.eye(design.shape[1]), design.T @ X
    )


def confounds(X, rng, count=6, ridge=0):
    return regressed(X, rng.normal(size=(len(X), count)), ridge)


def centred_in(batches):
    return lambda X, rng: np.vstack([b - b.mean(axis=0) for b in np.array_split(X, batches)])


def filtered(edges, kind, trim=300):
    def spoil(X, rng):
        Y = signal.sosfiltfilt(signal.butter(4, edges, kind, output="sos"), X, axis=0)
        return Y[trim : len(Y) - trim] / Y.std()

    return spoil


def autoregressive(X, rng):
    return signal.lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], X, axis=0)[300:]


def sticky_chain(X, rng):
    return autoregressive(X, rng)[np.cumsum(rng.random(len(X) - 300) < 0.25)]


def fourier_band(X, rng):
    waves = np.fft.rfft(X, axis=0)
    waves[:3] = waves[len(waves) // 3 :] = 0
    return (Y := np.fft.irfft(waves, len(X), axis=0)) / Y.std()


def filtered_then_regressed(X, rng):
    band = filtered([0.04, 0.4], "band", trim=0)
    return (Y := regressed(band(X, rng), band(rng.normal(size=(len(X), 20)), rng))) / Y.std()


def one_bad_cell(X, rng):
    X[7, 3] = -9999
    return X


# n, p, what was done, and the most loss as a multiple of that on the untouched rows
RECOVERABLE = {
    "detrended": (60, 100, detrended, 1.3),
    "detrended in float32": (60, 100, lambda X, rng: detrended(X.astype("f4"), rng), 1.3),
    "detrended, one decimal": (60, 100, lambda X, rng: detrended(X, rng).round(1), 1.3),
    "detrended, nearly square": (103, 100, detrended, 1.1),
    "six confounds": (60, 100, confounds, 1.5),
    "confounds by ridge regression": (60, 100, lambda X, rng: confounds(X, rng, ridge=3), 1.5),
    "two runs centred apart": (60, 100, centred_in(2), 1.3),
    "200 particles": (25, 30, lambda X, rng: X[rng.integers(25, size=200)], 1.5),
    "5000 particles": (25, 30, lambda X, rng: X[rng.integers(25, size=5000)], 1.5),
}
SERIES = {
    "low-pass": (750, 100, filtered(0.4, "low")),
    "high-pass": (700, 100, filtered(0.1, "high")),
    "narrow band": (850, 100, filtered([0.064, 0.1], "band")),
    "a band at a third of the rate": (700, 100, filtered([0.55, 0.8], "band")),
    "an exact band": (120, 100, fourier_band),
    "filtered, then 20 confounds": (160, 100, filtered_then_regressed),
    "AR(1)": (360, 100, autoregressive),
    "sticky chain": (600, 30, sticky_chain),
}


@pytest.mark.parametrize("name", RECOVERABLE)
def test_preprocessing_costs_little(name):
    n, p, spoil, multiple = RECOVERABLE[name]
    model = AdaptiveCovariance()
    assert median_loss(model, n, p, spoil) <= multiple * median_loss(model, n, p, untouched)


@pytest.mark.parametrize("name", SERIES)
def test_a_series_loses_a_quarter_of_what_ledoit_wolf_does(name):
    model = AdaptiveCovariance()
    assert median_loss(model, *SERIES[name]) <= median_loss(LedoitWolf(), *SERIES[name]) / 4
    assert model.rows_ == "series" and "series" in model.summary()


def test_pairs_centred_apart_are_worth_half_their_rows():
    model = AdaptiveCovariance()
    assert median_loss(model, 60, 100, centred_in(30)) <= 1.15 * median_loss(
        model, 30, 100, untouched
    )


def test_centring_twice():
    model = AdaptiveCovariance(assume_centered=True)
    assert median_loss(model, 60, 100, centred_in(1)) <= 1.3 * median_loss(
        model, 60, 100, untouched
    )
    X = load_digits().data
    train, test = np.split(StandardScaler().fit(X[:45]).transform(X), [45])
    assert model.fit(train).score(test) > LedoitWolf(assume_centered=True).fit(train).score(test)


@settings(max_examples=25)
@given(
    seed=st.integers(0, 999),
    shape=st.sampled_from([(60, 100), (40, 150), (120, 40)]),
    series=st.sampled_from([None, "AR(1)", "band", "high-pass"]),
    removed=st.sampled_from([untouched, detrended, confounds, centred_in(3)]),
    copies=st.booleans(),
    dtype=st.sampled_from(["f4", "f8"]),
    units=st.booleans(),
)
def test_mixtures_stay_ahead_of_ledoit_wolf(seed, shape, series, removed, copies, dtype, units):
    rng, (n, p) = np.random.default_rng(seed), shape
    X, truth = draw(n + 300, p, rng)
    in_time = {
        "AR(1)": autoregressive,
        "band": filtered([0.05, 0.5], "band", 150),
        "high-pass": filtered(0.1, "high", 150),
    }
    X = removed((in_time[series](X, rng) if series else X[:n]).astype(dtype), rng).astype(dtype)
    X = X[np.sort(np.r_[:n, rng.integers(n, size=5)])] if copies else X
    scale = np.exp(rng.normal(size=p)).astype(dtype) if units else np.ones(p, dtype)
    ours = AdaptiveCovariance().fit(X * scale).covariance_ / np.outer(scale, scale)
    assert loss(ours, truth) < loss(LedoitWolf().fit(X).covariance_, truth)
    # A new row's distance, over p. Detrending a short, slow series removes half its variance.
    assert 0.5 < np.sum(np.linalg.inv(ours) * truth) / p < 3


@pytest.mark.parametrize(
    "estimator", [BMCovariance(), QuESTCovariance(), QISCovariance()], ids=repr
)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_published_methods_see_the_rotated_rows(rng, estimator, dtype):
    Z, _ = draw(55, 60, rng)
    free = np.linalg.svd(np.c_[np.ones(55), rng.normal(size=(55, 9))])[0][:, 10:]
    got = estimator.fit((free @ free.T @ Z).astype(dtype)).eigenvalues_
    assert estimator.rank_ == 45 and "9 degrees of freedom" in estimator.summary()
    expected = type(estimator)(assume_centered=True).fit(free.T @ Z).eigenvalues_
    np.testing.assert_allclose(got, expected, rtol=0.05)


def test_a_users_folds_survive_the_rotation(rng):
    X = detrended(draw(40, 60, rng)[0], rng)
    kappas = [
        BMCovariance(cv=cv).fit(X).kappa_ for cv in (KFold(5), list(KFold(5).split(X)), 5, 40)
    ]
    assert kappas[0] == kappas[1] and np.ptp(kappas) < 0.1 and max(kappas) < 0.9


@pytest.mark.parametrize("n", [50, 66, 256])
@pytest.mark.parametrize("store", [np.float64, np.float32, lambda X: X.round(4)])
def test_average_reference_is_believed_to_the_resolution_and_no_further(rng, n, store):
    X = draw(n + 500, 64, rng)[0]
    X, new = np.split(store(X - X.mean(axis=1, keepdims=True)), [n])
    model = AdaptiveCovariance().fit(X)
    assert np.linalg.cond(model.covariance_) < (100 if n < 64 else 1e10)
    assert model.mahalanobis(new).mean() == pytest.approx(64, rel=0.2)


@pytest.mark.parametrize("count", [2, 5])
def test_sorted_classes_seldom_pass_for_a_drift(rng, count):
    tables = (
        rng.normal(size=(100, 100)) + rng.normal(size=(count, 100)).repeat(100 // count, axis=0)
        for _ in range(60)
    )
    assert sum(plan_rows(X, np.zeros(100, dtype=int)).kind == "series" for X in tables) <= 1


@pytest.mark.parametrize(
    ("n", "p", "count"), [(60, 100, 2), (60, 600, 5), (100, 300, 10), (400, 30, 8)]
)
def test_sorting_by_class_changes_nothing(rng, n, p, count):
    X = draw(n, p, rng)[0] + rng.normal(size=(count, p))[np.arange(n) * count // n]
    ordered, shuffled = (
        AdaptiveCovariance(standardize=False).fit(T) for T in (X, rng.permutation(X))
    )
    assert (ordered.rows_, ordered.effective_n_) == ("independent", n)
    np.testing.assert_allclose(ordered.eigenvalues_, shuffled.eigenvalues_, rtol=1e-7)


def test_saying_series_costs_independent_rows_little():
    said, found = AdaptiveCovariance(rows="series"), AdaptiveCovariance()
    assert median_loss(said, 60, 100, untouched) < 1.03 * median_loss(found, 60, 100, untouched)
    assert (said.rows_, found.rows_) == ("series", "independent")


def test_effective_n_of_an_autoregression(rng):
    model = AdaptiveCovariance().fit(autoregressive(rng.normal(size=(1300, 30)), rng))
    assert model.effective_n_ == pytest.approx(1000 * (1 - 0.81) / (1 + 0.81), rel=0.2)


@pytest.mark.parametrize("count", [1, 3, 8])
def test_series_within_groups_may_be_interleaved(rng, count):
    X, truth = draw(count * 300 + 96, 60, rng)
    runs = np.stack([autoregressive(run, rng) for run in np.split(X, count)], axis=1)
    model = AdaptiveCovariance().fit(runs.reshape(96, 60), groups=np.arange(96) % count)
    assert model.rows_ == "series" and model.effective_n_ < 40
    assert (
        loss(model.covariance_, truth)
        < loss(LedoitWolf().fit(runs.reshape(96, 60)).covariance_, truth) / 4
    )


def walkers(rng, count, length, p, moving):
    """Chains that take turns, and stay where they are unless a move is accepted."""
    state, steps = rng.normal(size=(count, p)), []
    for _ in range(length):
        proposal = 0.9 * state + np.sqrt(1 - 0.81) * rng.normal(size=state.shape)
        steps.append(state := np.where(rng.random((count, 1)) < moving, proposal, state))
    return np.vstack(steps)


@pytest.mark.parametrize(
    ("count", "length", "p", "moving"),
    [(2, 30, 100, 1), (8, 10, 100, 1), (20, 4, 100, 1), (16, 20, 60, 0.3), (64, 60, 30, 0.2)],
)
def test_chains_that_take_turns_are_found(rng, count, length, p, moving):
    X = walkers(rng, count, length, p, moving)
    chain, model = np.arange(len(X)) % count, AdaptiveCovariance().fit(X)
    assert model.rows_ == "series"
    np.testing.assert_array_equal(model.groups_, chain)
    told = AdaptiveCovariance(rows="series").fit(X, groups=chain)
    np.testing.assert_allclose(model.covariance_, told.covariance_)
    assert loss(model.covariance_, np.eye(p)) < loss(LedoitWolf().fit(X).covariance_, np.eye(p)) / 3


@given(seed=st.integers(0, 999), count=st.integers(2, 12))
def test_classes_that_take_turns_are_no_chains(seed, count):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(240, 20)) + 2 * rng.normal(size=(count, 20))[np.arange(240) % count]
    assert plan_rows(X, np.zeros(240, dtype=int)).units.max() == 239


@given(
    seed=st.integers(0, 999), k=st.integers(2, 7), rows=st.sampled_from(["series", "independent"])
)
def test_folds_hold_out_each_row_once_and_apart(seed, k, rows):
    rng = np.random.default_rng(seed)
    X = autoregressive(rng.normal(size=(340, 12)), rng)[np.sort(rng.integers(40, size=50))]
    plan = plan_rows(X, np.zeros(50, dtype=int), rows=rows, weights=rng.uniform(0.2, 1, 50))
    folds = plan.folds(k)
    assert sorted(np.concatenate([test for _, test in folds])) == [*range(50)]
    for train, test in folds:
        assert not np.intersect1d(plan.units[train], plan.units[test]).size
        assert np.abs(train[:, None] - test).min() > plan.gap


def test_discrete_rows_that_repeat_by_chance_all_count(rng):
    X = 1.0 * (draw(1000, 5, rng)[0] > 0)
    model = AdaptiveCovariance().fit(X)
    assert model.effective_n_ == 1000 and loss(model.covariance_, np.cov(X.T)) < 0.005


def test_one_bad_cell_harms_only_its_direction():
    model = AdaptiveCovariance()
    with pytest.warns(DataWarning, match="Row 7, column 3 holds -9999"):
        spoilt = median_loss(model, 60, 100, one_bad_cell)
    np.testing.assert_allclose(np.delete(model.operator_.diagonal(), 3), 1, atol=0.6)
    assert spoilt <= 2.5 * median_loss(model, 60, 100, untouched)


@pytest.mark.parametrize(("n", "p"), [(60, 100), (300, 20)])
@pytest.mark.parametrize("size", [60, 1e4, 1e9, 1e17])
def test_a_cell_of_any_size_leaves_the_other_columns_alone(rng, n, p, size):
    X, truth = draw(n, p, rng)
    clean = loss(AdaptiveCovariance().fit(X).covariance_[1:, 1:], truth[1:, 1:])
    X[7, 0] = size
    before = X.copy()
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        assert loss(AdaptiveCovariance().fit(X).covariance_[1:, 1:], truth[1:, 1:]) < 1.3 * clean
    np.testing.assert_array_equal(X, before)


@pytest.mark.parametrize("estimator", [AdaptiveCovariance(), BMCovariance(0.5)], ids=repr)
def test_a_wild_row_is_named(rng, estimator):
    X = draw(40, 30, rng)[0]
    X[11] *= 1e4
    with pytest.warns(DataWarning, match=r"Row 11, .* more cells") as caught:
        estimator.fit(X)
    assert caught[0].filename == __file__


def test_a_classifier_pools_detrended_rows(rng):
    X, y = detrended(draw(60, 100, rng)[0], rng), np.arange(60) % 2
    pooled = LinearDiscriminant(AdaptiveCovariance()).fit(X, y).covariance_estimator_
    assert pooled.eigenvalues_[-1] > 0.15


@pytest.mark.parametrize("rows", ["time", None, 1])
def test_a_bad_setting_of_rows_is_refused(rng, rows):
    with pytest.raises(ValueError, match="rows must be 'auto', 'independent' or 'series'"):
        AdaptiveCovariance(rows=rows).fit(rng.normal(size=(5, 3)))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda X, rng: confounds(X[:60], rng, count=40),
        lambda X, rng: rng.permutation(filtered(0.4, "low")(X, rng)),
    ],
    ids=["most degrees of freedom lost", "a shuffled series"],
)
def test_what_cannot_be_mended_is_named(rng, spoil):
    X = spoil(draw(680, 100, rng)[0], rng)
    with pytest.warns(DataWarning, match="far fewer directions"):
        AdaptiveCovariance().fit(X)
    AdaptiveCovariance(rows="independent").fit(X)


@pytest.mark.parametrize("count", [2, 5, 6])
def test_several_wild_cells_do_not_make_the_other_rows_look_like_copies(rng, count):
    X = rng.standard_normal((60, 100))
    X[np.arange(count) * 7, np.arange(count)] = -9999
    with pytest.warns(DataWarning, match="-9999"):
        model = AdaptiveCovariance().fit(X)
    assert model.groups_.max() == 59
    np.testing.assert_allclose(np.median(model.operator_.diagonal()), 1, atol=0.15)


def test_repeated_columns_are_not_blamed_on_the_rows(rng):
    assert "Warning" not in AdaptiveCovariance().fit(np.tile(draw(50, 30, rng)[0], 3)).summary()


@pytest.mark.parametrize("estimator", [AdaptiveCovariance, StructuredCovariance])
@pytest.mark.parametrize("share", [0.002, 0.01, 0.05])
def test_codes_in_many_rows_leave_the_clean_columns_alone(rng, estimator, share):
    X = rng.standard_normal((60, 100))
    X[:, 20:][rng.random((60, 80)) < share] = -9999
    with pytest.warns(DataWarning, match="-9999"):
        model = estimator().fit(X)
    np.testing.assert_allclose(model.operator_.diagonal()[:20], 1, atol=0.7)
    np.testing.assert_allclose(model.location_, X.mean(axis=0))
    np.testing.assert_allclose(model.sample_eigenvalues_.sum(), X.var(axis=0, ddof=1).sum())


@pytest.mark.parametrize(("times", "order"), [(2, "stacked"), (3, "shuffled"), (4, "side by side")])
def test_noisy_replicates_are_held_out_together(rng, times, order):
    specimen = np.arange(60) % (60 // times)
    specimen = {"shuffled": rng.permutation, "side by side": np.sort}.get(order, np.copy)(specimen)
    X = 0.9 * rng.standard_normal((60, 300))[specimen] + 0.44 * rng.standard_normal((60, 300))
    with pytest.warns(DataWarning, match=f"replicates of {60 // times} specimens"):
        model = AdaptiveCovariance().fit(X)
    told = AdaptiveCovariance().fit(X, groups=specimen)
    np.testing.assert_allclose(model.eigenvalues_, told.eigenvalues_)
    assert loss(model.covariance_, np.eye(300)) < 1


@pytest.mark.parametrize("then", ["normal scores", "ridge"])
def test_confounds_that_were_removed_in_part_are_found(rng, then):
    Z, C = rng.standard_normal((60, 300)), rng.standard_normal((60, 10))
    C -= C.mean(axis=0)
    X = Z - C @ np.linalg.solve(C.T @ C + 12 * (then == "ridge") * np.eye(10), C.T @ Z)
    if then == "normal scores":
        X = stats.norm.ppf(stats.rankdata(X, axis=0) / 61)
    with pytest.warns(DataWarning, match="lost 10 degrees of freedom, though not exactly"):
        assert BMCovariance().fit(X).rank_ == 59
    model = AdaptiveCovariance().fit(X)
    assert "10 degrees" in model.summary() and loss(model.covariance_, np.eye(300)) < 2


@pytest.mark.parametrize("spread", [0.9, 1, 1.2, 2])
def test_pieces_of_small_classes_are_not_taken_for_replicates(rng, spread):
    X = rng.standard_normal((100, 100)) + spread * rng.standard_normal((20, 100)).repeat(5, axis=0)
    assert plan_rows(X, np.zeros(100, dtype=int)).units.max() == 99


def test_year_on_year_changes_are_held_out_by_month(rng):
    Z = rng.standard_normal((72, 150))
    model = AdaptiveCovariance().fit((Z[12:] - Z[:-12]) / np.sqrt(2))
    np.testing.assert_array_equal(model.groups_, np.arange(60) % 12)
    assert loss(model.covariance_, np.eye(150)) < 1


def test_a_few_tight_clusters_are_reported_without_a_warning(rng):
    specimen = np.arange(48) // 6
    X = rng.standard_normal((8, 120))[specimen] + 0.2 * rng.standard_normal((48, 120))
    summary = AdaptiveCovariance().fit(X).summary()
    assert "8 tight clusters" in summary and "Warning" not in summary
    assert "Clusters" not in AdaptiveCovariance().fit(X, groups=specimen).summary()


def test_many_replicates_of_each_specimen_draw_a_warning(rng):
    specimen = np.arange(75) // 5
    X = rng.standard_normal((15, 120))[specimen] + 0.2 * rng.standard_normal((75, 120))
    order = rng.permutation(75)
    with pytest.warns(DataWarning, match="15 tight clusters"):
        AdaptiveCovariance().fit(X[order])
    assert "Warning" not in AdaptiveCovariance().fit(X, groups=specimen).summary()


@pytest.mark.parametrize("estimator", [AdaptiveCovariance, StructuredCovariance])
def test_a_tall_table_sorted_by_its_dummies_keeps_its_correlations_and_variances(rng, estimator):
    region = np.sort(rng.integers(9, size=2000))
    X = np.c_[rng.normal(size=(2000, 6)) + rng.normal(size=(2000, 1)), np.eye(9)[region][:, 1:]]
    model = estimator(rows="series").fit(X)  # as real tables of this kind are often taken to be
    assert np.abs(model.correlation_ - np.corrcoef(X.T))[:6, :6].max() < 0.05  # of 0.5
    assert np.abs(np.log(model.covariance_.diagonal() / X.var(axis=0))).max() < 0.1


def test_mending_an_identity_in_single_precision_leaves_other_columns_their_ties(rng):
    parts = rng.normal(size=(300, 3))
    X = np.c_[parts, parts.sum(axis=1), np.arange(300) < 30].astype(np.float32).astype(float)
    mended = DataTable(X, np.zeros(300, dtype=np.intp)).without_rounding().values
    assert np.linalg.matrix_rank(mended) == 4 and len(np.unique(mended[:, 4])) == 2


def test_constant_columns_make_a_series_no_fresher(rng):
    walks, classes = rng.normal(size=(300, 30)).cumsum(axis=0), np.zeros(300, dtype=np.intp)
    padded = np.insert(walks, range(30), 1.0, axis=1)
    assert plan_rows(padded, classes).freshness == pytest.approx(
        plan_rows(walks, classes).freshness
    )
