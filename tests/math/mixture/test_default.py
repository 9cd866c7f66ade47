"""The mixture as a part of the default estimate, against known densities."""

import pickle

import dask.array as da
import high_shapes
import numpy as np
import pytest
import shapes
from clustered_shapes import CLUSTERED
from scipy import stats
from sklearn.metrics import roc_auc_score
from yardstick import log_error

from distkde import DistKDEWarning, InputError, append, estimate, fit

slow = pytest.mark.slow
OWN = ["density", "log_density", "stderr", "inside"]


def two_normals(rng, count, d):
    laws = [
        stats.multivariate_normal(np.full(d, at), 0.5 * np.eye(d) + 0.5 - at / 6) for at in (0, 3)
    ]
    points = np.array([law.rvs(count, rng) for law in laws])[np.arange(count) % 2, np.arange(count)]
    return points, lambda places: np.mean([law.pdf(places) for law in laws], axis=0)


@pytest.mark.slow
def test_a_smooth_law_in_the_plane_has_a_mixtures_accuracy(rng):
    points, true = two_normals(rng, 3000, 2)
    mixed, local = (estimate(points, mixture=each, variables=OWN) for each in ("auto", 0))
    assert (mixed.mixture, local.mixture, local.mixture_share) == (2, 0, 0)
    assert log_error(mixed.density, true(points)) < 0.7 * log_error(local.density, true(points))
    assert (abs(mixed.density - true(points)) < 2 * mixed.stderr).mean() > 0.85
    assert mixed.mass == pytest.approx(1, abs=0.02)


def test_the_local_fit_has_the_last_word_where_a_mixture_is_wrong(rng):
    points = np.r_[rng.normal(size=(4000, 2)), rng.normal(1, 0.01, (100, 2))]
    model = fit(points, mixture=1, support="everywhere", variables=OWN)
    assert model.attrs["mixture_share"] > 0.5
    assert model.at([[1, 1]]).density > 10  # the truth is 39, and the mixture has 0.06


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::distkde.DistKDEWarning")
def test_a_blend_that_would_lose_mass_is_not_taken():
    points = CLUSTERED["Thomas, 400 events"](seed=100)[0]
    assert estimate(points, variables=OWN).mass == pytest.approx(1, abs=0.03)  # blended, 0.92


def test_given_numbers_and_clean_edges_get_no_mixture(rng):
    assert estimate(rng.normal(size=(500, 2)), neighbours=100, variables=OWN).mixture == 0
    with pytest.warns(DistKDEWarning, match="mixture is 2, but none is used"):
        assert estimate(rng.random((1500, 2)), mixture=2, variables=OWN).mixture == 0
    for bad in (-1, 1.5, 65, "two", True):
        with pytest.raises(InputError, match="mixture must be"):
            estimate(rng.random((50, 2)), mixture=bad)


def test_a_ball_in_four_dimensions_has_an_edge(rng):
    points, density, _ = high_shapes.ball()
    model = fit(points[:3000], variables=OWN)
    result, directions = model.at(points[:500]), stats.uniform_direction(4).rvs(200, rng)
    assert (result.support, result.mixture, result.mixture_share) == ("found", 1, 1)
    assert log_error(result.density, density[:500]) < min(0.1, result.estimated_error / 0.4)
    fresh = model.at(points[3000:4000])
    assert fresh.inside.mean() > 0.99
    assert result.estimated_error > 0.8 * abs(fresh.log_density - np.log(density[0])).mean()
    outside = [model.at(radius * directions) for radius in (1.3, 3, 1e6, 1e90)]
    assert not any(each.inside.any() or each.density.any() for each in outside)
    assert (np.diff([each.log_density for each in outside], axis=0) < 0).all()
    mass = model.at(rng.uniform(-1.2, 1.2, (8000, 4))).density.mean() * 2.4**4
    assert mass == pytest.approx(1, abs=0.07) and result.mass == pytest.approx(1, abs=0.05)
    again = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(again.at(directions).density, model.at(directions).density)


def test_weights_copies_heaps_and_strays_in_five_dimensions(rng):
    points, true = two_normals(rng, 1500, 5)
    counts, settings = rng.integers(1, 4, len(points)), {"variables": OWN, "dim": 5}
    weighted = estimate(points, weights=counts, **settings)
    assert weighted.mixture == 2 and log_error(weighted.density, true(points)) < 0.2
    copied = estimate(points.repeat(counts, axis=0), points, **settings)
    np.testing.assert_allclose(copied.density, weighted.density, rtol=1e-6)
    with pytest.warns(DistKDEWarning, match="heap"):
        spoilt = estimate(np.r_[points, np.ones((500, 5)), np.full((1, 5), 1e7)], **settings)
    assert log_error(spoilt.density[:1500] * 2001 / 1500, true(points)) < 0.2


def test_bounds_end_a_mixture(rng):
    points, bounds = abs(rng.normal(size=(2000, 4))), [(0, None)] * 4
    model, fresh = fit(points, bounds=bounds, variables=OWN), abs(rng.normal(size=(300, 4)))
    true = 16 * stats.norm.pdf(fresh).prod(axis=1)
    assert np.median(abs(model.at(fresh).log_density - np.log(true))) < 0.15
    assert not model.at(fresh * [-1, 1, 1, 1]).density.any()


def test_a_point_left_out_is_less_likely_by_its_leverage(rng):
    points, settings = rng.normal(size=(300, 4)), {"variables": OWN, "mixture": 1, "dim": 4}
    left_out = estimate(points, leave_one_out=True, **settings).log_density[:5]
    refitted = [estimate(np.delete(points, at, 0), points[[at]], **settings) for at in range(5)]
    np.testing.assert_allclose(left_out, [each.log_density[0] for each in refitted], atol=0.02)


@pytest.mark.full
def test_a_mixture_alone_in_a_store_and_on_a_cluster(store, client, rng):
    points, true = two_normals(rng, 3000, 4)
    first = estimate(points[:2000], store=store, block_size=400, variables=OWN)
    assert first.mixture_share == 1 and not (store / "_distkde/cells").exists()
    lazy = fit(store).at(da.from_array(points[:2000], chunks=700))
    np.testing.assert_allclose(lazy.density, first.density, rtol=1e-9)
    grown = append(store, points[2000:] + 20)
    np.testing.assert_allclose(
        grown.density, estimate(grown.points.values, variables=OWN).density, rtol=1e-6
    )
    assert log_error(3 * grown.density[2000:], true(points[2000:])) < 0.2


@pytest.mark.slow
def test_a_few_new_points_leave_a_mixture_and_more_renew_it(store, rng):
    points = rng.normal(size=(3000, 2))
    before = estimate(points[:2000], store=store, variables=OWN).density.values
    near = np.linalg.norm(points[:2000], axis=1) < 1
    after = append(store, points[2000:2010] / 100 + 50).density.values
    np.testing.assert_allclose(2010 * after[:2000][near], 2000 * before[near], rtol=1e-3)
    assert after[2000:].min() > 1e-6  # the mixture alone has 1e-10 there
    assert append(store, points[2010:2400]).mass == pytest.approx(1, abs=0.025)


@pytest.mark.parametrize("is_curved", [False, True])
def test_places_off_a_manifold_rank_low_and_are_not_inside(is_curved, rng):
    def draw(count, offset=0.0):
        along, across = rng.normal(size=(count, 4)), rng.normal(0, 0.005, (count, 4))
        across[:, 0] += is_curved * along[:, 0] ** 2 / 10
        across[:, 1] += offset
        return shapes.turned_into(np.c_[along, across], 8)

    queries = np.r_[draw(200), draw(200, 0.7), draw(200, 5)]
    result = estimate(draw(1500), queries, dim=4, variables=OWN)
    assert bool(result.mixture) != is_curved
    assert roc_auc_score(np.arange(400) >= 200, -result.log_density[:400]) > 0.9
    assert result.inside[:200].all() and result.inside[400:].mean() < 0.1


@slow
def test_a_mixture_that_fails_the_check_is_blended(rng):
    laws = [stats.multivariate_normal(np.full(4, at)) for at in (0, 4)]
    points = np.concatenate([law.rvs(1500, rng) for law in laws])
    result = estimate(points, mixture=1, support="everywhere", variables=OWN)
    assert result.mixture_share < 0.7
    assert log_error(result.density, np.mean([law.pdf(points) for law in laws], axis=0)) < 0.35


@slow
def test_the_flat_laws_are_right_and_know_how_right():
    errors = []
    for name, shape in high_shapes.FLAT.items():
        points, density, dim = shape(seed=3)
        result = estimate(points, variables=OWN)
        errors.append(log_error(result.density, density))
        assert result.dim == dim and result.estimated_error > 0.4 * errors[-1], name
        assert result.mass == pytest.approx(1, abs=0.05), name
    assert stats.gmean(errors) < 0.13


@slow
def test_thirty_normal_draws_are_about_as_near_as_by_scipy():
    grid, errors = np.linspace(-5, 5, 400), []
    for points in np.random.default_rng(1).normal(size=(15, 30)):
        found = estimate(points, grid, variables=OWN).density, stats.gaussian_kde(points)(grid)
        errors.append(abs(found - stats.norm.pdf(grid)).sum(axis=1))
    ours, theirs = np.mean(errors, axis=0)
    assert ours < 1.15 * theirs
