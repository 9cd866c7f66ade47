"""The outline of a study area, against shapely and against sums over fine grids."""

import numba
import numpy as np
import pytest
import shapely
from clustered_shapes import coast
from numpy.testing import assert_allclose, assert_array_equal

from distkde import estimate
from distkde._io.study_area import resolved, study_area
from distkde._math.fitting.in_area import log_fit_of_uniform
from distkde._math.geometry import to_globe
from distkde._math.spatial.outline import MOST_EDGES
from distkde._store.manifest import Source

LAKES = shapely.union_all([shapely.Point(0.1, 0).buffer(0.2), shapely.box(-0.4, -0.3, -0.39, 0.3)])
ISLANDS = shapely.Polygon(coast()).difference(LAKES).union(shapely.box(0.8, 0.8, 1, 0.9))


def area_of(shape, radius=None):
    return study_area(resolved(shape, Source("", "", 2), bool(radius)), radius)


def test_it_contains_and_clips_as_shapely_does(rng):
    area, places = area_of(ISLANDS), rng.uniform(-1.5, 1.5, (5000, 2))
    assert_array_equal(area.contains(places), shapely.contains_xy(ISLANDS, *places.T))
    moved = np.linalg.norm(area.clip(places) - places, axis=1)
    assert_allclose(moved, shapely.distance(ISLANDS, shapely.points(places)), atol=1e-12)
    assert area.contains(shapely.get_coordinates(ISLANDS.segmentize(0.01))).all()


def test_the_antimeridian_is_no_edge():
    area = area_of(shapely.box(170, -10, 190, 10), 1.0)
    places = to_globe(np.array([[180, 0], [-180, 0], [-171, 9], [-169, 0], [0, 0]]), 1.0)
    assert area.contains(places).tolist() == [True, True, True, False, False]


def fit_of_uniform(shape, x, h, trust):
    steps = (np.arange(1400) + 0.5) / 200 - 3.5
    u = np.reshape(np.meshgrid(steps, steps), (2, -1))
    shapely.prepare(shape)
    kernel = np.exp(-(u**2).sum(axis=0)) * shapely.contains_xy(shape, *(x[:, None] + h * u))
    mean, spread = u @ kernel / kernel.sum(), np.cov(u, aweights=kernel, ddof=0)
    spread = trust * spread + (1 - trust) * np.eye(2) / 2
    mass, distance2 = kernel.sum() / 200**2 / np.pi, mean @ np.linalg.solve(spread, mean)
    return np.log(mass) - distance2 / 2 - np.log(np.linalg.det(2 * spread)) / 2


@pytest.mark.slow
def test_the_correction_is_the_fit_of_a_constant():
    correction = numba.njit(lambda *arguments: log_fit_of_uniform(*arguments))
    outline, edges = area_of(ISLANDS).outline, np.empty((MOST_EDGES, 4))
    for x in np.array([coast()[7], [0.8, 0.8], [0.9, 0.8], [-0.3, 0.1], [0.32, 0]]):
        for h in (0.03, 0.2, 1.0):
            found = correction(outline, x, np.eye(2), h, 0.9, edges)
            assert found == pytest.approx(fit_of_uniform(ISLANDS, x, h, 0.9), abs=0.02), (x, h)


@pytest.mark.parametrize("count", [3000, pytest.param(200_000, marks=pytest.mark.slow)])
def test_the_volumes_fill_it(count, rng):
    points = rng.uniform(-1, 1, (3 * count, 2))
    points = points[shapely.contains_xy(ISLANDS, *points.T)][:count]
    result = estimate(points, within=ISLANDS, support="found", variables="volume,density")
    assert result.volume.sum() == pytest.approx(ISLANDS.area, rel=0.002)
    assert result.density.mean() == pytest.approx(1 / ISLANDS.area, rel=0.005)
