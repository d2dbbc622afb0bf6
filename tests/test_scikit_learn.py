import numpy as np
import pandas as pd
import pytest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from test_inputs import ESTIMATORS

from bmcov import BMCovariance, LinearDiscriminant


@parametrize_with_checks([*ESTIMATORS.values(), LinearDiscriminant()])
def test_check_estimator(estimator, check):
    check(estimator)


def classes(rng, n, p, k=3):
    y = np.arange(n) % k
    return rng.standard_normal((n, p)) + 6 * np.eye(k, p)[y], y


@pytest.mark.parametrize("name", ESTIMATORS)
def test_both_classifiers_take_every_estimator(rng, name):
    train, test = classes(rng, 30, 40), classes(rng, 90, 40)
    theirs = LinearDiscriminantAnalysis("lsqr", covariance_estimator=ESTIMATORS[name])
    for model in (LinearDiscriminant(ESTIMATORS[name]), theirs):
        assert model.fit(*train).score(*test) > 0.9


def test_pipeline_and_grid_search(rng):
    X, y = classes(rng, 60, 70)
    pipeline = make_pipeline(StandardScaler(), LinearDiscriminant(BMCovariance()))
    grid = {"lineardiscriminant__covariance_estimator__kappa": [0.1, "cv"]}
    search, Z = GridSearchCV(pipeline, grid, cv=3).fit(X, y), StandardScaler().fit_transform(X)
    by_hand = LinearDiscriminant(BMCovariance(*search.best_params_.values())).fit(Z, y)
    np.testing.assert_allclose(search.decision_function(X), by_hand.decision_function(Z))
    unsupervised = make_pipeline(StandardScaler(), BMCovariance())
    search = GridSearchCV(unsupervised, {"bmcovariance__kappa": [0.1, 0.99]}, cv=3).fit(X)
    assert search.best_params_ == {"bmcovariance__kappa": 0.1}


@pytest.mark.parametrize("k", [2, 4])
def test_with_many_rows_the_classifier_is_the_classical_one(rng, k):
    X, y = classes(rng, 4000, 5, k)
    priors = np.arange(1, k + 1) / np.arange(1, k + 1).sum()
    ours = LinearDiscriminant(BMCovariance(0.9999), priors=priors).fit(X, y)
    theirs = LinearDiscriminantAnalysis(priors=priors).fit(X, y)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=0.2)
    np.testing.assert_allclose(abs(ours.transform(X)), abs(theirs.transform(X)), atol=0.2)
    linear = X @ ours.coef_.T + ours.intercept_
    np.testing.assert_allclose(ours.decision_function(X), linear.squeeze(), atol=1e-9)


def test_labels_frames_and_a_large_offset(rng):
    X, y = classes(rng, 12, 100_000, k=2)
    labels = np.array(["ill", "well"])[y]
    near, far = (LinearDiscriminant().fit(X + shift, labels) for shift in (0, 1e7))
    np.testing.assert_allclose(far.decision_function(X + 1e7), near.decision_function(X), rtol=1e-4)
    table = pd.DataFrame(X[:, :3], columns=list("abc"))
    model = LinearDiscriminant().set_output(transform="pandas").fit(table, labels)
    assert list(model.predict(table)) == list(labels)
    assert list(model.transform(table)) == ["lineardiscriminant0"]


@pytest.mark.parametrize(
    ("arguments", "y", "message"),
    [
        ({}, [0] * 6, "only 1 class"),
        ({}, range(6), "does not vary within any class"),
        ({}, [0, 1], "6 rows, but y has 2"),
        ({}, ["a", "b", None] * 2, "missing label"),
        ({"priors": [0.5, 0.6]}, [0, 1] * 3, "sum to 1"),
        ({"priors": [1.0]}, [0, 1] * 3, "must be 2 numbers"),
        ({"covariance_estimator": StandardScaler()}, [0, 1] * 3, "bmcov estimator"),
    ],
)
def test_bad_classifier_arguments(rng, arguments, y, message):
    with pytest.raises((ValueError, TypeError), match=message):
        LinearDiscriminant(**arguments).fit(rng.standard_normal((6, 9)), list(y))
