"""Shapes to run at the end of a piece of work. No test uses them, and nothing is tuned on them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special, stats

Cloud = tuple[np.ndarray, np.ndarray, int]


def product(laws: list[Any], n: int, seed: int = 0) -> Cloud:
    """Independent coordinates, turned so that no edge or ridge follows an axis."""
    rng, d = np.random.default_rng(seed), len(laws)
    columns = [law.rvs(size=n, random_state=rng) for law in laws]
    density = np.prod([law.pdf(each) for law, each in zip(laws, columns, strict=True)], axis=0)
    turn = stats.special_ortho_group.rvs(d, random_state=7) if d > 1 else np.eye(1)
    return np.column_stack(columns) @ turn, density, d


def spiral_arm(seed: int = 0) -> Cloud:
    rng, along = np.random.default_rng(seed), stats.beta(2, 1.2, scale=3 * np.pi)
    angle = along.rvs(6000, rng)
    radius = 1 + angle / 3 + rng.uniform(0, 0.8, 6000)
    points = radius[:, None] * np.c_[np.cos(angle), np.sin(angle)]
    return points, along.pdf(angle) / (0.8 * radius), 2


def funnel(seed: int = 0) -> Cloud:
    rng = np.random.default_rng(seed)
    level = rng.normal(size=8000)
    given = stats.norm(0, np.exp(level / 2)[:, None])
    others = given.rvs((8000, 3), rng)
    return np.c_[level, others], stats.norm.pdf(level) * given.pdf(others).prod(axis=1), 4


def saddle(seed: int = 0) -> Cloud:
    x, y = np.random.default_rng(seed).uniform(-1, 1, (2, 6000))
    return np.c_[x, y, x * y], 0.25 / np.sqrt(1 + x * x + y * y), 2


def _radial(law: Any, d: int, seed: int = 0) -> Cloud:
    """Alike in all directions, with that law for the distance from the origin."""
    rng = np.random.default_rng(seed)
    radii, area = law.rvs(8000, rng), 2 * np.pi ** (d / 2) / special.gamma(d / 2)
    points = radii[:, None] * stats.uniform_direction(d).rvs(8000, rng)
    return points, law.pdf(radii) / (area * radii ** (d - 1)), d


def _skew_normal(seed: int = 0) -> Cloud:
    rng, slant = np.random.default_rng(seed), np.linspace(0, 3, 7)
    points = rng.normal(size=(8000, 7))
    points *= np.where(rng.normal(size=8000) < points @ slant, 1, -1)[:, None]
    return points, 2 * stats.norm.pdf(points).prod(axis=1) * stats.norm.cdf(points @ slant), 7


def _cross_polytope(seed: int = 0) -> Cloud:
    rng = np.random.default_rng(seed)
    points = rng.dirichlet(np.ones(6), 8000)[:, :5] * rng.choice([-1, 1], (8000, 5))
    return points, np.full(8000, 120 / 32), 5


def _chain(seed: int = 0) -> Cloud:
    """Each coordinate is normal around the sine of the one before."""
    steps = np.random.default_rng(seed).normal(0, 0.7, (8000, 5))
    points = steps.copy()
    for axis in range(1, 5):
        points[:, axis] += np.sin(1.5 * points[:, axis - 1])
    return points, stats.norm(0, 0.7).pdf(steps).prod(axis=1), 5


NO_MIXTURES: dict[str, Callable[..., Cloud]] = {
    "Gumbels, 4-D": partial(product, [stats.gumbel_r()] * 4, 8000),
    "cross-polytope, 5-D": _cross_polytope,
    "chain of sines, 5-D": _chain,
    "radial exponential, 6-D": partial(_radial, stats.gamma(6), 6),
    "skew normal, 7-D": _skew_normal,
    "blunt normals, 10-D": partial(product, [stats.gennorm(3)] * 10, 8000),
}
UNSEEN: dict[str, Callable[..., Cloud]] = {
    "Weibull": partial(product, [stats.weibull_min(1.5)], 2000),
    "Laplace by Gumbel": partial(product, [stats.laplace(), stats.gumbel_r()], 5000),
    "gamma by uniform": partial(product, [stats.gamma(2), stats.uniform(0, 3)], 1500),
    "spiral arm": spiral_arm,
    "saddle": saddle,
    "skewed slab, 3-D": partial(
        product, [stats.skewnorm(4), stats.logistic(), stats.uniform(0, 2)], 10_000
    ),
    "funnel, 4-D": funnel,
    "betas, 5-D": partial(product, [stats.beta(a, 2) for a in (1, 1.5, 2, 3, 5)], 8000),
    "logistics, 8-D": partial(product, [stats.logistic()] * 8, 8000),
}
