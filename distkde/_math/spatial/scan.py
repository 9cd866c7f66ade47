"""One search for several queries at once, for clouds of many coordinates.

There a tree prunes little, and each distance is a long sum. So each query takes a lane of a SIMD
vector, and one walk lists the distances from all of them to the *members*: the points near any.
"""

import math
from typing import NamedTuple

import numpy as np

from distkde._math.hashing import scrambled
from distkde._math.jit import Floats, Ints, helper, inline, signed, unsigned
from distkde._math.jit.pointers import address_of
from distkde._math.jit.simd import DOUBLES, Vector, clip, if_at_most, load, store, total, zeros
from distkde._math.spatial import cells
from distkde._math.spatial.paging import IS_WHOLE, OVERVIEW, block_at, page, want
from distkde._math.spatial.tree import NEXT, START, STOP

# What a search returns in place of a number: it needs a block that is not loaded; it has no room.
MISSING, FULL = -1, -2
# The rows of `members`. ENDURANCE is −log of a number that is uniform between 0 and 1, and that
# depends on the place alone; a heavy site has its log weight added. A row for each lane follows.
WEIGHT, SITES, ENDURANCE, _SQUARES = range(4)
# The rows of `lanes`, as squares: the radius within which all points are members; the distance to
# the nearest other site; those of the latest member. A row for each axis follows.
_COVERED, _NEAREST, _LATEST, _PLACES = range(4)
_COUNT, _LANE = range(2)
# The later queries may need a wider radius than the one that starts a walk.
_MARGIN = 1.15
_FAR = 1e300


class Scan(NamedTuple):
    members: Floats
    addresses: Ints  # of a point's record; or, negated, of the moments of identical points
    lanes: Floats
    state: Ints


def empty_scan(ambient_dim: int, capacity: int) -> Scan:
    members = np.zeros((_SQUARES + DOUBLES, capacity))
    lanes = np.zeros((_PLACES + ambient_dim, DOUBLES))
    return Scan(members, np.zeros(capacity, np.int64), lanes, np.zeros(2, np.int64))


@helper
def turn_to(scan: Scan, places: Floats, rows: Ints, at: int) -> None:
    """Turn to the query in `rows[at]`. The queries must be taken in order, from the first."""
    scan.state[_LANE] = at % DOUBLES
    if at % DOUBLES == 0:
        for lane in range(DOUBLES):
            scan.lanes[_COVERED, lane] = -1
            for axis in range(places.shape[1]):
                scan.lanes[_PLACES + axis, lane] = places[rows[min(at + lane, len(rows) - 1)], axis]


@inline
def covers(scan: Scan, radius2: float) -> bool:
    return radius2 <= scan.lanes[_COVERED, scan.state[_LANE]]


@inline
def own_row(scan: Scan) -> tuple[int, int]:
    """Return the row of `members` with the query's squared distances, and its padded length."""
    return _SQUARES + scan.state[_LANE], scan.state[_COUNT]


@inline
def nearest_square(scan: Scan) -> float:
    return scan.lanes[_NEAREST, scan.state[_LANE]]


@helper
def cover(scan: Scan, pages: Ints, radius2: float, needed2: float, typical_weight: float) -> int:
    """List the members within that radius of this query and the later ones, as far as loaded.

    Returns MISSING, FULL or 0. A block is asked for only within the needed radius of this query.
    """
    lanes, own, status = scan.lanes, scan.state[_LANE], signed(0)
    d, covered, latest = len(lanes) - _PLACES, lanes[_COVERED], lanes[_LATEST]
    for lane in range(DOUBLES):
        covered[lane] = radius2 * _MARGIN**2 if lane >= own else -1
        lanes[_NEAREST, lane] = _FAR
    overview = tree = page(pages, OVERVIEW)
    block, node, resume, scan.state[_COUNT] = signed(OVERVIEW), signed(0), signed(0), 0
    while node < len(tree.links) or block != OVERVIEW:
        if node == len(tree.links):
            tree, block, node = overview, signed(OVERVIEW), resume
            continue
        after, cell, box = tree.links[node, NEXT], tree.moments[node], tree.boxes[node]
        gaps, width = zeros(covered), 0.0
        for axis in range(d):
            place = load(lanes[_PLACES + axis], 0)
            gap = place - clip(place, box[axis], box[d + axis])
            gaps, width = gaps + gap * gap, width + (box[d + axis] - box[axis])
        if not (_is_near_any(gaps, covered) and cell[cells.MASS] > 0):
            pass
        elif scan.state[_COUNT] + 3 * DOUBLES > len(scan.addresses):
            status = signed(FULL)
            break
        elif width == 0:
            weight, address = cell[cells.MASS], -address_of(tree.moments, node)
            _offer(scan, box, address, weight, cell[cells.SITES], typical_weight)
        elif after > node + 1:
            after = node + 1
        elif block != OVERVIEW:
            for index in range(tree.links[node, START], tree.links[node, STOP]):
                point = tree.records[index]
                weight, share = point[d + cells.POINT_WEIGHT], point[d + cells.SHARE]
                if weight > 0:
                    address = address_of(tree.records, index)
                    _offer(scan, point, address, weight, share, typical_weight)
        elif pages[block_at(overview, node), IS_WHOLE]:
            block, resume = block_at(overview, node), after
            tree, after = page(pages, block), signed(0)
        else:
            store(latest, 0, gaps)
            store(covered, 0, clip(load(covered, 0), -1.0, gaps))
            if latest[own] < needed2:
                want(pages, block_at(overview, node))
                covered[own], status = needed2, signed(MISSING)
        node = after
    _pad(scan)
    if status:
        store(covered, 0, zeros(covered) - 1.0)
    return status


@inline
def _pad(scan: Scan) -> None:
    count = scan.state[_COUNT]
    scan.state[_COUNT] = -(-count // DOUBLES) * DOUBLES
    for member in range(count, scan.state[_COUNT]):
        for lane in range(DOUBLES):
            scan.members[_SQUARES + lane, member] = _FAR


@inline
def _is_near_any(squares: Vector, covered: Floats) -> bool:
    return total(if_at_most(squares, load(covered, 0), 1.0)) > 0


@inline
def _offer(
    scan: Scan, place: Floats, address: int, weight: float, sites: float, typical_weight: float
) -> None:
    members, lanes, count = scan.members, scan.lanes, unsigned(scan.state[_COUNT])
    squares, mixed = zeros(place), 0.0
    for axis in range(unsigned(len(lanes) - _PLACES)):
        offset = load(lanes[_PLACES + signed(axis)], 0) - place[axis]
        squares, mixed = squares + offset * offset, place[axis] - 0.987654321 * mixed
    if not _is_near_any(squares, lanes[_COVERED]):
        return
    others = squares + if_at_most(squares, 0.0, _FAR)
    store(lanes[_NEAREST], 0, clip(others, 0.0, load(lanes[_NEAREST], 0)))
    store(lanes[_LATEST], 0, squares)
    for lane in range(DOUBLES):
        members[_SQUARES + lane, count] = lanes[_LATEST, lane]
    members[WEIGHT, count], members[SITES, count], scan.addresses[count] = weight, sites, address
    rank = (scrambled(mixed) + 1) / 2.0**53
    members[ENDURANCE, count] = math.log(heaviness(weight, sites, typical_weight) / rank)
    scan.state[_COUNT] += 1


@inline
def heaviness(weight: float, sites: float, typical_weight: float) -> float:
    """Return the weight of a member's site in typical weights, and at least 1."""
    return max(weight / (sites * typical_weight), 1.0)
