"""The profile and adjusted likelihoods, and the solution of their equations on the boundary."""

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmcov.theory import newton
from bmcov.theory.likelihood import (
    adjusted_gradient,
    adjusted_hessian,
    adjusted_log_likelihood,
    profile_log_likelihood,
)
from bmcov.theory.newton import newton_eigenvalues

FUNCTIONS = [profile_log_likelihood, adjusted_log_likelihood, adjusted_gradient, adjusted_hessian]


@st.composite
def problems(draw, least_null=0):
    """Unsorted population and sample eigenvalues, and degrees of freedom."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    q = draw(st.integers(1, 6))
    p, dof = q + draw(st.integers(least_null, 4)), q + draw(st.integers(0, 3))
    spread = draw(st.sampled_from([0.01, 1, 4]))
    return rng.lognormal(sigma=spread, size=p), rng.lognormal(sigma=spread, size=q), dof


def reference(lam, ell, dof):
    lam, p = sorted(lam, reverse=True), len(lam)
    ell = sorted(map(mp.mpf, ell), reverse=True) + [0] * (p - len(ell))
    total = sum(dof * mp.log(lam[i]) + ell[i] / lam[i] for i in range(p))
    for j in range(p):
        for i in range(j):
            total += mp.log(1 + (lam[i] - lam[j]) * (ell[i] - ell[j]) / (p * lam[i] * lam[j]))
    return -total / 2


@given(problems())
def test_value_and_derivatives_match_high_precision_differences(problem):
    lam, ell, dof = problem
    direction = lam * np.cos(np.arange(lam.size))

    def along(t):
        return reference([x + t * v for x, v in zip(lam, direction, strict=True)], ell, dof)

    with mp.workdps(30):
        expected = [float(value) for value in mp.diffs(along, 0, 2)]
    computed = [
        adjusted_log_likelihood(lam, ell, dof),
        adjusted_gradient(lam, ell, dof) @ direction,
        direction @ adjusted_hessian(lam, ell, dof) @ direction,
    ]
    np.testing.assert_allclose(computed, expected, rtol=1e-8, atol=1e-10)


@given(problems(), st.sampled_from([1e-100, 7.0, 1e100]))
def test_change_of_units(problem, unit):
    lam, ell, dof = problem
    scaled = unit * lam, unit * ell, dof
    shift = dof * lam.size * np.log(unit) / 2
    assert adjusted_log_likelihood(*scaled) + shift == pytest.approx(
        adjusted_log_likelihood(*problem), abs=1e-9
    )
    np.testing.assert_allclose(unit * adjusted_gradient(*scaled), adjusted_gradient(*problem))
    np.testing.assert_allclose(unit**2 * adjusted_hessian(*scaled), adjusted_hessian(*problem))


@given(problems())
def test_the_adjustment_is_a_penalty(problem):
    assert adjusted_log_likelihood(*problem) <= profile_log_likelihood(*problem)


@given(problems(least_null=1))
def test_the_flat_solution_is_a_saddle(problem):
    lam, ell, dof = problem
    flat = np.full(lam.size, ell.sum() / (dof * lam.size))
    np.testing.assert_allclose(flat * adjusted_gradient(flat, ell, dof), 0, atol=1e-12)
    curvatures = np.linalg.eigvalsh(adjusted_hessian(flat, ell, dof))
    assert curvatures[0] < 0 < curvatures[-1]


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([2, 1], [3, 2, 1]), "more than the dimension"),
        (([2, -1], [3]), "eigenvalues must be positive"),
        (([2, 1], [3, 0]), "ell must be positive"),
        ((np.eye(2), [3]), "eigenvalues must be a non-empty vector"),
        (([2, 1], []), "ell must be a non-empty vector"),
        (([2, np.nan], [3]), "eigenvalues must be finite"),
        (([2, 1], [3, 2], 1), "dof must be an integer of at least 2"),
    ],
)
def test_bad_arguments_are_named(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(*arguments)


@given(problems(least_null=1))
def test_newton_solves_the_likelihood_equations_in_the_limit(problem):
    lam, ell, dof = problem
    solution, q = newton_eigenvalues(ell, lam.size, dof), ell.size
    assert (np.diff(solution[: q + 1]) < 0).all() and not solution[q:].any()
    assert dof * solution.sum() == pytest.approx(ell.sum(), rel=1e-10)
    inside = np.maximum(solution, 1e-13 * solution[q - 1])
    np.testing.assert_allclose((inside * adjusted_gradient(inside, ell, dof))[:q], 0, atol=1e-9)


@pytest.mark.parametrize("unit", [1e-250, 1.0, 1e250])
def test_newton_with_a_null_space_of_one_dimension(rng, unit):
    ell = np.linalg.svd(rng.normal(size=(99, 100)), compute_uv=False) ** 2
    np.testing.assert_allclose(
        newton_eigenvalues(unit * ell, 100) / unit, newton_eigenvalues(ell[::-1], 100), rtol=1e-9
    )


def test_newton_keeps_ties():
    np.testing.assert_allclose(newton_eigenvalues([6, 6, 6], 4), [2, 2, 2, 0])


def test_newton_converges_quadratically(monkeypatch):
    # A wrong Jacobian still reaches the root through the fixed-point steps, but slowly.
    monkeypatch.setattr(newton, "_MAX_STEPS", 6)
    assert newton_eigenvalues([20, 9, 4], 4).sum() == pytest.approx(11)


def test_newton_never_returns_an_unfinished_iterate(monkeypatch):
    monkeypatch.setattr(newton, "_MAX_STEPS", 1)
    with pytest.raises(RuntimeError, match="not solved"):
        newton_eigenvalues([20, 9, 4], 5)


@pytest.mark.parametrize(
    ("ell", "p", "message"),
    [
        ([2, 1], 2, "null space"),
        ([3, 2, 1], 2, "more than the dimension"),
        ([2, 0], 3, "ell must be positive"),
        ([2, 1], 3.5, "p must be an integer"),
    ],
)
def test_newton_refuses_bad_arguments(ell, p, message):
    with pytest.raises(ValueError, match=message):
        newton_eigenvalues(ell, p)
