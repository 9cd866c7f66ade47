"""Heaps, spikes and rounded values, with no settings."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_near
from matplotlib import pyplot
from scipy import stats
from yardstick import log_error

from distkde import DistKDEWarning, append, estimate, fit, plot

slow = pytest.mark.slow


@pytest.mark.slow
@pytest.mark.parametrize("zeros", [300, 3000, 18_000])
def test_a_heap_is_the_peak_and_the_rest_keep_their_scale(zeros, rng):
    rest = rng.exponential(10, 2000)
    share, alone = zeros / (zeros + 2000), estimate(rest)
    with pytest.warns(
        DistKDEWarning, match=rf"{share:.0%} of the points lie in one heap, at \(0\)"
    ):
        result = estimate(np.r_[np.zeros(zeros), rest], block_size=1000)
    assert 0.5 < result.bandwidth / alone.bandwidth < 2 and result.heaps == [[0]]
    assert result.density.argmax("point") == 0 and result.on_edge[0]
    assert log_error(result.density[zeros:], (1 - share) * stats.expon(0, 10).pdf(rest)) < 0.06
    assert plot.curve(result).axes[0].get_ylim()[1] < 0.2
    pyplot.close("all")


@slow
@pytest.mark.parametrize("estimator", ["likelihood", "paper"])
def test_missed_pulses_change_neither_the_dimension_nor_the_colours(estimator, rng):
    x, y = rng.uniform(5, 55, (2, 5000))
    with pytest.warns(DistKDEWarning, match=r"67% .* \(0, 0, 0\)"):
        result = estimate(
            np.r_[np.c_[x, y, np.sin(x / 20)], np.zeros((10_000, 3))], estimator=estimator
        )
    assert result.attrs["dim"] == 2
    alone = estimate(result.points.values[:5000], estimator=estimator)
    assert result.bandwidth == pytest.approx(alone.bandwidth, 0.15)
    # The paper's kernel counts every row in its reach, a heap's too.
    is_clear = np.hypot(x, y) > (4 * result.bandwidth if estimator == "paper" else 0)
    ours, expected = (np.median(each.density.values[:5000][is_clear]) for each in (result, alone))
    assert 3 * ours == pytest.approx(expected, 0.03)
    highest = plot.density(result).axes[0].collections[0].norm.vmax
    if estimator == "paper":  # so its colours have a real hill to show
        assert highest <= result.density[:5000].max()
    else:
        assert highest * 15_000 < 6
    pyplot.close("all")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*heap")
def test_a_heap_among_the_points_leaves_its_neighbours_alone_and_grows(store, rng):
    points = np.r_[rng.random((1500, 2)), np.full((1500, 2), 0.5)]
    first = estimate(points, store=store, block_size=200).compute()
    is_beside = np.linalg.norm(points[:1500] - 0.5, axis=1) < 0.05
    assert abs(first.density[:1500][is_beside] / 0.5 - 1).max() < 0.15
    grown = append(store, np.full((3000, 2), 0.5)).compute()
    assert grown.density[-1] == pytest.approx(1.5 * first.density[-1].item())
    assert_near(grown, fit(store).at(grown.points.values))


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_counts_that_peak_at_zero_are_no_heap(rng):
    assert "heaps" not in estimate(rng.poisson(1.5, 3000)).attrs
    assert "heaps" not in estimate(rng.geometric(0.15, 3000) - 1).attrs  # with a long tail


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_a_spike_at_a_bound_keeps_its_mass(seed):
    rng = np.random.default_rng(seed)
    values = np.r_[rng.random(8000), rng.beta(0.3, 4, 2000)]
    mass = estimate(values, np.arange(0.5, 500) / 1e4, variables="density").density.mean() * 0.05
    assert mass == pytest.approx(np.mean(values < 0.05), 0.15)


def assert_falls_smoothly(values, low, high):
    density = estimate(values, np.linspace(low, high, 1500), variables="density").density.values
    steps = np.diff(np.log(density))
    assert steps.max() < 0.002 and steps.min() > -0.02
    return density


@pytest.mark.slow
@pytest.mark.parametrize("unrounded", [0, 20, 400])
def test_rounded_values_give_a_smooth_curve(unrounded, rng):
    values = 0.05 + rng.exponential(0.4, 20_000)
    values[unrounded:] = values[unrounded:].round(1)
    density = assert_falls_smoothly(values, 0.1, 1.6)
    assert log_error(density, stats.expon(0.05, 0.4).pdf(np.linspace(0.1, 1.6, 1500))) < 0.04


@pytest.mark.slow
def test_real_magnitudes_give_a_smooth_curve(shared):
    assert_falls_smoothly(pd.read_csv(shared("data/earthquakes-23k.csv")).Magnitude.values, 5.5, 7)


@pytest.mark.slow
@pytest.mark.parametrize("rounded", [[0], [0, 1]])
def test_coarse_rounding_of_some_coordinates(rounded, rng):
    points, query = rng.normal(0, 3, (20_000, 2)), rng.uniform(-5, 5, (500, 2))
    points[:, rounded] = points[:, rounded].round()
    result = estimate(points, query, variables=["density", "inside"])
    assert result.attrs["dim"] == 2 and result.inside.all()
    assert log_error(result.density, stats.norm(0, 3).pdf(query).prod(axis=1)) < 0.04
