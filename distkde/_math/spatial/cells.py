"""Trees whose points have a volume besides their weight, and whose nodes have the moments of both.

The order of the columns is part of the stored format.
"""

import numpy as np

from distkde._math.jit import Axes, Floats, Ints, Table, axes_of, inline, jit
from distkde._math.spatial.moments import measure, moment_count, pool
from distkde._math.spatial.tree import (
    NEXT,
    START,
    STOP,
    WEIGHT,
    Tree,
    ambient_dim_of,
    are_leaves,
    distance2,
    is_leaf,
)

# Of a point, after its coordinates. `share` is its part of its site's weight, and `log_ratio` is
# log(weight / volume).
_POINT_COLUMNS = ("weight", "volume", "share", "log_ratio", "on_edge")
POINT_WEIGHT, POINT_VOLUME, SHARE, LOG_RATIO, ON_EDGE = range(5)
# In place of 0 for ON_EDGE: all of its Voronoi region lies in the support.
UNCUT = -1.0
COLUMNS = len(_POINT_COLUMNS)
# Of a node. MASS is its total weight, and SPREAD the mean squared distance of that from its
# CENTROID. The moments of the volume follow that centroid.
MASS, SQUARED_MASS, VOLUME, SITES, SPREAD, CENTROID = range(6)
# A further column of the links, in a block that has inner bricks: for those, one more than their
# node in the whole block, and otherwise 0.
BRICK = NEXT + 1
# A block with bricks is small, so that opening it costs little.
_OUTLINE_NODES, _OUTLINE_NODES_WITH_BRICKS = 2048, 256


def points_of(tree: Tree) -> Table:
    """Return a view of the records, by `place` and the names of the other columns."""
    columns = [("place", float, (tree.ambient_dim,)), *((name, float) for name in _POINT_COLUMNS)]
    return tree.records.view(columns)[:, 0]


def with_volumes(records: Floats, volumes: Floats, shares: Floats, on_edge: Floats) -> Floats:
    own = np.empty((len(records), records.shape[1] + WEIGHT + COLUMNS))
    with np.errstate(divide="ignore", invalid="ignore"):  # points without weight are never summed
        log_ratio = np.log(records[:, WEIGHT] / volumes)
    _interleave(
        axes_of(ambient_dim_of(records)), records, (volumes, shares, log_ratio, on_edge), own
    )
    return own


@jit
def _interleave(axes: Axes, records: Floats, columns: tuple[Floats, ...], out: Floats) -> None:
    for row in range(len(records)):
        for at in range(len(axes) + POINT_VOLUME):
            out[row, at] = records[row, at]
        for at in range(len(columns)):
            out[row, len(axes) + POINT_VOLUME + at] = columns[at][row]


def measured(records: Floats, boxes: Floats, links: Ints, merges_copies: bool) -> Tree:
    d = boxes.shape[1] // 2
    tree = Tree(records, boxes, links, np.zeros((len(links), CENTROID + d + moment_count(d))))
    _measure_leaves(axes_of(d), tree, merges_copies)
    sum_upward(tree)
    return tree


def sum_upward(tree: Tree) -> None:
    """Set the moments of all other nodes from those of the leaves."""
    _sum_upward(axes_of(tree.ambient_dim), tree)


def outline(tree: Tree) -> Tree:
    """Return the largest nodes without any points, which is all that a distant query needs."""
    sides = np.subtract(*np.split(tree.boxes, 2, axis=1)[::-1])
    sizes, links = np.einsum("ij,ij->i", sides, sides), tree.links
    most = _OUTLINE_NODES_WITH_BRICKS if links.shape[1] > BRICK else _OUTLINE_NODES
    least = np.sort(sizes)[-most // 2] if len(sizes) > most else 0
    opened = np.flatnonzero((sizes > least) & ~are_leaves(links))
    kept = np.sort(np.concatenate([[0], opened + 1, links[opened + 1, NEXT]]))
    new_links = links[kept]
    new_links[:, :NEXT], new_links[:, NEXT] = 0, np.searchsorted(kept, links[kept, NEXT])
    return Tree(np.empty((0, 0)), tree.boxes[kept], new_links, tree.moments[kept])


@inline
def is_brick(tree: Tree, node: int) -> bool:
    return tree.links.shape[1] > BRICK and tree.links[node, BRICK] > 0


@inline
def has_points(tree: Tree, node: int) -> bool:
    return tree.links[node, STOP] > tree.links[node, START]


@inline
def squared_weight(weight: float, share: float, merges_copies: bool) -> float:
    """Return a row's squared weight.

    Merged copies are one draw, so together they have the square of their site's weight.
    """
    return weight * weight / share if merges_copies and share > 0 else weight * weight


@jit
def _measure_leaves(axes: Axes, tree: Tree, merges_copies: bool) -> None:
    d, links = len(axes), tree.links
    for node in range(len(links)):
        if not is_leaf(links, node):
            continue
        points, cell = tree.records[links[node, START] : links[node, STOP]], tree.moments[node]
        centroid = cell[CENTROID : CENTROID + d]
        cell[MASS] = measure(axes, points, d + POINT_WEIGHT, centroid)
        cell[VOLUME] = measure(axes, points, d + POINT_VOLUME, cell[CENTROID + d :])
        for index in range(len(points)):
            weight, share = points[index, d + POINT_WEIGHT], points[index, d + SHARE]
            if weight > 0:
                cell[SQUARED_MASS] += squared_weight(weight, share, merges_copies)
                cell[SITES] += share
                cell[SPREAD] += weight / cell[MASS] * distance2(axes, points[index], centroid)


@jit
def _sum_upward(axes: Axes, tree: Tree) -> None:
    links, moments, middle = tree.links, tree.moments, CENTROID + len(axes)
    for node in range(len(links) - 1, -1, -1):
        if is_leaf(links, node):
            continue
        cell, left, right = moments[node], moments[node + 1], moments[links[node + 1, NEXT]]
        for column in (MASS, SQUARED_MASS, VOLUME, SITES):
            cell[column] = left[column] + right[column]
        share = right[MASS] / cell[MASS] if cell[MASS] > 0 else 0.0
        pool(axes, left[CENTROID:], right[CENTROID:], share, cell[CENTROID:middle])
        between = (1 - share) * distance2(axes, left[CENTROID:], right[CENTROID:])
        cell[SPREAD] = left[SPREAD] + share * (right[SPREAD] - left[SPREAD] + between)
        share = right[VOLUME] / cell[VOLUME] if cell[VOLUME] > 0 else 0.0
        pool(axes, left[middle:], right[middle:], share, cell[middle:])
