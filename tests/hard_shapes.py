"""Clouds that are hard for any estimator, in the form of `shapes`."""

import numpy as np
import shapes
from scipy import stats


def _drawn(law, n, seed):
    points = law.rvs(size=n, random_state=seed)
    return points.reshape(n, -1), law.pdf(points), points.size // n


def steps(n=3000, seed=0):
    return _drawn(stats.rv_histogram(([1, 4, 2], [0, 1, 2, 3])), n, seed)


def slanted_jump(n=8000, seed=0):
    rng = np.random.default_rng(seed)
    points = rng.random((4 * n, 2))
    heights = np.where(points @ [1, 0.3] < 0.6, 1, 0.25)
    kept = np.flatnonzero(rng.random(4 * n) < heights)[:n]
    return points[kept], heights[kept] / (0.45 + 0.55 / 4), 2


def disk_on_background(n=8000, seed=0):
    rng = np.random.default_rng(seed)
    disk = np.sqrt(rng.random(n)) * np.exp(2j * np.pi * rng.random(n))
    is_background = rng.random((n, 1)) < 0.1
    points = np.where(is_background, rng.uniform(-2, 2, (n, 2)), np.c_[disk.real, disk.imag])
    return points, 0.9 / np.pi * (np.linalg.norm(points, axis=1) < 1) + 0.1 / 16, 2


def thin_torus(n=8000, seed=0):
    around, through = np.random.default_rng(seed).uniform(0, 2 * np.pi, (2, n))
    radius = 1 + np.cos(through) / 4
    points = np.c_[radius * np.cos(around), radius * np.sin(around), np.sin(through) / 4]
    return points, 1 / (np.pi**2 * radius), 2


def tight_helix(n=3000, seed=0):
    angle, density, _ = _drawn(stats.truncnorm(-1.5, 1.5, 0, 4 * np.pi), n, seed)
    return np.c_[np.cos(angle), np.sin(angle), angle / 10], density / np.hypot(1, 0.1), 1


def cauchy(n=3000, seed=0):
    return _drawn(stats.cauchy(), n, seed)


def student(n=8000, seed=0):
    return _drawn(stats.multivariate_t([0, 0], df=2), n, seed)


def pole_at_a_bound(n=3000, seed=0):
    return _drawn(stats.beta(0.5, 2), n, seed)


def two_hundred_points(n=200, seed=0):
    rng, laws = np.random.default_rng(seed), [([0, 0], 1), ([2.5, 1], 0.49)]
    first, second = (stats.multivariate_normal(*law) for law in laws)
    points = np.where(rng.random((n, 1)) < 0.6, first.rvs(n, rng), second.rvs(n, rng))
    return points, 0.6 * first.pdf(points) + 0.4 * second.pdf(points), 2


HARD = [
    *(steps, slanted_jump, disk_on_background, thin_torus, shapes.swiss_roll, tight_helix),
    *(cauchy, student, pole_at_a_bound, two_hundred_points),
]
