"""pandas, polars and Arrow tables meet the same guards and give the same fit."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bmcov
from bmcov.inputs.validation import check_groups, check_table, check_training_table

LIBRARIES = {
    "pandas": pd.DataFrame,
    "pandas on Arrow": lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.DataFrame,
    "Arrow": pa.table,
    "Arrow batch": pa.record_batch,
}
X = np.random.default_rng(0).standard_normal((12, 5)) * [1, 2, 3, 4, 5]
COLUMNS = dict(zip("abcde", X.T.tolist(), strict=True))


@pytest.fixture(params=LIBRARIES)
def make(request):
    return LIBRARIES[request.param]


def test_the_fit_is_that_of_the_array_and_keeps_the_names(make):
    model, plain = bmcov.BMCovariance().fit(make(COLUMNS)), bmcov.BMCovariance().fit(X)
    np.testing.assert_allclose(model.mahalanobis(make(COLUMNS)), plain.mahalanobis(X))
    assert model.operator_.feature_names == list(model.feature_names_in_) == list("abcde")


@pytest.mark.parametrize("other", LIBRARIES)
def test_reordered_columns_are_refused_across_libraries(make, other):
    backwards = LIBRARIES[other](dict(reversed(COLUMNS.items())))
    model = bmcov.LinearDiscriminant().fit(make(COLUMNS), [0, 1] * 6)
    for method in (model.predict, model.covariance_estimator_.mahalanobis):
        with pytest.raises(ValueError, match="'e' in the place of 'a'"):
            method(backwards)


@pytest.mark.parametrize(
    "value",
    [
        datetime.date(2024, 1, 1),
        datetime.datetime(2024, 1, 1),
        datetime.time(12),
        datetime.timedelta(1),
        "1.5",
        b"1",
    ],
    ids=repr,
)
def test_a_column_that_is_not_numbers_is_refused_by_name(make, value):
    with pytest.raises(ValueError, match=r"Column 'odd' holds (text|values of type)"):
        check_table(make(COLUMNS | {"odd": [None] + [value] * 11}), allow_missing=True)


def test_categories_and_lazy_queries_are_refused():
    for table in (
        pl.DataFrame({"site": ["1", "2"]}, schema={"site": pl.Categorical}),
        pa.table({"site": pa.array([1, 2]).dictionary_encode()}),
    ):
        with pytest.raises(ValueError, match="Column 'site' holds values of type"):
            check_table(table)
    with pytest.raises(TypeError, match="collect"):
        check_table(pl.LazyFrame(COLUMNS))


def test_every_kind_of_number_and_of_null(make):
    table = make(
        {
            "count": [1, None, 2**60 + 1],
            "flag": [True, False, None],
            "price": [None, Decimal("1.25"), Decimal("2.50")],
            "level": [0.5, float("nan"), None],
            "empty": [None] * 3,
        }
    )
    nan = np.nan
    expected = [[1, 1, nan, 0.5, nan], [nan, 0, 1.25, nan, nan], [2.0**60, nan, 2.5, nan, nan]]
    np.testing.assert_array_equal(check_table(table, allow_missing=True), expected)
    with pytest.raises(
        ValueError, match=r"Column 'count' holds NaN .* row 1.*missing=\"estimate\""
    ):
        check_table(table)
    with pytest.raises(ValueError, match="Column 'empty' has no observed value"):
        bmcov.AdaptiveCovariance(missing="estimate").fit(table)


@given(st.integers(0, 999), st.sampled_from(["f8", "f4", "i2", "O"]))
def test_masked_entries_become_nan_and_the_input_is_kept(seed, dtype):
    rng = np.random.default_rng(seed)
    data, mask = rng.integers(99, size=(6, 4)).astype(dtype), rng.random((6, 4)) < 0.3
    masked = np.ma.masked_array(data.copy(), mask)
    for table in (masked, list(masked)):
        values = check_table(table, allow_missing=True)
        np.testing.assert_array_equal(values, np.where(mask, np.nan, data.astype(float)))
    np.testing.assert_array_equal(masked.data, data)


def test_allowing_gaps_allows_nothing_else():
    with pytest.raises(ValueError, match="Column 1 holds infinity in row 0"):
        check_table([[np.nan, np.inf], [1, 2]], allow_missing=True)
    with pytest.raises(ValueError, match="constant"):
        check_training_table([[np.nan, 2], [1, 2], [1, np.nan]], allow_missing=True)


@pytest.mark.parametrize("column", [pd.Series, pl.Series, pa.array])
def test_groups_from_a_column(column):
    assert check_groups(column(["b", "a", "b"]), 3).tolist() == [0, 1, 0]
    for labels in (["b", None, "b"], [7, None, 7]):
        with pytest.raises(ValueError, match="no label for row 1"):
            check_groups(column(labels), 3)


def test_nulls_are_gaps_in_fit_and_score(make):
    table, array = make(COLUMNS | {"a": [None, *COLUMNS["a"][1:]]}), X.copy()
    array[0, 0] = np.nan
    model, plain = (
        bmcov.AdaptiveCovariance(standardize=False, missing="estimate").fit(each)
        for each in (table, array)
    )
    np.testing.assert_allclose(model.score_samples(table), plain.score_samples(array))
    assert model.operator_.feature_names == list("abcde")


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(np.arange(12) ** 2),
        pd.Index(np.arange(12) ** 2, name="id"),
        pd.date_range("2024-01-01", periods=12, name="day"),
        pd.MultiIndex.from_product([["x", "y"], range(6)], names=["site", None]),
        pd.RangeIndex(12, name="a"),
    ],
)
def test_a_stored_pandas_index_is_no_variable(index, tmp_path):
    pd.DataFrame(COLUMNS, index).to_parquet(path := tmp_path / "table.parquet")
    table = pq.read_table(path)
    forms = [table, table.to_batches()[0], table.select(list("abcde"))]
    for form in forms + [pl.read_parquet(path)] * (index.names == [None]):
        np.testing.assert_array_equal(check_table(form), X)


@pytest.mark.parametrize("dtype", [pl.Int128, pl.UInt128, pl.UInt64, pl.Int8, pl.Float16])
def test_every_width_of_number_is_read(dtype):
    frame = pl.DataFrame({"a": [1, None, 3], "b": [4, 5, 6]}).cast(dtype)
    np.testing.assert_array_equal(
        check_table(frame, allow_missing=True), [[1, 4], [np.nan, 5], [3, 6]]
    )


def test_integers_of_128_bits_can_go_with_the_rows():
    beside = {"y": [0, 1] * 6, "groups": np.arange(12) // 2, "sample_weight": np.arange(1, 13)}
    wide = {name: pl.Series(values).cast(pl.Int128) for name, values in beside.items()}
    model = bmcov.AdaptiveDiscriminant()
    np.testing.assert_array_equal(model.fit(X, **wide).coef_, model.fit(X, **beside).coef_)


def test_a_dask_frame_is_given_advice_that_works():
    frame = pytest.importorskip("dask.dataframe").from_pandas(pd.DataFrame(COLUMNS), 2)
    with pytest.raises(TypeError, match=r"X.compute\(\), or X.to_dask_array\(lengths=True\)"):
        bmcov.BMCovariance().fit(frame)
    for table in (frame.compute(), frame.to_dask_array(lengths=True)):
        np.testing.assert_allclose(bmcov.BMCovariance().fit(table).location_, X.mean(axis=0))


def test_the_operator_refuses_numeric_labels_in_another_order(rng):
    X = pd.DataFrame(rng.normal(size=(20, 3)), columns=[450, 550, 650])
    operator, b = bmcov.AdaptiveCovariance().fit(X).operator_, X.iloc[0]
    np.testing.assert_allclose(operator.solve(b), operator.solve(b.reset_index(drop=True)))
    with pytest.raises(ValueError, match="650 in the place of 450"):
        operator.solve(b[::-1])
