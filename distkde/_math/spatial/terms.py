"""What lies around a query: the radius that holds so many neighbours, and the terms of its sums.

A *term* is a point or a cell. Terms are laid out a row for each quantity, to be loaded as vectors.
"""

import math
from typing import NamedTuple

from distkde._math.jit import Axes, Floats, Ints, flag, helper, inline, signed
from distkde._math.jit.simd import DOUBLES
from distkde._math.spatial import cells
from distkde._math.spatial.cells import CENTROIDS, MASS, SITES, SPREAD
from distkde._math.spatial.paging import (
    IS_LOADED,
    IS_WANTED,
    IS_WHOLE,
    OVERVIEW,
    address_of,
    block_at,
    page,
)
from distkde._math.spatial.tree import NEXT, START, STOP, Tree, diameter2, point_gap2

# Rows of the terms. Lengths are in bandwidths, and weights in typical weights.
WEIGHT, SQUARED_WEIGHT, VOLUME, SITE_COUNT, LOG_RATIO, DISTANCE2, OFFSETS = range(7)
# What a walk returns in place of a count.
MISSING, NO_ROOM = -1, -2
# Columns of the sums within a radius.
_WEIGHT, _WEIGHT_MOMENT, _SITES, _SITE_MOMENT = range(4)
BY_WEIGHT, BY_SITES = _WEIGHT, _SITES
_UNEVEN = 0.04


class Limits(NamedTuple):
    bounds: Floats  # the lower ones, and the upper ones
    least_bandwidth: float
    cap: float  # a term with this many times the weight expected that it has is background


class Cloud(NamedTuple):
    pages: Ints
    dim: int
    typical_weight: float
    cell_size: float  # the most, in bandwidths
    fewest_in_cell: float  # sites; a node with fewer is opened, however small
    limits: Limits


class Terms(NamedTuple):
    rows: Floats
    addresses: Ints  # of a cell's moments; 0 for a point


@inline
def _open_block(pages: Ints, overview: Tree, leaf: int, asks: bool) -> int:
    """The block's number, or MISSING."""
    block = block_at(overview, leaf)
    if pages[block, IS_LOADED]:
        return block
    _ask(pages, block, asks)
    return MISSING


@inline
def _ask(pages: Ints, block: int, asks: bool) -> None:
    if asks:
        pages[block, IS_WANTED] = max(pages[block, IS_WANTED], 1)


@inline
def _is_cell(axes: Axes, cloud: Cloud, tree: Tree, node: int, size2: float) -> bool:
    own2 = diameter2(axes, tree.boxes, node)
    return own2 == 0 or (own2 <= size2 and tree.moments[node, SITES] >= cloud.fewest_in_cell)


@inline
def _room(d: int, cloud: Cloud, moments: Floats, holds_own: bool) -> float:
    """The share of the squared size that a cell may have: less if its weight is uneven."""
    if holds_own or d > cells.MOST_CELL_AXES:
        return 0.0 if holds_own else 1.0
    apart2 = spread = 0.0
    for axis in range(d):
        apart2 += (moments[CENTROIDS + axis] - moments[cells.volume_centroid(d) + axis]) ** 2
        spread += moments[cells.covariance_entry(d, axis, axis)]
    # Against the volume, by its centroid and by its spread. Few points are uneven by chance.
    uneven = (apart2 + (spread - moments[SPREAD]) ** 2 / (2 * spread + 1e-300)) / (spread + 1e-300)
    return 1 / 64 if uneven > _UNEVEN + 2 * cloud.typical_weight / moments[MASS] else 1.0


@inline
def _count(distance2: float, radius2: float, weight: float, sites: float, sums: Floats) -> None:
    is_in = distance2 < radius2
    sums[_WEIGHT] += is_in * weight
    sums[_WEIGHT_MOMENT] += is_in * weight * distance2
    sums[_SITES] += is_in * sites
    sums[_SITE_MOMENT] += is_in * sites * distance2


@helper
def _sum_within(
    axes: Axes, cloud: Cloud, x: Floats, radius2: float, asks: bool, sums: Floats
) -> bool:
    """Weights and sites, and their squared distances. False if it had to make do with cells."""
    d, pages, size2 = len(axes), cloud.pages, radius2 * (cloud.cell_size / 2) ** 2
    overview = tree = page(pages, OVERVIEW)
    block, node, resume, is_complete = signed(OVERVIEW), signed(0), signed(0), True
    sums[0] = sums[1] = sums[2] = sums[3] = 0
    while True:
        if node == len(tree.links):
            if block == OVERVIEW:
                return is_complete
            tree, block, node = overview, signed(OVERVIEW), resume
            continue
        boxes, after, moments = tree.boxes, tree.links[node, NEXT], tree.moments[node]
        if point_gap2(axes, boxes, node, x) >= radius2 or not moments[MASS] > 0:
            node = after
            continue
        furthest2 = 0.0
        for axis in range(d):
            furthest2 += max(x[axis] - boxes[node, axis], boxes[node, d + axis] - x[axis]) ** 2
        if furthest2 >= radius2 and not _is_cell(axes, cloud, tree, node, size2):
            if after > node + 1:
                node += 1
                continue
            if block == OVERVIEW:
                opened = _open_block(pages, overview, node, asks)
                if opened != MISSING:
                    tree, block, node, resume = page(pages, opened), opened, signed(0), after
                    continue
            elif pages[block, IS_WHOLE]:
                for index in range(tree.links[node, START], tree.links[node, STOP]):
                    point, distance2 = tree.records[index], 0.0
                    for axis in range(d):
                        distance2 += (point[axis] - x[axis]) ** 2
                    weight, share = point[d + cells.POINT_WEIGHT], point[d + cells.SHARE]
                    _count(distance2, radius2, weight, share, sums)
                node = after
                continue
            else:
                _ask(pages, block, asks)
            is_complete = False
        distance2 = moments[SPREAD]
        for axis in range(d):
            distance2 += (moments[CENTROIDS + axis] - x[axis]) ** 2
        _count(distance2, radius2, moments[MASS], moments[SITES], sums)
        node = after


@helper
def radius_holding(
    axes: Axes, cloud: Cloud, x: Floats, by: int, amount: float, guess: float, sums: Floats
) -> float:
    """The R at which Σ max(1 − d²/R², 0), by weight or by sites, is `amount`; or MISSING.

    The sum is convex in 1/R², so after the first of Newton's steps they all come from above.
    """
    overview = page(cloud.pages, OVERVIEW)
    least2 = point_gap2(axes, overview.boxes, signed(0), x)
    radius2 = guess * guess if guess > 0 else least2 + diameter2(axes, overview.boxes, signed(0))
    used2, is_complete = radius2, True
    for _ in range(600):
        used2, is_complete = radius2, _sum_within(axes, cloud, x, radius2, flag(False), sums)
        if sums[by] <= amount:
            radius2 = 4 * max(radius2, least2)
            continue
        radius2 = sums[by + 1] / (sums[by] - amount)
        if radius2 == 0 or abs(radius2 / used2 - 1) < 0.2 * cloud.cell_size**2:
            break
        if not is_complete and radius2 > used2 and _ > 20:
            break  # on coarse cells the steps may go round
    if is_complete:
        return math.sqrt(radius2)
    _sum_within(axes, cloud, x, used2, flag(True), sums)
    return MISSING


@inline
def sites_within(sums: Floats, radius: float) -> float:
    """From the last sums, which must be for about that radius."""
    return sums[_SITES] - sums[_SITE_MOMENT] / radius**2 if radius > 0 else 0.0


@helper
def gather_terms(
    axes: Axes, cloud: Cloud, x: Floats, h: float, reach: float, opens_own: bool, terms: Terms
) -> int:
    """Those within `reach` bandwidths. Returns their count, padded to whole vectors."""
    d, pages, (rows, addresses) = len(axes), cloud.pages, terms
    reach2, size2 = (reach * h) ** 2, (cloud.cell_size * h) ** 2
    per_weight, per_length, per_volume = 1 / cloud.typical_weight, 1 / h, h**-cloud.dim
    log_unit = cloud.dim * math.log(h) - math.log(cloud.typical_weight)
    overview = tree = page(pages, OVERVIEW)
    block, node, resume, count = signed(OVERVIEW), signed(0), signed(0), signed(0)
    is_complete = True
    while node < len(tree.links) or block != OVERVIEW:
        if node == len(tree.links):
            tree, block, node = overview, signed(OVERVIEW), resume
            continue
        after, moments = tree.links[node, NEXT], tree.moments[node]
        gap2 = point_gap2(axes, tree.boxes, node, x)
        if gap2 >= reach2 or not moments[MASS] > 0:
            pass
        elif count + 3 * DOUBLES > len(addresses):
            return NO_ROOM
        elif _is_cell(axes, cloud, tree, node, size2) and _is_cell(
            axes, cloud, tree, node, size2 * _room(d, cloud, moments, opens_own and gap2 == 0)
        ):
            distance2 = 0.0
            for axis in range(d):
                offset = (moments[CENTROIDS + axis] - x[axis]) * per_length
                rows[OFFSETS + axis, count] = offset
                distance2 += offset * offset
            rows[WEIGHT, count], rows[DISTANCE2, count] = moments[MASS] * per_weight, distance2
            rows[SQUARED_WEIGHT, count] = moments[cells.SQUARED_MASS] * per_weight * per_weight
            rows[VOLUME, count] = moments[cells.VOLUME] * per_volume
            rows[LOG_RATIO, count] = math.log(moments[MASS] / moments[cells.VOLUME]) + log_unit
            rows[SITE_COUNT, count] = moments[SITES]
            addresses[count] = address_of(tree.moments, node)
            count += 1
        elif after > node + 1:
            after = node + 1
        elif block == OVERVIEW:
            opened = _open_block(pages, overview, node, flag(True))
            if opened != MISSING:
                tree, block, after, resume = page(pages, opened), opened, signed(0), after
            is_complete &= opened != MISSING
        elif not pages[block, IS_WHOLE]:
            _ask(pages, block, flag(True))
            is_complete = False
        else:
            for index in range(tree.links[node, START], tree.links[node, STOP]):
                point, distance2 = tree.records[index], 0.0
                for axis in range(d):
                    offset = (point[axis] - x[axis]) * per_length
                    rows[OFFSETS + axis, count] = offset
                    distance2 += offset * offset
                weight = point[d + cells.POINT_WEIGHT] * per_weight
                rows[WEIGHT, count], rows[SQUARED_WEIGHT, count] = weight, weight * weight
                rows[VOLUME, count] = point[d + cells.POINT_VOLUME] * per_volume
                rows[LOG_RATIO, count] = point[d + cells.LOG_RATIO] + log_unit
                rows[SITE_COUNT, count], rows[DISTANCE2, count] = point[d + cells.SHARE], distance2
                addresses[count] = 0
                count += (distance2 < reach * reach) & (weight > 0)
        node = after
    while count % DOUBLES:
        for row in range(OFFSETS + d):
            rows[row, count] = 0
        addresses[count] = 0
        count += 1
    return count if is_complete else MISSING
