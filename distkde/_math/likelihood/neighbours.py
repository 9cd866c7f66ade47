"""The nearest sites. A site is a place that holds one or more points of positive weight."""

import math
from typing import NamedTuple

import numpy as np

from distkde._math.jit import Axes, Bools, Floats, Ints, axes_of, lean, lean_inline, signed
from distkde._math.likelihood.paging import (
    IS_WANTED,
    IS_WHOLE,
    OVERVIEW,
    Pager,
    address_of,
    block_at,
    floats_at,
    page,
)
from distkde._math.tree import NEXT, START, STOP, Tree, diameter2, point_gap2

_ALL_LEVELS = 9
_DEEPEST = 4096  # a tree halves a side at each level, and a float has so many binades


class Neighbours(NamedTuple):
    places: Floats  # by query, neighbour (nearest first) and axis; NaN if there are too few
    own_weight: Floats  # of all the points at the query's own place


class _Search(NamedTuple):
    distances2: Floats  # of the best so far, and one spare
    addresses: Ints  # of their coordinates
    stack: Ints
    state: Floats


_COUNT, _BOUND, _OWN_WEIGHT = range(3)


def nearest_others(pager: Pager, places: Floats, count: int) -> Neighbours:
    """Other than at the place itself. Ties go by the coordinates, so blocks do not matter."""
    return _nearest(pager, places, count, False)


def nearest_site(pager: Pager, places: Floats) -> Floats:
    return _nearest(pager, places, 1, True).places[:, 0]


def _nearest(pager: Pager, places: Floats, count: int, takes_own: bool) -> Neighbours:
    places, (n, d) = np.ascontiguousarray(places), places.shape
    found = Neighbours(np.empty((n, count, d)), np.empty(n))
    search = _Search(
        np.empty(count + 1),
        np.empty(count + 1, np.int64),
        np.empty(_DEEPEST * 2, np.int64),
        np.empty(3),
    )

    def attempt(pages: Ints, rows: Ints) -> Bools:
        is_done = np.empty(len(rows), bool)
        _find(axes_of(d), pages, places, rows, takes_own, search, found, is_done)
        return is_done

    pager.run(n, attempt)
    return found


@lean
def _order(d: int, first: int, second: int) -> int:
    one, other = floats_at(first, d), floats_at(second, d)
    for axis in range(d):
        if one[axis] != other[axis]:
            return -1 if one[axis] < other[axis] else 1
    return 0


@lean_inline
def _offer(d: int, distance2: float, address: int, search: _Search) -> None:
    distances2, addresses, _, state = search
    most, count = len(distances2) - 1, int(state[_COUNT])
    at = count
    while at and distances2[at - 1] > distance2:
        at -= 1
    while at and distances2[at - 1] == distance2:
        order = _order(d, addresses[at - 1], address)
        if order == 0:
            return
        if order < 0:
            break
        at -= 1
    for moved in range(count, at, -1):
        distances2[moved], addresses[moved] = distances2[moved - 1], addresses[moved - 1]
    distances2[at], addresses[at] = distance2, address
    state[_COUNT] = min(count + 1, most)
    if count + 1 >= most:
        state[_BOUND] = distances2[most - 1]


@lean
def _search_block(axes: Axes, tree: Tree, x: Floats, takes_own: bool, search: _Search) -> None:
    d, (records, boxes, links, _), stack, state = len(axes), tree, search.stack, search.state
    # From very far, all points are equally near. Any of them serves as the one nearest.
    slack = 1 - 1e-13 * takes_own
    stack[0], depth = 0, 1
    while depth:
        depth -= 1
        node = stack[depth]
        gap2 = point_gap2(axes, boxes, node, x)
        if gap2 > state[_BOUND] * slack:
            continue
        if links[node, NEXT] > node + 1 and diameter2(axes, boxes, node) > 0:
            left, right = node + 1, links[node + 1, NEXT]
            is_left_nearer = point_gap2(axes, boxes, left, x) <= point_gap2(axes, boxes, right, x)
            stack[depth], stack[depth + 1] = (right, left) if is_left_nearer else (left, right)
            depth += 2
            continue
        for index in range(links[node, START], links[node, STOP]):
            distance2 = 0.0
            for axis in range(d):
                distance2 += (records[index, axis] - x[axis]) ** 2
            if distance2 > state[_BOUND] or not records[index, d] > 0:
                continue
            if distance2 == 0 and not takes_own:
                state[_OWN_WEIGHT] += records[index, d]
                continue
            _offer(d, distance2, address_of(records, index), search)
            if links[node, NEXT] > node + 1 and (gap2 > 0 or takes_own):
                break  # the others are the same point


@lean_inline
def _nearest_leaf(axes: Axes, tree: Tree, x: Floats) -> int:
    node = signed(0)
    while tree.links[node, NEXT] > node + 1:
        left, right = node + 1, tree.links[node + 1, NEXT]
        is_left = point_gap2(axes, tree.boxes, left, x) <= point_gap2(axes, tree.boxes, right, x)
        node = left if is_left else right
    return node


@lean
def _search_cloud(axes: Axes, pages: Ints, x: Floats, takes_own: bool, search: _Search) -> bool:
    """False if a block is missing. Only the nearest such is asked for: it may settle the rest."""
    d, overview, state = len(axes), page(pages, OVERVIEW), search.state
    first = _nearest_leaf(axes, overview, x)
    missing, missing_gap2, node, is_first = -1, math.inf, first, True
    while node < len(overview.links):
        gap2, after = point_gap2(axes, overview.boxes, node, x), overview.links[node, NEXT]
        if gap2 > state[_BOUND] or gap2 > missing_gap2 or (node == first and not is_first):
            pass
        elif after > node + 1:
            after = node + 1
        elif diameter2(axes, overview.boxes, node) == 0:
            # A heap of identical points may fill many blocks, which need not be loaded.
            if gap2 == 0 and not takes_own:
                state[_OWN_WEIGHT] += overview.moments[node, 0]
            elif overview.moments[node, 0] > 0:
                _offer(d, gap2, address_of(overview.boxes, node), search)
        elif pages[block_at(overview, node), IS_WHOLE]:
            _search_block(axes, page(pages, block_at(overview, node)), x, takes_own, search)
        else:
            missing, missing_gap2 = block_at(overview, node), gap2
        node, is_first = 0 if is_first else after, False
    if missing < 0 or missing_gap2 > state[_BOUND] * (1 - 1e-13 * takes_own):
        return True
    pages[missing, IS_WANTED] = _ALL_LEVELS
    return False


@lean
def _find(
    axes: Axes,
    pages: Ints,
    places: Floats,
    rows: Ints,
    takes_own: bool,
    search: _Search,
    found: Neighbours,
    is_done: Bools,
) -> None:
    d, most, state = len(axes), found.places.shape[1], search.state
    earlier, radius = -1, math.inf
    for at in range(len(rows)):
        row, step2 = rows[at], 0.0
        for axis in range(d):
            step2 += (places[row, axis] - places[max(earlier, 0), axis]) ** 2
        if earlier < 0 or step2 > 0:
            # The neighbours of the query before are at most this far.
            state[_BOUND] = ((radius + math.sqrt(step2)) * (1 + 1e-9)) ** 2
            state[_COUNT] = state[_OWN_WEIGHT] = 0
            if not _search_cloud(axes, pages, places[row], takes_own, search):
                is_done[at], earlier, radius = False, -1, math.inf
                continue
        count = int(state[_COUNT])
        for rank in range(most):
            place = floats_at(search.addresses[rank], d)
            for axis in range(d):
                found.places[row, rank, axis] = place[axis] if rank < count else math.nan
        found.own_weight[row], is_done[at], earlier = state[_OWN_WEIGHT], True, row
        radius = math.sqrt(search.distances2[most - 1]) if count == most else math.inf
