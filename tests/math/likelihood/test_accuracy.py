"""With no settings, against known densities and real events."""

import itertools

import numpy as np
import pandas as pd
import pytest
import shapes
from hard_shapes import HARD, disk_on_background, steps
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import logsumexp
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from usual_shapes import SMOOTH, USUAL
from yardstick import log_error, log_errors

from distkde import BoundaryKDE, estimate, fit
from distkde._math.geometry import EARTH_RADIUS_KM, to_globe

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:.*plateau")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "bound"),
    [("normal, 2-D", 0.04), ("quadrant", 0.04), ("clusters of three sizes", 0.15)],
)
def test_smooth_cornered_and_uneven_clouds(name, bound):
    points, density, _ = USUAL[name](seed=20)
    assert log_error(estimate(points, variables="density").density, density) < bound


@slow
@pytest.mark.filterwarnings("error::distkde.DistKDEWarning")
def test_the_twenty_usual_clouds_are_right_and_know_how_right():
    errors, covered, stated = [], [], []
    for name, shape in USUAL.items():
        points, density, dim = shape(seed=21)
        result = estimate(points, variables=["density", "stderr"])
        errors.append(log_error(result.density, density))
        assert result.estimated_error > 0.4 * errors[-1], name
        stated.append(result.estimated_error / errors[-1])
        if dim == points.shape[1]:
            assert abs(result.mass - 1) < 0.025, name
        if name in SMOOTH:
            covered.append((abs(result.density - density) < 2 * result.stderr).mean())
    assert np.exp(np.mean(np.log(errors))) < 0.035 and max(errors) < 0.13
    assert np.median(stated) < 2 and np.percentile(stated, 75) < 3
    assert 0.85 < np.mean(covered) < 0.98


@pytest.mark.parametrize("shape", HARD)
@pytest.mark.full
def test_hard_shapes_are_no_worse_than_by_the_paper(shape):
    errors = {"likelihood": 0, "paper": 0}
    for seed, name in itertools.product((20, 21), errors):
        points, true, _ = shape(seed=seed)
        result = estimate(points, estimator=name, variables="density")
        errors[name] += log_error(result.density, true)
    assert errors["likelihood"] < 1.15 * errors["paper"]


@slow
@pytest.mark.parametrize(("shape", "bound"), [(steps, 0.07), (disk_on_background, 0.08)])
def test_flat_ground_with_jumps_gets_a_support(shape, bound):
    """One seed in four gets a slope and up to 0.09, so the mean is bounded. No support has 0.16."""
    errors = []
    for points, density, _ in (shape(seed=seed) for seed in (0, 9, 100)):
        result = estimate(points, variables="density")
        errors.append(log_error(result.density, density))
        assert result.support == "found"
    assert np.mean(errors) < bound


@pytest.mark.parametrize("d", [2, pytest.param(3, marks=slow), pytest.param(10, marks=slow)])
def test_fresh_draws_score_about_their_true_log_density(d):
    points, density, _ = shapes.gaussian(4000, d=d)
    scores = BoundaryKDE(dim=d).fit(points[:3000]).score_samples(points[3000:])
    assert np.isfinite(scores).all()
    assert np.median(abs(scores - np.log(density[3000:]))) < 0.06 * d


@pytest.mark.parametrize(
    ("dim", "noise", "bound"), [(4, 0.02, 0.11), pytest.param(5, 0.02, 0.2, marks=slow)]
)
def test_a_noisy_sphere_keeps_its_dimension_and_its_mass(dim, noise, bound, rng):
    law = stats.vonmises_fisher(np.eye(dim + 1)[0], 1)
    points = shapes.turned_into(on_sphere := law.rvs(3300, rng), 20)
    points += rng.normal(0, noise, points.shape)
    result = estimate(points[300:], points[:300], variables="log_density")
    errors = result.log_density.values - law.logpdf(on_sphere[:300])
    assert result.dim == dim and not result.mixture
    assert abs(errors).mean() < bound and np.exp(errors).mean() == pytest.approx(1, abs=0.08)


@pytest.mark.full
def test_an_unseen_digit_is_ranked_as_novel(rng):
    images, digits = load_digits(return_X_y=True)
    is_new, areas = rng.random(len(digits)) < 0.3, []
    for digit in range(0, 10, 3):
        model = BoundaryKDE().fit(images[~is_new & (digits != digit)])
        areas.append(roc_auc_score(digits[is_new] == digit, -model.score_samples(images[is_new])))
    assert np.mean(areas) > 0.95


def events(path):
    return pd.read_csv(path).rename(columns=str.lower)[["longitude", "latitude"]].to_numpy()


@slow
@pytest.mark.parametrize(
    ("name", "folds", "gain"), [("earthquakes-23k.csv", 1, 0.63), ("airports.csv", 5, 0)]
)
def test_held_out_events_are_likelier_than_under_the_best_fixed_kernel(
    name, folds, gain, shared, rng
):
    """The earthquakes gain 0.57 without adaptivity, and 0.24 if they are given a support.

    The airports need several folds: one alone is a tie unless it holds a remote island.
    """
    places, gains = rng.permutation(events(shared(f"data/{name}"))), []
    for rows in np.arange(600 * folds).reshape(folds, -1):
        new, known = places[rows], np.delete(places, rows, axis=0)
        model = fit(known, lonlat=True, variables=["density", "log_density"])
        squares = cdist(to_globe(new), to_globe(known), "sqeuclidean")
        fixed = max(
            logsumexp(-squares / h**2, axis=1).mean() - np.log(np.pi * h**2 * len(known))
            for h in 2 ** np.arange(4, 11, 0.25)
        )
        gains.append(model.at(new).log_density.mean() - fixed)
    assert np.mean(gains) > gain
    lon, height = np.meshgrid(np.arange(-180, 180), np.linspace(-1, 1, 301)[1::2])
    density = model.at(np.c_[lon.ravel(), np.degrees(np.arcsin(height.ravel()))]).density
    assert density.mean() * 4 * np.pi * EARTH_RADIUS_KM**2 == pytest.approx(1, 0.05)


@slow
def test_the_airports_draw_their_country(shared):
    lon, lat = np.meshgrid(np.linspace(-110, -90, 60), np.linspace(33, 46, 40))
    at_sea = [[-90, 25], [-68, 33], [-130, 38], [-100, 56]]
    model = fit(events(shared("data/airports.csv")), lonlat=True)
    assert model.at(np.c_[lon.ravel(), lat.ravel()]).inside.mean() > 0.999
    assert not model.at(at_sea).inside.any()


@pytest.mark.slow
def test_the_background_does_not_take_the_level_of_its_hot_spots(rng):
    centres = rng.uniform(8, 42, (20, 2))
    spots = centres[:, None] + rng.normal(0, 0.1, (20, 40, 2))
    points = np.r_[rng.random((4000, 2)) * 50, spots.reshape(-1, 2)]
    truth = 1.6 + 40 * stats.norm(centres, 0.1).pdf(points[:, None]).prod(axis=2).sum(axis=1)
    errors = log_errors(estimate(points, variables="density").density.values, truth / len(points))
    # Where a fit takes the level of a spot beside it, these are 0.41 and 5.1. A flat density has 1.
    assert errors.mean() < 0.36 and np.percentile(errors, 99) < 2


@pytest.mark.slow
def test_a_faint_background_does_not_pull_down_the_edge_of_a_disk(rng):
    radii, angles = np.sqrt(rng.random(4000)), rng.uniform(0, 2 * np.pi, 4000)
    disk = radii[:, None] * np.c_[np.cos(angles), np.sin(angles)]
    points = np.r_[disk, rng.uniform(-2, 2, (200, 2))]
    truth = np.where(np.linalg.norm(points, axis=1) < 1, 4000 / np.pi, 0) + 200 / 16
    result = estimate(points, order=0, variables="density")
    assert log_error(result.density, truth / len(points)) < 0.08
    assert estimate(points, variables="density").support == "found"
