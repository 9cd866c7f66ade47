"""On worker processes."""

import gc
import socket
import sys
import warnings

import dask
import dask.array as da
import numpy as np
import pytest
from dask.utils import key_split
from distributed import Client, get_task_stream
from helpers import assert_same, contents, open_plain, report, tile
from reference import dense_estimate

from distkde import InputError, append, datasets, estimate, tune
from distkde._pipeline.executor import current_client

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
