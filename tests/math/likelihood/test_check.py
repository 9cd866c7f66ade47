"""The estimate answers to its own points: its form, its counts and its mass."""

from functools import partial

import numpy as np
import pytest
import shapes
import yardstick
from clustered_shapes import CLUSTERED
from matplotlib import pyplot
from numpy.testing import assert_allclose
from samplings import importance_weights, noisy_weights
from scipy import signal, stats
from scipy.spatial import KDTree
from usual_shapes import USUAL

from distkde import BoundaryKDE, DistKDEWarning, InputError, estimate, fit, plot

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("error::distkde.DistKDEWarning")


@pytest.fixture
def strip(rng):
    """A quarter as dense as the rest, over a tenth of the unit square."""
    points = rng.random((16_000, 2))
    return points[(abs(points[:, 0] - 0.5) > 0.05) | (rng.random(len(points)) < 0.25)]


ALONG_STRIP = np.c_[np.full(40, 0.5), np.linspace(0.1, 0.9, 40)]


def mass_of(model, points):
    return yardstick.mass(lambda places: model.at(places).density.values, points, 10_000)[0]


def test_a_hot_spot_narrows_the_smoothing_around_it_alone(rng):
    spot = stats.multivariate_normal([0.3, 0.3], 0.008**2)
    points = np.r_[rng.random((4000, 2)), spot.rvs(120, rng)]
    result, truth = estimate(points), (4000 + 120 * spot.pdf(points)) / 4120
    assert yardstick.log_error(result.density[4000:], truth[4000:]) < 0.35
    assert result.local_bandwidth[4000:].median() < 0.1 * result.local_bandwidth[:4000].median()
    assert result.narrowed_share > 0.02 and result.misfit_share == 0


@slow
def test_a_thin_strip_shows_whatever_the_blocks(strip, store):
    whole = estimate(strip, ALONG_STRIP)
    assert whole.density.mean() < 0.5
    blocked = estimate(strip, ALONG_STRIP, store=store, block_size=1500).compute()
    assert abs(blocked.density / whole.density - 1).median() < 0.02


def test_given_settings_keep_their_numbers_and_are_told_where_they_fail(strip):
    with pytest.warns(DistKDEWarning, match="misses the counts .* Leave out neighbours"):
        model = fit(strip, neighbours=5000, adaptivity=1, support="found")
    assert model.at(ALONG_STRIP).density.quantile(0.1) > 0.6 and model.attrs["misfit_share"] > 0.01
    dots = plot.residuals(model).axes[0].collections[0]
    too_few = dots.get_offsets()[np.asarray(dots.get_array()) < -1].data
    assert len(too_few) > 5 and np.median(abs(too_few[:, 0] - 0.5)) < 0.05
    pyplot.close("all")


def test_a_given_bandwidth_is_checked_too(strip, rng):
    with pytest.warns(DistKDEWarning, match="misses the counts .* The default estimator"):
        assert fit(strip, bandwidth=0.2, dim=2).attrs["misfit_share"] > 0.01
    narrow = fit(strip, bandwidth=0.03, dim=2).attrs
    assert narrow["misfit_share"] == 0 and narrow["mass"] == pytest.approx(1, abs=0.04)
    copied = rng.random((1000, 2)).repeat(15, axis=0)
    assert fit(copied, bandwidth=0.2, dim=2).attrs["misfit_share"] == 0


def test_residuals_of_a_good_fit_stay_within_chance(rng, store, cli, tmp_path):
    result = estimate(rng.exponential(size=1000), store=store)
    assert abs(plot.residuals(result).axes[0].collections[0].get_array()).max() < 1
    assert cli("plot", store, "-o", tmp_path / "a.png", "--kind", "residuals")[0] == 0
    with pytest.raises(InputError, match="need the likelihood estimator"):
        plot.residuals(fit(rng.random(300), bandwidth=0.2))
    pyplot.close("all")


def test_repeated_rows_give_the_density_that_weights_give(rng):
    points, counts = rng.normal(size=(500, 2)), rng.integers(1, 20, 500)
    fresh, settings = (
        rng.normal(size=(300, 2)),
        {"neighbours": 80, "adaptivity": 0.5, "support": "everywhere"},
    )
    weighted = estimate(points, fresh, weights=counts, **settings)
    repeated = estimate(points.repeat(counts, axis=0), fresh, **settings)
    assert_allclose(repeated.log_density, weighted.log_density, atol=0.02)
    assert_allclose(repeated.stderr, weighted.stderr, 0.03)


def test_a_smooth_law_has_no_edge_and_keeps_its_volumes(rng):
    result = estimate(rng.normal(size=(1000, 2)))
    assert result.support == "everywhere" and result.on_edge.any() and result.volume.min() > 0


def test_an_edge_is_kept_where_most_points_are_too_far_from_it_to_tell():
    rng = np.random.default_rng(30)
    points = rng.random((6000, 2))
    points = points[1.8 * rng.random(6000) < 1 + 0.8 * np.sin(4 * np.pi * points).prod(axis=1)]
    assert fit(points).attrs["support"] == "found"


@slow
@pytest.mark.parametrize(
    ("shape", "sampling", "bound"),
    [("normal, 2-D", importance_weights, 0.03), ("square", partial(noisy_weights, 1.5), 0.095)],
)
def test_uneven_weights_raise_no_false_alarm(shape, sampling, bound):
    points, density, weights = sampling(USUAL[shape], 30)
    result = estimate(points, weights=weights)
    errors = abs(result.log_density - np.log(density))
    assert np.average(errors, weights=weights) < bound and result.narrowed_share < 0.02


@pytest.mark.parametrize("d", [2, pytest.param(3, marks=slow)])
def test_a_box_has_an_edge_and_hardly_a_false_zero(d, rng):
    model = fit(points := rng.random((1000, d)))
    assert model.attrs["support"] == "found"
    assert (model.at(rng.random((8000, d))).density == 0).mean() < 0.005
    assert not model.at(np.full((1, d), 1.25)).inside.any()
    assert model.attrs["mass"] == pytest.approx(mass_of(model, points), abs=0.03)


@slow
@pytest.mark.parametrize("name", ["Thomas, tight", "tripod scan", "importance weights"])
def test_the_mass_is_one(name, rng):
    if name == "importance weights":
        points = rng.uniform(-10, 10, (10_000, 2))
        model = fit(points, weights=stats.norm.pdf(points).prod(axis=1))
        points = np.r_[points[:500], rng.normal(size=(1500, 2))]
    else:
        model = fit(points := (USUAL | CLUSTERED)[name](seed=20)[0])
    assert model.attrs["mass"] == pytest.approx(1, abs=0.02)
    assert mass_of(model, points) == pytest.approx(1, abs=0.035)  # which is itself 1% uncertain


@pytest.mark.parametrize("known", [{"lonlat": True}, {"period": 360}])
def test_the_mass_is_measured_on_the_globe_and_on_circles(known, rng):
    points = rng.normal([175, 0], 15, (800, 2))
    assert fit(points, support="everywhere", **known).attrs["mass"] == pytest.approx(1, abs=0.025)


def test_the_mass_of_a_manifold_is_the_sum_over_its_volumes():
    result = estimate(shapes.sphere(1500)[0], dim=2, neighbours=200, support="found")
    assert result.mass == pytest.approx(float((result.density * result.volume).sum()), abs=0.002)
    weights = np.resize([1, 1e-6], 20_000)  # the light sites have half of the volume
    larger = estimate(shapes.helix(20_000)[0], weights=weights, dim=1, neighbours=500, order=2)
    assert larger.mass == pytest.approx(float((larger.density * larger.volume).sum()), abs=0.03)


def test_excess_mass_does_not_raise_the_score(rng):
    points, fresh = rng.normal(size=(2, 600, 2))
    with pytest.warns(DistKDEWarning, match=r"its mass is 1\.[678]"):
        wide = BoundaryKDE(bandwidth=1.5, dim=2).fit(points)
    right = BoundaryKDE(bandwidth=0.6, dim=2).fit(points)
    assert np.median(wide.score_samples(fresh)) > np.median(right.score_samples(fresh)) + 0.1
    assert wide.score(fresh) < right.score(fresh)


def test_a_chain_is_known_without_a_warning_and_sorted_rows_or_tiles_are_none(rng):
    assert fit(signal.lfilter([0.2], [1, -0.98], rng.normal(size=4000))).attrs["chain"]
    for rows in (np.sort(rng.normal(size=1000)), np.r_[rng.random(500), rng.random(500) + 1]):
        assert fit(rows).attrs["effective_points"] == 1000


@pytest.mark.parametrize("rows", [30, pytest.param(300, marks=slow)])
def test_heaps_too_small_for_the_sample_leave_their_neighbours_alone(rows, rng):
    places = [[0.3, 0.3], [0.7, 0.6]]
    points = np.r_[rng.random((60 * rows, 2)), np.repeat(places, rows, axis=0)]
    with pytest.warns(DistKDEWarning, match="3.2% of the points lie in 2 heaps"):
        result = estimate(points, np.add(places, 1e-4))
    assert result.heaps == places and abs(result.density * 62 / 60 - 1).max() < 0.15


def test_partly_rounded_points_are_no_heaps(rng):
    points, fresh = rng.normal(size=(5000, 2)), rng.normal(size=(500, 2))
    points[:3000] = (4 * points[:3000]).round() / 4
    result = estimate(points, fresh)
    assert "heaps" not in result.attrs
    assert yardstick.log_error(result.density + 1e-3, stats.norm.pdf(fresh).prod(1) + 1e-3) < 0.1


@slow
def test_a_small_heap_shows_among_finely_rounded_points(rng):
    points = np.r_[rng.normal(size=(20_000, 2)).round(2), np.zeros((400, 2))]
    with pytest.warns(DistKDEWarning, match=r"one heap, at \(0, 0\)"):
        fit(points, neighbours=1000, support="everywhere")


def test_the_order_repeats_a_fit_from_its_attributes(rng):
    first = estimate(points := rng.random((600, 2)))
    given = {name: first.attrs[name] for name in ("neighbours", "adaptivity", "order")}
    assert_allclose(estimate(points, **given).density, first.density, 1e-3)
    with pytest.raises(InputError, match="order must be 0, 1, 2"):
        estimate(points, order=3)
    with pytest.raises(InputError, match="without a support"):
        estimate(points, order=1, support="everywhere")
    with pytest.raises(InputError, match="order needs a support"):
        estimate(rng.random((200, 4)), order=1, dim=4)


@slow
def test_events_snapped_to_streets_keep_their_hot_spot(rng):
    events = np.r_[rng.normal(0.5, 0.05, (2000, 2)), rng.random((4000, 2))]
    streets = rng.random((1600, 2))
    model = fit(events := streets[KDTree(streets).query(events)[1]])
    zone = model.at(np.mgrid[0.4025:0.6:0.005, 0.4025:0.6:0.005].reshape(2, -1).T).density
    assert zone.min() > 0
    assert zone.mean() * 0.04 == pytest.approx((abs(events - 0.5) < 0.1).all(axis=1).mean(), 0.1)
