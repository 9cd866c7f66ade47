"""Both passes for one query, over the cells on a bench.

Lane 0 holds weights, then come centroids, covariances, the number of points kept, and scratch.
Lengths are in bandwidths. The kernel is expanded to second order about each centroid.
"""

import math

from distkde._math.jit import Axes, Floats, Ints, Singles, inline
from distkde._math.paper.gather import LANE, moment_lanes
from distkde._math.paper.kernel import Scales
from distkde._math.simd import (
    SINGLES,
    Pack,
    clip,
    exp2_to_1e5,
    if_at_most,
    load,
    sqrt,
    store,
    total,
    zeros,
)
from distkde._math.tree import Tree

# A cell that the cut crosses is summed point by point if its noise is above this share of S0.
_TOLERATED_NOISE = 7e-4
_DECAY = -math.log2(math.e)
# exp(-u²) leaves the range of float32 just past this.
_LARGEST_SQUARED_RADIUS = 70.0


@inline
def _lane(bench: Singles, lane: int, slot: int) -> Pack:
    return load(bench, lane * LANE + slot)


@inline
def _offset(bench: Singles, slot: int, query: Singles, axis: int) -> Pack:
    return _lane(bench, 1 + axis, slot) - query[axis]


@inline
def _covariance(d: int, bench: Singles, slot: int, row: int, column: int) -> Pack:
    high, low = max(row, column), min(row, column)
    return _lane(bench, 1 + d + high * (high + 1) // 2 + low, slot)


@inline
def _shape(d: int, bench: Singles, slot: int, query: Singles) -> tuple[Pack, Pack, Pack]:
    """For offset u and covariance C: |u|², the trace of C, and uᵀCu. Leaves Cu in d lanes."""
    distance2 = trace = radial = zeros(bench)
    for axis in range(d):
        stretch = zeros(bench)
        for other in range(d):
            stretch += _covariance(d, bench, slot, axis, other) * _offset(bench, slot, query, other)
        store(bench, (moment_lanes(d) + 3 + axis) * LANE + slot, stretch)
        offset = _offset(bench, slot, query, axis)
        distance2 += offset * offset
        trace += _covariance(d, bench, slot, axis, axis)
        radial += offset * stretch
    return distance2, trace, radial


@inline
def _stretch(d: int, bench: Singles, slot: int, axis: int) -> Pack:
    return _lane(bench, moment_lanes(d) + 3 + axis, slot)


@inline
def _radius2(scales: Scales) -> float:
    return min(scales.reach2 / scales.bandwidth**2, _LARGEST_SQUARED_RADIUS)


@inline
def add_cell_moments(
    axes: Axes,
    bench: Singles,
    count: int,
    query: Singles,
    scales: Scales,
    weight: float,
    sums: Floats,
) -> None:
    """Add S0, S1 and the lower triangle of S2, in the units of the points and of `weight`."""
    d, radius2 = len(axes), _radius2(scales)
    central, averaged = moment_lanes(d) + 1, moment_lanes(d) + 2
    accumulated = zeros(bench)
    for slot in range(0, count, SINGLES):
        distance2, trace, radial = _shape(d, bench, slot, query)
        k = load(bench, slot) * if_at_most(distance2, radius2, exp2_to_1e5(distance2 * _DECAY))
        mean_k = k * (1.0 + 2.0 * radial - trace)
        store(bench, central * LANE + slot, k)
        store(bench, averaged * LANE + slot, mean_k)
        accumulated += mean_k
    sums[0] += total(accumulated) * weight
    for axis in range(d):
        accumulated = zeros(bench)
        for slot in range(0, count, SINGLES):
            accumulated += _lane(bench, averaged, slot) * _offset(bench, slot, query, axis)
            accumulated -= 2.0 * _lane(bench, central, slot) * _stretch(d, bench, slot, axis)
        sums[1 + axis] += total(accumulated) * weight * scales.bandwidth
    for axis in range(d if len(sums) > 1 + d else 0):
        for other in range(axis + 1):
            accumulated = zeros(bench)
            for slot in range(0, count, SINGLES):
                first, second = (
                    _offset(bench, slot, query, axis),
                    _offset(bench, slot, query, other),
                )
                pull = first * _stretch(d, bench, slot, other)
                pull += second * _stretch(d, bench, slot, axis)
                spread = _covariance(d, bench, slot, axis, other) - 2.0 * pull
                accumulated += _lane(bench, averaged, slot) * first * second
                accumulated += _lane(bench, central, slot) * spread
            sums[1 + d + axis * d + other] += total(accumulated) * weight * scales.bandwidth**2


@inline
def _cut(
    d: int, bench: Singles, slot: int, query: Singles, direction: Singles, limit: float
) -> tuple[Pack, Pack, Pack]:
    """Where the cut crosses each cell (-1 to 1), the share it keeps, and that share's tilt.

    The part that is kept lies off the centroid, where the kernel differs: the tilt corrects for it.
    """
    along = mixed = straight = quartic = skew = zeros(bench)
    for axis in range(d):
        along += _offset(bench, slot, query, axis) * direction[axis]
        mixed += _stretch(d, bench, slot, axis) * direction[axis]
        part = _covariance(d, bench, slot, axis, axis) * (direction[axis] * direction[axis])
        straight, quartic = straight + part, quartic + part * part
        for other in range(axis):
            both = direction[axis] * direction[other]
            skew += _covariance(d, bench, slot, axis, other) * (both + both)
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
    bench: Singles,
    count: int,
    query: Singles,
    direction: Singles,
    limit: float,
    uncut: float,
    scales: Scales,
) -> tuple[float, float, bool]:
    """Both kernels' sums over the cells' shares of the cut, and whether any cell was left out.

    Those are marked for `list_opened`: they matter, are crossed by the cut, and have their points.
    """
    d, radius2, blunt = len(axes), _radius2(scales), 1 / scales.ratio**2
    kept, tolerated2 = moment_lanes(d), (_TOLERATED_NOISE * uncut) ** 2
    wide_influence = blunt / (2 + 4 * limit**2)
    narrow_sum = wide_sum = opened_sum = zeros(bench)
    for slot in range(0, count, SINGLES):
        distance2, trace, radial = _shape(d, bench, slot, query)
        position, share, tilt = _cut(d, bench, slot, query, direction, limit)
        narrow = if_at_most(distance2, radius2, exp2_to_1e5(distance2 * _DECAY))
        wide = if_at_most(distance2, radius2 / blunt, exp2_to_1e5(distance2 * (_DECAY * blunt)))
        weight, points = load(bench, slot), _lane(bench, kept, slot)
        stake = weight * (narrow + wide_influence * wide)
        opened = if_at_most(points * tolerated2, stake * stake, if_at_most(1.0, points, weight))
        opened = if_at_most(position * position, 1.0, opened)
        store(bench, (kept + 1) * LANE + slot, opened)
        opened_sum += opened
        weight -= opened
        wide_sum += weight * wide * (share + blunt * (share * (2 * blunt * radial - trace) + tilt))
        narrow_sum += weight * narrow * (share * (1.0 + 2.0 * radial - trace) + tilt)
    return total(narrow_sum), total(wide_sum), total(opened_sum) > 0


@inline
def list_opened(axes: Axes, bench: Singles, nodes: Ints, opened: Ints) -> int:
    marks, count = (moment_lanes(len(axes)) + 1) * LANE, 0
    for first in range(0, len(nodes), SINGLES):
        if total(load(bench, marks + first)) > 0:
            for slot in range(first, min(first + SINGLES, len(nodes))):
                opened[count] = nodes[slot]
                count += bench[marks + slot] > 0
    return count


@inline
def list_outward(
    axes: Axes,
    tree: Tree,
    nodes: Ints,
    bench: Singles,
    query: Floats,
    direction: Floats,
    bandwidth: float,
    opened: Ints,
) -> int:
    """List the cells whose points may lie within one bandwidth on the outer side.

    Returns -1 if such a cell has not kept its points: they are so many that one will.
    """
    d, count = len(axes), 0
    for slot in range(len(nodes)):
        node, distance2, furthest = nodes[slot], 0.0, 0.0
        for axis in range(d):
            low, high = (
                tree.boxes[node, axis] - query[axis],
                tree.boxes[node, d + axis] - query[axis],
            )
            distance2 += max(low, -high, 0.0) ** 2
            furthest += max(low * direction[axis], high * direction[axis])
        if distance2 > bandwidth**2 or furthest < 0 or bench[slot] == 0:
            continue
        if bench[moment_lanes(d) * LANE + slot] > 0:
            opened[count] = node
            count += 1
        elif _reaches_outward(d, tree.moments[node], query, direction):
            return -1
    return count


@inline
def _reaches_outward(d: int, moments: Floats, query: Floats, direction: Floats) -> bool:
    """Whether three standard deviations from the centroid is on the outer side."""
    along, variance, lane = 0.0, 0.0, 1 + d
    for axis in range(d):
        along += (moments[1 + axis] - query[axis]) * direction[axis]
        for other in range(axis + 1):
            variance += moments[lane] * direction[axis] * direction[other] * (1 + (other < axis))
            lane += 1
    return along >= 0 or along * along <= 9 * variance
