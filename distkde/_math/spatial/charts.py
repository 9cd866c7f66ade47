"""Local charts of the manifold around places, and a random walk on them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distkde._math.jit import Floats, Ints
from distkde._math.spatial.tangent import tangent_axes

_STEPS, _RETRIES = 3, 12
_MOST_CURVED_DIM = 3


def neighbours_for(dim: int) -> int:
    return max(8 << min(dim, 3), 4 * dim)


class Charts(NamedTuple):
    """Their coordinates are in radii. Each is a linear map of those, and of their products."""

    dim: int
    radii: Floats
    maps: Floats  # by place, term and axis

    @classmethod
    def fitted(cls, offsets: Floats, dim: int) -> "Charts":
        """Return charts that fit the offsets of neighbours.

        Each passes through its place, and so keeps its noise.
        """
        count, _, d = offsets.shape
        radii = np.linalg.norm(offsets, axis=2).max(axis=1)
        if dim == d:
            return cls(dim, radii, np.broadcast_to(np.eye(d), (count, d, d)))
        offsets = offsets / np.where(radii > 0, radii, 1)[:, None, None]
        tangents = tangent_axes(offsets, dim)
        flat = offsets @ tangents.mT
        terms = _terms(flat)
        terms -= terms.mean(axis=1, keepdims=True)
        maps = np.linalg.pinv(terms, rtol=1e-3) @ (offsets - flat @ tangents)
        maps[:, :dim] += tangents
        return cls(dim, radii, maps)

    @classmethod
    def on_sphere(cls, places: Floats, offsets: Floats) -> "Charts":
        """Return charts in the sphere's tangent planes, which a line of points would not show."""
        tangents = np.linalg.svd(places[:, None]).Vh[:, 1:]
        return cls(2, np.linalg.norm(offsets, axis=2).max(axis=1), tangents)

    def offsets(self, which: Ints, coordinates: Floats) -> Floats:
        terms = _terms(coordinates)[:, None, : self.maps.shape[1]]
        return self.radii[which, None] * (terms @ self.maps[which])[:, 0]


def _terms(coordinates: Floats) -> Floats:
    if (dim := coordinates.shape[-1]) > _MOST_CURVED_DIM:
        return coordinates.copy()
    first, second = np.triu_indices(dim)
    return np.concatenate([coordinates, coordinates[..., first] * coordinates[..., second]], -1)


def walk(
    charts: Charts,
    which: Ints,
    density_at: Callable[[Ints, Floats], Floats],
    rng: np.random.Generator,
) -> Floats:
    """Return offsets after some Metropolis steps from the middles of those charts.

    A walker that has not moved yet goes on with shorter steps, so that no point is merely copied.
    """
    everyone = np.arange(len(charts.radii))
    density = density_at(everyone, charts.offsets(everyone, np.zeros((len(everyone), charts.dim))))
    density, at = density[which], np.zeros((len(which), charts.dim))
    rows, spread = np.arange(len(which)), 1 / (1.5 * charts.dim)
    for step in range(_STEPS + _RETRIES):
        if step >= _STEPS:
            rows, spread = rows[~at[rows].any(axis=1)], spread / 2
        if not len(rows):
            break
        proposed = at[rows] + rng.normal(0, spread, (len(rows), charts.dim))
        there = density_at(which[rows], charts.offsets(which[rows], proposed))
        is_taken = rng.random(len(rows)) * density[rows] < there
        is_taken &= np.linalg.norm(proposed, axis=1) < 1
        at[rows[is_taken]], density[rows[is_taken]] = proposed[is_taken], there[is_taken]
    return charts.offsets(which, at)
