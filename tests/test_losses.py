import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, sparse
from sklearn.covariance import LedoitWolf

from bmcov import losses
from bmcov.losses.matrices import as_matrix
from bmcov.losses.paths import EIGENVALUE_LOSSES, LOSSES, BasisLosses, eigenvalue_loss
from bmcov.operators.operator import SpectralCovariance
from bmcov.operators.scaled import ScaledCovariance

seeds = st.integers(0, 2**32)


def by_definition(E, T):
    p, r = len(E), linalg.eigvalsh(E, T)
    gaps = np.abs(linalg.eigvalsh(E) - linalg.eigvalsh(T))[::-1]
    values = {
        "stein": np.sum(r - 1 - np.log(r)),
        "quadratic": np.sum((r - 1) ** 2),
        "eigenvalue_l1": gaps.sum() / p,
        "eigenvalue_l2": np.sum(gaps**2) / p,
        "frobenius": np.sqrt(np.sum((E - T) ** 2)),
        "one_norm": np.abs(E - T).sum(axis=0).max(),
        "top_eigenvalue": gaps[0],
        "last_eigenvalue": gaps[-1],
        "small_eigenvalues": sum(gaps[i - 1] for i in range(1, p + 1) if i >= 3 * p / 4),
    }
    return np.array([values[name] for name in LOSSES])


def all_losses(estimate, truth):
    return np.array([getattr(losses, name)(estimate, truth) for name in LOSSES])


def spectral(rng, p, q):
    values = rng.uniform(0.5, 5, p)
    values[q:] = values[-1]
    return SpectralCovariance(np.linalg.qr(rng.standard_normal((p, q)))[0], values)


class Opaque:
    """An operator that shows nothing of its structure."""

    def __init__(self, array):
        self._array, self.shape = array, array.shape
        self.eigenvalues = linalg.eigvalsh(array)[::-1]

    def __matmul__(self, b):
        return self._array @ b

    def solve(self, b):
        return np.linalg.solve(self._array, b)

    def logdet(self):
        return np.linalg.slogdet(self._array)[1]


def scaled(rng, p, q):
    correlation, scale = spectral(rng, p, q), rng.uniform(0.5, 2, p)
    return ScaledCovariance(scale, correlation)


def in_form(form, rng, p):
    """A random matrix in the given form, and as an array."""
    if form == "diagonal":
        array = np.diag(rng.uniform(0.5, 5, p))
        return array, array
    operator = (
        scaled(rng, p, 3) if form == "scaled" else spectral(rng, p, p if form == "full" else 2)
    )
    array = operator.to_dense()
    return {"array": array, "frame": pd.DataFrame(array), "opaque": Opaque(array)}.get(
        form, operator
    ), array


FORMS = ["array", "frame", "diagonal", "spectral", "full", "scaled", "opaque"]


def test_the_module_offers_exactly_the_nine():
    assert sorted(losses.__all__) == sorted(LOSSES)
    assert len(set(LOSSES)) == 9


@pytest.mark.parametrize("first", FORMS)
@pytest.mark.parametrize("second", FORMS)
def test_any_mix_of_forms_matches_the_definitions(rng, first, second):
    (estimate, E), (truth, T) = in_form(first, rng, 18), in_form(second, rng, 18)
    assert_allclose(all_losses(estimate, truth), by_definition(E, T), rtol=1e-9)


@pytest.mark.parametrize("form", ["array", "spectral", "opaque"])
def test_several_blocks_of_rows(rng, form):
    (estimate, E), (truth, T) = in_form("spectral", rng, 300), in_form(form, rng, 300)
    assert_allclose(all_losses(estimate, truth), by_definition(E, T), rtol=1e-9)


@given(seeds, st.integers(1, 20), st.data())
def test_operators_of_any_rank(seed, p, data):
    rng = np.random.default_rng(seed)
    estimate, truth = (spectral(rng, p, data.draw(st.integers(0, p))) for _ in range(2))
    expected = by_definition(estimate.to_dense(), truth.to_dense())
    assert_allclose(all_losses(estimate, truth), expected, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("form", FORMS)
def test_a_matrix_is_no_distance_from_itself(rng, form):
    matrix, array = in_form(form, rng, 30)
    for pair in [(matrix, matrix), (matrix, array), (array, matrix)]:
        values = all_losses(*pair)
        assert np.all((values >= 0) & (values < 1e-11))


def test_the_same_operator_in_another_basis(rng):
    basis, values = spectral(rng, 200, 4).basis, np.r_[7, 7, 7, 7, np.ones(196)]
    turned = basis @ np.linalg.qr(rng.standard_normal((4, 4)))[0]
    pair = SpectralCovariance(basis, values), SpectralCovariance(turned, values)
    assert all_losses(*pair).max() < 1e-12


@given(seeds, st.floats(-30, 30))
def test_rotation_and_scale(seed, exponent):
    rng, c = np.random.default_rng(seed), 10.0**exponent
    E, T = spectral(rng, 7, 3).to_dense(), spectral(rng, 7, 7).to_dense()
    Q, base = np.linalg.qr(rng.standard_normal((7, 7)))[0], all_losses(E, T)
    powers = np.array([{"stein": 0, "quadratic": 0, "eigenvalue_l2": 2}.get(f, 1) for f in LOSSES])
    assert_allclose(all_losses(c * E, c * T), base * c**powers, rtol=1e-8)
    invariant = np.array(LOSSES) != "one_norm"
    assert_allclose(all_losses(Q @ E @ Q.T, Q @ T @ Q.T)[invariant], base[invariant], rtol=1e-8)


@pytest.mark.parametrize("loss", [losses.stein, losses.quadratic])
def test_relative_losses_ignore_units(rng, loss):
    E, T, units = (
        spectral(rng, 30, 3),
        spectral(rng, 30, 4),
        rng.permutation(np.logspace(-8, 8, 30)),
    )
    dense = [A.to_dense() * np.outer(units, units) for A in (E, T)]
    operators = [ScaledCovariance(units, A) for A in (E, T)]
    for pair in (dense, operators, (dense[0], operators[1])):
        assert_allclose(loss(*pair), loss(E, T), rtol=1e-9)


@pytest.mark.parametrize(("p", "terms"), [(1, 1), (2, 1), (4, 2), (5, 2), (50, 13), (100, 26)])
def test_the_smallest_quarter_includes_both_ends(p, terms):
    assert losses.small_eigenvalues(2 * np.eye(p), np.eye(p)) == terms


@pytest.mark.parametrize(
    ("p", "names"), [(100_000, set(LOSSES) - {"one_norm"}), (4000, ["one_norm"])]
)
def test_operators_need_no_square_matrix(rng, p, names):
    estimate, truth = spectral(rng, p, 3), spectral(rng, p, 2)
    tracemalloc.start()
    values = [getattr(losses, name)(estimate, truth) for name in names]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.isfinite(values).all()
    assert peak < 200 * 8 * p


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (np.ones((3, 2)), "must be a square matrix"),
        (np.ones(3), "must be a square matrix"),
        (np.empty((0, 0)), "must be a square matrix"),
        (np.triu(np.ones((3, 3))), "must be symmetric"),
        (np.diag([1, np.nan, 1]), "must be finite"),
        (np.eye(3) * 1j, "must be real"),
        (sparse.eye(3), "must be a dense array"),
        (LedoitWolf(), "must be a matrix, not the estimator"),
        (np.eye(4), "is 4 x 4"),
    ],
)
def test_bad_arguments_are_named(name, bad, message):
    with pytest.raises(ValueError, match=f"estimate {message}"):
        getattr(losses, name)(bad, np.eye(3))
    with pytest.raises(ValueError, match=f"truth {message}"):
        getattr(losses, name)(np.eye(3), bad)


def test_labels_must_agree(rng):
    operator = SpectralCovariance(spectral(rng, 3, 1).basis, [3, 1, 1], list("abc"))
    frame = operator.to_frame()
    assert losses.frobenius(frame, operator) < 1e-14
    with pytest.raises(ValueError, match="'c' where truth has 'a'"):
        losses.frobenius(frame.iloc[::-1, ::-1], operator)


@given(seeds, st.integers(2, 30))
def test_a_matrix_one_short_of_full_rank_is_never_inverted(seed, p):
    X = np.random.default_rng(seed).standard_normal((p - 1, p))
    for loss in (losses.stein, losses.quadratic):
        with pytest.raises(ValueError, match="truth must be positive definite"):
            loss(np.eye(p), X.T @ X)


@pytest.mark.parametrize(
    "matrix",
    [np.diag([1.0, 0]), [[1, 2], [2, 1]], -np.eye(2), SpectralCovariance([[1], [0]], [1, 0])],
)
def test_only_the_losses_that_need_it_ask_for_definiteness(matrix):
    with pytest.raises(ValueError, match="estimate must be positive definite"):
        losses.stein(matrix, np.eye(2))
    with pytest.raises(ValueError, match="truth must be positive definite"):
        losses.quadratic(np.eye(2), matrix)
    assert_allclose(losses.quadratic(matrix, np.eye(2)), losses.frobenius(np.eye(2), matrix) ** 2)


def test_single_precision_is_accepted_and_left_alone(rng):
    A = rng.standard_normal((8, 8)).astype(np.float32)
    E = (A * rng.uniform(1, 2, 8).astype(np.float32)) @ A.T
    E.flags.writeable = False
    assert not np.array_equal(E, E.T)
    assert_allclose(
        all_losses(E, np.eye(8)), by_definition(E.astype(float), np.eye(8)), rtol=1e-3, atol=1e-5
    )


@given(seeds, st.integers(5, 16), st.sampled_from(FORMS), st.data())
def test_a_stack_on_one_basis(seed, p, form, data):
    rng, q = np.random.default_rng(seed), data.draw(st.integers(1, p))
    basis, (truth, T) = spectral(rng, p, q).basis, in_form(form, rng, p)
    stack = rng.choice([0.3, 1, 2.5, 6], (4, p))  # ties, in any order
    stack[:, q:] = stack[:, -1:]
    shared, dense = (
        BasisLosses(basis, as_matrix(truth)),
        [SpectralCovariance(basis, d).to_dense() for d in stack],
    )
    expected = np.array([by_definition(E, T) for E in dense]).T
    assert_allclose([shared(name, stack) for name in LOSSES], expected, rtol=1e-8, atol=1e-11)
    flipped = np.array([by_definition(T, E)[:2] for E in dense]).T
    assert_allclose(
        [shared("kullback_leibler", stack), shared("flipped_quadratic", stack)], flipped
    )
    for name in EIGENVALUE_LOSSES:
        shuffled = rng.permuted(stack, axis=1)
        assert_allclose(
            eigenvalue_loss(name, shuffled, shared.truth), shared(name, stack), atol=1e-12
        )


@pytest.mark.parametrize("form", ["array", "diagonal", "spectral", "scaled"])
@pytest.mark.parametrize(("p", "q"), [(6, 6), (40, 10), (300, 30)])
def test_the_path_is_the_stack_of_its_points(rng, form, p, q):
    shared = BasisLosses(spectral(rng, p, q).basis, as_matrix(in_form(form, rng, p)[0]))
    spread, kappas = (
        np.sort(rng.uniform(1, 4, q))[::-1] * p / q,
        np.r_[0, 0.25, rng.random(8) ** 3, 0.999],
    )
    stack = np.outer(kappas, np.pad(spread, (0, p - q))) + (1 - kappas)[:, None] * spread.sum() / p
    for name in [*LOSSES, "kullback_leibler", "flipped_quadratic"]:
        assert_allclose(shared.path(name, spread)(kappas), shared(name, stack), rtol=1e-10)


def test_a_singular_estimate_in_a_stack_has_infinite_loss(rng):
    shared = BasisLosses(spectral(rng, 3, 1).basis, as_matrix(np.ones(3)))
    for name in ("stein", "kullback_leibler"):
        assert_allclose(shared(name, [[1, 1, 1], [3, 0, 0]]), [0, np.inf], atol=1e-14)


def test_bad_stacks(rng):
    shared = BasisLosses(spectral(rng, 3, 1).basis, as_matrix(np.ones(3)))
    with pytest.raises(ValueError, match="after the first 1 must be equal"):
        shared("stein", [3, 2, 1])
    with pytest.raises(ValueError, match="needs p = 3 eigenvalues"):
        shared("stein", [3, 2])
    with pytest.raises(ValueError, match="must be one of stein"):
        shared("entropy", [3, 1, 1])


def test_the_one_norm_does_not_depend_on_earlier_calls(rng):
    truth = spectral(rng, 150, 40)
    shared, spread = BasisLosses(spectral(rng, 150, 30).basis, as_matrix(truth)), np.full(30, 12.0)
    path = shared.path("one_norm", spread)
    for kappa in np.r_[0.1 + 0.1 * (-0.6) ** np.arange(12), 0.1, 0.1, 0.25, 0, rng.random(5)]:
        values = kappa * np.pad(spread, (0, 120)) + (1 - kappa) * spread.sum() / 150
        gap = SpectralCovariance(shared.basis, values).to_dense() - truth.to_dense()
        assert_allclose(path(np.array([kappa])), np.linalg.norm(gap, 1), rtol=1e-12)


def test_a_power_of_a_scaled_operator(rng):
    root, truth = scaled(rng, 12, 2) ** 0.5, scaled(rng, 12, 2)
    for pair in [(root, truth), (truth, root)]:
        assert_allclose(all_losses(*pair), by_definition(*(A.to_dense() for A in pair)), rtol=1e-7)


def test_scaled_operators_of_many_variables(rng):
    p = 100_000
    estimate, truth, scale = spectral(rng, p, 2), spectral(rng, p, 3), rng.uniform(0.5, 2, p)
    pair = ScaledCovariance(scale, estimate), ScaledCovariance(scale, truth)
    for loss in (losses.stein, losses.quadratic):
        assert_allclose(loss(*pair), loss(estimate, truth), rtol=1e-9)
