"""One look at every block: where the points lie, and the density that fresh draws would meet."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distkde._job.maps.field import Field
from distkde._math.jit import Floats
from distkde._math.selection.ties import is_at
from distkde._math.spatial.tree import ROW, WEIGHT
from distkde._runtime.executor import Executor

# Their quantiles are right within 0.4 points, and with more than three coordinates 0.6.
_SAMPLED, _SAMPLED_WITH_MANY_AXES = 20_000, 8000
# Longitudes run on past 180° only for a cloud that is this narrow across that line.
_WIDEST_WRAP = 90


@dataclass(frozen=True)
class Survey:
    box: Floats  # rows: low, high
    # Of sampled points, each left out of its own estimate.
    places: Floats
    weights: Floats
    density: Floats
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
        boxes, *columns = zip(*executor.map("survey", calls), strict=True)
        box = np.array([np.min(boxes, axis=(0, 1)), np.max(boxes, axis=(0, 1))])
        survey = cls(box, *map(np.concatenate, columns))
        if not field.is_globe:
            return survey
        if np.ptp(box[:, 2]) < min(_WIDEST_WRAP, np.ptp(box[:, 0]) - 1):
            survey.places[:, 0] %= 360
            return replace(survey, box=box[:, [2, 1]])
        return replace(survey, box=box[:, :2])

    def levels(self, shares: Floats) -> Floats:
        """The densities above which those shares of the mass lie."""
        return np.quantile(self.density, 1 - shares, weights=self.weights, method="inverted_cdf")

    def usual(self, values: Floats, share: float) -> float:
        """A quantile over the points that lie in no heap."""
        weights = np.where(self.is_heaped & ~self.is_heaped.all(), 0, self.weights)
        return float(np.quantile(values, share, weights=weights, method="inverted_cdf"))


def _look(field: Field, stride: float, seed: int) -> tuple[Floats, ...]:
    """The block's box, and the columns of its sample."""
    (tree,) = field.points
    records, weights = tree.records, tree.records[:, WEIGHT]
    places = field.outward(records[:, :WEIGHT])
    spans = np.column_stack([places, places[:, 0] % 360]) if field.is_globe else places
    box = np.array([spans.min(axis=0), spans.max(axis=0)])
    if stride:  # evenly along the tree's order, which is better than at random
        ranks = np.cumsum(np.r_[np.random.default_rng(seed).random(), weights / stride])
        weights = np.diff(np.floor(ranks))
    rows = np.flatnonzero(weights)
    rows = rows[np.argsort(records[rows, ROW])]
    found = field.without_themselves(records[rows]) if len(rows) else {}
    columns = (found.get(name, np.empty(0)) for name in ("density", "local_bandwidth"))
    is_heaped = is_at(records[rows, :WEIGHT], field.heaps)
    return box, places[rows], weights[rows], *columns, is_heaped
