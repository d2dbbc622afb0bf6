"""`covariances`: stacks, their warnings and errors, and complex data."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from joblib import parallel_config
from scipy.signal import lfilter
from sklearn.covariance import LedoitWolf

from bmcov import AdaptiveCovariance, BMCovariance, DataWarning, QISCovariance, covariances
from bmcov.tables import limits


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def white(*shape):
    return (normal(*shape) + 1j * normal(*shape, seed=1)) / np.sqrt(2)


@pytest.mark.parametrize("model", [None, QISCovariance(), AdaptiveCovariance(halflife=9)])
def test_each_matrix_is_the_estimators_own(model):
    X = normal(2, 2, 20, 5)
    found = covariances(X, model)
    assert not hasattr(model, "operator_")
    assert np.allclose(covariances(X.mT, model, rowvar=True), found)
    for at in np.ndindex(2, 2):
        assert np.array_equal(found[at], (model or AdaptiveCovariance()).fit(X[at]).covariance_)


def test_frames_lists_and_masks():
    frame = pd.DataFrame(normal(30, 3), columns=list("abc"))
    expected = AdaptiveCovariance().fit(frame).to_frame()
    pd.testing.assert_frame_equal(covariances(frame), expected)
    pd.testing.assert_frame_equal(covariances(frame.T, rowvar=True), expected)
    assert np.allclose(covariances([frame[:12], frame])[1], expected)
    assert np.allclose(covariances(frame.to_numpy().tolist()), expected)
    masked = np.ma.masked_greater(normal(1, 30, 3), 1.8)
    assert masked.mask.any()
    assert np.array_equal(covariances(masked), covariances(masked.filled(np.nan)))


@pytest.mark.parametrize("backend", ["sequential", "threading"])
def test_warnings_come_once_and_errors_name_their_trial(backend):
    X = normal(8, 30, 4)
    X[np.arange(1, 8), np.arange(7), 2] = -9999
    with parallel_config(backend), pytest.warns(DataWarning) as caught:
        found = covariances(X, n_jobs=2)
    (only,) = caught
    assert str(only.message).startswith("Trials 1, 2, 3, 4, 5 and 2 more (here trial 1): Row 0")
    assert only.message.trials == list(range(1, 8)) and only.filename == __file__
    with pytest.warns(DataWarning, match="^Row 6"):
        assert np.allclose(found[7], covariances(X[7]))
    X[5, 3, 1] = np.inf
    with parallel_config(backend), pytest.raises(ValueError, match=r"Trial \(1, 1\): .* infinity"):
        covariances(X.reshape(2, 4, 30, 4), n_jobs=2)


def test_other_processes_return_their_doubts():
    X = normal(3, 30, 4)
    X[1, 0, 0] = -9999
    with pytest.warns(DataWarning, match="^Trial 1: Row 0"):
        assert np.allclose(covariances(X, n_jobs=2)[2], covariances(X[2]))


@pytest.mark.parametrize(
    ("X", "model", "message"),
    [
        (normal(5), None, "a table or a stack"),
        (normal(0, 5, 3), None, "a table or a stack"),
        ([normal(9, 3), normal(9, 4)], None, "Trial 1 does not have the 3"),
        ([pd.DataFrame(normal(9, 2), columns=c) for c in ([0, 1], [1, 0])], None, "Trial 1 has"),
        (normal(2, 9, 3), AdaptiveCovariance(standardize=2), "^standardize"),
        (normal(9, 3), LedoitWolf(), "one of bmcov's"),
        (white(9, 3), BMCovariance(), "need AdaptiveCovariance"),
        (white(2, 9, 3) * [1, np.nan, 1], None, "Trial 0: Column 1 holds NaN"),
        (np.ma.array(white(9, 3), mask=np.eye(9, 3)), None, "Column 0 holds NaN"),
    ],
)
def test_what_is_refused(X, model, message):
    with pytest.raises((ValueError, TypeError), match=message):
        covariances(X, model)


def test_a_stack_too_large_to_return_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 1e8)
    with pytest.raises(MemoryError, match="20 x 1,000 x 1,000"):
        covariances(normal(20, 3, 1000))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.integers(2, 30),
    st.integers(1, 20),
    st.booleans(),
    st.sampled_from(["auto", "series", "independent"]),
    st.sampled_from([None, 5]),
)
def test_complex_estimates_are_hermitian_and_definite(n, p, centred, rows, halflife):
    model = AdaptiveCovariance(assume_centered=centred, rows=rows, halflife=halflife)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        C = covariances(white(n, p).astype(np.complex64), model)
    assert np.array_equal(C, C.conj().T) and np.linalg.eigvalsh(C)[0] > 0


def test_many_complex_rows_give_numpys_matrix():
    Z = white(3000, 3) @ white(3, 3) + 5 - 2j
    assert np.allclose(covariances(Z), np.cov(Z.T), atol=0.03 * np.abs(np.cov(Z.T)).max())


def test_unscaled_complex_estimates_follow_a_unitary_map():
    Z, U = white(12, 20) * np.linspace(1, 4, 20), np.linalg.qr(white(20, 20))[0]
    model = AdaptiveCovariance(standardize=False, rows="independent")
    assert np.allclose(covariances(Z @ U.T + 3j, model), U @ covariances(Z, model) @ U.conj().T)


@pytest.mark.parametrize("kind", ["series", "turning", "filtered", "detrended", "repeated"])
def test_dependent_complex_rows_do_not_make_small_eigenvalues(kind):
    Z = white(160, 80)
    Q = np.linalg.qr(np.c_[np.ones(60), normal(60, 10, seed=2)])[0]
    Z = {
        "series": lfilter([0.6], [1, -0.8], Z, axis=0)[-60:],
        "turning": lfilter([0.6], [1, -0.8j], Z, axis=0)[-60:],
        "filtered": np.fft.ifft(np.fft.fft(Z[:60].T) * (abs(np.fft.fftfreq(60)) < 0.25)).T * 2**0.5,
        "detrended": Z[:60] - Q @ (Q.T @ Z[:60]),
        "repeated": Z[:30].repeat(2, axis=0),
    }[kind]
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        values = np.linalg.eigvalsh(covariances(Z))
    assert np.mean(1 / values + np.log(values) - 1) < 0.1


@pytest.mark.parametrize("seed", range(4))
def test_rounding_does_not_move_a_complex_estimate(seed):
    Z = lfilter([1], [1, -0.8], normal(40, 12, seed=seed) + 1j * normal(40, 12, seed=seed + 9))
    np.testing.assert_allclose(covariances(3 * Z) / 9, covariances(Z), atol=1e-5)


def test_a_complex_frame_may_hold_flags_but_no_text():
    Z, flag = pd.DataFrame(normal(30, 4) + 1j * normal(30, 4, seed=1)), normal(30, seed=2) > 0
    np.testing.assert_allclose(covariances(Z.assign(k=flag)), covariances(Z.assign(k=flag + 0j)))
    with pytest.raises((TypeError, ValueError), match=r"'k'.*text"):
        covariances(Z.assign(k="a"))
