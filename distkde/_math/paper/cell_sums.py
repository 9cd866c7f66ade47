"""Both passes for one query, over the cells in a buffer.

Column 0 holds weights, then come centroids, covariances, the number of points kept, and scratch.
Lengths are in bandwidths. The kernel is expanded to second order about each centroid.
"""

import math

from distkde._math.jit import Axes, Floats, Ints, Singles, inline
from distkde._math.jit.simd import (
    SINGLES,
    Vector,
    clip,
    exp2_to_1e5,
    if_at_most,
    load,
    sqrt,
    store,
    total,
    zeros,
)
from distkde._math.paper.gather import COLUMN, Frame, moment_columns
from distkde._math.paper.kernel import CELL_DIAMETER, Scales
from distkde._math.spatial.moments import covariance_entry
from distkde._math.spatial.tree import Tree

# A cell that the cut crosses is summed point by point if its noise is above this share of S0.
# Cells that are larger than usual are less precise anyway, and are allowed more.
_TOLERATED_NOISE = 7e-4
_DECAY = -math.log2(math.e)


@inline
def _column(buffer: Singles, column: int, at: int) -> Vector:
    return load(buffer, column * COLUMN + at)


@inline
def _offset(buffer: Singles, at: int, query: Singles, axis: int) -> Vector:
    return _column(buffer, 1 + axis, at) - query[axis]


@inline
def _covariance(d: int, buffer: Singles, at: int, row: int, column: int) -> Vector:
    return _column(buffer, 1 + covariance_entry(d, row, column), at)


@inline
def _shape(d: int, buffer: Singles, at: int, query: Singles) -> tuple[Vector, Vector, Vector]:
    """Return |u|², the trace of C, and uᵀCu, for offset u and covariance C.

    It leaves Cu in d columns.
    """
    distance2 = trace = radial = zeros(buffer)
    for axis in range(d):
        stretch = zeros(buffer)
        for other in range(d):
            stretch += _covariance(d, buffer, at, axis, other) * _offset(buffer, at, query, other)
        store(buffer, (moment_columns(d) + 3 + axis) * COLUMN + at, stretch)
        offset = _offset(buffer, at, query, axis)
        distance2 += offset * offset
        trace += _covariance(d, buffer, at, axis, axis)
        radial += offset * stretch
    return distance2, trace, radial


@inline
def _stretch(d: int, buffer: Singles, at: int, axis: int) -> Vector:
    return _column(buffer, moment_columns(d) + 3 + axis, at)


@inline
def add_cell_moments(
    axes: Axes, buffer: Singles, count: int, query: Singles, frame: Frame, sums: Floats
) -> None:
    """Add S0, S1 and the lower triangle of S2, in the units of the points."""
    d, radius2, weight = len(axes), frame.scales.reach2, frame.weight
    central, averaged = moment_columns(d) + 1, moment_columns(d) + 2
    accumulated = zeros(buffer)
    for at in range(0, count, SINGLES):
        distance2, trace, radial = _shape(d, buffer, at, query)
        k = load(buffer, at) * if_at_most(distance2, radius2, exp2_to_1e5(distance2 * _DECAY))
        mean_k = k * (1.0 + 2.0 * radial - trace)
        store(buffer, central * COLUMN + at, k)
        store(buffer, averaged * COLUMN + at, mean_k)
        accumulated += mean_k
    sums[0] += total(accumulated) * weight
    for axis in range(d):
        accumulated = zeros(buffer)
        for at in range(0, count, SINGLES):
            accumulated += _column(buffer, averaged, at) * _offset(buffer, at, query, axis)
            accumulated -= 2.0 * _column(buffer, central, at) * _stretch(d, buffer, at, axis)
        sums[1 + axis] += total(accumulated) * weight * frame.length
    if len(sums) == 1 + d:
        return
    for axis in range(d):
        for other in range(axis + 1):
            accumulated = zeros(buffer)
            for at in range(0, count, SINGLES):
                first = _offset(buffer, at, query, axis)
                second = _offset(buffer, at, query, other)
                pull = first * _stretch(d, buffer, at, other)
                pull += second * _stretch(d, buffer, at, axis)
                spread = _covariance(d, buffer, at, axis, other) - 2.0 * pull
                accumulated += _column(buffer, averaged, at) * first * second
                accumulated += _column(buffer, central, at) * spread
            sums[1 + d + axis * d + other] += total(accumulated) * weight * frame.length**2


@inline
def _cut(
    d: int, buffer: Singles, at: int, query: Singles, direction: Singles, limit: float
) -> tuple[Vector, Vector, Vector]:
    """Return where the cut crosses each cell (-1 to 1), the share it keeps, and that share's tilt.

    The part that is kept lies off the centroid, where the kernel differs: the tilt corrects for it.
    """
    along = mixed = straight = quartic = skew = zeros(buffer)
    for axis in range(d):
        along += _offset(buffer, at, query, axis) * direction[axis]
        mixed += _stretch(d, buffer, at, axis) * direction[axis]
        part = _covariance(d, buffer, at, axis, axis) * (direction[axis] * direction[axis])
        straight, quartic = straight + part, quartic + part * part
        for other in range(axis):
            both = direction[axis] * direction[other]
            skew += _covariance(d, buffer, at, axis, other) * (both + both)
    per_half_width = 1.0 / sqrt(clip(5.0 * (straight + skew), 1e-9, 1e9))
    position = (limit - along) * per_half_width
    # Seen along one of its sides a box is flat; seen from a corner it is nearly a parabola.
    flatness = clip(2.5 * quartic / (straight * straight + 1e-30) - 1.5, 0.0, 1.0)
    z, flat_z = clip(position, -1.0, 1.0), clip(position * math.sqrt(5 / 3), -1.0, 1.0)
    share, tilt = z * (0.75 - 0.25 * z * z), (15 / 8) * (1.0 - z * z) * (1.0 - z * z)
    share += flatness * (0.5 * flat_z - share)
    tilt += flatness * (math.sqrt(15) / 2 * (1.0 - flat_z * flat_z) - tilt)
    return position, 0.5 + share, tilt * mixed * per_half_width


@inline
def cell_cut_sums(
    axes: Axes,
    buffer: Singles,
    count: int,
    query: Singles,
    direction: Singles,
    limit: float,
    uncut: float,
    scales: Scales,
) -> tuple[float, float, bool]:
    """Return both kernels' sums over the cells' shares of the cut, and whether any was left out.

    Those are marked for `list_opened`: they matter, are crossed by the cut, and have their points.
    """
    d, radius2, blunt = len(axes), scales.reach2, 1 / scales.ratio**2
    tolerated = _TOLERATED_NOISE * max(scales.cell / CELL_DIAMETER, 1.0) ** 3
    kept, tolerated2 = moment_columns(d), (tolerated * uncut) ** 2
    wide_influence = blunt / (2 + 4 * limit**2)
    narrow_sum = wide_sum = opened_sum = zeros(buffer)
    for at in range(0, count, SINGLES):
        distance2, trace, radial = _shape(d, buffer, at, query)
        position, share, tilt = _cut(d, buffer, at, query, direction, limit)
        narrow = if_at_most(distance2, radius2, exp2_to_1e5(distance2 * _DECAY))
        wide = if_at_most(distance2, radius2 / blunt, exp2_to_1e5(distance2 * (_DECAY * blunt)))
        weight, points = load(buffer, at), _column(buffer, kept, at)
        stake = weight * (narrow + wide_influence * wide)
        opened = if_at_most(points * tolerated2, stake * stake, if_at_most(1.0, points, weight))
        opened = if_at_most(position * position, 1.0, opened)
        store(buffer, (kept + 1) * COLUMN + at, opened)
        opened_sum += opened
        weight -= opened
        wide_sum += weight * wide * (share + blunt * (share * (2 * blunt * radial - trace) + tilt))
        narrow_sum += weight * narrow * (share * (1.0 + 2.0 * radial - trace) + tilt)
    return total(narrow_sum), total(wide_sum), total(opened_sum) > 0


@inline
def list_opened(axes: Axes, buffer: Singles, nodes: Ints, opened: Ints) -> int:
    flags, count = (moment_columns(len(axes)) + 1) * COLUMN, 0
    for first in range(0, len(nodes), SINGLES):
        if total(load(buffer, flags + first)) > 0:
            for at in range(first, min(first + SINGLES, len(nodes))):
                opened[count] = nodes[at]
                count += buffer[flags + at] > 0
    return count


@inline
def list_outward(
    axes: Axes,
    tree: Tree,
    nodes: Ints,
    buffer: Singles,
    query: Floats,
    direction: Floats,
    bandwidth: float,
    opened: Ints,
) -> int:
    """List the cells whose points may lie within one bandwidth on the outer side.

    Returns -1 if such a cell has not kept its points: they are so many that one will.
    """
    d, count = len(axes), 0
    for at in range(len(nodes)):
        node, distance2, furthest = nodes[at], 0.0, 0.0
        for axis in range(d):
            low = tree.boxes[node, axis] - query[axis]
            high = tree.boxes[node, d + axis] - query[axis]
            distance2 += max(low, -high, 0.0) ** 2
            furthest += max(low * direction[axis], high * direction[axis])
        if distance2 > bandwidth**2 or furthest < 0 or buffer[at] == 0:
            continue
        if buffer[moment_columns(d) * COLUMN + at] > 0:
            opened[count] = node
            count += 1
        elif _reaches_outward(d, tree.moments[node], query, direction):
            return -1
    return count


@inline
def _reaches_outward(d: int, moments: Floats, query: Floats, direction: Floats) -> bool:
    """Return whether three standard deviations from the centroid is on the outer side."""
    along, variance, column = 0.0, 0.0, 1 + d
    for axis in range(d):
        along += (moments[1 + axis] - query[axis]) * direction[axis]
        for other in range(axis + 1):
            both = direction[axis] * direction[other]
            variance += moments[column] * (both if other == axis else 2 * both)
            column += 1
    return along >= 0 or along * along <= 9 * variance
