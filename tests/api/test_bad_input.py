"""Bad input gets a message that names the cause, and changes nothing."""

import dask
import dask.array as da
import numpy as np
import pytest
from helpers import contents, tile

from distkde import DistKDEWarning, InputError, append, datasets, estimate
from distkde._files.local import LocalStorage

POINTS = tile(0)
GOOD = {"points": POINTS, "bandwidth": 0.1, "dim": 2}


def spoiled(value, row=417):
    points = POINTS.copy()
    points[row, 1] = value
    return points


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"points": spoiled(np.nan)}, "row 417.*NaN"),
        ({"points": da.from_array(spoiled(-np.inf), chunks=100)}, "row 417.*infinite"),
        ({"points": np.ma.masked_invalid(spoiled(np.nan))}, "row 417"),
        ({"points": spoiled(1e300)}, "row 417.*beyond"),
        ({"points": np.empty((0, 2))}, "no points"),
        ({"points": []}, "no points"),
        ({"points": np.zeros((3, 100_000))}, "transposed"),
        ({"points": np.zeros((5, 4, 3, 2))}, "shape"),
        ({"points": [[1, 2], [3]]}, "rectangular"),
        ({"points": POINTS * 1j}, "real numbers"),
        ({"points": "absent.laz"}, "absent.laz does not exist"),
        ({"query": np.zeros((5, 3))}, "query has dimension 3"),
        ({"query": spoiled(np.nan, 3)}, "query, row 3"),
        ({"query": POINTS, "leave_one_out": True}, "no query"),
        ({"dim": 3}, "dim is 3.*only 2"),
        ({"dim": 1.5}, "dim must"),
        *[
            ({"bandwidth": h}, "bandwidth must")
            for h in (0, -1, np.nan, np.inf, "wide", None, True)
        ],
        ({"weights": np.where(np.arange(600) == 9, -1, 1)}, "row 9.*negative weight"),
        ({"weights": np.full(600, np.nan)}, "weight that is missing"),
        ({"weights": np.zeros(600)}, "all weights are zero"),
        ({"weights": np.ones(5)}, "one number per point"),
        ({"ratio": 1}, "ratio must"),
        ({"tol": 1}, "tol must"),
        ({"method": "quick"}, "method must"),
        ({"block_size": 0}, "block_size must"),
        ({"points": np.ones((50, 2)), "bandwidth": "auto"}, "identical"),
    ],
)
def test_refused_with_the_cause_and_no_trace(change, message, store):
    for where in (None, store):
        with pytest.raises(InputError, match=message):
            estimate(**GOOD | change, store=where)
    assert not store.exists()
    estimate(**GOOD, store=store)
    before = contents(store)
    with pytest.raises(ValueError, match=message):
        estimate(**GOOD | change, store=store, overwrite=True)
    assert contents(store) == before


@pytest.mark.parametrize("points", [spoiled(np.nan), np.zeros((5, 3)), np.empty((0, 2))])
def test_a_refused_append_changes_nothing(points, store):
    estimate(**GOOD, store=store)
    before = contents(store)
    with pytest.raises(InputError):
        append(store, points)
    assert contents(store) == before


def test_what_is_not_our_store_is_never_replaced(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    for target in (tmp_path, tmp_path / "thesis.tex"):
        with pytest.raises(InputError, match="not a distkde store"):
            estimate(**GOOD, store=target, overwrite=True)
    assert contents(tmp_path) == {"thesis.tex": b"mine"}


def test_credentials_in_a_url_are_refused_unseen():
    with pytest.raises(InputError, match="credentials") as caught:
        estimate(**GOOD, store="s3://key:hunter2@bucket/out.zarr")
    assert "hunter2" not in str(caught.value)


def test_a_job_of_days_is_refused_at_once(store):
    points = datasets.disk(200_000).points
    with (
        dask.config.set({"distkde.max-hours": 1e-4}),
        pytest.raises(InputError, match="--method fast"),
    ):
        estimate(points, bandwidth=0.5, dim=2, method="exact", store=store)
    assert not store.exists()


def test_a_job_too_large_for_the_disk_is_refused_at_once(store, monkeypatch):
    monkeypatch.setattr(LocalStorage, "free_bytes", lambda _: 1e9)
    unreadable = da.zeros((10**9, 2), chunks=(2**19, 2)).map_blocks(pytest.fail, meta=POINTS[:0])
    with pytest.raises(InputError, match="disk space"):
        estimate(unreadable, bandwidth=1, dim=2, store=store)


def test_float32_that_has_lost_its_precision():
    with pytest.warns(DistKDEWarning, match="lost precision: float32"):
        estimate((POINTS + 1e6).astype(np.float32), bandwidth=0.2, dim=2)


@pytest.mark.filterwarnings("error")
def test_float32_near_the_origin_is_fine():
    assert estimate(POINTS.astype(np.float32), bandwidth=0.2, dim=2).density.dtype == np.float64
