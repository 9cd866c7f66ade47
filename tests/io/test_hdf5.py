"""HDF5 reads as h5py and xarray read it by path."""

import h5py
import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from distkde import InputError, estimate, read

SETTINGS = {"bandwidth": 0.5, "dim": 2}


@pytest.fixture
def points(rng):
    return rng.random((60, 2))


def save(path, **nodes):
    path.parent.mkdir(exist_ok=True)
    with h5py.File(path, "w") as file:
        for name, node in nodes.items():
            file[name] = node
    return path


def virtual(path, *sources, rows=60):
    layout = h5py.VirtualLayout((rows, 2), "f8")
    for at, source in enumerate(sources):
        layout[30 * at : 30 * at + 30] = h5py.VirtualSource(source, "part", (30, 2))
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("points", layout)
    return path


def test_a_virtual_dataset_follows_its_sources(points, tmp_path, store):
    save(tmp_path / "0.h5", part=points[:30])
    second = save(tmp_path / "parts/1.h5", part=points[30:])
    path = virtual(tmp_path / "all.h5", "0.h5", "parts/1.h5")
    assert_array_equal(estimate(path, store=store, **SETTINGS).points, points)
    save(second, part=points[:30])
    with pytest.raises(InputError, match="has changed"):
        estimate(path, store=store, **SETTINGS)
    second.unlink()
    with pytest.raises(InputError, match=r"1\.h5, which does not exist"):
        read(path)
    with pytest.raises(InputError, match="never written"):
        read(virtual(path, "0.h5"))


def test_links_are_followed(points, tmp_path):
    save(tmp_path / "other.h5", cloud=points)
    path = tmp_path / "a.h5"
    assert_array_equal(read(save(path, points=h5py.ExternalLink("other.h5", "/cloud"))), points)
    save(path, **{"raw/a": -points, "raw/b": points, "points": h5py.SoftLink("/raw/b")})
    assert_array_equal(read(path), points)
    assert_array_equal(read(save(path, cloud=points, lost=h5py.SoftLink("/none"))), points)
    with pytest.raises(InputError, match="circle"):
        read(save(path, points=h5py.SoftLink("/points")))


def test_no_file_outside_the_folder_is_reached(points, tmp_path):
    other, path = save(tmp_path / "other.h5", part=points[:30]), tmp_path / "in/a.h5"
    (raw := tmp_path / "raw").write_bytes(points.tobytes())

    def external():
        with h5py.File(path, "w") as file:
            file.create_dataset("points", (60, 2), "f8", external=[(str(raw), 0, points.nbytes)])

    for make in (
        lambda: save(path, points=h5py.ExternalLink("../other.h5", "part")),
        lambda: virtual(path, str(other), rows=30),
        external,
    ):
        make()
        with pytest.raises(InputError, match="outside its own folder"):
            read(path)


@pytest.mark.parametrize("flag", ["true", np.bytes_("true")])
def test_packing_attributes(flag, tmp_path):
    stored = np.array([[1, 200], [255, 7], [130, 9]], "u1")
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["points"] = stored.view("i1")
        file["points"].attrs.update(_Unsigned=flag, scale_factor=0.5, add_offset=10.0)
    assert_array_equal(read(path), stored / 2 + 10)


@pytest.mark.parametrize("chunks", [(20, 2), (20, 1)])
def test_unwritten_chunks_are_no_points(chunks, points, tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("points", (200, 2), "f8", chunks=chunks)[:50] = points[:50]
    with pytest.raises(InputError, match=r"never written.*--drop-invalid"):
        read(path)
    found = read(path, drop_invalid=True).compute()
    assert_array_equal(found[:50], points[:50])
    assert np.isnan(found[50:]).all()


@pytest.mark.parametrize("chunks", [None, (1024, 2)])
def test_an_absurd_size_is_refused_at_once(chunks, tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("points", (10**12, 2), "f8", chunks=chunks)
    with pytest.raises(InputError, match="declares 16"):
        read(path, drop_invalid=True)


def test_unwritten_rows_within_a_written_chunk(points, tmp_path):
    def partly(fill):
        with h5py.File(path := tmp_path / "a.h5", "w") as file:
            file.create_dataset("points", (63, 2), "f8", fillvalue=fill)[:60] = points
        return path

    for fill in (0, -9999, 9.969209968386869e36):
        with pytest.raises(InputError, match=r"row 60 .*--drop-invalid"):
            read(partly(fill)).compute()
        found = read(partly(fill), drop_invalid=True).compute()
        assert_array_equal(found, np.r_[points, np.full((3, 2), np.nan)])


@pytest.mark.parametrize("kind", ["f4", "f8", "i4"])
def test_what_netcdf_masks_is_missing(kind, points, tmp_path):
    is_masked = np.arange(60) % 10 == 3
    with netCDF4.Dataset(path := tmp_path / "a.h5", "w") as file:
        file.createDimension("n", 60)
        for name, values in zip("xy", points.T * 100, strict=True):
            file.createVariable(name, kind, ("n",))[:] = np.ma.masked_where(is_masked, values)
    assert_array_equal(np.isnan(read(path, drop_invalid=True)[:, 0]), is_masked)
    points[3, 1] = np.float32(9.969209968386869e36)
    np.save(path := tmp_path / "converted.npy", points)
    with pytest.raises(InputError, match=r"row 3 .* missing"):
        estimate(path, **SETTINGS)


def test_columns_that_are_short_or_unwritten(points, tmp_path):
    x, y = points.T
    with pytest.raises(InputError, match="'z' is named as a coordinate, but it has 59 values"):
        read(path := save(tmp_path / "a.h5", x=x, y=y, z=x[:59]))
    assert_array_equal(read(path, "x,y"), points)
    with h5py.File(save(path, x=x, y=y), "a") as file:
        file.create_dataset("intensity", 60, "f8")
    assert_array_equal(read(path), points)


@pytest.mark.parametrize("form", ["fields", "packed and transposed"])
def test_unwritten_chunks_of_other_forms(form, points, tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        if form == "fields":
            table = np.rec.fromarrays([*points.T, [b"well"] * 60], names="x,y,note")
            file.create_dataset("points", 100, table.dtype, chunks=20)[:60] = table
        else:
            array = file.create_dataset("points", (2, 100), "f8", chunks=(1, 20))
            array[:, :60], array[0, 60:] = 2 * points.T, 1
            array.attrs["scale_factor"], array.dims[0].label = 0.5, "axis"
    assert_array_equal(read(path, drop_invalid=True), np.r_[points, np.full((40, 2), np.nan)])
