"""The nearest sites. A site is a place that holds one or more points of positive weight."""

import math
from typing import NamedTuple

import numpy as np

from distkde._math.jit import Axes, Bools, Floats, Ints, axes_of, helper, inline, jit, signed
from distkde._math.spatial.paging import (
    IS_WANTED,
    IS_WHOLE,
    OVERVIEW,
    Pager,
    address_of,
    block_at,
    floats_at,
    page,
)
from distkde._math.spatial.tree import NEXT, START, STOP, Tree, diameter2, point_gap2

_ALL_LEVELS = 9
_DEEPEST = 4096  # a tree halves a side at each level, and a float has so many binades


class Neighbours(NamedTuple):
    places: Floats  # by query, neighbour (nearest first) and axis; NaN if there are too few
    own_weight: Floats  # of all the points at the query's own place


class _Search(NamedTuple):
    # A row of candidates, and a spare one. Once they are ranked, the first are the best so far.
    distances2: Floats
    addresses: Ints  # of their coordinates
    buckets: Ints
    stack: Ints
    state: Floats


_COUNT, _BOUND, _OWN_WEIGHT = range(3)
_ROOM = 3  # candidates for each neighbour


def nearest_others(pager: Pager, places: Floats, count: int) -> Neighbours:
    """Other than at the place itself. Ties go by the coordinates, so blocks do not matter."""
    return _nearest(pager, places, count, False)


def nearest_site(pager: Pager, places: Floats) -> Floats:
    return _nearest(pager, places, 1, True).places[:, 0]


def _nearest(pager: Pager, places: Floats, count: int, takes_own: bool) -> Neighbours:
    places, (n, d) = np.ascontiguousarray(places), places.shape
    found = Neighbours(np.empty((n, count, d)), np.empty(n))
    room, stack = _ROOM * count, np.empty(_DEEPEST * 2, np.int64)
    candidates = np.empty((2, room)), np.empty((2, room), np.int64)
    search = _Search(*candidates, np.empty(room + 1, np.int64), stack, np.empty(3))

    def attempt(pages: Ints, rows: Ints) -> Bools:
        is_done = np.empty(len(rows), bool)
        _find(axes_of(d), pages, places, rows, takes_own, search, found, is_done)
        return is_done

    pager.run(n, attempt)
    return found


@helper
def _order(d: int, first: int, second: int) -> int:
    one, other = floats_at(first, d), floats_at(second, d)
    for axis in range(d):
        if one[axis] != other[axis]:
            return -1 if one[axis] < other[axis] else 1
    return 0


@inline
def _offer(d: int, distance2: float, address: int, search: _Search) -> None:
    count = int(search.state[_COUNT])
    search.distances2[0, count], search.addresses[0, count] = distance2, address
    search.state[_COUNT] = count + 1
    if count + 1 == search.distances2.shape[1]:
        _rank(signed(d), search)


@helper
def _sort_roughly(count: int, search: _Search) -> None:
    """Into the spare row, by buckets. On a surface squared distances are evenly spread."""
    distances2, addresses, buckets, _, _ = search
    low, high = math.inf, 0.0
    for index in range(count):
        low, high = min(low, distances2[0, index]), max(high, distances2[0, index])
        buckets[index + 1] = 0
    buckets[0], scale = 0, count / (high - low + 1e-300)
    for index in range(count):
        buckets[_bucket(distances2[0, index] - low, scale, count) + 1] += 1
    for index in range(count):
        buckets[index + 1] += buckets[index]
    for index in range(count):
        bucket = _bucket(distances2[0, index] - low, scale, count)
        at = buckets[bucket]
        distances2[1, at], addresses[1, at] = distances2[0, index], addresses[0, index]
        buckets[bucket] = at + 1


@inline
def _bucket(excess: float, scale: float, count: int) -> int:
    place = excess * scale
    return int(place) if place < count else count - 1


@helper
def _rank(d: int, search: _Search) -> None:
    """Keep the nearest candidates, in order, and each place once."""
    distances2, addresses, _, _, state = search
    most, offered, count = distances2.shape[1] // _ROOM, int(state[_COUNT]), 0
    _sort_roughly(offered, search)
    for index in range(offered):
        distance2, address, at, order = distances2[1, index], addresses[1, index], count, 1
        while at and distances2[0, at - 1] > distance2:
            at -= 1
        while at and distances2[0, at - 1] == distance2 and order > 0:
            order = _order(d, addresses[0, at - 1], address)
            at -= order > 0
        if order == 0 or at == most:
            continue
        for moved in range(count, at, -1):
            distances2[0, moved] = distances2[0, moved - 1]
            addresses[0, moved] = addresses[0, moved - 1]
        distances2[0, at], addresses[0, at] = distance2, address
        count = min(count + 1, most)
    state[_COUNT] = count
    if count == most:
        state[_BOUND] = distances2[0, most - 1]


@helper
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


@inline
def _nearest_leaf(axes: Axes, tree: Tree, x: Floats) -> int:
    node = signed(0)
    while tree.links[node, NEXT] > node + 1:
        left, right = node + 1, tree.links[node + 1, NEXT]
        is_left = point_gap2(axes, tree.boxes, left, x) <= point_gap2(axes, tree.boxes, right, x)
        node = left if is_left else right
    return node


@helper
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
    _rank(signed(d), search)
    if missing < 0 or missing_gap2 > state[_BOUND] * (1 - 1e-13 * takes_own):
        return True
    pages[missing, IS_WANTED] = _ALL_LEVELS
    return False


@jit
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
            place = floats_at(search.addresses[0, rank], d)
            for axis in range(d):
                found.places[row, rank, axis] = place[axis] if rank < count else math.nan
        found.own_weight[row], is_done[at], earlier = state[_OWN_WEIGHT], True, row
        radius = math.sqrt(search.distances2[0, most - 1]) if count == most else math.inf
