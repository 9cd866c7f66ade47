"""The exact volumes of the sites in inner bricks: plain Voronoi regions, since no edge is near.

The sites of a brick share one search for the points around it. Each region is cut by these in
shells of growing distance, until the next shell is too far to reach it.
"""

import math
from typing import NamedTuple

import numpy as np

from distkde._math.jit import Axes, Bools, Floats, Ints, axes_of, helper, jit, signed, unsigned
from distkde._math.jit.simd import DOUBLES, load, store
from distkde._math.likelihood.volumes.polytopes import (
    LIMIT,
    farthest,
    intersect,
    measure,
    start_box,
)
from distkde._math.spatial.cells import SITES, VOLUME
from distkde._math.spatial.paging import IS_WHOLE, OVERVIEW, Pager, block_at, page, want
from distkde._math.spatial.tree import NEXT, START, STOP, Tree, gap2

# By dimension, in spacings: only about one region in a hundred is cut by a point further away.
_REACH = (8.0, 3.5, 2.9)
_SHELLS, _MOST_POINTS, _MOST_CORNERS = 12, 4096, 512


class _Room(NamedTuple):
    """The arrays that a brick is measured in."""

    around: Floats  # by axis and point
    squares: Floats  # of their distances from the site, in reaches
    near: Ints
    ends: Ints  # of the shells
    planes: Floats
    corners: Floats
    links: Ints


def inner_volumes(points: Pager, block: Tree, bricks: Ints) -> Floats:
    """Of the site of each record in those nodes. NaN elsewhere, and where this cannot tell."""
    d, volumes = block.ambient_dim, np.full(len(block.records), np.nan)
    size, polytope = _MOST_POINTS + DOUBLES, (_MOST_CORNERS, 4)
    lists = np.zeros((3, size)), np.empty(size), np.empty(size, np.int64)
    shapes = np.empty((size, 4)), np.zeros(polytope), np.zeros(polytope, np.int64)
    room = _Room(*lists, np.empty(_SHELLS + 1, np.int64), *shapes)
    cell = block.moments[bricks]
    reaches = _REACH[d - 1] * (cell[:, VOLUME] / cell[:, SITES]) ** (1 / d)

    def attempt(pages: Ints, rows: Ints) -> Bools:
        is_done = np.empty(len(rows), bool)
        _measure_all(axes_of(d), pages, block, bricks[rows], reaches[rows], room, volumes, is_done)
        return is_done

    points.run(len(bricks), attempt)
    return volumes


@jit
def _measure_all(
    axes: Axes,
    pages: Ints,
    block: Tree,
    bricks: Ints,
    reaches: Floats,
    room: _Room,
    volumes: Floats,
    is_done: Bools,
) -> None:
    for at in range(len(bricks)):
        brick, reach = bricks[at], reaches[at]
        count = _gather(axes, pages, block.boxes, brick, reach, room.around)
        is_done[at] = count >= 0
        if 0 <= count < _MOST_POINTS:
            for row in range(block.links[brick, START], block.links[brick, STOP]):
                _set_shells(axes, block.records[row], reach, count, room)
                volumes[row] = _region_volume(signed(len(axes)), room) * reach ** len(axes)


@helper
def _gather(axes: Axes, pages: Ints, boxes: Floats, brick: int, reach: float, out: Floats) -> int:
    """The weighty points within reach of it. Returns their number, or −1 if a block is missing."""
    d, overview, outer, count = len(axes), page(pages, OVERVIEW), signed(0), signed(0)
    while outer < len(overview.links):
        is_near = gap2(axes, overview.boxes, outer, boxes, brick) <= reach * reach
        if is_near and overview.links[outer, NEXT] == outer + 1:
            block = block_at(overview, outer)
            if not pages[block, IS_WHOLE]:
                want(pages, block)
                return -1
            tree, node = page(pages, block), signed(0)
            while node < len(tree.links):
                after = tree.links[node, NEXT]
                is_within = gap2(axes, tree.boxes, node, boxes, brick) <= reach * reach
                if is_within and after == node + 1:
                    for row in range(tree.links[node, START], tree.links[node, STOP]):
                        square = 0.0
                        for axis in range(d):
                            out[axis, count] = value = tree.records[row, axis]
                            low, high = boxes[brick, axis], boxes[brick, d + axis]
                            square += max(low - value, value - high, 0.0) ** 2
                        is_taken = (square <= reach * reach) & (tree.records[row, d] > 0)
                        count = min(count + is_taken, _MOST_POINTS)
                node = node + 1 if is_within else after
        outer = outer + 1 if is_near else overview.links[outer, NEXT]
    return count


@helper
def _set_shells(axes: Axes, site: Floats, reach: float, count: int, room: _Room) -> None:
    """The planes half way to the other points within reach, in reaches, and shell by shell."""
    d, around, squares, near, ends = len(axes), room.around, room.squares, room.near, room.ends
    per_reach, found = 1 / reach, unsigned(0)
    for at in range(0, count, DOUBLES):
        offset = (load(around[0], at) - site[0]) * per_reach
        square = offset * offset
        for axis in range(1, d):
            offset = (load(around[axis], at) - site[axis]) * per_reach
            square += offset * offset
        store(squares, at, square)
    for at in range(unsigned(count)):
        near[found] = at
        found += unsigned((squares[at] < 1) & (squares[at] > 0))
    for shell in range(_SHELLS + 1):
        ends[shell] = 0
    for at in range(found):
        ends[unsigned(squares[unsigned(near[at])] * _SHELLS) + unsigned(1)] += 1
    for shell in range(_SHELLS):
        ends[shell + 1] += ends[shell]
    for at in range(found):
        point = unsigned(near[at])
        shell = unsigned(squares[point] * _SHELLS)
        plane = room.planes[unsigned(ends[shell])]
        ends[shell] += 1
        for axis in range(3):
            plane[axis] = (around[axis, point] - site[axis]) * per_reach if axis < d else 0.0
        plane[LIMIT] = squares[point] / 2


@helper
def _region_volume(dim: int, room: _Room) -> float:
    corners, links, start = room.corners, room.links, signed(0)
    count = start_box(corners, links, dim, 0.51)
    for shell in range(_SHELLS):
        stop = room.ends[shell]
        count = intersect(corners, links, count, dim, room.planes[start:], stop - start)
        if 4 * farthest(corners, count, dim) ** 2 * _SHELLS <= shell + 1:
            return measure(corners, links, count, dim)
        start = stop
    return math.nan
