"""Tables read in blocks give what arrays give, and are never held whole."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone

import bmcov
from bmcov import AdaptiveCovariance, BMCovariance, QISCovariance, QuESTCovariance
from bmcov.spectra.spectrum import sample_spectrum
from bmcov.tables import columns, limits
from bmcov.tables.columns import Columns, as_columns

da = pytest.importorskip("dask.array")
N, P = 24, 600
ESTIMATORS = [
    BMCovariance(),
    BMCovariance(cv=3, assume_centered=True),
    BMCovariance("bootstrap", n_bootstrap=5, random_state=0),
    QISCovariance(),
    QuESTCovariance(),
    AdaptiveCovariance(),
    AdaptiveCovariance(standardize=False, halflife=20),
]


@pytest.fixture
def small_blocks(monkeypatch):
    """Call it to make the tables here count as large. Until then they are decomposed whole."""
    return lambda: monkeypatch.setattr(columns, "_CACHED", 6000)


def table(n=N, p=P, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p)) + rng.standard_normal((n, 2)) @ rng.standard_normal((2, p))
    return X * np.exp(rng.standard_normal(p)) + 3


def stored(kind, X, folder):
    if kind == "memmap":
        path = folder / f"{len(list(folder.iterdir()))}.npy"
        np.save(path, X)
        return np.load(path, mmap_mode="r+")
    if kind == "dask":
        return da.from_array(X, chunks=(len(X) // 2, 400))
    return sparse.csr_matrix(X) if kind == "sparse" else X


def is_lazy(model):
    return isinstance(getattr(model.operator_, "correlation", model.operator_)._vectors, Columns)


def assert_same_fit(ours, whole, rtol=1e-7):
    new = table(5, whole.n_features_in_, seed=1)
    assert ours.rank_ == whole.rank_
    assert_allclose(ours.location_, whole.location_, rtol=1e-11, atol=1e-12)
    assert_allclose(ours.mahalanobis(new), whole.mahalanobis(new), rtol=rtol)
    assert_allclose(ours.operator_.diagonal(), whole.operator_.diagonal(), rtol=rtol)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_every_source_gives_the_dense_result(estimator, small_blocks, tmp_path):
    X, new = table(), table(9, seed=2)
    whole = clone(estimator).fit(X)
    distances = whole.mahalanobis(new)
    small_blocks()
    rtol = 1e-2 if isinstance(estimator, QuESTCovariance) else 1e-6  # its search magnifies rounding
    for kind in ("array", "memmap", "sparse", "dask"):
        ours = clone(estimator).fit(stored(kind, X, tmp_path))
        assert is_lazy(ours) and not is_lazy(whole)
        assert_same_fit(ours, whole, rtol)
        for model in (ours, whole):
            assert_allclose(model.mahalanobis(stored(kind, new, tmp_path)), distances, rtol=rtol)


def awkward_tables():
    X, time = table(40), np.arange(40.0)
    trends = np.linalg.qr(np.vander(time, 4))[0]
    copied, wild, single = X.copy(), X.copy(), X.astype(np.float32)
    copied[7], wild[3, 500] = X[2], -9999e3
    return {
        "copy": copied,
        "wild": wild,
        "series": np.cumsum(X - 3, axis=0),
        "detrended": X - trends @ (trends.T @ X),
        "centred in float32": single - single[:20].mean(axis=0) * (time < 20)[:, None].astype("f4"),
        "one huge column": X * np.r_[1e6, np.ones(P - 1)],
        "counts": np.random.default_rng(0).poisson(0.2, X.shape).astype(np.int8),
    }


@pytest.mark.parametrize("name", awkward_tables())
@pytest.mark.parametrize("estimator", [BMCovariance(0.3), AdaptiveCovariance()], ids=repr)
def test_awkward_rows_are_handled_as_in_memory(estimator, name, small_blocks, tmp_path):
    X = awkward_tables()[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bmcov.DataWarning)
        whole = clone(estimator).fit(X)
        small_blocks()
        ours = clone(estimator).fit(stored("memmap", X, tmp_path))
    assert is_lazy(ours) and ours.summary() == whole.summary()
    assert_same_fit(ours, whole, 1e-5)


def test_groups_and_weights(small_blocks, tmp_path):
    X, given = table(), {"groups": np.arange(N) // 2, "sample_weight": np.arange(N) % 5}
    whole = AdaptiveCovariance().fit(X, **given)
    small_blocks()
    assert_same_fit(AdaptiveCovariance().fit(stored("memmap", X, tmp_path), **given), whole)


@pytest.mark.parametrize("standardize", [False, True])
def test_lazy_operator_has_every_method(standardize, small_blocks, tmp_path, rng):
    X, b = table(), rng.standard_normal((P, 2))
    whole = AdaptiveCovariance(standardize=standardize).fit(X).operator_
    small_blocks()
    ours = AdaptiveCovariance(standardize=standardize).fit(stored("dask", X, tmp_path)).operator_
    for use in (
        lambda A: A.solve(b),
        lambda A: A**-0.5 @ b[:, 0],
        lambda A: A @ (1j * b),
        lambda A: A.sample(2, random_state=0),
        lambda A: pickle.loads(pickle.dumps(A)).to_dense(),
    ):
        assert_allclose(use(ours), use(whole), rtol=1e-6, atol=1e-8)


@given(st.integers(0, 99), st.integers(1, 12), st.floats(0, 8))
def test_blocks_find_a_known_spectrum(seed, rank, decades):
    rng, singular = np.random.default_rng(seed), np.logspace(0, -decades, rank)
    U, H = (np.linalg.qr(rng.standard_normal((side, rank)))[0] for side in (12, 400))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(columns, "_CACHED", 1000)
        found = sample_spectrum(
            as_columns(sparse.csc_array(U * singular @ H.T)), assume_centered=True
        )
    assert_allclose(np.sqrt(found.ell), singular, rtol=1e-6)
    assert_allclose(found.basis.T @ found.basis, np.eye(rank), atol=1e-6)


@pytest.mark.parametrize("kind", ["array", "sparse"])
@pytest.mark.parametrize("estimator", [BMCovariance(assume_centered=True), AdaptiveCovariance()])
def test_estimate_ignores_later_changes_to_a_table_in_memory(estimator, kind, small_blocks):
    small_blocks()
    X, new = sparse.csc_array(table()) if kind == "sparse" else table(), table(3, seed=1)
    before = estimator.fit(X).score(new)
    (X.data if kind == "sparse" else X)[...] = 0
    assert estimator.score(new) == before


def test_a_changed_file_is_noticed_and_a_pickle_outlives_it(small_blocks, tmp_path):
    small_blocks()
    X, new = stored("memmap", table(), tmp_path), table(3, seed=1)
    model = AdaptiveCovariance().fit(X)
    before, kept = model.score(new), pickle.dumps(model)
    X[5, 300] += 1e-3
    with pytest.raises(ValueError, match="has changed"):
        model.score(new)
    np.save(X.filename, np.zeros(3))
    with pytest.raises(ValueError, match="has changed"):
        model.score(new)
    assert_allclose(pickle.loads(kept).score(new), before, rtol=1e-12)


@pytest.mark.parametrize(
    "estimator, kind", [(BMCovariance(), "sparse"), (AdaptiveCovariance(), "memmap")]
)
def test_table_is_never_dense_in_memory(estimator, kind, tmp_path, rng):
    X = sparse.random_array((100, 100_000), density=0.01, rng=rng, dtype=np.float32, format="csr")
    X = X if kind == "sparse" else stored(kind, X.toarray(), tmp_path)
    tracemalloc.start()
    estimator.fit(X).score(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.35 * 8 * 100 * 100_000


@pytest.mark.parametrize("kind", ["memmap", "sparse", "dask"])
def test_bad_tables_are_refused_by_name(kind, small_blocks, tmp_path):
    small_blocks()
    X, model = table(), BMCovariance().fit(table())
    X[4, 450] = np.nan
    for call in (BMCovariance().fit, model.score):
        with pytest.raises(ValueError, match=r"Column 450 holds NaN .* in row 4"):
            call(stored(kind, X, tmp_path))
    for bad, message in [(np.ones((N, P)), "constant"), (1j * table(), "Complex")]:
        with pytest.raises(ValueError, match=message):
            BMCovariance().fit(stored(kind, bad, tmp_path))
    with pytest.raises(ValueError, match="599 features"):
        model.score(stored(kind, table()[:, 1:], tmp_path))
    tall = table(300, 20)
    assert_same_fit(QISCovariance().fit(stored(kind, tall, tmp_path)), QISCovariance().fit(tall))


def test_too_many_rows_are_refused_before_any_is_read(monkeypatch):
    def unread(n, p):
        return da.zeros((n, p)).map_blocks(lambda _: pytest.fail("read"), meta=np.zeros((0, 0)))

    with pytest.raises(ValueError, match="at most 26,753"):
        AdaptiveCovariance().fit(unread(40_000, 50_000))
    monkeypatch.setattr(limits, "available_memory", lambda: 1e9)
    for shape in [(5000, 10_000), (10**6, 100)]:
        with pytest.raises(MemoryError, match=r"1\.0 GB is available"):
            BMCovariance().fit(unread(*shape))


def count_passes(estimator, y=None):
    reads = []

    def read(block):
        reads.append(block.shape)
        return block

    X = da.from_array(table(20, 20_000), chunks=(20, 5000))
    estimator.fit(X.map_blocks(read, meta=np.zeros((0, 0))), y)
    return len(reads) / 4


@pytest.mark.parametrize("estimator, passes", [(BMCovariance(), 4), (AdaptiveCovariance(), 7)])
def test_passes_over_a_dask_array(estimator, passes):
    assert count_passes(estimator) == passes


@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("pooled", [None, BMCovariance()])
def test_the_folds_of_the_classifier_share_their_passes(pooled, classes):
    assert count_passes(bmcov.AdaptiveDiscriminant(pooled), np.arange(20) % classes) <= 15


@pytest.mark.parametrize("kind", ["memmap", "sparse", "dask"])
@pytest.mark.parametrize("classifier", [bmcov.LinearDiscriminant, bmcov.AdaptiveDiscriminant])
def test_classifiers_read_blocks(classifier, kind, small_blocks, tmp_path):
    y = np.arange(N) % 3
    X, new = table() + 0.3 * y[:, None], table(9, seed=1)
    X[3] = X[0]
    whole = classifier().fit(X, y)
    small_blocks()
    ours = classifier().fit(stored(kind, X, tmp_path), y)
    assert is_lazy(ours.covariance_estimator_)
    new_stored = stored(kind, new, tmp_path)
    assert_allclose(ours.decision_function(new_stored), whole.decision_function(new), rtol=1e-5)
    assert_allclose(ours.transform(new_stored), whole.transform(new), rtol=1e-5)


def test_structured_estimator_loads_a_large_table(small_blocks, tmp_path):
    X = table(p=150) - table(p=150).mean(axis=0)
    X -= np.outer(t := np.linspace(-1, 1, N), t @ X) / (t @ t)
    whole = bmcov.StructuredCovariance().fit(X)
    small_blocks()
    assert_same_fit(bmcov.StructuredCovariance().fit(stored("memmap", X, tmp_path)), whole, 1e-5)
