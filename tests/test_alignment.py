"""A Series of weights, groups or classes goes with the frame's rows, or is refused."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.model_selection import cross_val_score

import bmcov
from bmcov.inputs.validation import aligned

N = 24
rng = np.random.default_rng(0)
DAYS = pd.date_range("2024-01-01", periods=N)
X = pd.DataFrame(rng.standard_normal((N, 5)), DAYS)
BESIDE = pd.DataFrame(
    {"y": np.arange(N) % 2, "groups": np.arange(N) // 3, "sample_weight": rng.uniform(1, 3, N)},
    DAYS,
)
SHUFFLE = rng.permutation(N)
INDEXES = [
    DAYS,
    pd.Index([f"row {i}" for i in range(N)]),
    pd.Index(np.arange(N) * 7 + 100),
    pd.MultiIndex.from_product([list("abcd"), range(6)]),
    pd.CategoricalIndex([f"row {i}" for i in range(N)]),
]


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        (bmcov.BMCovariance, ["groups"]),
        (bmcov.AdaptiveCovariance, ["groups", "sample_weight"]),
        (bmcov.StructuredCovariance, ["groups", "sample_weight"]),
        (bmcov.LinearDiscriminant, ["y", "groups"]),
        (bmcov.AdaptiveDiscriminant, ["y", "groups", "sample_weight"]),
    ],
)
def test_fit_and_score_follow_the_labels(kind, names):
    def outcome(beside):
        model = kind().fit(X, **{name: beside[name] for name in names})
        spread = getattr(model, "covariance_estimator_", model).covariance_
        return [*spread.ravel(), model.score(X, beside["y"], beside["sample_weight"])]

    arrays = {name: column.to_numpy() for name, column in BESIDE.items()}
    np.testing.assert_allclose(outcome(BESIDE.iloc[SHUFFLE]), outcome(arrays))


@given(st.sampled_from(INDEXES), st.permutations(range(N)))
def test_any_order_of_unique_labels_is_undone(index, order):
    values = pd.Series(range(N), index).iloc[order]
    assert aligned(values, X.set_axis(index), "groups").tolist() == list(range(N))


@pytest.mark.parametrize(
    ("rows", "labels"),
    [
        (DAYS, range(N)),
        (range(N), DAYS),
        (range(N), SHUFFLE + 5),
        (DAYS, DAYS.shift(1)),
        (INDEXES[3], range(N)),
        (np.arange(N) // 2, np.arange(N) // 2),
    ],
)
def test_an_index_that_claims_no_other_order_is_read_by_position(rows, labels):
    values = pd.Series(range(N), labels)
    assert aligned(values, X.set_axis(rows), "groups") is values


@pytest.mark.parametrize(
    ("rows", "labels"),
    [
        (range(N), SHUFFLE),
        (SHUFFLE, range(N)),
        (np.arange(N) // 2, SHUFFLE // 2),
        (DAYS, DAYS.shift(1)[SHUFFLE]),
    ],
)
def test_a_doubtful_order_is_refused(rows, labels):
    with pytest.raises(ValueError, match=r"sample_weight.loc\[X.index\]"):
        bmcov.AdaptiveCovariance().fit(X.set_axis(rows), sample_weight=pd.Series(1.0, labels))


def test_classes_beside_a_renumbered_frame_are_read_by_position():
    frame, y = X.reset_index(drop=True), BESIDE["y"].set_axis(SHUFFLE)
    model = bmcov.LinearDiscriminant()
    with pytest.warns(bmcov.DataWarning, match="matched by position"):
        coef = model.fit(frame, y).coef_
    np.testing.assert_array_equal(coef, model.fit(frame, y.to_numpy()).coef_)
    np.testing.assert_array_equal(
        cross_val_score(model, frame, y, cv=3), cross_val_score(model, frame, y.to_numpy(), cv=3)
    )
