"""The distribution function of a model of one coordinate."""

from dataclasses import dataclass

import numpy as np

from distkde._job.maps.field import Field
from distkde._job.maps.probability import Probability, heaps_of, values_at, with_stderr
from distkde._job.maps.regions import Region
from distkde._math.jit import Floats
from distkde._math.spatial.tree import WEIGHT
from distkde._runtime.executor import Executor

# An interval is halved until that changes its mass by less, and it holds less.
_TOLERATED, _HEAVIEST, _MOST_HALVINGS = 1e-7, 1e-3, 30
_TAIL = np.geomspace(1e-4, 1e4, 160)  # beyond the points, in their range


@dataclass(frozen=True)
class Distribution:
    """A heap stands twice among the places: before its step, and after."""

    field: Field
    places: Floats
    shares: Floats
    summed_stderr: Floats

    @classmethod
    def of(cls, field: Field, sample: Floats, executor: Executor) -> "Distribution":
        heaps, atoms = heaps_of(field)
        places = _first_places(field, field.outward(sample[:, :WEIGHT])[:, 0])
        places = np.setdiff1d(places, heaps)
        values = values_at(field, places[:, None], executor)
        rows = np.arange(len(places) - 1)
        for _ in range(_MOST_HALVINGS):
            middles, widths = (places[rows] + places[rows + 1]) / 2, np.diff(places)[rows]
            middles += np.isin(middles, heaps) * widths / 8
            found = values_at(field, middles[:, None], executor)
            change = abs(found[0] - (values[0, rows] + values[0, rows + 1]) / 2) * widths / 2
            is_unsettled = (change > _TOLERATED) | (found[0] * widths > 2 * _HEAVIEST)
            places, values = (
                np.insert(places, rows + 1, middles),
                np.insert(values, rows + 1, found, 1),
            )
            firsts = (rows + np.arange(len(rows)))[is_unsettled]
            if not len(rows := np.c_[firsts, firsts + 1].ravel()):
                break
        parts = (values[:, 1:] + values[:, :-1]) / 2 * np.diff(places)
        sums = np.pad(np.cumsum(parts, axis=1), ((0, 0), (1, 0)))
        for heap, atom in zip(heaps[:, 0], atoms, strict=True):
            at, before = (
                np.searchsorted(places, heap),
                [[np.interp(heap, places, each)] for each in sums],
            )
            places, sums = np.insert(places, [at, at], heap), np.insert(sums, [at, at], before, 1)
            sums[:, at + 1 :] += atom
        return cls(field, places, sums[0] / sums[0, -1], sums[1])

    def quantiles(self, shares: Floats) -> Floats:
        return np.interp(shares, self.shares, self.places)

    def probability(self, region: Region) -> Probability:
        # A heap at either end belongs to the range.
        ends, turns = np.nextafter(region.box[:, 0], [-np.inf, np.inf]), np.zeros(2)
        if (period := region.periods[0]) and np.isfinite(region.box).all():
            turns, ends = np.divmod(ends - self.places[0], period)
            ends += self.places[0]
        share, summed = (
            np.diff(np.interp(ends, self.places, each) + turns * each[-1]).item()
            for each in (self.shares, self.summed_stderr)
        )
        return with_stderr(self.field, min(share, 1), summed)


def _first_places(field: Field, sampled: Floats) -> Floats:
    if period := field.periods[0]:
        start = period / 2 * np.round(field.evaluation.way_back.lowest[0] / (period / 2))
        return np.r_[start + (sampled - start) % period, start + np.linspace(0, period, 64)]
    low, high = field.outward(np.array([[field.points.boxes.min()], [field.points.boxes.max()]]))[
        :, 0
    ]
    side = (high - low) or field.evaluation.estimators[-1].typical_bandwidth
    return np.r_[sampled, np.linspace(low, high, 256), low - side * _TAIL, high + side * _TAIL]
