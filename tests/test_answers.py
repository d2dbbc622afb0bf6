"""Fills, alarms and error bars: against dense algebra, their stated rates and bad input."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.covariance import LedoitWolf
from sklearn.exceptions import NotFittedError
from sklearn.utils.estimator_checks import parametrize_with_checks
from test_operator import of_kind

import bmcov
from bmcov import AdaptiveCovariance, AdaptiveEnvelope, AdaptiveImputer, gls
from bmcov.answers.alarms import Yardstick
from bmcov.estimators.base import fit_model, sample_for
from bmcov.gaps.fills import conditional

ESTIMATORS = [
    AdaptiveCovariance(),
    AdaptiveCovariance(halflife=30, assume_centered=True),
    bmcov.StructuredCovariance(),
    bmcov.BMCovariance(),
    bmcov.QuESTCovariance(),
    bmcov.QISCovariance(),
]
each_estimator = pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
ignore_doubts = pytest.mark.filterwarnings("ignore::bmcov.DataWarning")


def factor_rows(rng, n, p=60):
    loadings = np.random.default_rng(p).standard_normal((3, p))
    return rng.standard_normal((n, p)) + 0.6 * rng.standard_normal((n, 3)) @ loadings


def frame(rng, n=20, p=6):
    names = [f"v{j}" for j in range(p)]
    return pd.DataFrame(factor_rows(rng, n, p), [f"row {i}" for i in range(n)], names)


@ignore_doubts
def not_counts(estimator):
    reason = "A weight says how relevant a row is, and a repeated row is a copy."
    ranks = isinstance(estimator, AdaptiveEnvelope)
    return {"check_sample_weight_equivalence_on_dense_data": reason} if ranks else {}


@parametrize_with_checks([AdaptiveImputer(), AdaptiveEnvelope()], expected_failed_checks=not_counts)
def test_check_estimator(estimator, check):
    check(estimator)


@given(
    st.sampled_from(["plain", "lazy", "scaled", "triangular"]),
    st.integers(0, 999),
    st.integers(0, 9),
    st.floats(0, 1),
)
def test_conditional_is_the_kalman_update(kind, seed, rank, noisy):
    operator, Sigma = of_kind(kind, seed, q=rank)
    rng = np.random.default_rng(seed)
    noise = rng.uniform(0.01, 3, 9) * (rng.random(9) < noisy)
    rows = np.where(rng.random((6, 9)) < np.linspace(0, 1, 6)[:, None], np.nan, rng.normal(size=9))
    for x, mean, std in zip(rows, *conditional(operator, rows, noise, std=True), strict=True):
        o = ~np.isnan(x)
        gain = Sigma[:, o] @ np.linalg.inv((Sigma + np.diag(noise))[np.ix_(o, o)])
        assert_allclose(mean, gain @ x[o], atol=1e-9)
        assert_allclose(std**2, np.diag(Sigma - gain @ Sigma[o]), atol=1e-9)


@each_estimator
def test_every_estimator_fills_and_leaves_the_rest(rng, estimator):
    X, new = np.split(factor_rows(rng, 60), 2)
    gappy = np.where(rng.random(new.shape) < 0.2, np.nan, new)
    gappy[0] = np.nan
    before, imputer = gappy.copy(), AdaptiveImputer(estimator).fit(X)
    model, gaps = imputer.covariance_estimator_, np.isnan(gappy)
    filled, std = model.impute(gappy, return_std=True)
    assert_array_equal(gappy, before)
    assert_array_equal(filled, imputer.transform(gappy))
    assert_array_equal(filled[~gaps], new[~gaps])
    assert_array_equal(filled[0], model.location_)
    assert_allclose(std[0] ** 2, model.operator_.diagonal())
    assert_array_equal(std > 0, gaps)
    assert np.mean((filled - new)[1:][gaps[1:]] ** 2) < 0.85 * np.mean(new**2)


def test_a_series_is_filled_from_the_rows_nearby(rng):
    X = factor_rows(rng, 40).cumsum(axis=0)
    gaps = rng.random(X.shape) < 0.1
    gappy, imputer = np.where(gaps, np.nan, X), AdaptiveImputer()
    filled, alone = imputer.fit_transform(gappy), imputer.covariance_estimator_.impute(gappy)
    assert_array_equal(filled[~gaps], X[~gaps])
    assert_array_equal(imputer.transform(gappy[::-1]), filled[::-1])
    assert np.linalg.norm(filled - X) < np.linalg.norm(alone - X)


@pytest.mark.parametrize("share_of_others", [0, 0.2])
def test_a_column_that_never_varies_is_filled_with_its_value(rng, share_of_others):
    X = np.c_[factor_rows(rng, 30, 20), np.full(30, 7.0)]
    X[rng.random(X.shape) < np.r_[[share_of_others] * 20, 0.2]] = np.nan
    assert_allclose(AdaptiveImputer().fit_transform(X)[:, -1], 7, rtol=1e-9)


def test_fills_keep_labels_and_match_noise_by_name(rng):
    X = frame(rng)
    gappy, noise = X.mask(rng.random(X.shape) < 0.1), pd.Series(np.arange(6.0), X.columns)
    model = AdaptiveCovariance().fit(X)
    for table in (*model.impute(gappy, return_std=True), AdaptiveImputer().fit_transform(gappy)):
        assert table.index.equals(X.index) and table.columns.equals(X.columns)
    assert model.impute(gappy, noise=noise[::-1]).equals(model.impute(gappy, noise=range(6)))
    assert_allclose(model.impute(gappy, noise=1e-12), model.impute(gappy), atol=1e-9)


@pytest.mark.parametrize("library, make", [("polars", "DataFrame"), ("pyarrow", "table")])
def test_other_frames_come_back_in_their_own_library(rng, library, make):
    X, table = frame(rng, p=2), getattr(pytest.importorskip(library), make)
    gappy = table({"v0": [1.0, None], "v1": [None, 2.0]})
    filled = AdaptiveCovariance().fit(X).impute(gappy)
    assert type(filled) is type(gappy) and np.isfinite(np.asarray(filled["v0"])).all()
    fit = gls(table(X.to_dict("list")), [1, 1])
    assert_allclose(fit.estimate(table({"v1": [1.0], "v0": [0.0]})), fit.weights[["v1"]])


@given(st.integers(0, 999), st.integers(2, 60), st.booleans())
def test_pvalues_fall_as_scores_rise(seed, n, ties):
    rng = np.random.default_rng(seed)
    scores = np.sort(rng.integers(3, size=n) if ties else rng.normal(size=n))
    yardstick = Yardstick(scores.astype(float), rng.uniform(0.1, 1, n), rng.uniform(1, 3))
    for logs in yardstick.log_pvalues(np.linspace(-5, 9, 99)), yardstick.own_log_pvalues():
        assert np.isfinite(logs).all() and logs.max() <= 0 and np.diff(logs).max() <= 1e-12


def test_pvalues_at_the_held_out_scores_are_their_ranks():
    scores = np.arange(9.0)
    assert_allclose(np.exp(Yardstick(scores, np.ones(9)).log_pvalues(scores)), (9 - scores) / 10)


@ignore_doubts
@each_estimator
def test_every_estimator_gives_true_alarms_and_error_bars(rng, estimator):
    X, new = np.split(factor_rows(rng, 560, 70), [60])
    assert 0.3 < np.mean(AdaptiveEnvelope(estimator).fit(X).pvalues(new) < 0.5) < 0.7
    design = np.vander(np.linspace(-1, 1, 70), 2)
    fit = gls(X, design, estimator)
    assert_allclose(fit.weights @ design, np.eye(2), atol=1e-10)
    assert_allclose(fit.estimate(new).std(axis=0), np.sqrt(np.diag(fit.covariance)), rtol=0.35)
    assert not hasattr(estimator, "operator_")


@ignore_doubts
@pytest.mark.parametrize("kind", ["groups", "series", "detrended", "gaps"])
def test_rows_are_held_out_as_the_fit_holds_them_out(rng, kind):
    shares, ratios = [], []
    for _ in range(4 if kind == "gaps" else 8):  # which are slow
        X, new = np.split(factor_rows(rng, 260, 150), [60])
        groups = np.arange(60) // 2 if kind == "groups" else None
        if kind == "groups":
            X = 0.8 * factor_rows(rng, 30, 150)[groups] + 0.6 * X
        elif kind == "series":
            for i in range(1, 60):
                X[i] = 0.8 * X[i - 1] + 0.6 * X[i]
        elif kind == "detrended":
            trend = np.linalg.qr(np.vander(np.linspace(-1, 1, 60), 8))[0]
            X -= trend @ (trend.T @ X)
        else:
            X[rng.random(X.shape) < 0.1] = np.nan
        fit = gls(X, np.ones(150), groups=groups)
        ratios.append(fit.estimate(new).var() / fit.covariance[0, 0])
        shares.append(np.mean(AdaptiveEnvelope().fit(X, groups=groups).pvalues(new) < 0.2))
    most = 0.35 if kind == "series" else 0.27  # a held-out stretch is still a little like the rest
    assert 0.13 < np.mean(shares) < most and 0.7 < np.mean(ratios) < 1.5


@ignore_doubts
@pytest.mark.parametrize("alike", [0, 0.9, 1])
def test_gross_training_rows_hide_neither_each_other_nor_new_ones(rng, alike):
    X = factor_rows(rng, 41, 200)
    X[[3, 13, 20, 21, 40]] += 2 * (
        alike * rng.normal(size=200) + (1 - alike) * rng.normal(size=(5, 200))
    )
    detector = AdaptiveEnvelope().fit(X[:40])
    assert np.flatnonzero(detector.pvalues_ < 0.002).tolist() == [3, 13, 20, 21]
    assert not detector.support_[[3, 13, 20, 21]].any() and detector.pvalues(X[40:]) < 0.002


def test_training_rows_keep_their_held_out_pvalues(rng):
    X = factor_rows(rng, 40)
    X[5], X[6, :9] = np.nan, np.nan
    detector = pickle.loads(pickle.dumps(AdaptiveEnvelope(alpha=0.25).fit(X)))
    assert_array_equal(detector.pvalues(np.asfortranarray(X[::-1])), detector.pvalues_[::-1])
    assert detector.pvalues_[5] == 1 and not detector.support_[5]
    assert 9 <= np.sum(detector.predict(X) == -1) <= 11


def test_rows_with_few_observed_entries_raise_no_more_alarms(rng):
    X, new = np.split(factor_rows(rng, 500, 200), [100])
    new[:, 6:] = np.nan
    assert np.mean(AdaptiveEnvelope().fit(X).pvalues(new) < 0.05) < 0.1


def test_gls_matches_labels_by_name(rng):
    X = frame(rng)
    design = pd.DataFrame({"level": 1.0, "slope": np.arange(6.0)}, X.columns)
    fit, bare = gls(X, design[::-1]), gls(X.to_numpy(), design.to_numpy())
    assert list(fit.weights) == list(X) and list(fit.covariance) == ["level", "slope"]
    assert_allclose(fit.weights, bare.weights)
    assert_allclose(fit.covariance, bare.covariance)
    assert_allclose(fit.estimate(X.iloc[:, ::-1]).loc["row 3"], bare.estimate(X.to_numpy()[3]))
    assert_allclose(fit.estimate(design.slope[::-1])[["level", "slope"]], [0, 1], atol=1e-12)


def test_gls_follows_the_units_of_the_design(rng):
    X, design, units = factor_rows(rng, 30), rng.normal(size=(60, 2)), np.array([1e-9, 1e9])
    scaled = gls(X, design * units).covariance
    assert_allclose(scaled * np.outer(units, units), gls(X, design).covariance)


def test_no_answer_builds_a_square_matrix(rng):
    X = rng.standard_normal((12, 20_000))
    tracemalloc.start()
    AdaptiveEnvelope().fit(X).pvalues(X[:2] + 1)
    model = gls(X, np.ones(20_000)).covariance_estimator
    model.impute(np.where(X > 1, np.nan, X)[:2], noise=0.5, return_std=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40 * X.nbytes


def fitted(X):
    return AdaptiveCovariance().fit(X)


ONES = np.ones(6)


@ignore_doubts
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X: AdaptiveEnvelope().fit(X[:4]), "Too few rows to calibrate: X has 4 rows"),
        (lambda X: gls(X, ONES, groups=np.arange(20) % 3), "X has 3 groups"),
        (lambda X: gls(X[:5], np.eye(6)), "6 coefficients needs more than 6"),
        (lambda X: gls(X, np.c_[ONES, range(6), 2 * ONES]), "rank 2.*columns 0, 2 can"),
        (lambda X: gls(X, 0 * ONES), "rank 0"),
        (lambda X: gls(X, np.ones((6, 7))), "from 1 to 6 columns"),
        (lambda X: gls(X, np.ones(5)), "each of 6 variables"),
        (lambda X: gls(X, ONES * np.nan), "design"),
        (lambda X: gls(X, pd.Series(1.0, list("abcdef"))), r"unseen: \['a'"),
        (lambda X: gls(X, ONES).estimate(X.iloc[:, 1:]), r"missing: \['v0'\]"),
        (lambda X: gls(X, ONES).estimate(1.0), "y must be a row"),
        (lambda X: gls(X.mask(X > 2), ONES, bmcov.BMCovariance()), "holds NaN"),
        (lambda X: fitted(X).impute(X, noise=-1), "negative"),
        (lambda X: fitted(X).impute(X, noise=np.eye(6)), "a variance or 6"),
        (lambda X: fitted(X).impute(X.iloc[:, ::-1]), "order differs"),
        (lambda X: fitted(X).impute(X * np.inf), "infinity"),
        (lambda X: gls(X.assign(v2=np.nan), ONES), "'v2' has no observed value"),
        (lambda X: AdaptiveImputer(min_value=1, max_value=0).fit(X), "min_value exceeds"),
        (lambda X: AdaptiveImputer(min_value=[0, 0]).fit(X), "each of 6 variables"),
        (lambda X: AdaptiveImputer(max_value="a").fit(X), "max_value must be a number"),
        (lambda X: AdaptiveImputer(add_indicator="no").fit(X), "True or False"),
        (lambda X: AdaptiveEnvelope(alpha=5).fit(X), "alpha must be"),
        (lambda X: AdaptiveEnvelope().fit(X).pvalues(X.add_suffix("!")), "unseen"),
    ],
)
def test_bad_input_is_named(rng, call, message):
    with pytest.raises(ValueError, match=message):
        call(frame(rng))


def test_other_estimators_and_unfitted_ones_are_refused(rng):
    X = frame(rng)
    for fit in (AdaptiveEnvelope(LedoitWolf()).fit, AdaptiveImputer(LedoitWolf()).fit):
        with pytest.raises(TypeError, match="one of bmcov's"):
            fit(X)
    for use in (AdaptiveCovariance().impute, AdaptiveEnvelope().pvalues):
        with pytest.raises(NotFittedError):
            use(X)


@ignore_doubts
@pytest.mark.parametrize("estimator", [AdaptiveCovariance, bmcov.StructuredCovariance])
def test_a_refit_fills_its_gaps_from_its_own_rows(rng, estimator):
    X = factor_rows(rng, 24, 12)
    X[rng.random(X.shape) < 0.3] = np.nan
    model = estimator(missing="estimate", rows="independent")
    fit = fit_model(model, sample_for(model, X))
    fitted = fit.on(np.arange(18))
    if estimator is AdaptiveCovariance:  # which makes no choice that a refit would keep
        assert_allclose(fitted.operator.to_dense(), model.fit(X[:18]).covariance_)
        assert_allclose(fitted.mean, model.location_)
    assert not np.allclose(fitted.mean, fit.table[:18].mean(axis=0))


@ignore_doubts
def test_a_column_that_only_one_fold_observes_can_be_calibrated(rng):
    X = factor_rows(rng, 12, 8)
    X[1:, 0] = np.nan
    assert 0 < gls(X, np.ones(8)).covariance[0, 0] < np.inf


def test_copies_do_not_count_towards_the_rows_that_gls_needs(rng):
    with pytest.raises(ValueError, match="more than 8 distinct rows of noise, and X has 5"):
        gls(rng.standard_normal((5, 12)).repeat(4, axis=0), np.eye(12)[:, :8])


def test_a_measurement_is_matched_to_the_labels_of_the_design(rng):
    X = frame(rng)
    fit, y = gls(X.to_numpy(), pd.Series(np.arange(1.0, 7), X.columns)), X.iloc[0]
    assert_allclose(fit.estimate(y[::-1]), fit.weights.to_numpy() @ y.to_numpy())
    unlabelled = gls(X.to_numpy(), pd.DataFrame({"level": np.ones(6)}))
    assert_allclose(unlabelled.estimate(y), unlabelled.weights.to_numpy() @ y.to_numpy())


@pytest.mark.parametrize(
    "fitted",
    [
        lambda X, model: AdaptiveImputer(model).fit(X).covariance_estimator_,
        lambda X, model: AdaptiveEnvelope(model).fit(X).covariance_estimator_,
        lambda X, model: gls(X, np.ones(4), model).covariance_estimator,
    ],
    ids=["imputer", "envelope", "gls"],
)
def test_a_half_life_goes_by_date_as_in_the_estimators_own_fit(rng, fitted):
    X = rng.normal(size=(80, 4)) * np.linspace(2, 1, 80)[:, None]
    newest_first = pd.DataFrame(X, pd.date_range("2020", periods=80))[::-1]
    model = AdaptiveCovariance(halflife=10)
    assert_allclose(fitted(newest_first, model).covariance_, model.fit(newest_first).covariance_)


def test_rows_with_nothing_observed_still_age_the_others(rng):
    X, model = rng.normal(size=(60, 4)), AdaptiveCovariance(halflife=10, missing="estimate")
    X[40:50] = np.nan
    found = AdaptiveImputer(model).fit(X).covariance_estimator_
    assert_allclose(found.covariance_, model.fit(X).covariance_)


def test_masked_values_are_never_used_as_numbers(rng):
    X, masked = rng.normal(size=(30, 6)), np.ma.masked_equal([999.0, 1, 1, 1, 1, 1], 999)
    found = gls(X, np.ones(6))
    for use in (
        found.estimate,
        lambda design: gls(X, design),
        lambda noise: found.covariance_estimator.impute(X, noise=noise),
        lambda target: AdaptiveCovariance(target=target).fit(X),
        lambda weights: AdaptiveCovariance().fit(X[:6], sample_weight=weights),
    ):
        with pytest.raises(ValueError, match="masked"):
            use(masked)
    with pytest.raises(ValueError, match=r"not shape \(2, 5\)"):
        found.estimate(np.ones((2, 5)))


def test_a_stored_index_passes_through_the_fills(rng):
    pa = pytest.importorskip("pyarrow")
    X = pd.DataFrame(rng.normal(size=(20, 3)), [f"row {i}" for i in range(20)], list("abc"))
    X.iloc[2, 1] = np.nan
    filled = AdaptiveImputer().fit_transform(pa.Table.from_pandas(X))
    assert_allclose(filled.select(list("abc")).to_pandas(), AdaptiveImputer().fit_transform(X))
    assert filled["__index_level_0__"].to_pylist() == list(X.index)


def test_a_polars_design_names_the_coefficients(rng):
    pl = pytest.importorskip("polars")
    design = pl.DataFrame({"level": np.ones(6), "slope": np.arange(6.0)})
    assert list(gls(rng.normal(size=(30, 6)), design).covariance) == ["level", "slope"]
