"""Workers that cannot see the client's files: here, those under its own working directory."""

import gc
import os
import time
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from helpers import UNTUNED, assert_same, tile
from numpy.testing import assert_allclose

import distkde
from distkde import InputError, estimate, fit
from distkde._runtime import in_memory, scratch

PRIVATE = "/proc/self/cwd"
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not Path(PRIVATE).exists(), reason="no /proc")]
POINTS, QUERIES = tile(0, 1500), tile(0, 5000)[::-1]
SETTINGS = {"bandwidth": 0.1, "dim": 2, "method": "exact"}


@pytest.fixture(autouse=True)
def private(cluster, tmp_path, monkeypatch):
    (folder := tmp_path / "private").mkdir()
    monkeypatch.chdir(folder)
    with dask.config.set({"temporary-directory": PRIVATE}):
        yield
        gc.collect()


def held_by_scheduler():
    gc.collect()
    return len(in_memory._folders)


def test_small_jobs_go_through_the_schedulers_memory_and_leave_it_empty(cluster):
    alone, tuned = estimate(POINTS), distkde.tune(POINTS)
    with Client(cluster):
        assert_allclose(estimate(da.from_array(POINTS, chunks=500)).density, alone.density)
        assert distkde.tune(POINTS).neighbours == tuned.neighbours
        deadline = time.monotonic() + 10
        while held_by_scheduler() and time.monotonic() < deadline:
            time.sleep(0.05)
        assert not held_by_scheduler()


@pytest.mark.parametrize("home", ["memory", "private store", "shared store"])
def test_a_model_answers_wherever_it_lives(cluster, home, store):
    where = {"memory": None, "private store": f"{PRIVATE}/model.zarr", "shared store": store}[home]
    model = fit(POINTS, store=where, **UNTUNED)
    expected, grid, area = (
        model.at(QUERIES).density,
        model.grid(0.1).compute(),
        model.footprint().area,
    )
    with Client(cluster):
        assert_allclose(model.at(QUERIES).density, expected)
        assert_allclose(model.at(da.from_array(QUERIES, chunks=-1)).density, expected, rtol=0.03)
        assert_allclose(model.grid(0.1).density, grid.density)
        assert model.footprint().area == pytest.approx(area)
        assert model.sample(10, seed=0).shape == (10, 2)


def test_a_model_outlives_the_cluster_that_fitted_it():
    expected = fit(POINTS, **SETTINGS).at(QUERIES)
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "local_directory": Path.cwd(),
    }
    with LocalCluster(n_workers=1, **options) as own, Client(own) as client:
        client.run(os.chdir, "/")
        model = fit(POINTS, **SETTINGS)
    assert_same(model.at(QUERIES), expected)


def test_a_map_of_a_shared_store(cluster, store, cli, tmp_path):
    estimate(POINTS, store=store, bandwidth=0.1, dim=2, method="fast")
    flags = "-o", tmp_path / "map.tif", "--scheduler", cluster.scheduler_address
    assert cli("map", store, *flags)[0] == 0 and (tmp_path / "map.tif").stat().st_size


def test_large_jobs_need_a_scratch_place_and_leave_it_empty(cluster, tmp_path, monkeypatch):
    expected = estimate(POINTS, **SETTINGS)
    monkeypatch.setattr(in_memory, "_MOST_BYTES", 1e5)
    monkeypatch.setattr(scratch, "_SMALL_BYTES", 1e5)
    with Client(cluster):
        with pytest.raises(InputError, match=r"share no disk .*'distkde\.scratch'"):
            estimate(POINTS, **SETTINGS)
        with dask.config.set({"distkde.scratch": str(shared := tmp_path / "shared")}):
            assert_same(estimate(POINTS, **SETTINGS), expected)
    gc.collect()
    assert shared.is_dir() and not list(shared.iterdir())


def test_cluster_memory_refuses_a_write_beyond_its_room(client, monkeypatch):
    monkeypatch.setattr(in_memory, "_MOST_BYTES", 100)
    storage = in_memory.ClusterMemory.create(client)
    storage.write("a/b", [np.arange(10.0)])
    with pytest.raises(InputError, match="outgrown"):
        storage.write("c", [np.arange(10.0)])
    assert storage.entries("") == {"a": True} and storage.read("a/b").view(float)[3] == 3
    storage.delete_folder("")
