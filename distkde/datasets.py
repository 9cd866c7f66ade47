"""The three examples of Berry and Sauer, at any size, with their true densities."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.integrate import quad
from scipy.spatial import KDTree

from distkde._errors import InputError
from distkde._math.jit import Floats

__all__ = ["Sample", "disk", "half_plane", "hemisphere"]


@dataclass(frozen=True, eq=False)
class Sample:
    """Independent draws from a known density.

    Examples
    --------
    >>> import distkde
    >>> sample = distkde.datasets.disk(1000)
    >>> sample.density.shape, sample.dim, sample.bandwidth
    ((1000,), 2, 0.2)
    """

    points: Floats
    """The points, of shape (n, d)."""
    bandwidth: float
    """The bandwidth that the paper uses, at the paper's size."""
    _density: Callable[[Floats], Floats]
    _boundary_distance: Callable[[Floats], Floats]
    dim: int = 2
    """The manifold's dimension."""

    @cached_property
    def density(self) -> Floats:
        """The true density at each point."""
        return self._density(self.points)

    @cached_property
    def boundary_distance(self) -> Floats:
        """The true distance of each point from the edge, along the manifold."""
        return self._boundary_distance(self.points)


def disk(n: int = 7316, *, seed: int = 0) -> Sample:
    """Draw points from the unit disk, with density 2 (2 - r²) / 3π.

    Parameters
    ----------
    n
        The number of points; by default the paper's.
    seed
        The seed of the random draws.

    Examples
    --------
    >>> import distkde
    >>> distkde.datasets.disk(1000).points.shape
    (1000, 2)
    """
    rng = _generator(n, seed)
    radius = np.sqrt(2 - np.sqrt(4 - 3 * rng.random(n)))
    angle = rng.uniform(0, 2 * math.pi, n)
    return Sample(
        np.column_stack([radius * np.cos(angle), radius * np.sin(angle)]),
        0.2,
        lambda points: 2 * (2 - (points**2).sum(axis=1)) / (3 * math.pi),
        lambda points: 1 - np.linalg.norm(points, axis=1),
    )


def half_plane(n: int = 10000, *, seed: int = 0) -> Sample:
    """Draw points from a standard Gaussian, restricted to x >= 0.

    Parameters
    ----------
    n
        The number of points; by default the paper's.
    seed
        The seed of the random draws.

    Examples
    --------
    >>> import distkde
    >>> bool(distkde.datasets.half_plane().points[:, 0].min() >= 0)
    True
    """
    points = _generator(n, seed).normal(size=(n, 2))
    points[:, 0] = np.abs(points[:, 0])
    return Sample(
        points,
        math.sqrt(0.06),
        lambda points: np.exp(-(points**2).sum(axis=1) / 2) / math.pi,
        lambda points: points[:, 0].copy(),
    )


def hemisphere(n: int = 10422, *, seed: int = 0) -> Sample:
    """Draw points from a cap of the unit sphere with a six-lobed edge, in proportion to 1 / z.

    Parameters
    ----------
    n
        The number of points; by default the paper's.
    seed
        The seed of the random draws.

    Examples
    --------
    >>> import distkde
    >>> distkde.datasets.hemisphere().points.shape
    (10422, 3)
    """
    rng = _generator(n, seed)
    points = np.empty((n, 3))
    filled = 0
    while filled < n:
        # In the plane below, the density is r / (1 - r²), so log(1 - r²) is uniform.
        draws = rng.random((min(2 * (n - filled) + 16, 2**20), 2))
        radius = np.sqrt(1 - (1 - (7 / 8) ** 2) ** draws[:, 0])
        angle = 2 * math.pi * draws[:, 1]
        kept = _lift(radius, angle)[radius <= _rim(angle)][: n - filled]
        points[filled : filled + len(kept)] = kept
        filled += len(kept)
    total = quad(lambda angle: -math.log(1 - _rim(angle) ** 2) / 2, 0, 2 * math.pi, limit=200)[0]
    return Sample(points, math.sqrt(0.02), lambda points: 1 / (total * points[:, 2]), _to_rim)


def _generator(n: int, seed: int) -> np.random.Generator:
    if not isinstance(n, int | np.integer) or n < 1:
        raise InputError(f"n must be a positive whole number, not {n!r}")
    return np.random.default_rng(seed)


def _rim(angle: Floats) -> Floats:
    return np.sin(6 * (angle - math.pi / 12)) / 8 + 3 / 4


def _lift(radius: Floats, angle: Floats) -> Floats:
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), np.sqrt(1 - radius**2)])


def _to_rim(points: Floats) -> Floats:
    angle = np.linspace(0, 2 * math.pi, 6000, endpoint=False)
    chord = KDTree(_lift(_rim(angle), angle)).query(points)[0]
    return 2 * np.arcsin(chord / 2)
