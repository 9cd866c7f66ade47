"""PLY with list properties, in and before the vertices."""

import struct

import numpy as np
import plyfile
import pytest
from numpy.testing import assert_array_equal

from distkde import InputError, read
from distkde._io.readers import inputs, ply
from distkde._io.readers.text import reader as text

POINTS = np.random.default_rng(0).normal(size=(60, 3))
FORMS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
LISTS = {"views": ("uchar uint", "B", "I"), "scores": ("int float", "i", "f")}
ORDERS = ["x y z views", "views x y z", "z scores y views x", "x y z"]


def record(form, codes, values):
    if form == "ascii":
        return " ".join(map(str, values)).encode() + b"\n"
    return struct.pack(FORMS[form] + codes, *values)


def content(form, order, faces=0):
    header = ["ply", f"format {form} 1.0", f"element face {faces}"]
    header += ["property list ushort int vertex_indices", "property uchar flag"]
    header += [f"element vertex {len(POINTS)}"]
    for name in order.split():
        header += [f"property {f'list {LISTS[name][0]}' if name in LISTS else 'double'} {name}"]
    data = "\n".join([*header, "end_header", ""]).encode()
    for size in range(300, 300 + faces):
        data += record(form, f"H{size}iB", [size, *range(size), 1])
    for row, point in enumerate(POINTS.tolist()):
        codes, values = "", []
        for name in order.split():
            if name in LISTS:
                length = (row + len(name)) % 7
                codes += f"{LISTS[name][1]}{length}{LISTS[name][2]}"
                values += [length, *range(length)]
            else:
                codes += "d"
                values += [point["xyz".index(name)]]
        data += record(form, codes, values)
    return data


@pytest.mark.filterwarnings("ignore:loadtxt")  # plyfile, on empty lists
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("faces", [0, 3])
def test_lists_are_stepped_over(form, order, faces, tmp_path, monkeypatch):
    (path := tmp_path / "a.ply").write_bytes(content(form, order, faces))
    assert_array_equal(plyfile.PlyData.read(path)["vertex"]["y"], POINTS[:, 1])
    assert_array_equal(read(path), POINTS)
    monkeypatch.setattr(ply, "_BLOCK_BYTES", 37)
    monkeypatch.setattr(text, "_BLOCK_BYTES", 200)
    monkeypatch.setattr(inputs, "batch_rows", lambda width: 25)
    assert_array_equal(read(path), POINTS)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("lost", [2, 200, 1500, 5000])
def test_cut_off(form, lost, tmp_path):
    (path := tmp_path / "a.ply").write_bytes(content(form, "x y z views", 3)[:-lost])
    with pytest.raises(InputError, match="cut off"):
        read(path)


def test_blank_lines_and_windows_line_ends(tmp_path):
    data = content("ascii", "z scores y views x", 2).replace(b"\n", b" \r\n\r\n")
    (path := tmp_path / "a.ply").write_bytes(data)
    assert_array_equal(read(path), POINTS)


@pytest.mark.parametrize(
    ("form", "message"), [("ascii", "length of a list"), ("binary_big_endian", "negative length")]
)
def test_a_negative_length(form, message, tmp_path):
    data = content(form, "x y z scores").replace(b"vertex 60", b"vertex 61")
    (path := tmp_path / "a.ply").write_bytes(data + record(form, "dddi", [1, 2, 3, -1]))
    with pytest.raises(InputError, match=message):
        read(path)
