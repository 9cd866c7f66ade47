"""Samples as users have them: few, weighted, repeated or snapped. The law stays the truth."""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.spatial import KDTree


class Sample(NamedTuple):
    points: np.ndarray
    density: np.ndarray | None  # the truth at the points, unless they have been moved
    weights: np.ndarray | None = None


def independent(shape, seed):
    return Sample(*shape(seed=seed)[:2])


def few(count, shape, seed):
    points, density, _ = shape(seed=seed)
    return Sample(points[:count], density[:count])


def repeated(count, times, shape, seed):
    points, density, _ = few(count, shape, seed)
    return Sample(points.repeat(times, axis=0), density.repeat(times))


def noisy_weights(spread, shape, seed):
    """Lognormal and independent of the place, so they leave the law as it is."""
    points, density, _ = shape(seed=seed)
    return Sample(points, density, np.random.default_rng(seed).lognormal(0, spread, len(points)))


def importance_weights(shape, seed):
    """For a shape that is a standard normal: draws from one that is twice as wide."""
    points, proposal, dim = shape(seed=seed)
    density = stats.norm.pdf(2 * points).prod(axis=1)
    return Sample(2 * points, density, density * 2**dim / proposal)


def chain(shape, seed):
    """For a standard normal: Metropolis steps, of which about two in three repeat a row."""
    rng, points = np.random.default_rng(seed), shape(seed=seed)[0].copy()
    for at in range(1, len(points)):
        last = points[at - 1]
        step = last + rng.normal(0, 1.8, len(last))
        points[at] = step if 2 * np.log(rng.random()) < last @ last - step @ step else last
    return Sample(points, stats.norm.pdf(points).prod(axis=1))


def snapped(shape, seed):
    """To the nearest of some street points, which are denser where the events are."""
    points, streets = shape(seed=seed)[0], shape(seed=seed + 500)[0]
    streets = streets[: len(streets) // 4]
    return Sample(streets[KDTree(streets).query(points)[1]], None)
