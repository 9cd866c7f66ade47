"""The nearest sites. A site is a place that holds one or more points of positive weight."""

import math
from typing import NamedTuple

import numpy as np

from distkde._math.jit import (
    Axes,
    Bools,
    Floats,
    Ints,
    axes_of,
    helper,
    inline,
    jit,
    signed,
    unsigned,
)
from distkde._math.jit.pointers import address_of, floats_at
from distkde._math.spatial.paging import IS_WANTED, IS_WHOLE, OVERVIEW, Pager, block_at, page
from distkde._math.spatial.tree import (
    NEXT,
    START,
    STOP,
    Tree,
    diameter2,
    distance2,
    is_leaf,
    point_gap2,
)

_ALL_LEVELS = 9
_DEEPEST = 4096  # a tree halves a side at each level, and a float has so many binades


class Neighbours(NamedTuple):
    places: Floats  # by query, neighbour (nearest first) and axis; NaN if there are too few
    own_weight: Floats  # of all the points at the query's own place


class _Search(NamedTuple):
    """Once the candidates are ranked, the first are the nearest so far."""

    squares: Floats  # their squared distances
    bucketed_squares: Floats  # the same, roughly sorted
    addresses: Ints  # of their coordinates
    bucketed_addresses: Ints
    buckets: Ints
    stack: Ints
    state: Floats


# The number of candidates; the squared distance beyond which none can count; see `Neighbours`.
_COUNT, _BOUND, _OWN_WEIGHT = range(3)
_CANDIDATES_PER_NEIGHBOUR = 3
# From very far, all points are equally near but for rounding. Any of them serves as the nearest.
_ALMOST = 1 - 1e-13


def nearest(pager: Pager, places: Floats, count: int, takes_own: bool) -> Neighbours:
    places, (n, d) = np.ascontiguousarray(places), places.shape
    found = Neighbours(np.empty((n, count, d)), np.empty(n))
    squares = np.empty((2, _CANDIDATES_PER_NEIGHBOUR * count))
    integers = np.empty((3, squares.shape[1] + 1), np.int64)
    stack, state = np.empty(_DEEPEST * 2, np.int64), np.empty(3)
    search = _Search._make([*squares, *integers, stack, state])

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
def _offer(d: int, square: float, address: int, search: _Search) -> None:
    count = int(search.state[_COUNT])
    search.squares[count], search.addresses[count] = square, address
    is_full = count + 1 == len(search.squares)
    search.state[_COUNT] = _rank(signed(d), count + 1, search) if is_full else count + 1


@inline
def _sort_roughly(count: int, search: _Search) -> None:
    """Sort the candidates into buckets.

    That suits a surface, where squared distances are evenly spread.
    """
    squares, buckets = search.squares, search.buckets
    low, high = math.inf, 0.0
    for index in range(count):
        low, high = min(low, squares[index]), max(high, squares[index])
        buckets[index + 1] = 0
    buckets[0], scale = 0, count / (high - low + 1e-300)
    for index in range(count):
        buckets[_bucket(squares[index] - low, scale, count) + 1] += 1
    for index in range(count):
        buckets[index + 1] += buckets[index]
    for index in range(count):
        bucket = _bucket(squares[index] - low, scale, count)
        at = buckets[bucket]
        search.bucketed_squares[at] = squares[index]
        search.bucketed_addresses[at], buckets[bucket] = search.addresses[index], at + 1


@inline
def _bucket(excess: float, scale: float, count: int) -> int:
    place = excess * scale
    return int(place) if place < count else count - 1


@helper
def _rank(d: int, offered: int, search: _Search) -> int:
    """Keep the nearest candidates, in order and each place once, and return their number."""
    squares, addresses, state = search.squares, search.addresses, search.state
    most, count = len(squares) // _CANDIDATES_PER_NEIGHBOUR, 0
    _sort_roughly(offered, search)
    for index in range(offered):
        square, address = search.bucketed_squares[index], search.bucketed_addresses[index]
        at, order = count, 1
        while at and squares[at - 1] > square:
            at -= 1
        while at and squares[at - 1] == square and order > 0:
            order = _order(d, addresses[at - 1], address)
            if order > 0:
                at -= 1
        if order == 0 or at == most:
            continue
        for moved in range(count, at, -1):
            squares[moved], addresses[moved] = squares[moved - 1], addresses[moved - 1]
        squares[at], addresses[at] = square, address
        count = min(count + 1, most)
    if count == most:
        state[_BOUND] = squares[most - 1]
    return count


@helper
def _search_block(axes: Axes, tree: Tree, x: Floats, takes_own: bool, search: _Search) -> None:
    d, (records, boxes, links, _), stack, state = len(axes), tree, search.stack, search.state
    stack[0], depth, slack = 0, 1, _ALMOST if takes_own else 1.0
    while depth:
        depth -= 1
        node = stack[depth]
        gap2 = point_gap2(axes, boxes, node, x)
        if gap2 > state[_BOUND] * slack:
            continue
        if not is_leaf(links, node) and diameter2(axes, boxes, node) > 0:
            left, right = node + 1, links[node + 1, NEXT]
            to_left, to_right = point_gap2(axes, boxes, left, x), point_gap2(axes, boxes, right, x)
            stack[depth] = right if to_left <= to_right else left
            depth += max(to_left, to_right) <= state[_BOUND] * slack
            stack[depth] = left if to_left <= to_right else right
            depth += 1
            continue
        start, stop = links[node, START], links[node, STOP]
        while not is_leaf(links, node) and start + 1 < stop and not records[start, d] > 0:
            start += 1
        if not is_leaf(links, node) and (gap2 > 0 or takes_own):
            stop = start + 1  # the others are the same point
        _offer_points(axes, records, start, stop, x, takes_own, search)


@inline
def _offer_points(
    axes: Axes, records: Floats, start: int, stop: int, x: Floats, takes_own: bool, search: _Search
) -> None:
    """Offer those that can count. Any other is overwritten, which costs less than a branch."""
    d, state, squares = len(axes), search.state, search.squares
    count, bound, own = signed(state[_COUNT]), state[_BOUND], 0.0
    for index in range(unsigned(start), unsigned(stop)):
        square, weight = distance2(axes, records[index], x), records[index, d]
        is_own = (square == 0) & (not takes_own)
        squares[unsigned(count)] = square
        search.addresses[unsigned(count)] = address_of(records, signed(index))
        count, own = (
            count + ((square <= bound) & (weight > 0) & (not is_own)),
            own + is_own * weight,
        )
        if count == len(squares):
            count, bound = _rank(signed(d), count, search), state[_BOUND]
    state[_COUNT], state[_OWN_WEIGHT] = count, state[_OWN_WEIGHT] + own


@inline
def _nearest_leaf(axes: Axes, tree: Tree, x: Floats) -> int:
    node = signed(0)
    while not is_leaf(tree.links, node):
        left, right = node + 1, tree.links[node + 1, NEXT]
        is_left = point_gap2(axes, tree.boxes, left, x) <= point_gap2(axes, tree.boxes, right, x)
        node = left if is_left else right
    return node


@helper
def _search_cloud(axes: Axes, pages: Ints, x: Floats, takes_own: bool, search: _Search) -> bool:
    """Search all blocks, and return False if one is missing.

    Only the nearest such is asked for, since it may settle the rest.
    """
    d, overview, state = len(axes), page(pages, OVERVIEW), search.state
    first = _nearest_leaf(axes, overview, x)  # its bound then prunes most of the walk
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
    state[_COUNT] = _rank(signed(d), int(state[_COUNT]), search)
    if missing < 0 or missing_gap2 > state[_BOUND] * (_ALMOST if takes_own else 1.0):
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
        row = rows[at]
        step2 = distance2(axes, places[row], places[max(earlier, 0)])
        if earlier < 0 or step2 > 0:
            # The neighbours of the query before are at most a step further, and mostly less.
            sure = radius + math.sqrt(step2)
            for bound in (min(radius * (1 + 0.8 / math.sqrt(most)), sure), sure):
                state[_BOUND], state[_COUNT], state[_OWN_WEIGHT] = (bound * (1 + 1e-9)) ** 2, 0, 0
                is_found = _search_cloud(axes, pages, places[row], takes_own, search)
                if not is_found or state[_COUNT] == most or bound == sure:
                    break
            if not is_found:
                is_done[at], earlier, radius = False, -1, math.inf
                continue
        count = int(state[_COUNT])
        for rank in range(most):
            place = floats_at(search.addresses[rank], d)
            for axis in range(d):
                found.places[row, rank, axis] = place[axis] if rank < count else math.nan
        found.own_weight[row], is_done[at], earlier = state[_OWN_WEIGHT], True, row
        radius = math.sqrt(search.squares[most - 1]) if count == most else math.inf
