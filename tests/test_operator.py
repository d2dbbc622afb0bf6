import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import cg, eigsh

from bmcov import ScaledCovariance, SpectralCovariance, TriangularCovariance
from bmcov.tables.columns import as_columns


def make(seed, p, q):
    rng = np.random.default_rng(seed)
    H = np.linalg.qr(rng.standard_normal((p, p)))[0]
    values = np.r_[rng.uniform(0.1, 5, q), np.full(p - q, 1.3)]
    return SpectralCovariance(H[:, :q], values), H, values


@given(st.integers(0, 999), st.integers(1, 9), st.integers(0, 9), st.floats(-2, 2))
def test_every_method_matches_the_dense_matrix(seed, p, q, power):
    sigma, H, values = make(seed, p, min(p, q))
    sigma, dense = sigma**power, H * values**power @ H.T
    B = np.random.default_rng(seed).standard_normal((p, 3))
    for ours, expected in [
        (sigma.to_dense(), dense),
        (sigma @ B, dense @ B),
        (sigma @ B[:, 0], dense @ B[:, 0]),
        (B.T @ sigma, B.T @ dense),
        (sigma.solve(B), np.linalg.solve(dense, B)),
        (sigma.mahalanobis(B.T), np.diag(B.T @ np.linalg.solve(dense, B))),
        (sigma.diagonal(), np.diag(dense)),
        (sigma.eigenvalues, np.linalg.eigvalsh(dense)[::-1]),
        (sigma.trace(), np.trace(dense)),
        (sigma.logdet(), np.linalg.slogdet(dense)[1]),
    ]:
        assert np.shape(ours) == np.shape(expected)
        np.testing.assert_allclose(ours, expected, rtol=1e-9, atol=1e-10)
    assert np.array_equal(sigma.to_dense(), sigma.to_dense().T)


def test_scipy_solvers_and_pickle():
    sigma, _, values = make(0, 30, 4)
    sigma, b = pickle.loads(pickle.dumps(sigma)), np.ones(30)
    np.testing.assert_allclose(cg(sigma, b, rtol=1e-12)[0], sigma.solve(b))
    np.testing.assert_allclose(eigsh(sigma, k=1, v0=b)[0], values.max())


def test_labels_in_another_order_are_refused():
    sigma = SpectralCovariance(np.eye(3, 1), [2, 1, 1], feature_names=["a", "b", "c"])
    b = pd.Series([1.0, 2, 3], index=["a", "b", "c"])
    np.testing.assert_allclose(sigma.solve(b), [0.5, 2, 3])
    for use in (sigma.solve, sigma.dot, sigma.mahalanobis, lambda x: sigma @ x.to_frame()):
        with pytest.raises(ValueError, match="'c' in the place of 'a'"):
            use(b[::-1])


@pytest.mark.parametrize(
    "combine",
    [
        lambda a, b: a + b,
        lambda a, b: a - b,
        lambda a, b: a @ b,
        lambda a, b: -a + 0.5 * b,
        lambda a, b: (a + a) / 2 - 3 * (b @ b).T,
    ],
)
def test_operators_with_labels_in_another_order_are_not_combined(combine):
    sigma, same, other, bare, renamed = (
        SpectralCovariance(np.eye(3)[:, [j]], [2, 1, 1], names)
        for j, names in [(0, "abc"), (1, "abc"), (1, "cba"), (1, None), (1, "xyz")]
    )
    expected = combine(sigma.to_dense(), same.to_dense())
    for fitting in (same, bare, renamed):
        np.testing.assert_allclose(combine(sigma, fitting) @ np.eye(3), expected)
        np.testing.assert_allclose(np.ones(3) @ combine(sigma, fitting), expected.sum(axis=0))
    with pytest.raises(ValueError, match="'c' in the place of 'a'"):
        combine(sigma, other)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SpectralCovariance(np.ones((3, 2)), [2, 1, 1]), "orthonormal"),
        (lambda: SpectralCovariance(np.eye(3, 1), [2, 1]), "basis must be 2 x q"),
        (lambda: SpectralCovariance(np.eye(3, 1), [3, 2, 1]), "must be equal"),
        (lambda: SpectralCovariance(np.eye(3, 1), [-1, 1, 1]), "negative"),
        (lambda: SpectralCovariance(np.eye(3, 1), [1, 0, 0]).solve(np.ones(3)), "no inverse"),
        (lambda: SpectralCovariance(np.eye(3, 1), [1, 1, 1]) @ np.ones(4), "Expected 3 rows"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_numpy_and_pandas_are_told_how_to_get_an_array():
    sigma = make(0, 3, 1)[0]
    for use in (np.asarray, pd.DataFrame(np.eye(3)).dot):
        with pytest.raises(TypeError, match="to_dense"):
            use(sigma)


@pytest.mark.parametrize("library, make", [("polars", "DataFrame"), ("pyarrow", "table")])
def test_reordered_columns_of_other_frames_are_refused(library, make):
    table = getattr(pytest.importorskip(library), make)
    plain = SpectralCovariance(np.eye(2, 1), [4, 1], ["a", "b"])
    assert np.allclose(plain.mahalanobis(table({"a": [2.0], "b": [3.0]})), 10)
    with pytest.raises(ValueError, match="'b' in the place of 'a'"):
        plain.mahalanobis(table({"b": [3.0], "a": [2.0]}))


KINDS = ["plain", "lazy", "scaled", "triangular", "inverse", "power"]


def of_kind(kind, seed=0, p=9, q=3):
    """An operator, and the same matrix built by NumPy."""
    rng = np.random.default_rng(seed)
    inner, H, values = make(seed, p, q)
    A = H * values @ H.T
    if kind in ("plain", "lazy"):
        return SpectralCovariance(as_columns(H[:, :q].T), values) if kind == "lazy" else inner, A
    scale = rng.uniform(0.3, 3, p)
    if kind in ("scaled", "power"):
        t, (values, V) = -0.7 if kind == "power" else 1, np.linalg.eigh(A * np.outer(scale, scale))
        return ScaledCovariance(scale, inner) ** t, V * values**t @ V.T
    T = np.diag(scale) + np.diag(rng.uniform(-0.3, 0.3, p - 1), -1)
    t = -1 if kind == "inverse" else 1
    dense = np.linalg.matrix_power(np.linalg.solve(T, np.linalg.solve(T, A).T), t)
    return TriangularCovariance(T, np.arange(p), inner) ** t, dense


@given(st.sampled_from(KINDS), st.integers(0, 999), st.integers(0, 9), st.floats(0.01, 300))
def test_a_positive_multiple_keeps_every_method(kind, seed, q, c):
    sigma, dense = of_kind(kind, seed, q=q)
    B = np.random.default_rng(seed).standard_normal((9, 2))
    for multiple in (c * sigma, sigma * np.float64(c), pickle.loads(pickle.dumps(sigma / (1 / c)))):
        assert isinstance(multiple, SpectralCovariance)
        assert kind in ("inverse", "power") or type(multiple) is type(sigma)
        white = multiple.whiten(np.eye(9))
        for ours, expected in [
            (multiple @ (B + 1j), c * dense @ (B + 1j)),
            (multiple.solve(B), np.linalg.solve(c * dense, B)),
            (multiple.diagonal(), c * dense.diagonal()),
            (multiple.logdet(), np.linalg.slogdet(c * dense)[1]),
            (multiple.eigenvalues, np.linalg.eigvalsh(c * dense)[::-1]),
            (multiple.block([8, 0, 0], slice(5)), c * dense[[8, 0, 0], :5]),
            (multiple.block(np.arange(9) > 3, -1), c * dense[4:, -1:]),
            (white.T @ (c * dense) @ white, np.eye(9)),
        ]:
            np.testing.assert_allclose(ours, expected, rtol=1e-6, atol=1e-7 * max(c, 1 / c))
    np.testing.assert_allclose(sigma.to_dense(), dense, atol=1e-7)


@pytest.mark.parametrize("c", [0, -2, 1j])
def test_other_multiples_are_no_covariance_but_still_multiply(c):
    sigma, dense = of_kind("scaled")
    assert not isinstance(c * sigma, SpectralCovariance)
    np.testing.assert_allclose((c * sigma) @ np.ones(9), c * dense.sum(axis=1))


@given(st.sampled_from(KINDS), st.integers(0, 999), st.integers(0, 9))
def test_factors_keep_the_diagonal_and_beat_it(kind, seed, k):
    sigma, dense = of_kind(kind, seed)
    loadings, specific = sigma.factors(k)
    assert loadings.shape == (9, k) and specific.min() > 0
    fitted = loadings @ loadings.T + np.diag(specific)
    np.testing.assert_allclose(fitted.diagonal(), dense.diagonal(), rtol=1e-7)
    divergences = [
        np.trace(np.linalg.solve(M, dense)) + np.linalg.slogdet(M)[1]
        for M in (fitted, np.diag(dense.diagonal()))
    ]
    assert divergences[0] <= divergences[1] + 1e-7


def test_factors_follow_the_units():
    sigma, units = of_kind("plain", p=40, q=8)[0], np.geomspace(1e-4, 1e4, 40)
    specific = ScaledCovariance(units, sigma).factors(2)[1]
    np.testing.assert_allclose(specific / units**2, sigma.factors(2)[1], rtol=1e-8)


@pytest.mark.parametrize("kind", KINDS[2:])
def test_only_a_plain_operator_has_a_basis(kind):
    sigma = of_kind(kind)[0]
    for name in ("basis", "span_eigenvalues", "null_eigenvalue"):
        assert name not in dir(sigma) and not hasattr(sigma, name) and hasattr(sigma.inner, name)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda op: op.block([9], [0]), "rows must be positions among 9"),
        (lambda op: op.block([0], ["a"]), "columns must be positions"),
        (lambda op: op.block([[0, 1]], [0]), "one-dimensional"),
        (lambda op: op.factors(10), "at most the 9"),
        (lambda op: op.factors(1.5), "k must"),
    ],
)
def test_bad_blocks_and_factors(call, message):
    with pytest.raises(ValueError, match=message):
        call(of_kind("scaled")[0])
