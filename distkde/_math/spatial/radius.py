"""The radius that holds so many neighbours. Its search walks the cloud as that of terms does."""

import math
from typing import NamedTuple

from distkde._math.jit import MOST_UNROLLED, Axes, Floats, flag, helper, inline, signed
from distkde._math.jit.simd import DOUBLES, if_at_most, load, total, zeros
from distkde._math.spatial import cells, scan
from distkde._math.spatial.cells import CENTROID, MASS, SITES, SPREAD
from distkde._math.spatial.paging import IS_LOADED, OVERVIEW, block_at, page, want
from distkde._math.spatial.terms import BRICK_SIZE, Search, is_small, is_small_brick
from distkde._math.spatial.tree import NEXT, START, STOP, diameter2, distance2, point_gap2

_REACH = 1.5  # of a kernel, in these radii: a scan that far will serve for its terms too


class _Ball(NamedTuple):
    """Sums within a radius: of weights and of sites, and of each times its squared distance."""

    weight: float
    weight_moment: float
    sites: float
    site_moment: float


@inline
def _plus(ball: _Ball, square: float, radius2: float, weight: float, sites: float) -> _Ball:
    is_in = square < radius2  # a factor, since a branch here is often mispredicted
    weight, sites = is_in * weight, is_in * sites
    return _Ball(
        ball.weight + weight,
        ball.weight_moment + weight * square,
        ball.sites + sites,
        ball.site_moment + sites * square,
    )


@helper
def _scanned_ball(found: scan.Scan, radius2: float) -> _Ball:
    row, count = scan.own_row(found)
    squares = found.members[row]
    weight = weight_moment = sites = site_moment = zeros(squares)
    for at in range(0, count, DOUBLES):
        square = load(squares, at)
        more_weight = if_at_most(square, radius2, load(found.members[scan.WEIGHT], at))
        more_sites = if_at_most(square, radius2, load(found.members[scan.SITES], at))
        weight, weight_moment = weight + more_weight, weight_moment + more_weight * square
        sites, site_moment = sites + more_sites, site_moment + more_sites * square
    return _Ball(total(weight), total(weight_moment), total(sites), total(site_moment))


@helper
def _ball(axes: Axes, search: Search, x: Floats, radius2: float, asks: bool) -> tuple[_Ball, bool]:
    """Return the sums, and whether no block was missing.

    Those that were are wanted if it `asks`.
    """
    if len(axes) > MOST_UNROLLED and search.scans:
        if not scan.covers(search.scan, radius2):
            scan.cover(search.scan, search.pages, radius2 * _REACH**2, 0.0, search.typical_weight)
        if scan.covers(search.scan, radius2):
            return _scanned_ball(search.scan, radius2), flag(True)
    d, pages, size2 = len(axes), search.pages, radius2 * (search.cell_size / 2) ** 2
    overview = tree = page(pages, OVERVIEW)
    block, node, resume = signed(OVERVIEW), signed(0), signed(0)
    ball, is_complete = _Ball(0.0, 0.0, 0.0, 0.0), True
    while node < len(tree.links) or block != OVERVIEW:
        if node == len(tree.links):
            tree, block, node = overview, signed(OVERVIEW), resume
            continue
        boxes, after, cell = tree.boxes, tree.links[node, NEXT], tree.moments[node]
        if point_gap2(axes, boxes, node, x) >= radius2 or not cell[MASS] > 0:
            node = after
            continue
        furthest2 = 0.0
        for axis in range(d):
            furthest2 += max(x[axis] - boxes[node, axis], boxes[node, d + axis] - x[axis]) ** 2
        is_summed = furthest2 < radius2 or is_small(axes, search, tree, node, size2)
        # A bandwidth is about half of this radius.
        is_summed = is_summed or is_small_brick(axes, tree, node, radius2 * (BRICK_SIZE / 2) ** 2)
        if is_summed:
            pass
        elif after > node + 1:
            after = node + 1
        elif block == OVERVIEW and pages[block_at(overview, node), IS_LOADED]:
            block, resume = block_at(overview, node), after
            tree, after = page(pages, block), signed(0)
        elif block != OVERVIEW and cells.has_points(tree, node):
            for index in range(tree.links[node, START], tree.links[node, STOP]):
                point = tree.records[index]
                weight, share = point[d + cells.POINT_WEIGHT], point[d + cells.SHARE]
                ball = _plus(ball, distance2(axes, point, x), radius2, weight, share)
        else:
            is_summed, is_complete = True, False
            if asks:
                want(pages, block_at(overview, node) if block == OVERVIEW else block)
        if is_summed:
            square = cell[SPREAD] + distance2(axes, cell[CENTROID:], x)
            ball = _plus(ball, square, radius2, cell[MASS], cell[SITES])
        node = after
    return ball, is_complete


@inline
def surely_holds(
    axes: Axes, search: Search, x: Floats, radius: float, weight: float, sites: float
) -> bool:
    """Return whether this radius holds twice `weight` and twice `sites`.

    It needs no more than is loaded.
    """
    ball, is_complete = _ball(axes, search, x, radius * radius, flag(False))
    return (
        is_complete
        and ball.weight - ball.weight_moment / radius**2 > 2 * weight
        and ball.sites - ball.site_moment / radius**2 > 2 * sites
    )


@helper
def radius_holding(
    axes: Axes, search: Search, x: Floats, amount: float, by_sites: bool, guess: float
) -> tuple[float, float]:
    """Return the R at which Σ wᵢ max(1 − |Xᵢ − x|²/R², 0) = amount, or MISSING; and its sites.

    `by_sites` puts one for each site in place of the weights. The sum is convex in 1/R², so
    Newton's method converges from above after its first step.
    """
    boxes = page(search.pages, OVERVIEW).boxes
    least2 = point_gap2(axes, boxes, signed(0), x)
    radius2 = guess * guess if guess > 0 else least2 + diameter2(axes, boxes, signed(0))
    for step in range(600):
        tried2, (ball, is_complete) = radius2, _ball(axes, search, x, radius2, flag(False))
        held = ball.sites if by_sites else ball.weight
        if held <= amount:
            radius2 = 4 * max(radius2, least2)
            continue
        radius2 = (ball.site_moment if by_sites else ball.weight_moment) / (held - amount)
        if radius2 == 0 or abs(radius2 / tried2 - 1) < 0.2 * search.cell_size**2:
            break
        if not is_complete and radius2 > tried2 and step > 20:
            break  # with whole blocks as cells, the steps may cycle
    if not is_complete:
        _ball(axes, search, x, tried2, flag(True))
        return scan.MISSING, 0.0
    return math.sqrt(radius2), ball.sites - ball.site_moment / radius2 if radius2 > 0 else 0.0
