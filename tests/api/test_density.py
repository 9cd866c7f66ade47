"""The fitted model."""

import gc
import pickle
import shutil

import cloudpickle
import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.utils import key_split
from distributed import get_task_stream
from helpers import FIXTURES, assert_same, contents, open_plain, report, rms, tile
from reference import dense_estimate

from distkde import DistKDEWarning, InputError, append, datasets, estimate, export, fit
from distkde._job import evaluate
from distkde._math.paper import preparation

POINTS = datasets.disk(2000).points
QUERY = np.random.default_rng(1).uniform(-1.2, 1.2, (90, 2))
SETTINGS = {"bandwidth": 0.15, "dim": 2}
EXPECTED = dense_estimate(POINTS, QUERY, **SETTINGS)
ROUTES = [(method, each) for method in ("exact", "fast") for each in ("broadcast", "blocked")]


def lazy(chunks=(25, 1)):
    return da.from_array(QUERY, chunks)


def assert_right(result, method="exact"):
    if method == "exact":
        return assert_same(result, EXPECTED)
    density, is_deep = np.asarray(result.density), np.linalg.norm(QUERY, axis=1) < 0.97
    assert rms(density[is_deep] / EXPECTED["density"][is_deep] - 1) < 0.003
    return None


@pytest.fixture
def large_cells(monkeypatch):
    """As if no worker could hold them."""
    monkeypatch.setattr(evaluate, "CACHE_BYTES", 0)
    monkeypatch.setattr(preparation, "_JOINED_BYTES", 0)


@pytest.mark.parametrize(("method", "strategy"), ROUTES)
@pytest.mark.parametrize("on_cluster", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_every_route(method, strategy, on_cluster, request, large_cells):
    if on_cluster:
        request.getfixturevalue("client")
    model = fit(POINTS, method=method, strategy=strategy, block_size=200, **SETTINGS)
    assert_right(eager := model.at(QUERY), method)
    assert_right(later := model.at(lazy()).compute(), method)
    assert later.attrs == eager.attrs and later.points.equals(eager.points)


@pytest.mark.parametrize("method", ["exact", "fast"])
@pytest.mark.slow
def test_blocked_sums_are_reduced_across_the_cluster(method, client, large_cells):
    settings = {"method": method, "strategy": "blocked", "block_size": 100, **SETTINGS}
    model = fit(POINTS, **settings)
    for job in (lambda: model.at(lazy()).compute(), lambda: estimate(POINTS, QUERY, **settings)):
        with get_task_stream(client) as stream:
            assert_right(job(), method)
        names = [key_split(task["key"]) for task in stream.data]
        assert names.count("kernel-sums") > names.count("boundary") > 0


@pytest.mark.parametrize("strategy", ["broadcast", "blocked"])
def test_it_is_lazy_and_reads_each_chunk_once(strategy, tmp_path):
    read = []
    query = da.from_array(QUERY, ((40, 0, 30, 20), 2)).map_blocks(
        lambda block: read.append(len(block)) or block, meta=QUERY[:0]
    )
    result = fit(POINTS, strategy=strategy, block_size=200, **SETTINGS).at(query)
    assert not read and {each.chunks[0] for each in result.values()} == {(40, 0, 30, 20)}
    part = result.isel(point=slice(40, 70)).compute()
    assert sum(read) == 30
    assert_same(part, {name: values[40:70] for name, values in EXPECTED.items()})
    read.clear()
    result.chunk(point=45).to_zarr(tmp_path / "out.zarr", consolidated=False)
    assert sum(read) == 90
    assert_right(open_plain(tmp_path / "out.zarr"))


@pytest.mark.slow
def test_the_graph_holds_no_points_and_outlives_its_model(cluster):
    points = datasets.disk(100_000).points
    model = fit(points, bandwidth=0.02, dim=2, method="exact")
    result, expected = model.at(lazy()), model.at(QUERY)
    assert len(cloudpickle.dumps(result.__dask_graph__())) < points.nbytes / 20
    with cluster.get_client() as client:
        future = client.compute(result)
        del model, result
        gc.collect()
        xr.testing.assert_allclose(future.result(), expected, rtol=1e-9)


def test_queries_are_read_as_the_points_were():
    degrees = POINTS * 5
    model = fit(degrees, lonlat=True, drop_invalid=True, bandwidth=90)
    query = np.vstack([degrees[:7], np.full((5, 2), np.nan)])
    expected = estimate(degrees, query, lonlat=True, drop_invalid=True, bandwidth=90)
    for given in (query, da.from_array(query, (4, 2))):
        xr.testing.assert_allclose(model.at(given).compute(), expected, rtol=1e-9)
    line = fit(POINTS[:, 0], bandwidth=0.2)
    assert_same(
        line.at(lazy()[:, 0]), dense_estimate(POINTS[:, 0], QUERY[:, 0], bandwidth=0.2, dim=1)
    )


def test_bad_input():
    model, spoiled = fit(POINTS, **SETTINGS), QUERY.copy()
    spoiled[61] = np.inf
    with pytest.raises(InputError, match="query has dimension 3"):
        model.at(da.zeros((5, 3)))
    with pytest.raises(InputError, match="query, row 61"):
        model.at(da.from_array(spoiled, 25)).compute()
    with pytest.raises(InputError, match="leave_one_out"):
        fit(POINTS, leave_one_out=True)
    with pytest.raises(TypeError, match="bandwith"):
        fit(POINTS, bandwith=1)
    with pytest.raises(InputError, match="estimator must be paper"):
        fit(POINTS, estimator="best")
    with pytest.warns(DistKDEWarning, match="almost no points"):
        fit(POINTS, bandwidth=0.003, dim=2)


@pytest.mark.parametrize("method", ["exact", "fast"])
def test_a_pickle_stands_alone(method, tmp_path):
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        saved = [
            pickle.dumps(fit(points, method=method, **SETTINGS))
            for points in (POINTS, da.from_array(POINTS, 500))
        ]
    gc.collect()
    assert not list(tmp_path.iterdir())
    for each in saved:
        assert_right(pickle.loads(each).at(QUERY), method)


@pytest.mark.parametrize("method", ["exact", "fast"])
def test_a_model_reopens_from_its_store(method, store, cli, caplog):
    model = fit(POINTS, store=store, method=method, **SETTINGS)
    before, saved = contents(store), pickle.dumps(model)
    assert len(saved) < 1000 and not list(open_plain(store))
    assert (store / "_distkde/cells").exists() == (method == "fast")
    for again in (fit(store), pickle.loads(saved), fit(POINTS, store=store, **SETTINGS)):
        assert again.attrs == model.attrs
        assert_right(again.at(lazy()).compute(), method)
    assert fit(store, bandwidth=0.3).attrs["bandwidth"] == 0.3
    assert report(cli("info", store, "--verify", "--json"))["state"] == "complete"
    assert contents(store) == before
    with pytest.raises(InputError, match="fitted model, and no result"):
        export(store, store.with_suffix(".csv"))

    assert append(store, POINTS + 5).n_points == 4000 == fit(store).attrs["n_points"]
    for stale in (model, pickle.loads(saved)):
        with pytest.raises(InputError, match="updated since"):
            stale.at(QUERY)
    assert (store / "_distkde/cells").exists() == (method == "fast")


def test_a_model_s_store_can_get_a_result_and_never_loses_one(store):
    chosen = fit(POINTS, store=store).attrs["bandwidth"]
    result = estimate(POINTS, QUERY, store=store)
    assert result.bandwidth == chosen and result.encoding["blocks_computed"]
    assert fit(POINTS, store=store).attrs["bandwidth"] == chosen
    assert_same(open_plain(store), result.compute())
    with pytest.raises(InputError, match="--overwrite"):
        fit(POINTS, store=store, bandwidth=0.3)
    fit(POINTS, store=store, bandwidth=0.3, overwrite=True)
    assert not list(open_plain(store))


def test_the_model_of_an_old_store(store):
    shutil.copytree(FIXTURES / "format-1.zarr", store)
    before = contents(store)
    assert_same(fit(store).at(tile(0, 200)), open_plain(store))
    assert contents(store) == before


def test_a_dropped_result_is_no_longer_published(store, cli):
    estimate(POINTS, store=store, **SETTINGS)
    fit(POINTS, store=store, bandwidth=0.3, dim=2, overwrite=True)
    assert not list(open_plain(store)) and not list(store.glob("density/zarr.json"))
    assert report(cli("info", store, "--verify", "--json"))["state"] == "complete"


def test_an_export_never_replaces_what_the_model_was_fitted_to(tmp_path):
    np.savetxt(path := tmp_path / "cloud.csv", POINTS, delimiter=",", header="x,y", comments="")
    before, result = path.read_bytes(), fit(path, **SETTINGS).at(QUERY)
    with pytest.raises(InputError, match="input"):
        export(result, path, overwrite=True)
    assert path.read_bytes() == before


def test_the_store_of_a_model_alone_joins_other_points(store, tmp_path):
    fit(POINTS[:1200], store=store, **SETTINGS)
    np.save(tmp_path / "more.npy", POINTS[1200:])
    assert_right(estimate([store, tmp_path / "more.npy"], QUERY, method="exact", **SETTINGS))


def test_settings_that_are_not_given_stay_the_stores(store):
    fit(POINTS, store=store, ratio=3, **SETTINGS)
    assert fit(store, bandwidth=0.3).attrs["ratio"] == 3
    assert estimate(store, store=store).attrs["ratio"] == 3


@pytest.mark.slow
def test_a_stored_model_is_an_argument_of_tasks(store, client):
    model = fit(POINTS, store=store, method="fast", **SETTINGS)
    assert_right(client.submit(type(model).at, model, QUERY).result(timeout=120), "fast")
