"""Binary formats, several files, and the globe."""

import errno
import itertools
import ntpath
import os
import struct
from types import SimpleNamespace

import laspy
import lazrs
import numpy as np
import pandas as pd
import plyfile
import pytest
from helpers import assert_same, contents, open_plain, report, write_las
from numpy.testing import assert_allclose, assert_array_equal

from distkde import InputError, append, datasets, estimate, read
from distkde._files import locations
from distkde._files.local import LocalStorage

POINTS = datasets.hemisphere(500).points * 100
SETTINGS = {"bandwidth": 20, "dim": 2}


def write_ply(path, **style):
    vertices = np.zeros(len(POINTS), [("red", "u1"), ("z", "f8"), ("y", "f8"), ("x", "f8")])
    vertices["x"], vertices["y"], vertices["z"] = POINTS.T
    faces = np.array([([0, 1, 2],)] * 3, [("vertex_indices", "i4", (3,))])
    named = {"camera": np.zeros(2, [("focus", "f4")]), "vertex": vertices, "face": faces}
    plyfile.PlyData(
        [plyfile.PlyElement.describe(data, name) for name, data in named.items()], **style
    ).write(path)


def write_any(path):
    if path.suffix in (".las", ".laz"):
        return write_las(path, POINTS)
    if path.suffix == ".ply":
        write_ply(path, text=path.stem == "text", byte_order=">" if path.stem == "big" else "<")
    elif path.suffix == ".parquet":
        pd.DataFrame(POINTS, columns=["X", "Y", "Z"]).assign(note="a").to_parquet(
            path, row_group_size=70
        )
    else:
        np.save(path, POINTS)
    return POINTS


@pytest.mark.parametrize(
    "name", ["a.las", "a.laz", "text.ply", "big.ply", "little.ply", "a.parquet", "a.npy"]
)
def test_whole_and_cut_off(name, tmp_path):
    path = tmp_path / name
    expected = write_any(path)
    assert_array_equal(read(path), expected)
    assert_array_equal(estimate(path, **SETTINGS).points, expected)
    data = path.read_bytes()
    for size in (len(data) * 2 // 3, 60, 0):
        path.write_bytes(data[:size])
        with pytest.raises(InputError, match=name):
            read(path).compute()


@pytest.mark.parametrize("name", ["a.las", "a.laz"])
@pytest.mark.parametrize("claimed", [600, 4 * 10**12])
def test_a_header_that_claims_too_many_points(name, claimed, tmp_path):
    write_las(path := tmp_path / name, POINTS)
    data = bytearray(path.read_bytes())
    struct.pack_into("<Q", data, 247, claimed)
    path.write_bytes(data)
    with pytest.raises(InputError, match=f"promises {claimed:,} points"):
        read(path)


def test_classes_and_a_column_of_weights(tmp_path, rng):
    classes, intensity = (
        rng.choice([1, 2, 6], 500).astype("u1"),
        rng.integers(1, 99, 500).astype("u2"),
    )
    points = write_las(tmp_path / "a.laz", POINTS, classification=classes, intensity=intensity)
    result = estimate(tmp_path / "a.laz", classes=[2, 6], weights="Intensity", **SETTINGS)
    assert_same(result, estimate(points[classes > 1], weights=intensity[classes > 1], **SETTINGS))
    assert_array_equal(
        read(tmp_path / "a.laz", columns="z,0", classes=2), points[classes == 2][:, [2, 0]]
    )
    with pytest.raises(InputError, match="no points"):
        estimate(tmp_path / "a.laz", classes=9, **SETTINGS)


def test_a_file_with_an_array_of_weights(tmp_path, rng):
    np.save(tmp_path / "a.npy", POINTS[:200])
    np.savetxt(tmp_path / "b.xyz", POINTS[200:])
    weights = rng.random(500)
    assert_same(
        estimate(tmp_path, weights=weights, **SETTINGS),
        estimate(POINTS, weights=weights, **SETTINGS),
    )


def test_folders_and_globs_are_one_cloud(tmp_path):
    np.save(tmp_path / "a.npy", POINTS[:200])
    pd.DataFrame(POINTS[200:], columns=list("xyz")).to_csv(tmp_path / "b.csv", index=False)
    for given in (
        tmp_path,
        tmp_path / "*",
        [tmp_path / "a.npy", tmp_path / "*.csv", tmp_path / "a*"],
    ):
        result = estimate(given, store=tmp_path / "out.zarr", **SETTINGS)
        assert_array_equal(result.points, POINTS)
        assert [(each["first_row"], each["rows"]) for each in result.sources] == [
            (0, 200),
            (200, 300),
        ]


def test_different_crs_are_not_merged(tmp_path, store):
    for index, epsg in enumerate((32632, 32633, None)):
        write_las(tmp_path / f"{index}.las", POINTS + index, epsg=epsg)
    with pytest.raises(InputError, match="different CRS"):
        read(tmp_path)
    assert estimate(tmp_path / "0.las", store=store, **SETTINGS).length_unit == "m"
    with pytest.raises(InputError, match="different CRS"):
        append(store, tmp_path / "1.las")
    with pytest.raises(InputError, match="has no CRS"):
        append(store, tmp_path / "2.las")
    assert append(store, tmp_path / "2.las", crs=32632).n_points == 1000


def test_the_globe_has_no_seam(cli, tmp_path, store):
    lon, lat = datasets.disk(2000).points.T * 5
    for name, centre in (("seam", 180), ("greenwich", 0)):
        pd.DataFrame({"Latitude": lat, "Longitude": (lon + centre + 180) % 360 - 180}).to_csv(
            tmp_path / f"{name}.csv"
        )
    summary = report(
        cli("run", tmp_path / "seam.csv", "-o", store, "--lonlat", "--bandwidth", 100, "--json")
    )
    assert (summary["dim"], summary["length_unit"]) == (2, "km")
    seam = open_plain(store)
    assert_allclose(
        seam.density,
        estimate(tmp_path / "greenwich.csv", lonlat=True, bandwidth=100).density,
        rtol=1e-9,
    )
    assert np.mean(1 / seam.density) == pytest.approx(np.pi * (5 * 111.2) ** 2, rel=0.08)
    assert_allclose(append(store, [[0, 90]]).points[-1], [0, 0, 6371.0088], atol=1e-9)


def test_degrees_are_never_lengths_in_silence(tmp_path):
    write_las(tmp_path / "a.las", POINTS / 10, epsg=4326, point_format=3)
    for columns in (None, "x,y", "y,x"):
        assert_array_equal(read(tmp_path / "a.las", columns), read(tmp_path / "a.las", lonlat=True))
    with pytest.raises(InputError, match="take no further coordinate"):
        read(tmp_path / "a.las", "x,y,z")
    assert_allclose(np.linalg.norm(read(tmp_path / "a.las", lonlat=True), axis=1), 6371.0088)
    with pytest.raises(InputError, match=r"row 1.*latitude past 90"):
        estimate([[10, 20], [20, 91]], lonlat=True, bandwidth=100)


@pytest.mark.parametrize(
    ("name", "count", "is_lonlat"),
    [
        ("autzen_trim.laz", 110_000, False),
        ("plane.laz", 28_185, False),
        ("simple1_3.las", 999, False),
        ("lidar_sweep_binary.ply", 69_792, False),
        ("leica_test.pts", 19, False),
        ("sbet_trajectory.txt", 14_600, False),
        ("pointsCycloOctane.mat", 6040, False),
        ("epsg_4326.las", 5380, True),
        ("earthquakes-23k.csv", 23_412, True),
        ("airports.csv", 3376, True),
    ],
)
@pytest.mark.slow
def test_real_files_with_no_settings(name, count, is_lonlat, shared, cli, store):
    words = ["run", shared(f"data/{name}"), "-o", store, "--json"]
    summary = report(cli(*words))
    assert (summary["n_points"], summary["lonlat"]) == (count, is_lonlat)
    assert (open_plain(store).density > 0).all()


def test_copc(tmp_path, cli, store):
    """What sets COPC apart for a reader: chunks of varying size, and its own records."""
    points = datasets.hemisphere(60_000).points * 100
    expected = write_las(tmp_path / "plain.las", points)
    las = laspy.read(tmp_path / "plain.las")
    layout = lazrs.LazVlr.new_for_compression(6, 0, True)
    las.header.vlrs.append(laspy.VLR("copc", 1, "COPC info", bytes(160)))
    las.header.vlrs.append(laspy.vlrs.known.LasZipVlr(layout.record_data()))
    las.header.are_points_compressed = True
    with (path := tmp_path / "a.copc.laz").open("wb+") as file:
        las.header.write_to(file)
        compressor = lazrs.LasZipCompressor(file, layout)
        compressor.compress_chunks(
            [part.tobytes() for part in np.split(las.points.array, [7, 31_000, 52_000])]
        )
        compressor.done()
    assert_array_equal(estimate(path, store=store, bandwidth=2, dim=2).points, expected)
    assert cli("export", store, tmp_path / "out.laz")[0] == 0
    assert_array_equal(laspy.read(tmp_path / "out.laz").xyz, expected)


def test_labels_and_indexes_of_data_frames(tmp_path):
    frame = pd.DataFrame(
        POINTS, columns=["a", "b", "c"], index=pd.Index(np.arange(500) ** 2, name="station")
    )
    frame.to_parquet(tmp_path / "a.parquet")
    assert_array_equal(read(tmp_path / "a.parquet"), POINTS)
    with pytest.raises(InputError, match="both a position and a name"):
        estimate(frame.set_axis([1, 2, 3], axis=1), columns=[1, 2], **SETTINGS)


def test_names_that_exist_are_not_patterns(tmp_path, monkeypatch):
    for folder in ("site [2024]", "site 2"):
        (tmp_path / folder / "deep").mkdir(parents=True)
    names = ["site [2024]/a[1].npy", "site [2024]/deep/a1.npy", "site 2/a1.npy"]
    for index, name in enumerate(names):
        np.save(tmp_path / name, [[index, 0]])
    monkeypatch.chdir(tmp_path / "site [2024]")
    for given, expected in (
        ("a[1].npy", [0]),
        ("*.npy", [0]),
        ("**/*.npy", [0, 1]),
        ("*/a[0-9].npy", [1]),
        ("../site*/a[1].npy", [2, 0]),
        ("../site [0-9]/*.npy", [2]),
        (".", [0, 1]),
    ):
        assert read(given).compute()[:, 0].tolist() == expected, given
    estimate(POINTS, store=tmp_path / "run1.zarr", **SETTINGS)
    before = contents(tmp_path / "run1.zarr")
    estimate(POINTS, store=tmp_path / "run[1].zarr", **SETTINGS)
    assert append(tmp_path / "run[1].zarr", POINTS + 1).sizes["point"] == 1000
    assert contents(tmp_path / "run1.zarr") == before


def test_a_glob_leaves_out_the_output_however_it_is_spelt(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "link").symlink_to(tmp_path / "data")
    np.save(tmp_path / "data/a.npy", POINTS)
    for _ in range(2):
        result = estimate(tmp_path / "data/*", store=tmp_path / "link/out.zarr", **SETTINGS)
        assert result.sizes["point"] == 500


def test_paths_of_windows_compare_equal(monkeypatch):
    monkeypatch.setattr(locations, "os", SimpleNamespace(**vars(os) | {"path": ntpath}))
    output = locations.locate(r"C:\Data\out.zarr")
    assert output == "C:/Data/out.zarr"
    assert locations.is_within("c:/data/out.zarr/density", output)
    assert not locations.is_within("C:/Data/out.zarr2", output)


@pytest.mark.parametrize("name", ["a.laz", "little.ply", "a.parquet", "a.npy"])
def test_a_failing_disk_is_no_bad_input(name, tmp_path, cli, store, monkeypatch):
    write_any(path := tmp_path / name)
    read_into = LocalStorage.read_into
    for healthy in itertools.count():
        reads = itertools.count()

        def failing(*arguments, healthy=healthy, reads=reads):
            if next(reads) >= healthy:
                raise OSError(errno.EIO, "Input/output error")
            read_into(*arguments)

        monkeypatch.setattr(LocalStorage, "read_into", failing)
        status, _, err = cli("run", path, "-o", store, "--bandwidth=20", "--dim=2")
        if status == 0:
            break
        assert status == 1 and f"{name} could not be read" in err and "resume" in err
    assert healthy > 2
