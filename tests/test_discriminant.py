import pickle
import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter
from scipy.special import expit, softmax
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.exceptions import NotFittedError
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from sklearn.utils.validation import check_is_fitted

import bmcov
from bmcov import AdaptiveCovariance, AdaptiveDiscriminant, BMCovariance, LinearDiscriminant
from bmcov.adaptive.fit import fit_adaptive
from bmcov.discriminant.candidates import candidate_rules, row_distances
from bmcov.plots import plot_discriminant
from bmcov.rows.diagnosis import plan_rows


@parametrize_with_checks([AdaptiveDiscriminant()])
def test_check_estimator(estimator, check):
    check(estimator)


def sample(rng, sizes, means):
    """Rows sorted by class, with white noise."""
    y = np.repeat(np.arange(len(sizes)), sizes)
    return means[y] + rng.standard_normal((len(y), means.shape[1])), y


def loss(model, X, y):
    return log_loss(y, model.predict_proba(X))


@settings(max_examples=8)
@given(
    sizes=st.lists(st.integers(2, 9), min_size=2, max_size=5),
    p=st.sampled_from([1, 3, 60]),
    unit=st.sampled_from([1e-60, 7, 1e60]),
)
def test_the_rule_is_linear_and_free_of_origin_and_unit(sizes, p, unit):
    rng, K = np.random.default_rng(sum(sizes)), len(sizes)
    X, y = sample(rng, sizes, rng.standard_normal((K, p)))
    model, moved = AdaptiveDiscriminant().fit(X, y), AdaptiveDiscriminant().fit(unit * (X + 50), y)
    scores = X @ model.coef_.T + model.intercept_
    scores = np.column_stack([0 * y, scores]) if K == 2 else scores
    expected = (1 - model.noise_rate_) * softmax(scores, axis=1) + model.noise_rate_ / K
    np.testing.assert_allclose(model.predict_proba(X), expected, atol=1e-10)
    np.testing.assert_allclose(moved.predict_proba(unit * (X + 50)), expected, atol=1e-5)
    assert model.transform(X).shape == (len(X), min(K - 1, p))
    assert np.isclose(model.rule_weights_.to_numpy().sum(), 1)


def test_sorting_the_rows_changes_nothing(rng):
    X, y = sample(rng, [14, 9, 7], 0.3 * rng.standard_normal((3, 80)))
    order, model = rng.permutation(30), AdaptiveDiscriminant(AdaptiveCovariance(standardize=False))
    np.testing.assert_allclose(model.fit(X, y).coef_.copy(), model.fit(X[order], y[order]).coef_)


def test_with_many_rows_the_probabilities_are_those_of_bayes(rng):
    means = np.array([[0, 0, 0], [2.0, 0, 0]])
    X, y = sample(rng, [2400, 600], means)
    for priors, odds in [(None, 1 / 4), ([0.5, 0.5], 1), ([0.999, 0.001], 1 / 999)]:
        stated = AdaptiveDiscriminant(priors=priors).fit(X, y).predict_proba(X)[:, 1]
        true = expit(2 * X[:, 0] - 2 + np.log(odds))
        assert np.mean(np.abs(stated - true)) < 0.15 * true.mean()


@pytest.mark.parametrize("spread", [0, 1])
def test_noise_in_thousands_of_columns_is_not_believed(rng, spread):
    units, means, losses = np.exp(spread * rng.standard_normal(2000)), np.zeros((2, 2000)), []
    new, truth = sample(rng, [70, 30], means)
    for _ in range(16):
        X, y = sample(rng, [21, 9], means)
        losses.append(loss(AdaptiveDiscriminant().fit(X * units, y), new * units, truth))
    assert np.mean(losses) < log_loss(truth, np.full(100, 0.3)) + 0.1


def test_a_small_class_is_not_neglected(rng):
    means = np.outer([0, 1], np.full(1000, 0.25))
    model = AdaptiveDiscriminant(priors=[0.5, 0.5]).fit(*sample(rng, [36, 4], means))
    assert model.score(*sample(rng, [100, 100], means)) > 0.9


def test_few_informative_variables_are_found_under_a_factor(rng):
    means, loadings = np.outer([0, 1.5], np.arange(2000) < 10), rng.standard_normal(2000)
    (X, y), (new, truth) = (sample(rng, [n, n], means) for n in (25, 150))
    X, new = (rows + rng.standard_normal((len(rows), 1)) * loadings for rows in (X, new))
    model = AdaptiveDiscriminant().fit(X, y)
    assert model.rule_weights_["denoised"].sum() > 0.9
    assert model.score(new, truth) > LinearDiscriminant().fit(X, y).score(new, truth) + 0.1


@pytest.mark.parametrize("sizes", [[2] * 12, [2, 2], [8, 8, 1]])
def test_tiny_classes(rng, sizes):
    means = 1.5 * rng.standard_normal((len(sizes), 100))
    model = AdaptiveDiscriminant().fit(*sample(rng, sizes, means))
    new = sample(rng, [10] * len(sizes), means)
    assert model.score(*new) > 0.9
    assert loss(model, *new) < 0.5 * np.log(len(sizes))


def test_replicates_of_unrelated_specimens_prove_nothing(rng):
    specimens, y = sample(rng, [10, 10], np.zeros((2, 200)))
    groups = np.repeat(np.arange(20), 4)
    X, new = specimens[groups] + rng.standard_normal((80, 200)), rng.normal(0, 1.4, (200, 200))
    together, apart = (
        AdaptiveDiscriminant().fit(X, y[groups], groups=each).predict_proba(new).max(axis=1).mean()
        for each in (groups, range(80))
    )
    assert together < 0.7 < 0.8 < apart


def test_slow_drift_between_two_blocks_is_not_taken_for_certainty(rng):
    X = lfilter([1], [1, -0.8], rng.standard_normal((600, 100)), axis=0)
    model = AdaptiveDiscriminant().fit(X[:200], np.repeat([0, 1], 100))
    assert model.covariance_estimator_.rows_ == "series"
    assert model.predict_proba(X[220:]).max(axis=1).mean() < 0.7


def test_weights_set_the_means_and_priors_and_zero_drops_a_class(rng):
    X, y = sample(rng, [10, 10, 3], rng.standard_normal((3, 30)))
    weights = rng.uniform(1, 3, 23) * (y < 2)
    model = AdaptiveDiscriminant().fit(X, y, sample_weight=weights)
    np.testing.assert_allclose(model.priors_, np.bincount(y, weights)[:2] / weights.sum())
    np.testing.assert_allclose(model.means_[0], np.average(X[:10], 0, weights[:10]))
    dropped = AdaptiveDiscriminant().fit(X[:20], y[:20], sample_weight=100 * weights[:20])
    np.testing.assert_allclose(model.coef_, dropped.coef_, rtol=1e-6)


@pytest.mark.parametrize(
    "name",
    [
        name
        for name in bmcov.__all__
        if name.endswith("Covariance") and hasattr(getattr(bmcov, name), "fit")
    ],
)
def test_any_covariance_estimator(rng, name):
    means = 0.6 * rng.standard_normal((3, 40))
    model = AdaptiveDiscriminant(getattr(bmcov, name)()).fit(*sample(rng, [12, 10, 8], means))
    assert loss(model, *sample(rng, [30] * 3, means)) < 0.4


def test_mixed_units_cost_little_with_many_rows(rng):
    means, units = 0.5 * rng.standard_normal((2, 20)), 10.0 ** rng.uniform(-3, 3, 20)
    (X, y), (new, truth) = (sample(rng, [n, n], means) for n in (30, 300))
    model = AdaptiveDiscriminant(AdaptiveCovariance(standardize=False)).fit(X * units, y)
    assert "halfway to diagonal" in model.rule_weights_.index
    assert model.score(new * units, truth) >= LinearDiscriminantAnalysis().fit(X, y).score(
        new, truth
    )


def test_wide_tables_need_no_square_matrix(rng):
    X, y = sample(rng, [10, 10], 0.2 * rng.standard_normal((2, 30_000)))
    tracemalloc.start()
    AdaptiveDiscriminant().fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * X.nbytes


@pytest.mark.parametrize("kind", [AdaptiveDiscriminant, LinearDiscriminant])
def test_names_summary_pickle_and_plot(rng, kind):
    X, y = sample(rng, [8, 8], 3 * np.eye(2, 3))
    table, labels = pd.DataFrame(X, columns=["a", "b", "c"]), np.array(["ill", "well"])[y]
    model = pickle.loads(pickle.dumps(kind().fit(table, labels)))
    assert model.coefficients()["well"].sort_values().index.tolist() == ["a", "c", "b"]
    assert ("Not calibrated" in model.summary()) == (kind is LinearDiscriminant)
    ax = plot_discriminant(make_pipeline(StandardScaler(), kind()).fit(X, labels), X)
    assert [text.get_text() for text in ax.get_legend().texts] == ["ill", "well"]
    assert sum(bar.get_height() for bar in ax.patches) == 16
    plt.close(ax.figure)
    with pytest.raises(ValueError, match="one label for each of 16"):
        plot_discriminant(model, table, labels[1:])
    with pytest.raises(TypeError, match="fitted bmcov classifier"):
        plot_discriminant(model.covariance_estimator_, table)


def test_a_search_reaches_the_default_estimator(rng):
    X, y = sample(rng, [9, 9], rng.standard_normal((2, 20)))
    bare = LinearDiscriminant()
    search = GridSearchCV(bare, {"covariance_estimator__kappa": [0.3]}, cv=2).fit(X, y)
    assert search.best_estimator_.covariance_estimator_.kappa_ == 0.3
    assert bare.covariance_estimator is None
    model = AdaptiveDiscriminant().set_params(covariance_estimator__standardize=True)
    assert model.fit(X, y).covariance_estimator_.standardized_


@pytest.mark.parametrize(
    ("estimator", "arguments", "message"),
    [
        (None, {"groups": [0, 0, 0, 1, 1, 1]}, "within one group"),
        (None, {"sample_weight": [1, 1, 1, 0, 0, 0]}, "only 1 class"),
        (None, {"sample_weight": [1, -1, 1, 1, 1, 1]}, "negative in row 1"),
        (BMCovariance(), {"sample_weight": [1, 2, 1, 1, 1, 1]}, "BMCovariance takes no"),
    ],
)
def test_bad_arguments(rng, estimator, arguments, message):
    with pytest.raises(ValueError, match=message):
        AdaptiveDiscriminant(estimator).fit(*sample(rng, [3, 3], np.eye(2, 9)), **arguments)


def test_too_few_rows_to_hold_one_out(rng):
    with pytest.raises(ValueError, match="cannot be calibrated"):
        AdaptiveDiscriminant().fit(*sample(rng, [2, 1], np.eye(2, 9)))


@pytest.mark.filterwarnings("ignore::bmcov.DataWarning")
def test_one_wild_value_does_not_silence_the_rule(rng):
    means = np.outer([0, 1], np.full(200, 0.4))
    (X, y), new = sample(rng, [20, 20], means), sample(rng, [100, 100], means)
    X[3, 5] = 1e6
    assert loss(AdaptiveDiscriminant().fit(X, y), *new) < 0.2


def test_a_structured_covariance_is_refitted_and_pays_on_a_chain(rng):
    means = 0.3 * rng.standard_normal((2, 150))
    y = np.repeat([0, 1], 120)
    X = lfilter([1], [1, -0.95], rng.standard_normal((240, 150))) + means[y]
    train = np.arange(240) % 120 < 20
    structured, plain = (
        AdaptiveDiscriminant(each).fit(X[train], y[train])
        for each in (bmcov.StructuredCovariance(), None)
    )
    assert list(structured.rule_weights_.index) == ["full", "diagonal", "identity"]
    assert loss(structured, X[~train], y[~train]) < 0.6 * loss(plain, X[~train], y[~train])


@pytest.mark.parametrize("classifier", [LinearDiscriminant, AdaptiveDiscriminant])
def test_labelled_priors_go_to_their_classes(rng, classifier):
    X, y = rng.standard_normal((40, 5)), np.repeat(["case", "control"], [10, 30])
    shares = pd.Series(y).value_counts(normalize=True)  # lists "control" first
    for priors in shares, dict(shares), pd.Series([0.25, 0.75]):
        assert classifier(priors=priors).fit(X, y).priors_.tolist() == [0.25, 0.75]
    with pytest.raises(ValueError, match="but the classes are"):
        classifier(priors={"case": 0.5, "healthy": 0.5}).fit(X, y)


def test_a_marker_without_exceptions_is_used(rng):
    y = np.arange(540) % 2
    X = np.column_stack([rng.standard_normal((540, 80)), y])
    assert AdaptiveDiscriminant().fit(X[:40], y[:40]).score(X[40:], y[40:]) > 0.98


@pytest.mark.parametrize("chains", [4, 8])
def test_classes_may_be_series_that_take_turns(rng, chains):
    X = lfilter([0.6], [1, -0.8], rng.normal(size=(60, chains, 50)), axis=0)[40:].reshape(-1, 50)
    y = np.arange(len(X)) % 4
    model = AdaptiveDiscriminant().fit(X + 3 * np.eye(4, 50)[y], y)
    assert model.covariance_estimator_.rows_ == "series"
    assert model.predict(3 * np.eye(4, 50)).tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("p", [8, 200])
def test_several_classes_may_have_one_row(rng, p):
    y = np.r_[np.arange(30) % 3, 3, 4]
    X = rng.normal(size=(32, p)) + 12 * np.eye(5, p)[y]
    for model in AdaptiveDiscriminant(), LinearDiscriminant(AdaptiveCovariance()):
        assert model.fit(X, y).score(X, y) == 1


@pytest.mark.parametrize("classifier", [LinearDiscriminant, AdaptiveDiscriminant])
def test_a_failed_fit_leaves_no_fitted_classifier(rng, classifier):
    X, y = rng.normal(size=(20, 8)), np.arange(20) % 2
    model = classifier().fit(X, y).set_params(priors=[0.2, 0.2])
    with pytest.raises(ValueError, match="priors"):
        model.fit(X, y)
    with pytest.raises(NotFittedError):
        check_is_fitted(model)


@pytest.mark.parametrize("standardize", ["auto", True])
def test_weak_evidence_from_a_rare_class_keeps_the_adaptive_rule(standardize):
    """Here the 8 held-out positives barely tell the full rule from the useless identity."""
    rng = np.random.default_rng(30)
    loadings, gap = rng.normal(size=(3, 60)), rng.normal(size=60)
    gap *= 2.5 / np.sqrt(gap @ np.linalg.solve(loadings.T @ loadings + np.eye(60), gap))
    y, y_new = rng.permutation(np.arange(200) < 8), np.arange(2000) % 2
    X, new = (
        rng.normal(size=(len(k), 3)) @ loadings + rng.normal(size=(len(k), 60)) + np.outer(k, gap)
        for k in (y, y_new)
    )
    ours, rival = (
        roc_auc_score(y_new, model.fit(X, y).decision_function(new))
        for model in (
            AdaptiveDiscriminant(AdaptiveCovariance(standardize=standardize)),
            LinearDiscriminantAnalysis("lsqr", shrinkage="auto"),
        )
    )
    assert ours > rival - 0.1


@pytest.mark.parametrize("p", [12, 300])
def test_the_full_rule_is_that_of_the_estimate_whatever_its_scales(rng, p):
    y = np.arange(40) % 2
    X = rng.normal(size=(40, p)) + rng.normal(size=(40, 1)) * rng.uniform(0, 9, p)
    plan = plan_rows(X, y, rows="independent")
    operator = fit_adaptive(X, plan).operator
    found = candidate_rules(X, plan, operator, None, row_distances(X))
    offsets = found.means - found.rules.centre
    np.testing.assert_allclose(found.rules.coef[0] @ operator.to_dense(), offsets, atol=1e-10)


def test_the_ratios_that_the_folds_keep_hardly_make_noise_look_separable(rng):
    y, leads = np.arange(30) % 2, []
    for _ in range(40):
        X = rng.normal(size=(30, 3)) @ rng.normal(size=(3, 2000)) + rng.normal(size=(30, 2000))
        plan = plan_rows(X, y, rows="independent")
        found = candidate_rules(X, plan, fit_adaptive(X, plan).operator, None, row_distances(X))
        margins = (found.scores[0, 1] - found.scores[0, 0]) * (2 * y[found.rows] - 1)
        leads.append(margins.mean() / margins.std())
    assert abs(np.mean(leads)) < 0.15  # deviations; its standard error is 0.04


@pytest.mark.parametrize("n, precise, others", [(50, 2, 5), (1000, 2, 5), (40, 40, 40)])
def test_classes_that_differ_between_precise_readings_are_told_apart(rng, n, precise, others):
    y = np.arange(n + 500) % 2
    shift = 4 * np.outer(y, np.resize([1, -1], precise)) / np.sqrt(precise)
    readings = rng.normal(size=(len(y), 1)) + 0.03 * (rng.normal(size=shift.shape) + shift)
    X = np.c_[readings, rng.normal(size=(len(y), others))]
    assert AdaptiveDiscriminant().fit(X[:n], y[:n]).score(X[n:], y[n:]) > 0.8  # 0.98 at best
