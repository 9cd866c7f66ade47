"""The straight way from each place to the nearest disc of the rim."""

import math
from collections.abc import Sequence

import numpy as np

from distkde._math.edges.neighbourhoods import lengths_of
from distkde._math.jit import Axes, Floats, axes_of, inline, jit, signed
from distkde._math.spatial.blocks import TreeSource
from distkde._math.spatial.tree import (
    NEXT,
    ROW,
    START,
    STOP,
    Tree,
    as_records,
    build_tree,
    distance2,
    is_leaf,
    point_gap2,
)

_BLOCKS_AT_ONCE = 64


def chords(
    places: Floats, boxes: Floats, source: TreeSource, keys: Sequence[str], slack: float
) -> tuple[Floats, Floats]:
    """Return the distances, which are negative in front of a disc, and the outward directions.

    Each key holds the discs in one of the `boxes`. A place shares the disc of an earlier one that
    is within the share `slack` of its distance.
    """
    places, (count, d) = np.ascontiguousarray(places), places.shape
    nearest2, distances = np.full((2, count), np.inf)
    directions, (low, high) = np.zeros((count, d)), np.split(boxes, 2, axis=1)
    least, most = np.transpose([(each.min(), each.max()) if count else (0, 0) for each in places.T])
    gaps = lengths_of(np.maximum(np.maximum(low - most, least - high), 0))
    farthest = lengths_of(np.maximum(high - least, most - low)).min(initial=np.inf)
    order = np.argsort(gaps, kind="stable")[: np.count_nonzero(gaps <= farthest) * bool(count)]
    for start in range(0, len(order), _BLOCKS_AT_ONCE):
        if gaps[order[start]] ** 2 > nearest2.max():
            break
        discs = np.vstack([source.get(keys[at]).records for at in order[start:][:_BLOCKS_AT_ONCE]])
        tree = build_tree(as_records(discs[:, :d]))
        discs = discs[tree.records[:, ROW].astype(np.int64)]
        _approach(axes_of(d), tree, discs, places, slack**2, nearest2, distances, directions)
    return distances, directions


@jit
def _approach(
    axes: Axes,
    tree: Tree,
    discs: Floats,
    places: Floats,
    slack2: float,
    nearest2: Floats,
    distances: Floats,
    directions: Floats,
) -> None:
    """Set the way from each place to which a centre of these discs is nearer than any before."""
    links, best, searched, reach2 = tree.links, signed(0), signed(0), -1.0
    for row in range(len(places)):
        x = places[row]
        square = distance2(axes, discs[best], x)
        if distance2(axes, places[searched], x) > reach2:
            node, bound = signed(0), min(square, nearest2[row])
            while node < len(links):
                is_near = point_gap2(axes, tree.boxes, node, x) < bound
                if is_near and is_leaf(links, node):
                    for index in range(links[node, START], links[node, STOP]):
                        own = distance2(axes, tree.records[index], x)
                        if own < bound:
                            best, square, bound = index, own, own
                node = node + 1 if is_near else links[node, NEXT]
            searched, reach2 = row, slack2 * bound
        if square < nearest2[row]:
            nearest2[row] = square
            distances[row] = _way_to(axes, discs[best], x, square, directions[row])


@inline
def _way_to(axes: Axes, disc: Floats, x: Floats, square: float, direction: Floats) -> float:
    """Return the distance, and set the direction. `square` is that of the way to the centre."""
    d, depth = len(axes), 0.0
    for axis in range(d):
        depth += (disc[axis] - x[axis]) * disc[d + axis]
    aside2 = max(square - depth * depth, 1e-300)
    beyond2, bend = max(aside2 - disc[2 * d + 1] ** 2, 0.0), disc[2 * d]
    # This is the distance to the sphere of which the disc is a part, in a form that allows a plane.
    power = depth + bend * (square - beyond2)
    height = 2 * power / (1 + math.sqrt(abs(1 + 4 * bend * power)))
    if height < 0 and beyond2 < disc[2 * d + 1] ** 2:  # Between the discs, the edge goes on.
        beyond2 = 0.0
    distance = math.copysign(math.sqrt(height * height + beyond2), height)
    # The direction is the normal, turned aside by as much as the way misses the disc.
    turn = math.sqrt(beyond2 / aside2) / distance if beyond2 else 0.0
    straight = height / distance if beyond2 else 1.0
    for axis in range(d):
        normal = disc[d + axis]
        direction[axis] = straight * normal + turn * (disc[axis] - x[axis] - depth * normal)
    return distance
