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
