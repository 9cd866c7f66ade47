"""In a large cloud, small regions are counted only where the tree's own nodes give cause."""

import math

import numpy as np

from distkde._math.jit import Bools, Floats, Ints, jit
from distkde._math.measuring.counts import deviance
from distkde._math.spatial.cells import MASS, SITES, SQUARED_MASS, VOLUME
from distkde._math.spatial.tree import NEXT, STOP, Tree


def are_suspect(block: Tree, rows: Ints, density: Floats, most: float, z: float) -> Bools:
    """Return for each row whether it lies in a small node that is `z` from the density.

    A small node has at most `most` sites.
    """
    found = np.zeros(len(rows), bool)
    _screen(block, rows, density, float(most), float(z * z), found)
    return found


@jit
def _screen(
    block: Tree, rows: Ints, density: Floats, most: float, limit: float, found: Bools
) -> None:
    links = block.links
    for at in range(len(rows)):
        node = 0
        while not found[at]:
            cell = block.moments[node]
            if cell[SITES] <= most:
                per_draw = cell[MASS] / cell[SQUARED_MASS]
                square = deviance(cell[MASS] * per_draw, density[at] * cell[VOLUME] * per_draw)
                found[at] = square > limit or math.isnan(square)
            if links[node, NEXT] == node + 1:
                found[at] |= cell[SITES] > most
                break
            node = node + 1 if rows[at] < links[node + 1, STOP] else links[node + 1, NEXT]
