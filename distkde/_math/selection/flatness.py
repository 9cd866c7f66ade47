"""Whether neighbourhoods are really flat. Clusters too can make the scaling curve read low."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import cKDTree

from distkde._math.geometry import unrolled
from distkde._math.jit import Floats
from distkde._math.spatial.tree import WEIGHT

if TYPE_CHECKING:
    from distkde._math.selection.pilot import Pilot

# Variance off the tangent space, as a share of that along one of its axes.
FLAT = 0.12
_PLACES = 128
# More than one block of a street holds. In a thin sample, fewer reach as far.
_FEWEST, _FEWEST_IN_SAMPLE = 48, 16
_MOST_NEIGHBOURS, _MOST_VALUES = 2048, 2**15


def shapes_of(steps: Floats, circles: list[list[float]], places: Floats, around: Floats) -> Floats:
    """Per place: log₂ of its radius over that of half the neighbours, then their variances."""
    offsets = np.nan_to_num(unrolled(circles, places, around) - places[:, None, : len(steps)])
    half, whole = (np.linalg.norm(offsets[:, at], axis=1) for at in (around.shape[1] // 2 - 1, -1))
    # A rounded value stands for its whole step, so rounding flattens nothing.
    rounding = np.diag(steps)[steps > 0] * np.sqrt(around.shape[1] / 12)
    spread = [offsets - offsets.mean(axis=1, keepdims=True), np.tile(rounding, (len(places), 1, 1))]
    variances = np.linalg.svd(np.hstack(spread), compute_uv=False) ** 2
    variances[whole < 1.5 * steps.max()] = 1  # nor does it show any shape within one step
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.column_stack([np.log2(whole / half), variances])


def thickness(shapes: Floats, dim: int) -> Floats:
    variances = shapes[:, 1:]
    return variances[:, dim:].sum(axis=1) / (variances[:, :dim].mean(axis=1) + 1e-300)


@dataclass
class Flatness:
    """At neighbourhoods of distinct places, whose sizes double."""

    sites: Floats  # the distinct places of a sample, in random order
    steps: Floats  # to which the coordinates are rounded
    circles: list[list[float]] = field(default_factory=list)
    pilot: "Pilot | None" = None  # if the cloud has more
    _measured: dict[tuple[str, int], Floats] = field(default_factory=dict)

    @classmethod
    def of(cls, pilot: "Pilot") -> "Flatness":
        is_whole = len(pilot.sample) == pilot.blocks.totals.count
        return cls(pilot.sites, pilot.steps, pilot.circles, None if is_whole else pilot)

    def share(self, dim: int, enough: float) -> float:
        """Of the places, that are flat at the best size, or at the first with enough of them."""
        best = 0.0
        for shapes in (measure() for count, measure in self._rungs() if count >= 4 * dim):
            # Two clusters make a line too, but not one that is evenly filled.
            is_filled = abs(dim * shapes[:, 0] - 1.05) < 0.65
            is_flat = thickness(shapes, dim) < np.where(is_filled, FLAT, 1e-8)
            best = max(best, float(is_flat.mean()))
            if best >= enough:
                break
        return best

    @cached_property
    def finest_dimension(self) -> float:
        """By the growth of the smallest neighbourhoods."""
        rung = next(self._rungs(), None)
        return float(1 / np.nanmedian(rung[1]()[:, 0])) if rung else 0.0

    def overlooks(self, neighbours: float) -> bool:
        """Too many to look for in the cloud, and too few to show in its sample."""
        total = self.pilot.blocks.totals.count if self.pilot else 0
        return _MOST_NEIGHBOURS < neighbours < _FEWEST_IN_SAMPLE * total / len(self.sites)

    def _rungs(self) -> Iterator[tuple[int, Callable[[], Floats]]]:
        count, d = self.sites.shape
        total = self.pilot.blocks.totals.count if self.pilot else count
        most = min(_MOST_NEIGHBOURS, max(_MOST_VALUES // d, 64))
        size = min(max(total // 50, 6), _FEWEST, count - 1)
        while self.pilot and 2 <= size <= most and size < _FEWEST * total / count:
            yield size, partial(self._shapes, "cloud", size)
            size *= 2
        size = min(size, _FEWEST if total < 1e5 else _FEWEST_IN_SAMPLE, count - 1)
        while 2 <= size <= min(most, max(count / 3, 12), count - 1):
            yield size, partial(self._shapes, "sample", size)
            size *= 2

    def _shapes(self, among: str, count: int) -> Floats:
        if (among, count) not in self._measured:
            places = self.sites[:_PLACES]
            if self.pilot and among == "cloud":
                found = self.pilot.around(
                    places, count, partial(shapes_of, self.steps, self.circles)
                )
            else:
                nearest = cKDTree(self.sites).query(places, count + 1)[1]
                found = shapes_of(self.steps, self.circles, places, self.sites[nearest[:, 1:]])
            self._measured[among, count] = found
        return self._measured[among, count]


def distinct_places(records: Floats) -> Floats:
    places = records[:, :WEIGHT]
    return places[np.sort(np.unique(places, axis=0, return_index=True)[1])]
