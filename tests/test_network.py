"""`network` on tables as users have them. Its rates on many graphs are measured in results/12."""

import warnings

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, sparse
from sklearn.datasets import load_wine

from bmcov import DataWarning, network
from bmcov.tables import limits

pytestmark = pytest.mark.filterwarnings("error")
both_kinds = pytest.mark.parametrize("partial", [True, False])


def chain(rng, n=80, p=60):
    return signal.lfilter([0.7], [1, -0.7], rng.standard_normal((n, p + 10)))[:, 10:]


def pairs(edges):
    return set(map(frozenset, zip(edges.source, edges.target, strict=True)))


def assert_finds_the_chain(edges, p=60, power=0.75):
    true = np.sum(edges.target - edges.source == 1)
    assert true >= power * (p - 1) and true >= 0.85 * len(edges)


@pytest.mark.parametrize(
    ("n", "p"), [(80, 60), (60, 400), (300, 30), (40, 2), (30, 8), (20_000, 5)]
)
def test_a_chain_is_found_at_any_shape(n, p, rng):
    edges = network(chain(rng, n, p), fdr=0.05)
    assert_finds_the_chain(edges, p, 0.7)
    assert edges.qvalue.is_monotonic_increasing and edges.qvalue.max() <= 0.05


def test_common_factors_make_no_edges(rng):
    factors = rng.standard_normal((80, 3)) @ rng.standard_normal((3, 200))
    assert_finds_the_chain(network(chain(rng, p=200) + 0.7 * factors), 200)
    assert len(network(rng.standard_normal((80, 200)) + factors)) <= 3


@both_kinds
def test_the_frame_has_the_names_and_suits_networkx(partial, rng):
    X = pd.DataFrame(chain(rng)).add_prefix("g")
    X["g1"] *= -1
    edges = network(X, partial=partial)
    assert list(edges) == ["source", "target", "correlation", "qvalue"]
    graph = nx.from_pandas_edgelist(edges, edge_attr=True)
    assert graph.number_of_edges() == len(edges) and not nx.number_of_selfloops(graph)
    assert graph["g1"]["g2"]["correlation"] < -0.4
    assert pairs(network(pl.from_pandas(X), partial=partial)) == pairs(edges)


@both_kinds
def test_no_edges_is_an_empty_frame(partial, rng):
    edges = network(rng.standard_normal((30, 10)), fdr=1e-6, partial=partial)
    assert edges.shape == (0, 4) and not nx.from_pandas_edgelist(edges).edges


@settings(max_examples=6)
@given(st.integers(0, 2**32 - 1), st.booleans(), st.sampled_from([6, 40]))
def test_only_ranks_matter_and_a_lower_rate_keeps_the_surest(seed, partial, p):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(chain(rng, 50, p))
    edges = network(X, partial=partial)
    moved = (np.exp(X) * np.logspace(-9, 9, p)).iloc[:, rng.permutation(p)]
    assert pairs(network(moved, partial=partial)) == pairs(edges)
    assert pairs(network(X, fdr=0.01, partial=partial)) == pairs(edges[edges.qvalue <= 0.01])


NULLS = {
    "rare flags": lambda rng: rng.random((60, 300)) < 0.04,
    "sparse counts": lambda rng: sparse.csr_array(rng.poisson(0.1, (60, 300))),
    "peaked": lambda rng: rng.poisson(0.04, (60, 300)) - rng.poisson(0.04, (60, 300)),
    "heavy tails": lambda rng: rng.standard_normal((60, 300)) / rng.chisquare(2, (60, 1)) ** 0.5,
    "eleven rows": lambda rng: rng.standard_normal((11, 300)),
    "tall flags": lambda rng: rng.random((400, 40)) < 0.01,
}


@both_kinds
@pytest.mark.parametrize("kind", NULLS)
def test_unrelated_columns_have_hardly_any_edges(kind, partial, rng):
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # flags repeat by chance
        assert sum(len(network(NULLS[kind](rng), partial=partial)) for _ in range(3)) <= 2


@both_kinds
@pytest.mark.parametrize("size", [1, 30])
def test_covariates_make_no_edges(partial, size, rng):
    batch, age = np.arange(80) // 27, rng.lognormal(size=80)
    X = rng.standard_normal((80, 100))
    by_batch = X + size * rng.standard_normal((3, 100))[batch]
    by_age = X + size * np.outer(age, rng.standard_normal(100))
    assert len(network(by_batch, partial=partial, covariates=batch.astype(str))) <= 2
    assert len(network(by_age, partial=partial, covariates=age)) <= 2


@both_kinds
@pytest.mark.parametrize("count", [4, 30])
def test_numbered_batches_are_levels(partial, count, rng):
    batch, age = rng.permutation(90) % count, rng.normal(50, 9, 90).round()
    X = chain(rng, 90) + rng.standard_normal((count, 60))[batch]
    edges = network(X, partial=partial, covariates=np.c_[age, batch])
    as_text = network(X, partial=partial, covariates={"batch": batch.astype(str), "age": age})
    assert len(pairs(edges) ^ pairs(as_text)) <= 0.02 * len(edges) and len(edges) > 20
    assert pairs(network(X, partial=partial, covariates=np.c_[batch, age])) == pairs(edges)


def test_levels_that_cannot_be_afforded_are_named(rng):
    warnings.filterwarnings("ignore", "Some rows look like copies")
    run = np.r_[0:60, 0:20]
    with pytest.warns(DataWarning, match="slope does not fit the effect of covariate 'run'"):
        network(chain(rng) + rng.normal(0, 3, (60, 60))[run], covariates=pd.Series(run, name="run"))


def test_a_wide_table_may_have_its_rows_and_columns_in_any_order(rng):
    X = pd.DataFrame(chain(rng, 40, 600) + rng.standard_normal((40, 2)) @ rng.random((2, 600)))
    edges, moved = network(X), network(X.iloc[rng.permutation(40), rng.permutation(600)])
    assert pairs(moved) == pairs(edges) and np.allclose(moved.qvalue, edges.qvalue)


def test_replicates_count_once_and_are_warned_of_if_undeclared(rng):
    X, specimen = chain(rng, 60), np.arange(180) % 60
    assert network(X[specimen], groups=specimen).equals(network(X))
    with pytest.warns(DataWarning, match="copies or replicates"):
        assert_finds_the_chain(network(X[rng.permutation(specimen)]), power=0.6)


@both_kinds
def test_a_series_counts_for_fewer_rows(partial, rng):
    X = signal.lfilter([1], [1, -0.8], rng.standard_normal((150, 80)), axis=0)
    with pytest.warns(DataWarning, match="look like a series"):
        assert len(network(X, partial=partial)) <= 2


def test_a_sorted_table_is_told_what_brings_its_edges_back():
    X, y = load_wine(return_X_y=True)
    with pytest.warns(DataWarning, match="178 rows were counted as about .* merely sorted"):
        assert len(network(X)) < 10
    assert len(network(X, covariates=y.astype(str))) >= 10
    assert len(network(np.random.default_rng(0).permutation(X))) >= 10


def test_a_few_slow_columns_are_not_said_to_be_allowed_for(rng):
    X = rng.standard_normal((100, 40))
    X[:, :2] = X[:, :2].cumsum(axis=0)
    with pytest.warns(DataWarning, match="In some columns.*covariate. More edges may be false"):
        network(X)


@pytest.mark.parametrize("n", [80, 300])
def test_a_constant_has_no_edge_and_a_copy_only_one(n, rng):
    X = chain(rng, n)
    with pytest.warns(DataWarning, match="columns 61, 62 as by an earlier"):
        edges = network(np.c_[X, np.ones(n), X[:, 7], -np.exp(X[:, 9])])
    extra = edges[edges.target >= 60].sort_values("target")
    assert np.allclose(extra.iloc[:, :3], [[7, 61, 1], [9, 62, -1]])
    assert pairs(edges) >= {frozenset({6, 7}), frozenset({7, 8})}


def test_a_total_and_a_repeated_name_are_warned_of(rng):
    X = pd.DataFrame(chain(rng, 100, 6), columns=list("abcdef"))
    with pytest.warns(DataWarning, match="ties columns 'a', 'd', 'total'"):
        network(X.assign(total=X.a + X.d))
    with pytest.warns(DataWarning, match="name 'a'"):
        network(X.rename(columns={"c": "a"}))


@both_kinds
def test_a_long_search_shows_its_progress(partial, rng, terminal, capsys, monkeypatch):
    monkeypatch.setattr(limits, "PATIENCE", -1)
    monkeypatch.setattr(limits, "_FLICKER", 0)
    network(rng.standard_normal((12, 1600)), partial=partial)
    assert ("Searching for neighbours" if partial else "Counting") in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda X: X[:10], {}, "9 degrees of freedom in 10 rows"),
        (lambda X: X, {"groups": np.arange(80) // 20}, "in 4 rows.*Each group counts as one row"),
        (lambda X: np.where(X[5, 3] == X, np.nan, X), {}, r"missing values \(NaN\) in column 3"),
        (lambda X: X[:, :1], {}, "two columns that vary"),
        (lambda X: X, {"fdr": 10}, "fdr must be"),
        (lambda X: X, {"partial": "no"}, "partial must be"),
    ],
)
def test_bad_input_is_refused_by_its_cause(change, options, message, rng):
    with pytest.raises(ValueError, match=message):
        network(change(chain(rng)), **options)
