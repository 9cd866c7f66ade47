"""Units and CRS of LAS files, and the records that hold them."""

import io
import struct
import warnings

import laspy
import numpy as np
import pytest
from helpers import logs
from laspy.vlrs.vlrlist import VLRList
from numpy.testing import assert_allclose
from pyproj import CRS, Transformer

from distkde import InputError, append, estimate, read
from distkde._io.readers.las.reader import LasReader
from distkde._io.readers.merging import check_alike
from distkde._store.manifest import Source

pytestmark = pytest.mark.filterwarnings("error::distkde.DistKDEWarning")
POINTS = np.random.default_rng(0).random((300, 3)) * [50, 50, 1]
US_FOOT = 1200 / 3937
CUSTOM = {1024: 1, 3072: 32767, 3074: 32767, 3076: 9001}
UTM_32 = {**CUSTOM, 2048: 4258, 3075: 1, 3080: 9.0, 3081: 0.0, 3082: 5e5, 3083: 0.0, 3092: 0.9996}
ROBINSON = {**CUSTOM, 2048: 4326, 3075: 23, 3088: 10.0}
GRS80 = {2048: 32767, 2050: 32767, 2057: 6378137.0, 2059: 298.257222101}
LOCAL = "+proj=tmerc +lon_0=9 +k=0.9996 +x_0=500000 +ellps=GRS80"


def wkt(crs, version="WKT1_GDAL"):
    return CRS(crs).to_wkt(version)


def key_records(keys):
    entries, doubles, text = [], [], b""
    for key, value in keys.items():
        if isinstance(value, int):
            entries += [key, 0, 1, value]
        elif isinstance(value, bytes):
            entries += [key, 34737, len(value), len(text)]
            text += value
        else:
            entries += [key, 34736, np.size(value), len(doubles)]
            doubles += np.ravel(value).tolist()
    directory = np.array([1, 1, 0, len(keys), *entries], "<u2").tobytes()
    payloads = {34735: directory, 34736: np.array(doubles, "<f8").tobytes(), 34737: text}
    return [laspy.VLR("LASF_Projection", number, "", data) for number, data in payloads.items()]


@pytest.fixture
def tile(tmp_path):
    def write(*statements, wkt_bit=None, extended=False, evlrs=()):
        las = laspy.LasData(laspy.LasHeader(version="1.4", point_format=1))
        las.evlrs = VLRList(evlrs)
        for each in statements:
            if isinstance(each, dict):
                records = key_records(each)
            else:
                records = [laspy.VLR("LASF_Projection", 2112, "", each.encode() + b"\0")]
                las.header.global_encoding.wkt = wkt_bit is not False
            (las.evlrs if extended else las.vlrs).extend(records)
        count = len(list(tmp_path.glob("*.las")))
        las.x, las.y, las.z = (POINTS + np.array([count, 0, 0])).T
        las.write(path := tmp_path / f"{count}.las")
        return path

    return write


def schema(path):
    return LasReader(str(path)).schema()


def project(crs, longitude, latitude):
    crs = CRS(crs)
    return Transformer.from_crs(crs.geodetic_crs, crs, always_xy=True).transform(
        longitude, latitude
    )


@pytest.mark.parametrize(
    ("keys", "unit", "metres"),
    [
        ({3076: 9003}, "ft", US_FOOT),
        ({3076: 9002}, "ft", 0.3048),
        ({3076: 32767, 3077: 0.3048}, "ft", 0.3048),
        ({3076: 32767, 3077: 0.5}, "(0.5 m)", 0.5),
        ({3076: 9036}, "km", 1000),
    ],
)
def test_a_unit_key_holds_with_or_without_a_crs(keys, unit, metres, tile):
    found = schema(tile({1024: 1, 3072: 26995, **keys}))
    assert found.unit == unit and CRS(found.crs).to_epsg() != 26995
    expected = np.array(project(26995, -90, 32)) / metres
    for spelling in (found.crs, wkt(found.crs)):
        assert_allclose(project(spelling, -90, 32), expected, rtol=1e-12)
    for rest in ({}, {1024: 1, 3072: 32767}, {1024: 1, 2048: 4269}):
        found = schema(tile({**rest, **keys}))
        assert (found.crs, found.unit, found.is_geographic) == (None, unit, False)


def test_a_crs_that_needs_no_correction_keeps_its_spelling(tile):
    for keys in ({}, {3076: 9001, 4099: 9001}, {4096: 5030}):
        assert schema(tile({1024: 1, 3072: 26995, **keys})).crs == "EPSG:26995"
    assert schema(tile({1024: 2, 2048: 4326, 3076: 9001, 4099: 9002})).crs == "EPSG:4326"
    text = wkt(25832)
    assert schema(tile(text, UTM_32, wkt_bit=False)).crs == text
    assert schema(tile(text, extended=True)).crs == text


def test_an_unknown_unit_code_is_refused(tile):
    for key in (3076, 4099):
        with pytest.raises(InputError, match=r"no known unit.*--crs"):
            read(path := tile({3072: 32632, key: 32632}))
        assert len(read(path, crs=32632)) == 300


def test_units_are_known_by_size(tile):
    assert schema(tile(wkt(2263, "WKT1_ESRI"))).unit == "ft"
    assert schema(tile(wkt(2263, "WKT1_ESRI").replace("US survey foot", "Feet_US"))).unit == "ft"


@pytest.mark.parametrize(
    "statement",
    [
        {3072: 26995, 4099: 9003},
        {3072: 26995, 4096: 6360},
        {3072: 26995, 4096: 5703, 4099: 9002},
        {3072: 2263, 4096: 5703},
        {3076: 9002, 4099: 9001},
        {**ROBINSON, 4099: 9002},
        wkt("EPSG:26995+6360"),
        wkt("EPSG:2263+5703", "WKT1_ESRI"),
    ],
)
def test_heights_in_another_unit_are_converted(statement, tile):
    path = tile(statement)
    result, written = estimate(path, bandwidth=9, dim=2), laspy.read(path).xyz
    factor = {"m": 0.3048, "ft": 1 / 0.3048}[result.length_unit]
    assert_allclose(result.points, written * [1, 1, factor], rtol=1e-5)
    if "crs" in result.attrs:
        x, _, z = (each.unit_conversion_factor for each in CRS(result.crs).axis_info)
        assert z == pytest.approx(x, 1e-5)


def test_tiles_whose_heights_differ_only_in_their_unit_are_merged(tile):
    metres, feet = read([tile({3072: 26995, 4099: unit}) for unit in (9001, 9003)]).reshape(
        2, -1, 3
    )
    assert_allclose(feet[:, 2], metres[:, 2] * US_FOOT)


@pytest.mark.parametrize(
    "statement", [{3072: 2263, 4099: 9002}, {3072: 2263, 4096: 5103}, wkt("EPSG:2263+8228")]
)
def test_two_kinds_of_foot_are_not_a_mixture(statement, tile):
    assert schema(tile(statement)).unit == "ft"


def test_the_wkt_bit_decides_between_wkt_and_keys(tile):
    assert schema(tile(wkt(32632), {3072: 2263})).crs == wkt(32632)
    with logs("disagrees"):
        assert schema(tile(wkt(32632), {3072: 2263}, wkt_bit=False)).crs == "EPSG:2263"
    with logs("disagrees"):
        assert schema(tile(wkt(32632), {3076: 9002}, wkt_bit=False)).unit == "ft"
    with logs("cannot be understood"):
        assert schema(tile("PROJCS[", {3072: 2263})).crs == "EPSG:2263"


# By EPSG parameter code, the key that GDAL writes.
PARAMETER_KEYS = {
    **{8801: 3081, 8802: 3080, 8805: 3092, 8806: 3082, 8807: 3083, 8811: 3089, 8812: 3088},
    **{8813: 3094, 8814: 3096, 8815: 3093, 8816: 3090, 8817: 3091, 8821: 3085, 8822: 3084},
    **{8823: 3078, 8824: 3079, 8826: 3086, 8827: 3087, 8832: 3081, 8833: 3095},
}


@pytest.mark.parametrize(
    ("epsg", "method"),
    [
        *[(27700, 1), (2236, 1), (3078, 3), (2056, 9815), (3395, 7), (3994, 7), (2154, 8)],
        *[(2263, 8), (24200, 9), (3035, 10), (5070, 11), (5041, 15), (3031, 15), (28992, 16)],
        *[(3377, 18), (5880, 22)],
    ],
)
def test_user_defined_keys_give_the_projection_they_spell_out(epsg, method, tile):
    crs = CRS(epsg)
    keys = {**CUSTOM, 2048: crs.geodetic_crs.to_epsg(), 3075: method}
    keys[3076] = int(crs.axis_info[0].unit_code)
    for each in crs.coordinate_operation.params:
        keys[PARAMETER_KEYS[int(each.code)]] = float(each.value)
    place = np.reshape(crs.area_of_use.bounds, (2, 2)).T @ [0.4, 0.6]
    found = schema(path := tile(keys))
    assert_allclose(project(found.crs, *place), project(crs, *place), rtol=0, atol=1e-4)
    others = [tile({3072: epsg}), tile(wkt(epsg)), tile(wkt(epsg, "WKT1_ESRI"))]
    assert len(read([path, *others])) == 4 * len(POINTS)


def reordered(keys):
    return {1026: "Relevé|".encode("latin-1"), **dict(reversed(keys.items()))}


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (UTM_32, reordered(UTM_32)),
        (ROBINSON, reordered(ROBINSON)),
        (UTM_32, {**CUSTOM, 2048: 32767, 2050: 6258, 3074: 16032}),
        (UTM_32, {**UTM_32, 2054: 9105, 3080: 10.0}),
        ({**UTM_32, **GRS80}, wkt(LOCAL)),
        ({3072: 25832}, wkt(LOCAL)),
        ({**UTM_32, **GRS80, 2062: (1.0, 2.0, 3.0)}, wkt(f"{LOCAL} +towgs84=1,2,3")),
        (wkt(LOCAL), wkt(f"{LOCAL} +towgs84=1,2,3")),
        ({3072: 31467}, wkt(31467).replace('AUTHORITY["EPSG","6314"]', "TOWGS84[598,73,418]")),
        (wkt(31467, "WKT1_ESRI"), wkt(31467, "WKT2_2019")),
        (wkt(27572, "WKT1_ESRI"), {3072: 27572}),
        ({3072: 25832, 4096: 7837}, wkt("EPSG:25832+7837", "WKT2_2019")),
        ({3072: 25832, 4096: 7837}, wkt("EPSG:25832+7837", "WKT1_ESRI")),
        ({**UTM_32, 4096: 7837}, wkt("EPSG:25832+7837")),
        ({3072: 25832}, wkt("EPSG:25832+7837")),
        ({3072: 25832}, CRS(25832).to_3d().to_wkt()),
        ({3072: 25832, 4099: 9001}, {3072: 25832, 4096: 7837}),
        ({3072: 32118, 3076: 9003, 4096: 5703, 4099: 9003}, wkt("EPSG:2263+6360")),
        ({3072: 26910, 4096: 5103}, {3072: 26910, 4096: 5703}),
    ],
)
def test_one_crs_spelt_two_ways_is_merged(one, other, tile):
    assert len(read([tile(one), tile(other)])) == 2 * len(POINTS)


@pytest.mark.parametrize(
    "statements",
    [
        (UTM_32, {**UTM_32, 3080: 15.0}),
        (UTM_32, {**UTM_32, 3082: 500_000.1}),
        (UTM_32, {**UTM_32, 2048: 4269}),
        (UTM_32, {**UTM_32, **GRS80}, {**UTM_32, 2048: 4269}),
        (UTM_32, ROBINSON),
        (ROBINSON, {**ROBINSON, 3088: 11.0}),
        (ROBINSON, {**ROBINSON, 3075: 24}),
        (ROBINSON, {**ROBINSON, 2048: 4269}),
        ({**UTM_32, **GRS80}, {**UTM_32, **GRS80, 2057: 6378388.0}),
        ({**UTM_32, **GRS80}, {**UTM_32, **GRS80, 2051: 8903}),
        tuple({**UTM_32, **GRS80, 2062: (x, 0.0, 0.0)} for x in (1.0, 90.0)),
        tuple(wkt(LOCAL).replace("Unknown based on", name) for name in ("Mine", "Quarry")),
        ({3072: 26910}, {3072: 6339}),
        (wkt(26910, "WKT1_ESRI"), wkt(3740, "WKT1_ESRI")),
        ({3072: 26995}, {3072: 26995, 3076: 9003}),
        ({3072: 26995, 3076: 9002}, {3072: 26995, 3076: 9003}),
        ({3072: 25832}, {3072: 25832, 4096: 7837}, wkt("EPSG:25832+5783")),
        ({3072: 25832, 4096: 5030}, {3072: 25832, 4096: 7837}),
    ],
)
def test_different_crs_are_refused(statements, tile):
    with warnings.catch_warnings(action="ignore"), pytest.raises(InputError, match="different CRS"):
        read([tile(each) for each in statements])


@pytest.mark.parametrize("other", [{3076: 9001}, {3072: 32632}, {3076: 32767, 3077: 0.5}])
def test_different_units_are_refused_without_a_crs(other, tile):
    with pytest.raises(InputError, match="different units"):
        read([tile({3076: 9002}), tile(other)])


def test_a_store_remembers_its_crs(tile, store):
    result = estimate(tile({**ROBINSON, 3076: 9002}), store=store, bandwidth=8, dim=2)
    assert result.length_unit == "ft"
    append(store, tile(reordered({**ROBINSON, 3076: 9002})))
    with pytest.raises(InputError, match="different CRS"):
        append(store, tile({**ROBINSON, 3076: 9002, 3088: 0.0}))


@pytest.mark.slow
def test_a_stated_unit_of_z_passes_through_workers_and_stores(tile, store, client):
    keys = {3072: 25832, 4096: 7837}
    result = estimate(tile(keys), store=store, bandwidth=8, dim=2)
    assert (result.length_unit, result.attrs["crs"]) == ("m", "EPSG:25832+7837")
    with pytest.raises(InputError, match="different CRS for z"):
        append(store, tile({**keys, 4096: 5783}))


def test_a_stored_horizontal_crs_takes_any_heights(tile):
    with warnings.catch_warnings(action="ignore"):
        found = schema(tile({3072: 26995, 4099: 9003}))
    stored, new, other = (
        Source("a", "", 3, crs=crs, unit="m")
        for crs in ("EPSG:26995", found.crs, "EPSG:26995+5703")
    )
    check_alike([stored, new])
    with pytest.raises(InputError, match="different CRS for z"):
        check_alike([stored, new, other])


def test_real_user_defined_projections(shared, tile):
    assert CRS(schema(shared("data/plane.laz")).crs).is_projected
    assert_allclose(project(schema(shared("data/plane.laz")).crs, 3, 45), [1_700_000, 4_200_000])
    for name, epsg, unit in (("autzen_trim.laz", 2994, "ft"), ("als_14_pf8_large.laz", 2154, "m")):
        found = schema(path := shared(f"data/{name}"))
        with laspy.open(path) as las:
            assert (found.crs, found.unit) == (las.header.parse_crs().srs, unit)
        assert len(read([path, tile({3072: epsg})])) == found.rows + len(POINTS)


@pytest.mark.timeout(60, func_only=True)
@pytest.mark.parametrize(
    ("at", "layout", "value"),
    [
        (243, "<I", 2**32 - 1),
        (243, "<I", 5),
        (235, "<Q", 2**63 + 1),
        (235, "<Q", 0),
        (235, "<Q", 400),
        (-50, "<Q", 2**62),
    ],
)
def test_absurd_extended_records_are_refused(at, layout, value, tile):
    path = tile(evlrs=[laspy.VLR("notes", 1, "", bytes(10))])
    data = bytearray(path.read_bytes())
    struct.pack_into(layout, data, at, value)
    path.write_bytes(data)
    with pytest.raises(InputError, match="extended variable-length record"):
        read(path)


def test_large_extended_records_are_not_read(tile, monkeypatch):
    path = tile(wkt(32632), extended=True, evlrs=[laspy.VLR("LASF_Spec", 65535, "", bytes(10**6))])
    sizes = []

    class Counted(io.FileIO):
        def read(self, size=-1):
            sizes.append(len(data := super().read(size)))
            return data

    monkeypatch.setattr(LasReader, "open", lambda self: Counted(self.name))
    reader = LasReader(str(path))
    assert reader.schema().unit == "m"
    (rows,) = reader.read((0, len(POINTS)), [0, 1, 2], 1000)
    assert_allclose(rows.values, POINTS, atol=0.005)
    assert sum(sizes) < 20_000
