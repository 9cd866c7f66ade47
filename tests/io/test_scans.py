"""E57, PTX and PCD, and the returns of LAS."""

import struct
import warnings

import laspy
import lzf
import numpy as np
import plyfile
import pye57
import pytest
from helpers import logs, write_las
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from distkde import DistKDEWarning, InputError, append, estimate, export, read

SETTINGS = {"bandwidth": 0.5, "dim": 3}
TURN, SHIFT = Rotation.from_rotvec([0.2, -0.4, 1]), np.array([5e5, 4e6, 30])


@pytest.fixture
def local(rng):
    """In a scanner's frame, and exact in single precision."""
    return rng.integers(1, 4000, (60, 3)) / 1024


def test_returns_filter_las_for_runs_appends_and_exports(tmp_path, rng, store):
    numbers, counts = np.tile(np.array([[1, 1, 2, 3, 0], [1, 3, 3, 3, 0]], "u1"), 40)
    paths = [tmp_path / "a.laz", tmp_path / "b.laz"]
    first, second = (
        write_las(path, rng.random((200, 3)), return_number=numbers, number_of_returns=counts)
        for path in paths
    )
    is_first, is_last = np.tile(np.array([[1, 1, 0, 0, 1], [1, 0, 0, 1, 1]], bool), 40)
    assert_array_equal(read(paths[0], returns="first"), first[is_first])
    estimate(paths[0], returns="last", store=store, **SETTINGS)
    assert_array_equal(append(store, paths[1]).points, np.r_[first[is_last], second[is_last]])
    for source in (store, estimate(paths, returns="last", **SETTINGS)):
        export(source, tmp_path / "out.laz", overwrite=True)
        assert_array_equal(
            laspy.read(tmp_path / "out.laz").return_number, np.tile(numbers[is_last], 2)
        )
    with pytest.raises(InputError, match="returns is 'last' in the store"):
        estimate(paths, returns="first", store=store, **SETTINGS)
    with pytest.raises(InputError, match="'first' or 'last'"):
        read(paths[0], returns=1)


def test_e57_scans_are_posed_and_lose_invalid_returns(tmp_path, local):
    state = (np.arange(60) % 5 == 0).astype(np.int8) * 2
    fields = {f"cartesian{axis}": values for axis, values in zip("XYZ", local.T, strict=True)}
    fields["intensity"] = np.linspace(0, 1, 60, dtype="f4")
    with pye57.E57(str(path := tmp_path / "a.e57"), "w") as file:
        pose = {"rotation": np.roll(TURN.as_quat(), 1), "translation": SHIFT}
        file.write_scan_raw(fields | {"cartesianInvalidState": state}, **pose)
        file.write_scan_raw(fields)
    assert_allclose(read(path), np.r_[(TURN.apply(local) + SHIFT)[state == 0], local], 0, 1e-8)
    result = estimate(path, weights="intensity", **SETTINGS)
    assert result.length_unit == "m"
    assert_allclose(result.weight[48:], fields["intensity"])
    path.write_bytes(path.read_bytes()[:-1500])
    with pytest.raises(InputError, match="cannot be read as E57"):
        read(path)
    assert path.exists()


def test_e57_in_spherical_coordinates(tmp_path):
    library, path = pye57.libe57, tmp_path / "a.e57"
    columns = {"Range": [2, 3, 9], "Azimuth": [np.pi / 2, 0, 0], "Elevation": [0, np.pi / 2, 0]}
    columns = {f"spherical{name}": np.array(each, float) for name, each in columns.items()}
    columns["sphericalInvalidState"] = np.array([0.0, 0, 1])
    with pye57.E57(str(path), "w") as file:
        image = file.image_file
        record, scan = library.StructureNode(image), library.StructureNode(image)
        buffers = library.VectorSourceDestBuffer()
        for name, values in columns.items():
            record.set(name, library.FloatNode(image, 0.0))
            buffers.append(library.SourceDestBuffer(image, name, values, 3, True, True))
        points = library.CompressedVectorNode(image, record, library.VectorNode(image, True))
        scan.set("points", points)
        file.data3d.append(scan)
        writer = points.writer(buffers)
        writer.write(3)
        writer.close()
    assert_allclose(read(path), [[0, 2, 0], [0, 0, 3]], atol=1e-12)


def ptx_text(local):
    matrix = np.block([[TURN.as_matrix().T, np.zeros((3, 1))], [SHIFT, 1]])
    rows = np.c_[local * (np.arange(60) % 5 > 0)[:, None], np.full(60, 0.5), np.full((60, 3), 9)]
    numbers = [SHIFT, *matrix[:3, :3], *matrix, *rows]
    return "6\n10\n" + "".join(" ".join(f"{v:.17g}" for v in row) + "\n" for row in numbers)


@pytest.mark.parametrize(
    "save",
    [
        str.encode,
        lambda text: text.replace("\n", " \r\n").encode("utf-8-sig") + b"\r\n\r\n",
        lambda text: text.replace(" ", "\t").replace(".", ",").encode("utf-16"),
        lambda text: text.replace("\n", "\r").rstrip().encode(),
    ],
)
def test_ptx_as_people_save_it(save, tmp_path, local):
    (path := tmp_path / "a.ptx").write_bytes(save(ptx_text(local) * 2))
    expected = (TURN.apply(local) + SHIFT)[np.arange(60) % 5 > 0]
    assert_allclose(read(path), np.r_[expected, expected], 0, 1e-8)
    assert (read(path, "intensity,blue") == [0.5, 9]).all()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda lines: lines[:-3], "lacks 3 of 60"),
        (lambda lines: lines[:5], "within a header"),
        (lambda lines: [*lines, "1 2 3 0.5"], "line 71 should be part of a PTX header"),
        (
            lambda lines: [*lines[:20], "1 2 x 4", *lines[21:]],
            "line 21 should start with 3 numbers",
        ),
        (lambda lines: [*lines[:20], "1 2 nan 4", *lines[21:]], "line 21 .* not finite"),
        (lambda lines: [*lines[:6], "1 0 0 7", *lines[7:]], "transposed"),
        (lambda lines: [], "no points"),
    ],
)
def test_a_damaged_ptx(damage, message, tmp_path, local):
    (path := tmp_path / "a.ptx").write_text("\n".join(damage(ptx_text(local).splitlines())))
    with pytest.raises(InputError, match=message):
        read(path).compute()


def write_pcd(path, points, encoding, height=1):
    """With a field of several values before the coordinates, and one after."""
    dtype = [("signature", "<u2", 3), *((axis, "<f4") for axis in "xyz"), ("intensity", "<f8")]
    rows = np.zeros(count := len(points), dtype)
    rows["signature"], rows["intensity"] = [1, 2, 3], np.arange(count)
    rows["x"], rows["y"], rows["z"] = points.T
    body = rows.tobytes()
    if encoding == "ascii":
        lines = (
            f"1 2 3 {x!r} {y!r} {z!r} {at}\r\n" for at, (x, y, z) in enumerate(points.tolist())
        )
        body = "".join(lines).encode()
    elif encoding == "binary_compressed":
        plain = b"".join(rows[name].tobytes() for name in rows.dtype.names)
        packed = lzf.compress(plain, 2 * len(plain))
        body = struct.pack("<II", len(packed), len(plain)) + packed
    path.write_bytes(
        "# .PCD v.6\nVERSION .6\nFIELDS signature x y z intensity\nSIZE 2 4 4 4 8\nTYPE U F F F F\n"
        f"COUNT 3 1 1 1 1\nWIDTH {count // height}\nHEIGHT {height}\nPOINTS {count}\n"
        f"DATA {encoding}\n".encode()
        + body
    )


@pytest.mark.parametrize("encoding", ["ascii", "binary", "binary_compressed"])
def test_pcd_in_each_encoding(encoding, tmp_path, local):
    write_pcd(path := tmp_path / "a.pcd", local, encoding)
    assert_array_equal(read(path), local)
    assert_array_equal(read(path, "intensity")[:, 0], np.arange(60))
    path.write_bytes(
        path.read_bytes()[:-200].rpartition(b"\n")[0]
        if encoding == "ascii"
        else path.read_bytes()[:-200]
    )
    with pytest.raises(InputError, match="cut off"):
        read(path).compute()

    local[7] = np.nan
    write_pcd(path, local, encoding)
    with pytest.raises(InputError, match="row 7"):
        read(path).compute()
    write_pcd(path, local, encoding, height=6)
    with logs("1 rows .* pixels with no return"):
        assert_array_equal(estimate(path, **SETTINGS).points, local)


@pytest.mark.parametrize("suffix", ["pcd", "e57", "ptx", "gpkg", "geojson", "xlsx", "h5", "npz"])
@pytest.mark.parametrize("content", [b"", b"x,y\n1,2\n", bytes(range(256)) * 9])
def test_another_kind_of_file_is_refused_by_name(suffix, content, tmp_path):
    (path := tmp_path / f"a.{suffix}").write_bytes(content)
    with pytest.raises(InputError, match=f"a.{suffix}"):
        read(path).compute()


def test_real_scans(shared):
    ptx = read(shared("data/two_scans_posed.ptx")).compute()
    assert_allclose(ptx[:4], ptx[4:], 0, 1e-6)
    with pye57.E57(str(path := shared("data/two_scans_posed.e57"))) as file:
        scans = [file.read_scan(at, ignore_missing_fields=True) for at in range(2)]
    expected = [np.column_stack([each[f"cartesian{axis}"] for axis in "XYZ"]) for each in scans]
    assert_allclose(read(path), np.vstack(expected))
    with pytest.warns(DistKDEWarning, match="lost precision"):
        terrain = estimate(shared("data/terrain_compressed.pcd"), bandwidth=2, dim=2)
    assert terrain.n_points == 38_010


@pytest.mark.parametrize("encoding", ["ascii", "binary", "binary_compressed"])
def test_capital_letters_in_a_pcd_header(encoding, tmp_path, local):
    write_pcd(path := tmp_path / "a.pcd", local, encoding)
    header, data, body = path.read_bytes().partition(f"DATA {encoding}".encode())
    path.write_bytes((header + data).upper() + body)
    assert_array_equal(read(path), local)


def test_points_beyond_a_headers_count_are_refused(tmp_path, local):
    write_pcd(scan := tmp_path / "a.pcd", local, "ascii")
    scan.write_bytes(scan.read_bytes().replace(b" 60\n", b" 50\n"))
    with (joined := tmp_path / "a.npy").open("wb") as file:
        np.save(file, local[:50]), np.save(file, local[50:])
    for path in (scan, joined):
        with pytest.raises(InputError, match="goes on after the 50 points"):
            read(path).compute()


@pytest.mark.parametrize("name", ["a.las", "a.laz"])
@pytest.mark.parametrize(("point_format", "place"), [(1, 107), (6, 247)])
def test_a_stale_count_of_las_is_refused(name, point_format, place, tmp_path, rng):
    write_las(path := tmp_path / name, rng.random((60_000, 3)) * 99, point_format=point_format)
    assert len(read(path)) == 60_000
    data = bytearray(path.read_bytes())
    for count in (0, 4000, 50_000, 59_990):
        data[place : place + 4] = count.to_bytes(4, "little")
        path.write_bytes(data)
        with pytest.raises(InputError, match=f"goes on after the {count:,} points"):
            read(path)


@pytest.mark.parametrize("kind", ["ascii.ply", "binary.ply", "binary.pcd"])
def test_rows_beyond_the_count_of_ply_and_binary_pcd(kind, tmp_path, local):
    if (path := tmp_path / kind).suffix == ".pcd":
        write_pcd(path, local, "binary")
    else:
        vertices = plyfile.PlyElement.describe(np.rec.fromarrays(local.T, names="x,y,z"), "vertex")
        plyfile.PlyData([vertices], text="ascii" in kind).write(path)
    path.write_bytes((whole := path.read_bytes()) + bytes(999))
    with warnings.catch_warnings(action="error"):
        assert_array_equal(read(path), local)
    path.write_bytes(whole.replace(b" 60\n", b" 50\n"))
    with pytest.raises(InputError, match="goes on after the 50 points"):
        read(path).compute()
