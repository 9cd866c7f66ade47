"""GeoPackage, GeoJSON, Shapefile and GeoParquet."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pyproj
import pytest
import shapely
from helpers import write_las, write_layer
from numpy.testing import assert_allclose, assert_array_equal

from distkde import InputError, estimate, read
from distkde._math.geometry import to_globe

SETTINGS = {"bandwidth": 30, "dim": 2}
SUFFIXES = ["gpkg", "geojson", "shp", "parquet"]
pytestmark = pytest.mark.filterwarnings("ignore:'crs' was not provided")


@pytest.fixture
def metres(rng):
    return rng.integers(0, 800, (200, 2)) / 8 + [5e5, 5e6]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_points_come_with_their_crs_and_their_fields(suffix, metres, tmp_path, store):
    people, path = np.arange(200.0), tmp_path / f"a [1]!.{suffix}"
    write_layer(
        path, shapely.points(metres), 32632, people=people, town=np.array(["Å"] * 200, object)
    )
    result = estimate(path, weights="people", store=store, **SETTINGS)
    assert_array_equal(result.points, metres)
    assert_array_equal(result.weight, people)
    assert pyproj.CRS(result.crs).to_epsg() == 32632 and result.length_unit == "m"
    assert "crs" not in estimate(path, columns="people,x", **SETTINGS).attrs
    for each in tmp_path.glob("a*"):
        each.unlink()
    write_layer(path, shapely.points(metres), 32632, people=people + 1)
    with pytest.raises(InputError, match="has changed"):
        estimate(path, weights="people", store=store, **SETTINGS)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_heights_degrees_and_absent_geometries(suffix, rng, tmp_path):
    places = rng.uniform(-80, 80, (50, 3)).round(5)
    path = write_layer(tmp_path / f"a.{suffix}", shapely.points(places), 4326)
    assert_allclose(read(path), to_globe(places[:, :2]))
    shapes = shapely.points(places * 100)
    shapes[9] = None
    path = write_layer(tmp_path / f"b.{suffix}", shapes, 3857)
    with pytest.raises(InputError, match=r"(feature|row) 9 .*--drop-invalid"):
        read(path).compute()
    places[9] = np.nan
    assert_allclose(read(path, drop_invalid=True), places * 100)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_coordinates_that_contradict_their_crs(suffix, metres, tmp_path):
    path = write_layer(tmp_path / f"a.{suffix}", shapely.points(metres), 4326)
    for lonlat in (False, True):
        with pytest.raises(
            InputError, match=r"declares the CRS WGS 84.* contradict.*--columns x,y"
        ):
            read(path, lonlat=lonlat)
    assert "crs" not in estimate(path, columns="x,y", **SETTINGS).attrs
    path = write_layer(tmp_path / f"b.{suffix}", shapely.points(metres / 1e5), 32632)
    with pytest.raises(InputError, match=r"as small as degrees.*--crs"):
        read(path)
    assert_allclose(read(path, crs=32632), metres / 1e5)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_polygons_are_no_points(suffix, metres, tmp_path):
    with pytest.raises(InputError, match=r"Polygon.*centroids"):
        read(
            write_layer(tmp_path / f"a.{suffix}", shapely.buffer(shapely.points(metres), 1), 32632)
        )


def test_layers_are_chosen_or_asked_for(metres, tmp_path):
    path = write_layer(
        tmp_path / "a.gpkg", shapely.buffer(shapely.points(metres), 1), 32632, "plots"
    )
    write_layer(path, shapely.multipoints(metres.reshape(-1, 4, 2)), None, "trees")
    assert_array_equal(read(path), metres)
    write_layer(path, shapely.points(metres[:9]), 32632, "wells", X=np.arange(9.0))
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
    same = write_layer(tmp_path / "a.parquet", shapely.points(metres), 32632, x=x, y=y, z=x * 0)
    other = write_layer(tmp_path / "b.parquet", shapely.points(metres + 9), 32632, x=x, y=y)
    assert estimate(same, **SETTINGS).length_unit == "m" and read(same).shape == (200, 3)
    with pytest.raises(InputError, match=r"differ from its geometry.*--columns"):
        read(other)
    assert_array_equal((result := estimate(other, columns="x,y", **SETTINGS)).points, metres)
    assert "crs" not in result.attrs


def test_geoparquet_with_native_points_is_in_degrees_unless_it_says_otherwise(tmp_path):
    geo = {"primary_column": "at", "columns": {"at": {"encoding": "point"}}}
    table = pa.table({"at": [{"x": 8.0, "y": 47.0}]}, metadata={"geo": json.dumps(geo)})
    pq.write_table(table, path := tmp_path / "a.geoparquet")
    assert_allclose(read(path, lonlat=True), to_globe(np.array([[8, 47]])))


@pytest.mark.filterwarnings("error")
def test_a_folder_of_tiles_leaves_out_its_index(metres, tmp_path):
    write_layer(tmp_path / "index.shp", shapely.points(metres[:3]), 32632)
    assert len(read(tmp_path)) == 3
    write_las(tmp_path / "tile.las", np.c_[metres, metres[:, 0]])
    assert len(read(tmp_path)) == 200


def test_real_geoparquet_with_a_false_crs(shared):
    with pytest.raises(InputError, match="contradict"):
        read(path := shared("data/geoparquet_wkb.parquet"))
    assert read(path, "x,y,z").compute().shape == (1065, 3)


class Wkb(pa.ExtensionType):
    """Arrow writes this as Parquet's own geometry type."""

    def __init__(self, about=b"{}"):
        self.about = about
        super().__init__(pa.binary(), "geoarrow.wkb")

    def __arrow_ext_serialize__(self):
        return self.about

    @classmethod
    def __arrow_ext_deserialize__(cls, _, about):
        return cls(about)


@pytest.mark.parametrize("crs", ["EPSG:32632", pyproj.CRS(32632).to_json_dict()])
def test_parquet_with_its_own_geometry_type(crs, metres, tmp_path):
    wkb = pa.array(shapely.to_wkb(shapely.points(metres)), pa.binary())
    column = Wkb(json.dumps({"crs": crs}).encode()).wrap_array(wkb)
    pq.write_table(pa.table({"at": column}), path := tmp_path / "a.parquet", store_schema=False)
    assert str(pq.ParquetFile(path).schema.column(0).logical_type).startswith("Geometry")
    assert_array_equal((result := estimate(path, **SETTINGS)).points, metres)
    assert pyproj.CRS(result.crs).to_epsg() == 32632


def test_geo_metadata_that_outlived_its_column(metres, tmp_path):
    x, y = metres.T
    path = write_layer(tmp_path / "a.parquet", shapely.points(metres), 32632, a=x, b=y)
    pq.write_table(pq.read_table(path).drop_columns("geometry"), path)
    assert b"geo" in pq.read_metadata(path).metadata
    assert_array_equal(read(path), metres)


def test_multipoints_in_geoparquet(metres, tmp_path):
    shapes = shapely.multipoints(metres.reshape(-1, 2, 2))
    path = write_layer(tmp_path / "a.parquet", shapes, 32632, people=np.arange(100.0))
    result = estimate(path, weights="people", **SETTINGS)
    assert_array_equal(np.c_[result.points, result.weight], np.c_[metres, np.arange(200) // 2])
