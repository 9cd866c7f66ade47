"""One look at every block: where the points lie, and the density that fresh draws would meet."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distkde._job.maps import parts
from distkde._job.maps.field import Field
from distkde._math.jit import Floats
from distkde._math.measuring.ties import is_at
from distkde._math.spatial.tree import ROW, WEIGHT
from distkde._runtime.executor import Executor

# Their quantiles are right within 0.4 points, and with more than three coordinates 0.6.
_SAMPLED, _SAMPLED_WITH_MANY_AXES = 20_000, 8000
# Longitudes run on past 180° only for a cloud that is this narrow across that line.
_WIDEST_WRAP = 90
_LEAST_FILLED, _MOST_PARTS = 0.01, 256
_THINNEST = 0.002  # of the points; each would stand for too much of the area


@dataclass(frozen=True)
class Survey:
    parts: Floats  # their boxes, each with the rows low and high
    outliers: int  # points that are far from all of those
    # Of sampled points, each left out of its own estimate.
    places: Floats
    weights: Floats
    density: Floats
    stderr: Floats
    bandwidths: Floats
    is_heaped: np.ndarray

    @classmethod
    def of(cls, field: Field, executor: Executor) -> "Survey":
        points = field.points
        most = _SAMPLED if field.coordinates <= 3 else _SAMPLED_WITH_MANY_AXES
        stride = points.totals.weight / most if points.totals.count > most else 0.0
        calls = [
            partial(_look, replace(field, points=points.take([block])), stride, block)
            for block in range(len(points))
        ]
        pieces, *columns = zip(*executor.map("survey", calls), strict=True)
        survey = cls(np.empty(0), 0, *map(np.concatenate, columns))
        found = survey._find_parts(field, np.array(pieces), executor)
        kept, d = parts.without_outliers(found), points.ambient_dim
        boxes = kept[:, : parts.POINTS].reshape(len(kept), 2, -1)[..., d:]
        outliers = points.totals.count - round(kept[:, parts.POINTS].sum())
        survey = replace(survey, parts=boxes, outliers=outliers)
        low, high = parts.box_of(kept)[:, d : d + field.coordinates]
        # Shares of the mass are of what a map shows, which a far heap is not.
        survey.weights[
            ((survey.places < low) | (survey.places > high)).any(axis=1) & survey.is_heaped
        ] = 0
        if not field.is_globe:
            return survey
        if np.ptp(survey.box[:, 2]) < min(_WIDEST_WRAP, np.ptp(survey.box[:, 0]) - 1):
            survey.places[:, 0] %= 360
            return replace(survey, parts=boxes[..., [2, 1]])
        return replace(survey, parts=boxes[..., :2])

    def _find_parts(self, field: Field, pieces: Floats, executor: Executor) -> Floats:
        """Return the parts that are further apart than twice the side that all points would fill.

        That is at a low density.
        """
        points, dim = field.points, field.attrs["dim"]
        density = self.usual(self.density, 0.1) * (field.geometry.stretch(dim) or 1)
        gap = 2 * density ** (-1 / dim) if density else math.inf
        low, high = np.split(points.boxes, 2, axis=1)
        is_wide = (high - low > gap).any(axis=1)
        own = (replace(field, points=points.take([at])) for at in np.flatnonzero(is_wide).tolist())
        split = executor.map("survey", [partial(_split, each, gap) for each in own])
        return parts.joined(np.vstack([pieces[~is_wide], *split]), points.ambient_dim, gap)

    @property
    def box(self) -> Floats:
        """Return the lower and the upper corner of the box around all parts, as two rows."""
        return np.array([self.parts[:, 0].min(axis=0), self.parts[:, 1].max(axis=0)])

    @property
    def is_scattered(self) -> bool:
        """Return whether its parts fill so little of its box that each needs pixels of its own."""
        filled = np.ptp(self.parts, axis=1).prod(axis=1).sum()
        is_sparse = 0 < filled < _LEAST_FILLED * np.ptp(self.box, axis=0).prod()
        return bool(is_sparse) and len(self.parts) <= _MOST_PARTS

    @property
    def noise(self) -> float:
        """Return the relative standard error at a typical point. Off the support it counts as 1."""
        is_inside = self.density > 0
        return self.usual(
            np.divide(self.stderr, self.density, 1.0 - is_inside, where=is_inside), 0.5
        )

    def by_area(self, shares: Floats) -> Floats:
        """Return the densities that those shares of the support lie below."""
        density, weights = (each[self.density > 0] for each in (self.density, self.weights))
        is_usual = density > np.quantile(density, _THINNEST)
        areas = np.where(is_usual | ~is_usual.any(), weights / density, 0)
        return np.quantile(density, shares, weights=areas, method="inverted_cdf")

    def levels(self, shares: Floats) -> Floats:
        """Return the densities above which those shares of the mass lie."""
        return np.quantile(self.density, 1 - shares, weights=self.weights, method="inverted_cdf")

    def usual(self, values: Floats, share: float) -> float:
        """Return a quantile over the points that lie in no heap."""
        weights = np.where(self.is_heaped & ~self.is_heaped.all(), 0, self.weights)
        return float(np.quantile(values, share, weights=weights, method="inverted_cdf"))


def _columns(field: Field, ours: Floats, places: Floats) -> Floats:
    """Return the columns of a piece.

    On the globe the longitude comes twice, the second time from 0 to 360.
    """
    return np.column_stack([ours, places, *[places[:, 0] % 360] * field.is_globe])


def _split(field: Field, gap: float) -> Floats:
    (tree,) = field.points
    ours = tree.records[:, :WEIGHT]
    columns = _columns(field, ours, field.outward(ours))
    pieces = np.c_[columns, columns, np.ones(len(ours)), tree.records[:, WEIGHT]]
    return parts.joined(pieces, ours.shape[1], gap)


def _look(field: Field, stride: float, seed: int) -> tuple[Floats, ...]:
    """Return the block as one piece, and the columns of its sample."""
    (tree,) = field.points
    records, weights = tree.records, tree.records[:, WEIGHT]
    places = field.outward(records[:, :WEIGHT])
    piece = parts.as_piece(_columns(field, records[:, :WEIGHT], places), weights)
    if stride:  # evenly along the tree's order, which is better than at random
        ranks = np.cumsum(np.r_[np.random.default_rng(seed).random(), weights / stride])
        weights = np.diff(np.floor(ranks))
    rows = np.flatnonzero(weights)
    rows = rows[np.argsort(records[rows, ROW])]
    found = field.without_themselves(records[rows]) if len(rows) else {}
    columns = (found.get(name, np.empty(0)) for name in ("density", "stderr", "local_bandwidth"))
    is_heaped = is_at(records[rows, :WEIGHT], field.heaps)
    return piece, places[rows], weights[rows], *columns, is_heaped
