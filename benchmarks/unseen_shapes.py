"""Shapes to run at the end of a piece of work. No test uses them, and nothing is tuned on them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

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
