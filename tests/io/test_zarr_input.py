"""Packed, masked and transposed arrays read as xarray decodes them."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

from distkde import InputError, read
from distkde._io.readers.inputs import open_inputs
from distkde._settings import ReadOptions

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:saving variable")

POINTS = np.round(np.random.default_rng(0).random((50, 3)) * 100, 3)
POINTS[0] = 0
ENCODINGS = {
    "scaled": {"dtype": "i4", "scale_factor": 0.001},
    "offset": {"dtype": "i2", "scale_factor": 0.01, "add_offset": 50.0, "_FillValue": -32768},
    "zero-fill": {"dtype": "u2", "scale_factor": 0.01, "add_offset": -1.0, "_FillValue": 0},
    "missing": {"dtype": "i4", "scale_factor": 0.001, "missing_value": -1},
    "float-fill": {"dtype": "f4", "_FillValue": -9999.9},
    "unsigned": {"dtype": "i2", "scale_factor": 0.002, "_Unsigned": "true", "_FillValue": -1},
}


def write(path, values, dims, encoding, zarr_format):
    dataset = xr.Dataset({"points": (dims, values)})
    dataset.points.encoding = dict(encoding)
    dataset.to_zarr(path, zarr_format=zarr_format)
    return xr.open_zarr(path).points.values


def rows_of(points, weights=None):
    """Coordinates and weights as a run receives them."""
    (opened,) = open_inputs(points, ReadOptions(drop_invalid=True), weights)
    return np.vstack(
        [
            batch
            for each in opened.parts
            for batch in each.batches(*(need.compute() for need in each.needs))
        ]
    )


def forms_of(path):
    return [
        zarr.open_array(path / "points", mode="r"),
        xr.open_zarr(path, mask_and_scale=False).points,
        xr.open_zarr(path, mask_and_scale=False, chunks=None).points,
        xr.open_zarr(path).points,
    ]


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("name", ENCODINGS)
@pytest.mark.parametrize("dims", [("point", "axis"), ("axis", "point")])
def test_packed_points(name, zarr_format, dims, tmp_path):
    path, points = tmp_path / "a.zarr", POINTS.copy()
    if name != "scaled":
        points[7] = np.nan
    turn = np.transpose if dims[0] == "axis" else np.asarray
    expected = turn(write(path, turn(points), dims, ENCODINGS[name], zarr_format))
    assert np.allclose(expected, points, atol=0.006, equal_nan=True)
    for given in (path, path / "points", *forms_of(path)):
        assert_array_equal(rows_of(given)[:, :3], expected)
        assert_array_equal(rows_of(given, da.ones(50, chunks=20))[:, :3], expected)
    if name != "scaled":
        with pytest.raises(InputError, match=r"row 7.*missing"):
            read(path).compute()


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_packed_weights(zarr_format, tmp_path):
    path = tmp_path / "a.zarr"
    expected = write(path, POINTS[:, 0], ["point"], ENCODINGS["offset"], zarr_format)
    np.save(tmp_path / "a.npy", POINTS)
    for points in (POINTS, da.from_array(POINTS, 20), tmp_path / "a.npy"):
        for weights in forms_of(path):
            assert_array_equal(rows_of(points, weights)[:, 3], expected)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_plain_array_keeps_its_zeros(zarr_format, tmp_path):
    path = tmp_path / "a.zarr"
    array = zarr.create_array(path, data=POINTS, fill_value=0, zarr_format=zarr_format)
    assert_array_equal(read(path), POINTS)
    array.attrs["scale_factor"] = 2
    assert_array_equal(read(path), 2 * POINTS)


@pytest.mark.parametrize("scale", ["big", [1, 2, 3]])
def test_a_scale_that_is_not_one_number(scale):
    with pytest.raises(InputError, match="scale_factor"):
        rows_of(xr.DataArray(POINTS, attrs={"scale_factor": scale}))


@pytest.mark.parametrize("fill", [0, -1])
@pytest.mark.parametrize("layout", [{}, {"shards": (200, 3)}, {"zarr_format": 2}])
def test_rows_that_were_never_written_are_no_points(fill, layout, tmp_path):
    shape = {"shape": (200, 3), "chunks": (20, 3), "dtype": "f8", "fill_value": fill}
    array, expected = (
        zarr.create_array(path := tmp_path / "a.zarr", **shape, **layout),
        np.full((200, 3), np.nan),
    )
    for rows in (slice(50), slice(110, 160)):
        array[rows] = expected[rows] = POINTS + 5
    with pytest.raises(InputError, match=r"row 50 .*--drop-invalid"):
        read(path).compute()
    assert_array_equal(read(path, drop_invalid=True), expected)


def test_zeros_that_are_common_or_fill_a_column_are_values(tmp_path, rng):
    amounts = rng.exponential(size=(20_000, 1)) * (rng.random((20_000, 1)) < 0.1)
    for name, values in (("a.zarr", amounts), ("b.zarr", POINTS * [1, 1, 0])):
        zarr.create_array(tmp_path / name, data=values, chunks=(5000, 1))
        assert_array_equal(read(tmp_path / name), values)


def test_a_column_or_a_few_rows_that_were_never_written(tmp_path, rng):
    points = rng.random((1002, 2))
    array = zarr.create_array(tmp_path / "a.zarr", shape=(1002, 2), chunks=(100, 1), dtype="f8")
    array[:, 0], array[:500, 1] = points[:, 0], points[:500, 1]
    array = zarr.create_array(tmp_path / "b.zarr", shape=(1002, 2), chunks=(100, 2), dtype="f8")
    array[:1000] = points[:1000] + 5e5
    for name, written in (("a.zarr", 500), ("b.zarr", 1000)):
        found = read(tmp_path / name, drop_invalid=True).compute()
        assert_array_equal(np.isnan(found[:, 0]), np.arange(1002) >= written)


def test_sorted_counts_and_the_columns_of_a_lattice_are_values(tmp_path, rng):
    lattice = np.mgrid[:30, :30, :3].reshape(3, -1).T
    for name, values in (
        ("a.zarr", np.sort(rng.poisson(2, (3000, 1)), 0)),
        ("b.zarr", lattice[:, :2]),
    ):
        zarr.create_array(tmp_path / name, data=values)
        assert_array_equal(read(tmp_path / name), values)
