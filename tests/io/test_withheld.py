"""LAS points that are flagged as withheld count as deleted."""

import shutil

import laspy
import numpy as np
import pytest
from helpers import FIXTURES, assert_same, logs, open_plain, report, tile, write_las
from numpy.testing import assert_array_equal

from distkde import append, estimate, read, tune

SETTINGS = {"bandwidth": 15, "dim": 2}
IS_WITHHELD = np.arange(200) % 3 == 0


def write(path, index=0, **options):
    points = np.c_[tile(index, 200) * 100, np.zeros(200)]
    return write_las(path, points, withheld=IS_WITHHELD, **options)


@pytest.mark.parametrize("point_format", [1, 6])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_they_are_left_out_and_keep_their_rows(point_format, is_weighted, tmp_path, store, rng):
    points = write(path := tmp_path / "a.laz", point_format=point_format)
    weights = rng.random(200) if is_weighted else None
    kept = weights[~IS_WITHHELD] if is_weighted else None
    for where in (None, store):
        with logs("67 rows of .*a.laz are flagged as withheld"):
            result = estimate(path, weights=weights, store=where, **SETTINGS)
        assert_array_equal(np.isnan(result.density), IS_WITHHELD)
        assert result.n_invalid == 67
        expected = estimate(points[~IS_WITHHELD], weights=kept, **SETTINGS)
        assert_same(result, expected, rows=~IS_WITHHELD)


@pytest.mark.filterwarnings("error::distkde.DistKDEWarning")
def test_they_can_be_kept(tmp_path, store, cli):
    points = write(path := tmp_path / "a.las")
    assert_array_equal(read(path, keep_withheld=True), points)
    assert tune(path, dim=2, keep_withheld=True).bandwidth == tune(points, dim=2).bandwidth
    words = ("run", path, "-o", store, "--bandwidth=15", "--dim=2", "--json")
    assert report(cli(*words, "--keep-withheld"))["n_points"] == 200
    assert "keep_withheld is True in the store" in cli(*words)[2]
    assert report(cli(*words, "--overwrite"))["n_points"] == 133


def test_reading_classes_and_exporting(tmp_path, store, cli):
    classes = np.arange(200, dtype="u1") % 2 + 1
    points = write(path := tmp_path / "a.las", classification=classes)
    assert_array_equal(np.isnan(read(path).compute()).all(axis=1), IS_WITHHELD)
    estimate(path, classes=2, store=store, **SETTINGS)
    assert cli("export", store, tmp_path / "out.las")[0] == 0
    out = laspy.read(tmp_path / "out.las")
    assert_array_equal(out.xyz, points[classes == 2])
    assert_array_equal([out.withheld, np.isnan(out["density"])], [IS_WITHHELD[classes == 2]] * 2)


def test_a_store_of_format_1_stays_as_it_is(tmp_path, store):
    """That release made it from withheld.las, with SETTINGS, and took its feet for metres."""
    shutil.copytree(FIXTURES / "format-1-las.zarr", store)
    path = shutil.copy(FIXTURES / "withheld.las", tmp_path)
    before = open_plain(store)
    assert (before.n_points, before.length_unit) == (200, "m")
    again = estimate(path, store=store, **SETTINGS)
    assert (again.encoding["blocks_computed"], again.length_unit) == (0, "ft")
    assert_same(again, before)
    las = laspy.read(path)
    las.x += 100
    las.write(tmp_path / "more.las")
    assert append(store, tmp_path / "more.las").n_points == 400
    with logs("withheld"):
        assert estimate(path, store=store, overwrite=True, **SETTINGS).n_points == 133
