"""Whether a cloud is a table, and how its columns are mapped before anything else is chosen.

In a scan a distance means the same along every axis. Between the columns of a table it means
nothing, so we choose the distances in which the rows are likeliest.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from distkde._math import thresholds
from distkde._math.geometry import Geometry
from distkde._math.jit import Floats
from distkde._math.measuring import ties
from distkde._math.measuring.flatness import Flatness, distinct_places
from distkde._math.measuring.held_out import COMPARED, held_out
from distkde._math.measuring.manifolds import is_manifold, is_survey
from distkde._math.measuring.warps import likeliest_warps
from distkde._math.measuring.whitening import Covariance, central_moments
from distkde._math.spatial.tree import WEIGHT

_ROWS_PER_WHITENED_COLUMN = 10

# Beside a place, the other columns are tried at these multiples of their spreads.
_BESIDE_A_PLACE = (1.0, 4.0, 1 / 4, 16.0)
# No row counts for more than this difference of log likelihoods, so that a stray decides nothing.
_LARGEST_LEAD = 10


@dataclass(frozen=True)
class Columns:
    """A sample of a cloud in the user's coordinates, and what is known of its columns."""

    records: Floats
    total: int  # the points of the whole cloud
    plain: Geometry  # It leaves all lengths as they are, and has any periods.
    bounds: list[list[float | None]]  # for each column
    lengths: list[int]  # These columns are a place, and keep their common unit.
    is_table: bool  # Their names or the user say so. If not, the values decide.
    may_be_manifold: bool  # This is so unless the user has given the full dimension.

    @cached_property
    def _unheaped(self) -> Floats:
        places = self.records[:, :WEIGHT]
        return places[~ties.is_at(places, ties.find_heaps(places))]

    @cached_property
    def _steps(self) -> Floats:
        return np.array([ties.step_of_column(each) for each in self._unheaped.T])

    @cached_property
    def _spread(self) -> Geometry:
        """Return the geometry that only spreads the rounded columns over their steps."""
        steps = (
            (at, step) for at, step in enumerate(self._steps.tolist()) if at not in self.lengths
        )
        return replace(
            self.plain, spreads=[[at, step, *self.bounds[at]] for at, step in steps if step]
        )

    @cached_property
    def _levels(self) -> list[int]:
        """Return the columns that hold counts or ratings."""
        spreads = self._spread.spreads
        return [at for at, step, *_ in spreads if ties.are_levels(self._unheaped[:, at], step)]

    def geometry(self) -> Geometry:
        """Return the map of the columns, which is `plain` unless they are a table."""
        count, d = (sites := distinct_places(self.records)).shape
        if d == 1 or count == 1:
            return self._spread if self._levels and d == 1 else self.plain
        if self.is_table:
            return self._likeliest_map(sites)[0]
        has_levels = bool(self._levels) and Covariance(sites).rank == d
        spread = self._spread.spread(self.records)[:, :WEIGHT] if has_levels else sites
        is_ordinary = ties.are_ordinary(spread)
        if count <= d or (not has_levels and is_ordinary.all() and _is_round(sites)):
            return self.plain
        flatness = Flatness(sites, self._steps, total=self.total)
        if self.may_be_manifold and self._are_pixels(flatness):
            return self.plain
        if (dim := flatness.least_dimension(d)) < d and self.may_be_manifold:
            if d == 3 and flatness.is_flat(2) and is_survey(sites):
                return self.plain
            others = spread[is_ordinary] if is_ordinary.mean() > thresholds.FEW else spread
            if is_manifold(others, dim):
                return self.plain
        best, gain = self._likeliest_map(sites)
        if dim < d or has_levels:
            return best
        # Only the whole cloud can show a manifold that is finer than the sample.
        best = best if self.total == len(self.records) else replace(best, dim=0)
        return best if gain > thresholds.TABLE_GAIN else self.plain

    def _are_pixels(self, flatness: Flatness) -> bool:
        """Return whether the columns are many levels of one range, which vary in only a few ways.

        Their distances mean something, and keeping every level apart would leave no row near any.
        """
        ranges, count = np.ptp(flatness.sites, axis=0), len(self._levels)
        is_alike = count > thresholds.MOST_HULL_DIM and np.median(ranges) > ranges.max() / 2
        return bool(is_alike and flatness.finest_dimension < thresholds.WAYS_PER_PIXEL * count)

    def _likeliest_map(self, sites: Floats) -> tuple[Geometry, float]:
        """Return the simplest map of about the best score, and its gain over no map.

        Columns with an exact constraint are only standardised, since a warp would bend that.
        """
        varying = np.flatnonzero(np.ptp(sites, axis=0)).tolist()
        d = len(varying) - self.plain.on_globe
        if not self.lengths and (dim := self._constrained_dimension(sites, varying)) < d:
            return replace(self.plain, scale=Covariance(sites).spreads.tolist(), dim=dim), 0.0
        places = distinct_places(self._spread.spread(self.records))
        maps = [replace(each, dim=d) for each in self._maps(places, varying)]
        scores = np.array([held_out(each, places[:COMPARED], d) for each in (self.plain, *maps)])
        plain, *means = np.maximum(scores - scores.max(axis=0), -_LARGEST_LEAD).mean(axis=1)
        best = int(np.argmax(means > max(means) - thresholds.NEGLIGIBLE))
        return maps[best], means[best] - plain

    def _constrained_dimension(self, sites: Floats, varying: list[int]) -> int:
        """Return the number of columns, less the exact constraints among them."""
        covariance = Covariance(sites)
        # A column that is nearly always 0 is flat too, but is no constraint.
        if not self.may_be_manifold or not ties.are_ordinary(sites[:, varying]).all():
            return covariance.rank
        whitened = covariance.within_span(distinct_places(self._spread.spread(self.records)))
        return Flatness(whitened, np.zeros(covariance.rank)).exact_dimension(covariance.rank)

    def _maps(self, places: Floats, varying: list[int]) -> Iterator[Geometry]:
        """Yield the candidates, which differ in how the warped columns are set against each other.

        Whitening leaves alone what must stay along its own axis: a period, a bound, and levels.
        """
        kept = [*self.lengths, *self._levels]
        own = [at for at in varying if not self.plain.period[at] and at not in kept]
        geometry = replace(self._spread, warps=likeliest_warps(places, own, self._steps)[0])
        scale = Covariance(warped := geometry.warped(places)).spreads
        scale[self._levels] = np.minimum(scale, self._steps / thresholds.LEVELS_APART)[self._levels]
        if self.lengths:
            is_length = np.isin(np.arange(len(scale)), self.lengths)
            per_length = scale * math.sqrt(2) / np.linalg.norm(scale[is_length])
            scales = (np.where(is_length, 1, per_length * each) for each in _BESIDE_A_PLACE)
            yield from (replace(geometry, scale=each.tolist()) for each in scales)
            return
        yield (standardised := replace(geometry, scale=scale.tolist()))
        free = [at for at in own if self.bounds[at] == [None, None]]
        may_whiten = 1 < len(free) <= len(places) / _ROWS_PER_WHITENED_COLUMN
        if may_whiten and (covariance := Covariance(warped[:, free])).rank == len(free):
            whitening = np.eye(len(scale))
            whitening[np.ix_(free, free)] = covariance.whitening
            yield replace(standardised, whitening=whitening.tolist())


def _is_round(sites: Floats) -> bool:
    """Return whether no map could gain much. That is quick to see, and so for most scans."""
    count, d = sites.shape
    variances = np.linalg.eigvalsh(central_moments(sites, np.ones(count))[1])
    if variances[-1] > thresholds.ELONGATED**2 * variances[0]:
        return False
    return likeliest_warps(sites, range(d), np.zeros(d))[1] < thresholds.TABLE_GAIN
