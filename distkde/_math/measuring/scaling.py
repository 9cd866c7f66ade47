"""How the kernel sum grows with the bandwidth, and the dimension that this shows."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distkde._math import thresholds
from distkde._math.jit import Bools, Floats
from distkde._math.measuring.distances import (
    BINS,
    BINS_PER_OCTAVE,
    NEAREST,
    TIED_ROWS,
    TIED_WEIGHT,
    bin_radii,
)

_OCTAVES_PER_STEP = 2 / BINS_PER_OCTAVE
_FEWEST_PAIRS = 100


class Plateau(NamedTuple):
    dim: int
    low: float
    high: float
    bandwidth: float  # where the curve is flattest
    octaves: float  # that are flat, and at scales where an estimate could be made
    is_clear: bool


@dataclass(frozen=True)
class Scaling:
    """On a manifold the kernel sum S grows as h^dim, so d log S / d log h has a plateau at the
    dimension (Coifman, Shkolnisky, Sigworth and Singer, 2008). Pairs at distance zero are left out.
    """

    distances: Floats  # from `measure_distances`
    shares: Floats  # of the pilots in a mean
    unit: float
    point_weight: float  # typical of one row

    def median(self, values: Floats) -> Floats:
        """Return the weighted median over the pilots."""
        return np.quantile(values, 0.5, axis=0, weights=self.shares, method="inverted_cdf")

    @cached_property
    def is_ordinary(self) -> Bools:
        """Return which pilots lie outside any heap, such as a scanner's null returns."""
        rows = self.distances[:, TIED_ROWS]
        return rows <= 20 * max(self.rows_at_a_site, 1)

    @property
    def rows_at_a_site(self) -> float:
        """Return how many rows lie at the site of a median pilot."""
        return float(self.median(self.distances[:, TIED_ROWS]))

    @cached_property
    def _gaps(self) -> Floats:
        """Return each pilot's distance to the next site, or from a tie to one of like weight."""
        nearest = self.distances[:, NEAREST]
        nearest = np.where(np.isfinite(nearest), nearest, nearest.min())
        within = np.cumsum(self.distances[:, :BINS], axis=1)
        enough = np.minimum(self.distances[:, [TIED_WEIGHT]] / 4, within[:, -1:])
        beyond = bin_radii(self.unit)[(within >= enough).argmax(axis=1)]
        is_tied = self.distances[:, TIED_ROWS] > 1
        return np.where(is_tied & (beyond > 1.1 * nearest), beyond, nearest)

    @cached_property
    def spacing(self) -> float:
        return float(self.median(self._gaps))

    @cached_property
    def ties_are_rounding(self) -> bool:
        """Return whether the sites that have several rows lie on a lattice."""
        gaps = self._gaps[self.is_ordinary & (self.distances[:, TIED_ROWS] > 1)]
        if not len(gaps):
            return False
        return bool(np.mean(abs(gaps / np.median(gaps) - 1) < thresholds.SLIGHT) > 0.5)

    @cached_property
    def draw_weight(self) -> float:
        """Return the weight of an independent draw.

        Copied rows are one draw; rounded values are not.
        """
        if self.ties_are_rounding:
            return self.point_weight
        rows = self.distances[self.is_ordinary, TIED_ROWS]
        return self.point_weight * float(np.average(rows, weights=self.shares[self.is_ordinary]))

    def _sums(self, weights: Floats, bandwidths: Floats) -> tuple[Floats, Floats]:
        """Return the kernel sums S, and d log S / d log h, which is twice the mean of |u|²."""
        squares = np.square(bin_radii(self.unit)[:, None] / bandwidths)
        kernels = np.exp(-squares)
        sums = weights @ kernels
        slopes = 2 * (weights @ (kernels * squares)) / np.maximum(sums, 1e-300)
        return sums / self.draw_weight, slopes

    @cached_property
    def _mean_weights(self) -> Floats:
        return self.shares @ self.distances[:, :BINS]

    @cached_property
    def bandwidths(self) -> Floats:
        """Return bandwidths from the first with enough pairs to one that covers most points."""
        grid = bin_radii(self.unit)[::2]
        sums = self._sums(self._mean_weights, grid)[0]
        last = int(np.searchsorted(sums, 0.6 * sums[-1]))
        first = min(int(np.searchsorted(sums * len(self.shares), _FEWEST_PAIRS)), max(last - 6, 0))
        return grid[first : last + 1]

    @cached_property
    def _curve(self) -> tuple[Floats, Floats]:
        return self._sums(self._mean_weights, self.bandwidths)

    @property
    def dims(self) -> Floats:
        return self._curve[1]

    def typical_neighbours(self, bandwidths: Floats) -> Floats:
        """Return the effective number of other draws in most pilots' kernels."""
        others = np.maximum(self.distances[:, [TIED_WEIGHT]] / self.draw_weight - 1, 0)
        return self.median(self._sums(self.distances[:, :BINS], bandwidths)[0] + others)

    def neighbours_at(self, bandwidth: float) -> float:
        return float(self.typical_neighbours(np.array([bandwidth]))[0])

    def bandwidth_for(self, neighbours: float) -> float:
        """Return the least sensible bandwidth that gives most pilots so many neighbours."""
        grid = bin_radii(self.unit)[::2]
        grid = grid[grid <= self.bandwidths[-1]]
        enough = int(np.searchsorted(self.typical_neighbours(grid), neighbours))
        return max(float(grid[min(enough, len(grid) - 1)]), self.spacing)

    def plateau(self, dim: int) -> Plateau:
        grid, (neighbours, dims) = self.bandwidths, self._curve
        neighbours = np.maximum(neighbours, 1e-9)
        # Evenly spaced points read too high unless the pilot counts, so either reading may fit.
        with_pilot = np.where(neighbours > 4, dims * neighbours / (neighbours + 1), dims)
        off = np.maximum(np.maximum(with_pilot - dim, dim - dims), 0)
        slope = np.abs(np.gradient(dims)) / _OCTAVES_PER_STEP
        # A bandwidth counts less with very few or very many neighbours, and on a steep slope.
        usable = np.minimum(neighbours / 8, 1) * np.minimum(3000 / neighbours, 1) ** 0.5
        worth = _OCTAVES_PER_STEP * usable * np.exp(-np.square(slope / 0.5)) * (off < 0.5)
        is_on = off <= max(thresholds.PLATEAU_SLACK, off.min())
        runs = np.split(np.arange(len(grid)), np.flatnonzero(np.diff(is_on)) + 1)
        run = max((run for run in runs if is_on[run[0]]), key=lambda run: worth[run].sum())
        flattest = run[np.argmin((np.abs(dims - dim) + slope + 0.3 * (1 - usable))[run])]
        is_whole = np.median(off[run]) < thresholds.CLEAR_SLACK
        is_clear = worth[run].sum() > thresholds.CLEAR_OCTAVES and len(run) >= 4 and is_whole
        return Plateau(
            dim, grid[run[0]], grid[run[-1]], float(grid[flattest]), worth.sum(), bool(is_clear)
        )

    def plateaus(self, ambient_dim: int) -> list[Plateau]:
        """Return the plateaus, the best one first."""
        most = int(min(max(np.round(self.dims.max()), 1), ambient_dim))
        ranked = sorted(map(self.plateau, range(1, most + 1)), key=lambda each: -each.octaves)
        if ranked[0].octaves >= 0.5:
            return ranked
        # Without any flat stretch, the finest scale with some neighbours is the least biased.
        finest = min(int(np.searchsorted(self._curve[0], 1)), len(self.dims) - 1)
        return [self.plateau(int(np.clip(np.round(self.dims[finest]), 1, ambient_dim)))]

    def dissent(self, dim: int) -> float:
        """Return the share of pilots whose own 30 or so neighbours show quite another dimension."""
        sums, dims = self._sums(self.distances[:, :BINS], self.bandwidths)
        is_too_fine = (sums < 30) | (self.bandwidths < 2 * self.spacing)
        at = np.minimum(is_too_fine.sum(axis=1), sums.shape[1] - 1)
        misses = np.abs(dims[np.arange(len(at)), at] - dim)
        return float(self.shares @ (misses > 1 + thresholds.CLEAR_SLACK))
