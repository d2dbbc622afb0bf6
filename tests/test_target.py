"""`AdaptiveCovariance(target=)` uses a good target, and is not hurt by a bad one."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, signal, sparse
from sklearn.base import clone

import bmcov
from bmcov import AdaptiveCovariance, ScaledCovariance, SpectralCovariance
from bmcov.estimators.base import fit_model, sample_for

P = 40
TRUTH = linalg.toeplitz(0.8 ** np.arange(P)) * np.outer(*[np.linspace(1, 3, P)] * 2)
NAMES = [f"v{j}" for j in range(P)]


def rows(n=24, seed=0, truth=TRUTH):
    return np.random.default_rng(seed).standard_normal((n, len(truth))) @ linalg.cholesky(truth)


def loss(model, truth=TRUTH):
    ratio = model.precision_ @ truth
    return (np.trace(ratio) - np.linalg.slogdet(ratio)[1]) / (2 * len(truth)) - 0.5


def fit(target, X=None, **parameters):
    return AdaptiveCovariance(target=target, **parameters).fit(rows() if X is None else X)


def earlier(estimator=AdaptiveCovariance, n=30):
    return estimator().fit(pd.DataFrame(rows(n, seed=9), columns=NAMES)).operator_


def test_on_a_market_the_truth_cuts_the_loss_tenfold_and_a_shuffled_target_is_harmless():
    rng = np.random.default_rng(0)
    B = np.c_[rng.normal(0.6, 0.15, 100), 0.5 * np.eye(10)[np.arange(100) % 10]]
    truth, order = B @ B.T + np.diag(rng.uniform(0.3, 1, 100)), rng.permutation(100)
    targets = None, truth, truth[np.ix_(order, order)]
    none, right, wrong = np.mean(
        [[loss(fit(T, rows(40, seed, truth)), truth) for T in targets] for seed in range(4)], axis=0
    )
    assert right < none / 10 and wrong < none + 0.02


@pytest.mark.parametrize("kind", ["dense", "operator"])
def test_it_is_the_adaptive_estimate_of_the_whitened_rows(kind):
    operator = earlier(n=12)
    dense = TRUTH if kind == "dense" else operator.to_dense()
    X = rows(truth=dense)
    model = fit(dense if kind == "dense" else operator, X, standardize=False, rows="independent")
    own = dense.diagonal() if kind == "dense" else operator.scale**2 * operator.inner.trace() / P
    nugget = fit_model(model, sample_for(model, X)).choice.nugget
    L = np.linalg.cholesky(dense + nugget * np.diag(own))
    white = fit(None, np.linalg.solve(L, X.T).T, standardize=False, rows="independent")
    assert_allclose(model.covariance_, L @ white.covariance_ @ L.T, rtol=1e-5, atol=1e-7)
    assert model.rank_ == 23 and f"Earned {model.target_gain_:.3f}" in model.summary()


def test_a_useless_target_leaves_the_plain_estimate():
    X = rows(truth=np.eye(P))
    model = fit(TRUTH, X)
    assert_allclose(model.covariance_, fit(None, X).covariance_)
    assert model.target_gain_ == 0 and "Set aside" in model.summary()


@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_scale_does_not_matter(factor):
    for target in TRUTH, earlier(), TRUTH.diagonal():
        expected = fit(target).covariance_
        assert_allclose(fit(factor * target).covariance_, expected, atol=1e-4)


def test_a_correlation_matrix_is_rescaled_and_singular_targets_help():
    kernel, sample = linalg.toeplitz(np.exp(-((np.arange(P) / 4) ** 2))), np.cov(rows(30, 9).T)
    assert fit(kernel).standardized_
    for target in kernel, sample, sample.round(2), sample.astype(np.float32):
        assert loss(fit(target)) < loss(fit(None)) - 0.02


@pytest.mark.parametrize("kind", ["frame", "adaptive", "structured", "chained", "power"])
def test_labels_are_matched_and_the_fit_can_be_copied(kind):
    X = pd.DataFrame(rows(), columns=NAMES)
    target = {
        "frame": lambda: pd.DataFrame(TRUTH, NAMES, NAMES).iloc[::-1],
        "adaptive": earlier,
        "structured": lambda: earlier(bmcov.StructuredCovariance),
        "chained": lambda: earlier(lambda: AdaptiveCovariance(target=TRUTH)),
        "power": lambda: earlier() ** 0.9,
    }[kind]()
    model = fit(target, X)
    other = clone(model).fit(X[np.roll(NAMES, 7)])
    assert model.target_gain_ > 0 and "target=" in repr(model)
    assert_allclose(other.to_frame().loc[NAMES, NAMES], model.covariance_, atol=1e-4)
    assert_allclose(pickle.loads(pickle.dumps(model)).score(X), model.score(X))
    assert model.set_params(target=None).fit(X).score(X) == fit(None, X).score(X)


@pytest.mark.parametrize("kind", ["dense", "operator"])
def test_series_weights_covariates_and_gaps(kind):
    target, X = TRUTH if kind == "dense" else earlier(n=35), rows(30)
    series = signal.lfilter([0.6], [1, -0.8], rows(100), axis=0)[20:]
    gappy = np.where(np.random.default_rng(0).random(X.shape) < 0.1, np.nan, X)
    for table, parameters, arguments in [
        (series, {}, {}),
        (X, {"halflife": 10}, {"groups": np.arange(30) // 2}),
        (X, {}, {"covariates": rows(30, 5)[:, :4]}),
        (gappy, {"missing": "estimate"}, {}),
    ]:
        ours, plain = (
            AdaptiveCovariance(target=T, **parameters).fit(table, **arguments)
            for T in (target, None)
        )
        assert loss(ours) < loss(plain) - 0.02


@pytest.mark.parametrize("kind", ["dense", "operator"])
def test_classifiers_and_answers(kind):
    target = pd.DataFrame(TRUTH, NAMES, NAMES) if kind == "dense" else earlier()
    y, model = np.arange(530) % 2, AdaptiveCovariance(target=target)
    X = pd.DataFrame(rows(530) + np.outer(y, (-1) ** np.arange(P)) / 3, columns=NAMES).iloc[:, ::-1]
    for classifier in bmcov.AdaptiveDiscriminant(model), bmcov.LinearDiscriminant(model):
        assert classifier.fit(X[:30], y[:30]).score(X[30:], y[30:]) > 0.75
        assert classifier.covariance_estimator_.target_gain_ > 0
    envelope = bmcov.AdaptiveEnvelope(model).fit(X[:30])
    assert np.mean(envelope.predict(X[30:]) == -1) < 0.2
    assert_allclose(bmcov.gls(X[:30], np.ones(P), model).weights.to_numpy().sum(), 1)
    S, mean, row = model.fit(X[:30]).covariance_, model.location_, X[30:31].copy()
    row.iloc[0, 0] = np.nan
    expected = mean[0] + S[0, 1:] @ np.linalg.solve(S[1:, 1:], row.to_numpy()[0, 1:] - mean[1:])
    assert_allclose(model.impute(row).iloc[0, 0], expected)
    assert_allclose(model.operator_.factors(2)[0].shape, (P, 2))


@pytest.mark.filterwarnings("ignore::bmcov.DataWarning")
def test_flags_keep_their_floor():
    rng = np.random.default_rng(0)
    X = (rng.random((2030, P)) < rng.uniform(0.02, 0.3, P)).astype(float)
    for target in np.ones(P), TRUTH, np.cov(X[30:50].T):
        assert fit(target, X[:30]).score(X[50:]) > fit(None, X[:30]).score(X[50:]) - 0.02 * P


@pytest.mark.filterwarnings("ignore::bmcov.DataWarning")
@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(2, 12), st.integers(1, 8), st.integers(1, 8), st.booleans(), st.booleans())
def test_any_small_table_gives_a_positive_definite_estimate(n, p, rank, centred, operator):
    rng = np.random.default_rng([n, p, rank])
    X, B = rng.standard_normal((n, p)), np.linalg.qr(rng.standard_normal((p, min(rank, p))))[0]
    X[:, 1 : rank - 5] = 0
    target = SpectralCovariance(B, np.arange(p) < rank) if operator else B @ B.T
    model = fit(target, X, assume_centered=centred)
    assert np.linalg.eigvalsh(model.covariance_)[0] > 0 and np.isfinite(model.score(X))


def test_an_operator_builds_nothing_square():
    rng, p = np.random.default_rng(0), 20_000
    inner = SpectralCovariance(np.linalg.qr(rng.normal(size=(p, 5)))[0], [1e3] * 5 + [1] * (p - 5))
    target = ScaledCovariance(rng.uniform(1, 3, p), inner)
    X = target.sample(20, 1)
    tracemalloc.start()
    model = fit(target, X)
    model.impute(np.where(np.arange(p) < 3, np.nan, X[:1]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.target_gain_ > 0 and peak < 20 * X.nbytes


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (np.eye(P + 1), r"shape \(40, 40\)"),
        ("identity", "not str"),
        (SpectralCovariance(np.eye(3, 1), [2, 1, 1]), r"shape \(3, 3\)"),
        (np.triu(TRUTH), "symmetric"),
        (linalg.toeplitz(np.r_[1, 0.9, np.zeros(P - 2)]), "indefinite"),
        (linalg.toeplitz(np.arange(P)), "no positive variance"),
        (-np.ones(P), "negative variance"),
        (np.where(np.eye(P, k=1), np.nan, TRUTH), "finite"),
        (pd.DataFrame(TRUTH, ["x", *NAMES[1:]], NAMES), "labels of target"),
    ],
)
def test_refusals(target, message):
    with pytest.raises(ValueError, match=message):
        fit(target, pd.DataFrame(rows(), columns=NAMES))


def test_a_target_with_no_dense_or_rooted_form_is_told_how_to_get_one(rng):
    operator = AdaptiveCovariance().fit(X := rng.normal(size=(20, 5))).operator_
    for target, advice in (operator + operator, "to_dense"), (sparse.eye_array(5), "toarray"):
        with pytest.raises(ValueError, match=advice):
            AdaptiveCovariance(target=target).fit(X)
