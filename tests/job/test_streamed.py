"""The route without an index gives the fast method's answer, and keeps a store's guarantees."""

import pickle
import shutil

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client
from helpers import Crash, assert_close_to_exact, contents, open_plain, report, rms, tile
from numpy.testing import assert_allclose, assert_array_equal
from reference import DENSITIES, dense_estimate

from distkde import InputError, append, datasets, estimate, fit, plot
from distkde._store.results import Results

COUNT = 150_000
SETTINGS = {"bandwidth": 0.1, "dim": 2}
SLIM = SETTINGS | {"variables": ["density"], "dtype": "float32"}


@pytest.fixture
def route(caplog):
    """What the log has said of it since the last call."""
    caplog.set_level("INFO", "distkde")

    def said():
        text, _ = caplog.text, caplog.clear()
        return "streamed" if "with no index" in text else text

    return said


def assert_alike(one, other):
    """Points on the very edge are summed in groups, which depend on the chunks of the input."""
    assert rms(one / other - 1) < 1e-4 and abs(one / other - 1).max() < 0.005


def is_indexed(store):
    return (store / "_distkde/index").exists()


@pytest.mark.parametrize(
    ("points", "bandwidth", "dim"),
    [
        (lambda: datasets.disk(COUNT).points + 1e7, 0.13, 2),
        (lambda: datasets.half_plane(COUNT).points, 0.45, 2),
        (lambda: np.random.default_rng(0).exponential(size=COUNT), 0.05, 1),
        pytest.param(lambda: datasets.hemisphere(COUNT).points, 0.16, 2, marks=pytest.mark.slow),
    ],
    ids=["disk far from the origin", "thin tails", "line", "surface"],
)
def test_it_keeps_the_fast_methods_error(points, bandwidth, dim, route):
    assert_close_to_exact(points(), bandwidth, dim, checked=700)
    assert route() == "streamed"


def test_weights_and_dropped_rows(route, rng, store):
    points, weights = tile(0, 200_000), rng.uniform(0, 2, 200_000)
    weights[points[:, 0] < 0.1] = 0
    points[40_000:75_000:2] = points[: 2**15] = np.nan
    is_valid = ~np.isnan(points[:, 0])
    settings = {"weights": weights, "drop_invalid": True, "bandwidth": 0.15, "dim": 2}
    for result in estimate(points, **settings), estimate(points, store=store, **settings).compute():
        assert_array_equal(result.points, points)
        assert_array_equal(result.weight, np.where(is_valid, weights, np.nan))
        assert_array_equal(result.inside, is_valid)
        assert_array_equal(np.isnan(result.density), ~is_valid)
        rows = np.flatnonzero(is_valid & (weights > 0))[::300]
        exact = estimate(points, points[rows], method="exact", **settings)
        assert rms(result.density[rows] / exact.density - 1) < 0.003
    assert route() == "streamed"


@pytest.mark.slow
def test_memory_stores_clusters_and_variables_agree(store, tmp_path, cluster):
    points = datasets.disk(COUNT).points
    np.save(tmp_path / "disk.npy", points)
    with Client(cluster):
        on_cluster = estimate(da.from_array(points, (40_000, 2)), bandwidth=0.15, dim=2).compute()
        stored = estimate(tmp_path / "disk.npy", bandwidth=0.15, variables="stderr", store=store)
    assert (stored.dim, stored.method, is_indexed(store)) == (2, "fast", False)
    here = estimate(points, bandwidth=0.15, dim=2)
    assert_alike(on_cluster.density, here.density)
    assert_alike(open_plain(store).stderr, here.stderr)


def test_a_slim_store_is_little_larger_than_its_input(store, cli):
    points = tile(0, 2**18)
    assert estimate(points, store=store, **SLIM).density.dtype == np.float32
    assert sum(map(len, (before := contents(store)).values())) < 1.26 * points.nbytes
    assert estimate(points, store=store, **SLIM).encoding["blocks_computed"] == 0
    assert report(cli("info", store, "--verify", "--json"))["state"] == "complete"
    assert contents(store) == before


def test_an_append_computes_only_the_chunks_in_reach(store):
    tiles = [tile(index, 70_000) for index in range(4)]
    settings = SLIM | {"bandwidth": 0.12}
    estimate(np.vstack(tiles[:3]), store=store, **settings)
    counts = append(store, tiles[3]).encoding
    assert 0 < counts["blocks_computed"] < counts["blocks_total"] and not is_indexed(store)
    fresh = estimate(np.vstack(tiles), **settings)
    assert_array_equal(open_plain(store).points, fresh.points)
    assert_alike(open_plain(store).density, fresh.density)


def test_an_append_that_cannot_be_streamed_indexes_the_stored_points(store, route):
    old, new = tile(0, COUNT), tile(0, 40_000) * 50 + 3
    estimate(old, store=store, **SLIM)
    assert route() == "streamed"
    result = append(store, new)
    assert "too sparse" in route() and is_indexed(store)
    fresh = estimate(np.vstack([old, new]), method="fast", **SLIM)
    assert rms(result.density / fresh.density - 1) < 0.003


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "why"),
    [
        (lambda points: np.vstack([points, [[1e9, 0]]]), "too wide"),
        (lambda points: np.vstack([points / 20, points[:60_000]]), "stray points"),
        (lambda points: np.round(points * 64) / 64, "rounded"),
    ],
)
def test_a_cloud_that_does_not_suit_is_indexed(change, why, route):
    assert_close_to_exact(change(tile(0, COUNT)), 0.1, checked=500)
    assert why in route()


def test_strays_are_summed_exactly(route, rng, store):
    strays = np.column_stack([rng.uniform(1.15, 1.8, 40), rng.random(40)])
    points = np.vstack([tile(0, COUNT), strays])
    result = estimate(
        points, weights=np.r_[np.full(COUNT, 30), np.ones(40)], store=store, **SETTINGS
    )
    assert route() == "streamed"
    exact = dense_estimate(points, weights=result.weight.values, rows=range(-40, 0), **SETTINGS)
    for name in DENSITIES:
        assert_allclose(result[name][COUNT:], exact[name], rtol=0.02, err_msg=name)


@pytest.mark.slow
def test_a_thin_tail_is_cut_point_by_point(route):
    """A smooth cut through a cell of two or three points is off by tens of percent."""
    points = np.random.default_rng(1).normal(size=(1_000_000, 2))
    rows = np.argsort(np.hypot(*points.T))[-1500:]
    fast = estimate(points, bandwidth=0.25, dim=2).density.values[rows]
    assert route() == "streamed"
    exact = estimate(points, points[rows], bandwidth=0.25, dim=2, method="exact")
    assert rms(fast / exact.density - 1) < 0.003
    assert (abs(fast - exact.density) < 0.2 * exact.stderr).all()


def test_it_serves_as_a_model_and_as_an_input(store, tmp_path):
    points = tile(0, COUNT)
    density = estimate(points, store=store, **SLIM).density.values
    model = pickle.loads(pickle.dumps(fit(store)))
    assert_allclose(model.at(points[:50]).density, density[:50], rtol=0.02)
    wider = estimate(store, store=tmp_path / "wider.zarr", bandwidth=0.2, dim=2)
    assert_alike(wider.density, estimate(points, bandwidth=0.2, dim=2).density)
    assert plot.density(store).axes
    fit(store, store=store)
    assert is_indexed(store) and append(store, tile(5)).sizes["point"] == COUNT + 600


def test_damage_is_repaired_from_the_input_or_named(store, tmp_path):
    points = tile(0, COUNT)
    expected = estimate(points, store=store, **SLIM).density.values
    for name in ("density/c/1", "points/c/2/0"):
        (store / name).write_bytes(b"spoilt")
    shutil.copytree(store, tmp_path / "copy.zarr")
    with pytest.raises(InputError, match="original inputs"):
        append(tmp_path / "copy.zarr", tile(1))
    assert estimate(points, store=store, **SLIM).encoding["blocks_computed"] == 2
    assert_allclose(open_plain(store).density, expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("is_append", [False, True])
@pytest.mark.parametrize("extra", [{}, {"block_size": 30_000}], ids=["streamed", "indexed"])
def test_finished_chunks_outlive_a_crash_in_the_last_stage(extra, is_append, store, monkeypatch):
    monkeypatch.setattr("distkde._job.costs.chunk_rows", lambda _: 2**15)
    points, write, written = tile(0, 2 * COUNT), Results.write, []

    def job():
        if is_append:
            return append(store, points[COUNT:])
        return estimate(points, store=store, **SLIM, **extra)

    def mortal(results, variable, chunk, *rest):
        if len(written) >= last:
            raise Crash
        written.append(chunk)
        return write(results, variable, chunk, *rest)

    if is_append:
        estimate(points[:COUNT], store=store, **SLIM, **extra)
    monkeypatch.setattr(Results, "write", mortal)
    last = 9
    with pytest.raises(Crash), dask.config.set(num_workers=1):
        job()
    receipts = list(store.glob("_distkde/work/*/receipts/*/*"))
    stage = "write-results" if extra else "estimate"
    done = {int(path.name) for path in receipts if path.parent.name == stage}
    spoilt, last = min(done), np.inf
    (store / f"density/c{'.' if is_append else '/'}{spoilt}").write_bytes(b"spoilt")
    written.clear()
    result = job()
    assert len(done) > 1 and set(written) == set(range(10)) - done | {spoilt}
    assert rms(result.density / estimate(points, **SLIM).density - 1) < 0.003
