"""Laws of four to ten dimensions, and curved ones in many coordinates, in the form of `shapes`."""

from functools import partial

import numpy as np
from scipy import integrate, stats
from shapes import turned_into

N = 8000


def blobs(d, seed=0):
    """Four correlated normals of different sizes, which depend only on d."""
    fixed, rng = np.random.default_rng(d), np.random.default_rng(seed)
    laws = []
    for variance in (1, 0.6, 0.3, 0.15):
        factor = fixed.normal(size=(d, 2 * d))
        covariance = variance * factor @ factor.T / (2 * d)
        laws.append(stats.multivariate_normal(fixed.normal(0, 1.5, d), covariance))
    points = np.array([law.rvs(N, rng) for law in laws])[rng.integers(4, size=N), np.arange(N)]
    return points, np.mean([law.pdf(points) for law in laws], axis=0), d


def bananas(seed=0):
    """Three independent pairs, each a normal that is bent along a parabola."""
    along, across = np.random.default_rng(seed).normal(size=(2, N, 3))
    density = (2 * stats.norm.pdf(along) * stats.norm.pdf(across)).prod(axis=1)
    return turned_into(np.c_[along, (across + along**2) / 2], 6), density, 6


def student(seed=0):
    law = stats.multivariate_t(shape=np.where(np.eye(5), 1, 0.6), df=4, seed=seed)
    return (points := law.rvs(N)), law.pdf(points), 5


def ball(seed=0):
    """Dropping two coordinates of a uniform point on a sphere leaves a uniform one in a ball."""
    points = stats.uniform_direction(6).rvs(N, seed)[:, :4]
    return points, np.full(N, 2 / np.pi**2), 4


def cube(seed=0):
    return turned_into(np.random.default_rng(seed).random((N, 6)), 6), np.ones(N), 6


def half_normal(seed=0):
    points = np.random.default_rng(seed).normal(size=(N, 5))
    points *= np.sign(points[:, :1])
    return turned_into(points, 5), 2 * stats.norm.pdf(points).prod(axis=1), 5


def simplex(seed=0):
    """SciPy's density is over the first five shares, whose simplex is √6 times smaller."""
    law = stats.dirichlet([1, 1, 2, 3, 4, 5], seed)
    return (points := law.rvs(N)), law.pdf(points.T) / np.sqrt(6), 5


def cap(seed=0):
    """Half of a 4-sphere, with a density in proportion to exp(2 · height)."""
    points = stats.vonmises_fisher([1, 0, 0, 0, 0], 2).rvs(2 * N, seed)
    points = points[points[:, 0] > 0][:N]
    total = 2 * np.pi**2 * integrate.quad(lambda z: np.exp(2 * z) * (1 - z * z), 0, 1)[0]
    return turned_into(points, 20), np.exp(2 * points[:, 0]) / total, 4


def _wound(points, radius):
    """Each coordinate becomes an arc in a plane of its own, which keeps all lengths."""
    return radius * np.hstack([np.cos(points / radius), np.sin(points / radius)])


def wound_blobs(seed=0):
    points, density, dim = blobs(5, seed)
    return turned_into(_wound(points, 3), 30), density, dim


def sheet(noise=(0, 0), seed=0):
    """Each point's noise has a size within that range. The density is that on the sheet."""
    rng, law, n = np.random.default_rng(seed), stats.triang(0, scale=4), 6000
    flat = np.c_[law.rvs(n, rng), rng.uniform(0, 3, n)]
    offsets = rng.normal(0, rng.uniform(*noise, (n, 1)), (n, 50))
    return turned_into(_wound(flat, 2), 50) + offsets, law.pdf(flat[:, 0]) / 3, 2


FLAT = {
    "blobs, 4-D": partial(blobs, 4),
    "blobs, 10-D": partial(blobs, 10),
    "bananas, 6-D": bananas,
    "Student, 5-D": student,
    "ball, 4-D": ball,
    "cube, 6-D": cube,
    "half normal, 5-D": half_normal,
    "simplex, 5-D": simplex,
}
CURVED = {
    "cap, 4-D in 20": cap,
    "wound blobs, 5-D in 30": wound_blobs,
    "sheet in 50": sheet,
    "noisy sheet in 50": partial(sheet, (0.02, 0.02)),
    "unevenly noisy sheet in 50": partial(sheet, (0.005, 0.04)),
}
