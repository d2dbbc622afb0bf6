"""A few gaps cost about one fit, and change the estimate little."""

import tracemalloc

import numpy as np
import pytest

from bmcov import AdaptiveCovariance, StructuredCovariance
from bmcov.estimators import adaptive
from bmcov.losses import stein
from bmcov.tables import limits


def table(n, p, gaps):
    """A table with one factor, and a copy that has gaps."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, 1)) + rng.standard_normal((n, p))
    gappy = X.copy()
    gappy.flat[rng.choice(X.size, gaps, replace=False)] = np.nan
    return X, gappy


@pytest.fixture
def cells(monkeypatch):
    """The size of each table that is fitted."""
    sizes, fit = [], adaptive.fit_adaptive
    monkeypatch.setattr(
        adaptive,
        "fit_adaptive",
        lambda X, *rest: sizes.append(np.size(getattr(X, "values", X))) or fit(X, *rest),
    )
    return sizes


@pytest.mark.parametrize(("n", "p", "gaps"), [(30, 9000, 1), (30, 9000, 60), (20_000, 5, 3)])
def test_the_work_follows_the_gaps(cells, n, p, gaps):
    X, gappy = table(n, p, gaps)
    model = AdaptiveCovariance(missing="estimate").fit(gappy)
    assert sum(cells) < 2 * X.size
    assert np.isnan(gappy).sum() == gaps and f"{gaps} missing value" in model.summary()
    assert stein(AdaptiveCovariance().fit(X).operator_, model.operator_) < 1e-3 * p


@pytest.mark.parametrize("late", [False, True])
def test_many_gaps_or_a_late_column_are_swept(cells, late):
    X, gappy = table(20, 300, 1 if late else 60)
    gappy[: 5 * late, 0] = np.nan
    AdaptiveCovariance(missing="estimate").fit(gappy)
    assert cells.count(X.size) >= 4


def test_one_gap_takes_little_memory():
    peaks = []
    for X in table(40, 20_000, 1):
        tracemalloc.start()
        AdaptiveCovariance(missing="estimate").fit(X)
        peaks.append(X.nbytes + tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 2 * peaks[0]


def test_what_cannot_fit_is_refused_before_any_fit(cells, monkeypatch):
    X, gappy = table(40, 10_000, 20_000)
    monkeypatch.setattr(limits, "available_memory", lambda: 5 * X.nbytes)
    with pytest.raises(MemoryError, match="gaps of 40 x 10,000"):
        AdaptiveCovariance(missing="estimate").fit(gappy)
    assert not cells


@pytest.mark.parametrize(
    ("model", "groups"),
    [
        (AdaptiveCovariance(halflife=20), None),
        (AdaptiveCovariance(assume_centered=True, rows="independent"), None),
        (AdaptiveCovariance(rows="series"), np.arange(40) // 10),
        (StructuredCovariance(coordinates=np.arange(600)), None),
    ],
)
def test_every_setting_is_kept(model, groups):
    X, gappy = table(40, 600, 1)
    whole = model.fit(X, groups=groups).operator_
    found = model.set_params(missing="estimate").fit(gappy, groups=groups).operator_
    assert stein(whole, found) < 0.6


def test_lost_degrees_of_freedom_are_found_from_the_part():
    X, gappy = table(40, 2000, 5)
    Q = np.linalg.qr(np.c_[np.ones(40), X[:, :8]])[0]
    gappy = (0 * gappy + X - Q @ (Q.T @ X))[:, 8:]
    assert AdaptiveCovariance(missing="estimate").fit(gappy).effective_n_ == pytest.approx(32)


@pytest.mark.parametrize("gaps", [1, 30])
def test_a_part_that_does_not_vary(gaps):
    X = np.ones((30, 1024))
    X[:, 1::4] = table(30, 256, 0)[0]
    X[np.arange(gaps), 4 * np.arange(gaps)] = np.nan
    assert np.allclose(AdaptiveCovariance(missing="estimate").fit(X).location_[::4], 1)
