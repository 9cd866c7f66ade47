"""The measures, and the laws that the estimators are measured on."""

from functools import partial

import numpy as np
import pytest
import samplings
import shapes
from clustered_shapes import CLUSTERED, on_island
from high_shapes import CURVED, FLAT
from scipy import special, stats
from scipy.spatial import KDTree
from yardstick import log_error, mass


def test_an_error_has_no_cap_and_no_favoured_side():
    truth = np.full(4, 0.5)
    assert log_error(2 * truth, truth) == log_error(truth / 2, truth) == pytest.approx(np.log(2))
    assert log_error([0.5, 0.5, 0.5, 5e5], truth) == pytest.approx(np.log(1e6) / 4)
    assert log_error([0.5, 0.5, 0.5, 0], truth) == np.inf


@pytest.mark.parametrize(
    "law",
    [
        stats.multivariate_t([0], df=1),
        stats.multivariate_normal([5, 0], [[100, 0.99], [0.99, 0.01]]),
        stats.multivariate_t(np.zeros(5), df=4),
    ],
)
def test_the_mass_of_a_known_law(law):
    points = law.rvs(2000, random_state=0).reshape(2000, -1)
    found, error = mass(lambda places: 1.3 * law.pdf(places), points)
    assert found == pytest.approx(1.3, abs=3 * error) and error < 0.02


LAWS = FLAT | CLUSTERED | {name: each for name, each in CURVED.items() if "noisy" not in name}


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_a_law_draws_from_the_density_that_it_states(name):
    """Kozachenko and Leonenko's entropy needs no density. Edges bias it, by more with each axis."""
    points, density, dim = LAWS[name](seed=1)
    radii = KDTree(points).query(points, [2])[0][:, 0]
    ball = np.pi ** (dim / 2) / special.gamma(dim / 2 + 1)
    entropy = np.log(len(points) * ball * radii**dim).mean() + np.euler_gamma
    assert entropy == pytest.approx(-np.log(density).mean(), abs=0.06 * dim)


@pytest.mark.slow
def test_events_keep_to_their_island():
    points = CLUSTERED["Cox, smooth"](seed=1)[0]
    assert on_island(points).all() and np.abs(points).max() < 0.999


@pytest.mark.parametrize("sampling", [samplings.importance_weights, samplings.chain])
def test_weights_and_chains_leave_the_law_as_it_is(sampling):
    points, _, weights = sampling(partial(shapes.gaussian, 40_000), 0)
    assert np.cov(points.T, aweights=weights) == pytest.approx(np.eye(2), abs=0.12)
