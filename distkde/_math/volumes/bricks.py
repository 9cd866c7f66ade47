"""Where a cloud fills its space, volumes need no polytopes.

A block's tree divides its box, and so gives each node a *room*. A *brick* is a largest node of at
most `BRICK_SITES`. It is *even* if its sites fill its room as independent uniform points would, and
*inner* if even bricks cover all around it, exactly once. An inner brick's volume is its room's.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from distkde._math import thresholds
from distkde._math.hashing import scrambled
from distkde._math.jit import Axes, Bools, Floats, Ints, axes_of, helper, inline, jit
from distkde._math.measuring.counts import deviance
from distkde._math.spatial.boxes import BoxTree
from distkde._math.spatial.tree import (
    LEAF_SIZE,
    NEXT,
    START,
    STOP,
    Tree,
    diameter2,
    distance2,
    is_leaf,
    widest_axis,
)
from distkde._math.volumes.support import ball_volume

BRICK_SITES = 64
# A brick's sites are held against the density of its largest ancestor with at most so many.
_SURROUNDING_SITES = 8 * BRICK_SITES
_MARGIN = 2.0  # around an inner brick, in spacings
_UNCOVERED = 1.5  # in sites: what the slivers between the boxes of blocks may leave of that margin
# By chance, the count in a node of a brick rarely has this z-score. It has about two for each leaf.
_UNEVEN_Z = float(-ndtri(thresholds.RARE / (2 * BRICK_SITES / LEAF_SIZE)))
# The columns of a brick. Its box is its room if it is even, and otherwise that of its points.
NODE, SITES, IS_EVEN, BOX = range(4)


class Division(NamedTuple):
    rooms: Floats  # by node
    volumes: Floats  # of those
    sites: Floats  # by node; NaN if it has a weightless row, or a site that overflows a leaf
    shares: Floats  # by record, of its site's weight


class Evenness(NamedTuple):
    """These are the counts that say how evenly a block or a cloud fills its bricks."""

    sites: float = 0.0  # in even bricks
    squares: float = 0.0  # the z² of the cuts that divide a few of those
    cuts: float = 0.0

    def shows_no_detail(self, all_sites: float) -> bool:
        """Return whether the counts vary only by chance, from bricks up to the smallest kernels."""
        allowed = (1 + thresholds.SLIGHT) * self.cuts + thresholds.SURE_Z * math.sqrt(2 * self.cuts)
        return self.sites > thresholds.EVEN_SHARE * all_sites and self.squares <= allowed


def fewest_neighbours(dim: int) -> float:
    """Return the neighbours in a kernel whose bandwidth is the diameter of a large brick."""
    return ball_volume(dim, math.sqrt(dim + 0.7) / 0.7) * BRICK_SITES


def divide(block: Tree) -> Division:
    nodes, rows = len(block.links), len(block.records)
    found = Division(np.empty_like(block.boxes), np.empty(nodes), np.empty(nodes), np.empty(rows))
    _divide(axes_of(block.ambient_dim), block, found)
    return found


def find(block: Tree) -> tuple[Floats, Evenness]:
    d, division = block.ambient_dim, divide(block)
    bricks, densities = np.empty((len(block.links), BOX + 2 * d)), np.zeros(len(block.links))
    roundness, most = ball_volume(d, 0.5), float(fewest_neighbours(d))
    bricks = bricks[: _find(axes_of(d), block, division, roundness, densities, bricks)].copy()
    is_even = np.zeros(len(block.links), bool)
    is_even[bricks[:, NODE].astype(np.int64)] = bricks[:, IS_EVEN] > 0
    even_sites = bricks[is_even[bricks[:, NODE].astype(np.int64)], SITES].sum()
    return bricks, Evenness(float(even_sites), *_weigh_cuts(block.links, division, most, is_even))


def margins(bricks: Floats) -> Floats:
    """Return the boxes of even bricks, widened by their margins."""
    low, high = np.split(bricks[:, BOX:], 2, axis=1)
    spacing = ((high - low).prod(axis=1) / bricks[:, SITES])[:, None] ** (1 / low.shape[1])
    return np.hstack([low - _MARGIN * spacing, high + _MARGIN * spacing])


def are_inner(even: Floats, around: Floats) -> Bools:
    """Return which even bricks are inner.

    `around` has all that reach their margins, themselves too.
    """
    boxes, tree = margins(even), BoxTree(np.ascontiguousarray(around[:, BOX:]))
    covered, is_even = np.empty(len(even)), around[tree.numbers, IS_EVEN] > 0
    _cover(axes_of(boxes.shape[1] // 2), boxes, tree.boxes, tree.links, is_even, covered)
    return abs(covered - _volumes(boxes)) * even[:, SITES] < _UNCOVERED * _volumes(even[:, BOX:])


def _volumes(boxes: Floats) -> Floats:
    low, high = np.split(boxes, 2, axis=1)
    return (high - low).prod(axis=1)


@jit
def _divide(axes: Axes, block: Tree, found: Division) -> None:
    d, (records, boxes, links, _), rooms, sites = len(axes), block, found.rooms, found.sites
    for axis in range(d):  # random points end so far short of their block's cuts
        pad = (boxes[0, d + axis] - boxes[0, axis]) / max(len(records) - 1, 1)
        rooms[0, axis], rooms[0, d + axis] = boxes[0, axis] - pad, boxes[0, d + axis] + pad
    for node in range(len(links)):
        found.volumes[node] = 1.0
        for axis in range(d):
            found.volumes[node] *= rooms[node, d + axis] - rooms[node, axis]
        if is_leaf(links, node):
            sites[node] = _share(axes, records, links[node, START], links[node, STOP], found.shares)
            continue
        left, right, axis = node + 1, links[node + 1, NEXT], widest_axis(axes, boxes[node])
        for column in range(2 * d):
            rooms[left, column] = rooms[right, column] = rooms[node, column]
        rooms[left, d + axis] = rooms[right, axis] = (boxes[node, axis] + boxes[node, d + axis]) / 2
    for node in range(len(links) - 1, -1, -1):
        if not is_leaf(links, node):
            both = sites[node + 1] + sites[links[node + 1, NEXT]]
            sites[node] = both if diameter2(axes, boxes, node) > 0 else math.nan


@inline
def _share(axes: Axes, records: Floats, start: int, stop: int, shares: Floats) -> float:
    """Set each record's share of its site, and return the number of sites in the leaf."""
    d, sites, seen = len(axes), 0.0, 0
    for index in range(start, stop):
        # Each place sets two bits of `seen`, by its hash. So few need a search for their copies.
        mixed = scrambled(records[index, 0] + 0.0)
        bits = 1 << (mixed >> 47) | 1 << (mixed >> 41 & 63)
        shares[index], is_new, seen = records[index, d], bits & ~seen != 0, seen | bits
        for other in range(index if is_new else start, index):
            if distance2(axes, records[index], records[other]) == 0:
                shares[index] += records[other, d]
                shares[other] += records[index, d]
    for index in range(start, stop):
        shares[index] = records[index, d] / shares[index] if records[index, d] > 0 else math.nan
        sites += shares[index]
    return sites


@jit
def _find(
    axes: Axes, block: Tree, division: Division, roundness: float, densities: Floats, bricks: Floats
) -> int:
    links, sites, node, count = block.links, division.sites, 0, 0
    while node < len(links):
        if sites[node] <= _SURROUNDING_SITES and not densities[node] > 0:
            densities[node] = sites[node] / division.volumes[node]
        size = links[node, STOP] - links[node, START] if math.isnan(sites[node]) else sites[node]
        if size > BRICK_SITES:
            densities[node + 1] = densities[links[node + 1, NEXT]] = densities[node]
            node += 1
            continue
        is_even = _is_even(axes, block, division, node, densities[node], roundness)
        bricks[count, NODE], bricks[count, SITES], bricks[count, IS_EVEN] = node, size, is_even
        for column in range(2 * len(axes)):
            box = division.rooms if is_even else block.boxes
            bricks[count, BOX + column] = box[node, column]
        node, count = links[node, NEXT], count + 1
    return count


@helper
def _is_even(
    axes: Axes, block: Tree, division: Division, brick: int, around: float, roundness: float
) -> bool:
    d, room, box = len(axes), division.rooms[brick], block.boxes[brick]
    sites, volume = division.sites[brick], division.volumes[brick]
    if not (sites > 0 and 0 < volume < math.inf):
        return False
    own, limit = sites / volume, _UNEVEN_Z**2
    if own < around and deviance(sites, around * volume) > limit:
        return False
    for node in range(brick + 1, block.links[brick, NEXT]):
        if not deviance(division.sites[node], own * division.volumes[node]) <= limit:
            return False
    # By chance, one of its probes and slabs is rarely empty if each has room for so many sites.
    most = math.log((3**d + 2 * d) / thresholds.RARE) / max(own, around)
    for axis in range(d):
        slab = max(box[axis] - room[axis], room[d + axis] - box[d + axis])
        if slab * volume > most * (room[d + axis] - room[axis]):
            return False
    records = block.records[block.links[brick, START] : block.links[brick, STOP]]
    for probe in range(3**d):
        if _is_empty_around(axes, records, room, probe, most / roundness):
            return False
    return True


@inline
def _is_empty_around(axes: Axes, records: Floats, room: Floats, probe: int, most: float) -> bool:
    """Return whether a probe lies in a void: a corner of the room, or the middle of a part of it.

    The ball around it that holds no point is too large if the room's part of its cube is.
    """
    d, halves = len(axes), 0
    x = y = z = 0.0
    for axis in range(d):
        step, probe = probe % 3, probe // 3
        x, y, z = y, z, room[axis] + step * (room[d + axis] - room[axis]) / 2
        halves += step != 1
    radius2 = (most * 2.0**halves) ** (2 / d) / 4
    for index in range(len(records)):
        square = (records[index, d - 1] - z) ** 2
        square += (records[index, d - 2] - y) ** 2 if d > 1 else 0.0
        square += (records[index, d - 3] - x) ** 2 if d > 2 else 0.0
        if square < radius2:
            return False
    return True


@jit
def _weigh_cuts(
    links: Ints, division: Division, most: float, is_even: Bools
) -> tuple[float, float]:
    """Return Σ z² of the binomial counts on either side of the cuts, and the number of cuts."""
    sites, volumes, squares, cuts = division.sites, division.volumes, 0.0, 0.0
    for node in range(len(links) - 1, -1, -1):
        if BRICK_SITES < sites[node] <= most:
            is_even[node] = is_even[node + 1] and is_even[links[node + 1, NEXT]]
            if is_even[node]:
                share = volumes[node + 1] / volumes[node]
                variance = sites[node] * share * (1 - share)
                squares += (sites[node + 1] - sites[node] * share) ** 2 / variance
                cuts += 1
    return squares, cuts


@jit
def _cover(
    axes: Axes, asked: Floats, boxes: Floats, links: Ints, is_even: Bools, covered: Floats
) -> None:
    """Find how much of each box even bricks cover, or NaN if another brick has points in it."""
    d = len(axes)
    for row in range(len(asked)):
        node, covered[row] = 0, 0.0
        while node < len(links):
            shared, does_meet = 1.0, True
            for axis in range(d):
                side = min(asked[row, d + axis], boxes[node, d + axis])
                side -= max(asked[row, axis], boxes[node, axis])
                shared, does_meet = shared * side, does_meet & (side >= 0)
            if does_meet and is_leaf(links, node):
                covered[row] += shared if is_even[node] else math.nan
            node = node + 1 if does_meet else links[node, NEXT]
