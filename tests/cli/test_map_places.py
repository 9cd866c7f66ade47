"""A map lies where its points do: by the names of their columns, and by their CRS."""

import numpy as np
import pandas as pd
import pyogrio
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from helpers import report, write_layer

from distkde._io.writers import rasters
from distkde._job import start

MARS = "IAU_2015:49900"
GIVEN = ("--neighbours", 200, "--order", 0, "--support", "found", "--mixture", 0)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def square(rng):
    return rng.random((600, 2))


def centre(path):
    with rasterio.open(path) as file:
        return np.reshape(file.bounds, (2, 2)).mean(axis=0)


@pytest.mark.parametrize(
    ("names", "corner", "bandwidth"),
    [
        ("latitud,longitud", [40, -4], 15),
        ("POINT_Y,POINT_X", [700, 100], 0.15),
        ("X (Northing),Y (Easting)", [700, 100], 0.15),
        ("GKODN,GKODE", [700, 100], 0.15),
    ],
)
def test_north_first_is_not_transposed(names, corner, bandwidth, square, cli):
    pd.DataFrame(square + corner, columns=names.split(",")).to_csv("a.csv", index=False)
    status, _, err = cli("map", "a.csv", "-o", "a.tif", "--bandwidth", bandwidth)
    assert status == 0 and "warning" not in err
    assert centre("a.tif") == pytest.approx(np.add(corner[::-1], 0.5), abs=0.1)


@pytest.mark.parametrize("names", [["Northing", "Easting"], ["X", "Y"]])
def test_given_columns_have_east_first_unless_they_are_a_surveyors_letters(names, square, cli):
    pd.DataFrame(square + np.array([70, 20]), columns=names).to_csv("a.csv", index=False)
    columns = "Y,X" if "X" in names else "Northing,Easting"
    assert cli("map", "a.csv", "-o", "a.tif", "--columns", columns, "--bandwidth", 0.3)[0] == 0
    assert centre("a.tif") == pytest.approx([20.5, 70.5], abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("crs", "corner", "area"),
    [(MARS, [0, 0], 3513), ("IAU_2015:30100", [0, 0], 919.5), (4807, [0, 50], 7024)],
    ids=["Mars", "the Moon", "grads"],
)
def test_the_globe_and_the_angles_are_those_of_the_crs(crs, corner, area, square, cli):
    write_layer("a.gpkg", shapely.points(square + corner), crs)
    found = report(cli("map", "a.gpkg", "-o", "a.tif", "--footprint", "f.gpkg", "--json", *GIVEN))
    assert found["area"] == pytest.approx(area, 0.03)
    with rasterio.open("a.tif") as file:
        mapped = pyproj.Transformer.from_crs(file.crs.to_wkt(), crs, always_xy=True)
    assert mapped.transform(*centre("a.tif")) == pytest.approx(np.add(corner, 0.5), abs=0.05)


def test_a_spacing_that_was_meant_as_metres(square, cli):
    pd.DataFrame(square, columns=["lon", "lat"]).to_csv("a.csv", index=False)
    status, _, err = cli("map", "a.csv", "-o", "a.tif", "--spacing", 100)
    assert status == 2 and "in degrees; for metres, give 100m" in err
    status, _, err = cli("map", "a.csv", "-o", "a.tif", "--spacing", 10, "--bandwidth", 15)
    assert status == 0 and "in degrees; for metres, give 10m" in err


@pytest.mark.parametrize("output", ["a.nc", "a.zarr"])
@pytest.mark.parametrize("names", [["%sand", "%clay"], ["mg/l", "density"], ["..", "zarr.json"]])
def test_any_names_of_columns_can_be_mapped(names, output, square, cli):
    pd.DataFrame(square * [1, 3], columns=names).to_parquet("a.parquet")
    found = report(cli("map", "a.parquet", "-o", output, "--bandwidth", 0.3, "--json"))
    options = {"engine": "zarr", "consolidated": False} if output == "a.zarr" else {}
    with xr.open_dataset(output, **options) as grid:
        assert float(grid.density.sum()) * np.prod(found["spacing"]) == pytest.approx(600, 1e-4)
        assert grid.density.shape[0] > 2 * grid.density.shape[1]


def test_polygons_off_the_earth_keep_their_coordinates(square, cli):
    write_layer("a.parquet", shapely.points(square * 1000 + 1e5), "IAU_2015:49910")
    words = ("-o", "a.tif", "--footprint", "f.geojson", "--bandwidth", 150)
    assert cli("map", "a.parquet", *words)[0] == 0
    about = pyogrio.read_info("f.geojson")
    assert "Mars" in pyproj.CRS(about["crs"]).name and about["total_bounds"][0] > 9e4


def test_what_cannot_be_written_is_refused_before_the_work(square, cli, monkeypatch):
    def refuse(bands, path):
        raise ValueError("no such CRS here")

    np.save("a.npy", square)
    monkeypatch.setattr(start, "open_workspace", None)
    status, _, err = cli("map", "a.npy", "-o", "a" * 300 + ".tif")
    assert status == 2 and "name too long" in err
    monkeypatch.setitem(rasters.WRITERS, ".tif", refuse)
    status, _, err = cli("map", "a.npy", "-o", "a.tif")
    assert status == 2 and "a.tif cannot be written for these points: no such CRS here" in err


def test_a_crs_that_has_no_cf_names(square, cli):
    crs = pyproj.CRS("+proj=ob_tran +o_proj=longlat +o_lat_p=40 +lon_0=10 +R=6371229")
    write_layer("a.parquet", shapely.points(square), crs)
    assert cli("map", "a.parquet", "-o", "a.nc", "--bandwidth", 15)[0] == 0
    with xr.open_dataset("a.nc") as grid:
        written = pyproj.CRS(grid[grid.density.grid_mapping].crs_wkt)
    assert written.coordinate_operation == crs.coordinate_operation
