"""A raster whose pixels add up to the points.

A pixel has the estimate at its centre. One that is wider than the kernel is counted instead, since
its centre says little of the rest. A first sweep finds the factor, near 1, that balances the total.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distkde._job.maps import tiles
from distkde._job.maps.field import Field
from distkde._math.jit import Bools, Floats
from distkde._math.spatial.lattice import Lattice, Window
from distkde._runtime.executor import Executor

_WIDEST_PIXEL = 1.5  # in bandwidths
# The pixels along the edge are counted if that mends an imbalance above this, and are so full.
_TOLERATED, _FEWEST_IN_A_RIM_PIXEL = 0.015, 5
_BALANCED_MASS = 0.02
_MOST_KEPT = 2**21  # pixels, which then need no second sweep
# The layers of a tile. The first two are in points per unit area.
DENSITY, STDERR, COUNT = range(3)
_CORE = np.s_[1:-1, 1:-1]


class _Pixels(NamedTuple):
    density: Floats
    stderr: Floats
    weight: Floats
    squared_weight: Floats
    is_inside: Bools
    is_wide: Bools
    is_rim: Bools  # with the edge in it or beside it, and not wide
    is_in_area: Bools | bool


@dataclass(frozen=True)
class Raster:
    field: Field
    lattice: Lattice
    together: int = 1  # so many rasters are held at once
    counts_all: bool = False
    weightless: int = 0  # If it stands for so many points without weight, it is 0 throughout.
    counts_rim: bool = False
    factor: float = 1.0
    counted_share: float = 0.0  # of the points
    kept: list[_Pixels] | None = None  # by window, from the first sweep

    def balanced(self, measured: float, executor: Executor) -> "Raster":
        """Return the raster with the factor that balances its total.

        As far as the estimate's `measured` mass is off by more than a little, it stays so.
        """
        raster, totals = self, self.field.points.totals
        if np.prod(self.lattice.counts) * self.together <= _MOST_KEPT:
            raster = replace(self, kept=executor.map("balance", list(self.calls(Raster.pixels))))
            sums = np.sum([call() for call in raster.calls(_sums)], axis=0)
        else:
            sums = np.sum([*executor.stream("balance", self.calls(_sums), len(self.windows))], 0)
        (mass, share, _), (rim_mass, rim_share, rim_pixels) = sums
        plain, inner = _ratio(share + rim_share, mass + rim_mass), _ratio(share, mass)
        is_full = rim_share * totals.count >= _FEWEST_IN_A_RIM_PIXEL * rim_pixels
        is_mended = abs(plain - 1) > max(_TOLERATED, 2 * abs(inner - 1))
        misfit = measured / np.clip(measured, 1 - _BALANCED_MASS, 1 + _BALANCED_MASS)
        plain, inner = float(plain * misfit), float(inner * misfit)
        if (is_full and is_mended) or not mass + rim_mass:
            return replace(raster, counts_rim=True, factor=inner, counted_share=1 - share)
        return replace(raster, factor=plain, counted_share=1 - share - rim_share)

    @property
    def windows(self) -> list[Window]:
        is_large = np.prod(self.lattice.counts) > 2048**2 and self.together == 1
        return self.lattice.windows(512 if is_large else 256)

    def calls(self, call: Callable[..., Any]) -> Iterator[Callable[[], Any]]:
        """Yield a call for each window.

        `call` takes a raster, the window, and any pixels that were kept.
        """
        for at, window in enumerate(self.windows):
            if self.kept:
                yield partial(call, self, window, self.kept[at])
            else:
                own = replace(self, field=tiles.near(self.field, self.lattice, window))
                yield partial(call, own, window)

    def pixels(self, window: Window) -> _Pixels:
        field, lattice = self.field, self.lattice
        tile = tiles.tile_of(field, lattice, window, ("density", "stderr", "local_bandwidth"))
        density, stderr, bandwidth = (each[_CORE] for each in tile.values.values())
        weight, around, is_inside = tile.weight[_CORE], tile.is_inside, tile.is_inside[_CORE]
        is_wide = tiles.pixel_width(field, lattice) > _WIDEST_PIXEL * bandwidth
        if self.counts_all:
            is_wide, is_inside = np.ones_like(is_wide), weight > 0
        neighbours = field.attrs.get("neighbours", np.inf)
        is_wide |= weight > neighbours * field.draw_weight
        for x, y in lattice.pixels_of(field.outward(field.heaps)).tolist():
            if x in window[0] and y in window[1]:
                is_wide[y - window[1].start, x - window[0].start] = True
        is_deep = around[:-2, 1:-1] & around[2:, 1:-1] & around[1:-1, :-2] & around[1:-1, 2:]
        is_rim = np.where(is_inside, ~is_deep, weight > 0) & ~is_wide
        squared_weight = tile.squared_weight[_CORE]
        in_area = False if tile.is_in_area is None else tile.is_in_area[_CORE]
        return _Pixels(density, stderr, weight, squared_weight, is_inside, is_wide, is_rim, in_area)


def _ratio(share: float, mass: float) -> float:
    return share / mass if mass else 1.0


def _sums(raster: Raster, window: Window, known: _Pixels | None = None) -> list[list[float]]:
    """Return the estimate's mass, the share of the points and the pixels, within and on the rim."""
    pixels = known or raster.pixels(window)
    mass, total = pixels.density * raster.lattice.areas(window), raster.field.points.totals.weight
    return [
        [mass.sum(where=which), pixels.weight.sum(where=which) / total, which.sum()]
        for which in (pixels.is_inside & ~pixels.is_wide & ~pixels.is_rim, pixels.is_rim)
    ]


def _layers(raster: Raster, window: Window, known: _Pixels | None = None) -> Floats:
    pixels = known or raster.pixels(window)
    layers = np.stack([pixels.density, pixels.stderr, pixels.weight])
    layers[:COUNT] *= raster.factor * raster.field.points.totals.weight
    is_counted = pixels.is_wide | (pixels.is_rim & raster.counts_rim)
    if is_counted.any():
        counted = np.stack([pixels.weight, np.sqrt(pixels.squared_weight)])
        layers[:COUNT, is_counted] = (counted / raster.lattice.areas(window))[:, is_counted]
    has_points = pixels.weight > 0
    is_empty = ~(pixels.is_inside | (is_counted & has_points))
    # Within a study area, a void is a finding and not a lack of data.
    layers[:COUNT, is_empty] = np.where(is_empty & pixels.is_in_area, 0, np.nan)[is_empty]
    layers[COUNT, np.isnan(layers[DENSITY]) & ~has_points] = np.nan
    return layers * (not raster.weightless)


def swept(
    rasters: Sequence[Raster], combine: Callable[..., np.ndarray], executor: Executor
) -> Iterator[tuple[Window, np.ndarray]]:
    """Yield for each window what `combine` makes of the layers of all. They share one lattice."""
    windows = rasters[0].windows
    by_window = zip(*(each.calls(_layers) for each in rasters), strict=True)
    calls = (partial(_combined, combine, each) for each in by_window)
    if all(each.kept for each in rasters):
        return zip(windows, (call() for call in calls), strict=True)
    return zip(windows, executor.stream("raster", calls, len(windows)), strict=True)


def _combined(combine: Callable[..., np.ndarray], calls: Sequence[Callable[[], Any]]) -> np.ndarray:
    return combine([call() for call in calls])
