"""The answers respect what the estimate promises, and scikit-learn's habits."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.random import default_rng
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.covariance import LedoitWolf
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from test_answers import factor_rows, frame, ignore_doubts

import bmcov
from bmcov import AdaptiveCovariance, AdaptiveEnvelope, AdaptiveImputer, DataWarning, gls

both = pytest.mark.parametrize("estimator", [AdaptiveCovariance, bmcov.StructuredCovariance])


@pytest.mark.parametrize("seed", range(6))
def test_no_level_of_a_full_set_of_dummies_is_set_aside(seed):
    rng = default_rng(seed)
    X = np.c_[rng.normal(size=(100, 6)), np.eye(3)[rng.choice(3, 100, p=[0.6, 0.25, 0.15])]]
    detector = AdaptiveEnvelope().fit(X)
    assert detector.support_.all()
    assert (detector.predict(X * (np.arange(9) < 6)) == -1).all()  # in no category


def test_a_broken_relation_between_quiet_columns_raises_an_alarm(rng):
    billed = (rng.random(300) < 0.2) * rng.gamma(5, 1, 300)
    X = np.c_[rng.normal(size=(300, 6)), billed, billed * rng.normal(1, 0.03, 300)]
    unpaid = np.c_[rng.normal(size=(50, 6)), np.tile([5, 0], (50, 1))]
    assert (AdaptiveEnvelope().fit(X).predict(unpaid) == -1).all()


def test_a_category_is_not_set_aside(rng):
    X = np.c_[rng.normal(size=(4600, 7)), rng.random(4600) < 0.1]
    detector = AdaptiveEnvelope(alpha=0.01).fit(X[:600])
    assert detector.support_.all() and np.mean(detector.predict(X[600:]) == -1) < 0.025


@ignore_doubts
def test_trimming_does_not_raise_the_rate_on_clean_digits(rng):
    rates = []
    for _ in range(10):
        X = rng.permutation(load_digits().data)
        rates.append(np.mean(AdaptiveEnvelope().fit(X[:150]).pvalues(X[150:650]) < 0.05))
    assert 0.025 < np.mean(rates) < 0.065


@ignore_doubts
@settings(max_examples=10)
@given(st.integers(0, 999), st.sampled_from([1e-6, 1, 1e9]), st.sampled_from([0, 1, -0.1]))
def test_a_constant_sensor_alarms_when_it_moves_and_not_before(seed, unit, value):
    X = np.c_[np.full(80, value), unit * factor_rows(default_rng(seed), 80, 30)]
    detector, new = AdaptiveEnvelope(alpha=0.01).fit(X[:40]), X[40:].astype(np.float32)
    assert np.median(detector.pvalues(new)) > 0.1
    new[:, 0] -= 0.01
    assert np.all(detector.predict(new) == -1)
    assert np.all(detector.contributions(new)[:, 0] == -np.inf)


@ignore_doubts
@both
def test_a_variable_with_no_spread_stays_put_in_a_kalman_update(rng, estimator):
    X = np.c_[factor_rows(rng, 30, 5), np.full(30, 2.0)]
    mean, std = estimator().fit(X).impute(X[:3] + 1, noise=0.01, return_std=True)
    assert np.all(mean[:, -1] == 2) and not std[:, -1].any() and std[:, :-1].all()


@both
def test_cash_is_the_least_risky_portfolio(rng, estimator):
    returns = (0.01 * frame(rng, 60)).assign(cash=0.0)
    with pytest.warns(DataWarning, match="rest on column 'cash'"):
        found = gls(returns, np.ones(7), estimator())
    assert_allclose(found.weights.iloc[0], np.eye(7)[-1], atol=1e-6)


@pytest.mark.parametrize("k", [1, 3])
def test_a_design_outside_the_span_of_the_noise_is_doubted(rng, k):
    X, design = factor_rows(rng, 200), rng.normal(size=(60, k)) + 1
    with pytest.warns(DataWarning, match="rest on a combination"):
        gls(X - X.mean(axis=1, keepdims=True), design)


def test_where_few_rows_cannot_show_that_span_the_error_bar_is_right(rng):
    X = factor_rows(rng, 430)
    X -= X.mean(axis=1, keepdims=True)
    found = gls(X[:30], np.ones(60))
    assert 0.5 < found.estimate(X[30:]).std() / np.sqrt(found.covariance[0, 0]) < 1.5


@pytest.mark.filterwarnings("error")
def test_a_design_that_is_referenced_like_the_noise_is_not(rng):
    X, design = factor_rows(rng, 200), rng.normal(size=(60, 3))
    found = gls(X - X.mean(axis=1, keepdims=True), design - design.mean(axis=0))
    assert found.covariance.diagonal().min() > 1e-3


@pytest.mark.parametrize("n", [30, 60, 300])
@pytest.mark.parametrize("make", [lambda X: np.cov(X.T), lambda X: LedoitWolf().fit(X).covariance_])
def test_a_target_made_from_the_rows_is_set_aside(rng, n, make):
    X, others = np.split(factor_rows(rng, 2 * n, 100), 2)
    with pytest.warns(DataWarning, match="made from them"):
        model = AdaptiveCovariance(target=make(X)).fit(X)
    assert_allclose(model.covariance_, AdaptiveCovariance().fit(X).covariance_)
    assert "made from them" not in AdaptiveCovariance(target=make(others)).fit(X).summary()


def test_alarms_survive_rounding_and_follow_alpha(rng):
    X = factor_rows(rng, 40, 100)
    steps = make_pipeline(PCA(20, svd_solver="full"), detector := AdaptiveEnvelope(alpha=0.2))
    assert_array_equal(steps.fit_predict(X), steps.predict(X.astype(np.float32)))
    detector.set_params(alpha=0.5)
    assert np.sum(steps.predict(X) == -1) == 20 and detector.offset_ == np.log(0.5)


def test_a_wide_envelope_is_small_and_answers_as_all_its_refits_would(rng, monkeypatch):
    X, new = np.split(factor_rows(rng, 80, 20_000), [40])
    detector = AdaptiveEnvelope().fit(X)
    assert len(pickle.dumps(detector)) < 3 * X.nbytes
    monkeypatch.setattr("bmcov.answers.alarms._ROOM", 10**9)
    assert abs(np.mean(detector.pvalues(new) - AdaptiveEnvelope().fit(X).pvalues(new))) < 0.05


def test_contributions_are_errors_given_the_rest_of_the_row(rng):
    X, new = frame(rng, 50), frame(rng, 3)
    new.iloc[0, 2] = np.nan
    detector = AdaptiveEnvelope().fit(X)
    found, model = detector.contributions(new), detector.covariance_estimator_
    mean, std = model.impute(new.assign(v4=np.nan), return_std=True)
    assert_allclose(found.v4, (new.v4 - mean.v4) / std.v4)
    assert found.isna().equals(new.isna())


def test_the_envelope_names_slow_columns_and_points_to_the_monitor(rng):
    X = frame(rng, 60, 50)
    assert "AdaptiveMonitor" not in AdaptiveEnvelope().fit(X).summary()
    X["v7"] = X["v7"].cumsum()
    with pytest.warns(DataWarning, match="column 'v7'.*AdaptiveMonitor"):
        AdaptiveEnvelope().fit(X)
    told = AdaptiveEnvelope().set_params(covariance_estimator__rows="independent")
    assert "AdaptiveMonitor" not in told.fit(X).summary()


@ignore_doubts
@pytest.mark.parametrize("halflife", [0.01, 0.5, 3])
def test_a_short_half_life_is_named(rng, halflife):
    detector = AdaptiveEnvelope(AdaptiveCovariance(halflife=halflife))
    with pytest.raises(ValueError, match="halflife"):
        detector.fit(rng.normal(size=(100, 8)), groups=np.arange(100) // 20)


def test_refits_that_memory_cannot_hold_are_refused_at_once(rng, monkeypatch):
    X = rng.normal(size=(20, 100_000))
    monkeypatch.setattr("bmcov.tables.limits.available_memory", lambda: 3 * X.nbytes)
    for call in AdaptiveEnvelope().fit, lambda X: gls(X, np.ones(100_000)):
        with pytest.raises(MemoryError, match="Refitting a table of 20 x 100,000"):
            call(X)


@pytest.mark.filterwarnings("ignore:Skipping features")
@ignore_doubts
@pytest.mark.parametrize("keep", [False, True])
@pytest.mark.parametrize("library", ["numpy", "pandas", "polars", "pyarrow"])
def test_empty_columns_and_indicators_are_as_in_scikit_learn(rng, keep, library):
    X = frame(rng).reset_index(drop=True).assign(v2=np.nan)
    X.iloc[0, 4] = np.nan
    options = {"keep_empty_features": keep, "add_indicator": True}
    theirs = SimpleImputer(**options).set_output(transform="pandas").fit_transform(X)
    module = pytest.importorskip(library)
    make = {"numpy": "array", "pandas": "DataFrame", "polars": "from_pandas", "pyarrow": "table"}
    table = getattr(module, make[library])(X)
    ours = AdaptiveImputer(**options).fit_transform(table)
    assert type(ours) is type(table)
    framed = AdaptiveImputer(**options).set_output(transform="pandas").fit_transform(table)
    assert library == "numpy" or list(framed) == list(theirs)
    assert_array_equal(
        framed,
        ours if library == "numpy" else ours.to_pandas() if hasattr(ours, "to_pandas") else ours,
    )
    assert_allclose(framed[1:], theirs[1:])
    assert framed.iloc[0, 3 + keep] == pytest.approx(
        AdaptiveImputer().fit_transform(X.drop(columns="v2")).v4[0]
    )


@ignore_doubts
@pytest.mark.parametrize("kind", ["coordinates", "variances", "matrix", "frame", "operator"])
def test_an_empty_column_leaves_a_parameter_with_an_entry_for_each_column(rng, kind):
    X, earlier = frame(rng).assign(v2=np.nan), frame(rng)
    X.iloc[0, 4] = np.nan
    operator = AdaptiveCovariance().fit(earlier.iloc[:, ::-1]).operator_
    matrix, seen = operator.to_frame().loc[X.columns, X.columns].to_numpy(), X.columns != "v2"
    whole, part = {
        "coordinates": (np.arange(len(seen)), np.flatnonzero(seen)),
        "variances": (matrix.diagonal(), matrix.diagonal()[seen]),
        "matrix": (matrix, matrix[seen][:, seen]),
        "frame": (operator.to_frame(), matrix[seen][:, seen]),
        "operator": (operator, matrix[seen][:, seen]),
    }[kind]

    def filled(table, value):
        if kind == "coordinates":
            model = bmcov.StructuredCovariance(coordinates=value, missing="estimate")
        else:
            model = AdaptiveCovariance(target=value, missing="estimate")
        return AdaptiveImputer(model).fit_transform(table)

    assert_allclose(filled(X, whole), filled(X.loc[:, seen], part), rtol=1e-6)
    assert_allclose(filled(X, part), filled(X.loc[:, seen], part))


def test_limits_clip_the_fills_alone(rng):
    X = frame(rng, 40)
    gappy, low = X.mask(rng.random(X.shape) < 0.3), pd.Series(-np.inf, X.columns)
    low["v0"] = 0
    free = AdaptiveImputer().fit_transform(gappy)
    found = AdaptiveImputer(min_value=low[::-1], max_value=0.5).fit_transform(gappy)
    assert_allclose(found, gappy.fillna(free.clip(low, 0.5, axis=1)))


def test_integers_that_floats_cannot_hold_are_named(rng):
    X = frame(rng).assign(key=2**60 + np.arange(20))
    with pytest.warns(DataWarning, match="integers in column 'key'"):
        AdaptiveImputer().fit_transform(X)


def test_the_imputers_default_can_be_tuned(rng):
    imputer = AdaptiveImputer().set_params(covariance_estimator__standardize=False)
    assert not imputer.fit(frame(rng)).covariance_estimator_.standardized_


def test_the_rows_to_score_are_no_metadata():
    assert list(AdaptiveCovariance().get_metadata_routing().score.requests) == ["sample_weight"]


def test_stacks_run_under_any_backend(rng):
    X = rng.normal(size=(3, 30, 4))
    with joblib.parallel_config(backend="multiprocessing"):
        assert_allclose(bmcov.covariances(X)[2], AdaptiveCovariance().fit(X[2]).covariance_)


@pytest.mark.parametrize(
    "stack",
    [
        [[1.0, 2], [3], [4, 5]],
        [[[1.0, 2], [3]], [[1.0, 2], [3, 4]]],
        [np.eye(3), [[1.0, 2, 3], [3]]],
        [[np.eye(3), np.ones((4, 3))]] * 2,
        [np.ones((2, 5, 3)), np.ones((2, 6, 3))],
    ],
)
def test_ragged_stacks_are_named(stack):
    with pytest.raises(ValueError, match="X is ragged"):
        bmcov.covariances(stack)


@ignore_doubts
def test_a_pixel_that_has_not_moved_yet_is_not_taken_for_exact(rng):
    X = load_digits().data
    X, real, stated = X[:, X.std(axis=0) > 0], [], []
    for _ in range(10):
        found = gls(rng.permutation(X)[:40], X.std(axis=0))
        real.append(found.estimate(X).var())
        stated.append(found.covariance[0, 0])
    assert 0.5 < np.mean(real) / np.mean(stated) < 2


@ignore_doubts
@pytest.mark.parametrize(("n", "p", "size"), [(40, 200, 300), (200, 10, 15)])
def test_wild_cells_in_one_column_do_not_hide_each_other(rng, n, p, size):
    X = factor_rows(rng, n, p)
    X[::13, 3] += size * X[:, 3].std()
    assert np.flatnonzero(~AdaptiveEnvelope().fit(X).support_).tolist() == list(range(0, n, 13))


@ignore_doubts
def test_equal_rows_keep_the_fills_of_their_own_covariates(rng):
    batch = np.arange(60) % 2
    X = np.c_[100 * batch + rng.normal(size=60), np.arange(60) // 2 % 2]
    X[:2, 0] = np.nan
    found = AdaptiveImputer().fit_transform(X, covariates=batch.astype(str))
    assert_allclose(found[:2, 0], [0, 100], atol=1)


def test_indicators_beside_numbered_columns_suit_a_pipeline(rng):
    X = pd.DataFrame(factor_rows(rng, 30, 4)).mask(np.eye(30, 4, dtype=bool))
    assert make_pipeline(AdaptiveImputer(add_indicator=True), PCA(2)).fit(X)[-1].n_features_in_ == 8


def test_a_narrow_tables_own_covariance_is_noticed_too(rng):
    with pytest.warns(DataWarning, match="made from them"):
        AdaptiveCovariance(target=np.cov((X := factor_rows(rng, 12, 5)).T)).fit(X)
