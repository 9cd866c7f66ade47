"""A folder of tiles that come and go."""

import itertools
import pickle

import numpy as np
import pytest
import shapely
from helpers import (
    LOCAL_VARIABLES,
    UNTUNED,
    Crash,
    assert_near,
    assert_same,
    crash_after,
    open_plain,
    rms,
)
from numpy.testing import assert_allclose, assert_array_equal

from distkde import InputError, append, estimate, fit
from distkde._math import thresholds
from distkde._runtime.executor import Executor

pytestmark = pytest.mark.usefixtures("unaudited")
PAPER = {"bandwidth": 0.06, "dim": 2, "method": "exact", "block_size": 250}


@pytest.fixture
def put(tmp_path, rng):
    (folder := tmp_path / "tiles").mkdir()

    def put(at, count=500, columns=2):
        np.save(folder / f"{at:02}.npy", rng.random((count, 2)) + divmod(at, columns))

    put.folder = folder
    return put


@pytest.fixture
def stages(monkeypatch):
    """The name and the size of each, as they run."""
    seen, run = [], Executor.run

    def spy(self, stage, tasks, count):
        seen.extend([stage] * count)
        return run(self, stage, tasks, count)

    monkeypatch.setattr(Executor, "run", spy)
    return seen


def share_computed(result):
    return result.encoding["blocks_computed"] / result.encoding["blocks_total"]


@pytest.mark.slow
def test_tiles_are_replaced_removed_and_inserted_with_a_fresh_runs_result(put, store, stages, cli):
    for at in {*range(16)} - {6}:
        put(at)
    estimate(put.folder, store=store, **PAPER)
    changes = lambda: put(0, 430), (put.folder / "09.npy").unlink, lambda: put(6), lambda: put(15)
    for number, change in enumerate(changes):
        change()
        if number != 2:
            with pytest.raises(InputError, match="--overwrite"):
                estimate(put.folder, store=store, **PAPER)
        stages.clear()
        result = estimate(put.folder, store=store, overwrite=True, **PAPER)
        assert stages.count("read") == (number != 1) and share_computed(result) < 1 / 2
        assert_same(result, fresh := estimate(put.folder, **PAPER))
        assert_array_equal(result.points, fresh.points)
        assert cli("info", store, "--verify")[0] == 0
        assert not share_computed(estimate(put.folder, store=store, overwrite=True, **PAPER))
    assert len(list(store.glob("_distkde/index/*"))) == 1


def test_weights_and_rows_without_a_point_are_carried_over(put, store, rng):
    for at in range(4):
        rows = np.c_[rng.uniform([at, 0], [at + 1, 1], (400, 2)), rng.uniform(1, 2, 400)]
        rows[::50, 0] = np.nan
        np.save(put.folder / f"{at}.npy", rows)
    asked = PAPER | {"weights": 2, "drop_invalid": True}
    estimate(put.folder, store=store, **asked)
    (put.folder / "1.npy").unlink()
    result = estimate(put.folder, store=store, overwrite=True, **asked)
    fresh = estimate(put.folder, **asked)
    assert_allclose(result.density, fresh.density)
    assert result.total_weight == pytest.approx(fresh.total_weight) and share_computed(result) < 1


def test_only_a_copy_of_a_tile_that_stays_is_a_repeat(put, store):
    for at in range(6):
        put(at)
    estimate(put.folder, store=store, **PAPER)
    np.save(put.folder / "00.npy", np.load(put.folder / "00.npy")[:-1])
    assert "n_repeated" not in estimate(put.folder, store=store, overwrite=True, **PAPER).attrs
    np.save(put.folder / "00.npy", np.load(put.folder / "03.npy")[::-1])
    result = estimate(put.folder, store=store, overwrite=True, **PAPER)
    assert result.n_repeated == len(np.load(put.folder / "03.npy")) == result.n_points / 5


@pytest.mark.slow
def test_a_carried_index_is_repaired(put, store):
    for at in range(8):
        put(at)
    asked = UNTUNED | {"neighbours": 60, "block_size": 300, "store": store, "overwrite": True}
    estimate(put.folder, **asked)
    put(0, 450)
    before = estimate(put.folder, **asked).compute()
    next(store.glob("_distkde/index/*/3")).unlink()
    assert_allclose(estimate(put.folder, **asked).density, before.density)
    put(7)
    assert_near(result := estimate(put.folder, **asked), fit(store).at(result.points.values))


@pytest.mark.slow
@pytest.mark.parametrize("is_removed", [False, True])
def test_the_likelihood_estimator_keeps_its_settings_and_its_far_cells(put, store, is_removed):
    for at in range(16):
        put(at)
    asked = {"neighbours": 40, "block_size": 250, "store": store, "overwrite": True}
    asked["variables"] = [*LOCAL_VARIABLES, "volume"]
    estimate(put.folder, **asked)
    (put.folder / "00.npy").unlink() if is_removed else put(0, 600)
    result = estimate(put.folder, **asked)
    assert share_computed(result) <= 1 / 3
    assert_near(result, fit(store).at(result.points.values))
    assert_allclose(result.volume, estimate(put.folder, variables="volume", **UNTUNED).volume)


@pytest.mark.slow
def test_the_settings_are_weighed_again_once_a_quarter_has_come_or_gone(put, store, stages):
    for at in range(16):
        put(at, 150)
    asked, was_tuned = {"store": store, "overwrite": True, "variables": "density"}, []
    estimate(put.folder, **asked)
    for at in range(2):
        put(at, 150)
        stages.clear()
        estimate(put.folder, **asked)
        was_tuned.append("tune-neighbours" in stages)
    assert was_tuned == [False, True]


@pytest.mark.full
def test_on_even_ground_only_what_changes_noticeably_is_computed(put, store, rng, monkeypatch):
    monkeypatch.setattr(thresholds, "LARGE_CLOUD", 1000)
    for at in range(16):
        put(at, 6000, columns=4)
    asked = {"store": store, "variables": ["density", "stderr", "volume"], "block_size": 2000}
    assert estimate(put.folder, **asked).neighbours > 10_000

    def check(result, most):
        points = result.points.values
        assert share_computed(result) <= most
        assert (abs(result.density - fit(store).at(points).density) < 0.75 * result.stderr).all()
        assert rms(result.density * result.volume.sum() - 1) < 0.015
        fresh = estimate(points, variables=["volume", "on_edge"], **UNTUNED)
        # Chance puts a rare polytope deep inside on an edge, where a brick has none.
        assert abs(result.volume / fresh.volume - 1)[fresh.on_edge].quantile(0.99) < 0.01
        for strip in np.array_split(np.argsort(points[:, 0]), 8):
            assert result.volume[strip].sum() == pytest.approx(
                float(fresh.volume[strip].sum()), 0.01
            )

    check(append(store, rng.random((960, 2)) * 0.4 + [4, 1]), 0.2)
    put(0, 6000)
    check(estimate(put.folder, overwrite=True, **asked), 1 / 2)


@pytest.mark.full
def test_a_replacement_resumes_after_any_write(put, store, tmp_path):
    for at in range(4):
        put(at, 200)
    asked = {"store": store, "overwrite": True, **PAPER}
    for changes in itertools.count(0, 5):
        estimate(put.folder, **asked)
        put(1, 150 + changes)
        try:
            with crash_after(changes):
                estimate(put.folder, **asked)
        except Crash:
            estimate(put.folder, **asked)
            assert_same(open_plain(store), estimate(put.folder, **PAPER))
        else:
            break
    assert changes > 20


@pytest.mark.slow
def test_finished_rounds_of_tuning_survive_a_kill(rng, store, stages, monkeypatch):
    points, run = rng.random((1500, 2)), Executor.run
    expected = estimate(points, store=store.with_name("whole.zarr"))  # It repeats no round either.
    rounds = [each for each in stages if each.startswith("tune")]

    def dies_late(self, stage, tasks, count):
        if stage == "tune-mass":
            raise Crash
        return run(self, stage, tasks, count)

    with monkeypatch.context() as patch, pytest.raises(Crash):
        patch.setattr(Executor, "run", dies_late)
        estimate(points, store=store)
    stages.clear()
    assert_allclose(estimate(points, store=store).density, expected.density)
    assert [each for each in stages if each.startswith("tune")] == rounds[
        rounds.index("tune-mass") :
    ]
    assert not (store / "_distkde/work").exists()


def test_only_the_estimator_whose_variables_are_wanted_is_tuned(rng, stages):
    alone = estimate(points := rng.random((1500, 2)), variables="density")
    assert "tune-kernel-sums" not in stages
    assert_array_equal(alone.density, estimate(points).density)
    assert "tune-kernel-sums" in stages


@pytest.mark.parametrize("name", ["01.npy", "09.npy", "09.csv"])
def test_an_empty_tile_does_not_block_an_update(name, put, store, cli):
    for at in range(6):
        put(at)
    estimate(put.folder, store=store, **PAPER)
    if name.endswith(".csv"):
        (put.folder / name).write_text("x,y\n")
    else:
        np.save(put.folder / name, np.empty((0, 2)))
    for _ in range(2):
        result = estimate(put.folder, store=store, overwrite=True, **PAPER)
        assert_same(result, estimate(put.folder, **PAPER))
        put(10)
    assert append(store, put.folder / name).n_points == result.n_points
    assert cli("info", store, "--verify")[0] == 0


def test_a_tile_outside_the_study_area_does_not_block_an_update(put, store, rng):
    asked = {"within": shapely.box(0, 0, 1, 2), "drop_invalid": True, "neighbours": 50}
    put(0), put(1)
    first = estimate(put.folder, store=store, variables="density", **asked).compute()
    result = append(store, rng.random((70, 2)) + 9)
    assert (result.n_points, result.n_outside) == (first.n_points, 70)
    assert result.density[:-70].equals(first.density) and result.density[-70:].isnull().all()
    assert pickle.loads(pickle.dumps(fit(store))).at([0.5, 0.5]).density.item() > 0
    assert append(store, rng.random((9, 2))).n_points == first.n_points + 9


@pytest.mark.slow
@pytest.mark.parametrize("weight", [1, 100])
def test_the_checks_describe_the_tiles_that_are_left(weight, put, store, rng):
    asked = {"store": store, "weights": 2, "variables": "density", "overwrite": True}
    np.save(put.folder / "a.npy", np.c_[rng.random((3000, 2)), np.ones(3000)])
    first = estimate(put.folder, **asked)
    np.save(put.folder / "b.npy", np.c_[rng.normal(0.5, 0.01, (400, 2)), np.full(400, weight)])
    grown = estimate(put.folder, **asked | {"overwrite": False})
    (put.folder / "b.npy").unlink()
    result = estimate(put.folder, **asked)
    assert result.mass != grown.mass and result.mass == pytest.approx(first.mass, abs=0.02)
    assert result.narrowed_share < grown.narrowed_share or weight > 1


@pytest.mark.slow
@pytest.mark.parametrize("given", [{}, {"neighbours": 30, "adaptivity": 1}])
def test_a_heavier_tile_is_covered(given, store, rng):
    old, new = rng.random((3000, 2)) * [2, 4], rng.random((400, 2)) + np.array([2, 0])
    estimate(old, weights=np.ones(3000), store=store, variables="density", **given)
    assert append(store, new, weights=np.full(400, 100.0)).mass == pytest.approx(1, abs=0.1)
    assert (fit(store).at(rng.random((500, 2)) * 0.8 + [2.1, 0.1]).density > 0).mean() > 0.97
