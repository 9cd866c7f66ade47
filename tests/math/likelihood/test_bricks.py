"""Bricks in place of polytopes, on clouds that are far smaller than those that get them."""

import pickle

import numpy as np
import pytest
from helpers import rms
from numpy.testing import assert_allclose, assert_array_equal

from distkde import estimate, fit
from distkde._math import thresholds
from distkde._math.spatial.tree import START, STOP, as_records, build_tree
from distkde._math.volumes import bricks


def inner_points(*clouds):
    """Of the first, with each cloud as a block. Also the volume of their bricks."""
    trees = [build_tree(as_records(each)) for each in clouds]
    found = [bricks.find(tree)[0] for tree in trees]
    even = found[0][found[0][:, bricks.IS_EVEN] > 0]
    inner = even[bricks.are_inner(even, np.vstack(found))]
    spans = trees[0].links[inner[:, bricks.NODE].astype(int)]
    points = [trees[0].records[each[START] : each[STOP], :-2] for each in spans]
    low, high = np.split(inner[:, bricks.BOX :], 2, axis=1)
    return np.vstack([clouds[0][:0], *points]), (high - low).prod(axis=1).sum()


@pytest.mark.parametrize(("d", "share"), [(1, 0.95), (2, 0.85), (3, 0.35)])
def test_most_of_a_uniform_cloud_is_inner_and_has_its_true_volume(rng, d, share):
    points, volume = inner_points(rng.random((100_000, d)))
    assert len(points) > share * 100_000
    assert len(points) / volume == pytest.approx(100_000, rel=0.01)


@pytest.mark.slow
def test_no_inner_brick_reaches_an_edge_or_a_void(rng):
    points, spacing = rng.uniform(-1, 1, (400_000, 2)), 0.00316
    holes = rng.uniform(-0.65, 0.65, (60, 2))
    to_holes = lambda places: np.min([np.hypot(*(places - each).T) for each in holes], axis=0)  # noqa: E731
    points = points[(np.hypot(*points.T) < 1) & (to_holes(points) > 5 * spacing)]
    inner, _ = inner_points(points)
    assert len(inner) > 0.75 * len(points)
    assert np.hypot(*inner.T).max() < 1 - spacing
    assert (to_holes(inner) < 6 * spacing).sum() < 0.05 * (to_holes(points) < 6 * spacing).sum()


def test_ground_that_two_blocks_share_is_not_inner_and_ground_where_they_meet_is(rng):
    own, overlapping = rng.random((40_000, 2)), rng.random((400, 2)) * [1, 0.5]
    inner, _ = inner_points(own, rng.uniform([1, 0], [2, 1], (40_000, 2)), overlapping)
    assert inner[:, 0].max() > 0.999 and inner[:, 1].min() > 0.49


def test_fine_detail_is_noticed(rng):
    points = rng.random((200_000, 2))
    rippled = points[rng.random(len(points)) < 0.85 + 0.15 * np.sin(60 * points).prod(axis=1)]
    for cloud, is_smooth in ((points, True), (rippled, False)):
        evenness = bricks.find(build_tree(as_records(cloud)))[1]
        assert evenness.shows_no_detail(len(cloud)) == is_smooth


def with_and_without(monkeypatch, action):
    exact = action()
    monkeypatch.setattr(thresholds, "LARGE_CLOUD", 1000)
    return action(), exact


@pytest.mark.slow
@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.full
def test_the_estimate_and_the_volumes_are_those_of_polytopes(rng, monkeypatch, store, d):
    points = rng.uniform(-1, 1, (70_000, d))
    points = points[
        (np.linalg.norm(points, axis=1) < 1.1) & (rng.random(70_000) < 0.8 + points[:, 0] / 5)
    ]
    points = np.r_[points, points[:500]]  # copies
    asked = {"variables": ["density", "stderr", "volume", "on_edge"], "block_size": 8000}
    ours, exact = with_and_without(monkeypatch, lambda: estimate(points, **asked))
    assert ours.neighbours == exact.neighbours and not ours.density.equals(exact.density)
    assert rms((ours.density - exact.density) / exact.stderr) < 0.25
    # Deep inside, only chance puts a polytope on an edge.
    assert (ours.on_edge <= exact.on_edge).all() and (ours.on_edge != exact.on_edge).sum() <= 2
    assert_allclose(ours.volume[ours.on_edge], exact.volume[ours.on_edge])
    for part in (slice(None), points[:, 0] > 0, np.linalg.norm(points, axis=1) < 0.7):
        tolerance = 1e-3 if isinstance(part, slice) else 0.01
        assert ours.volume[part].sum() == pytest.approx(float(exact.volume[part].sum()), tolerance)
    alone = estimate(points, store=store, variables="density", block_size=8000)
    assert_allclose(alone.density, ours.density)


@pytest.mark.slow
def test_a_model_with_bricks_finds_a_clump_and_a_hole_and_can_be_pickled(rng, monkeypatch):
    points = rng.random((60_000, 2))
    points = np.r_[points[np.hypot(*(points - 0.7).T) > 0.03], rng.normal(0.3, 0.001, (70, 2))]
    monkeypatch.setattr(thresholds, "LARGE_CLOUD", 1000)
    model = fit(points, variables=["density", "inside"])
    assert model._model.parameters.estimators[-1].has_bricks
    queries = np.r_[[[0.3, 0.3], [0.7, 0.7]], rng.uniform(0.1, 0.9, (500, 2))]
    found = pickle.loads(pickle.dumps(model)).at(queries)
    assert found.density[0] > 50 and not found.inside[1]
    assert abs(found.density - 1).median() < 0.02
    assert_array_equal(found.density, model.at(queries).density)
    left_out = estimate(points, leave_one_out=True, variables="density")
    assert abs(left_out.density - 1).median() < 0.02
