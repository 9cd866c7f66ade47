"""Both passes for one query, over the reference points in a buffer.

The buffer has the columns of a record, and one more as scratch.
It and the query are in the units of a frame, and the sums in those of the points.
"""

import numpy as np

from distkde._math.jit import Axes, Floats, allocating, helper, inline
from distkde._math.jit.blas import add_gram
from distkde._math.jit.simd import (
    Vector,
    exp2_to_1e12,
    exp2_to_1e15,
    if_at_most,
    lanes,
    load,
    store,
    total,
    zeros,
)
from distkde._math.paper.gather import COLUMN, Frame, row_column, scratch_column

# The columns of the sums of pass 2.
NARROW, WIDE, SUPPORTED = 0, 1, 2


@inline
def swap_weight(d: int, buffer: Floats, count: int, row: float, weight: float) -> float:
    """Give a row another weight, if it is in the buffer, and return the one it had."""
    for at in range(count):
        if buffer[row_column(d) * COLUMN + at] == row:
            weight, buffer[d * COLUMN + at] = buffer[d * COLUMN + at], weight
            break
    return weight


@inline
def _offset(buffer: Floats, at: int, query: Floats, axis: int) -> Vector:
    return load(buffer, axis * COLUMN + at) - query[axis]


@inline
def _locate(
    d: int, buffer: Floats, at: int, query: Floats, direction: Floats
) -> tuple[Vector, Vector]:
    """Return the squared distances from the query, and the offsets along `direction`."""
    distance2 = along = zeros(buffer)
    for axis in range(d):
        offset = _offset(buffer, at, query, axis)
        distance2 += offset * offset
        along += offset * direction[axis]
    return distance2, along


@inline
def add_point_moments(
    axes: Axes, buffer: Floats, count: int, query: Floats, frame: Frame, sums: Floats
) -> None:
    """Add S0 and S1, and leave each point's weighted kernel in the scratch column."""
    d, scales, accumulated = len(axes), frame.scales, zeros(buffer)
    for at in range(0, count, lanes(buffer)):
        distance2, _ = _locate(d, buffer, at, query, query)
        k = load(buffer, d * COLUMN + at) * exp2_to_1e15(distance2 * scales.decay)
        k = if_at_most(distance2, scales.reach2, k)
        store(buffer, scratch_column(d) * COLUMN + at, k)
        accumulated += k
    sums[0] += total(accumulated) * frame.weight
    for axis in range(d):
        accumulated = zeros(buffer)
        for at in range(0, count, lanes(buffer)):
            k = load(buffer, scratch_column(d) * COLUMN + at)
            accumulated += k * _offset(buffer, at, query, axis)
        sums[1 + axis] += total(accumulated) * frame.weight * frame.length


@inline
def add_second_moments(
    axes: Axes, buffer: Floats, count: int, query: Floats, frame: Frame, sums: Floats
) -> None:
    """Add the lower triangle of S2, after `add_point_moments`."""
    d = len(axes)
    for axis in range(d):
        for other in range(axis + 1):
            accumulated = zeros(buffer)
            for at in range(0, count, lanes(buffer)):
                k = load(buffer, scratch_column(d) * COLUMN + at)
                weighted = k * _offset(buffer, at, query, axis)
                accumulated += weighted * _offset(buffer, at, query, other)
            sums[1 + d + axis * d + other] += total(accumulated) * frame.weight * frame.length**2


@allocating
def add_second_moments_by_product(
    d: int, buffer: Floats, count: int, query: Floats, frame: Frame, sums: Floats
) -> None:
    """Add S2 for many axes, where a matrix product over the points in reach is faster."""
    near, roots, kept = np.empty(count, np.uint64), np.empty(count), 0
    for at in range(count):
        if buffer[scratch_column(d) * COLUMN + at] > 0:
            root = np.sqrt(buffer[scratch_column(d) * COLUMN + at] * frame.weight)
            near[kept], roots[kept] = at, root * frame.length
            kept += 1
    if not kept:
        return
    scaled = np.empty((d, kept))
    for axis in range(d):
        column, origin, row = buffer[axis * COLUMN :], query[axis], scaled[axis]
        for index in range(kept):
            row[index] = (column[near[index]] - origin) * roots[index]
    add_gram(scaled, kept, sums[1 + d :])


@helper
def add_point_cuts(
    axes: Axes,
    buffer: Floats,
    count: int,
    query: Floats,
    direction: Floats,
    limit: float,
    frame: Frame,
    sums: Floats,
) -> None:
    """Add both kernels' sums over the points at most `limit` along `direction`."""
    d, scales = len(axes), frame.scales
    narrow_sum = wide_sum = zeros(buffer)
    for at in range(0, count, lanes(buffer)):
        distance2, along = _locate(d, buffer, at, query, direction)
        weight = if_at_most(along, limit, load(buffer, d * COLUMN + at))
        wide = exp2_to_1e12(distance2 * scales.wide_decay)
        if scales.ratio == 2:
            narrow = (wide * wide) * (wide * wide)
        else:
            narrow = exp2_to_1e12(distance2 * scales.decay)
        narrow_sum += weight * if_at_most(distance2, scales.reach2, narrow)
        wide_sum += weight * if_at_most(distance2, scales.wide_reach2, wide)
    sums[NARROW] += total(narrow_sum) * frame.weight
    sums[WIDE] += total(wide_sum) * frame.weight


@helper
def any_point_outward(
    axes: Axes, buffer: Floats, count: int, query: Floats, direction: Floats, bandwidth: float
) -> bool:
    """Return whether a point within one bandwidth lies on the outer side."""
    d, found = len(axes), zeros(buffer)
    for at in range(0, count, lanes(buffer)):
        distance2, along = _locate(d, buffer, at, query, direction)
        weight = if_at_most(distance2, bandwidth * bandwidth, load(buffer, d * COLUMN + at))
        found += if_at_most(0.0, along, weight)
    return total(found) > 0
