"""Reruns, updates and repairs."""

import errno
import json
import shutil
from functools import cache
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from helpers import Crash, assert_same, contents, crash_after, logs, open_plain, report, rms, tile
from numpy.testing import assert_array_equal

from distkde import InputError, append, estimate
from distkde._files import retry
from distkde._files.local import LocalStorage
from distkde._job import costs
from distkde._store import lock
from distkde._store.manifest import FORMAT_VERSION

slow = pytest.mark.slow
pytestmark = pytest.mark.usefixtures("unaudited")
SETTINGS = {"bandwidth": 0.06, "dim": 2, "block_size": 150}
FLAGS = ("--bandwidth", 0.06, "--dim", 2, "--block-size", 150, "--json")


@pytest.fixture(autouse=True)
def _several_chunks(monkeypatch):
    monkeypatch.setattr(costs, "chunk_rows", lambda _: 500)


@pytest.fixture
def tiles(tmp_path):
    paths = [tmp_path / f"tile{index}.npy" for index in range(4)]
    for index, path in enumerate(paths):
        np.save(path, tile(index))
    return paths


def fresh(*indices, **changes):
    return estimate(np.vstack([tile(index) for index in indices]), **SETTINGS | changes)


def test_plain_readers_see_the_same(store):
    result = estimate(tile(0), store=store, **SETTINGS)
    assert open_plain(store).identical(result.compute())
    assert_array_equal(zarr.open_group(store)["density"][:], result.density)
    assert result.attrs["format_version"] == FORMAT_VERSION
    assert sorted(path.name for path in (store / "_distkde").iterdir()) == [
        "index",
        "manifest.json",
        "zarr.json",
    ]


def test_a_finished_job_is_not_touched(cli, tiles, store):
    first = report(cli("run", *tiles, "-o", store, *FLAGS))
    before = contents(store)
    assert first["blocks_computed"] == first["blocks_total"] == 16
    for extra in ((), ("--overwrite",), ("--strategy", "blocked")):
        assert report(cli("run", *tiles, "-o", store, *FLAGS, *extra))["blocks_computed"] == 0
    assert contents(store) == before


def test_one_more_file_recomputes_only_its_surroundings(cli, tiles, store):
    report(cli("run", *tiles[1:], "-o", store, *FLAGS))
    again = report(cli("run", *tiles, "-o", store, *FLAGS))
    assert 4 < again["blocks_computed"] < 10
    assert [Path(source["name"]) for source in again["sources"]] == [*tiles[1:], tiles[0]]
    assert_same(open_plain(store), fresh(1, 2, 3, 0))
    assert report(cli("run", *tiles, "-o", store, *FLAGS))["blocks_computed"] == 0


def test_append_needs_only_the_store_and_keeps_its_choices(tiles, store):
    first = estimate(tiles[:2], store=store, estimator="paper")
    for path in tiles[:2]:
        path.unlink()
    append(store, tiles[2])
    result = append(store, tile(3))
    assert (result.bandwidth, result.attrs["dim"]) == (first.bandwidth, first.attrs["dim"])
    assert_same(result, fresh(0, 1, 2, 3, bandwidth=first.bandwidth))
    with logs("already in"):
        assert append(store, tile(3)).sizes["point"] == 2400


@pytest.mark.parametrize("leave_one_out", [False, True])
def test_append_with_weights(leave_one_out, store, rng):
    weights = np.r_[np.ones(1200), rng.uniform(0, 3, 1200)]
    estimate(np.vstack([tile(0), tile(1)]), store=store, leave_one_out=leave_one_out, **SETTINGS)
    append(store, tile(2), weights=weights[1200:1800])
    result = append(store, tile(4), weights=weights[1800:])
    assert_same(result, fresh(0, 1, 2, 4, weights=weights, leave_one_out=leave_one_out))
    assert_array_equal(result.weight, weights)


def test_append_to_a_store_of_queries(store):
    query = np.random.default_rng(9).random((900, 2)) * [4, 1]
    estimate(tile(0), query, store=store, **SETTINGS)
    result = append(store, tile(1))
    assert result.encoding["blocks_computed"] < result.encoding["blocks_total"]
    assert_same(result, fresh(0, 1, query=query))


@pytest.mark.slow
def test_append_with_the_fast_method(store, monkeypatch):
    monkeypatch.undo()
    parts = [tile(index, 20_000) for index in range(3)]
    estimate(np.vstack(parts[:2]), bandwidth=0.08, dim=2, method="fast", store=store)
    result, exact = (
        append(store, parts[2]),
        estimate(np.vstack(parts), bandwidth=0.08, dim=2, method="exact"),
    )
    assert result.method == "fast" and rms(result.density / exact.density - 1) < 0.003


def test_a_moved_input_is_no_change_but_an_edited_one_is(cli, tiles, store):
    report(cli("run", *tiles, "-o", store, *FLAGS))
    tiles[0] = tiles[0].rename(tiles[0].with_name("moved.npy"))
    assert report(cli("run", *tiles, "-o", store, *FLAGS))["blocks_computed"] == 0
    assert open_plain(store).sources[0]["name"] == str(tiles[0])

    edited = tile(3)
    edited[5] += 0.01
    np.save(tiles[3], edited)
    status, _, err = cli("run", *tiles, "-o", store, *FLAGS)
    assert status == 2 and "tile3.npy has changed" in err and "--overwrite" in err
    assert report(cli("run", *tiles, "-o", store, *FLAGS, "--overwrite"))["blocks_computed"] < 10
    assert_same(open_plain(store), estimate(tiles, **SETTINGS))


def test_a_removed_input(cli, tiles, store):
    report(cli("run", *tiles, "-o", store, *FLAGS))
    status, _, err = cli("run", *tiles[1:], "-o", store, *FLAGS)
    assert status == 2 and "tile0.npy is no longer given" in err
    assert report(cli("run", *tiles[1:], "-o", store, *FLAGS, "--overwrite"))["blocks_computed"] < 8
    assert_same(open_plain(store), fresh(1, 2, 3))


def test_a_changed_setting_reuses_the_index(cli, tiles, store):
    report(cli("run", *tiles, "-o", store, *FLAGS))
    status, _, err = cli("run", *tiles, "-o", store, *FLAGS, "--bandwidth", 0.1)
    assert status == 2 and "bandwidth is 0.06 in the store and 0.1 now" in err
    status, _, err = cli("run", *tiles, "-o", store, *FLAGS, "--bandwidth", 0.1, "--overwrite")
    assert status == 0 and "partition" not in err
    assert_same(open_plain(store), fresh(0, 1, 2, 3, bandwidth=0.1))


def test_a_store_as_the_points(cli, tiles, store, tmp_path):
    report(cli("run", *tiles[:2], "-o", store, *FLAGS))
    before, other = contents(store), tmp_path / "other.zarr"
    status, _, err = cli("run", store, "-o", other, *FLAGS, "--bandwidth", 0.1)
    assert status == 0 and "partition" not in err
    assert_same(estimate(store, tile(1)[:9], **SETTINGS), fresh(0, 1, query=tile(1)[:9]))
    assert contents(store) == before
    shutil.rmtree(store)
    assert_same(append(other, tiles[2]), fresh(0, 1, 2, bandwidth=0.1))


@cache
def undamaged():
    return fresh(0, 1, 2, 3)


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def empty(path):
    path.write_bytes(b"")


@pytest.mark.slow
@pytest.mark.parametrize(
    "harm", [flip_a_bit, *(pytest.param(each, marks=slow) for each in (Path.unlink, empty))]
)
@pytest.mark.parametrize(
    "pattern",
    [
        "density/c/1",
        "inside/c/0",
        "points/c/2/0",
        "stderr/zarr.json",
        "_distkde/index/*/3",
        "_distkde/index/*/table",
    ],
)
def test_damage_is_found_and_repaired(harm, pattern, cli, tiles, store):
    report(cli("run", *tiles, "-o", store, *FLAGS))
    (path,) = store.glob(pattern)
    harm(path)
    status, out, _ = cli("info", store, "--verify")
    assert status == 1 and str(path.relative_to(store)) in out
    assert report(cli("run", *tiles, "-o", store, *FLAGS))["blocks_computed"] < 16
    assert cli("info", store, "--verify")[0] == 0
    assert_same(open_plain(store), undamaged())


@pytest.mark.parametrize("pattern", ["density/c/0", "_distkde/index/*/*"])
def test_append_repairs_what_it_meets(pattern, store):
    estimate(tile(0), store=store, **SETTINGS)
    for path in store.glob(pattern):
        flip_a_bit(path)
    assert_same(append(store, tile(1)), fresh(0, 1))


def test_an_open_result_never_reads_fill_values(store):
    result = estimate(tile(0), store=store, **SETTINGS)
    append(store, tile(1))
    with pytest.raises(InputError, match="open it again"):
        result.density.compute()


def test_a_lost_manifest_is_not_taken_for_an_empty_store(store):
    estimate(tile(0), store=store, **SETTINGS)
    (store / "_distkde/manifest.json").unlink()
    with pytest.raises(InputError, match="--overwrite"):
        estimate(tile(1), store=store, **SETTINGS)
    assert_same(open_plain(store), fresh(0))
    assert_same(estimate(tile(1), store=store, overwrite=True, **SETTINGS), fresh(1))


def test_a_newer_format_is_refused(cli, tiles, store):
    estimate(tiles[0], store=store, **SETTINGS)
    zarr.open_group(store).attrs["format_version"] = FORMAT_VERSION + 1
    before = contents(store)
    for words in (
        ("info", store),
        ("append", store, tiles[1]),
        ("run", tiles[0], "-o", store, "--overwrite"),
    ):
        status, _, err = cli(*words)
        assert status == 2 and "Upgrade distkde" in err
    assert contents(store) == before


def test_a_second_writer_is_refused(store):
    estimate(tile(0), store=store, **SETTINGS)
    with (
        lock.hold_lock(LocalStorage(str(store))),
        pytest.raises(InputError, match="another writer"),
    ):
        append(store, tile(1))
    assert append(store, tile(1)).sizes["point"] == 1200


def test_a_writer_on_another_machine_is_judged_by_its_heartbeat(store, monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.05)
    monkeypatch.setattr(lock, "LEASE_SECONDS", 1.0)
    monkeypatch.setattr(lock, "_is_running", lambda *_: None)
    with lock.hold_lock(LocalStorage(str(store))) as held:
        last_words = (store / held.guard.lock).read_text()
        with pytest.raises(InputError, match="another writer"):
            estimate(tile(0), store=store, **SETTINGS)
    (store / held.guard.lock).parent.mkdir(parents=True)
    (store / held.guard.lock).write_text(last_words)
    assert (
        json.loads(last_words)["pid"]
        and estimate(tile(0), store=store, **SETTINGS).state == "complete"
    )


def test_transient_errors_are_retried(store, monkeypatch):
    monkeypatch.setattr(retry, "_FIRST_PAUSE", 0.001)
    failed, replace = set(), Path.replace

    def flaky(path, target):
        if target not in failed:
            failed.add(target)
            raise OSError(errno.EIO, "Input/output error")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", flaky)
    assert_same(estimate(tile(0), store=store, **SETTINGS), fresh(0))
    assert len(failed) > 30


def test_a_full_disk_ends_clearly_and_resumes(cli, tiles, store, monkeypatch):
    write = LocalStorage.write

    def fills_up(self, key, *rest, **options):
        if key.startswith("stderr/c"):
            raise OSError(errno.ENOSPC, "No space left on device")
        write(self, key, *rest, **options)

    with monkeypatch.context() as patch:
        patch.setattr(LocalStorage, "write", fills_up)
        status, _, err = cli("run", *tiles, "-o", store, *FLAGS)
    assert status == 1 and "disk is full" in err and "resume" in err
    info = report(cli("info", store, "--json"))
    assert (info["state"], info["progress"]["stage"]) == ("incomplete", "write-results")
    assert (
        cli("export", store, store.with_suffix(".csv"))[0] == cli("append", store, tiles[0])[0] == 2
    )
    assert report(cli("run", *tiles, "-o", store, *FLAGS))["blocks_computed"] == 0
    assert_same(open_plain(store), fresh(0, 1, 2, 3))


def test_a_store_among_other_inputs_brings_its_weights(tiles, store, tmp_path):
    weights = np.r_[np.full(600, 3), np.ones(600)]
    estimate(tile(0), weights=weights[:600], store=store, **SETTINGS)
    assert_same(estimate([store, tiles[1]], **SETTINGS), fresh(0, 1, weights=weights))
    estimate(tile(1), store=tmp_path / "other.zarr", **SETTINGS)
    assert_same(append(store, tmp_path / "other.zarr"), fresh(0, 1, weights=weights))
    result = estimate(tile(2), tile(3), store=tmp_path / "queries.zarr", **SETTINGS)
    with pytest.raises(InputError, match="at its own points"):
        append(store, tmp_path / "queries.zarr")
    with pytest.raises(InputError, match="not a cloud"):
        estimate(result.isel(point=slice(50)), **SETTINGS)


def test_a_file_with_new_points_under_an_old_name_is_appended(tiles, store):
    estimate(tiles[0], store=store, **SETTINGS)
    np.save(tiles[0], tile(1))
    assert append(store, tiles[0]).sizes["point"] == 1200


def test_a_plain_handle_from_before_an_append_fails_loudly(store):
    estimate(tile(0), store=store, **SETTINGS)
    for index in (1, 2):
        handle = xr.open_zarr(store, consolidated=False)
        append(store, tile(index))
        for name in handle:
            with pytest.raises(ValueError, match="checksum"):
                handle[name].compute()


def test_attributes_that_a_user_adds_are_kept(cli, store):
    estimate(tile(0), store=store, **SETTINGS)
    group = zarr.open_group(store)
    added = {"project": "Ünterfeld", "crs": "local", "missing": [1, None]}
    group.attrs.update(added)
    for name in group.array_keys():
        group[name].attrs.update({"units": "furlong", "long_name": f"my {name}"})
    group.create_array("notes", data=np.ones(2), dimension_names=["note"])
    assert report(cli("info", store, "--verify", "--json"))["state"] == "complete"
    before = contents(store)
    assert estimate(tile(0), store=store, **SETTINGS).project == added["project"]
    assert contents(store) == before

    def assert_kept():
        seen = open_plain(store)
        assert added.items() <= seen.attrs.items() and seen.notes.sum() == 2
        assert seen.inside.attrs == {"units": "furlong", "long_name": "my inside"}

    (store / "stderr/zarr.json").unlink()
    estimate(tile(0), store=store, **SETTINGS)
    assert_kept()
    del zarr.open_group(store).attrs["missing"], added["missing"]
    assert "missing" not in append(store, tile(1)).attrs
    assert_kept()
    estimate(tile(0), store=store, overwrite=True, **SETTINGS | {"bandwidth": 0.1})
    assert_kept()


def test_a_variable_that_is_dropped_leaves_nothing(store):
    estimate(tile(0), weights=np.arange(600), store=store, **SETTINGS)
    estimate(tile(0), store=store, overwrite=True, **SETTINGS)
    assert not (store / "weight").exists()


@pytest.mark.parametrize("engine", ["scipy", "netcdf4", "h5netcdf"])
@pytest.mark.parametrize("in_store", [False, True])
def test_a_result_goes_to_netcdf(engine, in_store, store, tmp_path):
    pytest.importorskip({"netcdf4": "netCDF4"}.get(engine, engine))
    points = pd.DataFrame(tile(0), columns=["x", "y"])
    result = estimate(points, store=store if in_store else None, **SETTINGS)
    result.isel(point=slice(None)).to_netcdf(tmp_path / "a.nc", engine=engine)
    seen = xr.load_dataset(tmp_path / "a.nc", engine=engine)
    xr.testing.assert_equal(seen, result)
    assert (seen.bandwidth, seen.tangent) == (0.06, 1) and result.tangent is True
    assert json.loads(seen.sources) == result.sources and json.loads(seen.columns) == ["x", "y"]


def test_a_store_as_the_points_takes_no_weights(store):
    estimate(tile(0), store=store, **SETTINGS)
    with pytest.raises(InputError, match="give none"):
        estimate(store, weights=0, **SETTINGS)


def test_a_dask_array_is_computed_once(store):
    calls = []

    def counted(points):
        return da.from_array(points, 150).map_blocks(
            lambda block: calls.append(len(block)) or block, meta=points[:0]
        )

    for action, rows in (
        (lambda: estimate(counted(tile(0)), store=store, **SETTINGS), 600),
        (lambda: estimate(counted(tile(0)), store=store, **SETTINGS), 1200),
        (lambda: append(store, counted(tile(1))), 1800),
    ):
        result = action()
        assert sum(calls) == rows and not (store / "_distkde/staged").exists()
    assert_same(result, fresh(0, 1))


@pytest.mark.slow
def test_work_is_not_resumed_from_other_chunks_of_the_same_array(store):
    for changes in range(12, 40, 4):
        shutil.rmtree(store, ignore_errors=True)
        with pytest.raises(Crash), crash_after(changes):
            estimate(da.from_array(tile(0), 200), store=store, **SETTINGS)
        assert_same(estimate(da.from_array(tile(0), 250), store=store, **SETTINGS), fresh(0))
