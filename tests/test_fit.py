"""One sample, one table and one fit lie behind every class."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bmcov
from bmcov import AdaptiveCovariance, AdaptiveEnvelope, AdaptiveImputer
from bmcov.spectra import table

pytestmark = pytest.mark.filterwarnings("ignore::bmcov.DataWarning")
each_answer = pytest.mark.parametrize("answer", [AdaptiveEnvelope, AdaptiveImputer])


@pytest.mark.parametrize("shape", [(20, 1500), (200, 5)], ids=["wide", "tall"])
@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("rows", ["auto", "independent"])
def test_a_fit_decomposes_its_table_once(rng, monkeypatch, shape, standardize, rows):
    shapes, decompose = [], table.sample_spectrum
    monkeypatch.setattr(
        table, "sample_spectrum", lambda X, **k: shapes.append(X.shape) or decompose(X, **k)
    )
    X = rng.normal(5, rng.uniform(1, 9, shape[1]), shape)
    model = AdaptiveCovariance(standardize=standardize, rows=rows).fit(X)
    assert shapes.count(shape) == 1
    expected = np.linalg.svd(X - X.mean(axis=0), compute_uv=False)[:5] ** 2 / (len(X) - 1)
    assert_allclose(pickle.loads(pickle.dumps(model)).sample_eigenvalues_[:5], expected)
    assert_allclose(model.location_, X.mean(axis=0))


@each_answer
@pytest.mark.parametrize("share", [0, 0.05], ids=["whole", "gappy"])
def test_an_answer_fits_its_estimator_as_the_estimator_would(rng, answer, share):
    X = np.where(rng.random((30, 12)) < share, np.nan, rng.normal(size=(30, 12)))
    given = {"sample_weight": np.r_[0, rng.uniform(0.5, 1, 29)], "covariates": rng.normal(size=30)}
    fitted, alone = answer().fit(X, **given), AdaptiveCovariance(missing="estimate").fit(X, **given)
    assert_allclose(fitted.covariance_estimator_.covariance_, alone.covariance_)
    summary = pickle.loads(pickle.dumps(fitted)).summary()
    assert summary.startswith(answer.__name__) and "Regressed out, for 1 degree" in summary


@each_answer
@pytest.mark.parametrize("argument", ["sample_weight", "covariates"])
def test_a_published_method_refuses_what_it_cannot_use(rng, answer, argument):
    with pytest.raises(ValueError, match=f"BMCovariance takes no {argument}"):
        answer(bmcov.BMCovariance()).fit(rng.normal(size=(20, 5)), **{argument: np.arange(1, 21)})


def test_a_row_of_weight_zero_is_judged_as_a_new_one(rng):
    X = rng.normal(size=(35, 20))
    weighted, alone = (
        AdaptiveEnvelope().fit(X, sample_weight=np.arange(35) < 30),
        AdaptiveEnvelope().fit(X[:30]),
    )
    assert_allclose(weighted.pvalues_, alone.pvalues(X))
    assert "Rows 30, 31, 32, 33, 34" in weighted.summary()


def test_alarms_do_not_depend_on_the_effects_of_covariates(rng):
    Z, z, new = rng.normal(size=(40, 30)), rng.normal(size=(40, 5)), rng.normal(size=(400, 30))
    Z[7] *= 2.5
    effects = (z - z.mean(axis=0)) @ rng.normal(0, 10, (5, 30))
    plain, shifted = (AdaptiveEnvelope().fit(X, covariates=z) for X in (Z, Z + effects))
    assert_allclose(shifted.pvalues_, plain.pvalues_, rtol=1e-5)
    assert shifted.pvalues_.argmin() == 7 and np.mean(shifted.predict(new) < 0) < 0.15


def test_a_training_gap_is_filled_with_the_effects_of_its_covariates(rng):
    z = rng.normal(size=40)
    X = rng.normal(size=(40, 10)) + 100 * z[:, None]
    missing = rng.random(X.shape) < 0.1
    filled = AdaptiveImputer().fit_transform(np.where(missing, np.nan, X), covariates=z)
    assert np.array_equal(filled[~missing], X[~missing])
    assert np.sqrt(np.mean((filled - X)[missing] ** 2)) < 1.5


@pytest.mark.parametrize("classifier", [bmcov.LinearDiscriminant, bmcov.AdaptiveDiscriminant])
def test_a_classifier_reads_dates_as_its_estimator_does(rng, classifier):
    X = pd.DataFrame(rng.normal(size=(30, 8)), pd.date_range("2020", periods=30))
    y, model = np.arange(30) % 2, classifier(AdaptiveCovariance(halflife=8, rows="independent"))
    assert_allclose(model.fit(X[::-1], y[::-1]).means_, model.fit(X, y).means_)


def test_a_classifier_whose_folds_disagree_on_neighbours():
    rng = np.random.default_rng(4)
    rows = rng.normal(size=(40, 2)) @ rng.normal(size=(2, 20)) + rng.normal(size=(40, 20))
    X, y = lfilter([1], [1, -0.8], rows, axis=0), np.arange(40) // 2 % 2
    model = bmcov.AdaptiveDiscriminant(bmcov.StructuredCovariance()).fit(X, y)
    assert_allclose(model.rule_weights_.sum().sum(), 1)
