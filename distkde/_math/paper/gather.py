"""Finding what lies near a tile of queries, and laying it out to be loaded in vectors.

A *column buffer* is a flat scratch array holding one column of `COLUMN` floats per quantity.
"""

from typing import NamedTuple

from distkde._math.jit import Axes, Floats, Ints, Singles, helper, in_both, inline, signed, unsigned
from distkde._math.jit.simd import lanes
from distkde._math.paper.kernel import FAINT, Scales
from distkde._math.spatial.tree import NEXT, ROW, START, STOP, Tree, diameter2, gap2, record_width

# Small enough for the first-level cache, and no multiple of the page size.
COLUMN = 800
# Cells too crowded to keep their points have smaller cells inside, for queries close by.
CROWDED_SHRINKAGE = 0.5
# Cells keep up to this many distinct points. With more, a smooth cut is accurate enough.
MOST_KEPT = 96

_SPAN = 64
# With many axes, fewer points are gathered, so that they stay in the second-level cache.
_CACHED_VALUES = 2**14
# A cell of fewer points costs more than they do.
_FEWEST_IN_CELL = 2
# In bandwidths. Keeps offsets from a tile's corner accurate in single precision.
_WIDEST_TILE = 16


class Frame(NamedTuple):
    """The units of a buffer of points. Singles need small ones, and offsets from the tile."""

    scales: Scales
    length: float
    weight: float
    is_shifted: bool


@in_both
def row_column(d: int) -> int:
    return record_width(d) + ROW


@in_both
def scratch_column(d: int) -> int:
    return record_width(d)


@inline
def next_tile(
    axes: Axes, queries: Floats, labels: Ints, start: int, bandwidth: float, box: Floats
) -> int:
    """Return where the tile at `start` ends, and leave its box in `box`."""
    d, stop = len(axes), start
    for axis in range(d):
        box[0, axis] = box[0, d + axis] = queries[start, axis]
    while stop < len(labels) and labels[stop] == labels[start]:
        for axis in range(d):
            if abs(queries[stop, axis] - queries[start, axis]) > _WIDEST_TILE * bandwidth:
                return stop
        for axis in range(d):
            box[0, axis] = min(box[0, axis], queries[stop, axis])
            box[0, d + axis] = max(box[0, d + axis], queries[stop, axis])
        stop += 1
    return stop


@inline
def cell_limit2(distance2: float, is_leaf: bool, scales: Scales) -> float:
    """Return the squared diameter up to which a node at that distance is summed as a cell."""
    bandwidths2, widening2 = distance2 / scales.bandwidth**2, min(scales.ratio, 2.0) ** 2
    if bandwidths2 >= scales.faint**2:
        return scales.cell**2 * widening2 * bandwidths2 / FAINT**2
    return scales.cell**2 * (1.0 if is_leaf or bandwidths2 > 0.75**2 else CROWDED_SHRINKAGE**2)


@inline
def is_cell(axes: Axes, tree: Tree, node: int, distance2: float, scales: Scales) -> bool:
    links = tree.links
    size, is_leaf = links[node, STOP] - links[node, START], links[node, NEXT] == signed(node) + 1
    if len(tree.moments) == 0 or (is_leaf and 0 < size < _FEWEST_IN_CELL):
        return False
    # Only a leaf can be opened where the cut crosses it.
    if not is_leaf and 0 < size <= MOST_KEPT and distance2 < (scales.faint * scales.bandwidth) ** 2:
        return False
    return diameter2(axes, tree.boxes, node) <= cell_limit2(distance2, is_leaf, scales)


@inline
def find_nodes(
    axes: Axes, tree: Tree, box: Floats, reach2: float, scales: Scales, found: Ints
) -> tuple[int, int]:
    """List in found[0] the nodes to sum point by point, and in found[1] those to sum as cells."""
    boxes, links = tree.boxes, tree.links
    has_cells = len(tree.moments) > 0
    node = unsigned(0)
    spans = cells = unsigned(0)
    one = unsigned(1)
    if has_cells and tree.moments[0, 0] == 0:  # nothing but zero weights
        return 0, 0
    while node < unsigned(len(links)):
        distance2, after = gap2(axes, boxes, node, box, signed(0)), unsigned(links[node, NEXT])
        if distance2 <= reach2:
            size, is_leaf = links[node, STOP] - links[node, START], after == node + one
            if is_cell(axes, tree, node, distance2, scales):
                found[1, cells] = node
                cells += one
            elif is_leaf or (size <= _SPAN and not has_cells):
                found[0, spans] = node
                spans += one
            else:
                after = node + one
        node = after
    return signed(spans), signed(cells)


@inline
def _pad(buffer: Floats | Singles, columns: int, weight_column: int, count: int) -> int:
    """Fill the last vector with weightless copies of the first entry."""
    padded = (count + lanes(buffer) - 1) // lanes(buffer) * lanes(buffer)
    for column in range(columns):
        filler = 0.0 if column == weight_column else buffer[column * COLUMN]
        for at in range(count, padded):
            buffer[unsigned(column * COLUMN + at)] = filler
    return padded


@inline
def in_frame(value: float, corner: float, frame: Frame) -> float:
    return (value - corner if frame.is_shifted else value) * (1 / frame.length)


@helper
def gather_points(
    axes: Axes,
    tree: Tree,
    nodes: Ints,
    done: int,
    box: Floats,
    reach2: float,
    frame: Frame,
    buffer: Floats | Singles,
) -> tuple[int, int]:
    """Fill one column per record column from nodes[done:]. Returns the new `done` and the count."""
    d = len(axes)
    records, links = tree.records, tree.links
    count, capacity = unsigned(0), min(COLUMN, max(_CACHED_VALUES // d, 4 * _SPAN))
    while done < len(nodes):
        start, stop = links[nodes[done], START], links[nodes[done], STOP]
        if signed(count) + stop - start > capacity:
            break
        for index in range(unsigned(start), unsigned(stop)):
            distance2 = 0.0
            for axis in range(d):
                value = records[index, axis]
                gap = value - min(max(value, box[0, axis]), box[0, d + axis])
                distance2 += gap * gap
                buffer[unsigned(axis * COLUMN) + count] = in_frame(value, box[0, axis], frame)
            buffer[unsigned(d * COLUMN) + count] = records[index, d] * (1 / frame.weight)
            buffer[unsigned(row_column(d) * COLUMN) + count] = records[index, row_column(d)]
            count += unsigned(distance2 <= reach2)
        done += 1
    return done, _pad(buffer, record_width(d), d, signed(count))


@inline
def moment_columns(d: int) -> int:
    return 1 + d + d * (d + 1) // 2


@inline
def gather_cells(
    axes: Axes, tree: Tree, nodes: Ints, box: Floats, bandwidth: float, buffer: Singles
) -> int:
    """Fill one column per moment, and one more with the number of points that each cell kept.

    To suit single precision, weights become shares of the tree's, and lengths are in bandwidths
    from the tile's lower corner.
    """
    d = len(axes)
    columns, moments, links = moment_columns(d), tree.moments, tree.links
    per_weight, per_length = 1 / moments[0, 0], 1 / bandwidth
    for at in range(len(nodes)):
        node = unsigned(nodes[at])
        buffer[at] = moments[node, 0] * per_weight
        for axis in range(d):
            buffer[(1 + axis) * COLUMN + at] = (moments[node, 1 + axis] - box[0, axis]) * per_length
        for column in range(1 + d, columns):
            buffer[column * COLUMN + at] = moments[node, column] * per_length * per_length
        is_leaf = links[node, NEXT] == nodes[at] + 1
        buffer[columns * COLUMN + at] = links[node, STOP] - links[node, START] if is_leaf else 0
    return _pad(buffer, columns + 1, signed(0), len(nodes))
