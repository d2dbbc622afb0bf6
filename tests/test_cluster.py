"""Fits on a local Dask cluster. `make test-oldest-dask` runs them on the oldest version allowed."""

import threading
import warnings
from concurrent.futures import Future

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV

from bmcov import AdaptiveCovariance, AdaptiveDiscriminant, BMCovariance
from bmcov.tables import cluster
from bmcov.tables.columns import inner

da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")
DEADLINE = 120  # seconds after which a fit is taken to hang
X = np.random.default_rng(0).standard_normal((20, 30_000)) + np.linspace(0, 1, 30_000)


def local_cluster(n_workers, processes=False):
    """Workers in threads start quickly, and over TCP still serialise all that they exchange."""
    return distributed.Client(
        n_workers=n_workers,
        threads_per_worker=1,
        processes=processes,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    )


@pytest.mark.parametrize("in_graph", [0, np.inf], ids=["scattered", "in the graph"])
def test_the_fit_is_that_of_the_array(in_graph, monkeypatch):
    monkeypatch.setattr(cluster, "_FETCHED", 2)  # so that the workers merge results too
    monkeypatch.setattr(cluster, "_IN_GRAPH", in_graph)
    with local_cluster(2) as client:
        lazy = da.from_array(X, chunks=(20, 5000)).persist()
        with distributed.get_task_stream(client) as stream:
            ours = AdaptiveCovariance().fit(lazy)
        assert any("read_chunk" in str(task["key"]) for task in stream.data)
        assert_allclose(ours.score(lazy), AdaptiveCovariance().fit(X).score(X))


def test_the_classifier_is_that_of_the_array():
    y = np.arange(20) % 2
    with local_cluster(2):
        ours = AdaptiveDiscriminant().fit(da.from_array(X, chunks=(20, 15_000)), y)
    assert_allclose(ours.coef_, AdaptiveDiscriminant().fit(X, y).coef_, rtol=1e-5, atol=1e-10)


def test_a_fit_can_be_a_task_on_the_only_thread():
    def distances(in_graph):
        import bmcov.tables.cluster

        bmcov.tables.cluster._IN_GRAPH = in_graph  # in the worker's own process
        lazy = da.from_array(X, chunks=(20, 15_000))
        return BMCovariance(0.5).fit(lazy).mahalanobis(X)

    with local_cluster(1, processes=True) as client:
        found = [client.submit(distances, limit).result(DEADLINE) for limit in (0, np.inf)]
    assert_allclose(found, 2 * [BMCovariance(0.5).fit(X).mahalanobis(X)])


def test_a_grid_search_can_hold_every_thread():
    def scores(table):
        search = GridSearchCV(BMCovariance(), {"kappa": [0.2, 0.8]}, cv=2, error_score="raise")
        return search.fit(table).cv_results_["mean_test_score"]

    def on_the_cluster():
        try:
            with joblib.parallel_config(backend="dask", n_jobs=-1):
                found.set_result(scores(da.from_array(X, chunks=(20, 15_000))))
        except Exception as error:
            found.set_exception(error)

    found = Future()
    with local_cluster(2):
        threading.Thread(target=on_the_cluster, daemon=True).start()
        found.result(DEADLINE)
    assert_allclose(found.result(), scores(X))


def test_many_columns_do_not_make_a_large_graph():
    lazy = da.random.default_rng(0).standard_normal((6, 600_000), chunks=(6, 200_000))
    with local_cluster(2), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        AdaptiveCovariance(standardize=True).fit(lazy).score(lazy)
    assert not [warning for warning in caught if "large graph" in str(warning.message)]


def test_a_pass_outlives_the_worker_that_held_its_vectors(monkeypatch):
    monkeypatch.setattr(cluster, "_IN_GRAPH", 0)
    with local_cluster(2) as client:
        scatter, doomed = client.scatter, next(iter(client.nthreads()))

        def scatter_and_lose(values, **options):
            futures = scatter(values, workers=[doomed], **options)
            scheduler = client.cluster.scheduler
            client.sync(scheduler.remove_worker, doomed, stimulus_id="lost")
            return futures

        monkeypatch.setattr(client, "scatter", scatter_and_lose)
        assert_allclose(inner(da.from_array(X, chunks=(20, 5000)), X), X @ X.T)
