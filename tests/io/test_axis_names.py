"""East and north, as people name them."""

import numpy as np
import pandas as pd
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

from distkde import InputError, estimate, fit, read
from distkde._io.readers.axis_names import axis_pairs
from distkde._math.geometry import to_globe

SETTINGS = {"bandwidth": 0.5, "dim": 2, "variables": "density"}
DEGREES = [
    "longitud,latitud",
    "LONG_WGS84,LAT_WGS84",
    "Längengrad,Breitengrad",
    "longitudine,latitudine",
    "gpsLongitude,gpsLatitude",
    "INTPTLON,INTPTLAT",
    "londd,latdd",
    "Longitude (°E),Latitude (°N)",
    "lon_x,lat_y",
    "pickup.lng,pickup.lat",
    "Długość,Szerokość",
    "Долгота,Широта",
    "经度,纬度",
    "XLONG,YLAT",
    "reclong,reclat",
    "Y (Longitude),X (Latitude)",
]
LENGTHS = [
    "POINT_X,POINT_Y",
    "xcoord,ycoord",
    "X_UTM32,Y_UTM32",
    "Rechtswert,Hochwert",
    "coord_este,coord_norte",
    "UTM_E,UTM_N",
    "Øst,Nord",
    "RW,HW",
    "Y_Easting,X_Northing",
]


@pytest.fixture
def places(rng):
    return (rng.random((30, 2)) + np.array([8, 47])).round(6)


def north_first(path, names, places, **others):
    east, north = names.split(",")
    pd.DataFrame(others | {north: places[:, 1], east: places[:, 0]}).to_csv(path, index=False)
    return path


@pytest.mark.parametrize("names", DEGREES)
def test_degrees_are_found_in_either_order(names, places, tmp_path):
    path = north_first(tmp_path / "a.csv", names, places, id=np.arange(30))
    assert_allclose(read(path, lonlat=True), to_globe(places))
    assert_allclose(read(path, names.split(",")[::-1], lonlat=True), to_globe(places))


@pytest.mark.parametrize("names", LENGTHS)
def test_lengths_are_found_among_other_columns(names, places, tmp_path):
    path = north_first(tmp_path / "a.csv", names, places, id=np.arange(30))
    assert_array_equal(read(path), places)


@pytest.mark.parametrize("names", LENGTHS)
def test_east_comes_first_in_a_table_of_coordinates_alone(names, places, tmp_path):
    assert_array_equal(read(north_first(tmp_path / "a.csv", names, places)), places)


@pytest.mark.parametrize("names", ["lon,lat", "longitud,latitud", "LONG_WGS84,LAT_WGS84"])
def test_degrees_are_on_the_globe_however_they_are_selected(names, places, tmp_path):
    path, pair = north_first(tmp_path / "a.csv", names, places), names.split(",")
    for columns in (None, pair, pair[::-1], [0, 1]):
        assert_allclose(read(path, columns), to_globe(places))
    assert estimate(path, bandwidth=50).lonlat
    assert_allclose(estimate(path, columns=pair, scale=1, **SETTINGS).points, places)


def test_queries_and_appends_follow_the_store(places, tmp_path, store):
    path = north_first(tmp_path / "a.csv", "Rechtswert,Hochwert", places)
    result = estimate(path, store=store, crs=25832, columns="Hochwert,Rechtswert", **SETTINGS)
    assert_array_equal(result.points, places)
    assert_allclose(fit(store).at(path).density, result.density)
    with pytest.raises(InputError, match="not on the globe"):
        estimate(places, north_first(tmp_path / "b.csv", "lon,lat", places), **SETTINGS)


def test_a_store_with_north_first_keeps_its_order_but_its_map_has_east_first(
    rng, tmp_path, store, cli
):
    places = rng.random((300, 2)) + np.array([8, 47])
    path = north_first(tmp_path / "a.csv", "Rechtswert,Hochwert", places)
    result = estimate(path, store=store, columns="Hochwert,Rechtswert", **SETTINGS)
    assert_array_equal(fit(store).at(path).points, result.points)
    assert cli("map", store, "-o", tmp_path / "a.tif", "--bandwidth", 0.3)[0] == 0
    with rasterio.open(tmp_path / "a.tif") as file:
        assert file.bounds.left < 8.5 < file.bounds.right


def test_degrees_do_not_join_lengths(places, tmp_path):
    for name, names in (("a.csv", "lon,lat"), ("b.csv", "x,y")):
        north_first(tmp_path / name, names, places)
    with pytest.raises(InputError, match=r"b\.csv does not say so"):
        read(tmp_path)


@pytest.mark.parametrize(
    "names", ["vx,vy", "x_error,y_error", "max,may", "longevity,latency", "Länge,Breite"]
)
def test_other_quantities_are_no_sure_place(names):
    assert not any(each.is_sure for each in axis_pairs(names.split(",")))


def test_two_places_in_a_row_are_asked_about(places, tmp_path):
    others = {"endLat": places[:, 1], "endLng": places[:, 0]}
    with pytest.raises(InputError, match="several pairs"):
        read(north_first(tmp_path / "a.csv", "startLng,startLat", places, **others), lonlat=True)


@pytest.mark.parametrize(
    ("names", "taken"),
    [
        ("POINT_Y,POINT_X,mass,age", [1, 0]),
        ("x0,y0,sigma,mass", [0, 1, 2, 3]),
        ("x1,y1,x2,y2", [0, 1, 2, 3]),
        ("north,east,up,mass", [1, 0, 2]),
        ("N,E,U,mass", [1, 0, 2]),
        ("POINT_X,POINT_Y,x,y", [2, 3]),
        ("a,n,i,e", [0, 1, 2, 3]),
    ],
)
def test_any_names_of_a_place_are_read_as_x_and_y_are(names, taken, rng):
    frame = pd.DataFrame(rng.random((30, 4)), columns=names.split(","))
    assert_array_equal(estimate(frame, **SETTINGS).points, frame.iloc[:, taken])


@pytest.mark.parametrize("names", ["decimalLongitude,decimalLatitude", "pickup_lon,pickup_lat"])
def test_degrees_with_a_prefix_need_no_flag(names, places, tmp_path):
    path = north_first(tmp_path / "a.csv", names, places, fare=places[:, 0])
    assert_allclose(read(path), to_globe(places))
