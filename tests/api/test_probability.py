"""Probabilities, quantiles, and queries as people type them."""

import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy import stats

from distkde import DistKDEWarning, InputError, estimate, fit

slow = pytest.mark.slow


@pytest.fixture(scope="module")
def plane():
    return fit(
        np.random.default_rng(0).normal(size=(2000, 2)), method="fast", variables="density,stderr"
    )


@pytest.fixture(scope="module")
def line():
    return fit(np.random.default_rng(0).exponential(size=3000), bounds=(0, None))


@pytest.mark.slow
def test_boxes_and_polygons_agree_with_the_density(plane):
    grid = plane.grid(0.025, extent=[(-8, 8)] * 2).density.compute()
    x, y = np.meshgrid(grid.x, grid.y)
    ring = shapely.Point(0.5, 0).buffer(1.5).difference(shapely.Point(0, 0).buffer(0.5))
    for region, is_in in (
        ([(0, 1), (-0.5, None)], (x > 0) & (x < 1) & (y > -0.5)),
        ([(2, 2.1), (0, 0.1)], (x > 2) & (x < 2.1) & (y > 0) & (y < 0.1)),
        (ring, shapely.contains_xy(ring, x, y)),
    ):
        expected = grid.values[is_in].sum() / grid.values.sum()
        assert plane.probability(region).value == pytest.approx(expected, rel=0.005)
    assert plane.probability([None, None]) == (1, 0)
    assert 0 <= float(plane.probability([(50, 60), (50, 60)])) < 1e-6


def test_the_standard_error_is_at_most_that_of_a_count(plane):
    value, stderr = plane.probability([(0, None), None])
    assert stderr == pytest.approx(0.5 / np.sqrt(2000), rel=0.05) and abs(value - 0.5) < 3 * stderr
    value, stderr = plane.probability([(0, 0.05), (0, 0.05)])
    assert 0.01 * value < stderr < 0.2 * np.sqrt(value / 2000)


def test_quantiles_and_probabilities_on_a_line(line):
    shares = np.array([0.001, 0.1, 0.5, 0.975])
    places = line.quantile(shares)
    assert_allclose([line.probability((None, each)).value for each in places], shares, 1e-6)
    assert_allclose(stats.expon.cdf(places), shares, atol=0.015)
    fine = np.arange(0.0005, 40, 0.001)
    density = line.at(fine).density.values
    assert_allclose(
        np.interp(places, fine + 0.0005, density.cumsum() / density.sum()), shares, 0.005
    )
    assert line.probability((-5, 0)).value == pytest.approx(0, abs=1e-6)
    assert np.ndim(line.quantile(0.5)) == 0


@slow
def test_a_heap_counts_with_its_weight(rng):
    with pytest.warns(DistKDEWarning, match="heap"):
        model = fit(np.r_[np.zeros(500), rng.uniform(-1, 3, 2000)])
    assert model.probability((0, 1e-9)).value == pytest.approx(0.2, abs=0.005)
    assert model.quantile(0.3) == 0
    with pytest.warns(DistKDEWarning, match="heap"):
        model = fit(np.r_[np.full((500, 2), 0.3), rng.random((2000, 2))])
    assert model.probability([(0, 0.5), None]).value == pytest.approx(0.6, abs=0.03)


@slow
def test_a_range_runs_across_a_seam(rng):
    hours = rng.normal(0, 2, 3000) % 24
    share = stats.norm.cdf(1) - stats.norm.cdf(-1)
    model = fit(hours, period=24, variables="density")
    assert model.probability((22, 26)).value == pytest.approx(share, abs=0.025)
    assert model.probability((-2, 2)).value == pytest.approx(model.probability((22, 26)).value)
    places = np.c_[rng.normal(180, 2, 2000), rng.normal(0, 2, 2000)]
    globe = fit(places, lonlat=True, variables="density")
    for region in ([(178, 182), None], shapely.box(178, -60, 182, 60)):
        assert globe.probability(region).value == pytest.approx(share, abs=0.03)


@pytest.mark.full
def test_in_many_dimensions_and_on_a_manifold(rng):
    points = rng.normal(size=(6000, 5)) @ rng.normal(size=(5, 5))
    model = fit(points, scale="covariance", variables="density")
    value, stderr = model.probability([(1, None), *[None] * 4])
    assert abs(value - np.mean(points[:, 0] > 1)) < 0.01 and stderr < 0.008
    sphere = rng.normal(size=(6000, 3))
    sphere /= np.linalg.norm(sphere, axis=1, keepdims=True)
    cap = fit(sphere, variables="density", method="fast").probability([None, None, (0.5, None)])
    assert cap.value == pytest.approx(0.25, abs=0.015)


@slow
def test_the_papers_estimator_has_them_too(rng):
    model = fit(rng.random((3000, 2)), bandwidth=0.15)
    assert model.probability([(0, 0.5), None]).value == pytest.approx(0.5, abs=0.03)
    assert fit(rng.random(3000), bandwidth=0.1).quantile(0.25) == pytest.approx(0.25, abs=0.03)


def test_bad_regions(plane, line):
    for region, message in (
        ((0, 1), "it has 1, and the points have 2"),
        ([(1, 0), None], "the region must be .* low below high"),
        (3, "must be a shapely polygon"),
    ):
        with pytest.raises(InputError, match=message):
            plane.probability(region)
    with pytest.raises(InputError, match="two coordinates"):
        line.probability(shapely.box(0, 0, 1, 1))
    with pytest.raises(InputError, match="quantiles need one coordinate"):
        plane.quantile(0.5)
    with pytest.raises(InputError, match="between 0 and 1"):
        line.quantile(95)


def test_a_scalar_or_one_point_is_one_row(plane, line):
    for query in (1, 1.0, np.float32(1), np.array(1.0), [1], (1,)):
        assert line.at(query).density.values == line.at([[1.0]]).density.values
    assert line.at([1, 2]).sizes["point"] == 2
    for query in ([0, 1], (0, 1.0), np.array([0, 1])):
        assert plane.at(query).density.values == plane.at([[0, 1]]).density.values
    for query in (1, [0, 1, 2]):
        with pytest.raises(InputError, match="same number of coordinates"):
            plane.at(query)


def test_no_queries_give_no_rows(plane, rng):
    for query in ([], np.empty(0), np.empty((0, 2)), pd.DataFrame({"x": [], "y": []})):
        result = plane.at(query)
        assert set(result) == set(plane.at([0, 0])) and result.points.shape == (0, 2)
    assert estimate(rng.random((99, 2)), [], bandwidth=0.3).density.shape == (0,)
    with pytest.raises(InputError, match="a query is needed"):
        plane.at(None)


def test_chains_and_draws_get_a_hint(rng):
    for shape in ((4, 2000), (2, 500)):
        with pytest.raises(InputError, match=r"\(chains, draws\)"):
            estimate(rng.normal(size=shape))
    with pytest.warns(DistKDEWarning) as caught:
        estimate(rng.normal(size=(4, 100)), bandwidth=20, dim=1)
    assert any("(chains, draws)" in str(each.message) for each in caught)
