"""East and north, as people name them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from distkde import DistKDEWarning, InputError, read
from distkde._io.readers.axis_names import axis_pairs
from distkde._math.geometry import to_globe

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


def test_a_plain_table_keeps_its_order_and_says_so(places, tmp_path):
    with pytest.warns(DistKDEWarning, match="'POINT_Y' is the first coordinate"):
        found = read(north_first(tmp_path / "a.csv", "POINT_X,POINT_Y", places))
    assert_array_equal(found, places[:, ::-1])
    with pytest.warns(DistKDEWarning, match="degrees are being used as plain lengths"):
        read(north_first(tmp_path / "a.csv", "longitud,latitud", places))


@pytest.mark.parametrize(
    "names", ["vx,vy", "x_error,y_error", "max,may", "longevity,latency", "Länge,Breite"]
)
def test_other_quantities_are_no_sure_place(names):
    assert not any(each.is_sure for each in axis_pairs(names.split(",")))


def test_two_places_in_a_row_are_asked_about(places, tmp_path):
    others = {"endLat": places[:, 1], "endLng": places[:, 0]}
    with pytest.raises(InputError, match="several pairs"):
        read(north_first(tmp_path / "a.csv", "startLng,startLat", places, **others), lonlat=True)
