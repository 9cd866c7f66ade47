"""From a table of bins to a tree of cells.

A bin is a leaf. Where points are so few that a smooth cut would miss their noise, a *pack* of two
bins along each axis is one leaf, and keeps its points.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from distkde._math.jit import Axes, Bools, Floats, Ints, axes_of, jit
from distkde._math.paper.kernel import Kernel
from distkde._math.spatial.boxes import enclose_children
from distkde._math.spatial.moments import pool_nodes
from distkde._math.spatial.tree import NEXT, START, STOP, Tree, as_records
from distkde._math.streaming import bins
from distkde._math.streaming.bins import AXIS_BITS, OFFSETS, ROWS, SEEN_BITS, WEIGHT, Grid

# In a kernel: with fewer distinct points, they are kept.
_FEWEST_NEIGHBOURS = 1000
_FEWEST_IN_PACK = 24
MOST_KEPT = 512  # by a leaf, since it is gathered whole


class Leaves(NamedTuple):
    """These are the leaves, in the order of the tree."""

    boxes: Floats
    moments: Floats
    counts: Ints  # per leaf: its key, its rows, and how many of them it keeps
    slots: Ints  # of a directory that gives a point's leaf


KEY, ALL, KEPT = range(3)


def from_table(table: Floats, grid: Grid, kernel: Kernel) -> Leaves:
    d = len(grid.first)
    corners = bins.corners_of(table, d)
    keys = _interleaved(numbers := grid.numbers(corners))
    order = np.argsort(keys)
    table, numbers, keys = table[order], numbers[order], keys[order]
    starts_pack = np.r_[True, np.diff(keys >> d) > 0]
    is_sparse = _are_sparse(table, numbers, starts_pack, grid, kernel)
    starts = np.flatnonzero(starts_leaf := starts_pack | ~is_sparse)
    leaf_of = np.cumsum(starts_leaf) - 1

    low, high = np.split(table[:, bins.box_column(d) :], 2, axis=1)
    boxes = np.hstack([np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts)])
    moments = _moments(table, numbers - numbers[starts][leaf_of], starts, grid)
    moments[:, 1 : 1 + d] += (numbers[starts] + grid.first) / grid.per_side
    moments[:, 1 : 1 + d] = moments[:, 1 : 1 + d].clip(boxes[:, :d], boxes[:, d:])
    rows = np.add.reduceat(table[:, ROWS], starts).astype(np.int64)
    kept = rows * (is_sparse[starts] & (moments[:, 0] > 0))

    directory = bins.Directory(grid, len(table))
    directory.add(corners[order])
    directory.slots[:, 1] = leaf_of[directory.slots[:, 1]]
    return Leaves(boxes, moments, np.column_stack([keys[starts], rows, kept]), directory.slots)


def _interleaved(numbers: Ints) -> Ints:
    """Return the keys of Morton's order, in which the bins of every node are a run."""
    keys, d = np.zeros(len(numbers), np.int64), numbers.shape[1]
    bytes_spread = sum(((np.arange(256) >> bit) & 1) << (d * bit) for bit in range(8))
    for axis, shift in itertools.product(range(d), range(0, AXIS_BITS, 8)):
        keys |= np.take(bytes_spread, (numbers[:, axis] >> shift) & 255) << (d * shift + axis)
    return keys


def _are_sparse(
    table: Floats, numbers: Ints, starts_pack: Bools, grid: Grid, kernel: Kernel
) -> Bools:
    """Return which bins are sparse.

    The fullest pack around decides, so a sliver at the edge of a crowded region is not.
    """
    unset = 1 - np.bitwise_count(table[:, bins.SEEN].astype(np.int64)) / SEEN_BITS
    with np.errstate(divide="ignore"):
        distinct = -SEEN_BITS * np.log(unset)  # linear counting
    effective = table[:, WEIGHT] ** 2 / (table[:, bins.SQUARED_WEIGHT] + 1e-300)
    own = np.add.reduceat(np.minimum(distinct, effective), np.flatnonzero(starts_pack))
    side = 2 / grid.per_side / kernel.bandwidth
    enough = max(_FEWEST_NEIGHBOURS * (side / math.sqrt(math.pi)) ** kernel.dim, _FEWEST_IN_PACK)
    strides = 1 << AXIS_BITS * np.arange(numbers.shape[1])
    packs, is_sparse = (numbers[starts_pack] >> 1) @ strides, own < enough
    steps = np.array(list(itertools.product((-1, 0, 1), repeat=len(strides)))) @ strides
    is_sparse[is_sparse] = ~np.isin(packs[is_sparse, None] + steps, packs[~is_sparse]).any(axis=1)
    return is_sparse[np.cumsum(starts_pack) - 1]


def _moments(table: Floats, shifts: Ints, starts: Ints, grid: Grid) -> Floats:
    """Return the leaves' moments.

    Centroids are from the corner of a leaf's first bin, from which its others are shifted.
    """
    d, weights = len(grid.first), table[:, WEIGHT : WEIGHT + 1]
    offsets, products = np.split(table[:, OFFSETS : bins.box_column(d)], [d], axis=1)
    one, other = np.tril_indices(d)
    moved = offsets + weights * shifts
    products = products + offsets[:, one] * shifts[:, other] + shifts[:, one] * moved[:, other]
    sums = np.add.reduceat(np.hstack([weights, moved, products]), starts)
    centroids, squares = np.split(sums[:, 1:] / (sums[:, :1] + 1e-300), [d], axis=1)
    covariances = squares - centroids[:, one] * centroids[:, other]
    return np.hstack([sums[:, :1], centroids / grid.per_side, covariances / grid.per_side**2])


def marking(leaves: Leaves, is_marked: Bools) -> Ints:
    """Return the slots of a directory that gives 1 for points in those leaves."""
    return np.column_stack([leaves.slots[:, 0], is_marked[leaves.slots[:, 1]]])


def marked_records(slots: Ints, grid: Grid, batch: Floats, first_row: int) -> Floats:
    rows = np.flatnonzero(bins.rows_of(batch, grid, slots) == 1)
    return np.column_stack([batch[rows], first_row + rows])


def within_reach(leaves: Leaves, some: Ints, kernel: Kernel) -> Bools:
    """Return which leaves may hold a point within reach of one in those."""
    centroids = leaves.moments[:, 1 : 1 + leaves.boxes.shape[1] // 2]
    limit = kernel.reach + 2 * kernel.cell_diameter
    return cKDTree(centroids[some]).query(centroids, distance_upper_bound=limit)[0] < limit


def as_trees(leaves: Leaves, grid: Grid, kept: Sequence[Floats]) -> tuple[Tree, Tree]:
    """Return the tree of cells, and one that has a query in each leaf and rows for moments."""
    d, nodes = len(grid.first), 2 * len(leaves.counts) - 1
    boxes, moments = (np.empty((nodes, each.shape[1])) for each in leaves[:2])
    links = np.empty((nodes, 3), np.int64)
    centroids = as_records(leaves.moments[:, 1 : 1 + d])
    _grow(axes_of(d), leaves, Tree(centroids, boxes, links, moments))

    def before(column: int) -> Ints:
        return np.r_[0, np.cumsum(leaves.counts[:, column])][links[:, [START, STOP]]]

    records = np.vstack([centroids[:0], *kept])
    records = records[np.argsort(bins.rows_of(records, grid, leaves.slots), kind="stable")]
    of_records = np.ascontiguousarray(np.column_stack([before(KEPT), links[:, NEXT]]))
    rows = np.diff(before(ALL)).astype(float)
    return Tree(records, boxes, of_records, moments), Tree(centroids, boxes, links, rows)


@jit
def _grow(axes: Axes, leaves: Leaves, tree: Tree) -> None:
    """Build the tree, splitting each node at the highest bit in which its keys differ."""
    d, keys, links = len(axes), leaves.counts[:, KEY], tree.links
    links[0, START], links[0, STOP] = 0, len(keys)
    for node in range(len(links)):
        start, stop = links[node, START], links[node, STOP]
        links[node, NEXT] = node + 2 * (stop - start) - 1
        low, high = start, stop - 1
        while high - low > 1:
            middle = (low + high) // 2
            if keys[middle] ^ keys[start] < keys[middle] ^ keys[stop - 1]:
                low = middle
            else:
                high = middle
        if high > start:
            right = node + 2 * (high - start)
            links[node + 1, START], links[node + 1, STOP] = start, high
            links[right, START], links[right, STOP] = high, stop
    for node in range(len(links) - 1, -1, -1):
        if links[node, NEXT] == node + 1:
            for column in range(2 * d):
                tree.boxes[node, column] = leaves.boxes[links[node, START], column]
            for column in range(tree.moments.shape[1]):
                tree.moments[node, column] = leaves.moments[links[node, START], column]
        else:
            enclose_children(tree.boxes, links, node)
            pool_nodes(axes, tree.moments, node, node + 1, links[node + 1, NEXT])
