"""The nearest sites of a few places, as by `Cloud.nearest_others`, but a block at a time."""

import numpy as np
from scipy.spatial.distance import cdist

from distkde._math.jit import Floats
from distkde._math.spatial.blocks import Blocks
from distkde._math.spatial.tree import WEIGHT

_PLACES_AT_ONCE = 16


def nearest_in(places: Floats, count: int, blocks: Blocks) -> Floats:
    """Return the nearest sites in those blocks, by place, neighbour and axis."""
    found = np.full((len(places), count, places.shape[1]), np.nan)
    for tree in blocks:
        sites = tree.records[tree.records[:, WEIGHT] > 0, :WEIGHT]
        for start in range(0, len(places), _PLACES_AT_ONCE):
            batch = slice(start, start + _PLACES_AT_ONCE)
            squares = cdist(places[batch], sites, "sqeuclidean")
            for place, own, known in zip(places[batch], squares, found[batch], strict=True):
                _admit(place, sites, own, known)
    return found


def nearest_of(places: Floats, first: Floats, second: Floats) -> Floats:
    """Return the nearest sites among two results of `nearest_in`."""
    found = first.copy()
    for place, sites, known in zip(places, second, found, strict=True):
        _admit(place, sites, _squares(place, sites), known)
    return found


def _squares(place: Floats, sites: Floats) -> Floats:
    return cdist(place[None], sites, "sqeuclidean")[0]


def _admit(place: Floats, sites: Floats, squares: Floats, known: Floats) -> None:
    """Merge nearer sites into `known`, in which NaN stands for none."""
    count, known_squares = len(known), _squares(place, known)
    rows = np.flatnonzero((squares > 0) & (squares <= np.fmin(known_squares[-1], np.inf)))
    if not len(rows):
        return
    squares = np.r_[known_squares, squares[rows]]
    # Sites at so many distinct distances are enough, however many copies they have.
    levels = np.unique(squares)
    kept = np.flatnonzero(squares <= np.fmin(levels[:count][-1], np.inf))
    sites = np.r_[known[kept[kept < count]], sites[rows[kept[kept >= count] - count]]]
    has_ties = len(kept) > min(count, np.isfinite(levels).sum())
    sites = sites[np.lexsort([*(sites.T[::-1] if has_ties else []), squares[kept]])]
    sites = sites[np.r_[True, (sites[1:] != sites[:-1]).any(axis=1)]][:count]
    known[: len(sites)] = sites
