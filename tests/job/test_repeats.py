"""Points that are in two inputs count once. True overlaps and further events still count."""

import itertools
import shutil

import numpy as np
import pytest
from helpers import Crash, crash_after, logs, write_las

from distkde import InputError, append, estimate, export, read
from distkde._job.repeats import twins

pytestmark = pytest.mark.usefixtures("unaudited")
SETTINGS = {"bandwidth": 8, "dim": 2, "variables": "density"}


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


@pytest.mark.parametrize("twin", ["a.copc.laz", "a.las"])
def test_a_twin_in_a_folder_is_left_out(twin, survey, tmp_path):
    write_las(tmp_path / "a.laz", survey)
    write_las(tmp_path / twin, survey[::-1])
    for given in (tmp_path, tmp_path / "*.la?"):
        with logs("left out as a copy of"):
            assert len(read(given)) == 6000
    write_las(tmp_path / twin, survey + 50)
    assert len(read(tmp_path)) == 12_000


def assert_counted_once(result, points):
    """Every point has one row with the density of the plain cloud, and its other rows are NaN."""
    kept, expected = result.compute().dropna("point"), estimate(points, **SETTINGS)
    assert result.n_points == len(points) == len(kept.density)
    ours, theirs = (
        each.density.values[np.lexsort(each.points.values.T)] for each in (kept, expected)
    )
    np.testing.assert_allclose(ours, theirs, 1e-6)


def test_a_copy_under_another_name_order_and_precision(survey, tmp_path, monkeypatch):
    monkeypatch.setattr(twins, "_CELL_VALUES", 2000)  # Many copies then lie across a cut.
    points = write_las(tmp_path / "a.las", survey)
    write_las(tmp_path / "b.laz", survey[::-1], scale=0.01)
    with logs(r"6,000 points of .*b\.laz are also in .*a\.las"):
        assert_counted_once(estimate(tmp_path, **SETTINGS), points)


@pytest.mark.parametrize(
    "route", ["memory", "store", pytest.param("cluster", marks=pytest.mark.slow)]
)
def test_the_buffers_of_tiles_count_once(route, survey, tmp_path, store, request):
    if route == "cluster":
        request.getfixturevalue("client")
    clouds = tiles(survey, 1)
    result = estimate(
        saved(tmp_path, **clouds), store=None if route == "memory" else store, **SETTINGS
    )
    assert_counted_once(result, survey)
    assert result.n_repeated == sum(map(len, clouds.values())) - 6000


@pytest.mark.slow
@pytest.mark.parametrize("is_appended", [False, True])
def test_a_grid_of_tiles_with_few_points_at_their_corners(is_appended, survey, tmp_path, store):
    middles = np.array([[5e5 + x, 4e6 + y] for x in (15, 45, 75) for y in (7.5, 22.5)])
    is_in = (abs(survey[:, :2] - middles[:, None]) < [15.7, 8.2]).all(axis=2)
    paths = saved(tmp_path, **{str(at): survey[each] for at, each in enumerate(is_in)})
    result = estimate(paths[: 1 if is_appended else None], store=store, **SETTINGS)
    for path in paths[1:] * is_appended:
        result = append(store, path)
    assert_counted_once(result, survey)


@pytest.mark.slow
def test_a_tile_takes_its_buffer_back_when_its_neighbour_goes(survey, tmp_path, store):
    survey = survey[survey[:, 0].argsort()]
    paths = saved(
        tmp_path, **{str(at): survey[max(at * 750 - 90, 0) : at * 750 + 750] for at in range(8)}
    )
    estimate(paths, store=store, **SETTINGS)
    with pytest.raises(InputError, match="no longer given"):
        estimate(paths[1:], store=store, **SETTINGS)
    for given, first in ((paths[1:], 660), (paths, 0), (paths[::-1], 0), (paths[:4:-1], 3660)):
        assert_counted_once(
            estimate(given, store=store, overwrite=True, **SETTINGS), survey[first:]
        )


@pytest.mark.slow
def test_a_streamed_store_counts_once_through_its_updates(rng, tmp_path, store):
    points = rng.random((200_000, 2)) * [3, 1]
    paths = saved(
        tmp_path, **{str(at): points[abs(points[:, 0] - at - 0.5) < 0.6] for at in range(3)}
    )
    asked = {"store": store, "bandwidth": 0.1, "dim": 2, "variables": "density"}
    with logs("streaming the points"):
        assert estimate(paths[:2], **asked).n_points == (points[:, 0] < 2.1).sum()
    for result in (estimate(paths, **asked).compute(), append(store, points[:99_000])):
        assert result.n_points == 200_000
        assert float(result.density.mean()) == pytest.approx(1 / 3, 0.01)


def test_independent_points_are_no_repeats(survey, tmp_path, rng):
    addresses = survey[:400]
    snapped = [np.sort(rng.integers(400, size=count)) for count in (1500, 1500, 9000)]
    for clouds in (
        tiles(survey, 0),
        {"a": survey[::2], "b": survey[1::2]},  # flight lines
        {name: addresses[at] for name, at in zip("abc", snapped, strict=True)},  # events by month
    ):
        result = estimate(saved(tmp_path, **clouds), survey[:1], **SETTINGS)
        assert result.n_points == sum(map(len, clouds.values()))
    months = {name: np.c_[addresses, rng.poisson(0.3, 400)] for name in "ab"}  # counts at stations
    assert estimate(saved(tmp_path, **months), weights=3, **SETTINGS).n_points == 800


@pytest.mark.parametrize("order", [1, -1])
def test_a_later_version_of_a_list_of_events_adds_only_the_new(order, survey, tmp_path, rng):
    events = survey[rng.integers(300, size=4000)]
    paths = saved(tmp_path, january=events[:1500][::order], february=events[::order])
    assert_counted_once(estimate(paths, **SETTINGS), events)


@pytest.mark.parametrize("addresses", [5, 6000])
def test_a_file_that_grows_adds_its_new_rows(addresses, survey, tmp_path, store, rng):
    events, path = survey[rng.integers(addresses, size=900)], tmp_path / "log.csv"
    for rows in (500, 503, 503, 900):
        np.savetxt(path, events[:rows], delimiter=",", header="x,y,z", comments="")
        result = append(store, path) if rows > 500 else estimate(path, store=store, **SETTINGS)
        np.testing.assert_array_equal(result.points, events[:rows])
    assert_counted_once(result, events)
    assert_counted_once(estimate(path, store=store, overwrite=True, **SETTINGS), events)


@pytest.mark.parametrize("name", ["a.csv", "a.laz", "a.ply"])
def test_a_stores_own_export_adds_nothing(name, survey, tmp_path, store):
    estimate(survey, store=store, **SETTINGS)
    export(store, tmp_path / name)
    assert_counted_once(append(store, tmp_path / name), survey)


@pytest.mark.slow
@pytest.mark.parametrize("addresses", [150, 6000])
@pytest.mark.parametrize("change", ["sorted", "window", "renamed", "older", "other"])
def test_a_file_that_has_grown_before_changes_again(
    change, addresses, survey, tmp_path, store, rng
):
    events, path = survey[rng.integers(addresses, size=2000)], tmp_path / "log.npy"
    for rows in (1000, 1007):
        np.save(path, events[:rows])
        append(store, path) if rows > 1000 else estimate(path, store=store, **SETTINGS)
    latest, total = {
        "sorted": (events[events[:1200, 0].argsort()], 1200),
        "window": (events[400:], 2000),
        "renamed": (events, 2000),
        "older": (events[:1003], 1007),
        "other": (events[1007:], 2000),
    }[change]
    np.save(path := tmp_path / "new.npy" if change == "renamed" else path, latest)
    assert_counted_once(append(store, path), events[:total])


def test_a_changed_file_with_events_at_a_few_places_is_ambiguous(survey, tmp_path, store, rng):
    np.save(path := tmp_path / "today.npy", survey[rng.integers(5, size=100)])
    estimate(path, store=store, **SETTINGS)
    np.save(path, survey[rng.integers(5, size=900)])
    with pytest.raises(InputError, match="may or may not hold the earlier ones"):
        append(store, path)


def test_stations_that_agree_only_in_one_corner_are_two_measurements(tmp_path, rng):
    places = np.mgrid[:40, :40].reshape(2, -1).T
    is_calm = (places < 10).all(axis=1)
    years = {name: np.c_[places, np.where(is_calm, 1, rng.integers(1, 4, 1600))] for name in "ab"}
    assert estimate(saved(tmp_path, **years), weights=2, **SETTINGS).n_points == 3200


@pytest.mark.slow
def test_the_buffers_of_sparse_tiles_beside_a_town(tmp_path, rng):
    points = np.r_[rng.normal(30, 4, (3000, 2)), rng.random((700, 2)) * 120]
    middles = np.mgrid[15:120:30, 15:120:30].reshape(2, -1).T
    is_in = (abs(points - middles[:, None]) < 17).all(axis=2)
    paths = saved(tmp_path, **{str(at): points[each] for at, each in enumerate(is_in)})
    assert_counted_once(estimate(paths, **SETTINGS), points)


def test_the_export_of_weighted_tiles_with_buffers_adds_nothing(survey, tmp_path, store):
    for name, points in tiles(survey, 1).items():
        rows = np.c_[points, 1 + points[:, 2]]
        np.savetxt(tmp_path / f"{name}.csv", rows, delimiter=",", header="x,y,z,pop", comments="")
    first = estimate(tmp_path, weights="pop", store=store, **SETTINGS)
    export(store, tmp_path / "export.csv")
    assert append(store, tmp_path / "export.csv").attrs == first.attrs


@pytest.mark.full
def test_an_update_with_repeats_resumes_after_a_crash(survey, tmp_path, store):
    paths = saved(tmp_path, **tiles(survey[:1500], 2))
    for changes in itertools.count(0, 3):
        shutil.rmtree(store, ignore_errors=True)
        estimate(paths[::2], store=store, **SETTINGS)
        try:
            with crash_after(changes):
                append(store, paths[1])
        except Crash:
            assert_counted_once(append(store, paths[1]), survey[:1500])
        else:
            break
    assert changes > 30
