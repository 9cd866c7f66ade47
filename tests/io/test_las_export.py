"""LAS exports, checked byte by byte against the layout in the LAS 1.4 specification."""

import struct
from types import SimpleNamespace

import laspy
import numpy as np
import pytest
from helpers import open_plain, write_las
from laspy.vlrs.vlrlist import VLRList
from numpy.testing import assert_array_equal
from pyproj import CRS

from distkde import estimate, read

POINTS = np.random.default_rng(0).random((300, 3)) * [50, 50, 1]
STANDARD_BYTES = {0: 20, 1: 28, 3: 34, 4: 57, 6: 30, 8: 38}
TYPES = dict(enumerate(["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8"], 1))
WKT_BIT, WKT, EXTRA_BYTES = 16, (b"LASF_Projection", 2112), (b"LASF_Spec", 4)


def parse(path):
    data = path.read_bytes()
    size, start, count, point_format, point_size, rows = struct.unpack_from("<HIIBHI", data, 94)
    assert size == {1: 227, 2: 227, 3: 235, 4: 375}[data[25]]
    records = {}

    def walk(at, count, layout):
        for _ in range(count):
            _, user, number, length, text = struct.unpack_from(layout, data, at)
            at += struct.calcsize(layout) + length
            kind = (user.rstrip(b"\0"), number)
            assert kind not in records
            records[kind] = (text.rstrip(b"\0"), data[at - length : at])
        return at

    assert walk(size, count, "<H16sHH32s") == start
    if data[25] == 4:
        first, count, rows = struct.unpack_from("<QIQ", data, 235)
        assert not count or walk(first, count, "<H16sHQ32s") == len(data)
    fields, at = {}, STANDARD_BYTES[point_format & 63]
    for (described,) in struct.iter_unpack("192s", records[EXTRA_BYTES][1]):
        data_type, options = described[2:4]
        dtype = np.dtype((TYPES[data_type], ()) if data_type else ("u1", options))
        values = None
        if point_format < 128:
            values = np.ndarray(rows, dtype, data, start + at, point_size)
        assert not data_type or not options & 6, "a range is declared"
        fields[described[4:36].rstrip(b"\0").decode()] = (described, values)
        at += dtype.itemsize
    assert at == point_size
    return SimpleNamespace(data=data, records=records, fields=fields, encoding=data[6])


@pytest.fixture
def exported(cli, store):
    def export(source, suffix=".las", **settings):
        estimate(source, store=store, **{"bandwidth": 8, "dim": 2, **settings})
        status, _, err = cli("export", store, out := store.with_suffix(suffix))
        assert status == 0, err
        assert_array_equal(laspy.read(out)["density"], open_plain(store).density)
        return parse(out)

    return export


def write(path, version="1.4", point_format=1, vlrs=(), evlrs=(), extra=None):
    """`extra` holds a row of bytes for each point, which only `vlrs` describe."""
    header = laspy.LasHeader(version=version, point_format=point_format)
    if extra is not None:
        header.add_extra_dim(laspy.ExtraBytesParams("raw", f"{extra.shape[1]}u1"))
    las = laspy.LasData(header)
    las.x, las.y, las.z = POINTS.T
    if extra is not None:
        las["raw"] = extra
    las.vlrs[:] = vlrs
    las.evlrs = VLRList(evlrs) if evlrs else None
    las.write(path)
    return path


def patch(path, at, data):
    whole = bytearray(path.read_bytes())
    at = whole.index(at) if isinstance(at, bytes) else at
    whole[at : at + len(data)] = data
    path.write_bytes(whole)


def descriptor(name, data_type, options=0, no_data=0, scale=0, offset=0, text=b""):
    layout = "<2xBB32s4xq16xq16xq16xd16xd16x32s"
    return struct.pack(layout, data_type, options, name, no_data, 0, 0, scale, offset, text)


def described(*descriptors):
    return laspy.VLR("LASF_Spec", 4, "", b"".join(descriptors))


@pytest.mark.parametrize("suffix", [".las", ".laz"])
def test_las_1_0(suffix, tmp_path, exported, store):
    patch(path := write(tmp_path / "a.las", "1.1"), 25, b"\0")
    assert exported(path, suffix).data[24:26] == b"\1\2"
    assert_array_equal(laspy.read(store.with_suffix(suffix)).xyz, read(path))


@pytest.mark.parametrize("suffix", [".las", ".laz"])
@pytest.mark.parametrize("codec", ["latin-1", "utf-8"])
def test_text_that_is_not_ascii(codec, suffix, tmp_path, exported):
    name, text = "Höhe".encode(codec), "Relevé".encode(codec).ljust(32, b".")
    vlrs = [laspy.VLR("SHORT", 7, "FIRST", b"abc"), described(descriptor(name, 3, text=name))]
    evlrs = [laspy.VLR("LARGE", 8, "SECOND", b"defg")]
    path = write(tmp_path / "a.las", vlrs=vlrs, evlrs=evlrs, extra=np.ones((300, 2)))
    for at in (26, 58, b"FIRST", b"SECOND"):
        patch(path, at, text)
    for at in (b"SHORT", b"LARGE"):
        patch(path, at, name + b"\0")
    assert_array_equal(read(path, columns="x,Höhe")[:, 1], 257)
    out = exported(path, suffix)
    assert out.data[26:90] == 2 * text
    assert out.records["Höhe".encode(), 7] == (text, b"abc")
    assert out.records["Höhe".encode(), 8] == (text, b"defg")
    assert out.fields["Höhe"][0][160:].rstrip(b"\0") == "Höhe".encode()


def test_extra_bytes_keep_their_descriptions(tmp_path, exported, rng):
    tree = descriptor(b"tree", 3, 1, no_data=65535, text=b"Tree number")
    depth = descriptor(b"depth", 4, 1 | 8 | 16, no_data=-1, scale=0.5, offset=3, text=b"Depth")
    ranged = descriptor(b"ranged", 1, 2 | 4)
    extra = rng.integers(256, size=(300, 14), dtype="u1")
    vlrs, evlrs = [described(tree), described(depth)], [described(ranged)]
    path = write(tmp_path / "a.las", vlrs=vlrs, evlrs=evlrs, extra=extra)
    depths = extra[:, 2:4].copy().view("i2")[:, 0]
    assert_array_equal(read(path, columns="x,depth")[:, 1], depths * 0.5 + 3)
    fields = exported(path).fields
    assert (fields["tree"][0], fields["depth"][0]) == (tree, depth)
    kept = [values.copy().view("u1").reshape(300, -1) for _, values in fields.values()]
    assert_array_equal(np.hstack(kept)[:, :14], extra)
    assert list(fields)[:3] == ["tree", "depth", "ranged"]


def test_a_no_data_value_that_sources_disagree_on_is_not_declared(tmp_path, exported):
    paths = [
        write(
            tmp_path / f"{value}.las",
            vlrs=[described(descriptor(b"tree", 3, 1, no_data=value))],
            extra=np.ones((300, 2)),
        )
        for value in (0, 9)
    ]
    patch(paths[1], 155, struct.pack("<d", 60))
    assert exported(paths).fields["tree"][0][3] == 0


def test_the_wkt_bit_is_set_without_a_crs(exported):
    out = exported(POINTS)
    assert out.encoding & WKT_BIT and WKT not in out.records


def test_the_globe_is_in_wkt_1(exported):
    out = exported(POINTS[:, :2], lonlat=True, bandwidth=900)
    text = out.records[WKT][1]
    assert out.encoding & WKT_BIT and text.startswith(b"GEOGCS[") and text.endswith(b"]\0")
    assert CRS(text[:-1].decode()).to_epsg() == 4326


@pytest.mark.filterwarnings("ignore:.*has no CRS")
@pytest.mark.parametrize("first", ["none", "las", "npy"])
def test_a_projected_crs_is_in_wkt_1(first, tmp_path, exported):
    write_las(located := tmp_path / "b.las", POINTS, epsg=31467)
    write_las(tmp_path / "a.las", POINTS + 9)
    np.save(tmp_path / "a.npy", POINTS + 9)
    out = (
        exported(located)
        if first == "none"
        else exported([tmp_path / f"a.{first}", located], crs=31467)
    )
    text = out.records[WKT][1][:-1].decode()
    assert out.encoding & WKT_BIT and text.startswith("PROJCS[") and CRS(text) == CRS(31467)


def test_a_crs_that_wkt_1_cannot_express_is_not_distorted(tmp_path, exported):
    write_las(path := tmp_path / "a.las", POINTS, epsg=9311)
    assert CRS(exported(path).records[WKT][1][:-1].decode()) == CRS(9311)


def test_keys_become_wkt_where_the_point_format_requires_it(tmp_path, exported):
    keys = struct.pack("<12H", 1, 1, 0, 2, 3072, 0, 1, 25832, 4096, 0, 1, 7837)
    vlrs = [laspy.VLR("LASF_Projection", 34735, "", keys)]
    out = exported(write(tmp_path / "a.las", point_format=6, vlrs=vlrs))
    assert out.encoding & WKT_BIT and set(out.records) == {WKT, EXTRA_BYTES}
    assert CRS(out.records[WKT][1][:-1].decode()) == CRS("EPSG:25832+7837")


@pytest.mark.parametrize("version", ["1.3", "1.4"])
def test_the_header_points_to_the_waveforms(version, tmp_path, exported):
    path = write(tmp_path / "a.las", version, point_format=4)
    waves = struct.pack("<H16sHQ32s", 0, b"LASF_Spec", 65535, 5, b"") + b"waves"
    start = path.stat().st_size
    patch(path, start, waves)
    patch(path, 227, struct.pack("<QQI", start, start, 1)[: 8 if version == "1.3" else 20])
    data = exported(path).data
    assert data[struct.unpack_from("<Q", data, 227)[0] :] == waves


@pytest.mark.slow
def test_real_lidar_keeps_the_fields_of_both_its_records(shared, exported, store):
    source = laspy.read(path := shared("data/als_14_pf8_large.laz"))
    out = exported(path, bandwidth=1)
    assert_array_equal(out.fields["Deviation"][1], source["Deviation"])
    assert_array_equal(out.fields["confidence"][1], np.ravel(source["ExtraBytes"]))
    assert out.fields["Deviation"][0][3] == 1
    assert out.records[WKT][1].startswith(b"PROJCS[")
    assert laspy.read(store.with_suffix(".las")).header.parse_crs() == source.header.parse_crs()
