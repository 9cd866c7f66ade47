"""The neighbours of some sites, laid out in the tangent space of each."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from distkde._math.jit import Floats, Ints
from distkde._math.spatial.partition import batches
from distkde._math.spatial.tangent import all_leading_axes

_BATCH_VALUES = 2**20


class Neighbourhoods(NamedTuple):
    offsets: Floats  # by site, neighbour and tangent axis
    axes: Floats  # by site: orthonormal rows
    thickness: Floats  # the variance off the tangent space, over that along one of its axes
    bend: Floats  # the mean offset from the tangent space, per squared length along it

    @classmethod
    def of(cls, sites: Floats, around: Floats, dim: int) -> "Neighbourhoods":
        """Return those of the sites, given the places `around` each."""
        (count, d), offsets = sites.shape, around - sites[:, None]
        axes = np.tile(np.eye(dim, d), (count, 1, 1))
        if dim == d:
            return cls(offsets, axes, np.zeros(count), np.zeros((count, d)))
        centred = offsets - offsets.mean(axis=1, keepdims=True)
        all_leading_axes(scatter := centred.mT @ centred, axes, np.empty(d))
        along = axes @ scatter @ axes.mT
        # As a root of squares, noise in many directions counts for little more than in one.
        across = np.sqrt(abs(np.square(scatter).sum((1, 2)) - np.square(along).sum((1, 2))))
        thickness, flat = dim * across / (np.einsum("nii->n", along) + 1e-300), offsets @ axes.mT
        sag = offsets.sum(axis=1) - np.einsum("nki,nid->nd", flat, axes, optimize=True)
        return cls(flat, axes, thickness, sag / (np.square(flat).sum((1, 2))[:, None] + 1e-300))

    @property
    def lengths(self) -> Floats:
        return lengths_of(self.offsets)


def runs_of_sites(count: int, neighbours: int, d: int) -> list[slice]:
    """Return runs of sites that are few enough for their neighbourhoods to take little memory."""
    return batches(count, _BATCH_VALUES // (max(neighbours, d) * d) + 1)


def within_sample(sites: Floats, count: int, dim: int) -> tuple[Ints, Neighbourhoods]:
    """Return the rows of each site's nearest others among the sites, and their neighbourhoods."""
    centred = sites - sites.mean(axis=0)
    # Along the principal axes, a tree is not slowed by coordinates that the sites hardly span.
    turned = centred @ np.linalg.eigh(centred.T @ centred).eigenvectors
    rows = cKDTree(turned, 32).query(turned, range(2, min(count + 1, len(sites)) + 1))[1]
    runs = runs_of_sites(len(rows), rows.shape[1], sites.shape[1])
    parts = (Neighbourhoods.of(sites[run], sites[rows[run]], dim) for run in runs)
    return rows, Neighbourhoods._make(map(np.concatenate, zip(*parts, strict=True)))


def lengths_of(vectors: Floats) -> Floats:
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


def unit(vectors: Floats) -> Floats:
    """Return the vectors at length 1. One that has no length stays so."""
    return vectors / (lengths_of(vectors)[..., None] + 1e-300)
