"""What the cells hold of a site."""

import numpy as np

from distkde._math.jit import Axes, Bools, Floats, Ints, axes_of, inline, jit, signed
from distkde._math.spatial import cells
from distkde._math.spatial.paging import IS_LOADED, OVERVIEW, Pager, block_at, page, want
from distkde._math.spatial.tree import NEXT, START, STOP, distance2, point_gap2

_MISSING = -1.0


def uncut_volumes(cloud: Pager, sites: Floats) -> Floats:
    """Return the volumes of the sites that are known to be `UNCUT`, and 0 for the others."""
    sites, found = np.ascontiguousarray(sites), np.zeros(len(sites))

    def attempt(pages: Ints, rows: Ints) -> Bools:
        _look_up(axes_of(sites.shape[1]), pages, sites, rows, found)
        return found[rows] != _MISSING

    cloud.run(len(sites), attempt)
    return found


@jit
def _look_up(axes: Axes, pages: Ints, sites: Floats, rows: Ints, found: Floats) -> None:
    overview = page(pages, OVERVIEW)
    for row in rows:
        node, found[row] = signed(0), 0.0
        while node < len(overview.links) and found[row] == 0:
            holds, after = (
                point_gap2(axes, overview.boxes, node, sites[row]) == 0,
                overview.links[node, NEXT],
            )
            if holds and after == node + 1:
                found[row] = _in_block(axes, pages, block_at(overview, node), sites[row])
            node = node + 1 if holds else after


@inline
def _in_block(axes: Axes, pages: Ints, block: int, site: Floats) -> float:
    d, tree, node = len(axes), page(pages, block), signed(0)
    while pages[block, IS_LOADED]:
        if node == len(tree.links):
            return 0.0
        after = tree.links[node, NEXT]
        holds = point_gap2(axes, tree.boxes, node, site) == 0 and not cells.is_brick(tree, node)
        if holds and after == node + 1:
            if not cells.has_points(tree, node):
                break
            for index in range(tree.links[node, START], tree.links[node, STOP]):
                point = tree.records[index]
                if distance2(axes, point, site) == 0 and point[d + cells.POINT_WEIGHT] > 0:
                    is_uncut = point[d + cells.ON_EDGE] == cells.UNCUT
                    return is_uncut * point[d + cells.POINT_VOLUME] / point[d + cells.SHARE]
        node = node + 1 if holds else after
    want(pages, block)
    return _MISSING
