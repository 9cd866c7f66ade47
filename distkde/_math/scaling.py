"""How the kernel sum grows with the bandwidth, and the dimension that this shows."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distkde._math.jit import Axes, Floats, axes_of, inline, jit
from distkde._math.tree import NEXT, START, STOP, WEIGHT, Tree, diameter2, gap2

BINS_PER_OCTAVE = 8
_SMALLEST_OCTAVE, _OCTAVES = -32, 48  # of distance, relative to the cloud's own scale
_BINS = BINS_PER_OCTAVE * _OCTAVES
TIED_WEIGHT, TIED_ROWS, NEAREST = _BINS, _BINS + 1, _BINS + 2
# The curve is on a plateau while it stays this close to a whole number.
_FLATNESS = 0.25
_FEWEST_PAIRS = 100


def measure_distances(anchors: Floats, tree: Tree, unit: float) -> Floats:
    """Per anchor: weight by bin of distance, then TIED_WEIGHT, TIED_ROWS and NEAREST."""
    found = np.zeros((len(anchors), NEAREST + 1))
    found[:, NEAREST] = np.inf
    weight_before = np.concatenate([[0], np.cumsum(tree.records[:, WEIGHT])])
    corners = np.hstack([anchors[:, :WEIGHT]] * 2)
    _measure(axes_of(tree.ambient_dim), corners, tree, weight_before, unit, found)
    return found


def merge_distances(*parts: Floats) -> Floats:
    merged = np.sum(parts, axis=0)
    merged[:, NEAREST] = np.min([part[:, NEAREST] for part in parts], axis=0)
    return merged


@inline
def _count(axes: Axes, point: Floats, anchor: Floats, weight: float, rows: int, unit: float, out: Floats) -> None:
    distance2 = 0.0
    for axis in range(len(axes)):
        distance2 += (point[axis] - anchor[axis]) ** 2
    if distance2 == 0:
        out[TIED_WEIGHT] += weight
        out[TIED_ROWS] += rows
    elif weight > 0:
        position = (math.log2(distance2 / unit**2) / 2 - _SMALLEST_OCTAVE) * BINS_PER_OCTAVE
        # Off the bins' edges, where the distances on a lattice would fall.
        out[int(min(max(position + 0.3, 0), _BINS - 1))] += weight
        out[NEAREST] = min(out[NEAREST], math.sqrt(distance2))


@jit
def _measure(axes: Axes, corners: Floats, tree: Tree, weight_before: Floats, unit: float, found: Floats) -> None:
    records, boxes, links = tree.records, tree.boxes, tree.links
    for anchor in range(len(corners)):
        node, out = np.int64(0), found[anchor]
        while node < len(links):
            start, stop = links[node, START], links[node, STOP]
            if diameter2(axes, boxes, node) <= 0.5 * gap2(axes, boxes, node, corners, anchor):
                # Far away, one member stands for all. It varies with the anchor, so errors cancel.
                member = start + (anchor * 7919 + node * 104729) % (stop - start)
                weight = weight_before[stop] - weight_before[start]
                _count(axes, records[member], corners[anchor], weight, stop - start, unit, out)
            elif links[node, NEXT] == node + 1:
                for member in range(start, stop):
                    weight = records[member, len(axes)]
                    _count(axes, records[member], corners[anchor], weight, np.int64(1), unit, out)
            else:
                node += 1
                continue
            node = links[node, NEXT]


class Plateau(NamedTuple):
    dim: int
    low: float
    high: float
    bandwidth: float  # where the curve is flattest
    score: float

    @property
    def is_clear(self) -> bool:
        return self.high >= 2.5 * self.low and self.score >= 0.75


@dataclass(frozen=True)
class Scaling:
    """The curve of a cloud. Pairs at distance zero are left out."""

    distances: Floats  # from `measure_distances`
    shares: Floats  # of the anchors in a mean
    unit: float
    typical_weight: float

    @cached_property
    def _radii(self) -> Floats:
        return self.unit * 2.0 ** ((np.arange(_BINS) + 0.2) / BINS_PER_OCTAVE + _SMALLEST_OCTAVE)

    @cached_property
    def bandwidths(self) -> Floats:
        """From where there are enough pairs to where the kernel covers most of the cloud."""
        grid = self._radii[::2]
        sums = self._kernels(grid).T @ (self.shares @ self.distances[:, :_BINS])
        pairs = sums / self.typical_weight * len(self.shares)
        last = np.searchsorted(sums, 0.6 * sums[-1])
        first = min(np.searchsorted(pairs, _FEWEST_PAIRS), max(last - 6, 0))
        return grid[first : last + 1]

    def _kernels(self, bandwidths: Floats) -> Floats:
        return np.exp(-np.square(self._radii[:, None] / bandwidths))

    def neighbours(self, bandwidths: Floats) -> Floats:
        """The effective number of points in each anchor's kernel, at each bandwidth."""
        return self.distances[:, :_BINS] @ self._kernels(bandwidths) / self.typical_weight

    def bandwidth_for(self, neighbours: float) -> float:
        """The least that gives most anchors so many neighbours, or the largest that makes sense."""
        grid = self._radii[::2][self._radii[::2] <= self.bandwidths[-1]]
        enough = np.searchsorted(self.median(self.neighbours(grid)), neighbours)
        return float(grid[min(enough, len(grid) - 1)])

    def median(self, values: Floats) -> Floats:
        return np.quantile(values, 0.5, axis=0, weights=self.shares, method="inverted_cdf")

    @cached_property
    def dims(self) -> Floats:
        """d log S / d log h, which for this kernel is twice the mean of |u|²."""
        kernels, weights = self._kernels(self.bandwidths), self.shares @ self.distances[:, :_BINS]
        squares = np.square(self._radii[:, None] / self.bandwidths)
        return 2 * (weights @ (kernels * squares)) / np.maximum(weights @ kernels, 1e-300)

    def plateau(self, dim: int) -> Plateau:
        """The best stretch near `dim`. Scales at which an estimate could be made count most."""
        grid, off = self.bandwidths, np.abs(self.dims - dim)
        neighbours = np.maximum(self.shares @ self.neighbours(grid), 1e-9)
        usable = np.minimum(neighbours / 8, 1) * np.minimum(3000 / neighbours, 1) ** 0.5
        octaves = usable * 2 / BINS_PER_OCTAVE
        closeness = np.exp(-np.square(off / (2 * _FLATNESS)))
        is_on = off <= max(_FLATNESS, off.min())
        runs = np.split(np.arange(len(grid)), np.flatnonzero(np.diff(is_on)) + 1)
        best = max((run for run in runs if is_on[run[0]]), key=lambda run: octaves[run].sum())
        slope = np.abs(np.gradient(self.dims)) if len(grid) > 1 else np.zeros(1)
        flattest = best[np.argmin((off + 4 * slope + 0.3 * (1 - usable))[best])]
        return Plateau(dim, grid[best[0]], grid[best[-1]], float(grid[flattest]), octaves @ closeness)

    def best_plateau(self, ambient_dim: int) -> Plateau:
        most = int(min(max(np.round(self.dims.max()), 1), ambient_dim))
        return max(map(self.plateau, range(1, most + 1)), key=lambda each: each.score)
