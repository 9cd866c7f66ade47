"""Layers that are out of date, damaged, or that point elsewhere."""

import json
import socket
import sqlite3
from contextlib import closing

import numpy as np
import pytest
import shapely
from helpers import logs, write_layer
from numpy.testing import assert_array_equal

from distkde import InputError, estimate, read
from distkde._math.geometry import to_globe

SETTINGS = {"bandwidth": 30, "dim": 2}
UTM = {"type": "name", "properties": {"name": "EPSG:32632"}}


@pytest.fixture
def metres(rng):
    return rng.integers(0, 800, (100, 2)) / 8 + [5e5, 5e6]


def collection(metres):
    shapes = (each.__geo_interface__ for each in shapely.points(metres))
    features = [{"type": "Feature", "properties": {}, "geometry": each} for each in shapes]
    return {"type": "FeatureCollection", "crs": UTM, "features": features}


def without_triggers(path):
    database = sqlite3.connect(path, isolation_level=None)
    for (name,) in database.execute(
        "select name from sqlite_master where type='trigger'"
    ).fetchall():
        database.execute(f'drop trigger "{name}"')
    return closing(database)


@pytest.mark.parametrize("stated", [0, 40, 170])
def test_a_count_that_is_out_of_date(stated, metres, tmp_path, store):
    path = write_layer(tmp_path / "a.gpkg", shapely.points(metres), 32632)
    with without_triggers(path) as database:
        database.execute("update gpkg_ogr_contents set feature_count = ?", [stated])
    assert_array_equal(read(path), metres)
    assert_array_equal(estimate(path, store=store, **SETTINGS).points, metres)


def test_a_shapefile_with_deleted_or_lost_records(metres, tmp_path):
    path = write_layer(tmp_path / "a.shp", shapely.points(metres), 32632, tag=np.arange(100))
    table = bytearray((dbf := path.with_suffix(".dbf")).read_bytes())
    table[int.from_bytes(table[8:10], "little")] = ord("*")
    dbf.write_bytes(table)
    assert_array_equal(read(path), metres[1:])
    for part in (dbf, path):
        whole = part.read_bytes()
        part.write_bytes(whole[:-100])
        with pytest.raises(InputError, match=f"{part.suffix} promises"):
            read(path, drop_invalid=True).compute()
        part.write_bytes(whole)


def test_an_edit_that_is_still_in_the_journal(metres, tmp_path, store):
    path = write_layer(tmp_path / "a.gpkg", shapely.points(metres), 32632)
    with without_triggers(path) as database:
        database.execute("pragma journal_mode = wal")
        estimate(path, store=store, **SETTINGS)
        database.execute("delete from a where fid > 60")
        with pytest.raises(InputError, match="has changed"):
            estimate(path, store=store, **SETTINGS)
        assert_array_equal(read(path), metres[:60])


@pytest.mark.parametrize(
    "feature", [None, 7, {"type": "Featur"}, {"geometry": {"type": "Point", "coordinates": [1, 2]}}]
)
def test_a_member_that_is_no_feature(feature, metres, tmp_path):
    content = collection(metres)
    content["features"][30] = feature
    (path := tmp_path / "a.geojson").write_text(json.dumps(content))
    with pytest.raises(InputError, match=r"first feature 30.*--drop-invalid"):
        read(path)
    with logs("1 of its features"):
        assert_array_equal(read(path, drop_invalid=True), np.delete(metres, 30, axis=0))


def test_a_line_of_a_sequence_that_does_not_parse(tmp_path, rng):
    lines = list(map(json.dumps, collection(rng.random((50, 2)))["features"]))
    (path := tmp_path / "a.geojson").write_text("\n".join(lines))
    assert len(read(path, lonlat=True).compute()) == 50
    lines[20] = lines[20].replace("[", "[,")
    path.write_text("\n".join(lines))
    with pytest.raises(InputError, match="line 21"):
        read(path, lonlat=True)


@pytest.mark.parametrize("suffix", ["geojson", "json", "gpkg", "shp"])
def test_another_drivers_file_under_these_names(suffix, tmp_path):
    (tmp_path / "other.csv").write_text("a,b\n1,2\n3,4\n5,7\n")
    (path := tmp_path / f"a.{suffix}").write_text(
        f'<OGRVRTDataSource><OGRVRTLayer name="other"><SrcDataSource>{tmp_path}/other.csv'
        '</SrcDataSource><GeometryField encoding="PointFromColumns" x="a" y="b"/>'
        "</OGRVRTLayer></OGRVRTDataSource>"
    )
    with pytest.raises(InputError, match="cannot be read as"):
        read(path)


@pytest.mark.parametrize("place", ["collection", "geometry"])
@pytest.mark.timeout(60)
def test_a_linked_crs_is_never_fetched(place, metres, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        link = {"href": f"http://127.0.0.1:{server.getsockname()[1]}/crs"}
        content = collection(metres)
        owner = content if place == "collection" else content["features"][50]["geometry"]
        owner["crs"] = {"type": "Link", "properties": link}
        (path := tmp_path / "a.geojson").write_text(json.dumps(content))
        with pytest.raises(InputError, match="never followed"):
            read(path)
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


def test_a_virtual_table_in_a_geopackage(metres, tmp_path):
    path = write_layer(tmp_path / "a.gpkg", shapely.points(metres), 32632)
    with without_triggers(path) as database:
        database.execute("pragma writable_schema = on")
        statement = "CREATE VIRTUAL TABLE b USING VirtualText('other.csv')"
        database.execute("insert into sqlite_master values ('table', 'b', 'b', 0, ?)", [statement])
    with pytest.raises(InputError, match="virtual table 'b'"):
        read(path)


def test_a_property_that_looks_like_a_linked_crs(metres, tmp_path):
    content = collection(metres)
    content["features"][3]["properties"] = {"crs": {"type": "link"}}
    (path := tmp_path / "a.geojson").write_text(json.dumps(content))
    assert_array_equal(read(path), metres)


@pytest.mark.parametrize(("joint", "indent"), [("", None), ("\n", 2), ("\x1e", None)])
def test_features_that_were_joined_are_all_read(joint, indent, rng, tmp_path):
    features = collection(degrees := rng.random((40, 2)))["features"]
    (path := tmp_path / "a.geojson").write_text(
        joint.join(json.dumps(each, indent=indent) for each in features)
    )
    np.testing.assert_allclose(read(path), to_globe(degrees))
    path.write_text(json.dumps(collection(degrees)).replace("}}, {", "}, ", 1))
    with pytest.raises(InputError, match="joined into one"):
        read(path)


def test_what_gdal_reads_need_not_be_strict_json(metres, tmp_path):
    content = collection(metres)
    content["features"][3]["properties"] = {"depth": np.nan, "note": "a\tb", "id": 2**70}
    (path := tmp_path / "a.geojson").write_text(json.dumps(content).replace("\\t", "\t"))
    assert_array_equal(read(path), metres)
