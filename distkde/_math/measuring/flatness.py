"""Whether neighbourhoods are really flat. Clusters too can make the scaling curve read low."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from distkde._math import thresholds
from distkde._math.geometry import unrolled
from distkde._math.jit import Floats
from distkde._math.spatial.tree import WEIGHT

_PLACES = 128
# Neighbours: enough to reach past the next junction of a street. In a thin sample, fewer do.
_FEWEST, _FEWEST_IN_SAMPLE = 48, 16
_MOST_NEIGHBOURS, _MOST_VALUES = 2048, 2**15


def shapes_of(steps: Floats, circles: list[list[float]], places: Floats, around: Floats) -> Floats:
    """Return by place log₂ of its radius over that of half the neighbours, and their variances."""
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


def greatest_thickness(shapes: Floats, dim: int) -> Floats:
    """Return the thickness along one direction.

    Noise in many adds up to a thickness, but is slight in each.
    """
    return thickness(shapes[:, : dim + 2], dim)


@dataclass
class Flatness:
    """Flatness is measured at neighbourhoods of distinct places, whose sizes double."""

    sites: Floats  # the distinct places of a sample, in random order
    steps: Floats  # to which the coordinates are rounded
    circles: list[list[float]] = field(default_factory=list)
    # If the cloud has more points than the sample: their number, and `shapes_of` places among them.
    total: int = 0
    in_cloud: Callable[[Floats, list[int]], list[Floats]] | None = None
    _measured: dict[tuple[bool, int], Floats] = field(default_factory=dict)

    def share(self, dim: int, enough: float) -> float:
        """Return the share of places that are flat at the best size, or once `enough` are."""
        best = 0.0
        for shapes in (self._shapes(*each) for each in self._sizes() if each[1] >= 4 * dim):
            is_filled = abs(dim * shapes[:, 0] - 1) < thresholds.UNEVEN_FILLING
            is_flat = greatest_thickness(shapes, dim) < np.where(is_filled, thresholds.FLAT, 1e-8)
            best = max(best, float(is_flat.mean()))
            if best >= enough:
                break
        return best

    def least_dimension(self, most: int) -> int:
        """Return the least dimension at which most places are flat, which is at most `most`."""
        lower = range(1, min(most, thresholds.MOST_HULL_DIM + 1))
        return next((dim for dim in lower if self.is_flat(dim)), most)

    def is_flat(self, dim: int, margin: float = 0.0) -> bool:
        """Return whether most places are flat at some size, and a share `margin` more."""
        return self.share(dim, thresholds.MOST + margin) >= thresholds.MOST + margin

    def exact_dimension(self, most: int) -> int:
        """Return the least dimension at which nearly all places have next to no thickness."""
        for dim in range(1, min(most, thresholds.MOST_HULL_DIM + 1)):
            count = max(_FEWEST_IN_SAMPLE, 4 * dim)
            if count < len(self.sites):
                thicknesses = greatest_thickness(self._shapes(False, count), dim)
                if np.quantile(thicknesses, 1 - thresholds.FEW) < thresholds.NEGLIGIBLE:
                    return dim
        return most

    @cached_property
    def finest_dimension(self) -> float:
        """Return the dimension that the growth of the smallest neighbourhoods shows."""
        size = next(self._sizes(), None)
        with np.errstate(divide="ignore"):  # equally distant neighbours
            return float(1 / np.nanmedian(self._shapes(*size)[:, 0])) if size else 0.0

    def overlooks(self, neighbours: float) -> bool:
        """Return whether so many are too many to search for, and too few to show in the sample."""
        return _MOST_NEIGHBOURS < neighbours < _FEWEST_IN_SAMPLE * self.total / len(self.sites)

    def _sizes(self) -> Iterator[tuple[bool, int]]:
        """Yield whether to search the cloud, as fine scales need, and for how many neighbours."""
        count, d = self.sites.shape
        total, most = self.total or count, min(_MOST_NEIGHBOURS, max(_MOST_VALUES // d, 64))
        size = min(max(total // 50, 6), _FEWEST, count - 1)
        while self.in_cloud and 2 <= size <= most and size < _FEWEST * total / count:
            yield True, size
            size *= 2
        size = min(size, _FEWEST if total < 1e5 else _FEWEST_IN_SAMPLE, count - 1)
        while 2 <= size <= min(most, max(count / 3, 12), count - 1):
            yield False, size
            size *= 2

    def _shapes(self, is_in_cloud: bool, count: int) -> Floats:
        places, known = self.sites[:_PLACES], self._measured
        if (is_in_cloud, count) in known:
            pass
        elif self.in_cloud and is_in_cloud:
            # The smallest size often settles it. If not, one search serves for all the others.
            first, *others = (size for searches, size in self._sizes() if searches)
            counts = [first] if count == first else others
            for size, shapes in zip(counts, self.in_cloud(places, counts), strict=True):
                known[True, size] = shapes
        else:
            nearest = cKDTree(self.sites).query(places, count + 1)[1]
            around = self.sites[nearest[:, 1:]]
            known[False, count] = shapes_of(self.steps, self.circles, places, around)
        return known[is_in_cloud, count]


def distinct_places(records: Floats) -> Floats:
    places = records[:, :WEIGHT]
    return places[np.sort(np.unique(places, axis=0, return_index=True)[1])]
