"""Programs and pickles written against the releases 4657d9d, 20c0c5e and ef79909 keep working."""

import importlib
import inspect
import json
import pickle
import pkgutil
import subprocess
import sys
from functools import reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from bmcov.estimators.pipeline import Method, estimate_by_formula
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.covariance import ShrunkCovariance

import bmcov
from bmcov.estimators.base import CovarianceEstimator
from bmcov.estimators.row_aware import RowAwareCovariance
from bmcov.rows.prepare import Fitted

RELEASED = Path(__file__).parent / "fixtures" / "released"
NAMES = json.loads((RELEASED / "names.json").read_text())
LATER = [RELEASED / "20c0c5e", RELEASED / "ef79909"]
REFERENCES = {folder.name: json.loads((folder / "reference.json").read_text()) for folder in LATER}
MACHINERY = ("bmcov.core.", "bmcov.estimators.")


def each_pickle(*folders):
    paths = [path for folder in folders for path in sorted(folder.glob("*.pickle"))]
    return pytest.mark.parametrize("path", paths, ids=lambda p: f"{p.parent.name}-{p.stem}")


def load(path):
    return pickle.loads(path.read_bytes())


def scores(model, record):
    return getattr(model, record["method"])(record["new"])


@pytest.fixture(scope="module")
def existing():
    """Every name that some module of today's machinery exports."""
    found = (module.name for module in pkgutil.walk_packages(bmcov.__path__, "bmcov."))
    inside = (name for name in found if not name.startswith(("bmcov.study", "bmcov.theory")))
    return {n for name in inside for n in getattr(importlib.import_module(name), "__all__", [])}


@pytest.mark.parametrize("path", NAMES)
def test_module_and_its_names_are_where_they_were(path, existing):
    module = importlib.import_module(path)
    assert reduce(getattr, path.split(".")[1:], bmcov) is module
    # A helper may be deleted, but while it exists it stays reachable from its old place.
    owed = [name for name in NAMES[path] if name in existing or not path.startswith(MACHINERY)]
    assert [name for name in owed if not hasattr(module, name)] == []


@pytest.mark.parametrize(("release", "name"), [(r, n) for r in REFERENCES for n in REFERENCES[r]])
def test_name_in_the_reference_takes_the_same_arguments(release, name):
    if name.endswith("Covariance.basis"):  # an attribute of instances, and only of plain ones
        assert bmcov.SpectralCovariance(np.eye(3, 1), [2, 1, 1]).basis.shape == (3, 1)
        return
    thing, released = pkgutil.resolve_name(name), REFERENCES[release][name]
    if not released:
        return
    today = inspect.signature(thing).parameters
    for position, (argument, kind, default) in enumerate(released):
        if kind.startswith("POSITIONAL"):
            assert list(today)[position] == argument
        assert today[argument].kind.name in (kind, "POSITIONAL_OR_KEYWORD")
        assert default in (None, repr(today[argument].default)) or default.startswith("<function")
    later = today.keys() - {argument for argument, _, _ in released}
    required = [a for a in later if today[a].default is inspect.Parameter.empty]
    assert [a for a in required if not today[a].kind.name.startswith("VAR")] == []


def test_an_old_path_can_be_the_first_import():
    program = "from bmcov.core.quest import quest; import bmcov; assert quest is bmcov.quest"
    subprocess.run([sys.executable, "-c", program], check=True)


@each_pickle(RELEASED, *LATER)
def test_pickle_scores_and_prints_as_it_did(path):
    record = load(path)
    model = record["model"]
    assert_allclose(scores(model, record), record["scores"], rtol=1e-12)
    assert repr(model) == record["repr"]
    assert type(model).__name__ in model._repr_html_()
    assert_allclose(scores(pickle.loads(pickle.dumps(model)), record), record["scores"], rtol=1e-12)
    inner = getattr(model, "covariance_estimator_", model)
    assert_allclose(inner.covariance_ @ inner.precision_, np.eye(inner.n_features_in_), atol=1e-9)
    if hasattr(inner, "summary"):
        assert str(inner.n_features_in_) in str(inner.summary())


@each_pickle(*LATER)
def test_pickle_keeps_its_attributes_and_every_fact_of_its_summary(path):
    record = load(path)
    for model in (record["model"], pickle.loads(pickle.dumps(record["model"]))):
        assert [name for name in record["attributes"] if not hasattr(model, name)] == []
        if record["summary"] is not None:
            assert model.summary().split() == record["summary"].split()


@pytest.mark.filterwarnings("ignore::bmcov.DataWarning")
@each_pickle(RELEASED, *LATER)
def test_pickle_clones_and_refits(path):
    record = load(path)
    model, data = record["model"], (record["X"], record["y"])
    keywords = record.get("keywords", {})
    fresh = scores(clone(model).fit(*data, **keywords), record)
    assert_allclose(scores(model.fit(*data, **keywords), record), fresh, rtol=1e-12)
    assert [name for name in record.get("attributes", []) if not hasattr(model, name)] == []
    if "adaptive" not in path.stem and "structured" not in path.stem:
        # the published methods stay what they were
        assert_allclose(fresh, record["scores"], rtol=1e-6)


def test_pickled_gls_results_estimate_as_they_did():
    for result, y, coefficients, covariance in load(RELEASED / "ef79909" / "gls.pkl"):
        assert isinstance(result, bmcov.estimators.gls.GLSResult)
        assert type(result.estimate(y)) is type(coefficients)
        assert_allclose(result.estimate(y), coefficients, rtol=1e-12)
        assert_allclose(result.covariance, covariance, rtol=1e-12)
        assert "Rows" in result.covariance_estimator.summary()


def test_no_fixture_holds_text_that_pandas_2_cannot_read():
    paths = [*RELEASED.rglob("*.pickle"), *RELEASED.rglob("*.pkl")]
    assert [path for path in paths if b"StringDtype" in path.read_bytes()] == []


def test_unfitted_pickle_takes_defaults_for_later_parameters():
    expected = bmcov.AdaptiveCovariance(standardize=True).get_params()
    assert load(RELEASED / "unfitted.pkl").get_params() == expected


@pytest.mark.parametrize("folder", [RELEASED, *LATER], ids=lambda folder: folder.name)
def test_pickled_operators_multiply_as_they_did(folder):
    b, pairs = load(folder / "operators.pkl")
    for operator, product in pairs:
        assert isinstance(operator, bmcov.SpectralCovariance)
        assert_allclose(operator @ b, product, rtol=1e-12)
        assert_allclose(
            pickle.loads(pickle.dumps(operator)).solve(product), b, rtol=1e-6, atol=1e-6
        )


def test_operator_pickles_none_of_scipys_fields():
    operator = bmcov.SpectralCovariance(np.eye(3, 1), [2, 1, 1])
    own = {"_vectors", "rank", "span_eigenvalues", "null_eigenvalue", "feature_names", "shape"}
    assert set(operator.__getstate__()) == own


@pytest.mark.parametrize("standardize", [False, True])
def test_reading_dense_matrices_does_not_grow_a_pickle(rng, standardize):
    model = bmcov.AdaptiveCovariance(standardize=standardize).fit(rng.standard_normal((10, 60)))
    size = len(pickle.dumps(model))
    dense = model.covariance_, model.precision_, model.eigenvalues_
    stored = pickle.dumps(model)
    assert len(stored) == size
    assert model.covariance_ is dense[0]
    assert_allclose(pickle.loads(stored).precision_, dense[1], atol=1e-12)


class Halfway(CovarianceEstimator):
    """The subclass that the release's documentation gave as its example."""

    def __init__(self, assume_centered=False):
        self.assume_centered = assume_centered

    def _shrink(self, spectrum, groups):
        sample = np.pad(spectrum.ell, (0, spectrum.p - spectrum.rank)) / spectrum.n
        return (sample + sample.mean()) / 2


class WholeStep(Halfway):
    """The other documented way: replace `_estimate`."""

    def _estimate(self, X, classes, groups):
        spectrum = self._decompose(X, classes)
        values = self._shrink(spectrum, groups)
        return bmcov.SpectralCovariance(spectrum.basis, values), spectrum.means


class ByFormula(Halfway):
    """From ef79909: a formula that has something to report."""

    def _fit(self, sample):
        def shrink(spectrum, kept):
            return self._shrink(spectrum, None), {"share_": 0.5}, {"Share": "One half."}

        return estimate_by_formula(sample, shrink)


@pytest.mark.parametrize("subclass", [Halfway, WholeStep, ByFormula])
def test_subclass_written_for_the_release(rng, subclass):
    X, new = rng.normal(3, 2, (2, 10, 25))
    model = pickle.loads(pickle.dumps(subclass().fit(X)))
    assert_allclose(model.score(new), ShrunkCovariance(shrinkage=0.5).fit(X).score(new))
    y = np.arange(10) % 2
    assert bmcov.LinearDiscriminant(subclass()).fit(X + 9 * y[:, None], y).score(X, 0 * y) == 1


def test_subclass_reports_what_its_formula_found(rng):
    model = ByFormula().fit(rng.standard_normal((10, 25)))
    assert model.share_ == 0.5 and "One half." in model.summary()


def shrunk(spectrum, share):
    sample = np.pad(spectrum.ell, (0, spectrum.p - spectrum.rank)) / spectrum.n
    return bmcov.SpectralCovariance(spectrum.basis, (1 - share) * sample + share * sample.mean())


class ByRows(RowAwareCovariance):
    """From ef79909: an estimator that makes no choice."""

    def __init__(self, assume_centered=False, rows="auto", halflife=None, missing="raise"):
        self.assume_centered, self.rows = assume_centered, rows
        self.halflife, self.missing = halflife, missing

    def _fit_rows(self, X, plan, spectrum=None):
        return shrunk(spectrum or plan.spectrum(X), 0.5)


class Choice(NamedTuple):
    operator: bmcov.SpectralCovariance
    choice: float
    trust: None = None
    spread: None = None


class ByMethod(ByRows):
    """From ef79909: one that chooses on held-out rows, here from a good share and a bad one."""

    def _method(self, sample):
        def held_out_loss(table, plan, share):
            loss = 0
            for train, test, *_ in plan.folds(3):
                operator = shrunk(plan.subset(train).spectrum(table[train]), share)
                loss += operator.mahalanobis(table[test] - table[train].mean(axis=0)).sum()
            return loss

        def fit(table, plan, choice, spectrum) -> Fitted:
            if choice is None:
                choice = min((1e-4, 0.5), key=lambda share: held_out_loss(table, plan, share))
            return Choice(shrunk(spectrum or plan.spectrum(table), choice), choice)

        return Method(fit)


@pytest.mark.parametrize("subclass", [ByRows, ByMethod])
def test_row_aware_subclass_takes_weights_gaps_and_series_and_gives_answers(rng, subclass):
    X, new = rng.normal(3, 2, (2, 24, 30))
    expected = ShrunkCovariance(shrinkage=0.5).fit(X).covariance_
    model = pickle.loads(pickle.dumps(subclass().fit(X)))
    assert_allclose(model.covariance_, expected, atol=1e-10)
    weighted = subclass().fit(np.vstack([X, new]), sample_weight=np.arange(48) < 24)
    assert_allclose(weighted.covariance_, expected, atol=1e-10)
    assert subclass().fit(np.vstack([X, new]).cumsum(axis=0)).rows_ == "series"
    for share in (0.003, 0.1):  # a few gaps are drawn once, and many in a loop
        gappy = np.where(rng.random(X.shape) < share, np.nan, X)
        filled = bmcov.AdaptiveImputer(subclass(missing="estimate")).fit(gappy)
        error = filled.covariance_estimator_.covariance_ - expected
        assert np.linalg.norm(error) < 0.35 * np.linalg.norm(expected)
    assert bmcov.AdaptiveEnvelope(subclass()).fit(X).predict(new + 20).max() == -1
