"""The slope of the scaling curve at single points."""

from collections.abc import Iterable

import numpy as np

from distkde._math.jit import Axes, Floats, axes_of, jit, signed
from distkde._math.spatial.tree import NEXT, START, STOP, WEIGHT, Tree, gap2

RADIUS = 3.5  # in bandwidths


def local_dimension(records: Floats, trees: Iterable[Tree], bandwidth: float) -> Floats:
    """Twice the kernel's mean of |u|², without pairs at distance zero. NaN with no neighbours."""
    sums, corners = np.zeros((len(records), 2)), np.hstack([records[:, :WEIGHT]] * 2)
    for tree in trees:
        _add_sums(axes_of(tree.ambient_dim), corners, tree, bandwidth, sums)
    return 2 * sums[:, 1] / np.where(sums[:, 0] > 0, sums[:, 0], np.nan)


@jit
def _add_sums(axes: Axes, corners: Floats, tree: Tree, bandwidth: float, sums: Floats) -> None:
    d, records, links = len(axes), tree.records, tree.links
    for index in range(len(corners)):
        node = signed(0)
        while node < len(links):
            if gap2(axes, tree.boxes, node, corners, index) > (RADIUS * bandwidth) ** 2:
                node = links[node, NEXT]
                continue
            for member in range(
                links[node, START], links[node, STOP] * (links[node, NEXT] == node + 1)
            ):
                square = 0.0
                for axis in range(d):
                    square += ((records[member, axis] - corners[index, axis]) / bandwidth) ** 2
                if 0 < square <= RADIUS**2:
                    k = records[member, d] * np.exp(-square)
                    sums[index, 0] += k
                    sums[index, 1] += k * square
            node += 1
