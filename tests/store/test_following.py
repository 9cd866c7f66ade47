"""What was automatic follows the points that an update brings."""

import numpy as np
import pytest
from helpers import assert_near
from numpy.testing import assert_allclose
from yardstick import log_error

from distkde import DistKDEWarning, append, estimate, fit


def waves(points):
    return 1 + 0.8 * np.sin(4 * np.pi * points).prod(axis=1)


def wavy_tile(rng, index, count):
    points = rng.random((2 * count, 2)) + np.array([index, 0])
    return points[rng.random(len(points)) * 1.8 < waves(points)][:count]


@pytest.mark.slow
def test_a_patchy_tile_beside_an_even_one_gets_a_fresh_runs_error(rng, store):
    even, patchy = rng.random((2500, 2)), wavy_tile(rng, 1, 2500)
    estimate(even, store=store)
    updated, fresh = append(store, patchy), estimate(np.r_[even, patchy])
    ours, best = (log_error(each.density[2500:], waves(patchy) / 2) for each in (updated, fresh))
    assert ours < 1.3 * best and ours < 0.2  # a flat density has 0.36
    assert updated.estimated_error > 0.4 * ours / 2  # the even half has hardly any


def test_a_bandwidth_is_checked_again_once_the_cloud_has_grown(rng, store):
    assert estimate(rng.random((3000, 2)), store=store, bandwidth=0.2, dim=2).misfit_share == 0
    with pytest.warns(DistKDEWarning, match="misses the counts"):
        grown = append(store, rng.normal(0.5, 0.02, (1500, 2)))
    assert grown.bandwidth == 0.2 and grown.misfit_share > 0.2


def test_other_points_in_the_same_store_get_their_own_check(rng, store):
    settings = {"bandwidth": 1.5, "dim": 2, "method": "exact", "store": store}
    assert estimate(10 * rng.random((2000, 2)), **settings).mass < 1.15
    with pytest.warns(DistKDEWarning, match="its mass is"):
        assert estimate(rng.normal(size=(2000, 2)), overwrite=True, **settings).mass > 1.6


@pytest.mark.slow
def test_a_small_update_brings_a_heap_and_a_hot_spot_and_far_blocks_stay(rng, store):
    points = np.vstack([wavy_tile(rng, index, 3000) for index in range(6)])
    before = estimate(points, store=store, block_size=1000).compute()
    spot, heap = rng.normal([5.5, 0.5], 0.004, (150, 2)), np.full((200, 2), [5.8, 0.2])
    with pytest.warns(DistKDEWarning, match=r"one heap, at \(5.8, 0.2\)"):
        after = append(store, np.r_[spot, heap]).compute()
    assert after.encoding["blocks_computed"] < after.encoding["blocks_total"] / 2
    assert_allclose(after.density[:9000] * 18_350, before.density[:9000] * 18_000)
    assert after.density[18_000:18_150].median() > 20 and after.misfit_share < 0.005
    is_beside = np.linalg.norm(points - heap[0], axis=1) < 0.05
    assert abs(after.density[:18_000][is_beside] / before.density[is_beside] - 1).max() < 0.1
    assert_near(after, fit(store).at(after.points.values))
