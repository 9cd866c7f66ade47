"""The likelihood estimator in stores, on a cluster, and through crashes."""

import itertools
import pickle
import shutil
import warnings
from contextlib import suppress

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from helpers import (
    LOCAL_VARIABLES,
    Crash,
    assert_near,
    contents,
    crash_after,
    open_plain,
    report,
    tile,
)
from numpy.testing import assert_allclose

from distkde import InputError, append, estimate, export, fit, plot, tune
from distkde._math.spatial import paging

SETTINGS = {"dim": 2, "neighbours": 30, "adaptivity": 1, "method": "exact", "block_size": 150}
STRIP = np.vstack([tile(index) for index in range(4)])


@pytest.mark.parametrize("strategy", [pytest.param("broadcast", marks=pytest.mark.full), "blocked"])
@pytest.mark.slow
def test_a_cluster_chooses_and_gives_the_same(strategy, cluster):
    points, route = tile(0, 2000), {"block_size": 300, "strategy": strategy}
    expected, query = estimate(points, **route), tile(1, 50) * 1.2 - [1.3, 0.1]
    at_query = estimate(points, query, **route)
    with cluster.get_client():
        result = estimate(da.from_array(points, (700, 2)), **route)
        lazily = fit(points, **route).at(da.from_array(query, (20, 2))).compute()
    assert result.neighbours == expected.neighbours == tune(points).neighbours
    assert_near(result, expected)
    assert_near(lazily, at_query)
    assert 0 < lazily.inside.sum() < 50


@pytest.mark.slow
@pytest.mark.parametrize("support", ["found", "everywhere"])
@pytest.mark.parametrize("has_query", [False, True])
def test_an_append_redoes_only_what_is_near(support, has_query, store):
    query = STRIP * [1.3, 1.1] if has_query else None
    settings = SETTINGS | {"support": support, "bandwidth": 0.05, "estimator": "likelihood"}
    settings["variables"] = LOCAL_VARIABLES if has_query else None
    estimate(STRIP, query, store=store, **settings)
    updated = append(store, tile(4)).compute()
    assert 0 < updated.encoding["blocks_computed"] <= 0.6 * updated.encoding["blocks_total"]
    # The model of the store has its settings, and reuses none of its results.
    everything = np.vstack([STRIP, tile(4)])
    assert_near(updated, fit(store).at(query if has_query else everything))
    if support == "found":  # at this adaptivity nothing else is stored
        assert_near(updated, estimate(everything, query, **settings))


@pytest.mark.slow
def test_an_append_far_away_still_changes_the_outlier_beside_it(store):
    points = np.vstack([STRIP, [[30, 0.5]]])
    settings = SETTINGS | {"support": "found", "bandwidth": 0.05, "estimator": "likelihood"}
    estimate(points, store=store, **settings)
    assert_near(append(store, tile(31)), estimate(np.vstack([points, tile(31)]), **settings))


@pytest.mark.slow
def test_a_far_outlier_pages_in_little(monkeypatch, rng):
    held, load = [], paging.Pager._load

    def counting(self, *which):
        size = load(self, *which)
        held.append(sum(tree.nbytes for _, tree in self._held.values()))
        return size

    monkeypatch.setattr(paging.Pager, "_load", counting)
    monkeypatch.setattr(paging, "PAGED_BYTES", 1e6)  # a third of the cloud
    result = estimate(np.r_[rng.random((30_000, 2)), [[1e4, 1e4]]], block_size=500, neighbours=100)
    assert max(held) < 1.1e6 and result.on_edge[-1] and result.density[-1] < 1e-4


@pytest.mark.full
@pytest.mark.parametrize("job", ["fresh", "append"])
def test_a_crash_at_every_fourth_change_to_storage(job, tmp_path, store):
    start, settings = tmp_path / "start.zarr", {"dim": 2, "block_size": 100}
    settings["variables"] = ["density", "log_density", "stderr", "inside", "volume"]
    expected = estimate(tile(0, 200), store=start, **settings).compute()

    def attempt():
        if job == "fresh":
            return estimate(tile(0, 200), store=store, **settings)
        return append(store, tile(1, 200))

    if job == "append":
        expected = append(shutil.copytree(start, tmp_path / "whole.zarr"), tile(1, 200))
    for changes in itertools.count(step=4):  # each attempt tunes, which takes seconds
        shutil.rmtree(store, ignore_errors=True)
        if job == "append":
            shutil.copytree(start, store)
        with suppress(Crash), crash_after(changes):
            attempt()
            break
        with warnings.catch_warnings(action="ignore"):  # that the points are there already
            assert_near(attempt(), expected)
        assert len(list(store.glob("_distkde/cells/*"))) == 2  # the volumes, and the check
    assert changes > 30


@pytest.mark.slow
def test_damaged_cells_are_rebuilt(store):
    settings = SETTINGS | {"support": "found", "bandwidth": 0.05, "estimator": "likelihood"}
    estimate(STRIP, store=store, **settings)
    for path in store.glob("_distkde/cells/*/3"):
        path.write_bytes(path.read_bytes()[:-8] + bytes(8))
    assert_near(append(store, tile(4)), estimate(np.vstack([STRIP, tile(4)]), **settings))


def test_a_store_keeps_its_estimator_and_a_model_pickles(store, cli):
    result = estimate(tile(0), store=store).compute()
    before = contents(store)
    assert estimate(tile(0), store=store).encoding["blocks_computed"] == 0
    assert report(cli("info", store, "--verify", "--json"))["state"] == "complete"
    for model in (fit(store), fit(tile(0))):
        assert_near(pickle.loads(pickle.dumps(model)).at(tile(0)), result)
    for other in ({"estimator": "paper"}, {"neighbours": 20}, {"bandwidth": result.bandwidth * 2}):
        with pytest.raises(InputError, match="--overwrite"):
            estimate(tile(0), store=store, **other)
    assert contents(store) == before


def test_the_command_line_exports_and_plots(store, cli, tmp_path):
    np.save(cloud := tmp_path / "cloud.npy", tile(0))
    status, out, err = cli("run", cloud, "-o", store, "--neighbours", 50, "--support", "found")
    assert status == 0 and "50 neighbours" in out, err
    result = open_plain(store)
    export(store, tmp_path / "a.parquet")
    table = pd.read_parquet(tmp_path / "a.parquet")
    for name in ("log_density", "local_bandwidth", "volume", "on_edge"):
        assert_allclose(table[name], result[name])
        ax = plot.density(store, variable=name).axes[0]
        if name in ("volume", "on_edge"):  # known only at the points
            assert ax.collections[0].get_array().size == 600
        else:
            pixels = ax.images[0].get_array()
            left, right, bottom, top = ax.images[0].get_extent()
            row, column = np.array(pixels.shape) // 2
            middle = (np.array([column, row]) + 0.5) / pixels.shape[::-1]
            place = [left, bottom] + middle * [right - left, top - bottom]
            expected = fit(store).at([place])[name].item()
            assert pixels[row, column] == pytest.approx(expected, abs=0.01)
