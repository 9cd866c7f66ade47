"""Text as people save it gives the clean result, or a message that names the cause."""

import gzip

import numpy as np
import pandas as pd
import pytest
from helpers import logs
from numpy.testing import assert_array_equal

from distkde import InputError, estimate, read
from distkde._io.readers.text import reader as text

POINTS = np.round(np.random.default_rng(0).normal(scale=2000, size=(40, 3)), 2)


def rows(pattern="{x},{y},{z}", end="\n"):
    return "".join(
        pattern.format(x=x, y=y, z=z, n=n) + end for n, (x, y, z) in enumerate(POINTS.tolist())
    )


CLEAN = "x,y,z\n" + rows()
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "plain.csv": CLEAN,
    "headless.csv": rows(),
    "no-last-newline.csv": CLEAN.rstrip(),
    "bom.csv": CLEAN.encode("utf-8-sig"),
    "bom-headless.csv": rows().encode("utf-8-sig"),
    "utf16.txt": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16-unmarked.csv": CLEAN.encode("utf-16-be"),
    "cp1252.csv": ("Straße,x,y,z\n" + rows("Zürich,{x},{y},{z}")).encode("cp1252"),
    "shift-jis.csv": ("名前,x,y,z\n" + rows("表示,{x},{y},{z}")).encode("shift-jis"),
    "european.csv": EUROPEAN,
    "european-headless.csv": EUROPEAN.partition("\n")[2],
    "european-tabs.tsv": EUROPEAN.replace(";", "\t"),
    "european-quoted.csv": "x,y,z\n"
    + rows('"{x}";"{y}";"{z}"').replace(".", ",").replace(";", ","),
    "thousands.csv": "x,y,z\n" + rows('"{x:,.2f}","{y:,.2f}","{z:,.2f}"'),
    "excel-sep.csv": "sep=;\n" + EUROPEAN,
    "crlf.csv": CLEAN.replace("\n", "\r\n"),
    "cr.csv": CLEAN.replace("\n", "\r"),
    "padded.csv": "x , y , z\n" + rows(" {x} , {y} , {z} "),
    "trailing-comma.csv": "x,y,z\n" + rows("{x},{y},{z},"),
    "spaces.xyz": rows("  {x:12}   {y:12} \t {z} "),
    "title.csv": "Survey of 2024, north field\n\n" + CLEAN,
    "title-padded.csv": "Survey,2024,\n,,\n" + CLEAN,
    "title-headless.xyz": "Scan number 7 of 12\n" + rows("{x} {y} {z}"),
    "comments.csv": "# made by 1,2,3\n" + CLEAN + "# 4,5,6\n",
    "banner.csv": "#####\n#NOTE 1,2,3\n" + CLEAN + "##### 4,5,6\n",
    "cloudcompare.txt": "//X,Y,Z,Intensity\n40\n" + rows("{x},{y},{z},7"),
    "numpy.txt": "# z y x\n" + rows("{z} {y} {x}"),
    "pandas.csv": "0,1,2\n" + rows(),
    "empty-rows.csv": "x,y,z\n\n" + rows(end="\n,,\n\n"),
    "quoted.csv": '"name","Z","Y","X"\n' + rows('"a, ""b""\nc","{z}",{y},{x}'),
    "unused-na.csv": "id,X (m),Y (m),Z (m),note\n" + rows("#{n},{x},{y},{z},NA"),
    "minus.csv": CLEAN.replace("-", "\u2212"),
    "seven.xyz": rows("{x} {y} {z} 100 255 0 {n}"),
    "count.pts": "40\n" + rows("{x} {y} {z} -1035 97 59 38"),
    "zipped.csv.gz": gzip.compress(CLEAN.encode("utf-16")),
}


def save(folder, name, content):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SAVED)
def test_saved_forms(name, tmp_path):
    assert_array_equal(read(save(tmp_path, name, SAVED[name])), POINTS)


@pytest.mark.parametrize(
    "name",
    [
        "plain.csv",
        "crlf.csv",
        "empty-rows.csv",
        "spaces.xyz",
        "quoted.csv",
        "utf16.txt",
        "title.csv",
    ],
)
def test_lines_that_straddle_blocks_and_parts(name, tmp_path, monkeypatch):
    path = save(tmp_path, name, SAVED[name])
    monkeypatch.setattr(text, "_BLOCK_BYTES", 200)
    monkeypatch.setattr(text, "_PART_BYTES", 331)
    assert_array_equal(read(path), POINTS)


def test_the_line_is_named_in_a_later_part(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_PART_BYTES", 331)
    with pytest.raises(InputError, match="line 42"):
        read(save(tmp_path, "late.csv", CLEAN + "1,nan,3\n"))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("gap.csv", CLEAN + "1,,3\n", r"gap.csv, line 42 \(row 40.*--drop-invalid"),
        ("first.csv", "x,y,z\nNA,NA,NA\n" + rows(), "line 2"),
        ("first-headless.csv", "1,oops,3\n" + rows(), "line 1.*'oops'"),
        ("short-first.csv", "1.5,2\n" + rows(), "line 1.*2 fields"),
        ("failed-cell.csv", CLEAN + "#DIV/0!,2,3\n", "line 42.*'#DIV/0!'"),
        ("failed-first.csv", "x,y,z\n#WERT!,2,3\n" + rows(), "line 2.*'#WERT!'"),
        ("narrow-cell.csv", CLEAN + "#####,2,3\n", "line 42.*'#####'"),
        ("infinite.csv", CLEAN + "1,inf,3\n", "line 42"),
        ("shifted.csv", CLEAN + "1,2,5,3\n", "line 42.*4 fields"),
        ("unclosed.csv", "x,y,z,note\n" + rows("{x},{y},{z},a") + '1,2,3,"b\n4,5,6,c\n', "quote"),
        ("mixed.csv", EUROPEAN + "1.5;2;3\n", "line 42.*decimal mark"),
        ("thousands.tsv", "x\ty\n1,234\t5,678\n9,876\t1,000\n", "ambiguous.*--decimal"),
        ("one-column.csv", "height\n1,5\n2,25\n3,75\n", "ambiguous.*--decimal"),
        ("commas.csv", CLEAN.replace(".", ","), "header has 3 names"),
        ("seven.csv", rows("{x},{y},{z},100,255,0,3"), "--columns"),
        ("seven.txt", rows("{x} {y} {z} 0.1 0.2 0.3 0.4"), "--columns"),
        ("numbered.csv", rows("{n},{x},{y}"), "counts rows"),
        ("intensity.csv", "a,b,Intensity\n" + rows(), "--columns"),
        ("places.csv", "Lat,Lon,z\n" + rows(), "latitude past 90"),
        ("totals.csv", "name,x,y,z\n" + rows("a,{x},{y},{z}") + "Total,1,2,3\n", "row of totals"),
        ("twice.csv", "x,X,y\n" + rows(), "several columns"),
        ("cut.pts", "41\n" + rows("{x} {y} {z}"), "promises 41"),
        ("cut.csv.gz", gzip.compress(CLEAN.encode())[:-30], "cut off"),
        ("empty.csv", "", "no points"),
        ("header.csv", "x,y,z\n", "no points"),
        ("binary.csv", bytes(range(256)) * 4, "not text"),
        ("long.csv", "1," * 2**20, "longer than the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "",
)
def test_refused(name, content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(save(tmp_path, name, content)).compute()


def test_a_stated_decimal_mark_settles_it(tmp_path):
    path = save(tmp_path, "points.tsv", "x\ty\n1,234\t5,678\n")
    assert read(path, decimal=",").compute().tolist() == [[1.234, 5.678]]
    assert read(path, decimal=".").compute().tolist() == [[1234, 5678]]


def test_unnamed_extra_columns_are_not_taken_in_silence(tmp_path):
    with logs("taking columns 0, 1, 2, 3"):
        assert read(save(tmp_path, "four.csv", rows("{x},{y},{z},{x}"))).shape == (40, 4)


def test_dropped_rows_keep_the_output_aligned(tmp_path):
    lines = CLEAN.splitlines(keepends=True)
    path = save(tmp_path, "gaps.csv", "".join([*lines[:4], "1,NA,3\n", *lines[4:], "oops,2,3\n"]))
    settings = {"dim": 3, "bandwidth": 4000}
    result, clean = estimate(path, drop_invalid=True, **settings), estimate(POINTS, **settings)
    assert np.flatnonzero(np.isnan(result.density)).tolist() == [3, 41]
    assert result.n_points == 40 and not result.inside[3]
    assert_array_equal(result.density.dropna("point"), clean.density)


ESRI = "ncols 3\nnrows 40\nxllcorner 10\nyllcorner 20\ncellsize 2\nNODATA_value -9999\n"
CELLS = rows("{x} {y} {z}")
RASTERS = {
    "esri.asc": ESRI + CELLS,
    "upper.txt": (ESRI.upper() + CELLS).replace("\n", "\r\n").encode("utf-16"),
    "centre.xyz": "nrows\t40\nncols\t1\nxllcenter 1\nyllcenter 2\ndx 1\ndy 2\n" + rows("{z}"),
    "zipped.asc.gz": gzip.compress((ESRI + CELLS).encode()),
    "resaved.csv": (ESRI + CELLS).replace(" ", ","),
    "grass.asc": "north: 45N\nsouth: 44N\neast: 3E\nwest: 2E\nrows: 40\ncols: 3\n" + CELLS,
    "surfer.dat": "DSAA\n3 40\n0 2\n0 39\n-5 5\n" + CELLS,
    "zmap.dat": "! made today\n@top HEADER, GRID, 3\n15, 1e30, , 4, 1\n@\n" + CELLS,
}


@pytest.mark.parametrize("name", RASTERS)
def test_rasters_are_refused(name, tmp_path):
    with pytest.raises(InputError, match=r"is a raster.*Convert"):
        read(save(tmp_path, name, RASTERS[name]))


@pytest.mark.parametrize("title", ["ncols 3\nnrows 40\n", "North: 5\nSouth: 1\n"])
def test_a_title_alone_makes_no_raster(title, tmp_path):
    assert_array_equal(read(save(tmp_path, "a.asc", title + CELLS)), POINTS)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("pair", ["X,Y", "Easting,Northing"])
@pytest.mark.parametrize(
    "height",
    ["Z", "Elevation", "Elev.", "ALT", "H", "Height [m]", "altitude_meters", "Z_mm", "OrthoHeight"],
)
def test_any_pair_takes_any_height(pair, height, tmp_path):
    path = save(tmp_path, "a.csv", f"{height},id,{pair}\n" + rows("{z},{n},{x},{y}"))
    assert_array_equal(read(path), POINTS)
    pd.read_csv(path).to_parquet(tmp_path / "a.parquet")
    assert_array_equal(read(tmp_path / "a.parquet"), POINTS)


@pytest.mark.parametrize("pair", ["x,y", "easting,northing"])
def test_several_heights(pair, tmp_path):
    def read_with(names):
        return read(save(tmp_path, "a.csv", f"{pair},{names}\n" + rows("{x},{y},1,2,{z}")))

    assert_array_equal(read_with("height,elevation,z"), POINTS)
    for names in ("a,height,elevation", "a,width,height"):
        with pytest.raises(InputError, match="--columns"):
            read_with(names)
    with logs("'tree_height' is not taken"):
        assert_array_equal(read_with("a,b,tree_height"), POINTS[:, :2])


def table(*columns, end=""):
    lines = np.column_stack(columns).tolist()
    return "".join(" ".join(f"{value:.10g}" for value in line) + end + "\n" for line in lines)


COUNT = np.arange(40)
MILLIMETRES = np.round(POINTS * 100)
NUMBERED = {
    "from-one": table(COUNT + 1, POINTS),
    "gaps": table(1000 + np.cumsum(COUNT % 9 + 1), POINTS),
    "unsorted": table(COUNT * 17 % 40, POINTS),
    "described": table(COUNT + 5000, POINTS, end=" TREE"),
    "millimetres": table(np.cumsum(COUNT % 3 + 1), MILLIMETRES),
    "grid": table(COUNT, COUNT // 8, COUNT % 8, POINTS[:, 2]),
    "lettered": rows("P{n} {x} {y} {z}"),
    "headed": "Pt N E Z\n" + table(COUNT * 10, MILLIMETRES),
}
GENUINE = {
    "three": (COUNT, POINTS[:, :2]),
    "grid": (COUNT % 8, COUNT // 8, POINTS[:, :2]),
    "one-line": (COUNT, 0 * COUNT + 0.5, POINTS[:, :2]),
    "by-columns": (COUNT // 8, COUNT % 8 / 4, POINTS[:, :2]),
    "millimetres": (abs(MILLIMETRES), COUNT),
    "sorted": (np.sort(abs(MILLIMETRES[:, 0])), MILLIMETRES),
}


@pytest.mark.parametrize("name", NUMBERED)
def test_a_leading_point_number_is_asked_about(name, tmp_path):
    path = save(tmp_path, "a.xyz", NUMBERED[name])
    with pytest.raises(InputError, match=r"point number.*--columns"):
        read(path)
    assert read(path, columns="1,2,3").shape == (40, 3)


@pytest.mark.parametrize("name", GENUINE)
def test_a_whole_x_is_no_point_number(name, tmp_path):
    path = save(tmp_path, "a.xyz", table(*GENUINE[name]))
    assert_array_equal(read(path), np.column_stack(GENUINE[name])[:, :3])


@pytest.mark.parametrize("delimiter", ["\t", ",", ";"])
def test_empty_last_columns(delimiter, tmp_path):
    lines = [
        ["x", "y", "remark", "checked"],
        *([*map(repr, p), "", ""] for p in POINTS[:, :2].tolist()),
    ]
    path = save(tmp_path, "a.txt", "".join(delimiter.join(each) + "\n" for each in lines))
    assert_array_equal(read(path), POINTS[:, :2])


def test_comments_that_could_be_rows_are_refused(tmp_path):
    lines = (f"{'#' * (at == 7)}{at},{x!r},{y!r}\n" for at, (x, y, _) in enumerate(POINTS.tolist()))
    path = save(tmp_path, "a.csv", "id,x,y\n" + "".join(lines))
    with pytest.raises(InputError, match=r"line 9 .* is '#7,.* may be a comment"):
        read(path).compute()
    assert len(read(path, drop_invalid=True).compute()) == len(POINTS) - 1


@pytest.mark.parametrize("delimiter", ["\t", ",", ";"])
def test_text_that_holds_more_numbers_than_the_coordinates(delimiter, tmp_path):
    rows = (
        [f"{at} well 2 of 3 east", *map(repr, p)] for at, p in enumerate(POINTS[:, :2].tolist())
    )
    text = "".join(delimiter.join(each) + "\n" for each in (["name", "x", "y"], *rows))
    assert_array_equal(read(save(tmp_path, "a.txt", text)), POINTS[:, :2])
