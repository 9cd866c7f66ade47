"""Points that are in two inputs count once, or are warned of. True overlaps count twice."""

import warnings

import numpy as np
import pytest
from helpers import write_las

from distkde import DistKDEWarning, append, estimate, read

SETTINGS = {"bandwidth": 8, "dim": 2, "variables": "density"}
TWICE = "in two inputs, and count twice: "


@pytest.fixture
def survey(rng):
    return rng.random((6000, 3)) * [90, 30, 1] + [5e5, 4e6, 0]


def saved(folder, **clouds):
    for name, points in clouds.items():
        np.save(folder / f"{name}.npy", points)
    return [folder / f"{name}.npy" for name in clouds]


def tiles(survey, buffer):
    middles = {"a": 15, "b": 45, "c": 75}
    return {n: survey[abs(survey[:, 0] - 5e5 - x) < 15 + buffer] for n, x in middles.items()}


def doubts(*arguments, call=estimate, **settings):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(*arguments, **settings)
    return " ".join(str(each.message) for each in caught if "twice" in str(each.message))


@pytest.mark.parametrize("twin", ["a.copc.laz", "a.las"])
def test_a_twin_in_a_folder_is_left_out(twin, survey, tmp_path):
    write_las(tmp_path / "a.laz", survey)
    write_las(tmp_path / twin, survey[::-1])
    for given in (tmp_path, tmp_path / "*.la?"):
        with pytest.warns(DistKDEWarning, match="left out as a copy of"):
            assert len(read(given)) == 6000
    write_las(tmp_path / twin, survey + 50)
    assert len(read(tmp_path)) == 12_000


def test_a_copy_under_another_name_order_and_precision(survey, tmp_path):
    write_las(tmp_path / "a.las", survey)
    write_las(tmp_path / "b.laz", survey[::-1], scale=0.01)
    assert f"{TWICE}{tmp_path}/a.las and {tmp_path}/b.laz" in doubts(tmp_path, **SETTINGS)


@pytest.mark.parametrize(
    "route", ["memory", "store", pytest.param("cluster", marks=pytest.mark.slow)]
)
def test_tiles_with_buffers_are_named(route, survey, tmp_path, store, request):
    if route == "cluster":
        request.getfixturevalue("client")
    a, b, c = paths = saved(tmp_path, **tiles(survey, 1))
    said = doubts(paths, store=None if route == "memory" else store, **SETTINGS)
    assert f"{a} and {b}" in said and f"{b} and {c}" in said and f"{a} and {c}" not in said


def test_an_appended_tile_with_a_buffer(survey, tmp_path, store):
    a, b, c = saved(tmp_path, **tiles(survey, 1))
    assert not doubts([a, c], store=store, **SETTINGS)
    said = doubts(store, b, call=append)
    assert f"{a} and {b}" in said and f"{c} and {b}" in said


def test_independent_points_are_no_repeats(survey, tmp_path, rng):
    addresses = survey[:400]
    snapped = [addresses[rng.integers(400, size=count)] for count in (1500, 1500)]
    for clouds in (
        tiles(survey, 0),
        {"a": survey[::2], "b": survey[1::2]},  # flight lines
        dict(zip("ab", snapped, strict=True)),  # events of two months
    ):
        assert not doubts(saved(tmp_path, **clouds), **SETTINGS)
