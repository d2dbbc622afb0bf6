from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpmath import mp

from bmcov.theory.zonal import _partitions, zonal
from bmcov.theory.zonal_tables import _Lattice, _lattice_size, _log_ratios

spectra = st.lists(st.integers(-6, 6), min_size=1, max_size=4)
shapes = st.lists(st.integers(1, 3), max_size=3).map(lambda parts: sorted(parts, reverse=True))


@given(spectra, st.integers(0, 5))
def test_sum_is_a_power_of_the_trace(x, k):
    with mp.workdps(50):
        total = mp.fsum(zonal(mu, x) for mu in _partitions(k, k))
        assert abs(total - sum(x) ** k) < 1e-40


@given(shapes, spectra)
def test_symmetric_homogeneous_and_blind_to_zeros(mu, x):
    changed = [0, *(-2 * v for v in reversed(x))]
    assert zonal([*mu, 0], changed) == (-2) ** sum(mu) * zonal(mu, x)


def test_precision_follows_mpmath_and_is_left_alone():
    with mp.workdps(200):
        value = zonal([1, 1], [Fraction(1, 3), mp.pi])
        assert abs(value - 4 * mp.pi / 9) < mp.mpf(10) ** -198
        assert mp.dps == 200


def test_cancellation_costs_no_accuracy():
    assert zonal([3], [1.5, -1.5]) == 0
    assert zonal([1], [1e300, 3.0, -1e300]) == 3


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int8])
def test_numpy_input(dtype):
    assert zonal(np.array([1, 1]), np.array([100, -120], dtype)) == -16000


def test_empty_and_overlong_partitions():
    assert zonal([], [2, 3]) == zonal([0], [0]) == 1
    assert zonal([1, 1, 1], [2, 3]) == zonal([1, 1], [2, 0]) == 0


@pytest.mark.parametrize(
    ("partition", "x", "message"),
    [
        ([1, 2], [1, 2], "largest part first"),
        ([2, -1], [1, 2], "integer of at least 0"),
        ([1.5], [1, 2], "integer of at least 0"),
        (2, [1, 2], "partition must be a sequence"),
        ([2], 3.0, "x must be a sequence"),
        ([2], [], "non-empty"),
        ([2], np.eye(2), "vector of real numbers"),
        ([2], [1j], "vector of real numbers"),
        ([2], "12", "vector of real numbers"),
        ([2], [1, np.nan], "finite"),
        ([2], [1, np.inf], "finite"),
    ],
)
def test_bad_input(partition, x, message):
    with pytest.raises(ValueError, match=message):
        zonal(partition, x)


@given(st.integers(1, 7), st.integers(0, 12))
def test_lattice_lists_each_partition_once(rows, degree):
    expected = sorted(mu for k in range(degree + 1) for mu in _partitions(k, rows))
    assert sorted(map(tuple, _Lattice(rows, degree).whole().tolist())) == expected
    assert _lattice_size(rows, degree) == len(expected)


@given(
    st.lists(st.sampled_from([0, 1e-9, 0.5, 1, 1 + 1e-12, 2]), min_size=2, max_size=4), st.data()
)
def test_tables_match_single_values(rest, data):
    y = np.array([2.0, *sorted(rest, reverse=True)])
    mu = _Lattice(data.draw(st.integers(1, 3)), 4).whole()
    expected = [float(zonal(m, y) / zonal(m, np.ones(len(y)))) for m in mu]
    np.testing.assert_allclose(np.exp(_log_ratios(y, mu)), expected, rtol=1e-12)
