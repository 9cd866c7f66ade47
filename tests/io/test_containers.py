"""Workbooks, HDF5 and .npz."""

import datetime
from zipfile import ZIP_DEFLATED, ZipFile

import h5py
import numpy as np
import openpyxl
import pytest
from helpers import report
from numpy.testing import assert_allclose, assert_array_equal

from distkde import InputError, estimate, read
from distkde._io.readers import inputs


@pytest.fixture
def points(rng):
    return rng.random((50, 3)).round(6)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(list(row))
    book.save(path)
    return path


def test_a_sheet_as_people_lay_it_out(points, tmp_path):
    day = datetime.date(2020, 1, 2)
    rows = [[None, day, y, 'the "old"\nwell', f" {x} ", z] for x, y, z in points.tolist()]
    rows.insert(20, [])
    top = [["Survey of 2020"], [], [None, "Day", "Y (m)", "Note", "X (m)", "Elevation"]]
    path = workbook(tmp_path / "a.xlsx", notes=[["Read me"], ["Version", 2]], data=top + rows)
    assert_array_equal(read(path), points)
    rows[30][2] = "#N/A"
    with pytest.raises(InputError, match="row 34 of the sheet 'data'"):
        read(workbook(path, data=top + rows)).compute()


def test_numbers_typed_as_text_with_decimal_commas(points, tmp_path):
    typed = [[f"{value:.6f}".replace(".", ",") for value in row] for row in points]
    assert_array_equal(read(workbook(tmp_path / "a.xlsx", data=["xyz", *typed])), points)
    lone = workbook(tmp_path / "b.xlsx", data=[["depth of well"], *(row[:1] for row in typed)])
    assert_array_equal(read(lone), points[:, :1])


def test_several_sheets_with_data_are_asked_about(points, tmp_path, cli, store):
    path = workbook(tmp_path / "a.xlsx", north=points.tolist(), south=points[:30, :2].tolist())
    with pytest.raises(InputError, match=r"'north', 'south'.*--sheet"):
        read(path)
    flags = ("--sheet", "south", "--bandwidth", 0.5, "--dim", 2, "--json")
    assert report(cli("run", path, "-o", store, *flags))["n_points"] == 30
    with pytest.raises(InputError, match="layer is 'south' in the store"):
        estimate(path, layer="north", store=store, bandwidth=0.5, dim=2)
    with pytest.raises(InputError, match="no sheet of it holds any"):
        read(workbook(path, notes=[["nothing yet"]]))
    with pytest.raises(InputError, match="--layer applies to"):
        estimate(points, layer="north")


def save(path, **arrays):
    if path.suffix == ".npz":
        np.savez_compressed(path, **arrays)
        return path
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=array, compression="gzip" if np.ndim(array) else None)
    return path


@pytest.mark.parametrize("suffix", ["h5", "npz"])
def test_arrays_are_found_or_asked_for(suffix, points, tmp_path, monkeypatch):
    monkeypatch.setattr(inputs, "batch_rows", lambda _: 16)
    path, (x, y, z) = tmp_path / f"a.{suffix}", points.T
    assert_array_equal(read(save(path, cloud=np.asfortranarray(points), labels=x, seed=3)), points)
    assert_array_equal(read(save(path, points=points.astype(">f8"), normals=-points)), points)
    assert_array_equal(read(save(path, values=x)), points[:, :1])
    assert_array_equal(read(save(path, table=np.rec.fromarrays([z, y, x], names="z,y,x"))), points)
    result = estimate(save(path, Y=y, X=x, mass=z), weights="mass", bandwidth=0.5, dim=2)
    assert_array_equal(np.c_[result.points, result.weight], points)
    save(path, **{"scan/one": points, "scan/two": points[:9]})
    with pytest.raises(InputError, match=r"'scan/one', 'scan/two'.*--layer"):
        read(path)
    assert_array_equal(read(path, layer="/scan/two"), points[:9])
    with pytest.raises(InputError, match="no array of it holds any"):
        read(save(path, volume=np.zeros((2, 2, 2))))
    with pytest.raises(InputError, match="transposed"):
        read(save(path, cloud=np.zeros((3, 500))))
    path.write_bytes(save(path, cloud=points).read_bytes()[:-300])
    with pytest.raises(InputError, match="cut off"):
        read(path).compute()


def test_packed_hdf5_is_unpacked(points, tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["points"] = np.round(points * 1e6).astype("i4")
        file["points"].attrs["scale_factor"] = np.array([1e-6])
    assert_allclose(read(path), points)


def test_pickled_objects_are_never_loaded(tmp_path):
    np.savez(path := tmp_path / "a.npz", points=np.array([[1, None]] * 9, object))
    with pytest.raises(InputError, match="no points"):
        read(path)


def edited(path, old, new):
    with ZipFile(path) as book:
        members = {name: book.read(name) for name in book.namelist()}
    assert any(old in content for content in members.values())
    with ZipFile(path, "w", ZIP_DEFLATED) as book:
        for name, content in members.items():
            book.writestr(name, content.replace(old, new))
    return path


def test_rows_of_a_sheet_that_look_like_comments(points, tmp_path):
    rows = [[f"#{at}" if at % 7 == 3 else at, *row] for at, row in enumerate(points.tolist())]
    rows[5][0], rows[6][0] = "// again", "% of it"
    rows.insert(9, ["# second day"])
    assert_array_equal(read(workbook(tmp_path / "a.xlsx", data=[["tag", *"xyz"], *rows])), points)


@pytest.mark.parametrize("stored", [b"", b"<v>0</v>"])
def test_formulas_that_were_never_computed(stored, points, tmp_path):
    rows = points.tolist()
    rows[20] = ["=A2", "=B2", "=C2"]
    path = edited(
        workbook(tmp_path / "a.xlsx", data=["xyz", *rows]), b"</f><v />", b"</f>" + stored
    )
    with pytest.raises(InputError, match=r"row 22 .* never computed"):
        read(path).compute()
    points[20] = np.nan
    assert_array_equal(read(path, drop_invalid=True), points)


def test_a_sheet_whose_last_columns_are_empty(points, tmp_path):
    path = workbook(tmp_path / "a.xlsx", data=[[*"xyz", "remark", "checked"], *points.tolist()])
    assert_array_equal(read(path), points)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (b'<row r="999999999999"><c><v>1</v></c></row>', "far below or beside"),
        (b'<row><c r="XFD9"><v>1</v></c></row>' * 9000, "far below or beside"),
        (b" " * 2**26, "declares"),
    ],
    ids=["far row", "far column", "padding"],
)
def test_a_small_workbook_of_absurd_size(row, message, points, tmp_path):
    path = workbook(tmp_path / "a.xlsx", data=["xyz", *points.tolist() * 7])
    edited(path, b"</c></row></sheetData>", b"</c></row>" + row + b"</sheetData>")
    with pytest.raises(InputError, match=message):
        read(path).compute()


def test_an_npz_that_declares_more_than_it_holds(points, tmp_path):
    path = save(tmp_path / "a.npz", points=points)
    with pytest.raises(InputError, match="declares"):
        read(edited(path, b"(50, 3), }" + b" " * 9, b"(50000000000, 3), }"))
