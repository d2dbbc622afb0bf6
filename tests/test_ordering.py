"""The ordering proof, step by step, in exact arithmetic."""

from fractions import Fraction
from itertools import accumulate

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmcov.theory.ordering import ProofStep, ordering_proof

STEPS = [
    "split",
    "bound weights",
    "drop gap",
    "swap larger",
    "regroup",
    "swap smaller",
    "least weight",
    "weights of larger",
    "weights of smaller",
    "positive",
    "trace",
]
gaps = st.builds(lambda k, e: k * Fraction(10) ** e, st.integers(1, 99), st.integers(-12, 12))
spectra = st.lists(gaps, min_size=2, max_size=5).map(lambda values: list(accumulate(values)))


@pytest.mark.parametrize("name", STEPS)
@given(spectra, st.sampled_from([0, 1, 1000]), st.sampled_from([0, 1, 1000]))
def test_step_holds(name, ell, null, extra_dof):
    steps = ordering_proof(ell, len(ell) + null, len(ell) + extra_dof)
    assert {step.holds for step in steps if step.name == name} == {True}


def test_the_chain_has_no_missing_link():
    steps = ordering_proof([9, 4, 2, 1], 6)
    assert {step.name for step in steps} == set(STEPS)
    chain = [step for step in steps if step.name in STEPS[:6]]
    ends = [*chain[1:], steps[-2]]
    assert [step.right for step in chain] == [step.left for step in ends]
    assert steps[-2].right == 1


def test_values_worked_by_hand():
    # psi = 3 + 2 * 1 / 2 = 4, so a quarter passes from the first eigenvalue to the second.
    steps = {step.name: step for step in ordering_proof([2, 1], 3)}
    assert steps["split"].left == Fraction(7, 4)
    assert steps["positive"][2:] == (Fraction(5, 4), ">=", 1)


@pytest.mark.parametrize(("relation", "holds"), [("=", True), (">=", True), (">", False)])
def test_equal_sides(relation, holds):
    assert ProofStep("step", 1, Fraction(1), relation, Fraction(1)).holds is holds


@pytest.mark.parametrize("dtype", [np.int64, np.float32, np.float64])
def test_arrays_stand_for_their_exact_values(dtype):
    values = [2**40, 3, 2**50]
    assert ordering_proof(np.array(values, dtype), np.int64(4)) == ordering_proof(values, 4)


def test_one_eigenvalue_needs_no_chain():
    assert [(step.name, step.holds) for step in ordering_proof([3], 1)] == [
        ("positive", True),
        ("trace", True),
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([3, 2, 1], 2), "more than the dimension"),
        (([3, 0], 4), "ell must be positive"),
        (([3, 3], 4), "ell must be distinct"),
        (([[3, 2]], 4), "ell must be a non-empty vector"),
        (([3, np.inf], 4), "ell must be finite"),
        (([3, 2], 4, 1), "dof must be an integer of at least 2"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        ordering_proof(*arguments)
