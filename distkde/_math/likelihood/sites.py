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
from distkde._math.totals import Totals

# The columns of a draw, after which come the places. The lowest keys are drawn.
_KEY, _SIZE, _VOLUME, _PLACE = range(4)


def on_edge(pilot: Pilot, open_fitter: Callable[[], Fitter], count: int) -> Floats:
    """The places of at most so many."""
    return _drawn(pilot, open_fitter, _is_on_edge, count, 0)[:, _PLACE:]


def quadrature(
    pilot: Pilot, open_fitter: Callable[[], Fitter], draws: Totals, count: int, seed: int
) -> Quadrature:
    """Over the support: each site stands for its volume, over its chance to be drawn.

    This is priority sampling (Duffield, Lund and Thorup, 2007). Half goes by weight and half by
    sites, since a light site has as much volume as any.
    """
    size_of = partial(_weight_plus, draws.weight / draws.count)
    drawn = _drawn(pilot, open_fitter, size_of, count + 1, seed)
    if len(drawn) <= count:
        return Quadrature(drawn[:, _PLACE:], drawn[:, _VOLUME], drawn_share=1.0)
    drawn, limit = drawn[:count], drawn[count, _KEY]
    chances = np.minimum(drawn[:, _SIZE] * limit, 1)
    # The sum of all sizes is known, which takes out the noise of the limit.
    scale = 2 * draws.weight / (drawn[:, _SIZE] / chances).sum()
    return Quadrature(drawn[:, _PLACE:], scale * drawn[:, _VOLUME] / chances, count / draws.count)


def _is_on_edge(points: Table) -> Floats:
    return (points["on_edge"] > 0).astype(float)


def _weight_plus(mean_weight: float, points: Table) -> Floats:
    return points["weight"] / points["share"] + mean_weight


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
    drawn = np.empty((0, _PLACE + blocks.ambient_dim))
    for box in blocks.boxes:
        cloud = open_fitter().cloud  # anew, since it holds on to the blocks that it has loaded
        for points in map(cells.points_of, map(cloud.whole, cloud.blocks_with_box(box))):
            weighty = points[points["weight"] > 0]
            sites = weighty[size_of(weighty) > 0]
            places, sizes = sites["place"], size_of(sites)
            keys, volumes = ranks_of(places, seed) / sizes, sites["volume"] / sites["share"]
            drawn = _lowest(count, drawn, np.c_[keys, sizes, volumes, places])
    return drawn


def _lowest(count: int, *parts: Floats) -> Floats:
    """The rows at one site are one draw."""
    rows = np.vstack(parts)
    rows = rows[np.unique(ranks_of(rows[:, _PLACE:]), return_index=True)[1]]
    return rows[np.argsort(rows[:, _KEY])[:count]]
