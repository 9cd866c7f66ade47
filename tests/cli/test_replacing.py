"""What a command replaces, and what it never does."""

import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pyogrio
import pytest
import shapely
from helpers import contents, tile, write_layer

from distkde import estimate, fit

GIVEN = ("--neighbours", 50, "--order", 0, "--support", "found", "--mixture", 0)
MAP = ("map", "a.npy", "-o", "m.tif", "--spacing", 0.1, "--overwrite", *GIVEN)
SQUARE = [shapely.box(-1, -1, 2, 2)]


@pytest.fixture(autouse=True)
def _in_a_folder_with_points(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", tile(0, 300))


@pytest.mark.parametrize("command", ["plot s.zarr -o", "tune a.npy --estimator paper --plot"])
def test_a_picture_replaces_a_file_only_if_asked(command, cli, tmp_path):
    estimate("a.npy", store="s.zarr", bandwidth=0.3, dim=2)
    (mine := tmp_path / "thesis.pdf").write_bytes(b"mine")
    status, _, err = cli(*command.split(), mine)
    assert status == 2 and "--overwrite" in err and mine.read_bytes() == b"mine"
    assert cli(*command.split(), mine, "--overwrite")[0] == 0
    assert mine.read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize("name", ["area.gpkg", "area.geojson"])
def test_a_map_never_replaces_its_study_area(name, cli, tmp_path):
    write_layer(name, SQUARE, "EPSG:4326", "footprint")
    before = contents(tmp_path)
    status, _, err = cli(*MAP, "--within", name, "--footprint", tmp_path / name)
    assert status == 2 and "is an input" in err and contents(tmp_path) == before


@pytest.mark.parametrize("is_in_journal", [False, True])
def test_a_geopackage_with_a_table_of_the_users_is_kept(is_in_journal, cli, tmp_path):
    write_layer("live.gpkg", SQUARE, "EPSG:25832", "footprint")
    with closing(sqlite3.connect("live.gpkg", isolation_level=None)) as database:
        database.execute(f"pragma journal_mode={'wal' if is_in_journal else 'delete'}")
        database.execute("create table notes (text)")
        for ending in ("", "-wal")[: 1 + is_in_journal]:
            shutil.copy(f"live.gpkg{ending}", f"f.gpkg{ending}")
    before = contents(tmp_path)
    status, _, err = cli(*MAP, "--footprint", "f.gpkg")
    assert status == 2 and "also holds notes," in err and contents(tmp_path) == before


def test_a_geojson_with_no_crs_claims_no_degrees_and_serves_as_a_study_area(cli):
    assert cli(*MAP, "--footprint", "f.geojson")[0] == 0
    assert "Undefined Cartesian" in pyogrio.read_info("f.geojson")["crs"]
    settings = {"crs": "EPSG:25832", "neighbours": 50, "drop_invalid": True}
    assert fit("a.npy", within="f.geojson", **settings).attrs["study_area"] == pytest.approx(1, 0.1)
