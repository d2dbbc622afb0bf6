import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmcov.spectra import secular


def assert_matches_dense(ell, weights):
    """Compare functions of the downdated matrix, which stay well defined when eigenvalues tie."""
    mu, projections = secular.downdate(ell, weights)
    for w, values, squares in zip(weights, mu, projections, strict=True):
        z = np.sqrt(ell * w[:-1])
        remaining = np.diag(ell) - np.outer(z, z)
        np.testing.assert_allclose(values, np.linalg.eigvalsh(remaining)[::-1], atol=1e-12 * ell[0])
        for shift in ell[0] * np.array([1e-3, 1]):
            expected = z @ np.linalg.solve(remaining + shift * np.eye(len(ell)), z)
            np.testing.assert_allclose(squares @ (1 / (values + shift)), expected, 1e-9, 1e-25)


@given(
    seed=st.integers(0, 10**6),
    q=st.integers(1, 70),
    decades=st.sampled_from([0, 1e-12, 1, 4, 16]),
    ties=st.booleans(),
    sparsity=st.sampled_from([0, 0.5, 0.95]),
)
def test_downdate_matches_a_dense_solver(seed, q, decades, ties, sparsity):
    rng = np.random.default_rng(seed)
    exponents = rng.integers(0, 4, q) / 4 if ties else rng.random(q)
    ell = np.sort(10 ** (-decades * exponents))[::-1] * 7
    weights = rng.random((15, q + 1)) ** 8 * (rng.random((15, q + 1)) >= sparsity)
    weights[weights.sum(axis=1) == 0, -1] = 1
    assert_matches_dense(ell, weights / weights.sum(axis=1, keepdims=True))


@pytest.mark.parametrize("weight", [0, 1e-24, 1e-16, 1e-10])
def test_a_root_that_lands_on_a_weightless_pole(weight):
    ell = np.array([0.7, 0.5, 0.3])
    assert_matches_dense(ell, np.array([[0.5 - weight, weight, 0.5, 0]]))


def test_ordinary_and_tied_spectra_need_no_dense_refit(rng, monkeypatch):
    monkeypatch.delattr(secular, "_downdate_densely")
    U = np.linalg.qr(rng.standard_normal((150, 150)))[0]
    for ell in (rng.random(150), rng.integers(1, 4, 150) * 1.0, np.geomspace(1, 1e-16, 150)):
        ell = np.sort(ell)[::-1]
        mu, _ = secular.downdate(ell, np.c_[U**2, np.zeros(150)])
        np.testing.assert_allclose(mu.sum(axis=1), ell.sum() - U**2 @ ell, rtol=1e-12)


@given(
    seed=st.integers(0, 10**6),
    shape=st.sampled_from([(60, 200), (130, 125), (300, 40)]),
    decades=st.sampled_from([0, 1, 3]),
)
def test_rough_projections_average_to_the_exact_ones(seed, shape, decades):
    X = np.random.default_rng(seed).standard_normal(shape) * np.logspace(0, decades, shape[1])
    U, singular, _ = np.linalg.svd(X, full_matrices=False)
    slack = 1 - np.sum(U**2, axis=1)
    ell, weights = singular**2, np.c_[U**2, np.where(slack < 1e-13, 0, slack)]
    mu, rough = secular.rough_downdate(ell, weights)
    exact = secular.downdate(ell, weights)[1]
    assert (mu <= ell * (1 + 1e-12)).all() and (mu[:, :-1] >= ell[1:] * (1 - 1e-12)).all()
    errors = rough.mean(axis=0) / exact.mean(axis=0) - 1
    assert np.sqrt(np.mean(errors**2)) < np.sqrt(2 / len(X)) / 4  # of the means' sampling error


@pytest.mark.parametrize("sparsity", [0, 0.95])
def test_rough_projections_keep_their_sum_among_ties_and_zeros(rng, sparsity):
    ell = np.sort(rng.integers(1, 4, 70) * 1.0)[::-1]
    weights = rng.random((300, 71)) ** 8 * (rng.random((300, 71)) >= sparsity) + np.eye(71)[0] / 100
    weights /= weights.sum(axis=1, keepdims=True)
    mu, projections = secular.rough_downdate(ell, weights)
    assert (mu >= 0).all() and (projections >= 0).all()
    np.testing.assert_allclose(projections.sum(axis=1), weights[:, :-1] @ ell, rtol=1e-9)


def test_rough_projections_keep_the_trace_of_a_large_flat_table(rng):
    U, singular, _ = np.linalg.svd(rng.standard_normal((250, 500)), full_matrices=False)
    ell, weights = singular**2, np.c_[U**2, np.zeros(250)]
    rough, exact = (f(ell, weights)[1] for f in (secular.rough_downdate, secular.downdate))
    np.testing.assert_allclose(rough.sum(axis=1), exact.sum(axis=1), rtol=1e-9)
    np.testing.assert_allclose(rough[:, -1], exact[:, -1], rtol=1e-9)
