"""A block with its volumes, and at every node the moments by which it can be summed as one cell."""

import numpy as np

from distkde._math.jit import Axes, Floats, axes_of, in_both, inline, jit
from distkde._math.spatial.tree import NEXT, START, STOP, WEIGHT, Tree

# A covariance grows with the square of the dimension. With more axes, cells are kept very small.
MOST_CELL_AXES = 12
# Columns of a point, after its coordinates. SHARE is of its site, by weight.
POINT_WEIGHT, POINT_VOLUME, SHARE, LOG_RATIO, ON_EDGE = range(5)
# Columns of a node. Then come the centroids of weight and of volume, and the volume's covariance.
MASS, SQUARED_MASS, VOLUME, SITES, SPREAD, CENTROIDS = range(6)
_OUTLINE_NODES = 2048


@in_both
def volume_centroid(d: int) -> int:
    return CENTROIDS + d


@in_both
def covariance_entry(d: int, row: int, column: int) -> int:
    high, low = max(row, column), min(row, column)
    return CENTROIDS + 2 * d + high * (high + 1) // 2 + low


@in_both
def moment_count(d: int) -> int:
    return covariance_entry(d, d, 0) if d <= MOST_CELL_AXES else CENTROIDS + 2 * d


def with_volumes(block: Tree, volumes: Floats, shares: Floats, on_edge: Floats) -> Tree:
    d, weights = block.ambient_dim, block.records[:, WEIGHT]
    points = np.empty((len(weights), d + ON_EDGE + 1))
    points[:, :d], own = block.records[:, :d], points[:, d:]
    own[:, POINT_WEIGHT], own[:, POINT_VOLUME], own[:, SHARE] = weights, volumes, shares
    with np.errstate(divide="ignore", invalid="ignore"):  # points without weight are never summed
        own[:, LOG_RATIO], own[:, ON_EDGE] = np.log(weights / volumes), on_edge
    tree = Tree(points, block.boxes, block.links, np.zeros((len(block.links), moment_count(d))))
    _measure_leaves(axes_of(d), tree, np.zeros((1, moment_count(d))))
    sum_upward(tree)
    return tree


def sum_upward(tree: Tree) -> None:
    """From the moments of the leaves, those of all other nodes."""
    _sum_upward(axes_of(tree.ambient_dim), tree)


def outline(tree: Tree) -> Tree:
    """The largest nodes, without any points: what a distant query needs of a block."""
    sides = np.subtract(*np.split(tree.boxes, 2, axis=1)[::-1])
    sizes, links = np.einsum("ij,ij->i", sides, sides), tree.links
    least = np.sort(sizes)[-_OUTLINE_NODES // 2] if len(sizes) > _OUTLINE_NODES else 0
    opened = np.flatnonzero((sizes > least) & (links[:, NEXT] > np.arange(len(links)) + 1))
    kept = np.sort(np.concatenate([[0], opened + 1, links[opened + 1, NEXT]]))
    new_links = np.zeros((len(kept), 3), np.int64)
    new_links[:, NEXT] = np.searchsorted(kept, links[kept, NEXT])
    return Tree(np.empty((0, 0)), tree.boxes[kept], new_links, tree.moments[kept])


@inline
def _absorb(d: int, whole: Floats, part: Floats) -> None:
    """Offsets between centroids keep those of identical points exact."""
    if not part[MASS] > 0:
        return
    mass, volume = whole[MASS] + part[MASS], whole[VOLUME] + part[VOLUME]
    by_mass, by_volume = part[MASS] / mass, part[VOLUME] / volume
    centre, distance2 = volume_centroid(d), 0.0
    for row in range(d if d <= MOST_CELL_AXES else 0):
        for column in range(row + 1):
            at = covariance_entry(d, row, column)
            between = (part[centre + row] - whole[centre + row]) * (
                part[centre + column] - whole[centre + column]
            )
            whole[at] += by_volume * (part[at] - whole[at] + (1 - by_volume) * between)
    for axis in range(d):
        step = part[CENTROIDS + axis] - whole[CENTROIDS + axis]
        distance2 += step * step
        whole[CENTROIDS + axis] += by_mass * step
        whole[centre + axis] += by_volume * (part[centre + axis] - whole[centre + axis])
    whole[SPREAD] += by_mass * (part[SPREAD] - whole[SPREAD] + (1 - by_mass) * distance2)
    whole[MASS], whole[VOLUME] = mass, volume
    whole[SQUARED_MASS] += part[SQUARED_MASS]
    whole[SITES] += part[SITES]


@jit
def _measure_leaves(axes: Axes, tree: Tree, scratch: Floats) -> None:
    d, (points, _, links, moments), one = len(axes), tree, scratch[0]
    for node in range(len(links)):
        is_leaf = links[node, NEXT] == node + 1
        for index in range(links[node, START], links[node, STOP] * is_leaf):
            one[MASS], one[VOLUME] = (
                points[index, d + POINT_WEIGHT],
                points[index, d + POINT_VOLUME],
            )
            one[SQUARED_MASS], one[SITES] = one[MASS] ** 2, points[index, d + SHARE]
            for axis in range(d):
                one[CENTROIDS + axis] = one[volume_centroid(d) + axis] = points[index, axis]
            _absorb(d, moments[node], one)


@jit
def _sum_upward(axes: Axes, tree: Tree) -> None:
    links, moments = tree.links, tree.moments
    for node in range(len(links) - 1, -1, -1):
        if links[node, NEXT] > node + 1:
            for column in range(moments.shape[1]):
                moments[node, column] = 0
            _absorb(len(axes), moments[node], moments[node + 1])
            _absorb(len(axes), moments[node], moments[links[node + 1, NEXT]])
