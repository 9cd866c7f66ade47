"""Plain clouds with one awkward feature each, which the default must get right."""

import numpy as np
import pytest
import shapely
from scipy import stats
from scipy.spatial import KDTree
from yardstick import log_error

from distkde import append, estimate, fit

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::distkde.DistKDEWarning")
OWN = ["density", "log_density", "inside"]


@pytest.mark.parametrize("d", [1, 2, pytest.param(3, marks=slow)])
@pytest.mark.parametrize("leave_one_out", [False, True])
def test_strays_score_below_every_point_of_a_box(d, leave_one_out, rng):
    strays = np.full((3, d), 0.5)
    strays[:, 0] = 8, -300, 1e12
    points = np.r_[rng.random((1200, d)), strays]
    result = estimate(points, support="found", leave_one_out=leave_one_out, variables=OWN)
    logs = result.log_density.values
    assert logs[-1] < logs[-2] < logs[-3] < logs[:-3].min() - 2
    assert np.isfinite(logs).all() and np.median(logs[:-3]) == pytest.approx(0, abs=0.1)


def test_a_query_at_a_stray_has_its_density(rng):
    points = np.r_[rng.random((1200, 2)), [[1e30, 1e30]]]
    model = fit(points, variables=OWN)
    assert model.at(points[-1:]).density < 1e-50


@slow
def test_chance_opens_no_hole_in_a_long_line():
    places = np.linspace(8, 40, 6401)
    for seed in range(4):
        points = np.random.default_rng(seed).gamma(4, 5, 20_000)
        result = estimate(points, places, support="found", variables=OWN)
        assert result.inside.all()
        assert abs(result.density / stats.gamma(4, scale=5).pdf(places) - 1).max() < 0.3


@slow
def test_remote_points_claim_no_ocean_but_a_sparse_tile_claims_its_ground(rng, store):
    points = np.r_[rng.random((3000, 2)), rng.uniform(-2, 3, (10, 2))]
    estimate(points, store=store, variables=OWN)
    assert fit(store).footprint().area < 1.25
    append(store, rng.random((300, 2)) * 4 + [6, 0])
    assert fit(store).at(rng.random((500, 2)) * 3 + [6.5, 0.5]).inside.mean() > 0.9


@pytest.mark.parametrize("is_in_area", [False, True])
def test_lone_events_on_the_globe_have_the_density_that_they_have_in_a_plane(is_in_area, rng):
    rim = 10 * np.exp(2j * np.pi * np.arange(60) / 60).view(float).reshape(-1, 2)
    events = np.r_[rng.normal(0, 0.4, (600, 2)), 0.93 * rim[::6]]
    places = rng.uniform(-10, 10, (6000, 2))
    places = places[(np.hypot(*places.T) < 9.9) & (KDTree(events).query(places)[0] > 0.2)]
    settings = {"neighbours": 8, "adaptivity": 0.25, "support": "everywhere", "variables": OWN}
    plane, globe = (
        estimate(
            events * per_km,
            places * per_km,
            within=shapely.Polygon(rim * per_km) if is_in_area else None,
            lonlat=per_km < 1,
            **settings,
        ).log_density
        for per_km in (1, 1 / 111.195)
    )
    assert abs(globe - plane).max() < 0.2


@slow
def test_the_rings_of_a_tripod_scan_cover_their_ground(rng):
    step = np.radians(0.25)
    down, around = np.mgrid[0.04:0.5:step, 0:0.4:step].reshape(2, -1)
    radius = 1.5 / np.tan(down) + rng.normal(0, 0.003, len(down))
    points = radius[:, None] * np.c_[np.cos(around), np.sin(around)]
    truth = np.sin(down) ** 2 / (1.5 * radius * step**2) / len(points)
    found, is_far = estimate(points, variables=OWN).density.values, radius > 12
    assert log_error(found[is_far], truth[is_far]) < 0.2


@slow
def test_a_rounded_angle_leaves_a_law_smooth(rng):
    draws, fresh = rng.normal(size=(2, 4000, 2))
    angles = np.radians(np.degrees(np.arctan2(*draws.T)).round(-1))
    points = np.hypot(*draws.T)[:, None] * np.c_[np.sin(angles), np.cos(angles)]
    truth = stats.norm.logpdf(fresh).sum(axis=1)
    ours = estimate(points, fresh, variables=OWN).log_density
    assert (
        abs(ours - truth).mean() < abs(stats.gaussian_kde(points.T).logpdf(fresh.T) - truth).mean()
    )


@pytest.mark.parametrize(("count", "d"), [(300, 20), (40, 6)])
def test_few_draws_in_many_dimensions_do_as_well_as_one_normal_law(count, d, rng):
    points, fresh = rng.normal(size=(count, d)), rng.normal(size=(400, d))
    result, truth = estimate(points, fresh, dim=d, variables=OWN), stats.norm.logpdf(fresh).sum(1)
    normal = stats.multivariate_normal(points.mean(axis=0), np.cov(points.T)).logpdf(fresh)
    assert abs(result.log_density - truth).mean() < 1.25 * abs(normal - truth).mean()
    assert result.mass == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("gap", [1e3, 1e7])
def test_the_mass_of_distant_parts_is_measured(gap, rng):
    points = rng.random((2000, 2)) + gap * (np.arange(2000) % 2)[:, None]
    model = fit(points, neighbours=300, support="found", variables=OWN)
    assert model.attrs["mass"] == pytest.approx(1, abs=0.04)


@slow
@pytest.mark.parametrize("given", [{}, {"neighbours": 64, "support": "everywhere"}])
def test_the_mass_of_clumps_that_are_smoothed_over_their_rounding_is_measured(given, rng):
    points = rng.random((150, 2))[rng.integers(150, size=4500)] + rng.normal(0, 0.002, (4500, 2))
    points[:, 1] = (points[:, 1] * 50).round() / 50
    model = fit(points, variables=OWN, **given)
    places = stats.qmc.Sobol(2, seed=0).random_base2(16) * 1.2 - 0.1
    integral = float(model.at(places).density.mean()) * 1.2**2
    assert model.attrs["mass"] == pytest.approx(integral, abs=0.06)
    assert given or integral == pytest.approx(1, abs=0.08)


def test_a_pole_has_no_density_far_beyond_it_and_has_quantiles(rng):
    shares = rng.beta(0.2, 0.2, 5000)
    model = fit(shares, variables=OWN)
    assert not model.at(np.geomspace(2, 1e4, 500)).density.any()
    below = [np.mean(shares < each) for each in model.quantile([0.25, 0.5, 0.75])]
    assert below == pytest.approx([0.25, 0.5, 0.75], abs=0.03)


def test_one_dominant_weight_does_not_make_the_work_seem_small(rng):
    weights = np.r_[1e6, np.ones(3999)]
    assert fit(rng.random((4000, 2)), weights=weights, variables=OWN).attrs["method"] == "fast"
