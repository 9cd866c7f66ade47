"""The estimate and the counted points in a window of a plane lattice."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distkde._job.maps.field import Field
from distkde._math.jit import Bools, Floats, Ints
from distkde._math.spatial import refinement
from distkde._math.spatial.lattice import Lattice, Window
from distkde._math.spatial.refinement import WIDEST

# What may be interpolated across: so many bandwidths, and so many spacings of the points.
_SMOOTH_BANDWIDTHS, _SOLID_SPACINGS = 0.25, 2.5
_ZERO_OUTSIDE = {"density", "density_cut", "density_corrected", "stderr"}


class Tile(NamedTuple):
    """A tile's arrays are by row and column, with a border of one pixel."""

    values: dict[str, Floats]
    is_inside: Bools
    weight: Floats
    squared_weight: Floats
    is_in_area: Bools | None  # if there is a study area


def _padded(window: Window) -> Window:
    """Return a window that is so padded that neighbouring windows halve the same squares."""
    return tuple(
        range(each.start - WIDEST, each.stop + (1 - each.stop) % WIDEST + WIDEST) for each in window
    )


def near(field: Field, lattice: Lattice, window: Window) -> Field:
    return field.within(lattice.box(_padded(window)))


def pixel_width(field: Field, lattice: Lattice) -> float:
    """Return the width of a pixel, in our lengths."""
    return float((np.abs(lattice.steps) / field.units).max())


def tile_of(
    field: Field, lattice: Lattice, window: Window, names: Sequence[str], floor: float = 0
) -> Tile:
    """Return the tile of a window. Where the density is below `floor`, its values may be rough.

    With no `names` only the support is wanted, whose detail does not follow the bandwidth.
    """
    padded, totals = _padded(window), field.points.totals
    first, width = np.array([each.start for each in padded]), pixel_width(field, lattice)
    # From a density to the points in a square of a pixel's width.
    per_pixel = totals.weight / field.draw_weight * field.geometry.stretch(2) * width**2  # type: ignore[operator]

    def evaluate(rows: Ints, columns: Ints) -> Floats:
        found = field.at(lattice.places(np.column_stack([columns, rows]) + first))
        points = found["density"] * per_pixel
        smooth = _SMOOTH_BANDWIDTHS * (found["local_bandwidth"] if names else np.inf) / width
        solid = _SOLID_SPACINGS / np.sqrt(np.maximum(points * field.has_edge, 1e-30))
        smooth = np.minimum(smooth, solid)
        return np.array([points, found["inside"], smooth, *(found[name] for name in names)])

    weight, squared_weight = _counted(field, lattice, padded)
    in_area = None
    if field.area_box:
        centres = np.reshape(np.meshgrid(*lattice.centres(padded)), (2, -1)).T
        in_area = np.reshape(field.are_in_area(centres), weight.shape)  # type: ignore[arg-type]
    channels = refinement.refine(evaluate, weight / field.draw_weight, in_area, floor * per_pixel)
    kept = tuple(slice(WIDEST - 1, WIDEST + 1 + len(each)) for each in window[::-1])
    inside, own = channels[refinement.INSIDE][kept], channels[refinement.SMOOTH + 1 :]
    values = {name: each[kept] for name, each in zip(names, own, strict=True)}
    for name in values.keys() & _ZERO_OUTSIDE:  # which an interpolation must not take for a value
        values[name] /= np.maximum(inside, 0.5)
    in_area = None if in_area is None else in_area[kept]
    return Tile(values, inside > 0.5, weight[kept], squared_weight[kept], in_area)


def _counted(field: Field, lattice: Lattice, window: Window) -> Floats:
    across, down = map(len, window)
    sums = np.zeros((2, down * across))
    for places, weights in field.weighted_places():
        x, y = (lattice.pixels_of(places) - [each.start for each in window]).T
        is_here = (x >= 0) & (x < across) & (y >= 0) & (y < down)
        pixels, weights = y[is_here] * across + x[is_here], weights[is_here]
        for power, own in enumerate(sums, 1):
            own += np.bincount(pixels, weights**power, len(own))
    return sums.reshape(2, down, across)
