"""GeoPackage, GeoJSON, Shapefile and GeoParquet."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
import pyproj
import pytest
import shapely
from helpers import write_las
from numpy.testing import assert_allclose, assert_array_equal

from distkde import DistKDEWarning, InputError, estimate, read
from distkde._math.geometry import to_globe

SETTINGS = {"bandwidth": 30, "dim": 2}
SUFFIXES = ["gpkg", "geojson", "shp", "parquet"]
pytestmark = pytest.mark.filterwarnings("ignore:'crs' was not provided")


@pytest.fixture
def metres(rng):
    return rng.integers(0, 800, (200, 2)) / 8 + [5e5, 5e6]


def write(path, shapes, epsg, layer=None, **fields):
    wkb = shapely.to_wkb(shapes)
    if path.suffix != ".parquet":
        kind = shapes[0].geom_type + " Z" * shapes[0].has_z
        options = {"geometry_type": kind, "crs": epsg and f"EPSG:{epsg}", "layer": layer}
        plain = path.with_name(path.name.replace("!", "~"))
        pyogrio.raw.write(str(plain), wkb, list(fields.values()), list(fields), **options)
        for each in path.parent.iterdir():
            each.rename(each.with_name(each.name.replace("~", "!")))
        return path
    column = {"encoding": "WKB", "crs": epsg and pyproj.CRS(epsg).to_json_dict()}
    geo = {"primary_column": "geometry", "columns": {"geometry": column}}
    table = pa.table(
        fields | {"geometry": pa.array(wkb, pa.binary())}, metadata={"geo": json.dumps(geo)}
    )
    pq.write_table(table, path, row_group_size=70)
    return path


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_points_come_with_their_crs_and_their_fields(suffix, metres, tmp_path, store):
    people, path = np.arange(200.0), tmp_path / f"a [1]!.{suffix}"
    write(path, shapely.points(metres), 32632, people=people, town=np.array(["Å"] * 200, object))
    result = estimate(path, weights="people", store=store, **SETTINGS)
    assert_array_equal(result.points, metres)
    assert_array_equal(result.weight, people)
    assert pyproj.CRS(result.crs).to_epsg() == 32632 and result.length_unit == "m"
    assert "crs" not in estimate(path, columns="people,x", **SETTINGS).attrs
    for each in tmp_path.glob("a*"):
        each.unlink()
    write(path, shapely.points(metres), 32632, people=people + 1)
    with pytest.raises(InputError, match="has changed"):
        estimate(path, weights="people", store=store, **SETTINGS)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_heights_degrees_and_absent_geometries(suffix, rng, tmp_path):
    places = rng.uniform(-80, 80, (50, 3)).round(5)
    path = write(tmp_path / f"a.{suffix}", shapely.points(places), 4326)
    with pytest.raises(InputError, match="--lonlat"):
        read(path)
    assert_allclose(read(path, lonlat=True), to_globe(places[:, :2]))
    shapes = shapely.points(places * 100)
    shapes[9] = None
    path = write(tmp_path / f"b.{suffix}", shapes, 3857)
    with pytest.raises(InputError, match=r"(feature|row) 9 .*--drop-invalid"):
        read(path).compute()
    places[9] = np.nan
    assert_allclose(read(path, drop_invalid=True), places * 100)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_coordinates_that_contradict_their_crs(suffix, metres, tmp_path):
    path = write(tmp_path / f"a.{suffix}", shapely.points(metres), 4326)
    for lonlat in (False, True):
        with pytest.raises(
            InputError, match=r"declares the CRS WGS 84.* contradict.*--columns x,y"
        ):
            read(path, lonlat=lonlat)
    assert "crs" not in estimate(path, columns="x,y", **SETTINGS).attrs
    with pytest.warns(DistKDEWarning, match="as small as degrees"):
        read(write(tmp_path / f"b.{suffix}", shapely.points(metres / 1e5), 32632))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_polygons_are_no_points(suffix, metres, tmp_path):
    with pytest.raises(InputError, match=r"Polygon.*centroids"):
        read(write(tmp_path / f"a.{suffix}", shapely.buffer(shapely.points(metres), 1), 32632))


def test_layers_are_chosen_or_asked_for(metres, tmp_path):
    path = write(tmp_path / "a.gpkg", shapely.buffer(shapely.points(metres), 1), 32632, "plots")
    write(path, shapely.multipoints(metres.reshape(-1, 4, 2)), None, "trees")
    assert_array_equal(read(path), metres)
    write(path, shapely.points(metres[:9]), 32632, "wells", X=np.arange(9.0))
    with pytest.raises(InputError, match=r"'trees', 'wells'.*--layer"):
        read(path)
    assert_array_equal(read(path, layer="wells"), metres[:9])
    with pytest.raises(InputError, match="no points in that layer: 'plots' holds Polygon"):
        read(path, layer="plots")
    with pytest.raises(InputError, match="no layer 'Wells'"):
        read(path, layer="Wells")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_geojson_as_people_save_it(encoding, tmp_path):
    features = [
        {"type": "Feature", "properties": {"name": "Zürich"}, "geometry": shape.__geo_interface__}
        for shape in shapely.points([[8, 47], [9, 46.5]])
    ]
    text = json.dumps(
        {"type": "FeatureCollection", "features": features}, indent=1, ensure_ascii=False
    )
    (path := tmp_path / "a.json").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert_allclose(read(path, lonlat=True), to_globe(np.array([[8, 47], [9, 46.5]])))


def test_named_columns_of_geoparquet_stay_the_coordinates(metres, tmp_path):
    x, y = metres.T
    same = write(tmp_path / "a.parquet", shapely.points(metres), 32632, x=x, y=y, z=x * 0)
    other = write(tmp_path / "b.parquet", shapely.points(metres + 9), 32632, x=x, y=y)
    assert estimate(same, **SETTINGS).length_unit == "m" and read(same).shape == (200, 3)
    assert_array_equal((result := estimate(other, **SETTINGS)).points, metres)
    assert "crs" not in result.attrs


def test_geoparquet_with_native_points_is_in_degrees_unless_it_says_otherwise(tmp_path):
    geo = {"primary_column": "at", "columns": {"at": {"encoding": "point"}}}
    table = pa.table({"at": [{"x": 8.0, "y": 47.0}]}, metadata={"geo": json.dumps(geo)})
    pq.write_table(table, path := tmp_path / "a.geoparquet")
    assert_allclose(read(path, lonlat=True), to_globe(np.array([[8, 47]])))


@pytest.mark.filterwarnings("error")
def test_a_folder_of_tiles_leaves_out_its_index(metres, tmp_path):
    write(tmp_path / "index.shp", shapely.points(metres[:3]), 32632)
    assert len(read(tmp_path)) == 3
    write_las(tmp_path / "tile.las", np.c_[metres, metres[:, 0]])
    assert len(read(tmp_path)) == 200


def test_real_geoparquet_with_a_false_crs(shared):
    with pytest.raises(InputError, match="contradict"):
        read(path := shared("data/geoparquet_wkb.parquet"))
    assert read(path, "x,y,z").compute().shape == (1065, 3)
