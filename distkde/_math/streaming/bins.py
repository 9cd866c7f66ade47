"""Summing points into the *bins* of a lattice, in any order. Only occupied bins take memory.

A table has a row for each bin. Tables of any parts of a cloud merge into that of the whole.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from distkde._math.jit import Axes, Floats, Ints, axes_of, in_both, inline, jit, signed, unsigned
from distkde._math.jit.pointers import address_of, prefetch
from distkde._math.paper.gather import CROWDED_SHRINKAGE
from distkde._math.paper.kernel import Kernel
from distkde._math.spatial.partition import batches

MOST_AXES = 3
AXIS_BITS = 21
# Columns of a table. SEEN has a bit set for each distinct place, by its hash. Then come the
# weighted sums of offsets within the bin and of their products, and last the box of its points.
SEEN, ROWS, SQUARED_WEIGHT, WEIGHT, OFFSETS = range(5)
SEEN_BITS = 52
_ALIGNMENT = 1024
RUN = 2**15  # The arrays of so many rows stay in the processor's cache.
_AHEAD = 16  # Points come in any order, so their bins are fetched so many points early.
_SCRAMBLER = 0x1E3779B97F4A7C15


class TooManyBinsError(Exception):
    pass


@in_both
def box_column(d: int) -> int:
    return OFFSETS + d + d * (d + 1) // 2


class Grid(NamedTuple):
    """Its bins lie where they do whatever the cloud's extent, so new points move none."""

    per_side: float
    first: Floats  # along each axis, the number of the bin that is counted from

    @classmethod
    def over(cls, box: Floats, kernel: Kernel) -> "Grid | None":
        """Return the grid for points in that box, or None if its bins cannot be numbered."""
        low, high = np.split(box, 2)
        per_side = math.sqrt(len(low)) / (0.999 * CROWDED_SHRINKAGE * kernel.cell_diameter)
        first = np.floor(low * per_side / _ALIGNMENT - 0.01) * _ALIGNMENT
        is_small = (high * per_side - first).max() < 2**AXIS_BITS - _ALIGNMENT
        return cls(per_side, first) if is_small and np.abs(first).max() < 2**40 else None

    def numbers(self, places: Floats) -> Ints:
        return (np.floor(places * self.per_side) - self.first).astype(np.int64)


class Directory:
    """A directory gives each bin a row, in the order in which they are met."""

    def __init__(self, grid: Grid, most: int) -> None:
        self.grid, self.most, self.count = grid, most, 0
        self.slots = np.zeros((2 << most.bit_length(), 2), np.int64)  # a key and a row

    def add(self, points: Floats) -> Ints:
        """Return the row of each point's bin, or -1 for NaN.

        Columns after the coordinates are ignored.
        """
        axes, rows = axes_of(len(self.grid.first)), np.empty(len(points), np.int64)
        self.count = _find(axes, points, self.grid, self.slots, self.count, self.most, rows)
        if self.count < 0:
            raise TooManyBinsError
        return rows


def rows_of(points: Floats, grid: Grid, slots: Ints) -> Ints:
    """Return the row of each point's bin, from the slots of a directory that has them all."""
    rows = np.empty(len(points), np.int64)
    if _find(axes_of(len(grid.first)), points, grid, slots, 0, 0, rows) < 0:
        raise RuntimeError("a point lies in a bin that was empty when the cloud was summed")
    return rows


def corners_of(table: Floats, d: int) -> Floats:
    """Return a place in each bin."""
    return np.ascontiguousarray(table[:, box_column(d) : box_column(d) + d])


def tabulate(parts: Iterable[Floats], grid: Grid, most: int) -> Floats:
    """Return the table of some batches, each of which has coordinates and a weight in a row."""
    d, directory = len(grid.first), Directory(grid, most)
    table = np.zeros((most, box_column(d) + 2 * d))
    for batch in parts:
        for points in map(batch.__getitem__, batches(len(batch), RUN)):
            _add(axes_of(d), points, directory.add(points), grid, np.empty(d), table)
    return table[: directory.count]


def merge(tables: Iterable[Floats], grid: Grid, most: int) -> Floats:
    d, directory = len(grid.first), Directory(grid, most)
    whole = np.zeros((most, box_column(d) + 2 * d))
    for table in tables:
        _merge(d, table, directory.add(corners_of(table, d)), whole)
    return whole[: directory.count]


@inline
def _slot(key: int, mask: int) -> int:
    """Return the first slot to try. Four bins in a row share a line of the cache."""
    return (((key >> 2) * _SCRAMBLER >> 36 << 2) + (key & 3)) & mask


@jit
def _find(
    axes: Axes, points: Floats, grid: Grid, slots: Ints, count: int, most: int, rows: Ints
) -> int:
    """Find the points' rows, and return the new count of bins, or -1 if that would pass `most`."""
    mask = len(slots) - 1
    for index in range(len(points)):
        rows[index] = 0
        for axis in range(len(axes)):
            number = np.floor(points[index, axis] * grid.per_side) - grid.first[axis]
            rows[index] = rows[index] << AXIS_BITS | signed(number if number > 0 else 0.0)
    for index in range(len(points)):
        prefetch(address_of(slots, _slot(rows[min(index + _AHEAD, len(rows) - 1)], mask)))
        if math.isnan(points[index, 0]):
            rows[index] = -1
            continue
        key = rows[index]  # No key is 0, since the grid has a margin.
        slot = unsigned(_slot(key, mask))
        while slots[slot, 0] != key and slots[slot, 0] != 0:
            slot = unsigned((signed(slot) + 5) & mask)
        if slots[slot, 0] == 0:
            if count == most:
                return -1
            slots[slot, 0], slots[slot, 1] = key, count
            count += 1
        rows[index] = slots[slot, 1]
    return count


@jit
def _add(axes: Axes, points: Floats, rows: Ints, grid: Grid, offset: Floats, table: Floats) -> None:
    d = len(axes)
    low, high = box_column(d), box_column(d) + d
    for index in range(len(points)):
        ahead = address_of(table, rows[min(index + _AHEAD, len(rows) - 1)])
        for line in range(0, table.strides[0] + 56, 64):
            prefetch(ahead + line)
        if rows[index] < 0:
            continue
        own, weight = table[unsigned(rows[index])], points[index, d]
        scrambled, column, is_first = signed(0), OFFSETS + d, own[ROWS] == 0
        for axis in range(d):
            value = points[index, axis]
            offset[axis] = value * grid.per_side - np.floor(value * grid.per_side)
            scrambled = (scrambled + signed(offset[axis] * 2**20)) * _SCRAMBLER
            own[OFFSETS + axis] += weight * offset[axis]
            for other in range(axis + 1):
                own[column + other] += weight * offset[axis] * offset[other]
            column += axis + 1
            own[low + axis] = value if is_first | (value < own[low + axis]) else own[low + axis]
            own[high + axis] = value if is_first | (value > own[high + axis]) else own[high + axis]
        own[SEEN] = signed(own[SEEN]) | 1 << (((scrambled >> 44) & 0xFFFFF) * SEEN_BITS >> 20)
        own[ROWS] += 1
        own[SQUARED_WEIGHT] += weight * weight
        own[WEIGHT] += weight


@jit
def _merge(d: int, table: Floats, rows: Ints, whole: Floats) -> None:
    for index in range(len(table)):
        part, own = table[index], whole[rows[index]]
        for column in range(box_column(d), len(own)):
            is_lower, is_low = part[column] < own[column], column < box_column(d) + d
            if own[ROWS] == 0 or is_lower == is_low:
                own[column] = part[column]
        own[SEEN] = signed(own[SEEN]) | signed(part[SEEN])
        for column in range(ROWS, box_column(d)):
            own[column] += part[column]
