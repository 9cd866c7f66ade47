"""Sites drawn from all of the cloud's cells. A draw depends on their places, not on the blocks."""

from collections.abc import Callable
from functools import partial

import numpy as np

from distkde._math.jit import Floats, Table
from distkde._math.likelihood.fit.fitter import Fitter
from distkde._math.selection.counts import ranks_of
from distkde._math.selection.mass import Quadrature
from distkde._math.selection.pilot import Pilot
from distkde._math.spatial import cells
from distkde._math.spatial.blocks import Blocks

# The columns of a draw, after which come the places. The lowest keys are drawn.
_KEY, _SIZE, _VOLUME, _PLACE = range(4)


def on_edge(pilot: Pilot, open_fitter: Callable[[], Fitter], count: int) -> Floats:
    """The places of at most so many."""
    return _drawn(pilot, open_fitter, _is_on_edge, count, 0)[:, _PLACE:]


def quadrature(
    pilot: Pilot, open_fitter: Callable[[], Fitter], count: int, seed: int
) -> Quadrature:
    """Over the support: each site stands for its volume, over its chance to be drawn.

    This is priority sampling by weight (Duffield, Lund and Thorup, 2007).
    """
    drawn = _drawn(pilot, open_fitter, _site_weights, count + 1, seed)
    limit = drawn[count, _KEY] if len(drawn) > count else np.inf
    drawn = drawn[:count]
    chances = np.minimum(drawn[:, _SIZE] * limit, 1)
    # The total weight is known, which takes out the noise of the limit.
    scale = pilot.blocks.totals.weight / (drawn[:, _SIZE] / chances).sum()
    return Quadrature(drawn[:, _PLACE:], scale * drawn[:, _VOLUME] / chances)


def _is_on_edge(points: Table) -> Floats:
    return (points["on_edge"] > 0).astype(float)


def _site_weights(points: Table) -> Floats:
    return points["weight"] / points["share"]


def _drawn(
    pilot: Pilot,
    open_fitter: Callable[[], Fitter],
    size_of: Callable[[Table], Floats],
    count: int,
    seed: int,
) -> Floats:
    draw = partial(_from_blocks, open_fitter, size_of, count, seed)
    return pilot.over_blocks("tune-sites", draw, partial(_lowest, count))


def _from_blocks(
    open_fitter: Callable[[], Fitter],
    size_of: Callable[[Table], Floats],
    count: int,
    seed: int,
    blocks: Blocks,
) -> Floats:
    cloud, drawn = open_fitter().cloud, np.empty((0, _PLACE + blocks.ambient_dim))
    for block in {each for box in blocks.boxes for each in cloud.blocks_with_box(box)}:
        points = cells.points_of(cloud.whole(block))
        points = points[points["weight"] > 0]
        points = points[size_of(points) > 0]
        places, sizes = points["place"], size_of(points)
        keys, volumes = ranks_of(places, seed) / sizes, points["volume"] / points["share"]
        drawn = _lowest(count, drawn, np.c_[keys, sizes, volumes, places])
    return drawn


def _lowest(count: int, *parts: Floats) -> Floats:
    """The rows at one site are one draw."""
    rows = np.vstack(parts)
    rows = rows[np.unique(ranks_of(rows[:, _PLACE:]), return_index=True)[1]]
    return rows[np.argsort(rows[:, _KEY])[:count]]
