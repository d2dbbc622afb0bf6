"""The singular Wishart density and the densities that follow from it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import i0e, logsumexp

from bmcov.theory.hciz import ToleranceError, log_hciz_series
from bmcov.theory.likelihood import adjusted_log_likelihood
from bmcov.theory.wishart import (
    log_eigenvalue_density,
    log_joint_density,
    log_orthogonal_volume,
    log_stiefel_volume,
    log_wishart_density,
)


def frame(rng, p, n):
    return np.linalg.qr(rng.normal(size=(p, n)))[0]


@given(st.integers(1, 500), st.integers(1, 500))
def test_a_frame_and_its_complement_make_an_orthogonal_matrix(n, rest):
    whole = log_stiefel_volume(n, n + rest) + log_orthogonal_volume(rest)
    assert whole == pytest.approx(log_orthogonal_volume(n + rest), rel=1e-11)


@pytest.mark.parametrize("density", [log_joint_density, log_wishart_density])
@given(st.integers(1, 4), st.integers(0, 4), st.integers(0, 2**32))
def test_rotation_order_and_signs_do_not_matter(density, n, null, seed):
    rng, p = np.random.default_rng(seed), n + null
    ell, H, G = rng.lognormal(size=n), frame(rng, p, n), frame(rng, p, p)
    sigma = np.diag(rng.lognormal(size=p))
    moved = density(ell[::-1], -G @ H[:, ::-1], G @ sigma @ G.T)
    assert moved == pytest.approx(density(ell, H, sigma), rel=1e-9)


@pytest.mark.parametrize("ell", [0.1, 3.0, 40.0])
def test_one_observation_of_two_variables_has_a_bessel_density(ell):
    # The density of 4 z1^2 + z2^2.
    expected = np.log(i0e(ell * (1 - 1 / 4) / 4)) - ell / 8 - np.log(4)
    assert log_eigenvalue_density([ell], [1, 4]) == pytest.approx(expected, abs=1e-10)


def test_the_marginal_is_the_integral_of_the_joint_density(rng):
    ell, lam = [4.0, 2.0, 0.5], np.array([2.0, 1.7, 1.5, 1.2, 1.0])
    frames = stats.ortho_group.rvs(5, size=1000, random_state=rng)[:, :, :3]
    joint = np.array([log_joint_density(ell, H, np.diag(lam)) for H in frames])
    log_mean = logsumexp(joint) - np.log(joint.size)
    standard_error = stats.sem(np.exp(joint - log_mean))
    error = log_mean + log_stiefel_volume(3, 5) - log_eigenvalue_density(ell, lam)
    assert abs(error) < 4 * standard_error < 0.03


def test_a_thousand_variables_do_not_overflow(rng):
    ell = np.linalg.svd(rng.normal(size=(200, 1000)), compute_uv=False) ** 2
    joint = log_joint_density(ell, frame(rng, 1000, 200), np.eye(1000))
    for method in ("series", "saddle", "approx"):
        marginal = log_eigenvalue_density(ell, np.ones(1000), method=method)
        assert marginal == pytest.approx(joint + log_stiefel_volume(200, 1000), abs=1e-6)


def test_the_approximate_density_is_the_adjusted_likelihood_plus_a_constant(rng):
    ell = rng.lognormal(size=4)
    constants = [
        log_eigenvalue_density(ell, lam, method="approx") - adjusted_log_likelihood(lam, ell)
        for lam in rng.lognormal(size=(5, 9))
    ]
    assert np.ptp(constants) < 1e-10


@pytest.mark.parametrize("dof", [2, 3, 40])
def test_the_tall_density_is_scipys_wishart_averaged_over_the_angle(dof):
    ell, lam = dof * np.array([2.5, 0.7]), [2.0, 1.0]
    angles = np.linspace(0, np.pi, 200, endpoint=False)
    turns = np.array([[np.cos(angles), -np.sin(angles)], [np.sin(angles), np.cos(angles)]])
    densities = stats.wishart(dof, np.diag(lam)).pdf(np.einsum("iak,a,jak->ijk", turns, ell, turns))
    expected = np.log(np.pi * (ell[0] - ell[1]) * densities.mean())
    assert log_eigenvalue_density(ell, lam, dof) == pytest.approx(expected, abs=1e-9)


def test_only_the_product_formula_sees_a_spike_in_spherical_data():
    ell = np.linalg.svd(np.random.default_rng(0).normal(size=(50, 200)), compute_uv=False) ** 2
    flat, spiked = np.ones(200), np.r_[3.0, np.ones(199)]
    exact, saddle, approx = (
        log_eigenvalue_density(ell, spiked, method=method) - log_eigenvalue_density(ell, flat)
        for method in ("series", "saddle", "approx")
    )
    assert exact < 1 and abs(saddle - exact) < 2 and approx > exact + 20
    for function in log_eigenvalue_density, adjusted_log_likelihood:
        assert "not for tests" in function.__doc__


def test_the_series_names_the_alternatives_and_they_work(rng):
    ell, lam = (
        np.linalg.svd(rng.normal(size=(20, 40)), compute_uv=False) ** 2,
        np.linspace(1, 9, 40),
    )
    with pytest.raises(ToleranceError, match=r"method='saddle'.*method='approx'"):
        log_eigenvalue_density(ell, lam)
    with pytest.raises(ToleranceError, match=r"log_hciz_annealed.*log_hciz_saddle"):
        log_hciz_series(np.pad(ell, (0, 20)), -0.5 / lam)
    assert np.isfinite(log_eigenvalue_density(ell, lam, method="saddle"))


@pytest.mark.filterwarnings("error")
def test_tied_eigenvalues_have_no_density():
    assert log_eigenvalue_density([2, 2], [1, 1, 1]) == -np.inf
    assert log_joint_density([2, 2], np.eye(3, 2), np.eye(3)) == -np.inf


@pytest.mark.parametrize("density", [log_joint_density, log_wishart_density])
@pytest.mark.parametrize(
    ("ell", "basis", "covariance", "message"),
    [
        ([3, 2, 1], np.eye(2, 3), np.eye(2), "more than the dimension"),
        ([3, -2], np.eye(3, 2), np.eye(3), "ell must be positive"),
        ([3, 2], np.eye(2, 3), np.eye(3), "basis must have shape"),
        ([3, 2], np.ones((3, 2)), np.eye(3), "orthonormal"),
        ([3, 2], np.eye(3, 2), np.ones(3), "square"),
        ([3, 2], np.eye(3, 2), np.eye(3) + 1e-4 * np.tri(3), "symmetric"),
        ([3, 2], np.eye(3, 2), np.diag([1, 1, 0]), "positive definite"),
        ([3, 2], np.eye(3, 2), np.diag([1, 1, np.nan]), "covariance must be finite"),
    ],
)
def test_bad_matrices_are_named(density, ell, basis, covariance, message):
    with pytest.raises(ValueError, match=message):
        density(ell, basis, covariance)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: log_stiefel_volume(3, 2), "no n = 3 orthonormal vectors"),
        (lambda: log_stiefel_volume(0, 2), "n must be an integer"),
        (lambda: log_orthogonal_volume(2.5), "p must be an integer"),
        (lambda: log_eigenvalue_density([3, 2], [1]), "more than the dimension"),
        (lambda: log_eigenvalue_density([3], [1, 0]), "eigenvalues must be positive"),
        (lambda: log_eigenvalue_density([3], np.eye(2)), "eigenvalues must be a non-empty vector"),
        (lambda: log_eigenvalue_density([3, 2], [1, 1], dof=1), "dof must be"),
        (lambda: log_eigenvalue_density([3], [1, 1], dof=5), "has 2 nonzero eigenvalues"),
        (lambda: log_eigenvalue_density([3], [1], method="exact"), "method must be"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
