"""A density on the nodes of a plane lattice, evaluated only where it cannot be interpolated.

Squares are halved from `WIDEST` pixels down to one. So the work follows the detail and the length
of the edge, however fine the lattice is.
"""

from collections.abc import Callable

import numpy as np

from distkde._math.jit import Bools, Floats, Ints

WIDEST = 16
# The first channels. `SMOOTH` is the width, in pixels, of a square in which nothing can hide.
POINTS_PER_PIXEL, INSIDE, SMOOTH = range(3)
_STEEPEST = 1.3


def refine(
    evaluate: Callable[[Ints, Ints], Floats],
    counts: Floats,
    area: Bools | None = None,
    floor: float = 0,
) -> Floats:
    """Return the channels that `evaluate(rows, columns)` gives, by row and column.

    `counts` are the points at each node. Its sides are one more than a multiple of `WIDEST`.
    A square that the edge of a known `area` runs through is always halved. Away from the points,
    one that has fewer than `floor` to a pixel is not.
    """
    shape = counts[::WIDEST, ::WIDEST].shape
    rows, columns = np.nonzero(np.ones(shape))
    values = evaluate(WIDEST * rows, WIDEST * columns).reshape(-1, *shape)
    is_unsettled, width = np.ones(np.subtract(shape, 1), bool), WIDEST
    while width > 1:
        if is_unsettled.any():
            is_settled = _is_settled(values, _in_squares(counts, width), width, floor)
            if area is not None:
                inner, outer = (_in_squares(each.astype(float), width) for each in (area, ~area))
                is_settled &= inner * outer == 0
            is_unsettled &= ~is_settled
        values, width = _halved(values), width // 2
        if is_unsettled.any():
            is_unsettled = is_unsettled.repeat(2, axis=0).repeat(2, axis=1)
            is_wanted = np.logical_or.reduce(_corners(np.pad(is_unsettled, 1)))
            is_wanted[::2, ::2] = False
            rows, columns = np.nonzero(is_wanted)
            values[:, rows, columns] = evaluate(width * rows, width * columns)
    return values


def _corners(nodes: np.ndarray) -> list[np.ndarray]:
    return [nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, :-1], nodes[1:, 1:]]


def _in_squares(counts: Floats, width: int) -> Floats:
    rows, columns = (np.arange(0, length - 1, width) for length in counts.shape)
    return np.add.reduceat(np.add.reduceat(counts, columns, axis=1), rows, axis=0)


def _is_settled(values: Floats, counts: Floats, width: int, floor: float) -> Bools:
    inside = sum(_corners(values[INSIDE]))
    least, most = (
        each.reduce(_corners(values[POINTS_PER_PIXEL])) for each in (np.minimum, np.maximum)
    )
    is_smooth = (inside == 4) & (np.minimum.reduce(_corners(values[SMOOTH])) >= width)
    is_smooth &= (most <= _STEEPEST * least) & (counts <= 8 + 4 * most * width**2)
    around = np.logical_or.reduce(_corners(np.pad(counts > 0, 1)))
    is_blank = (inside == 0) | (most < floor)
    return is_smooth | (is_blank & ~np.logical_or.reduce(_corners(around)))


def _halved(values: Floats) -> Floats:
    channels, rows, columns = values.shape
    finer = np.empty((channels, 2 * rows - 1, 2 * columns - 1), values.dtype)
    finer[:, ::2, ::2] = values
    finer[:, ::2, 1::2] = (values[:, :, :-1] + values[:, :, 1:]) / 2
    np.add(finer[:, :-1:2], finer[:, 2::2], out=finer[:, 1::2])
    finer[:, 1::2] /= 2
    return finer
