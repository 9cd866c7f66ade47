"""The mixture's parts, each against a plain reference."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import nnls
from scipy.special import logsumexp, softmax

from distkde._math.geometry import Geometry
from distkde._math.measuring.whitening import Covariance
from distkde._math.mixture.frame import frame_of
from distkde._math.mixture.hull import are_surrounded, steps_to_hull
from distkde._math.mixture.quadratics import Normals, features_of, to_shares


@pytest.mark.parametrize("dim", [1, 4, 9])
def test_the_step_to_a_hull_is_scipys(dim, rng):
    offsets = rng.normal(size=(300, 5 * dim, dim)) + rng.normal(size=(300, 1, dim))
    offsets[:50, 1] = offsets[:50, 0]
    shares = [
        nnls(np.r_[each.T, np.ones((1, 5 * dim))], np.eye(dim + 1)[-1])[0] for each in offsets
    ]
    expected = [own @ each / own.sum() for own, each in zip(shares, offsets, strict=True)]
    np.testing.assert_allclose(steps_to_hull(1e5 * offsets) / 1e5, expected, atol=1e-6)


def test_only_places_among_the_points_are_surrounded(rng):
    points, places = rng.uniform(-1, 1, (3000, 4)), rng.uniform(-1.2, 1.2, (1000, 4))
    found, depth = are_surrounded(points, places), 1 - abs(places).max(axis=1)
    assert found[depth > 0.25].all() and not found[depth < 0].any()
    assert 0.7 < are_surrounded(points, points).mean() < 0.9  # none surrounds itself


def test_the_coefficients_of_a_normal_law_give_its_density(rng):
    points = rng.normal(size=(50, 3)) @ rng.normal(size=(3, 3)) + 2
    normals = Normals.of_sums(features_of(points).sum(axis=1)[None], 3)
    law = stats.multivariate_normal(points.mean(axis=0), np.cov(points.T, bias=True))
    logs = normals.coefficients() @ features_of(points)
    np.testing.assert_allclose(logs[0], np.log(50) + law.logpdf(points))


@pytest.mark.parametrize("places", [1, 16, 37])
def test_shares_and_their_sum_are_scipys(places, rng):
    logs = rng.normal(0, 5, (6, places)) + rng.normal(0, 1000, places)
    logs[2] = -np.inf
    shares = logs.copy()
    np.testing.assert_allclose(to_shares(shares), logsumexp(logs, axis=0), 1e-13)
    np.testing.assert_allclose(shares, softmax(logs, axis=0), 1e-11, 1e-40)


def test_a_noisy_flat_has_a_frame_and_a_bent_one_has_none(rng):
    flat, noise, weights = rng.normal(size=(2000, 2)), rng.normal(0, 0.01, 2000), np.ones(2000)
    assert frame_of(np.c_[flat, noise], weights, 2).thickness == pytest.approx(0.026, 0.15)
    assert frame_of(np.c_[flat, noise + 0.05 * flat[:, 0] ** 2], weights, 2) is None


@pytest.mark.parametrize("count", [300, 3000])
def test_layers_over_a_flat_are_not_its_noise(count, rng):
    angles, weights = rng.uniform(0, 2 * np.pi, (count, 4)), np.ones(count)
    assert frame_of(stats.uniform_direction(5).rvs(count, rng), weights, 4) is None
    assert frame_of(np.c_[np.cos(angles), np.sin(angles)], weights, 4) is None
    assert frame_of(np.c_[angles, rng.normal(0, 0.05, (count, 20))], weights, 4)


def test_whitening_goes_there_and_back_and_keeps_boxes(rng):
    points = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 3)) * [1, 1e3, 1e-3]
    covariance, d = Covariance(points), points.shape[1]
    geometry = Geometry(covariance.spreads.tolist(), [None] * d, covariance.whitening.tolist())
    ours = geometry.inward(points)
    np.testing.assert_allclose(np.cov(ours.T, bias=True), np.eye(3), atol=1e-9)
    np.testing.assert_allclose(geometry.outward(ours, None), points, rtol=1e-8)
    low, high = np.reshape(geometry.inward_box([*points.min(0), *points.max(0)]), (2, 3))
    assert ((low <= ours) & (ours <= high)).all()
    assert geometry.stretch(3) ** 2 == pytest.approx(np.linalg.det(np.cov(points.T, bias=True)))
    assert not Geometry().whitening
