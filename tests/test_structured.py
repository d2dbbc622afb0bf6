"""StructuredCovariance: its operator, its choices, awkward columns and rows, and its clients."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from sklearn.covariance import LedoitWolf
from sklearn.datasets import load_digits
from sklearn.utils.estimator_checks import parametrize_with_checks

from bmcov import (
    AdaptiveCovariance,
    DataWarning,
    LinearDiscriminant,
    SpectralCovariance,
    StructuredCovariance,
    TriangularCovariance,
    losses,
)
from bmcov.plots import plot_neighbours
from bmcov.rows.diagnosis import plan_rows
from bmcov.structure.fit import Choice, Setting, Verdict, fit_structured, try_setting, usable_folds
from bmcov.structure.neighbours import CANDIDATES, LEARNED, most_correlated, nearest, unit_columns
from bmcov.structure.operator import probed_variances
from bmcov.tables import limits

P = 40
CHAIN = toeplitz(0.8 ** np.arange(P))


def chain_rows(n, seed=0):
    return np.random.default_rng(seed).standard_normal((n, P)) @ np.linalg.cholesky(CHAIN).T


def loss(model):
    return losses.stein(CHAIN, model.operator_) / (2 * P)


def random_operator(rng, p, rank):
    lower = np.tril(rng.normal(0, 0.3, (p, p)) * (rng.random((p, p)) < 3 / p), -1)
    order, T = rng.permutation(p), np.empty((p, p))
    T[np.ix_(order, order)] = lower + np.diag(rng.uniform(0.5, 2, p))
    basis = np.linalg.qr(rng.standard_normal((p, rank)))[0]
    inner = SpectralCovariance(basis, np.r_[rng.uniform(0.5, 20, rank), np.ones(p - rank)])
    inverse = np.linalg.inv(T)
    return TriangularCovariance(T, order, inner), inverse @ inner.to_dense() @ inverse.T


def dense_power(matrix, exponent):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**exponent @ vectors.T


@pytest.fixture(scope="module")
def fitted():
    return StructuredCovariance().fit(pd.DataFrame(chain_rows(30)).add_prefix("x"))


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(1, 70), st.floats(0, 1), st.sampled_from([-2, -1, -0.5, 0, 0.5, 1, 1.5, 2]))
def test_operator_agrees_with_dense_algebra(p, share, exponent):
    rng = np.random.default_rng(p)
    operator, dense = random_operator(rng, p, round(share * p))
    power, expected = operator**exponent, dense_power(dense, exponent)
    b, tolerance = rng.standard_normal(p), 1e-8 * np.abs(expected).max()
    np.testing.assert_allclose(power.to_dense(), expected, atol=tolerance)
    np.testing.assert_allclose(power.diagonal(), expected.diagonal(), atol=tolerance)
    np.testing.assert_allclose(expected @ power.solve(b), b, atol=1e-6)
    np.testing.assert_allclose(power.eigenvalues, np.linalg.eigvalsh(expected)[::-1], rtol=1e-6)
    assert power.logdet() == pytest.approx(np.linalg.slogdet(expected)[1], abs=1e-6)
    assert power.mahalanobis(b) == pytest.approx(b @ np.linalg.solve(expected, b), rel=1e-6)
    assert power.sample(0).shape == (0, p)


def test_a_large_operator_takes_roots_without_the_matrix(rng, monkeypatch):
    monkeypatch.setattr("bmcov.operators.powers._SMALL", 0)
    operator, dense = random_operator(rng, 60, 3)
    b = np.column_stack([rng.standard_normal(60), np.zeros(60), np.linalg.eigh(dense)[1][:, 0]])
    np.testing.assert_allclose(operator**-0.5 @ b, dense_power(dense, -0.5) @ b, atol=1e-7)
    assert "_axes" not in vars(operator)


def test_a_root_that_does_not_converge_is_decomposed_or_refused(rng, monkeypatch):
    monkeypatch.setattr("bmcov.operators.powers._SMALL", 0)
    monkeypatch.setattr("bmcov.operators.powers._STEPS", [8])
    operator, dense = random_operator(rng, 60, 3)
    with monkeypatch.context() as patch, pytest.raises(np.linalg.LinAlgError, match="whiten"):
        patch.setattr("bmcov.operators.powers._DECOMPOSABLE", 0)
        operator**0.5 @ np.ones(60)
    np.testing.assert_allclose((operator**0.5).to_dense(), dense_power(dense, 0.5), atol=1e-9)


@pytest.mark.parametrize(
    ("T", "order", "message"),
    [
        ([[1, 1], [0, 1]], [0, 1], "lower triangular"),
        ([[1, 0], [1, 0]], [0, 1], "positive diagonal"),
        ([[1, 0], [np.nan, 1]], [0, 1], "finite"),
        (np.eye(2), [0, 0], "permutation"),
        (np.eye(3), [0, 1], "2 x 2"),
    ],
)
def test_operator_refuses_a_bad_transform(T, order, message):
    with pytest.raises(ValueError, match=message):
        TriangularCovariance(np.array(T), order, SpectralCovariance(np.eye(2), [2, 1]))


@pytest.mark.parametrize("p", [2, 13, 200])
def test_search_in_blocks_finds_the_best_earlier_variables(rng, monkeypatch, p):
    monkeypatch.setattr("bmcov.structure.neighbours._BLOCK", 1)
    units, targets = unit_columns(rng.standard_normal((20, p)))[0], np.arange(0, p, 1 + p // 100)
    for j, places in zip(targets, most_correlated(units, targets).places, strict=True):
        assert set(places) - {j} == set(np.argsort(-np.abs(units[:j] @ units[j]))[:CANDIDATES])


def test_variables_that_share_a_place_are_each_others_candidates():
    layout = nearest(np.tile([0.0, 1.0], 100)[:, None])
    order, places = layout.order(None), layout.search(None, np.arange(200)).places
    np.testing.assert_array_equal(places[150], np.arange(149, 149 - CANDIDATES, -1))
    assert np.all(order[places[150]] % 2 == 1)


def test_neighbours_are_the_regressions_of_the_operator(fitted):
    B, T = fitted.neighbours_.toarray(), fitted.operator_.transform.toarray()
    np.testing.assert_allclose(T / T.diagonal()[:, None], np.eye(P) - B, atol=1e-12)
    j, i = np.nonzero(np.abs(B) > 0.5)
    assert len(j) > 15 and np.mean(np.abs(j - i) <= 2) > 0.9
    assert "beat AdaptiveCovariance" in " ".join(fitted.summary().split())


def test_with_coordinates_the_coefficients_are_the_chains():
    model = StructuredCovariance(coordinates=np.arange(P)).fit(chain_rows(400) + 100)
    assert model.neighbours_.diagonal(-1).mean() == pytest.approx(0.8, abs=0.03)
    assert loss(model) < 2.5 / 400


@pytest.mark.parametrize("factor", [1e-100, 1e100])
def test_a_common_unit_makes_no_difference(fitted, factor):
    scaled = StructuredCovariance().fit(chain_rows(30) * factor)
    np.testing.assert_allclose(scaled.covariance_ / factor**2, fitted.covariance_, atol=1e-7)


def test_columns_in_different_units_keep_their_neighbours(fitted):
    units = np.random.default_rng(1).permutation(np.geomspace(1e-6, 1e6, P))
    model = StructuredCovariance().fit(chain_rows(30) * units)
    back = model.covariance_ / np.outer(units, units)
    assert losses.stein(CHAIN, back) / (2 * P) < loss(fitted) + 0.04


def test_factors_alone_give_a_factor_model(rng):
    X = rng.standard_normal((40, 2)) @ rng.standard_normal((2, 80))
    model = StructuredCovariance().fit(X + rng.standard_normal(X.shape) * np.geomspace(0.1, 1, 80))
    assert model.neighbours_.nnz == 0
    assert "residual variance for each variable, after 2 factors" in " ".join(
        model.summary().split()
    )


@pytest.mark.parametrize("shape", [(2, 5), (4, 30), (30, 1), (30, 50)])
def test_noise_and_tiny_tables_get_the_adaptive_estimate(shape):
    X = np.random.default_rng(0).standard_normal(shape)
    model = StructuredCovariance().fit(X)
    np.testing.assert_array_equal(model.covariance_, AdaptiveCovariance().fit(X).covariance_)
    assert model.neighbours_.shape == (shape[1],) * 2 and model.neighbours_.nnz == 0


def test_copied_constant_and_rare_columns_leave_it_well_conditioned():
    def awkward(X, rng):
        rare = rng.random((len(X), 10)) < 0.03
        return np.column_stack([X, X[:, :3], -2 * X[:, 0], np.full((len(X), 3), 0.1), rare])

    rng = np.random.default_rng(0)
    train, test = awkward(chain_rows(40), rng), awkward(chain_rows(1000, 1), rng)
    model = StructuredCovariance().fit(train)
    assert model.neighbours_.nnz and np.linalg.cond(model.covariance_) < 1e6
    assert model.neighbours_[:, P + 4 : P + 7].nnz == model.neighbours_[P + 4 : P + 7].nnz == 0
    assert model.score(test) > AdaptiveCovariance().fit(train).score(test) + 0.1 * P


def test_strong_factors_keep_their_variance(rng):
    X = chain_rows(30) + rng.normal(size=(30, 2)) @ rng.normal(0, 3, size=(2, P))
    model = StructuredCovariance().fit(X)
    chosen = fit_structured(X, plan_rows(X, np.zeros(30, dtype=int))).choice
    assert chosen.verdict.inflation > 1.15 and model.neighbours_.nnz
    assert model.operator_.trace() == pytest.approx(X.var(axis=0, ddof=1).sum(), rel=0.06)


@pytest.mark.parametrize(
    ("n", "p", "rho", "pairs", "factors"),
    [(100, 1000, 0.9, 1, 0), (100, 200, -0.8, 3, 3), (1000, 100, 0.25, 2, 0), (100, 40, 0.9, 1, 0)],
)
def test_pairs_beyond_chance_are_kept(rng, n, p, rho, pairs, factors):
    X, loadings = rng.normal(size=(n, p)), rng.normal(size=(factors, p))
    X[:, -pairs:] = rho * X[:, :pairs] + np.sqrt(1 - rho**2) * X[:, -pairs:]
    model = StructuredCovariance().fit(X + rng.normal(size=(n, factors)) @ loadings)
    found = model.partial_correlation_[:pairs, -pairs:].diagonal()
    np.testing.assert_allclose(found, rho, atol=0.1)


def test_a_lone_pair_is_kept_through_gaps_and_changes_nothing_else(rng):
    X = rng.normal(size=(60, 100))
    X[:, -1] = 0.9 * X[:, 0] + np.sqrt(0.19) * X[:, -1]
    model, rest = StructuredCovariance().fit(X), np.s_[1:-1, 1:-1]
    assert model.neighbours_.nnz == 1
    adaptive = AdaptiveCovariance().fit(X)
    np.testing.assert_allclose(model.covariance_[rest], adaptive.covariance_[rest], atol=0.03)
    X[rng.random(X.shape) < 0.03] = np.nan
    assert StructuredCovariance(missing="estimate").fit(X).correlation_[0, -1] > 0.75


def test_a_pair_is_kept_where_no_structure_helps_the_table(rng):
    X = rng.normal(size=(100, 1000))
    X[:, -1] = 0.9 * X[:, 0] + np.sqrt(0.19) * X[:, -1]
    plan = plan_rows(X, np.zeros(100, dtype=int))
    pairs_only = Choice(Setting(0, 0, pairs_only=True), Verdict(0, 0, 1, 100))
    verdict = try_setting(X, plan, usable_folds(X, plan), LEARNED, pairs_only.setting)
    assert verdict.gain * 1000 == pytest.approx(-np.log(0.19) / 2, abs=0.25)
    S = fit_structured(X, plan, pairs_only).operator.to_dense()
    assert S[0, -1] / np.sqrt(S[0, 0] * S[-1, -1]) == pytest.approx(0.9, abs=0.05)


@pytest.mark.filterwarnings("ignore::bmcov.DataWarning")
def test_pairs_that_held_out_rows_refute_are_dropped(rng):
    """A third of the genes record only each array's background, but in one row of fifty."""
    X = rng.normal(size=(548, 300))
    X[:, :100] = 0.1 * rng.normal(size=(548, 1)) + 3 * (rng.random((548, 100)) < 0.02)
    X[:, :100] += 0.003 * rng.normal(size=(548, 100))
    ours, theirs = (
        e().fit(X[:48]).score(X[48:]) for e in (StructuredCovariance, AdaptiveCovariance)
    )
    assert ours > theirs - 0.02 * 300


@pytest.mark.parametrize("n", [60, 600])
def test_a_rotated_population_loses_nothing(rng, n):
    Q = np.linalg.qr(rng.normal(size=(P, P)))[0]
    ours, theirs = (
        losses.stein(Q.T @ CHAIN @ Q, e().fit(chain_rows(n) @ Q).operator_) / (2 * P)
        for e in (StructuredCovariance, AdaptiveCovariance)
    )
    assert ours < theirs + 0.002


@pytest.mark.filterwarnings("ignore::bmcov.DataWarning")
@pytest.mark.parametrize(("n", "p"), [(12, 3), (30, 3), (30, 20), (100, 5)])
def test_inches_centimetres_and_an_empty_row_are_positive_definite(rng, n, p):
    inches = rng.normal(60, 5, size=(n, p))
    X = np.vstack([np.c_[inches, 2.54 * inches], np.full(2 * p, np.nan)])
    R = StructuredCovariance(missing="estimate").fit(X).correlation_
    assert np.linalg.eigvalsh(R)[0] > 1e-11 and R[0, p] > 0.9


@pytest.mark.filterwarnings("ignore::bmcov.DataWarning")
def test_identities_with_rare_exceptions_are_no_disaster(rng):
    Z = np.round(3 * chain_rows(1040))
    Z[:, -10:] = 9 - Z[:, :10]
    Z[40:, -10:] += 4 * (rng.random((1000, 10)) < 0.01)
    ours, theirs = (e().fit(Z[:40]).score(Z[40:]) for e in (StructuredCovariance, LedoitWolf))
    assert ours > theirs - 0.1 * P


def test_probed_variances_are_as_good_as_so_many_rows(rng):
    operator, dense = random_operator(rng, 600, 2)
    errors = probed_variances(operator, 100) / dense.diagonal() - 1
    assert abs(errors.mean()) < 0.01 and 0 < errors.std() < np.sqrt(2 / 100)


def test_constant_columns_are_set_aside_with_their_coordinates():
    X, kept = np.insert(chain_rows(30), [0, 20], 7.0, axis=1), np.r_[1:21, 22:42]
    whole = StructuredCovariance(coordinates=np.arange(P + 2)).fit(X).covariance_
    part = StructuredCovariance(coordinates=kept).fit(X[:, kept]).covariance_
    np.testing.assert_allclose(whole[np.ix_(kept, kept)], part, atol=1e-9)
    guess = AdaptiveCovariance().fit(X).covariance_[21, 21]
    np.testing.assert_allclose(whole[21], guess * np.eye(P + 2)[21], atol=1e-12)


def test_digits_are_no_disaster():
    X = load_digits().data
    ours, theirs = (
        e().fit(X[:400:10]).score(X) for e in (StructuredCovariance, AdaptiveCovariance)
    )
    assert ours > theirs - 0.05 * 64


def test_a_pixel_inked_once_is_no_disaster():
    X = np.random.default_rng(5).permutation(load_digits().data)
    ours, theirs = (e().fit(X[:40]).score(X) for e in (StructuredCovariance, AdaptiveCovariance))
    assert ours > theirs - 0.1 * 64


def test_one_wild_cell_spoils_neither_the_choice_nor_the_size():
    X = chain_rows(50)
    X[7, 3] = -9999
    with pytest.warns(DataWarning):
        model = StructuredCovariance().fit(X)
    rest = np.ix_(range(6, P), range(6, P))
    assert losses.stein(CHAIN[rest], model.covariance_[rest]) / (2 * P) < 0.12


def test_replicates_do_not_confirm_chance_neighbours(rng):
    X = np.repeat(rng.standard_normal((15, P)), 3, axis=0) + 0.1 * rng.standard_normal((45, P))
    model = StructuredCovariance().fit(X, groups=np.arange(45) // 3)
    assert model.neighbours_.nnz == 0
    assert losses.stein(np.eye(P), model.operator_) / (2 * P) < 0.05


@pytest.mark.parametrize("groups", [None, np.arange(120) // 60])
def test_a_series_is_held_out_in_stretches(groups):
    X = lfilter([0.6], [1, -0.8], chain_rows(170), axis=0)[50:]
    model = StructuredCovariance().fit(X, groups=groups)
    assert model.rows_ == "series"
    assert loss(model) < 0.75 * loss(AdaptiveCovariance().fit(X, groups=groups))


def test_weights_choose_between_two_regimes(rng):
    X = np.vstack([rng.permutation(chain_rows(40, 1), axis=1), chain_rows(40)])
    model = StructuredCovariance().fit(X, sample_weight=np.repeat([0.01, 1], 40))
    assert loss(model) < 1.3 * loss(StructuredCovariance().fit(X[40:]))


@pytest.mark.parametrize(
    ("coordinates", "message"),
    [
        (np.arange(5), "one row for each of the 3 columns"),
        (np.zeros((3, 0)), "one row for each"),
        ([0, np.nan, 1], "finite"),
        (["a", "b", "c"], "numbers"),
        (pd.Series([0, 1, 2], list("bac")), "another order"),
    ],
)
def test_bad_coordinates_are_refused(rng, coordinates, message):
    X = pd.DataFrame(rng.standard_normal((9, 3)), columns=list("abc"))
    with pytest.raises(ValueError, match=message):
        StructuredCovariance(coordinates=coordinates).fit(X)


def test_too_wide_a_search_is_refused(rng):
    with pytest.raises(ValueError, match="at most 200,000"):
        StructuredCovariance().fit(rng.standard_normal((3, 200_001)))


def test_a_long_fit_shows_its_progress(monkeypatch, terminal):
    labels = []
    monkeypatch.setattr(limits, "PATIENCE", -1)
    monkeypatch.setattr("tqdm.tqdm", lambda rest, label, *_, **__: labels.append(label) or rest)
    StructuredCovariance().fit(chain_rows(20))
    assert {"Searching for neighbours", "Trying settings"} <= set(labels)


def test_a_wide_sparse_table_is_fitted_without_a_square_matrix(rng):
    X = sparse.csr_array(lfilter([0.3], [1, -0.95], rng.standard_normal((12, 30_000))))
    model = StructuredCovariance(coordinates=np.arange(30_000)).fit(X)
    assert model.neighbours_.diagonal(-1).mean() > 0.5
    draws = model.operator_.sample(2, random_state=0) + model.location_
    np.testing.assert_allclose(model.mahalanobis(sparse.csr_array(draws)), 30_000, rtol=0.05)


@parametrize_with_checks([StructuredCovariance()])
def test_check_estimator(estimator, check):
    check(estimator)


def test_what_every_estimator_offers(fitted):
    dense, precision = fitted.covariance_, np.linalg.inv(fitted.covariance_)
    copy = pickle.loads(pickle.dumps(fitted))
    np.testing.assert_allclose(copy.operator_ @ np.ones(P), dense.sum(axis=1))
    root = np.sqrt(precision.diagonal())
    partial = 2 * np.eye(P) - precision / np.outer(root, root)
    np.testing.assert_allclose(copy.partial_correlation_, partial, atol=1e-9)
    np.testing.assert_allclose(copy.to_frame("covariance", ["x3", "x1"]), dense[3::-2, 3::-2])
    assert copy.error_norm(CHAIN, "spectral", False, False) == pytest.approx(
        np.linalg.norm(dense - CHAIN, 2)
    )
    with pytest.raises(ValueError, match="reindex"):
        copy.operator_.whiten(copy.operator_.to_frame().iloc[:, ::-1])


@pytest.mark.parametrize("name", ["frobenius", "one_norm", "stein", "quadratic"])
def test_losses_take_the_operator_on_either_side(fitted, name):
    function, operator = getattr(losses, name), fitted.operator_
    assert function(operator, CHAIN) == pytest.approx(function(fitted.covariance_, CHAIN))
    assert function(CHAIN, operator) == pytest.approx(function(CHAIN, fitted.covariance_))


def test_in_a_discriminant_the_class_means_are_not_taken_for_structure(fitted):
    y = np.arange(30) % 2
    near, far = (
        LinearDiscriminant(StructuredCovariance()).fit(chain_rows(30) + gap * y[:, None], y)
        for gap in (1, 100)
    )
    pooled = far.covariance_estimator_
    np.testing.assert_allclose(
        pooled.covariance_, near.covariance_estimator_.covariance_, atol=1e-7
    )
    assert loss(pooled) < 1.3 * loss(fitted)


def test_the_map_draws_each_link_once(fitted):
    arcs = plot_neighbours(fitted, coordinates=np.arange(P)).collections[0].get_segments()
    ends = {(round(arc[-1, 0]), round(arc[0, 0])) for arc in arcs}
    assert ends == {tuple(sorted(link)) for link in zip(*fitted.neighbours_.nonzero(), strict=True)}
    with pytest.raises(ValueError, match="no coordinates"):
        plot_neighbours(fitted)
    with pytest.raises(TypeError, match="Only StructuredCovariance"):
        plot_neighbours(AdaptiveCovariance().fit(chain_rows(5)))
    empty = StructuredCovariance(coordinates=np.arange(P)).fit(chain_rows(3))
    assert not plot_neighbours(empty).collections[0].get_segments()


@pytest.mark.filterwarnings("ignore::bmcov.DataWarning")
@pytest.mark.parametrize("kind", ["Mondays", "six wild cells", "columns repeated"])
def test_odd_columns_leave_the_size_of_the_estimate_alone(kind):
    X = chain_rows(100)
    if kind == "Mondays":
        X[:, 4] = 100 * (np.arange(100) % 5 == 0)
    elif kind == "six wild cells":
        X[np.arange(6) * 13, np.arange(6) * 7] = -999
    else:
        X = np.tile(X[:50], 3)
    assert 0.7 < np.median(StructuredCovariance().fit(X).covariance_.diagonal()) < 1.5
