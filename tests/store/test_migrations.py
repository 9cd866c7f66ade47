"""Stores of every released format open, whole. Their fixtures are never regenerated."""

import io
import itertools
import pickle
import shutil
import signal
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import zarr
from helpers import FIXTURES, assert_near, assert_same, contents, open_plain, report, rms, tile

from distkde import BoundaryKDE, Density, DistKDEWarning, InputError, append, estimate, fit
from distkde._files.locations import open_storage
from distkde._store import old_pickles
from distkde._store.manifest import CELLS, FORMAT_VERSION, load_result
from distkde._variables import BY_ESTIMATOR, Variable

# Each format-N.zarr was made by estimate(OLD, block_size=100, **SETTINGS), and each
# format-N-likelihood.zarr without those settings. format-N-known.zarr has KNOWN in their place.
OLD, SETTINGS = tile(0, 200), {"bandwidth": 0.15, "dim": 2}
KNOWN = {"scale": [1, 2], "period": [None, 1], "bounds": [(0, None), None]}
LIKELIHOOD_STORES = sorted(
    path.name for kind in ("likelihood", "known") for path in FIXTURES.glob(f"format-*-{kind}.zarr")
)
BOTH = np.vstack([OLD, tile(1)])


@pytest.fixture(params=sorted(path.stem for path in FIXTURES.glob("format-*[0-9].zarr")))
def old(request, store):
    return shutil.copytree(FIXTURES / f"{request.param}.zarr", store)


def test_it_opens_and_appends(old, cli):
    assert cli("info", old, "--verify")[0] == 0
    assert_same(open_plain(old), estimate(OLD, **SETTINGS))
    assert estimate(OLD, store=old, **SETTINGS).encoding["blocks_computed"] == 0
    assert_same(append(old, tile(1)), estimate(BOTH, **SETTINGS))
    assert report(cli("info", old, "--verify", "--json"))["format_version"] == FORMAT_VERSION
    assert open_plain(old).format_version == FORMAT_VERSION


@pytest.mark.slow
@pytest.mark.parametrize("name", LIKELIHOOD_STORES)
def test_a_store_of_the_likelihood_estimator_opens_and_appends(name, store, cli):
    known = KNOWN if "known" in name else {}
    before = contents(shutil.copytree(FIXTURES / name, store))
    assert cli("info", store, "--verify")[0] == 0
    assert_near(open_plain(store), fit(store).at(OLD))
    assert estimate(OLD, store=store, **known).encoding["blocks_computed"] == 0
    assert contents(store) == before
    assert_near(result := append(store, tile(1, 200)), fit(store).at(result.points.values))
    assert result.volume.sum() == pytest.approx(2, 0.05)


def test_the_first_update_of_an_older_store_replaces_the_papers_distances(store):
    before = open_plain(shutil.copytree(FIXTURES / "format-13-likelihood.zarr", store)).compute()
    assert_near(before, fit(store).at(OLD))
    after = append(store, tile(0, 210)[200:] + 30).boundary_distance.values[:200]
    depths = np.minimum(OLD, 1 - OLD).min(axis=1)
    assert abs(after - depths).mean() < 0.02 < abs(before.boundary_distance - depths).mean()


def test_a_stored_mixture_with_an_edge_keeps_its_values(store, cli):
    """It was made from 600 uniform points in four dimensions, with scale="covariance"."""
    stored = open_plain(shutil.copytree(FIXTURES / "mixture-8.zarr", store))
    assert cli("info", store, "--verify")[0] == 0
    found = fit(store).at(np.r_[stored.points.values, np.full((1, 4), 3)])
    assert (found.support, found.mixture_share, found.density[-1]) == ("found", 1, 0)
    assert np.median(abs(found.density[:-1] / stored.density.values - 1)) < 1e-9
    assert append(store, stored.points.values[:99] / 2).n_points == 699


def test_a_stored_chain_keeps_its_values_and_its_errors(store):
    """It was made from two chains of 300 rows on a line, with a correlation of 0.9."""
    stored = open_plain(shutil.copytree(FIXTURES / "chain-13.zarr", store))
    found = fit(store).at(stored.points.values)
    assert found.chain and found.effective_points == stored.effective_points < 100
    assert rms(found.density / stored.density - 1) + rms(found.stderr / stored.stderr - 1) < 1e-3


def test_a_stored_table_keeps_its_values_and_its_points(store, cli):
    """It was made from 300 rows of a rating, a time and a price, which are warped and spread."""
    stored = open_plain(shutil.copytree(FIXTURES / "table-12.zarr", store))
    assert cli("info", store, "--verify")[0] == 0
    assert rms(fit(store).at(stored.points.values).density / stored.density - 1) < 1e-3
    grown = append(store, stored.points.values[:30] * [1, 1, 1.5])
    np.testing.assert_array_equal(grown.points[:300], stored.points)
    assert (grown.n_points, grown.warps) == (330, stored.warps)


def test_a_stored_study_area_keeps_its_values_and_its_outline(store, cli):
    """It was made from the points of OLD under the diagonal, in that triangle and EPSG:32632."""
    stored = open_plain(shutil.copytree(FIXTURES / "area-9.zarr", store))
    assert cli("info", store, "--verify")[0] == 0
    assert (stored.study_area, stored.length_unit) == (0.5, "m")
    assert_near(stored, fit(store).at(stored.points.values))
    assert fit(store).at([0.5, 0.51]).density.item() == 0
    with pytest.raises(InputError, match="outside the study area"):
        append(store, [[0.5, 0.51]])
    assert append(store, [[0.5, 0.49]]).n_points == stored.n_points + 1


def test_a_streamed_store_opens_and_appends(store, cli):
    """It was made from those points and settings, with no lower limit on the points to stream."""
    points, settings = tile(0, 2100), {"bandwidth": 0.6, "dim": 2}
    shutil.copytree(FIXTURES / "streamed-5.zarr", store)
    assert cli("info", store, "--verify")[0] == 0
    assert rms(open_plain(store).density / estimate(points, **settings).density - 1) < 0.003
    result, fresh = append(store, tile(1)), estimate(np.vstack([points, tile(1)]), **settings)
    assert set(result) == {"density", "points"} and rms(result.density / fresh.density - 1) < 0.003


def test_no_settings_leave_an_old_store_with_the_papers_estimator(store):
    shutil.copytree(FIXTURES / "format-1.zarr", store)
    assert estimate(OLD, store=store, overwrite=True).estimator == "paper"


def test_only_a_write_migrates(old, cli, tmp_path):
    before, version = contents(old), open_plain(old).format_version
    assert report(cli("info", old, "--json"))["format_version"] == version
    assert cli("export", old, tmp_path / "a.csv")[0] == 0
    assert estimate(OLD, store=old, **SETTINGS).format_version == version
    assert estimate(old, store=tmp_path / "new.zarr", **SETTINGS).format_version == FORMAT_VERSION
    with pytest.raises(InputError, match="row 0"):
        append(old, [[np.nan, 0]])
    with pytest.raises(InputError, match="weights are zero"):
        estimate(OLD, weights=np.zeros(200), store=old, overwrite=True, **SETTINGS)
    assert contents(old) == before


@pytest.mark.slow
def test_a_store_has_the_variables_that_it_lists(old, cli, monkeypatch, tmp_path):
    names, expected = set(open_plain(old)), estimate(BOTH, **SETTINGS)
    monkeypatch.setitem(BY_ESTIMATOR, "paper", [*BY_ESTIMATOR["paper"], Variable("novel", "new")])
    assert cli("info", old, "--verify")[0] == cli("export", old, tmp_path / "a.csv")[0] == 0
    assert "novel" not in pd.read_csv(tmp_path / "a.csv")
    assert set(estimate(OLD, store=old, **SETTINGS)) == names
    assert_same(result := append(old, tile(1)), expected)
    assert set(result) == names


KILLED = """
import itertools, os, signal, sys
import numpy as np
import distkde
from distkde._files.local import LocalStorage

store, points = sys.argv[1], np.load(sys.argv[2])
changes, write = itertools.count(), LocalStorage.write

def mortal(self, key, *rest, **options):
    write(self, key, *rest, **options)
    if key.endswith(("manifest.json", "zarr.json", "c/0")) and next(changes) == last:
        os.kill(os.getpid(), signal.SIGKILL)

# Each victim is a fork, which spares it the imports and the loading of kernels.
distkde.estimate(points, bandwidth=0.15, dim=2)
LocalStorage.write = mortal
for last in map(int, sys.stdin):
    if not (child := os.fork()):
        distkde.append(store, points)
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""


@pytest.fixture
def killed_append(store, tmp_path):
    """Appends to the store, is killed after so many writes, and returns the exit status."""
    np.save(tmp_path / "new.npy", tile(1))
    words = [sys.executable, "-c", KILLED, store, tmp_path / "new.npy"]
    with subprocess.Popen(
        words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as parent:

        def attempt(last):
            print(last, file=parent.stdin, flush=True)
            return int(parent.stdout.readline())

        yield attempt


@pytest.mark.full
def test_a_kill_after_any_write_of_a_migration(killed_append, store, cli, tmp_path):
    results = {200: estimate(OLD, **SETTINGS), 800: estimate(BOTH, **SETTINGS)}
    for last in itertools.count():
        shutil.rmtree(store, ignore_errors=True)
        shutil.copytree(FIXTURES / "format-1.zarr", store)
        zarr.open_group(store)["density"].attrs["note"] = "mine"
        if not (status := killed_append(last)):
            break
        assert status == -signal.SIGKILL
        rows = report(cli("info", store, "--json"))["rows"]
        assert cli("export", store, tmp_path / "a.csv", "--overwrite")[0] == 0
        np.testing.assert_allclose(pd.read_csv(tmp_path / "a.csv").density, results[rows].density)
        with warnings.catch_warnings(action="ignore"):  # that the points are there already
            append(store, tile(1))
        assert_same(seen := open_plain(store), results[800])
        assert (seen.format_version, seen.density.note) == (FORMAT_VERSION, "mine")
    assert last > 15


def test_a_file_that_format_1_read_without_its_heights(store):
    """That release made it from elevation.csv, with bandwidth 15 and dim 2."""
    shutil.copytree(FIXTURES / "format-1-csv.zarr", store)
    settings = {"bandwidth": 15, "dim": 2}
    before, path = contents(store), FIXTURES / "elevation.csv"
    with pytest.raises(InputError, match="is now read with the columns X, Y, Elevation"):
        estimate(path, store=store, **settings)
    assert contents(store) == before
    assert_same(estimate(path, store=store, overwrite=True, **settings), estimate(path, **settings))


def test_a_store_that_took_mars_for_the_earth(store, tmp_path):
    """Format 5 made it from craters.parquet, with these settings."""
    settings = {"lonlat": True, "bandwidth": 30, "variables": "density"}
    before, path = (
        contents(shutil.copytree(FIXTURES / "mars-5.zarr", store)),
        FIXTURES / "craters.parquet",
    )
    with pytest.warns(DistKDEWarning, match="for degrees on the Earth"):
        assert fit(store).at(tile(0, 100)).density.values == pytest.approx(
            open_plain(store).density
        )
    with pytest.raises(InputError, match="now placed on another globe"):
        estimate(path, store=store, **settings)
    assert contents(store) == before
    assert estimate(path, store=store, overwrite=True, **settings).globe_radius == 3396.19


def assert_gives(model, query, expected):
    if isinstance(model, BoundaryKDE):
        found = {"log_density": model.score_samples(query)}
    else:
        found = model.at(query)
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-9, atol=1e-12)


class PlainUnpickler(pickle.Unpickler):
    def find_class(self, module, name):
        assert name in ("Density", "BoundaryKDE") or not module.startswith("distkde")
        return super().find_class(module, name)


@pytest.mark.parametrize("name", sorted(path.name for path in FIXTURES.glob("*.pickle")))
def test_a_released_pickle_gives_its_values_and_pickles_as_plain_data(name, tmp_path, monkeypatch):
    """Each holds a model, some queries, and what the release that made it gave there."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(FIXTURES / "pickled-9.zarr", "pickled-9.zarr")  # stored-9.pickle names it.
    model, query, expected = pickle.loads((FIXTURES / name).read_bytes())
    assert_gives(model, query, expected)
    assert_gives(PlainUnpickler(io.BytesIO(pickle.dumps(model))).load(), query, expected)


def test_a_released_pickle_needs_none_of_its_classes(monkeypatch):
    with monkeypatch.context() as patch:
        for path in old_pickles._CLASSES:
            patch.setitem(sys.modules, f"distkde.{path}", None)  # An import of it now fails.
        model, query, expected = pickle.loads((FIXTURES / "found-9.pickle").read_bytes())
    assert_gives(model, query, expected)


def test_a_released_pickle_outlives_the_migration_of_its_store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    store = shutil.copytree(FIXTURES / "pickled-9.zarr", tmp_path / "pickled-9.zarr")
    cells = contents(store / "_distkde/cells")
    assert estimate(store, store=store).format_version == FORMAT_VERSION
    assert contents(store / "_distkde/cells") == cells
    assert_gives(*pickle.loads((FIXTURES / "stored-9.pickle").read_bytes()))


def test_a_pickle_of_a_later_release_is_refused():
    state = fit(OLD, **SETTINGS).__getstate__()
    state["manifest"]["format_version"] += 1
    with pytest.raises(InputError, match="Upgrade distkde"):
        Density.__new__(Density).__setstate__(state)


@pytest.mark.parametrize("name", sorted(path.name for path in FIXTURES.glob("*.zarr")))
def test_a_migrated_manifest_names_the_folders_that_its_store_has(name):
    result = load_result(storage := open_storage(FIXTURES / name))
    assert {f"{CELLS}/{each}" for each in storage.names(CELLS)} <= {*result.recorded_names.values()}


def test_a_store_that_left_out_repeats_opens_and_is_replaced(store):
    """It was made from the arrays OLD and then BOTH[100:400], with block_size=100 and SETTINGS."""
    stored = open_plain(shutil.copytree(FIXTURES / "repeats-10.zarr", store))
    assert (stored.n_points, stored.n_repeated) == (400, 100)
    assert_same(stored.dropna("point"), estimate(BOTH[:400], **SETTINGS))
    assert estimate(BOTH[100:400], store=store, overwrite=True, **SETTINGS).n_points == 300


def test_a_store_that_took_degrees_for_lengths_goes_on_so(store, tmp_path):
    """Format 9 made it from a table of OLD, with the columns lon and lat, and SETTINGS."""
    shutil.copytree(FIXTURES / "degrees-9.zarr", store)
    pd.DataFrame(tile(1), columns=["lon", "lat"]).to_parquet(path := tmp_path / "a.parquet")
    assert_same(append(store, path), estimate(BOTH, **SETTINGS))
