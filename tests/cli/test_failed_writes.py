"""A write that fails is noticed, names its path, and leaves the earlier files as they were."""

import errno
import os
import resource
import signal
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import rasterio
import shapely
import zarr
from helpers import contents, write_layer

from distkde import estimate, export
from distkde._io.writers import drafts

QUICK = ("--bandwidth", 120, "--overwrite")


@pytest.fixture(autouse=True)
def points(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    np.save("p.npy", points := rng.random((600, 2)) * 1000)
    return points


@pytest.fixture(autouse=True)
def _no_bytecode(monkeypatch):
    """Under a size limit, an import would leave a cut-off file, and later ones would fail."""
    monkeypatch.setattr("sys.dont_write_bytecode", True)


@contextmanager
def files_up_to(size):
    """While a draft is written; the job's own temporary files stay free."""
    writing, before = drafts.Drafts.writing, resource.getrlimit(resource.RLIMIT_FSIZE)

    @contextmanager
    def limited(self, target):
        resource.setrlimit(resource.RLIMIT_FSIZE, (size(target), before[1]))
        try:
            with writing(self, target) as draft:
                yield draft
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)

    assert signal.getsignal(signal.SIGXFSZ) == signal.SIG_IGN
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(drafts.Drafts, "writing", limited)
        yield


def largest(name):
    path = Path(name)
    return max(each.stat().st_size for each in (path, *path.rglob("*")) if each.is_file())


def only(name, size):
    return lambda target: size if target.endswith(name) else resource.RLIM_INFINITY


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("m.tif", "map p.npy -o m.tif --spacing 3"),
        ("m.nc", "map p.npy -o m.nc --spacing 8"),
        ("m.zarr", "map p.npy -o m.zarr --spacing 8"),
        ("m.png", "map p.npy -o m.png --spacing 50"),
        ("c.geojson", "map p.npy -o m.tif --spacing 50 --contours c.geojson"),
        ("f.gpkg", "map p.npy -o m.tif --spacing 50 --footprint f.gpkg"),
    ],
)
@pytest.mark.parametrize(
    "share", [0.995, *(pytest.param(each, marks=pytest.mark.slow) for each in (0.02, 0.6, 0.9))]
)
def test_a_map_that_is_cut_off(name, words, share, cli, tmp_path):
    assert cli(*words.split(), *QUICK)[0] == 0
    Path("m.tif.ovr").write_text("tells the earlier files from equal new ones")
    before = contents(tmp_path)
    with files_up_to(only(name, int(share * largest(name)))):
        status, _, err = cli(*words.split(), *QUICK)
    assert status == 1 and f"the disk is full at {tmp_path / name}" in err, err
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.ply", "a.las", "a.laz"])
def test_an_export_that_is_cut_off(name, points, tmp_path):
    export(result := estimate(points, bandwidth=120, dim=2), name)
    before = contents(tmp_path)
    for size in (largest(name) - 1, 500):
        with files_up_to(only(name, size)), pytest.raises(OSError, match=name) as raised:
            export(result, name, overwrite=True)
        assert raised.value.errno == errno.EFBIG and contents(tmp_path) == before


def test_a_disk_that_tells_only_when_it_is_flushed(points, tmp_path, monkeypatch):
    def fail(_):
        raise OSError(errno.EIO, os.strerror(errno.EIO))

    Path("a.csv").write_text("kept")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match=r"a\.csv"):
        export(estimate(points, bandwidth=120, dim=2), "a.csv", overwrite=True)
    assert Path("a.csv").read_text() == "kept"


def test_a_full_disk_under_a_store_names_the_file(cli, tmp_path):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, before[1]))
    try:
        status, _, err = cli("run", "p.npy", "-o", "s.zarr", *QUICK)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert status == 1 and f"the disk is full at {tmp_path / 's.zarr'}" in err


def test_sidecars_come_and_go_with_their_file(points, cli):
    equal_earth = "+proj=eqearth +lon_0=20 +datum=WGS84"  # GeoTIFF's keys cannot hold it
    words = ("map", "a.parquet", "-o", "m.tif", "--footprint", "f.gpkg", "--spacing", 50, *QUICK)
    write_layer("a.parquet", shapely.points(points + 5e5), equal_earth)
    assert cli(*words)[0] == 0
    with rasterio.open("m.tif") as file:
        assert "Equal Earth" in file.crs.to_wkt(version="WKT2_2019")
    for name in ("m.tif.ovr", "f.gpkg-wal"):
        Path(name).write_text("of the earlier file")
    write_layer("a.parquet", shapely.points(points + 5e5), 32633)
    assert cli(*words)[0] == 0
    assert {each.name for each in Path().iterdir()} == {"p.npy", "a.parquet", "m.tif", "f.gpkg"}
    with rasterio.open("m.tif") as file:
        assert file.crs.to_epsg() == 32633


def test_what_users_keep_in_a_maps_file_is_not_replaced(points, cli, tmp_path):
    words = ("map", "p.npy", "--spacing", 50, *QUICK)
    assert cli(*words, "-o", "m.zarr", "--footprint", "f.gpkg")[0] == 0
    zarr.open_group("m.zarr").create_array("mine", data=points)
    write_layer(tmp_path / "f.gpkg", shapely.points(points), 32632, "wells")
    before = contents(tmp_path)
    for outputs, name in (("-o m.zarr", "mine"), ("-o m.tif --footprint f.gpkg", "wells")):
        status, _, err = cli(*words, *outputs.split())
        assert status == 2 and f"also holds {name}," in err and contents(tmp_path) == before
