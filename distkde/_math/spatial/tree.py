"""A k-d tree in flat arrays, which can be stored as it is.

A *record* is one row of floats: a point's coordinates, its weight, and its row number.
"""

from typing import NamedTuple

import numpy as np

from distkde._math.jit import (
    Axes,
    Bools,
    Floats,
    Ints,
    axes_of,
    in_both,
    inline,
    jit,
    signed,
    simd,
    unsigned,
)

WEIGHT, ROW = -2, -1
_AFTER_COORDINATES = 2
START, STOP, NEXT = 0, 1, 2
LEAF_SIZE = 16


class Tree(NamedTuple):
    """Nodes are in depth-first order, so a node's first child follows it."""

    records: Floats
    boxes: Floats  # per node: the lower corner, then the upper
    links: Ints  # per node: its records' START and STOP, and the NEXT node outside its subtree
    moments: Floats  # per node, or empty: see `moments.py`

    @property
    def ambient_dim(self) -> int:
        return self.boxes.shape[1] // 2

    @property
    def nbytes(self) -> int:
        return self.records.nbytes + self.boxes.nbytes + self.links.nbytes + self.moments.nbytes


@in_both
def record_width(ambient_dim: int) -> int:
    return ambient_dim + _AFTER_COORDINATES


def ambient_dim_of(records: Floats) -> int:
    return records.shape[1] - _AFTER_COORDINATES


def as_records(points: Floats, weights: Floats | None = None, first_row: int = 0) -> Floats:
    records = np.empty((len(points), record_width(points.shape[1])))
    records[:, :WEIGHT] = points
    records[:, WEIGHT] = 1.0 if weights is None else weights
    records[:, ROW] = np.arange(first_row, first_row + len(points))
    return records


def build_tree(records: Floats, leaf_size: int = LEAF_SIZE) -> Tree:
    """Index at least one record, reordering `records` in place."""
    ambient_dim = ambient_dim_of(records)
    most_nodes = 2 * len(records)
    boxes = np.empty((most_nodes, 2 * ambient_dim))
    links = np.empty((most_nodes, 3), np.int64)
    stack = np.empty((len(records) + 1, 2), np.int64)
    count = _grow(axes_of(ambient_dim), records, leaf_size, boxes, links, stack)
    return Tree(records, boxes[:count].copy(), links[:count].copy(), np.empty((0, 0)))


def are_leaves(links: Ints) -> Bools:
    return links[:, NEXT] == np.arange(len(links)) + 1


@inline
def is_leaf(links: Ints, node: int) -> bool:
    return links[node, NEXT] == node + 1


@inline
def _in_vectors(axes: Axes) -> int:
    """Return how many axes fill whole SIMD vectors.

    Distances and gaps split alike, and so round alike.
    """
    return len(axes) - len(axes) % simd.DOUBLES


@inline
def distance2(axes: Axes, one: Floats, other: Floats) -> float:
    total, in_vectors = 0.0, _in_vectors(axes)
    for axis in range(0, in_vectors, simd.DOUBLES):
        offsets = simd.load(one, axis) - simd.load(other, axis)
        total += simd.total(offsets * offsets)
    for axis in range(unsigned(in_vectors), unsigned(len(axes))):
        total += (one[axis] - other[axis]) ** 2
    return total


@inline
def enclose(axes: Axes, records: Floats, start: int, stop: int, boxes: Floats, node: int) -> None:
    d = len(axes)
    for axis in range(d):
        low = high = records[start, axis]
        for index in range(unsigned(start), unsigned(stop)):
            value = records[index, axis]
            low = value if value < low else low
            high = value if value > high else high
        boxes[node, axis] = low
        boxes[node, d + axis] = high


@inline
def gap2(axes: Axes, boxes: Floats, node: int, others: Floats, other: int) -> float:
    """Return the squared distance between two boxes."""
    d = len(axes)
    total = 0.0
    for axis in range(d):
        below = boxes[node, axis] - others[other, d + axis]
        above = others[other, axis] - boxes[node, d + axis]
        total += max(below, above, 0.0) ** 2
    return total


@inline
def point_gap2(axes: Axes, boxes: Floats, node: int, point: Floats) -> float:
    d, total, in_vectors = len(axes), 0.0, _in_vectors(axes)
    for axis in range(0, in_vectors, simd.DOUBLES):
        low, high = simd.load(boxes[node], axis), simd.load(boxes[node], d + axis)
        gaps = simd.load(point, axis) - simd.clip(simd.load(point, axis), low, high)
        total += simd.total(gaps * gaps)
    for axis in range(in_vectors, d):
        total += max(boxes[node, axis] - point[axis], point[axis] - boxes[node, d + axis], 0.0) ** 2
    return total


@inline
def diameter2(axes: Axes, boxes: Floats, node: int) -> float:
    d = len(axes)
    total = 0.0
    for axis in range(d):
        total += (boxes[node, d + axis] - boxes[node, axis]) ** 2
    return total


@inline
def widest_axis(axes: Axes, box: Floats) -> int:
    """Return the axis across whose middle a node is cut."""
    d, widest = len(axes), 0
    for axis in range(1, d):
        if box[d + axis] - box[axis] > box[d + widest] - box[widest]:
            widest = axis
    return widest


@inline
def _partition(axes: Axes, records: Floats, start: int, stop: int, axis: int, at: float) -> int:
    # Swapping every record costs less than the mispredicted branch that would avoid it.
    middle = unsigned(start)
    for index in range(unsigned(start), unsigned(stop)):
        is_below = records[index, axis] < at
        for column in range(record_width(len(axes))):
            moved = records[index, column]
            records[index, column] = records[middle, column]
            records[middle, column] = moved
        middle += unsigned(is_below)
    return signed(middle)


@jit
def _grow(
    axes: Axes, records: Floats, leaf_size: int, boxes: Floats, links: Ints, stack: Ints
) -> int:
    d = len(axes)
    stack[0, START], stack[0, STOP] = 0, len(records)
    depth, count = 1, 0
    while depth:
        depth -= 1
        start, stop = stack[depth, START], stack[depth, STOP]
        node = count
        count += 1
        links[node, START], links[node, STOP] = start, stop
        enclose(axes, records, start, stop, boxes, node)
        if stop - start <= leaf_size:
            continue
        box, widest = boxes[node], widest_axis(axes, boxes[node])
        centre = (box[widest] + box[d + widest]) / 2
        middle = _partition(axes, records, start, stop, widest, centre)
        if middle in (start, stop):  # identical points
            middle = (start + stop) // 2
        stack[depth, START], stack[depth, STOP] = middle, stop
        stack[depth + 1, START], stack[depth + 1, STOP] = start, middle
        depth += 2
    for node in range(count - 1, -1, -1):
        is_split = links[node, STOP] - links[node, START] > leaf_size
        links[node, NEXT] = links[links[node + 1, NEXT], NEXT] if is_split else node + 1
    return count


def tile_labels(tree: Tree, size: int = 32, diameter: float = np.inf) -> Ints:
    """Label the records so that each run of equal labels is a few points close together."""
    links = tree.links
    is_large = links[:, STOP] - links[:, START] > size
    if diameter < np.inf:
        is_large |= np.linalg.norm(np.subtract(*np.split(tree.boxes, 2, axis=1)), axis=1) > diameter
    opened = np.flatnonzero(is_large & ~are_leaves(links))
    # A new run starts where the first child of an opened node stops.
    return np.cumsum(np.bincount(links[opened + 1, STOP], minlength=len(tree.records)))


def distinct_counts(tree: Tree) -> Ints:
    """Return each node's number of points, where a node of identical points counts as one."""
    counts = np.empty(len(tree.links), np.int64)
    _count_distinct(axes_of(tree.ambient_dim), tree.boxes, tree.links, counts)
    return counts


@jit
def _count_distinct(axes: Axes, boxes: Floats, links: Ints, counts: Ints) -> None:
    for node in range(len(links) - 1, -1, -1):
        if diameter2(axes, boxes, node) == 0:
            counts[node] = 1
        elif is_leaf(links, node):
            counts[node] = links[node, STOP] - links[node, START]
        else:
            counts[node] = counts[node + 1] + counts[links[node + 1, NEXT]]
