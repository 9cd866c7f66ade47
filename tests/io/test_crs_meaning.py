"""A CRS gives the globe and the angular unit, and belongs only to the columns it describes."""

import numpy as np
import pyproj
import pytest
import shapely
from helpers import open_plain, write_las, write_layer
from numpy.testing import assert_allclose

from distkde import InputError, append, estimate, export, fit, read
from distkde._math.geometry import to_globe

MARS, MARS_KM = "IAU_2015:49900", 3396.19
SETTINGS = {"bandwidth": 30, "dim": 2}


@pytest.fixture
def square(rng):
    return rng.random((300, 2)).round(6)


def test_another_body_holds_for_queries_appends_and_exports(square, tmp_path, store):
    path = write_layer(tmp_path / "a.gpkg", shapely.points(square), MARS)
    result = estimate(path, lonlat=True, store=store, bandwidth=10)
    assert result.globe_radius == MARS_KM
    assert_allclose(result.points, to_globe(square, MARS_KM))
    assert_allclose(fit(store).at(square[:9]).density, result.density[:9], 1e-6)
    assert_allclose(append(store, square + 2).points[300:], to_globe(square + 2, MARS_KM))
    export(store, tmp_path / "a.csv")
    exported = np.loadtxt(tmp_path / "a.csv", delimiter=",", skiprows=1, usecols=(0, 1))
    assert_allclose(exported[:300], square, atol=1e-9)
    with pytest.raises(InputError, match="CRS"):
        append(store, write_layer(tmp_path / "b.gpkg", shapely.points(square), 4326))
    assert open_plain(store).globe_radius == MARS_KM


@pytest.mark.parametrize("epsg", [4326, 4267, 4230])
def test_the_earth_is_one_sphere(epsg, square, tmp_path):
    path = write_layer(tmp_path / "a.gpkg", shapely.points(square), epsg)
    assert_allclose(read(path, lonlat=True), to_globe(square), 1e-12)


def test_grads_may_pass_90(square, tmp_path):
    grads = square + np.array([390, 95])
    path = write_layer(tmp_path / "a.gpkg", shapely.points(grads), 4807)
    assert_allclose(read(path, lonlat=True), to_globe(0.9 * grads))


def test_a_flattened_body_is_refused(square, tmp_path):
    path = write_layer(tmp_path / "a.parquet", shapely.points(square), "IAU_2015:59901")
    with pytest.raises(InputError, match=r"flattened by 6\.5%"):
        read(path, lonlat=True)


@pytest.mark.parametrize(
    ("columns", "has_crs", "unit"),
    [("x,y", True, "m"), ("x,z", False, "m"), ("y,x", False, "m"), ("intensity,z", False, None)],
)
def test_other_columns_of_a_survey_have_no_crs(columns, has_crs, unit, rng, tmp_path):
    intensity = rng.integers(100, size=300).astype("u2")
    write_las(tmp_path / "a.las", rng.random((300, 3)) * 100 + 5e5, epsg=32632, intensity=intensity)
    attrs = estimate(tmp_path / "a.las", columns=columns, **SETTINGS).attrs
    assert ("crs" in attrs, attrs.get("length_unit")) == (has_crs, unit)


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson", "parquet"])
def test_fields_that_repeat_the_geometry_keep_its_crs(suffix, square, tmp_path):
    x, y = (metres := square * 100 + [5e5, 5e6]).T
    fields = {"x": x.round(2), "y": y.round(2), "a": y, "b": x + 7}
    path = write_layer(tmp_path / f"a.{suffix}", shapely.points(metres), 32632, **fields)
    for columns in (None, "x,y"):
        result = estimate(path, columns=columns, **SETTINGS)
        assert pyproj.CRS(result.crs).to_epsg() == 32632 and result.length_unit == "m"
    assert "crs" not in estimate(path, columns="b,a", **SETTINGS).attrs


def test_a_file_with_no_crs_joins_others_only_if_one_is_given(rng, tmp_path):
    for name, epsg in (("a.las", None), ("b.las", 32632)):
        write_las(tmp_path / name, rng.random((300, 3)) * 100 + 5e5, epsg=epsg)
    for call in (read, estimate):
        with pytest.raises(InputError, match=r"a\.las has no CRS, but .*b\.las has one.*--crs"):
            call(tmp_path)
    assert pyproj.CRS(estimate(tmp_path, crs=32632, **SETTINGS).crs).to_epsg() == 32632
