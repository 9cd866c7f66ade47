"""Seeded clouds with known densities: each function returns (points, density, dimension)."""

import numpy as np

from distkde import datasets


def _paper(make):
    def shape(n=None, seed=0):
        sample = make(seed=seed) if n is None else make(n, seed=seed)
        return sample.points, sample.density, sample.dim

    return shape


disk, half_plane, hemisphere = map(
    _paper, (datasets.disk, datasets.half_plane, datasets.hemisphere)
)


def _unit_vectors(rng, n, d):
    points = rng.normal(size=(n, d))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def sphere(n=10000, seed=0):
    return _unit_vectors(np.random.default_rng(seed), n, 3), np.full(n, 1 / (4 * np.pi)), 2


def ball(n=10000, seed=0):
    rng = np.random.default_rng(seed)
    return _unit_vectors(rng, n, 3) * rng.random((n, 1)) ** (1 / 3), np.full(n, 3 / (4 * np.pi)), 3


def square(n=5000, seed=0):
    return np.random.default_rng(seed).random((n, 2)), np.ones(n), 2


def annulus(n=8000, seed=0, inner=0.5):
    rng = np.random.default_rng(seed)
    points = _unit_vectors(rng, n, 2) * np.sqrt(rng.uniform(inner**2, 1, (n, 1)))
    return points, np.full(n, 1 / (np.pi * (1 - inner**2))), 2


def helix(n=4000, seed=0):
    angle = np.random.default_rng(seed).uniform(0, 6 * np.pi, n)
    points = np.column_stack([np.cos(angle), np.sin(angle), 0.2 * angle])
    return points, np.full(n, 1 / (6 * np.pi * np.hypot(1, 0.2))), 1


def swiss_roll(n=8000, seed=0):
    rng = np.random.default_rng(seed)
    turn = rng.uniform(1.5 * np.pi, 4.5 * np.pi, n)
    points = np.column_stack([turn * np.cos(turn), rng.uniform(0, 21, n), turn * np.sin(turn)])
    return points, 1 / (3 * np.pi * 21 * np.hypot(1, turn)), 2


def exponential(n=5000, seed=0):
    values = np.random.default_rng(seed).exponential(size=n)
    return values[:, None], np.exp(-values), 1


def gaussian(n=5000, seed=0, d=2):
    points = np.random.default_rng(seed).normal(size=(n, d))
    return points, np.exp(-(points**2).sum(axis=1) / 2) / (2 * np.pi) ** (d / 2), d


def bumps(n=10000, seed=0):
    """A narrow and a broad Gaussian."""
    rng = np.random.default_rng(seed)
    is_narrow = rng.random((n, 1)) < 0.3
    points = rng.normal(size=(n, 2)) * np.where(is_narrow, 0.25, 1) + is_narrow * 1.0
    broad = np.exp(-(points**2).sum(axis=1) / 2)
    narrow = 16 * np.exp(-8 * ((points - 1) ** 2).sum(axis=1))
    return points, (0.7 * broad + 0.3 * narrow) / (2 * np.pi), 2


def ripples(n=20000, seed=0):
    rng = np.random.default_rng(seed)
    points = rng.random((3 * n, 2))
    density = 1 + 0.6 * np.sin(6 * np.pi * points[:, 0]) * np.cos(4 * np.pi * points[:, 1])
    kept = np.flatnonzero(1.6 * rng.random(3 * n) < density)[:n]
    return points[kept], density[kept], 2


def triangle(n=6000, seed=0):
    """Density rising toward one side."""
    rng = np.random.default_rng(seed)
    x = rng.random(n) ** (1 / 3)
    return np.column_stack([x, x * rng.random(n)]), 3 * x, 2


def ell(n=9000, seed=0):
    rng = np.random.default_rng(seed)
    corners = np.array([[0, 0], [1, 0], [0, 1]])
    return rng.random((n, 2)) + corners[rng.integers(3, size=n)], np.full(n, 1 / 3), 2


def cylinder(n=12000, seed=0):
    rng = np.random.default_rng(seed)
    angle, height = rng.vonmises(0, 1, n), rng.uniform(0, 2, n)
    density = np.exp(np.cos(angle)) / (4 * np.pi * np.i0(1))
    return np.column_stack([np.cos(angle), np.sin(angle), height]), density, 2


def torus(n=15000, seed=0):
    around, through = np.random.default_rng(seed).uniform(0, 2 * np.pi, (2, n))
    radius = 2 + 0.8 * np.cos(through)
    points = np.column_stack(
        [radius * np.cos(around), radius * np.sin(around), 0.8 * np.sin(through)]
    )
    return points, 1 / (4 * np.pi**2 * 0.8 * radius), 2


def beta(n=3000, seed=0):
    values = np.random.default_rng(seed).beta(2, 5, n)
    return values[:, None], 30 * values * (1 - values) ** 4, 1


def rotation(d, seed=0):
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(d, d))).Q


def turned_into(points, d):
    return points @ rotation(d)[: points.shape[1]]
