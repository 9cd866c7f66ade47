"""The distance and the direction to the edge, under the default estimator."""

import pickle

import dask.array as da
import edge_shapes
import numpy as np
import pytest
import shapely
from edge_shapes import angle_of, error_of
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import distkde

BOTH = ["boundary_distance", "boundary_direction"]
SLOW = {"cube", "ball with a cavity", "ball in 5-D", "4-D dome in 20", "noisy swiss roll in 10"}
MOST_ERROR = {"ball with a cavity": 0.025, "ball in 5-D": 0.025, "noisy swiss roll in 10": 0.025}


def estimate(points, *query, **settings):
    return distkde.estimate(points, *query, **{"variables": BOTH} | settings)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW))
        for name in edge_shapes.WITH_EDGE
    ],
)
def test_the_distance_is_right_at_any_depth(name):
    points, depths, outward = edge_shapes.WITH_EDGE[name]()
    result = estimate(points)
    assert error_of(result.boundary_distance, depths) < MOST_ERROR.get(name, 0.015)
    assert_allclose(np.linalg.norm(result.boundary_direction, axis=1), 1, 1e-6)
    if "noisy" not in name and "scan" not in name:
        assert angle_of(result.boundary_direction, depths, outward) < 8


@pytest.mark.parametrize("name", edge_shapes.WITHOUT_EDGE)
def test_without_an_edge_the_distance_is_infinite(name):
    result = estimate(edge_shapes.WITHOUT_EDGE[name]())
    assert np.isposinf(result.boundary_distance).all() and not result.boundary_direction.any()


def test_a_closed_part_has_no_edge_though_another_has():
    dome, depths, _ = edge_shapes.dome(2, 3, n=2000)
    distances = estimate(np.r_[dome, edge_shapes.fisher(2, 0.1, 4000) + 3]).boundary_distance
    assert error_of(distances[:2000], depths) < 0.015 and np.isposinf(distances[2000:]).all()


@pytest.mark.parametrize(("jitter", "roughness"), [(0.1, 0), (0.1, 0.5), (0.5, 0)])
def test_a_small_hole_of_a_scan_is_traced_all_the_way_round(jitter, roughness):
    points, depths, _ = edge_shapes.holed_scan(jitter, roughness)
    result = distkde.estimate(points, variables=[*BOTH, "on_edge"])
    offsets = points[:, :2] - edge_shapes.HOLE
    is_by_hole = np.hypot(*offsets.T) < 4.5
    angles = np.sort(np.arctan2(*offsets[is_by_hole & result.on_edge.values].T))
    assert np.diff(angles, append=angles[0] + 2 * np.pi).max() < np.pi / 2
    assert np.median(result.boundary_distance[is_by_hole & (depths < 1)]) < 1.2
    assert error_of(result.boundary_distance, depths) < 0.025


def test_bounds_are_exact_edges_and_other_edges_are_still_found(rng):
    points = rng.random((3000, 2))
    result, gaps = estimate(points, bounds=[(0, 1), None]), np.minimum(points, 1 - points)
    rows = gaps[:, 0] < gaps[:, 1] - 0.03
    assert_allclose(result.boundary_distance[rows], gaps[rows, 0], 1e-12)
    assert_array_equal(result.boundary_direction[rows, 0], np.sign(points[rows, 0] - 0.5))
    assert error_of(result.boundary_distance, gaps.min(axis=1)) < 0.01


def test_a_bound_is_the_only_edge_of_a_law_with_tails(rng):
    points = abs(rng.normal(size=2000))
    assert_allclose(
        estimate(points, bounds=(0, None), support="everywhere").boundary_distance, points
    )


def test_a_study_area_is_an_exact_edge_in_the_plane_and_on_the_globe(rng):
    park, points = shapely.box(0, 0, 2, 1) - shapely.Point(1, 0.5).buffer(0.2), rng.random((500, 2))
    points = points[shapely.contains_xy(park, *points.T)]
    truth = shapely.distance(park.boundary, shapely.points(points))
    assert_allclose(estimate(points, within=park).boundary_distance, truth, 1e-9)
    on_globe = estimate(points, within=park, lonlat=True).boundary_distance
    assert_allclose(on_globe, truth * 111.195, 1e-3, 0.02)


def test_on_the_globe_the_distance_is_an_arc(rng):
    degrees = np.c_[rng.uniform(-180, 180, 4000), np.degrees(np.arcsin(rng.random(4000)))]
    result = estimate(degrees, lonlat=True)
    assert error_of(result.boundary_distance, degrees[:, 1] * 111.195) < 0.01
    assert abs((result.boundary_direction * result.points).sum("axis")).max() < 1e-6


def test_a_seam_is_no_edge(rng):
    points = rng.random((3000, 2))
    distances = estimate(points, period=[1, None]).boundary_distance
    assert error_of(distances, np.minimum(points, 1 - points)[:, 1]) < 0.015


def test_queries_get_what_points_do_and_0_beyond_the_edge():
    points = edge_shapes.dome(2, 3, n=3000)[0]
    model = pickle.loads(pickle.dumps(distkde.fit(points, variables=BOTH, block_size=500)))
    whole, lazy = estimate(points), model.at(da.from_array(points, (1000, 3)))
    for name in BOTH:
        assert_allclose(lazy[name], whole[name], atol=0.02)
    beyond = estimate(edge_shapes.shell(2, n=2000)[0], [[1.5, 0], [0, -1.1], [0, 0]])
    assert_allclose(beyond.boundary_distance, [0, 0, 1], atol=0.03)
    assert_allclose(beyond.boundary_direction[:2], [[1, 0], [0, -1]], atol=0.15)


def test_an_append_moves_the_edge_deep_in_the_old_points_and_spares_the_far_ones(rng, tmp_path):
    strip, added = rng.random((6000, 2)) * [6, 1], rng.random((1000, 2)) + np.array([0, 1])
    settings = {"neighbours": 30, "support": "found", "block_size": 250}
    before = estimate(strip, store=(store := tmp_path / "a.zarr"), **settings).compute()
    after, fresh = distkde.append(store, added), estimate(np.r_[strip, added], **settings)
    assert (after.boundary_distance[:6000] - before.boundary_distance).max() > 0.3
    assert_allclose(after.boundary_distance, fresh.boundary_distance, atol=0.01)
    assert after.encoding["blocks_computed"] < after.encoding["blocks_total"] * 0.6


@pytest.mark.slow
@pytest.mark.parametrize(("concentration", "most_error"), [(2, 0.09), (1e-3, 0.12)])
def test_the_density_on_a_dome_of_four_dimensions_is_corrected(concentration, most_error):
    """Uncorrected, it is half too low at the edge. An even dome has the most points there."""
    drawn = edge_shapes.fisher(4, concentration, 40_000)
    share, drawn = np.mean(drawn[:, 0] > 0), drawn[drawn[:, 0] > 0]
    points, fresh = drawn[:8000], drawn[-1000:]
    result = distkde.estimate(points, np.r_[fresh, -fresh[fresh[:, 0] > 0.3]])
    truth = stats.vonmises_fisher(np.eye(5)[0], concentration).logpdf(fresh) - np.log(share)
    errors = result.log_density.values[:1000] - truth
    assert abs(errors).mean() < most_error and abs(np.median(errors[fresh[:, 0] < 0.1])) < 0.25
    assert abs(result.mass - 1) < 0.1 and result.estimated_error > 0.6 * abs(errors).mean()
    assert not result.density[1000:].any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(integrates|mass)")
def test_clumps_on_a_sphere_of_four_dimensions_have_the_mass_that_is_reported(rng):
    laws = [
        stats.vonmises_fisher(pole, each) for pole, each in zip(np.eye(5), (25, 2), strict=False)
    ]
    points, fresh = (
        np.vstack([law.rvs(n, random_state=rng) for law in laws]) for n in (2500, 1500)
    )
    result = distkde.estimate(points, fresh, variables="density")
    ratios = result.density.values / np.mean([law.pdf(fresh) for law in laws], axis=0)
    assert abs(ratios.mean() - 1) < 0.1 and abs(result.mass - ratios.mean()) < 0.07
    assert result.estimated_error > 0.6 * abs(np.log(ratios)).mean()
