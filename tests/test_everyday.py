"""Small tables of kinds that users report. Scores and losses are in nats a variable."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.random import default_rng
from scipy import signal
from sklearn.covariance import LedoitWolf
from sklearn.datasets import load_wine

from bmcov import (
    AdaptiveCovariance,
    BMCovariance,
    DataWarning,
    StructuredCovariance,
    bm_eigenvalues,
)
from bmcov.datasets import data_directory


def fit(X, model=None):
    """The fitted model, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = (AdaptiveCovariance() if model is None else model).fit(X)
    return model, " ".join(str(w.message) for w in caught)


def factors(rng, p):
    loadings = 0.7 * rng.normal(size=(p, 3))
    sigma = loadings @ loadings.T + np.eye(p)
    return sigma / np.sqrt(np.outer(sigma.diagonal(), sigma.diagonal()))


def normal(rng, n, sigma):
    return rng.normal(size=(n, len(sigma))) @ np.linalg.cholesky(sigma).T


def loss(estimate, truth):
    ratio = np.linalg.solve(estimate, truth)
    return (np.trace(ratio) - len(truth) - np.linalg.slogdet(ratio)[1]) / 2 / len(truth)


def behind(model, X, Y):
    """How far the fitted model scores below LedoitWolf on the rows Y."""
    return (LedoitWolf().fit(X).score(Y) - model.score(Y)) / X.shape[1]


def inflation(model, X):
    return model.covariance_.diagonal() / X.var(axis=0, ddof=1)


# Too sure of a direction that few rows speak for


def test_one_tiny_cell():
    """One cell changed from 0 to 0.001 leaves the variance of other all-zero columns much as it was."""
    rng = default_rng(0)
    X = normal(rng, 100, factors(rng, 20)) * (np.arange(20) >= 4)
    before = fit(X)[0].covariance_[1, 1]
    X[7, 0] = 0.001
    after = fit(X)[0].covariance_[1, 1]
    assert after > before / 2, f"{before:.3g} became {after:.3g}"


def test_identities_with_rare_exceptions():
    """Integer columns that add to 9 in every training row, and in 99% of all rows."""
    rng = default_rng(0)
    Z = np.round(3 * normal(rng, 1540, factors(rng, 60)))
    slips = (
        (rng.random((1540, 10)) < 0.01)
        * rng.choice([-4, 4], (1540, 10))
        * (np.arange(1540) >= 40)[:, None]
    )
    Z[:, -10:] = 9 - Z[:, :10] + slips
    gap = behind(fit(Z[:40], StructuredCovariance())[0], Z[:40], Z[40:])
    assert gap < 0.1, f"{gap:.2f} behind LedoitWolf"


def test_nearly_dead_features():
    """Rectified features share a unit, and some have fired once or twice."""
    gaps = []
    for seed in range(15):
        rng = default_rng(seed)
        Z = np.maximum(normal(rng, 1100, factors(rng, 40)) + rng.normal(-0.8, 1, 40), 0)
        gaps.append(behind(fit(Z[:100])[0], Z[:100], Z[100:]))
    assert np.median(gaps) < 0.05 and max(gaps) < 1


def test_noisy_column_among_precise_ones():
    """A response with noise 0.2 beside 200 columns with noise 0.01 keeps its own conditional variance."""
    rng = default_rng(0)
    scores = rng.normal(size=(2040, 4))
    Z = np.c_[scores @ rng.normal(size=(4, 200)), scores.sum(axis=1)]
    Z += rng.normal(size=Z.shape) * np.r_[np.full(200, 0.01), 0.2]
    model = fit(Z[:40])[0]
    row = model.precision_[-1]
    stated, real = row[-1] ** -0.5, np.std((Z[40:] - model.location_) @ row / row[-1])
    assert real < 1.5 * stated, f"stated {stated:.3f}, real {real:.3f}"


def test_kappa_at_its_end():
    """When a table of flags has rank one, BMCovariance stays well conditioned, or warns."""
    X = np.zeros((16, 10))
    X[[3, 9], :2] = 1
    model, said = fit(X, BMCovariance())
    assert said or model.eigenvalues_[-1] > 1e-6 * model.eigenvalues_[0], f"kappa {model.kappa_}"


# A rule fires where it should not


def test_sorted_rows():
    """Sorting 10,000 independent rows by their total, or numbering them, leaves the variances within 10%."""
    X = normal(default_rng(0), 10_000, 0.5 + 0.5 * np.eye(10))
    for table in X[np.argsort(X.sum(axis=1))], np.c_[np.arange(10_000), X]:
        most = inflation(fit(table)[0], table).max()
        assert most < 1.1, f"a variance is {most:.2f} times the sample's"


def test_loud_days():
    """Three rows in 60 are ten times as large: be level with LedoitWolf, or name them in a warning."""
    rng = default_rng(0)
    sigma, scale = factors(rng, 100), np.where(rng.permutation(60) < 3, 10.0, 1)
    X, truth = normal(rng, 60, sigma) * scale[:, None], sigma * np.mean(scale**2)
    model, said = fit(X)
    ours, theirs = loss(model.covariance_, truth), loss(LedoitWolf().fit(X).covariance_, truth)
    assert said or ours < 1.1 * theirs, f"loss {ours:.2f}, LedoitWolf's {theirs:.2f}"


def many_factors():
    rng = default_rng(0)
    return rng.normal(size=(40, 30)) @ rng.normal(size=(30, 200)) + 0.3 * rng.normal(size=(40, 200))


def test_many_factors_are_not_detrending():
    """Independent rows with 30 factors have lost no degrees of freedom."""
    mean = inflation(fit(X := many_factors())[0], X).mean()
    assert mean < 1.15, f"the variances are {mean:.2f} times the sample's"


def test_the_published_formula_stays():
    """On rows of full rank, BMCovariance(0.7) is the paper's formula."""
    X = many_factors()
    _, s, V = np.linalg.svd(X - X.mean(axis=0))
    paper = (V.T * bm_eigenvalues(s[:39] ** 2, 200, 0.7, 39)) @ V
    gap = np.linalg.norm(fit(X, BMCovariance(0.7))[0].covariance_ - paper) / np.linalg.norm(paper)
    assert gap < 1e-8, f"{gap:.0%} from the formula"


def test_chance_twins():
    """Independent normal tables of 40 x 4 are seldom said to hold copies."""
    found = sum(
        fit(default_rng(seed).normal(size=(40, 4)))[0].groups_.max() < 39 for seed in range(20)
    )
    assert found <= 1, f"copies in {found} of 20"


def test_row_order():
    """Shuffling 20 independent rows hardly moves the estimate."""
    for sample in range(10):
        X = load_wine().data[default_rng(sample).choice(178, 20, replace=False)]
        first, *others = (
            fit(default_rng(seed).permutation(X))[0].covariance_ for seed in range(10)
        )
        moved = max(loss(other, first) for other in others)
        assert moved < 0.03, f"one order loses {moved:.3g} against another"


# A rule misses what it is for


def test_codes_for_no_data():
    """-9999 is named in a warning: in 5 cells of a column, or filling 15 rows, and with a NaN elsewhere."""
    missed = 0
    for seed in range(10):
        for count, columns, gap in (5, 3, False), (15, slice(None), False), (5, 3, True):
            rng = default_rng(seed)
            X = normal(rng, 100, factors(rng, 30)) + 5
            X[rng.choice(100, count, replace=False), columns] = -9999
            X[0, 9] = np.nan if gap else X[0, 9]
            missed += "9999" not in fit(X, AdaptiveCovariance(missing="estimate"))[1]
    assert not missed, f"no warning on {missed} of 30 tables"


def test_one_gap_changes_no_finding():
    """With 40 confounds removed from 60 rows, one NaN changes neither the warning nor much of the estimate."""
    rng = default_rng(0)
    sigma, design = factors(rng, 100), rng.normal(size=(60, 40))
    X = normal(rng, 60, sigma)
    X -= design @ np.linalg.lstsq(design, X)[0]
    whole, warned = fit(X)
    X[5, 5] = np.nan
    gappy, said = fit(X, AdaptiveCovariance(missing="estimate"))
    losses = loss(whole.covariance_, sigma), loss(gappy.covariance_, sigma)
    assert bool(said) == bool(warned) and (said or losses[1] < 2 * losses[0]), (
        f"losses {losses[0]:.3g} and {losses[1]:.3g}"
    )


def test_short_drift():
    """Sixty drifting spectra. LedoitWolf on standardised columns scores 1.59, and rows="series" 1.80."""
    if not (path := data_directory() / "extra/fermentation_ir.csv.gz").exists():
        pytest.skip("needs extra/fermentation_ir.csv.gz")
    Z = pd.read_csv(path).to_numpy(float)[:, 1:]
    score = fit(Z[400:460])[0].score(Z[460:]) / Z.shape[1]
    assert score > 1.59, f"score {score:.2f}"


def test_burn_in():
    """A chain that starts 30 deviations out spoils about one direction, or draws a warning."""
    rng = default_rng(0)
    sigma = factors(rng, 50)
    x = 30 * normal(rng, 1, sigma)[0]
    X = np.array([x := 0.9 * x + np.sqrt(0.19) * shock for shock in normal(rng, 200, sigma)])
    model, said = fit(X)
    gap = behind(model, X, normal(rng, 1000, sigma))
    assert said or gap < 0.2, f"{gap:.2f} behind LedoitWolf"


def test_newest_date_first():
    """With dates that fall, `halflife` gives the sorted frame's answer."""
    Z = default_rng(0).normal(size=(60, 12)) * np.linspace(3, 1, 60)[:, None]
    frame = pd.DataFrame(Z, index=pd.date_range("2020", periods=60))
    right = np.trace(fit(frame, AdaptiveCovariance(halflife=10))[0].covariance_)
    for order in np.arange(60)[::-1], default_rng(0).permutation(60):
        got = fit(frame.iloc[order], AdaptiveCovariance(halflife=10))[0].covariance_
        assert np.isclose(np.trace(got), right)


# What the user declares, and what the summary names


@settings(max_examples=20)
@given(seed=st.integers(0, 999), p=st.sampled_from([5, 28, 60]), kind=st.integers(0, 4))
def test_independent_rows_get_no_guess_and_an_equivariant_estimate(seed, p, kind):
    rng = default_rng(seed)
    X = rng.normal(size=(30, p))
    X = [
        X.cumsum(axis=0),
        X[:15].repeat(2, axis=0) + 0.05 * X,
        X * np.r_[1e3, np.ones(29)][:, None],
        signal.detrend(X, axis=0),
        X * (np.arange(p) > 2),
    ][kind]
    Q = np.linalg.qr(rng.normal(size=(p, p)))[0]
    model, turned = (
        fit(T, AdaptiveCovariance(standardize=False, rows="independent"))[0] for T in (X, X @ Q)
    )
    assert model.rows_ == "independent" and model.groups_.max() == 29
    assert "Discounted" not in model.summary()
    assert loss(turned.covariance_, Q.T @ model.covariance_ @ Q) < 1e-9


@pytest.mark.parametrize("estimator", [AdaptiveCovariance, StructuredCovariance, BMCovariance])
def test_constant_and_sorted_columns_are_named(estimator):
    frame = pd.DataFrame(default_rng(0).normal(size=(40, 6)), columns=list("abcdef"))
    text = " ".join(fit(frame.assign(halted=3.0, id=range(40)), estimator())[0].summary().split())
    assert "No variation in column 'halted'" in text and "order of column 'id'" in text


@pytest.mark.parametrize("standardize", [True, False])
def test_the_estimate_is_continuous_in_the_size_of_loud_rows(standardize):
    X, loud = default_rng(0).normal(size=(60, 40)), (np.arange(60) % 20 == 7)[:, None]
    fits = [
        fit(np.where(loud, size * X, X), AdaptiveCovariance(standardize=standardize))[0]
        for size in np.geomspace(2, 40, 100)
    ]
    assert np.abs(np.diff(np.log([model.operator_.trace() for model in fits]))).max() < 0.2


def test_a_discounted_row_is_named_by_its_place_in_the_users_table():
    X = default_rng(0).normal(size=(40, 200))
    X[25] *= 25
    with pytest.warns(DataWarning, match="row 25 counted for little"):
        AdaptiveCovariance(standardize=False).fit(X, sample_weight=np.arange(40) >= 5)


def test_identities_among_columns_are_not_lost_degrees_of_freedom():
    X = default_rng(0).normal(size=(15, 12))
    table = np.c_[X, X[:, :3].sum(axis=1), X[:, 3] - X[:, 4]]
    for model in AdaptiveCovariance(), BMCovariance(0.5):
        assert "Allowed for" not in fit(table, model)[0].summary()


def test_smooth_normal_curves_keep_their_small_eigenvalues():
    grid = np.arange(100)
    truth = np.exp(-(((grid - grid[:, None]) / 15) ** 2)) + 1e-4 * np.eye(100)
    samples = [normal(default_rng(seed), 40, truth) for seed in range(20)]
    scaled, plain = (
        np.median(
            [loss(fit(X, AdaptiveCovariance(standardize=s))[0].covariance_, truth) for X in samples]
        )
        for s in (True, False)
    )
    assert scaled < 1.2 * plain


@pytest.mark.parametrize("row", [5, 2950])
def test_an_absurd_cell_sets_no_floor_for_the_other_columns_wherever_it_lies(row):
    X = default_rng(0).normal(size=(3000, 10))
    X[row, 0] = -9999
    np.testing.assert_allclose(fit(X)[0].covariance_.diagonal()[1:], X.var(axis=0)[1:], rtol=0.06)
