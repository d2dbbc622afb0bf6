import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpmath import mp
from scipy.special import i0e, logsumexp, roots_jacobi

from bmcov.theory import hciz
from bmcov.theory.hciz import ToleranceError, log_hciz_approx, log_hciz_series

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
both = pytest.mark.parametrize("log_i", [log_hciz_series, log_hciz_approx])


def pairs(size, smallest=1, largest=4):
    entry = st.floats(-size, size)
    points = st.lists(st.tuples(entry, entry), min_size=smallest, max_size=largest)
    return points.map(lambda rows: np.array(rows).T)


def padded(x, p):
    return np.pad(np.asarray(x, float), (0, p - len(x)))


@given(pairs(20, 2, 2))
def test_bessel_form(pair):
    x, y = pair
    z = np.ptp(x) * np.ptp(y) / 2
    expected = x.sum() * y.sum() / 2 + z + np.log(i0e(z))
    assert log_hciz_series(x, y) == pytest.approx(expected, abs=1e-11)


@both
@given(pairs(1.5), st.floats(-5, 5))
def test_symmetries(log_i, pair, shift):
    x, y = pair
    value = pytest.approx(log_i(x, y), abs=1e-11)
    assert log_i(np.roll(y, 1), x) == value
    assert log_i(-4 * x, -y / 4) == value
    assert log_i(x + shift, y) - shift * y.sum() == value


@given(pairs(2))
def test_between_the_mean_and_the_peak(pair):
    x, y = np.sort(pair)
    assert x.sum() * y.mean() - 1e-11 <= log_hciz_series(x, y) <= x @ y + 1e-11


@given(st.lists(st.tuples(st.integers(-3, 3), st.integers(-3, 3)), min_size=1, max_size=9))
def test_approx_is_the_product_over_all_pairs(points):
    x, y = np.array(points).T
    a, b = np.sort(x), np.sort(y)
    tau = np.subtract.outer(a, a) * np.subtract.outer(b, b)
    assert log_hciz_approx(x, y) == pytest.approx(a @ b - np.log1p(2 * tau / len(a)).sum() / 4)


@pytest.mark.parametrize("x", [[30, 10, -5], [1, 0, -20]])
def test_p_3_against_quadrature(x):
    """Integrate over the first eigenvector; the other two turn in a plane, a Bessel function."""
    x, y = np.array(x, float), np.array([3.0, 1.2, -1.0])
    cos, weights = np.polynomial.legendre.leggauss(200)
    cos, phi = cos[:, None], np.linspace(0, np.pi, 200, endpoint=False)
    h2 = [cos**2, (1 - cos**2) * np.cos(phi) ** 2, (1 - cos**2) * np.sin(phi) ** 2]
    along = sum(h * v for h, v in zip(h2, y, strict=True))
    det = sum(h * y.prod() / v for h, v in zip(h2, y, strict=True))
    trace = y.sum() - along
    z = (x[1] - x[2]) * np.sqrt(np.maximum(trace**2 - 4 * det, 0)) / 2
    logs = x[0] * along + (x[1] + x[2]) * trace / 2 + z + np.log(i0e(z))
    expected = logsumexp(logs, b=weights[:, None] / 400)
    assert log_hciz_series(x, y) == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize(("a", "b"), [(300, 200), (700, 3), (6, -4), (-50, -30)])
def test_rank_two_at_large_p_against_quadrature(a, b):
    """Given the share u of h_1 in a subspace, the share of h_2 is a mixture of two beta laws."""
    p, m = 300, 100
    u, wu = roots_jacobi(150, (p - m) / 2 - 1, m / 2 - 1)
    u = (1 + u) / 2
    # Beside h_1, the projector has m - 1 unit eigenvalues, one of 1 - u, and p - m - 1 zeros.
    v, wv = roots_jacobi(150, (p - 2) / 2 - 1, -0.5)
    v = (1 + v) / 2
    rest = [float(mp.log(mp.hyp1f1((m - 1) / 2, (p - 2) / 2, b * (1 - t)))) for t in v]
    logs = a * u[:, None] + b * np.outer(1 - u, v) + rest
    expected = logsumexp(logs + np.log(wu / wu.sum())[:, None] + np.log(wv / wv.sum()))
    y = padded(np.ones(m), p)
    assert log_hciz_series(padded([a, b], p), y) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize(
    ("x", "p"), [([5000], 1000), ([300, 200], 600), ([40, 30, 20], 300), ([3, -2], 50)]
)
def test_distinct_values_agree_with_ties(x, p):
    """The general routes meet the closed form as a spectrum closes up on two values."""
    y = padded(np.ones(p // 2), p)
    nudged = y + 1e-14 * (np.arange(p) % 3)
    tied = log_hciz_series(padded(x, p), y)
    assert log_hciz_series(padded(x, p), nudged) == pytest.approx(tied, abs=1e-9)


def test_high_rank_with_small_entries_matches_mean_and_variance():
    p = 200
    x, y = np.linspace(-0.01, 0.01, p), np.linspace(0, 0.1, p)
    variance = 2 * p**2 * x.var() * y.var() / ((p - 1) * (p + 2))
    assert log_hciz_series(x, y) == pytest.approx(x.sum() * y.mean() + variance / 2, abs=1e-12)


@both
def test_constant_arguments_are_exact(log_i):
    assert log_i([3], [-2]) == -6
    assert log_i(np.arange(1000), np.full(1000, -0.5)) == -0.5 * 499500


@both
def test_extreme_scales(log_i):
    assert log_i([1e200, 0], [1e-200, 0]) == pytest.approx(log_i([1, 0], [1, 0]))
    assert log_i([1e-200, 0], [1e-200, 0]) == 0
    with pytest.raises(ValueError, match="overflows"):
        log_i([1e200, 1e200], [1e200, 2e200])


@both
def test_input_is_left_alone(log_i):
    x, y = np.array([0.0, 2, 1]), np.array([1.0, -1, 3])
    assert type(log_i(x, y)) is float
    assert x.tolist() == [0, 2, 1] and y.tolist() == [1, -1, 3]


@pytest.mark.parametrize(
    ("x", "y", "options"),
    [
        (np.arange(1000), np.arange(1000), {}),
        (padded([3000, 2000, 1000], 500), np.linspace(0, 1, 500), {}),
        (padded([60, -60], 100), np.linspace(0, 1, 100), {}),
        ([1e308, -1e308], [1, 0], {"max_work": np.inf}),
        ([30, 10, 0], [3, 1, 0], {"max_work": 1000}),
    ],
)
def test_refuses_before_summing(x, y, options, monkeypatch):
    monkeypatch.setattr(hciz, "_partial_sum", lambda *_: pytest.fail("summed a term"))
    with pytest.raises(ToleranceError, match="cannot reach"):
        log_hciz_series(x, y, **options)


def test_measured_cancellation_is_refused(monkeypatch):
    monkeypatch.setattr(hciz, "_partial_sum", lambda *_: (20.0, 1e-9))
    with pytest.raises(ToleranceError, match="cancel"):
        log_hciz_series([2, 0, -1], [1, 0.5, 0])


def test_a_looser_tolerance_allows_more_cancellation():
    x, y = padded([20, -10], 100), padded(np.ones(50), 100)
    with pytest.raises(ToleranceError):
        log_hciz_series(x, y)
    assert log_hciz_series(x, y, tol=1e-4) == pytest.approx(
        log_hciz_series(x, y, tol=1e-9), abs=1e-4
    )


@both
@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        ([1, 2], [1, 2, 3], "same length"),
        ([1, 2, 3], [1, 2], "same length"),
        (np.eye(2), [1, 2], "x must be a non-empty vector"),
        ([], [], "x must be a non-empty vector"),
        ([1, 2], [1, np.nan], "y must be finite"),
        ([1, 2j], [1, 2], "x must be real"),
    ],
)
def test_bad_input(log_i, x, y, message):
    with pytest.raises(ValueError, match=message):
        log_i(x, y)


@pytest.mark.parametrize(
    ("name", "value"),
    [("tol", 0), ("tol", 1e-30), ("tol", 1), ("tol", np.nan), ("tol", "a"), ("max_work", 0)],
)
def test_bad_options(name, value):
    with pytest.raises(ValueError, match=f"{name} must be"):
        log_hciz_series([1, 2], [1, 2], **{name: value})
