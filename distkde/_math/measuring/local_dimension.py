"""The slope of the scaling curve at single points."""

from collections.abc import Iterable

import numpy as np

from distkde._math.jit import Axes, Floats, axes_of, jit, signed
from distkde._math.spatial.tree import (
    NEXT,
    START,
    STOP,
    WEIGHT,
    Tree,
    distance2,
    is_leaf,
    point_gap2,
)

RADIUS = 3.5  # in bandwidths


def local_dimension(records: Floats, trees: Iterable[Tree], bandwidth: float) -> Floats:
    """Return twice the kernel's mean of |u|² over other places, or NaN if there are none."""
    sums, places = np.zeros((len(records), 2)), np.ascontiguousarray(records[:, :WEIGHT])
    for tree in trees:
        _add_sums(axes_of(tree.ambient_dim), places, tree, bandwidth, sums)
    return 2 * sums[:, 1] / np.where(sums[:, 0] > 0, sums[:, 0], np.nan)


@jit
def _add_sums(axes: Axes, places: Floats, tree: Tree, bandwidth: float, sums: Floats) -> None:
    d, records, links = len(axes), tree.records, tree.links
    for index in range(len(places)):
        node, x = signed(0), places[index]
        while node < len(links):
            if point_gap2(axes, tree.boxes, node, x) > (RADIUS * bandwidth) ** 2:
                node = links[node, NEXT]
                continue
            if is_leaf(links, node):
                for member in range(links[node, START], links[node, STOP]):
                    square = distance2(axes, records[member], x) / bandwidth**2
                    if 0 < square <= RADIUS**2:
                        k = records[member, d] * np.exp(-square)
                        sums[index, 0] += k
                        sums[index, 1] += k * square
            node += 1
