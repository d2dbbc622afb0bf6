"""AdaptiveMonitor, and the two functions that it shares with the envelope."""

import pickle
import tracemalloc
import warnings
from copy import deepcopy
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from sklearn.base import clone
from sklearn.covariance import LedoitWolf
from sklearn.exceptions import NotFittedError
from sklearn.utils import estimator_checks
from test_operator import of_kind

from bmcov import (
    AdaptiveCovariance,
    AdaptiveMonitor,
    BMCovariance,
    DataWarning,
    QISCovariance,
    StructuredCovariance,
)
from bmcov.gaps.fills import entry_errors
from bmcov.gaps.observed import Precision
from bmcov.plots import plot_alarms
from bmcov.rows.series import column_memory

ignore_doubts = pytest.mark.filterwarnings("ignore::bmcov.DataWarning")
N = 60  # rows of history


def sensors(n, p=12, slow=3, seed=0):
    """Correlated steps of variance 2, which the first columns accumulate."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n + 300, p)) + rng.standard_normal((n + 300, 1))
    X[:, :slow] = signal.lfilter([1], [1, -0.98], X[:, :slow], axis=0)
    return X[300:]


def dated(X):
    names = [f"s{j}" for j in range(X.shape[1])]
    return pd.DataFrame(X, pd.date_range("2024-01-01", periods=len(X), freq="h"), names)


def quick(**parameters):
    return AdaptiveMonitor(QISCovariance(), **parameters)


def said(monitor):
    return " ".join(monitor.summary().split())


@cache
def _started():
    return AdaptiveMonitor().fit(sensors(400)[:N])


def started():
    """A monitor, and the rows that follow its history."""
    return deepcopy(_started()), sensors(400)[N:]


@given(st.sampled_from(["plain", "scaled", "triangular"]), st.integers(0, 999), st.floats(0, 0.9))
def test_entry_errors_are_those_of_the_dense_matrix(kind, seed, share):
    rng = np.random.default_rng(seed)
    operator, dense = of_kind(kind, seed, 9, seed % 10)
    row, noise = operator.sample(1, rng), operator.diagonal() * (rng.random(9) < share)
    seen = (rng.random(9) > share) | (np.arange(9) == 4)
    Q = np.linalg.inv((dense + np.diag(noise))[np.ix_(seen, seen)])
    errors, distances = entry_errors(Precision(operator), np.where(seen, row, np.nan), noise)
    assert_allclose(errors[0, seen], Q @ row[0, seen] / np.sqrt(Q.diagonal()), atol=1e-6)
    assert_allclose(distances, row[0, seen] @ Q @ row[0, seen], rtol=1e-6)
    assert np.isnan(errors[0, ~seen]).all()


@given(st.integers(0, 999), st.floats(-12, 12))
def test_memory_ignores_units_and_odd_columns(seed, power):
    X = sensors(80, 5, 2, seed)
    odd = np.c_[np.ones(80), np.full(80, np.nan), np.arange(80)]
    memory = column_memory(np.c_[X, odd])
    assert_allclose(column_memory(np.c_[(X + 5) * 10**power, odd]), memory, atol=1e-9)
    assert_array_equal(memory[5:], [0, 0, 1])


@pytest.mark.parametrize("draw", ["standard_cauchy", "flags", "signs"])
def test_memory_is_seldom_found_by_chance(draw):
    rng = np.random.default_rng(0)
    X = rng.standard_cauchy((200, 40, 30))
    X = {"flags": 1.0 * (X > 6), "signs": np.sign(X) * (np.abs(X) > 8)}.get(draw, X)
    assert np.mean([column_memory(table, 0.02).any() for table in X]) <= 0.04


@ignore_doubts
@pytest.mark.parametrize(
    "kind", ["slow", "heavy tails", "rare flags", "recurring spikes", "coarse"]
)
def test_the_stated_rate_holds(kind):
    X, rng = sensors(600), np.random.default_rng(1)
    if kind == "heavy tails":
        X[:, 3:] /= np.sqrt(rng.chisquare(3, (600, 1)))
    if kind == "rare flags":
        X[:, 6:] = rng.random((600, 6)) < [0.005, 0.01, 0.01, 0.03, 0.05, 0.1]
    if kind == "recurring spikes":
        X[:, 5] += 12 * (rng.random(600) < 0.08)
    if kind == "coarse":
        X = np.round(X * np.r_[np.full(3, 0.1), np.ones(9)])
    pvalues = quick().fit(X[:100]).partial_fit(X[100:]).pvalues_
    assert 0.025 < np.mean(pvalues < 0.05) < 0.08
    assert 0.4 < np.mean(pvalues < 0.5) < 0.6


@ignore_doubts
@settings(max_examples=8)
@given(st.sets(st.integers(1, 34), max_size=34))
def test_rows_may_be_split_anyhow_and_pickled_between(cuts):
    X = sensors(55)
    X[30], X[40:, 0] = 99, X[40:, 0] + 30
    whole = quick().fit(X[:20])
    parts, pvalues = deepcopy(whole), []
    for part in np.split(X[20:], sorted(cuts)):
        parts = pickle.loads(pickle.dumps(parts)).partial_fit(part[0] if len(part) == 1 else part)
        pvalues.extend(parts.pvalues_)
    assert_allclose(pvalues, whole.partial_fit(X[20:]).pvalues_, rtol=1e-9)
    assert_allclose(parts.covariance_, whole.covariance_, rtol=1e-9)
    assert_allclose(parts.location_, whole.location_, rtol=1e-9)


def test_a_row_is_judged_only_from_those_before_it():
    monitor, X = started()
    shorter = AdaptiveMonitor().fit(sensors(400)[:35])
    assert_array_equal(shorter.pvalues_, monitor.pvalues_[:35])
    before = pickle.dumps(monitor)
    watched, _ = monitor.pvalues(X[:30]), monitor.contributions(X[:30])
    assert pickle.dumps(monitor) == before
    assert monitor.partial_fit(X[:1]).pvalues_ == watched[0]


def test_the_forecast_is_that_of_the_next_row():
    monitor, X = started()
    errors = []
    for row in X[:100]:
        errors.append(monitor.operator_.whiten(row - monitor.location_))
        assert_allclose(monitor.covariance_, monitor.operator_.to_dense())
        monitor.partial_fit(row)
    assert 0.8 < np.mean(np.square(errors)) < 1.3


@ignore_doubts
def test_memory_is_bounded_by_the_window_and_holds_nothing_of_the_callers():
    X = sensors(500)
    monitor = quick(window=30).fit(X[:N]).partial_fit(X[N:100]).partial_fit(X[100])
    size = len(pickle.dumps(monitor))
    assert len(pickle.dumps(monitor.partial_fit(X[101:-1]).partial_fit(X[-1]))) < 1.05 * size
    location = monitor.location_
    X[:] = 0
    assert_array_equal(monitor.location_, location)


@ignore_doubts
def test_a_wide_table_needs_no_square_matrix():
    X = sensors(32, 4000)
    tracemalloc.start()
    monitor = AdaptiveMonitor().fit(X[:20]).partial_fit(X[20:30])
    X[30, ::2] = np.nan
    assert monitor.contributions(X[30:]).shape == (2, 4000)
    assert monitor._repr_html_() and "covariance_" not in vars(monitor)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4000**2 * 8 / 2


@pytest.mark.parametrize("value", [30, -9999, 1e308])
@pytest.mark.parametrize("columns", [0, 5, slice(None)])
def test_gross_rows_teach_nothing(columns, value):
    monitor, X = started()
    clean, bad = deepcopy(monitor).partial_fit(X[:30]), [3, 12, 13, 14, 22]
    X[bad, columns] = value
    pvalues = monitor.partial_fit(X[:30]).pvalues_
    assert pvalues[bad].max() < 1e-3 and np.sum(pvalues < 0.01) <= len(bad) + 1
    assert_allclose(monitor.covariance_.diagonal(), clean.covariance_.diagonal(), rtol=0.6)
    X[30, 7] += 10
    assert monitor.predict(X[30:31]) == -1


@ignore_doubts
@pytest.mark.parametrize("row", [0, 5, 11, 17, 59])
def test_a_gross_row_in_the_history_does_no_harm(row):
    X = sensors(400)[:100]
    X[row], X[70, 7] = -9999, X[70, 7] + 12
    pvalues = AdaptiveMonitor().fit(X[:N]).pvalues(X[N:])
    assert pvalues[10] < 0.01 and np.sum(pvalues < 0.01) <= 3


@pytest.mark.parametrize(("column", "bias"), [(0, 28), (5, 8), (5, 1e4)])
def test_a_lasting_fault_rings_until_it_is_learned(column, bias):
    monitor, X = started()
    X[:, column] += bias
    assert np.mean(monitor.predict(X[:20]) == -1) >= 0.9
    assert np.mean(np.abs(monitor.contributions(X[:40])).argmax(axis=1) == column) >= 0.9
    X[90, 7] += 15
    pvalues = monitor.partial_fit(X[:100]).pvalues_
    assert pvalues[:5].max() < 0.05 and np.mean(pvalues[20:] < 0.05) < 0.15 and pvalues[90] < 0.01


@ignore_doubts
@pytest.mark.parametrize("upset", ["frozen", "blank", "louder", "quieter"])
def test_the_monitor_recovers_from(upset):
    X = sensors(420)
    if upset in ("frozen", "blank"):
        X[60:160] = X[59] if upset == "frozen" else np.nan
    else:
        X[60:] *= 100 if upset == "louder" else 0.01
    X[400, 7] += 12 * X[300:, 7].std()
    estimator = AdaptiveCovariance(missing="estimate", rows="independent")
    pvalues = AdaptiveMonitor(estimator).fit(X[:N]).partial_fit(X[N:]).pvalues_
    assert np.mean(pvalues[-180:] < 0.05) < 0.1 and pvalues[-20] < 0.01


@ignore_doubts
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_constant_column_that_moves_is_blamed_in_any_units(unit):
    X = np.c_[sensors(70) * unit, np.full(70, 0.3), 0.1 * np.arange(70)]
    monitor = AdaptiveMonitor().fit(X[:N])
    assert monitor.pvalues(X[N:]).min() > 0.001 and not monitor.contributions(X[N:])[:, 12:].any()
    assert "columns 12, 13" in monitor.summary()
    for column in 12, 13:
        Y = X[N:].copy()
        Y[4:, column] -= 1e-6
        assert monitor.predict(Y)[4] == -1 and monitor.contributions(Y)[4, column] == -np.inf
        assert np.abs(monitor.contributions(Y)[4]).argmax() == column


@ignore_doubts
def test_a_counter_may_grow_far_beyond_the_window():
    X = np.c_[sensors(400, 3, 0), 0.1 * np.arange(400)]
    assert not quick().fit(X[:20]).contributions(X[20:])[:, 3].any()


@ignore_doubts
@pytest.mark.parametrize("gaps", [False, True])
def test_the_rounding_of_a_float32_counter_is_not_noise(gaps):
    X = np.c_[sensors(300, 5), 1021 + np.arange(300) / 60].astype(np.float32)
    X[100:140, 5] = np.nan if gaps else X[100:140, 5]
    monitor = AdaptiveMonitor().fit(X[:N])
    assert not np.nansum(np.abs(monitor.contributions(X[N:])[:, 5]))
    assert_array_equal(monitor.pvalues(X[N:]), monitor.pvalues(X[N:].astype(float)))
    X[N + 5 :, 5] -= 1 / 600
    assert monitor.contributions(X[N:])[5, 5] == -np.inf


@ignore_doubts
@pytest.mark.parametrize("spacing", [2, 5, "uneven"])
def test_a_sensor_that_is_logged_less_often_keeps_its_memory(spacing):
    rng, t = np.random.default_rng(0), np.arange(300)
    total = np.cumsum(10 + rng.standard_normal(300))
    logged = rng.random(300) < 0.3 if spacing == "uneven" else t % spacing == 0
    X = np.c_[sensors(300, 4, 0), np.where(logged, total, np.nan)]
    monitor = AdaptiveMonitor().fit(X[:150])
    assert abs(monitor.location_[4] - total[150]) < 8
    assert 0.5 < monitor.covariance_[4, 4] < 2
    assert 0.6 < np.nanstd(monitor.contributions(X[150:])[:, 4]) < 1.5
    X[row := t[logged][-1], 4] += 25
    assert monitor.pvalues(X[150:])[row - 150] < 0.01


@ignore_doubts
def test_valves_hide_no_spike_and_ring_only_for_the_unusual():
    valves = np.cumsum(np.random.default_rng(0).random((400, 4)) < 0.03, axis=0) % 2
    X = np.c_[sensors(400, 8), valves]
    monitor = quick(alpha=0.01).fit(X[:200])
    assert "rare it is in columns 8, 9, 10, 11" in said(monitor)
    assert np.mean(monitor.predict(X[200:]) == -1) < 0.03
    spike, wild = X[200:201] + 8 * np.eye(12)[5], X[200:201] + 20 * np.eye(12)[9]
    assert monitor.pvalues(spike) < 3 * quick().fit(X[:200, :8]).pvalues(spike[:, :8])
    assert monitor.predict(wild) == -1 and np.abs(monitor.contributions(wild)).argmax() == 9


@ignore_doubts
def test_a_table_may_hold_nothing_but_flags():
    X = np.cumsum(np.random.default_rng(0).random((400, 6)) < 0.04, axis=0) % 2
    monitor = quick().fit(X[:150])
    assert np.mean(monitor.pvalues(X[150:]) < 0.05) < 0.08
    assert np.mean(monitor.partial_fit(X[150:]).pvalues_ < 0.05) < 0.08


@ignore_doubts
def test_the_summary_says_whether_a_trip_flag_would_ring():
    t = np.arange(151)
    X = np.c_[sensors(151, 6), t == 40, t == 150]
    monitor = AdaptiveMonitor(alpha=0.01).fit(X[:150])
    (pvalue,), summary = monitor.pvalues(X[150:]), said(monitor)
    assert 1 / 150 <= pvalue < 2.1 / 150
    assert f"column 7 gets a p-value of {pvalue:.2g}, which is no alarm" in summary
    assert "Row" not in summary  # the estimator's rows are steps
    assert "Any change is an alarm" in monitor.set_params(alpha=0.05).summary()


def test_a_total_that_is_reset_is_named_with_a_remedy_that_works():
    X = dated(sensors(250, 5))
    X["total"] = (10 + X.pop("s4")).groupby(np.arange(250) // 48).cumsum()
    with pytest.warns(DataWarning, match="total that is reset in column 'total'"):
        monitor = AdaptiveMonitor().fit(X[:100])
    assert "ignores the last readings of columns 'total'" in said(monitor)
    X["total"] = X.total.diff().where(lambda change: change >= 0)
    monitor = AdaptiveMonitor(alpha=0.01).fit(X[:100])
    assert np.mean(monitor.predict(X[100:]) == -1) < 0.03 and "reset" not in monitor.summary()


def test_the_summary_says_when_gross_rows_will_be_learned():
    monitor, X = started()
    X[[5, 15, 25], 5] += 25
    assert "recur" not in monitor.partial_fit(X[:20]).summary()
    assert "recur" in monitor.partial_fit(X[20:30]).summary()


def test_units_hardly_matter():
    monitor, X = started()
    units, origins = np.logspace(-8, 8, 12), np.logspace(-5, 11, 12)
    other = AdaptiveMonitor().fit(sensors(400)[:N] * units + origins)
    ours, theirs = monitor.contributions(X[:40]), other.contributions(X[:40] * units + origins)
    assert np.corrcoef(ours.ravel(), theirs.ravel())[0, 1] > 0.97


def test_gaps_neither_ring_nor_hide_a_fault():
    monitor, X = started()
    X = X[:200]
    X[np.random.default_rng(0).random(X.shape) < 0.2] = np.nan
    X[20:50, 0], X[70:80], X[100, 1:] = np.nan, np.nan, np.nan
    X[50, 0], X[149, 1], X[150, 1] = sensors(400)[N + 50, 0], np.nan, 100
    pvalues, errors = monitor.pvalues(X), monitor.contributions(X)
    assert_array_equal(np.isnan(errors), np.isnan(X))
    assert (pvalues[70:80] == 1).all() and pvalues[[50, 80, 100]].min() > 0.01
    assert pvalues[150] < 1e-3 and np.mean(pvalues < 0.05) < 0.1
    assert 0.7 < np.nanstd(errors[:150, :3]) < 1.3
    assert monitor.partial_fit(X[:20]).pvalues_.min() > 1e-3


@ignore_doubts
def test_a_column_may_come_late():
    X = dated(sensors(42, 5, 0))
    X.iloc[:22, 4] = np.nan
    with pytest.warns(DataWarning) as caught:
        monitor = AdaptiveMonitor().fit(X[:20])
    assert "fewer than 5 steps of column 's4'" in str(caught[0].message)
    assert np.isnan(monitor.location_[4]) and np.isnan(monitor.covariance_).sum() == 9
    assert monitor.operator_.diagonal()[4] == pytest.approx(monitor.operator_.diagonal().max())
    assert monitor.contributions(X[20:]).s4.isna().all()
    assert np.isfinite(monitor.partial_fit(X[20:30]).covariance_).all()
    assert monitor.contributions(X[30:]).s4.abs().max() < 5


def test_labels_go_out_as_they_came_in():
    X = dated(sensors(40))
    monitor = AdaptiveMonitor().fit(X[:30])
    blame = monitor.contributions(X[30:])
    assert blame.index.equals(X.index[30:]) and blame.columns.equals(X.columns)
    assert monitor.operator_.feature_names == list(monitor.feature_names_in_) == list(X)
    assert_array_equal(monitor.contributions(pl.from_pandas(X[30:])).to_numpy(), blame)
    assert_array_equal(monitor.contributions(X.iloc[30]), blame[:1])
    assert "'s0'" in monitor.summary()
    with pytest.raises(ValueError, match="learned up to 2024-01-02 06:00"):
        monitor.partial_fit(X.iloc[30]).partial_fit(X.iloc[30])


@ignore_doubts
@pytest.mark.parametrize(
    ("method", "spoil", "message"),
    [
        ("fit", lambda X: X[:19], "Too few rows.* 19 samples"),
        ("fit", lambda X: X * 0, "missing, constant or wild"),
        ("fit", lambda X: X[::-1], "time order"),
        ("partial_fit", lambda X: X[29:], "learned up to"),
        ("pvalues", lambda X: X, "learned up to"),
        ("partial_fit", lambda X: X.iloc[[30, 32, 31]], "07:00:00 follows"),
        ("partial_fit", lambda X: X.iloc[[30, 30]], "each date once"),
        ("partial_fit", lambda X: X[30:].tz_localize("UTC"), "cannot be compared"),
        ("partial_fit", lambda X: X[30:32].set_axis([X.index[30], pd.NaT]), "Row 1 has no date"),
        ("partial_fit", lambda X: X[30:].drop(columns="s3"), "missing.*s3"),
        ("partial_fit", lambda X: X.iloc[30].drop("s3"), "missing.*s3"),
        ("partial_fit", lambda X: X.iloc[30:, ::-1], "order differs"),
        ("partial_fit", lambda X: X[30:].assign(s2=np.inf), "'s2' holds infinity"),
        ("partial_fit", lambda X: X[30:].assign(s2=np.nan), "'s2' holds NaN"),
    ],
)
def test_an_error_leaves_the_monitor_as_it_was(method, spoil, message):
    X = dated(sensors(50))
    monitor = quick().fit(X[:30])
    before = pickle.dumps(monitor)
    with pytest.raises(ValueError, match=message):
        getattr(monitor, method)(spoil(X))
    assert pickle.dumps(monitor) == before


def test_so_does_an_interrupted_refit(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monitor, X = started()
    before = pickle.dumps(monitor)
    monkeypatch.setattr("bmcov.monitor.stream.fit_steps", interrupted)
    with pytest.raises(KeyboardInterrupt):
        monitor.partial_fit(X[:15])
    assert pickle.dumps(monitor) == before


@ignore_doubts
@pytest.mark.parametrize(
    "estimator",
    [
        BMCovariance(),
        StructuredCovariance(),
        AdaptiveCovariance(halflife=20, assume_centered=True),
        AdaptiveCovariance(target=1 + np.eye(12)),
    ],
)
def test_any_estimator_serves(estimator):
    X = sensors(45, slow=0)
    X[40, 3] = 20
    monitor = AdaptiveMonitor(estimator).fit(X[:25]).partial_fit(X[25:])
    assert monitor.pvalues_.argmin() == 15 and not hasattr(estimator, "operator_")
    assert monitor.location_.any() != estimator.assume_centered


@ignore_doubts
def test_parameters():
    X = sensors(30)
    for bad, error in [
        ({"alpha": 1}, "alpha"),
        ({"window": 19}, "window"),
        ({"window": 30.5}, "window"),
        ({"covariance_estimator": LedoitWolf()}, "one of bmcov's"),
    ]:
        with pytest.raises((TypeError, ValueError), match=error):
            AdaptiveMonitor(**bad).fit(X)
    nested = clone(AdaptiveMonitor().set_params(covariance_estimator__halflife=9))
    assert nested.covariance_estimator.halflife == 9
    assert nested.covariance_estimator.missing == "estimate"
    for name in "pvalues", "contributions", "predict":
        with pytest.raises(NotFittedError):
            getattr(nested, name)(X)
    assert not any(hasattr(nested, name) for name in ("location_", "covariance_", "offset_"))
    monitor = quick(alpha=0.5)
    assert_array_equal(monitor.fit_predict(X) == -1, quick().partial_fit(X).pvalues_ < 0.5)
    assert_array_equal(monitor.set_params(alpha=0.3).predict(X) == -1, monitor.pvalues(X) < 0.3)


@pytest.mark.parametrize(
    "check",
    [
        "check_no_attributes_set_in_init",
        "check_dont_overwrite_parameters",
        "check_estimators_overwrite_params",
        "check_estimators_fit_returns_self",
        "check_estimators_pickle",
        "check_estimators_dtypes",
        "check_estimators_partial_fit_n_features",
        "check_dict_unchanged",
        "check_fit_idempotent",
        "check_fit_check_is_fitted",
        "check_fit1d",
        "check_fit2d_1sample",
        "check_fit2d_predict1d",
        "check_n_features_in",
        "check_set_params",
    ],
)
def test_scikit_learns_conventions(check):
    """Its other checks fit fewer than 20 rows, or take the order of rows not to matter."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        getattr(estimator_checks, check)("AdaptiveMonitor", quick())


@pytest.mark.parametrize(
    ("kind", "axis", "sensor"),
    [
        (np.asarray, "row", "column 5"),
        (dated, "date", "s5"),
        (lambda X: dated(X).to_period(), "date", "s5"),
        (lambda X: dated(X).tz_localize("Asia/Tokyo").rename_axis("when"), "when", "s5"),
        (lambda X: pl.from_pandas(dated(X)), "row", "s5"),
    ],
)
@ignore_doubts
def test_the_plot_marks_each_alarm_with_its_sensor(kind, axis, sensor):
    X = sensors(50)
    X[40:43, 5] = 1e6
    monitor = quick(alpha=0.001).fit(kind(X)[:30])
    ax = plot_alarms(monitor, kind(X)[30:])
    ax.figure.draw_without_rendering()
    assert [text.get_text() for text in ax.get_legend().texts] == [f"{sensor} (3)"]
    assert_allclose(ax.lines[0].get_ydata(), np.maximum(monitor.pvalues(kind(X)[30:]), 1e-8))
    assert ax.get_xlabel() == axis
    with pytest.raises(TypeError, match="AdaptiveMonitor or AdaptiveEnvelope"):
        plot_alarms(QISCovariance(), X)


@ignore_doubts
@pytest.mark.parametrize("zone", ["Asia/Tokyo", "Asia/Kathmandu"])
def test_the_plot_keeps_the_time_zone(zone):
    X = pd.DataFrame(
        sensors(40), pd.date_range("2024-06-01 04:00", periods=40, freq="12min", tz=zone)
    )
    ax = plot_alarms(quick().fit(X[:20]), X[20:])
    ax.figure.draw_without_rendering()
    assert {"09:00", "11:00"} <= {label.get_text() for label in ax.get_xticklabels()}
