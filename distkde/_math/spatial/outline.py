"""The rings of a polygon as a `Tree`, so that a search costs little however many corners they have.

Its records are the corners, ring by ring, with the first of each repeated. The inside lies to the
left. A node is a *chain*, from the corner `START` to the corner `STOP`, or else several whole
rings, and then both are 0. Its one moment is its *sliver*: the signed area between it and its
chord.
"""

import math
from collections.abc import Sequence

import numpy as np

from distkde._math.jit import Bools, Floats, Ints, helper, inline, jit
from distkde._math.jit.algebra import norm
from distkde._math.spatial.boxes import enclose_children
from distkde._math.spatial.tree import (
    NEXT,
    START,
    STOP,
    Tree,
    diameter2,
    enclose,
    is_leaf,
    point_gap2,
)

NO_OUTLINE = Tree(np.empty((0, 0)), np.empty((0, 0)), np.empty((0, 0), np.int64), np.empty((0, 0)))
MOST_EDGES = 2048
_LEAF_EDGES = 8
# Off every lattice, so that no place lies exactly on an edge that is gathered for it.
_NUDGE = (0.6180339e-9, 0.7861513e-9)
# On the globe, in its radii. Near the far side, a map about a place tears.
_FARTHEST, _COARSEST = 1.8, 0.1


def build_outline(rings: Sequence[Floats]) -> Tree:
    """Return the tree of those rings.

    With three coordinates they lie on a sphere about the origin, and are seen from outside.
    """
    corners, links = np.vstack(rings), list[list[int]]()
    starts = np.cumsum([0, *map(len, rings)])

    def add_chain(start: int, stop: int) -> None:
        links.append(node := [start, stop, 0])
        if stop - start > _LEAF_EDGES:
            add_chain(start, middle := (start + stop) // 2)
            add_chain(middle, stop)
        node[NEXT] = len(links)

    def add_rings(which: Ints) -> None:
        if len(which) == 1:
            return add_chain(int(starts[which[0]]), int(starts[which[0] + 1]) - 1)
        links.append(node := [0, 0, 0])
        places = corners[starts[which]]
        for half in np.array_split(which[places[:, np.ptp(places, axis=0).argmax()].argsort()], 2):
            add_rings(half)
        node[NEXT] = len(links)
        return None

    add_rings(np.arange(len(rings)))
    boxes, slivers = np.empty((len(links), 2 * corners.shape[1])), np.zeros((len(links), 1))
    _summarise(outline := Tree(corners, boxes, np.array(links, np.int64), slivers))
    return outline


def encloses(outline: Tree, places: Floats) -> Bools:
    """Return which places of the plane are enclosed.

    A place on the outline may fall on either side.
    """
    found = np.empty(len(places), bool)
    _count_crossings(outline, np.ascontiguousarray(places), found)
    return found


def nearest_on(outline: Tree, places: Floats, reach: float = math.inf) -> Floats:
    """Return the nearest place of the outline, or NaN if that is beyond the reach."""
    found = np.full(places.shape, np.nan)
    _find_nearest(outline, np.ascontiguousarray(places), float(reach), found)
    return found


@inline
def _triangle_area(a: Floats, b: Floats, c: Floats) -> float:
    if len(a) == 2:
        return ((b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0])) / 2
    volume = 0.0
    for x in range(3):
        y, z = (x + 1) % 3, (x + 2) % 3
        volume += a[x] * ((b[y] - a[y]) * (c[z] - a[z]) - (b[z] - a[z]) * (c[y] - a[y]))
    return volume / (2 * norm(a))


@jit
def _summarise(outline: Tree) -> None:
    corners, boxes, links, slivers = outline
    for node in range(len(links) - 1, -1, -1):
        start, stop = links[node, START], links[node, STOP]
        if is_leaf(links, node):
            enclose(corners[0], corners, start, stop + 1, boxes, node)
            for at in range(start, stop):
                slivers[node, 0] += _triangle_area(corners[start], corners[at], corners[at + 1])
            continue
        left, right = node + 1, links[node + 1, NEXT]
        slivers[node, 0] = slivers[left, 0] + slivers[right, 0]
        slivers[node, 0] += _triangle_area(
            corners[start], corners[links[left, STOP]], corners[stop]
        )
        enclose_children(boxes, links, node)


@jit
def _count_crossings(outline: Tree, places: Floats, is_odd: Bools) -> None:
    """Count the edges that a ray along x crosses.

    A chain that lies wholly ahead is crossed as its chord is.
    """
    corners, boxes, links, _ = outline
    for row in range(len(places)):
        x, y, node, is_odd[row] = places[row, 0], places[row, 1], 0, False
        while node < len(links):
            start, stop, after = links[node, START], links[node, STOP], links[node, NEXT]
            if boxes[node, 1] > y or boxes[node, 3] <= y or boxes[node, 2] < x:
                pass
            elif boxes[node, 0] > x:
                is_odd[row] ^= (corners[start, 1] > y) != (corners[stop, 1] > y)
            elif after > node + 1:
                after = node + 1
            else:
                for at in range(start, stop):
                    a, b = corners[at], corners[at + 1]
                    if (a[1] > y) != (b[1] > y):
                        is_odd[row] ^= a[0] + (y - a[1]) / (b[1] - a[1]) * (b[0] - a[0]) > x
            node = after


@inline
def _foot(a: Floats, b: Floats, x: Floats) -> tuple[float, float]:
    """Return the share of the way from a to b that is nearest, and its squared distance."""
    along = length2 = square = 0.0
    for axis in range(len(x)):
        along += (x[axis] - a[axis]) * (b[axis] - a[axis])
        length2 += (b[axis] - a[axis]) ** 2
    share = min(max(along / (length2 + 1e-300), 0.0), 1.0)
    for axis in range(len(x)):
        square += (a[axis] - x[axis] + share * (b[axis] - a[axis])) ** 2
    return share, square


@jit
def _find_nearest(outline: Tree, places: Floats, reach: float, found: Floats) -> None:
    (corners, boxes, links, _), edge = outline, 0
    for row in range(len(places)):
        # The edge that was nearest to the place before rules out most of the others.
        x, node = places[row], 0
        least = min(_foot(corners[edge], corners[edge + 1], x)[1], reach * reach)
        while node < len(links):
            is_near = point_gap2(x, boxes, node, x) < least
            if is_near and is_leaf(links, node):
                for at in range(links[node, START], links[node, STOP]):
                    square = _foot(corners[at], corners[at + 1], x)[1]
                    if square < least:
                        least, edge = square, at
            node = node + 1 if is_near else links[node, NEXT]
        share, square = _foot(corners[edge], corners[edge + 1], x)
        if square <= reach * reach:
            for axis in range(len(x)):
                step = corners[edge + 1, axis] - corners[edge, axis]
                found[row, axis] = corners[edge, axis] + share * step


@helper
def gather_edges(
    outline: Tree, x: Floats, axes: Floats, unit: float, reach: float, detail: float, edges: Floats
) -> int:
    """List the edges in reach as rows (x₀, y₀, x₁, y₁) along two axes, and return their number.

    Lengths are in that unit. A chain that is smaller than the `detail` becomes its chord, and a
    triangle with the area of its sliver; but not if it is so near that those might pass over the
    place. The globe is mapped as by Lambert, which keeps areas.
    """
    corners, boxes, links, slivers = outline
    d, reach, detail, turn = len(x), reach * unit, detail * unit, 1.0
    if d == 3 and len(links):
        reach, detail = min(reach, _FARTHEST * norm(x)), min(detail, _COARSEST * norm(x))
        turn = 0.0
        for a in range(3):
            b, c = (a + 1) % 3, (a + 2) % 3
            turn += x[a] * (axes[0, b] * axes[1, c] - axes[0, c] * axes[1, b])
    count, node, is_crowded = 0, 0, False
    while node < len(links):
        if count + _LEAF_EDGES > len(edges):
            count, node, detail, is_crowded = 0, 0, 2 * detail, True
        box, start, stop, after = (
            boxes[node],
            links[node, START],
            links[node, STOP],
            links[node, NEXT],
        )
        size2, gap2 = diameter2(x, boxes, node), point_gap2(x, boxes, node, x)
        if gap2 >= reach * reach:
            pass
        elif size2 < detail * detail and (size2 < 4 * gap2 or is_crowded):
            if start < stop:
                count = _add_edge(corners[start], corners[stop], x, axes, unit, turn, edges, count)
            # The middle of its box, from the opposite corners.
            _add_edge(box[:d], box[d:], x, axes, unit, turn, edges, count)
            count = _as_triangle(slivers[node, 0] / unit**2, edges, count)
        elif after > node + 1:
            after = node + 1
        else:
            for at in range(start, stop):
                count = _add_edge(corners[at], corners[at + 1], x, axes, unit, turn, edges, count)
        node = after
    return count


@inline
def _add_edge(
    a: Floats, b: Floats, x: Floats, axes: Floats, unit: float, turn: float, edges: Floats, at: int
) -> int:
    """Add an edge, and return the new count.

    Axes that `turn` the wrong way mirror it, so it is reversed.
    """
    first = 0 if turn > 0 else 2
    edges[at, first], edges[at, first + 1] = _mapped(a, x, axes, unit)
    edges[at, 2 - first], edges[at, 3 - first] = _mapped(b, x, axes, unit)
    return at + 1


@inline
def _mapped(corner: Floats, x: Floats, axes: Floats, unit: float) -> tuple[float, float]:
    u = v = square = 0.0
    for axis in range(len(x)):
        offset = corner[axis] - x[axis]
        u, v, square = u + offset * axes[0, axis], v + offset * axes[1, axis], square + offset**2
    factor = 1 / unit
    if len(x) == 3:
        factor /= math.sqrt(max(1 - square / (2 * norm(x)) ** 2, 1e-6))
    return u * factor + _NUDGE[0], v * factor + _NUDGE[1]


@inline
def _as_triangle(area: float, edges: Floats, at: int) -> int:
    """Replace that edge by three around its middle, and return the new count."""
    if abs(area) < 1e-7:
        return at
    x, y = (edges[at, 0] + edges[at, 2]) / 2, (edges[at, 1] + edges[at, 3]) / 2
    half = math.sqrt(abs(area) / 3)
    rise = math.copysign(half, area)
    for side, (u, v) in enumerate(((-half, -rise), (half, -rise), (0.0, 2 * rise))):
        edges[at + side, 0] = edges[at + (side + 2) % 3, 2] = x + u
        edges[at + side, 1] = edges[at + (side + 2) % 3, 3] = y + v
    return at + 3


@inline
def share_left(hidden: float) -> float:
    """Return the share of a mass that the outline holds, from that `hidden` in its edges' shadows.

    An edge's shadow is all that lies behind it. It counts as negative if the edge is seen from
    outside, so the sum is negative for a place that rounding has put there.
    """
    return min(max(-hidden if hidden < -1e-3 else 1 - hidden, 1e-4), 1.0)
