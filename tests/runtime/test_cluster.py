"""On worker processes."""

import gc
import socket
import sys
import threading
import warnings
from functools import partial

import dask
import dask.array as da
import joblib
import numpy as np
import pytest
from dask.utils import key_split
from distributed import Client, LocalCluster, get_client, get_task_stream
from helpers import assert_same, contents, open_plain, report, tile
from reference import dense_estimate
from sklearn.model_selection import GridSearchCV

from distkde import BoundaryKDE, InputError, append, datasets, estimate, tune
from distkde._runtime import cluster as runtime
from distkde._runtime.client import current_client
from distkde._runtime.progress import Progress

POINTS = datasets.disk(1200).points
SETTINGS = {"bandwidth": 0.1, "dim": 2}


@pytest.mark.parametrize("strategy", ["broadcast", "blocked"])
def test_workers_agree_with_the_reference(client, strategy, store):
    result = estimate(
        da.from_array(POINTS[:900], chunks=250),
        store=store,
        strategy=strategy,
        block_size=100,
        **SETTINGS,
    )
    assert_same(result, dense_estimate(POINTS[:900], **SETTINGS))
    assert_same(append(store, POINTS[900:]), dense_estimate(POINTS, **SETTINGS))


def test_task_names_tell_the_stages_apart(client, tmp_path):
    np.save(tmp_path / "points.npy", POINTS)
    with get_task_stream(client) as stream:
        estimate(tmp_path / "points.npy", strategy="blocked", block_size=100, **SETTINGS)
    names = [key_split(task["key"]) for task in stream.data]
    assert set(names) >= {
        "read",
        "partition",
        "index",
        "kernel-sums",
        "boundary",
        "cut-sums",
        "extrapolate",
        "write-results",
    }
    assert names.count("kernel-sums") > names.count("boundary") == 12


def test_an_array_does_not_ride_in_the_graph(client):
    points = datasets.disk(1_000_000).points
    with (
        warnings.catch_warnings(),
        dask.config.set({"distributed.admin.large-graph-warning-threshold": "1MB"}),
    ):
        warnings.filterwarnings("error", "Sending large graph")
        result = estimate(points, points[:10], weights=np.ones(len(points)), bandwidth=0.01, dim=2)
    assert (result.density > 0).all()


@pytest.mark.slow
def test_tuning_chooses_as_on_threads(cluster):
    expected = tune(POINTS).bandwidth
    with cluster.get_client():
        assert tune(POINTS).bandwidth == expected


def test_a_running_scheduler(cli, cluster, store, tmp_path):
    np.save(tmp_path / "points.npy", POINTS)
    outcome = cli(
        "run",
        tmp_path / "points.npy",
        "-o",
        store,
        "--scheduler",
        cluster.scheduler_address,
        "--json",
        "--estimator=paper",
    )
    assert "Dashboard: http://127.0.0.1:" in outcome[2]
    assert_same(open_plain(store), estimate(POINTS, bandwidth=report(outcome)["bandwidth"], dim=2))


def test_a_client_that_failed_to_connect_is_not_used():
    with socket.socket() as deaf, dask.config.set(scheduler=None):
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(OSError) as keeps_it_alive:
            Client(f"tcp://127.0.0.1:{deaf.getsockname()[1]}", timeout=0.2)
        assert current_client() is None
    del keeps_it_alive
    gc.collect()


def test_a_bad_row_on_a_worker_leaves_the_store_and_the_client_usable(client, store):
    estimate(POINTS, store=store, **SETTINGS)
    before, bad = contents(store), tile(1)
    bad[345] = np.inf
    with pytest.raises(InputError, match="row 345"):
        append(store, da.from_array(bad, chunks=50))
    assert contents(store) == before
    assert client.submit(abs, -1).result() == 1


@pytest.mark.parametrize(
    ("breakage", "message"),
    [
        ("mock.patch('distkde.__version__', '0.0.1')", "has distkde 0.0.1"),
        ("mock.patch.dict('sys.modules', distkde=None)", "cannot import distkde"),
        (
            "mock.patch('distkde._files.local.LocalStorage.exists', return_value=False)",
            "cannot see",
        ),
    ],
)
def test_an_unfit_worker_is_reported_at_the_start(client, breakage, message, store):
    worker = [next(iter(client.nthreads()))]
    start = (
        f"import sys, distkde; from unittest import mock; sys.patch = {breakage}; sys.patch.start()"
    )
    client.run(lambda: exec(start, {}), workers=worker)
    try:
        with pytest.raises(InputError, match=f"{worker[0]} {message}"):
            estimate(POINTS, store=store, **SETTINGS)
    finally:
        client.run(lambda: sys.patch.stop(), workers=worker)
    assert not store.exists()


def test_persisted_arrays(client, rng):
    weights = rng.random(len(POINTS))
    points, lazy_weights = dask.persist(
        da.from_array(POINTS, (500, 1)) * 1, da.from_array(weights, 700)
    )
    expected = dense_estimate(POINTS, weights=weights, **SETTINGS)
    assert_same(estimate(points, weights=lazy_weights, **SETTINGS), expected)
    whole = da.from_array(POINTS, (500, 2)).persist()
    assert_same(estimate(whole + 0, whole, weights=lazy_weights, **SETTINGS), expected)
    assert tune(whole, estimator="paper").bandwidth == tune(POINTS, estimator="paper").bandwidth


@pytest.mark.slow
@pytest.mark.timeout(120)
def test_jobs_inside_tasks_that_fill_every_thread(client, tmp_path):
    def job(points, **options):
        get_client()  # as joblib does
        return estimate(points, **SETTINGS, **options).compute()

    np.save(path := tmp_path / "points.npy", POINTS)
    persisted = da.from_array(POINTS, (500, 2)).persist()
    expected = dense_estimate(POINTS, **SETTINGS)
    for points in (POINTS, path, persisted):
        stores = [tmp_path / f"{type(points).__name__}{index}.zarr" for index in range(2)]
        for options in ([{}, {}], [{"store": store} for store in stores]):
            futures = [client.submit(job, points, **each, pure=False) for each in options]
            for result in client.gather(futures):
                assert_same(result, expected)


@pytest.mark.timeout(120)
@pytest.mark.slow
def test_a_grid_search_on_joblib_s_dask_backend(client):
    search = GridSearchCV(BoundaryKDE(dim=2), {"bandwidth": [0.05, 0.3]}, cv=2, n_jobs=-1)
    with joblib.parallel_config(backend="dask"):
        assert search.fit(POINTS).best_params_ == {"bandwidth": 0.3}


def test_the_refusal_of_long_jobs_counts_workers_to_come():
    options = {
        "threads_per_worker": 1,
        "processes": False,
        "protocol": "tcp",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(n_workers=1, host="127.0.0.1", **options) as cluster,
        Client(cluster),
        dask.config.set({"distkde.max-hours": 2e-7}),
    ):
        with pytest.raises(InputError, match="on 1 threads"):
            estimate(POINTS, method="exact", **SETTINGS)
        cluster.adapt(minimum=1, maximum=100, interval="1h")
        assert estimate(POINTS, method="exact", **SETTINGS).state == "complete"


@pytest.mark.slow
def test_a_job_with_no_workers_says_so(caplog, monkeypatch):
    monkeypatch.setattr(runtime, "_SECONDS_WITHOUT_WORKERS", 0.1)
    options = {
        "processes": False,
        "protocol": "tcp",
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(n_workers=0, **options) as cluster, Client(cluster):
        threading.Timer(2, cluster.scale, [1]).start()
        assert estimate(POINTS, **SETTINGS).state == "complete"
    assert "has had no workers" in caplog.text


def test_many_tasks_reach_the_scheduler_in_bundles(client):
    with get_task_stream() as stream, runtime.open_executor(Progress()) as executor:
        assert executor.map("many", [partial(list, [at]) for at in range(1001)]) == [
            [at] for at in range(1001)
        ]
    assert sum(key_split(each["key"]) == "many" for each in stream.data) == 25
