"""The terms of a query's sums. A *term* is a point or a cell.

The search walks the overview, steps into each block that it must open, and comes back when that is
done.
"""

import math
from typing import NamedTuple

import numpy as np

from distkde._math.jit import MOST_UNROLLED, Axes, Floats, Ints, helper, inline, signed, unsigned
from distkde._math.jit.pointers import floats_at
from distkde._math.jit.simd import DOUBLES
from distkde._math.spatial import cells, scan
from distkde._math.spatial.cells import CENTROID, MASS, SITES, SPREAD
from distkde._math.spatial.moments import MOST_CELL_AXES, covariance_entry
from distkde._math.spatial.paging import IS_LOADED, OVERVIEW, block_at, page, want
from distkde._math.spatial.scan import FULL, MISSING, Scan
from distkde._math.spatial.tree import NEXT, START, STOP, Tree, diameter2, distance2, point_gap2

_UNEVEN = 0.04
# In bandwidths. An inner brick is known to be even, and so is one term up to this diameter.
BRICK_SIZE = 1.25


class Search(NamedTuple):
    pages: Ints
    dim: int
    typical_weight: float
    merges_copies: bool
    sites_per_neighbour: float  # if a radius counts sites; 0 if it counts weight
    cell_size: float  # the largest diameter of a cell, in bandwidths
    fewest_in_cell: float  # a node with fewer sites is opened, however small it is
    scans: bool  # in place of a walk for each query; then only identical points form a cell
    faint2: float  # a point is faint whose squared distance, in bandwidths, exceeds the least by so
    scan: Scan


class Span(NamedTuple):
    """How far a kernel's terms are gathered, in bandwidths."""

    reach: float
    coarse: float  # from here on, cells grow in proportion to their distance


class Terms(NamedTuple):
    """A value for each term. Lengths are in bandwidths, and weights in typical weights."""

    weight: Floats
    squared_weight: Floats  # the sum over a cell's points
    volume: Floats
    sites: Floats
    log_ratio: Floats  # log(weight / volume)
    distance2: Floats
    offsets: Floats  # from the query, by axis and term
    cell: Ints  # the address of its volume's moments; 0 for a point


def empty_terms(ambient_dim: int, capacity: int) -> Terms:
    rows = np.zeros((6 + ambient_dim, capacity))
    return Terms._make([*rows[:6], rows[6:], np.zeros(capacity, np.int64)])


@inline
def is_small(axes: Axes, search: Search, tree: Tree, node: int, size2: float) -> bool:
    own2 = diameter2(axes, tree.boxes, node)
    return own2 == 0 or (own2 <= size2 and tree.moments[node, SITES] >= search.fewest_in_cell)


@inline
def is_small_brick(axes: Axes, tree: Tree, node: int, size2: float) -> bool:
    return cells.is_brick(tree, node) and diameter2(axes, tree.boxes, node) <= size2


@inline
def _is_uneven(axes: Axes, search: Search, cell: Floats) -> bool:
    """Return whether a cell's weight and volume differ, in centroid or spread, beyond chance."""
    d, spread = len(axes), 0.0
    if d > MOST_CELL_AXES:
        return False
    of_volume = cell[CENTROID + d :]
    for axis in range(d):
        spread += of_volume[covariance_entry(d, axis, axis)]
    gap2 = distance2(axes, cell[CENTROID:], of_volume)
    gap2 += (spread - cell[SPREAD]) ** 2 / (2 * spread + 1e-300)
    return gap2 / (spread + 1e-300) > _UNEVEN + 2 * search.typical_weight / cell[MASS]


@inline
def _is_cell(
    axes: Axes, search: Search, tree: Tree, node: int, size2: float, keeps_apart: bool
) -> bool:
    """Return whether a node is one term. With `keeps_apart`, only a node of identical points is."""
    if not is_small(axes, search, tree, node, 0.0 if keeps_apart else size2):
        return False
    is_uneven = _is_uneven(axes, search, tree.moments[node])
    return not is_uneven or is_small(axes, search, tree, node, size2 / 8**2)


@inline
def _set_offset(axes: Axes, place: Floats, x: Floats, per_h: float, terms: Terms, at: int) -> float:
    square = 0.0
    for axis in range(len(axes)):
        terms.offsets[axis, at] = offset = (place[axis] - x[axis]) * per_h
        square += offset * offset
    terms.distance2[at] = square
    return square


class _Units(NamedTuple):
    per_weight: float
    per_h: float
    per_volume: float
    log_ratio: float


@inline
def _units(search: Search, h: float) -> _Units:
    log_ratio = search.dim * math.log(h) - math.log(search.typical_weight)
    return _Units(1 / search.typical_weight, 1 / h, h**-search.dim, log_ratio)


@inline
def _set_cell(axes: Axes, cell: Floats, x: Floats, units: _Units, terms: Terms, at: int) -> None:
    _set_offset(axes, cell[CENTROID:], x, units.per_h, terms, at)
    terms.weight[at], terms.sites[at] = cell[MASS] * units.per_weight, cell[SITES]
    terms.squared_weight[at] = cell[cells.SQUARED_MASS] * units.per_weight * units.per_weight
    terms.volume[at] = cell[cells.VOLUME] * units.per_volume
    terms.log_ratio[at] = math.log(cell[MASS] / cell[cells.VOLUME]) + units.log_ratio
    terms.cell[at] = signed(cell.ctypes.data) + (CENTROID + len(axes)) * cell.itemsize


@inline
def _set_point(
    axes: Axes, search: Search, point: Floats, x: Floats, units: _Units, terms: Terms, at: int
) -> float:
    """Set a term to a point, and return its squared distance."""
    d, square = len(axes), _set_offset(axes, point, x, units.per_h, terms, at)
    terms.weight[at] = weight = point[d + cells.POINT_WEIGHT] * units.per_weight
    terms.sites[at] = share = point[d + cells.SHARE]
    terms.squared_weight[at] = cells.squared_weight(weight, share, search.merges_copies)
    terms.volume[at], terms.cell[at] = point[d + cells.POINT_VOLUME] * units.per_volume, 0
    terms.log_ratio[at] = point[d + cells.LOG_RATIO] + units.log_ratio
    return square


@inline
def _padded(axes: Axes, x: Floats, terms: Terms, count: int) -> int:
    while count % DOUBLES:
        _set_offset(axes, x, x, 0.0, terms, count)
        terms.weight[count] = terms.squared_weight[count] = terms.volume[count] = 0
        terms.sites[count] = terms.log_ratio[count] = terms.cell[count] = 0
        count += 1
    return count


@inline
def gather_terms(
    axes: Axes, search: Search, x: Floats, h: float, span: Span, leaves_out: bool, terms: Terms
) -> int:
    """Gather the terms within the span, and return their count in whole SIMD vectors.

    If the fit `leaves_out` the site at the query, that site is merged into no cell but a brick.
    """
    if len(axes) > MOST_UNROLLED and search.scans:
        return _from_scan(axes, search, x, h, span.reach, terms)
    return _from_tree(axes, search, x, h, span, leaves_out, terms)


@helper
def _from_tree(
    axes: Axes, search: Search, x: Floats, h: float, span: Span, leaves_out: bool, terms: Terms
) -> int:
    pages, reach, growth = search.pages, span.reach, (search.cell_size / span.coarse) ** 2
    reach2, size2 = (reach * h) ** 2, (search.cell_size * h) ** 2
    overview = tree = page(pages, OVERVIEW)
    block, node, resume, count = signed(OVERVIEW), signed(0), signed(0), signed(0)
    units, is_complete = _units(search, h), True
    while node < len(tree.links) or block != OVERVIEW:
        if node == len(tree.links):
            tree, block, node = overview, signed(OVERVIEW), resume
            continue
        after, cell = tree.links[node, NEXT], tree.moments[node]
        gap2 = point_gap2(axes, tree.boxes, node, x)
        if gap2 >= reach2 or not cell[MASS] > 0:
            pass
        elif count + 3 * DOUBLES > len(terms.cell):
            return FULL
        elif is_small_brick(axes, tree, node, (BRICK_SIZE * h) ** 2) or _is_cell(
            axes, search, tree, node, max(size2, growth * gap2), leaves_out and gap2 == 0
        ):
            _set_cell(axes, cell, x, units, terms, count)
            count += 1
        elif after > node + 1:
            after = node + 1
        elif block == OVERVIEW and pages[block_at(overview, node), IS_LOADED]:
            block, resume = block_at(overview, node), after
            tree, after = page(pages, block), signed(0)
        elif block != OVERVIEW and cells.has_points(tree, node):
            for index in range(tree.links[node, START], tree.links[node, STOP]):
                square = _set_point(axes, search, tree.records[index], x, units, terms, count)
                # Otherwise the next point overwrites it, which costs less than a branch.
                count += (square < reach * reach) & (terms.weight[count] > 0)
        else:
            want(pages, block_at(overview, node) if block == OVERVIEW else block)
            is_complete = False
        node = after
    count = _padded(axes, x, terms, count)
    return count if is_complete else MISSING


@helper
def _from_scan(axes: Axes, search: Search, x: Floats, h: float, reach: float, terms: Terms) -> int:
    """Gather the terms from a scan.

    A faint point is kept by chance, and weighs as much more (Horvitz and Thompson, 1952).
    """
    d, found, h2, reach2 = len(axes), search.scan, h * h, (reach * h) ** 2
    if not scan.covers(found, reach2):
        status = scan.cover(found, search.pages, reach2, reach2, search.typical_weight)
        if status < 0:
            return status
    row, members = scan.own_row(found)
    squares, endurance = found.members[row], found.members[scan.ENDURANCE]
    faint2, count = scan.nearest_square(found) + search.faint2 * h2, signed(0)
    for member in range(unsigned(members)):
        terms.cell[unsigned(count)] = member
        count += squares[member] < min(reach2, faint2 + endurance[member] * h2)
        if count + DOUBLES > len(terms.cell):
            return FULL
    units = _units(search, h)
    for at in range(count):
        address, square = found.addresses[terms.cell[at]], squares[terms.cell[at]]
        if address < 0:
            _set_cell(axes, floats_at(-address, CENTROID + d), x, units, terms, at)
        else:
            _set_point(axes, search, floats_at(address, d + cells.COLUMNS), x, units, terms, at)
        if square > faint2:
            heaviness = scan.heaviness(terms.weight[at], terms.sites[at], 1.0)
            gain = max(math.exp((square - faint2) / h2) / heaviness, 1.0)
            terms.weight[at] *= gain
            terms.squared_weight[at] *= gain
    return _padded(axes, x, terms, count)
