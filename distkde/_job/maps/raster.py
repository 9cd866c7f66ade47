"""A raster whose pixels add up to the points.

A pixel has the estimate at its centre. One that is wider than the kernel is counted instead, since
its centre says little of the rest. A first sweep finds the factor, near 1, that balances the total.
"""

from collections.abc import Callable, Iterator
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
_CORE = np.s_[1:-1, 1:-1]


class _Pixels(NamedTuple):
    density: Floats
    stderr: Floats
    weight: Floats
    squared_weight: Floats
    is_inside: Bools
    is_wide: Bools
    is_rim: Bools  # with the edge in it or beside it, and not wide


@dataclass(frozen=True)
class Raster:
    field: Field
    lattice: Lattice
    counts_rim: bool = False
    factor: float = 1.0
    counted_share: float = 0.0  # of the points
    kept: list[_Pixels] | None = None  # by window, from the first sweep

    @classmethod
    def balanced(
        cls, field: Field, lattice: Lattice, measured: float, executor: Executor
    ) -> "Raster":
        """As far as the estimate's `measured` mass is off by more than a little, it stays so."""
        raster, totals = cls(field, lattice), field.points.totals
        if np.prod(lattice.counts) <= _MOST_KEPT:
            kept = executor.map("balance", list(raster._calls(Raster.pixels)))
            raster = replace(raster, kept=kept)
        sums = np.sum(list(raster._sweep("balance", _sums, executor)), axis=0)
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
    def tile_edge(self) -> int:
        return 512 if np.prod(self.lattice.counts) > 2048**2 else 256

    def tiles(self, executor: Executor, per_area: float) -> Iterator[tuple[Window, np.ndarray]]:
        """Two bands of points per unit area, times `per_area`: the density, and its error."""
        bands = self._sweep("raster", partial(_bands, per_area), executor)
        return zip(self.lattice.windows(self.tile_edge), bands, strict=True)

    def _sweep(self, stage: str, call: Callable[..., Any], executor: Executor) -> Iterator[Any]:
        windows = self.lattice.windows(self.tile_edge)
        if self.kept:
            return map(partial(call, self), windows, self.kept)
        return executor.stream(stage, self._calls(call), len(windows))

    def _calls(self, call: Callable[..., Any]) -> Iterator[Callable[[], Any]]:
        for window in self.lattice.windows(self.tile_edge):
            own = replace(self, field=tiles.near(self.field, self.lattice, window))
            yield partial(call, own, window)

    def pixels(self, window: Window) -> _Pixels:
        field, lattice = self.field, self.lattice
        tile = tiles.tile_of(field, lattice, window, ("density", "stderr", "local_bandwidth"))
        density, stderr, bandwidth = (each[_CORE] for each in tile.values.values())
        weight, around, is_inside = tile.weight[_CORE], tile.is_inside, tile.is_inside[_CORE]
        is_wide = tiles.pixel_width(field, lattice) > _WIDEST_PIXEL * bandwidth
        neighbours = field.attrs.get("neighbours", np.inf)
        is_wide |= weight > neighbours * field.draw_weight
        for x, y in lattice.pixels_of(field.outward(field.heaps)).tolist():
            if x in window[0] and y in window[1]:
                is_wide[y - window[1].start, x - window[0].start] = True
        is_deep = around[:-2, 1:-1] & around[2:, 1:-1] & around[1:-1, :-2] & around[1:-1, 2:]
        is_rim = np.where(is_inside, ~is_deep, weight > 0) & ~is_wide
        squared_weight = tile.squared_weight[_CORE]
        return _Pixels(density, stderr, weight, squared_weight, is_inside, is_wide, is_rim)


def _ratio(share: float, mass: float) -> float:
    return share / mass if mass else 1.0


def _sums(raster: Raster, window: Window, known: _Pixels | None = None) -> list[list[float]]:
    """Within the rim, and on it: the estimate's mass, the share of the points, and the pixels."""
    pixels = known or raster.pixels(window)
    mass, total = pixels.density * raster.lattice.areas(window), raster.field.points.totals.weight
    return [
        [mass.sum(where=which), pixels.weight.sum(where=which) / total, which.sum()]
        for which in (pixels.is_inside & ~pixels.is_wide & ~pixels.is_rim, pixels.is_rim)
    ]


def _bands(
    per_area: float, raster: Raster, window: Window, known: _Pixels | None = None
) -> np.ndarray:
    pixels = known or raster.pixels(window)
    bands = np.stack([pixels.density, pixels.stderr])
    bands *= per_area * raster.factor * raster.field.points.totals.weight
    is_counted = pixels.is_wide | (pixels.is_rim & raster.counts_rim)
    if is_counted.any():
        counted = np.stack([pixels.weight, np.sqrt(pixels.squared_weight)])
        bands = np.where(is_counted, counted * per_area / raster.lattice.areas(window), bands)
    bands[:, ~(pixels.is_inside | (is_counted & (pixels.weight > 0)))] = np.nan
    return bands.astype(np.float32)
