"""The draws that a mixture is fitted to. They depend on their places, not on the blocks."""

from functools import partial
from typing import NamedTuple

import numpy as np

from distkde._math.jit import Floats
from distkde._math.mixture.frame import Frame, frame_of
from distkde._math.mixture.plain import Draws
from distkde._math.mixture.quadratics import feature_count
from distkde._math.selection.counts import ranks_of
from distkde._math.selection.pilot import Pilot
from distkde._math.spatial.blocks import Blocks
from distkde._math.spatial.tree import WEIGHT

_MOST_SITES, _MOST_VALUES = 2**16, 2**22
_RANK, _WEIGHT, _PLACE = range(3)


class Sample(NamedTuple):
    frame: Frame
    draws: Draws  # in random order
    draw_weight: float  # of the whole cloud, for each of them


def most_sites(dim: int, ambient_dim: int) -> int:
    return min(_MOST_SITES, _MOST_VALUES // max(feature_count(dim), ambient_dim))


def sample_of(pilot: Pilot, dim: int, merges_copies: bool) -> Sample | None:
    """None unless the points lie in a flat."""
    if not frame_of(pilot.sites, np.ones(len(pilot.sites)), dim):  # which needs no pass over all
        return None
    count, totals = most_sites(dim, pilot.blocks.ambient_dim), pilot.blocks.totals
    rows = pilot.over_blocks("tune-mixture", partial(_from_blocks, count), partial(_lowest, count))
    places, weights = rows[:, _PLACE:], rows[:, _WEIGHT] / totals.typical_weight
    # A rounded value stands for its whole step. Components would shrink onto the values.
    places = places + pilot.steps * np.random.default_rng(0).uniform(-0.5, 0.5, places.shape)
    if merges_copies:
        weights *= weights.sum() / (weights @ weights)
    if not (frame := frame_of(places, weights, dim)):
        return None
    return Sample(frame, Draws(frame.inward(places), weights), totals.weight / weights.sum())


def _from_blocks(count: int, blocks: Blocks) -> Floats:
    drawn = np.empty((0, _PLACE + blocks.ambient_dim))
    for tree in blocks:
        ranks, weights = ranks_of(tree.records[:, :WEIGHT]), tree.records[:, WEIGHT]
        limit = drawn[-1, _RANK] if len(drawn) == count else 1
        rows = np.flatnonzero((weights > 0) & (ranks <= limit))
        drawn = _lowest(
            count, drawn, np.c_[ranks[rows], weights[rows], tree.records[rows, :WEIGHT]]
        )
    return drawn


def _lowest(count: int, *parts: Floats) -> Floats:
    """The rows at one site become one."""
    rows = np.vstack(parts)
    _, first, site = np.unique(rows[:, _RANK], return_index=True, return_inverse=True)
    sites = rows[first[:count]]
    sites[:, _WEIGHT] = np.bincount(site, rows[:, _WEIGHT])[:count]
    return sites
