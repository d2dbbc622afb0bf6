"""`mean_test` on tables and designs as users have them. Its rates are measured in results/12."""

import tracemalloc
import warnings
from itertools import combinations, permutations

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, sparse, stats

from bmcov import DataWarning, mean_test

pytestmark = pytest.mark.filterwarnings("error")
Y = np.arange(40) // 20


def table(rng, n=40, p=120):
    return rng.standard_normal((n, p)) + rng.standard_normal((n, 3)) @ rng.normal(0, 0.6, (3, p))


def pvalue(X, y=Y, **declared):
    return mean_test(X, y, n_resamples=199, random_state=0, **declared).pvalue


def shifted(X, y=Y, size=1.5):
    return X + size * np.outer(y, np.arange(X.shape[1]) % 5 == 0)


FORMS = {
    "plain": lambda X: X,
    "mixed units": lambda X: X * np.logspace(-8, 8, X.shape[1]),
    "a large offset": lambda X: X + 1e9,
    "skewed": np.exp,
    "flags": lambda X: X > 0.5,
    "mostly zeros": lambda X: np.floor(np.maximum(X - 0.5, 0)),
    "constants and copies": lambda X: np.c_[X, np.full((len(X), 3), 0.1), X[:, :5]],
    "a total": lambda X: np.c_[X, X.sum(axis=1)],
    "shares": lambda X: np.exp(X / 2) / np.exp(X / 2).sum(axis=1, keepdims=True),
    "single precision": lambda X: X.astype(np.float32),
    "sparse": lambda X: sparse.csr_array(np.maximum(X - 0.5, 0)),
    "gaps": lambda X: np.where(np.random.default_rng(1).random(X.shape) < 0.05, np.nan, X),
    "a wild row": lambda X: X * np.r_[1e4, np.ones(len(X) - 1)][:, None],
}


@pytest.mark.parametrize("form", FORMS)
def test_a_shift_is_found_in_any_form_and_not_without_one(form, rng):
    X = table(rng)
    assert pvalue(FORMS[form](shifted(X))) <= 0.01
    assert pvalue(FORMS[form](X), np.arange(40) % 3 == 0) > 0.05


@pytest.mark.parametrize("size", [10, 1e3, 1e9])
@pytest.mark.parametrize("columns", [1, 30, 600])
def test_a_huge_shift_is_found_in_any_unit(size, columns, rng):
    X, y = table(rng, p=600), np.arange(40) < 6
    X[y, :columns] += size
    assert pvalue(X * np.logspace(-6, 6, 600), y) == 1 / 200


@pytest.mark.parametrize("p", [1, 2, 39, 40])
def test_few_columns_and_square_tables(p, rng):
    assert pvalue(shifted(table(rng, p=p), size=3)) <= 0.01


def test_exact_over_every_labelling_of_sorted_rows(rng):
    X, found = rng.standard_t(2, (8, 20)), []
    for small in combinations(range(8), 2):
        order = [*small, *(i for i in range(8) if i not in small)]
        found.append(mean_test(X[order], np.arange(8) < 2).pvalue)
    assert np.allclose(found, stats.rankdata(found, "max") / 28)
    assert min(found) == 1 / 28


def test_exact_over_every_swap_within_pairs(rng):
    X, pair, found = rng.lognormal(size=(12, 20)), np.arange(12) // 2, []
    for swaps in range(32):
        order = np.arange(12) ^ (swaps >> pair & 1)
        found.append(mean_test(X[order], np.arange(12) % 2, groups=pair).pvalue)
    assert np.allclose(found, stats.rankdata(found, "max") / 32)


@settings(max_examples=10)
@given(st.integers(0, 2**32 - 1), st.integers(2, 4), st.sampled_from([3, 25, 90]))
def test_the_statistic_ignores_the_order_of_rows_and_the_names_of_classes(seed, classes, p):
    rng = np.random.default_rng(seed)
    X, y, order = table(rng, 24, p), np.arange(24) * classes // 24, rng.permutation(24)
    one = mean_test(X, y, n_resamples=39)
    other = mean_test(X[order], np.array(list("zyxw"))[y[order]], n_resamples=39)
    assert one.statistic == pytest.approx(other.statistic, rel=1e-6)
    assert 1 / 40 <= one.pvalue <= 1


def test_one_class_of_five_differs(rng):
    y = np.repeat(list("abcde"), [4, 6, 8, 10, 12])
    X = table(rng)
    assert pvalue(shifted(X, y == "b", 2), y) <= 0.01 < pvalue(X, y)


def test_labels_are_matched_by_index_and_inputs_are_left_alone(rng):
    X = pd.DataFrame(shifted(table(rng)), [f"s{i}" for i in range(40)])
    y = pd.Series(np.where(Y, "ill", "well"), X.index, dtype="category")
    site, before = pd.Series(list("uv") * 20, X.index), X.copy()
    options = {"n_resamples": 99, "random_state": 1}
    expected = mean_test(X.to_numpy(), Y, covariates=site.to_numpy(), **options)
    mixed = mean_test(X, y.sample(frac=1), covariates=site.sample(frac=1), **options)
    polars = mean_test(
        pl.DataFrame(X.to_numpy()), pl.Series(list(y)), covariates=list(site), **options
    )
    assert mixed == pytest.approx(expected) and polars == pytest.approx(expected)
    assert X.equals(before)


def test_replicates_count_as_their_mean(rng):
    specimen = np.repeat(np.arange(40), rng.integers(1, 4, 40))
    X = table(rng)[specimen] + 0.3 * table(rng, len(specimen))
    means = pd.DataFrame(X).groupby(specimen).mean()
    assert pvalue(X, Y[specimen], groups=specimen) == pvalue(means)


@pytest.mark.parametrize("how", ["groups", "covariates"])
@pytest.mark.parametrize("complete", [20, 14])
def test_pairs_are_compared_within(how, complete, rng):
    row = np.arange(40)
    subject = np.where(row % 20 < complete, row % 20, row)
    X = table(rng) + 30 * rng.standard_normal((40, 120))[subject]
    declared = {how: subject.astype(str)}
    assert pvalue(shifted(X), **declared) <= 0.01
    others = [table(rng) + 30 * rng.standard_normal((40, 120))[subject] for _ in range(5)]
    assert np.median([pvalue(each, **declared) for each in others]) > 0.1


@pytest.mark.parametrize("kind", ["text", "codes", "number", "both"])
def test_a_declared_confounder_is_not_a_difference(kind, rng):
    batch = np.repeat([0, 1, 2, 0, 1, 2], [12, 5, 3, 3, 5, 12])
    age = 2 * Y + rng.standard_normal(40)
    X = table(rng) + (kind != "number") * rng.normal(0, 5, (3, 120))[batch]
    X += (kind in ("number", "both")) * np.outer(age, rng.normal(0, 5, 120))
    text = batch.astype(str)
    known = {"text": text, "codes": batch, "number": age, "both": {"b": text, "age": age}}[kind]
    assert pvalue(shifted(X, size=2), covariates=known) <= 0.01
    assert pvalue(X, covariates=known) > 0.05


def numbered_batches(rng, count, size):
    """A table with batch effects, classes that go with the batches, and the covariates."""
    n = count * size
    batch = rng.permutation(n) // size
    known = {"age": rng.normal(50, 9, n).round(), "sex": rng.choice(["f", "m"], n), "batch": batch}
    y = rng.random(n) < np.where(batch % 2, 0.8, 0.2)
    X = rng.standard_normal((n, 120)) + rng.standard_normal((count, 120))[batch]
    return X, y, pd.DataFrame(known)


@pytest.mark.parametrize(("count", "size"), [(8, 6), (12, 3), (16, 4)])
def test_numbered_batches_are_levels(count, size, rng):
    warnings.filterwarnings("ignore", "With . arrangements")  # few small batches hold both classes
    cases = [numbered_batches(rng, count, size) for _ in range(12)]
    assert sum(pvalue(X, y, covariates=known) <= 0.05 for X, y, known in cases) <= 2
    found = [pvalue(shifted(X, y, 3), y, covariates=known) for X, y, known in cases[:5]]
    assert np.median(found) <= 0.05


def test_the_order_of_the_covariates_does_not_matter(rng):
    X, y, known = numbered_batches(rng, 12, 5)
    known["site"] = rng.integers(2, size=60)
    options = {"n_resamples": 99, "random_state": 0}
    orders = list(permutations(known))[::5]
    found = [mean_test(X, y, covariates=known[list(order)], **options) for order in orders]
    assert np.allclose(found, found[0])


@pytest.mark.parametrize("n", [40, 200])
def test_age_in_whole_years_is_a_slope(n, rng):
    age, y = rng.normal(50, 9, n).round(), np.arange(n) % 2
    X = table(rng, n) + np.outer(age / 9, rng.standard_normal(120))
    untied = age + 1e-9 * rng.random(n)
    assert pvalue(X, y, covariates=age) == pvalue(X, y, covariates=untied)


def test_numbered_batches_may_divide_the_replicates_of_a_specimen(rng):
    specimen, batch = np.arange(80) // 2, rng.integers(5, size=80)
    X, y = table(rng)[specimen] + rng.normal(0, 5, (5, 120))[batch], Y[specimen]
    as_text = pvalue(X, y, groups=specimen, covariates=batch.astype(str))
    assert pvalue(X, y, groups=specimen, covariates=batch) == as_text


def test_levels_that_cannot_be_afforded_are_named(rng):
    warnings.filterwarnings("ignore", "Some rows look like copies")
    run = np.r_[0:30, 0:10]
    known = {"sex": rng.choice(["f", "m"], 40), "run": run}
    with pytest.warns(DataWarning, match="slope does not fit the effect of covariate 'run'.*text"):
        pvalue(table(rng) + rng.normal(0, 3, (30, 120))[run], covariates=known)


@pytest.mark.parametrize(
    ("form", "p"), [("plain", 40), ("plain", 5000), ("flags", 90), ("gaps", 20)]
)
def test_the_order_of_the_columns_does_not_matter(form, p, rng):
    X, y = FORMS[form](table(rng, 12, p)), np.arange(12) % 2
    assert mean_test(X[:, rng.permutation(p)], y) == pytest.approx(mean_test(X, y))


def test_units_hardly_matter_where_the_spreads_are_far_apart(rng):
    X, y = table(rng, 12, 40), np.arange(12) % 2
    found = [mean_test(X * 10 ** rng.uniform(-4, 4, 40), y).statistic for _ in range(6)]
    assert np.ptp(found) < 0.02


def test_a_tall_paired_table_needs_no_square_matrix(rng):
    n = 20_000
    X, y = rng.standard_normal((n, 3)), np.arange(n) % 2
    tracemalloc.start()
    result = mean_test(X + 0.1 * y[:, None], y, groups=np.arange(n) // 2, n_resamples=39)
    assert result.pvalue == 1 / 40 and tracemalloc.get_traced_memory()[1] < 1e8


def test_dependent_rows_are_warned_of(rng):
    X = table(rng)
    with pytest.warns(DataWarning, match="look like a series"):
        pvalue(signal.lfilter([1], [1, -0.8], X, axis=0))
    with pytest.warns(DataWarning, match="copies or replicates: rows"):
        pvalue(X[np.r_[0:18, 3, 7, 20:40]])
    X[:, :10] = rng.standard_normal((40, 10)).cumsum(axis=0).cumsum(axis=0)
    with pytest.warns(DataWarning, match="series"):
        pvalue(X)


@pytest.mark.parametrize(
    ("y", "declared", "least"),
    [
        ([0, 0, 0, 1, 1, 1], {}, 0.1),
        ([0, 1] * 4, {"groups": np.arange(8) // 2}, 0.125),
        ([0, 1] * 15, {"groups": np.arange(30) // 10}, 0.25),
        ([0, 1] * 15, {"n_resamples": 9}, 0.1),
    ],
)
def test_a_design_that_cannot_reach_five_percent_says_so(y, declared, least, rng):
    with pytest.warns(DataWarning, match=f"no p-value can be below {least},"):
        result = mean_test(shifted(table(rng, len(y)), y, 100), y, **declared)
    assert result.pvalue == pytest.approx(least)


def test_classes_that_cannot_be_tested_are_warned_of(rng):
    X, y = shifted(table(rng)), np.r_[2, Y[1:]]
    with pytest.warns(DataWarning, match="Only one row.*label 2"):
        assert pvalue(X, y) <= 0.01
    with pytest.warns(DataWarning, match="never meet"):
        pvalue(X, np.arange(40) // 10, covariates=Y)


@pytest.mark.parametrize(
    ("y", "declared", "message"),
    [
        (["a"] * 40, {}, "only class 'a'"),
        (np.arange(40) == 3, {}, "Only one row.*label True"),
        (np.linspace(0, 1, 40), {}, "two classes with at least two"),
        (Y, {"groups": Y}, "one group of replicates"),
        (Y, {"groups": 0 * Y}, "share a group and a label count as one"),
        (Y, {"covariates": np.where(Y, "u", "v")}, "covariates determine y"),
        (Y, {"covariates": np.random.default_rng(0).random((40, 38))}, "1 degree of freedom"),
        (Y[1:], {}, "one label for each of 40 rows"),
        ([None, *Y[1:]], {}, "no label for row 0"),
        (Y, {"n_resamples": 0}, "n_resamples must be"),
    ],
)
def test_what_cannot_be_tested_is_refused_by_its_cause(y, declared, message, rng):
    with pytest.raises(ValueError, match=message):
        mean_test(table(rng), y, **declared)


def test_a_table_with_nothing_to_test_is_refused(rng):
    X = table(rng)
    with pytest.raises(ValueError, match="explain X exactly"):
        mean_test(X[:, :2], Y, covariates=X[:, :2])
    X[5] = np.nan
    with pytest.raises(ValueError, match="missing in row 5"):
        mean_test(X, Y)
