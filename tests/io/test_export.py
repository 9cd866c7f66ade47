import csv

import dask.array as da
import laspy
import numpy as np
import pandas as pd
import plyfile
import pyarrow.csv
import pytest
from helpers import logs, open_plain, write_las
from numpy.testing import assert_allclose, assert_array_equal

from distkde import InputError, datasets, estimate, export, fit
from distkde._job import costs

POINTS = datasets.hemisphere(700).points * 100 + [5e5, 5e6, 0]
SETTINGS = {"bandwidth": 20, "dim": 2}


@pytest.fixture(autouse=True)
def _several_chunks(monkeypatch):
    monkeypatch.setattr(costs, "chunk_rows", lambda _: 256)


def load(path):
    if path.suffix == ".ply":
        return pd.DataFrame(plyfile.PlyData.read(path)["vertex"].data).rename(
            columns=lambda name: name.removeprefix("scalar_")
        )
    if path.suffix in (".las", ".laz"):
        las = laspy.read(path)
        return pd.DataFrame(
            {
                name: np.asarray(las[name])
                for name in ("x", "y", "z", *las.point_format.extra_dimension_names)
            }
        )
    return (
        pyarrow.csv.read_csv(path).to_pandas() if path.suffix == ".csv" else pd.read_parquet(path)
    )


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".ply", ".las", ".laz"])
def test_every_format_holds_the_result(suffix, cli, store):
    result = estimate(
        np.insert(POINTS, 5, np.nan, axis=0), store=store, drop_invalid=True, **SETTINGS
    ).compute()
    assert cli("export", store, store.with_suffix(suffix))[0] == 0
    table = load(store.with_suffix(suffix))
    assert len(table) == 700 + (suffix in (".csv", ".parquet"))
    table, result = table.dropna(subset="x"), result.drop_isel(point=5)
    assert_allclose(table[["x", "y", "z"]], POINTS, rtol=0, atol=1e-6)
    for name in ("density", "stderr", "boundary_distance"):
        assert_array_equal(table[name], result[name])
    assert_array_equal(table.boundary_direction_z, result.boundary_direction[:, 2])
    assert_allclose(table.points_per_area, result.density * 700)


@pytest.mark.parametrize("point_format", [3, 7])
def test_las_sources_keep_their_fields(point_format, cli, tmp_path, store, rng):
    fields = {
        "classification": rng.choice([1, 2], 700).astype("u1"),
        "gps_time": rng.random(700),
        "red": rng.integers(0, 65535, 700).astype("u2"),
        "height": rng.random(700).astype("f4"),
    }
    paths = [tmp_path / "a.laz", tmp_path / "b.las"]
    for path, rows in zip(paths, (slice(400), slice(400, None)), strict=True):
        own = {name: values[rows] for name, values in fields.items()}
        write_las(path, POINTS[rows], epsg=32632, scale=0.01, point_format=point_format, **own)
    result = estimate(paths, classes=2, store=store, **SETTINGS)
    assert cli("export", store, tmp_path / "out.laz")[0] == 0
    out, first = laspy.read(tmp_path / "out.laz"), laspy.read(paths[0]).header
    assert out.header.parse_crs().to_epsg() == 32632 and out.point_format.id == point_format
    assert_array_equal([out.header.scales, out.header.offsets], [first.scales, first.offsets])
    assert_allclose(out.xyz, result.points, rtol=0, atol=1e-8)
    assert_array_equal(out["density"], result.density)
    for name, values in fields.items():
        assert_array_equal(out[name], values[fields["classification"] == 2])


@pytest.mark.slow
def test_real_lidar_keeps_every_byte_of_its_points(shared, cli, store, monkeypatch):
    monkeypatch.undo()
    source = laspy.read(path := shared("data/als_14_pf8_large.laz"))
    estimate(path, bandwidth=1, dim=2, store=store)
    assert cli("export", store, store.with_suffix(".las"))[0] == 0
    out = laspy.read(store.with_suffix(".las"))
    renamed = {"ExtraBytes": "confidence"}  # laspy misses the name in the source's second record
    for name in source.points.array.dtype.names:
        assert_array_equal(out.points.array[renamed.get(name, name)], source.points.array[name])
    assert out.header.parse_crs() == source.header.parse_crs()
    assert_array_equal(out["density"], open_plain(store).density)


def test_inputs_are_never_overwritten(cli, tmp_path, store):
    write_las(source := tmp_path / "a.las", POINTS)
    original = source.read_bytes()
    estimate(source, store=store, **SETTINGS)
    assert "never overwritten" in cli("export", store, source, "--overwrite")[2]
    moved = source.rename(tmp_path / "moved.las")
    assert "never overwritten" in cli("export", store, moved, "--overwrite")[2]
    assert "--source" in cli("export", store, tmp_path / "out.las")[2]
    assert cli("export", store, tmp_path / "out.las", "--source", moved)[0] == 0
    assert "--overwrite" in cli("export", store, tmp_path / "out.las", "--source", moved)[2]
    assert moved.read_bytes() == original
    assert sorted(path.name for path in tmp_path.iterdir()) == ["moved.las", "out.las", "out.zarr"]


def test_names_stay_text_in_a_spreadsheet(cli, tmp_path, store):
    paths = [tmp_path / "=cmd.csv", tmp_path / "é.csv"]
    for path, points in zip(paths, np.split(POINTS, 2), strict=True):
        pd.DataFrame(points, columns=["=1+1", "@sum", "density"]).to_csv(path, index=False)
    estimate(paths, store=store, **SETTINGS)
    assert cli("export", store, tmp_path / "out.csv")[0] == 0
    header, *rows = csv.reader((tmp_path / "out.csv").read_text("utf-8-sig").splitlines())
    assert header[:4] == ["'=1+1", "'@sum", "input_density", "density"]
    assert [row[-1] for row in rows] == ["'=cmd.csv"] * 350 + ["é.csv"] * 350


def test_the_globe_comes_back_in_degrees(cli, store):
    degrees = datasets.disk(300).points * 5 + [170, -40]
    estimate(degrees, lonlat=True, bandwidth=200, store=store)
    for suffix, names in ((".csv", ["longitude", "latitude"]), (".las", ["x", "y"])):
        assert cli("export", store, store.with_suffix(suffix))[0] == 0
        assert_allclose(load(store.with_suffix(suffix))[names], degrees, rtol=0, atol=1e-7)


def test_an_array_of_weights_does_not_hide_the_sources(cli, tmp_path, store, rng):
    intensity, weights = rng.integers(1, 99, 700).astype("u2"), rng.random(700)
    write_las(source := tmp_path / "a.las", POINTS, intensity=intensity)
    estimate(source, weights=weights, store=store, **SETTINGS)
    assert "never overwritten" in cli("export", store, source, "--overwrite")[2]
    assert cli("export", store, tmp_path / "out.las")[0] == 0
    out = laspy.read(tmp_path / "out.las")
    assert_array_equal([out.intensity, out["weight"]], [intensity, weights])
    assert "already in" in cli("append", store, source)[2]
    with pytest.raises(InputError, match="has changed"):
        estimate(source, weights=2 * weights, store=store, **SETTINGS)
    with pytest.raises(InputError, match=r"out\.las is an export"):
        estimate(tmp_path, **SETTINGS)


def test_an_export_beside_a_store_is_refused(cli, tmp_path, store):
    estimate(POINTS, store=store, **SETTINGS)
    out = tmp_path / "out.parquet"
    assert cli("export", store, out)[0] == 0
    with pytest.raises(InputError, match=r"out\.parquet is an export"):
        estimate([store, out], **SETTINGS)
    assert "already in the store" in cli("append", store, out)[2]


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".ply", ".laz"])
def test_results_in_python_export_as_stores_do(suffix, store, tmp_path):
    result = estimate(POINTS, store=store, **SETTINGS)
    export(store, expected := tmp_path / f"store{suffix}")
    lazy = fit(store).at(da.from_array(POINTS, (300, 3)))
    for given in (result, estimate(POINTS, **SETTINGS), lazy):
        export(given, path := tmp_path / f"result{suffix}", overwrite=True)
        pd.testing.assert_frame_equal(load(path), load(expected), check_dtype=False)
    export(result[["points", "density"]].isel(point=[9, 4]), path, overwrite=True)
    assert_array_equal(load(path).density, result.density[[9, 4]])
    with pytest.raises(InputError, match="already exists"):
        export(result, path)
    with pytest.raises(InputError, match="its attributes and its points"):
        export(result[["density"]], tmp_path / "other.csv")


def test_a_result_keeps_las_fields_only_for_the_very_same_rows(tmp_path, rng):
    classes = rng.choice([1, 2], 700).astype("u1")
    write_las(source := tmp_path / "a.las", POINTS, classification=classes, gps_time=POINTS[:, 2])
    result = estimate(source, classes=2, **SETTINGS)
    export(result, out := tmp_path / "out.las")
    assert_array_equal(laspy.read(out).gps_time, POINTS[classes == 2, 2])
    for changed in (result.sortby("density"), result.isel(point=slice(50))):
        with logs("its fields are not kept"):
            export(changed, out, overwrite=True)
        assert_allclose(laspy.read(out).xyz, changed.points, rtol=0, atol=1e-6)
    with pytest.raises(InputError, match="never overwritten"):
        export(estimate(source, POINTS[:5], **SETTINGS), source, overwrite=True)
