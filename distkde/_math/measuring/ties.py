"""Rows that share their values: heaps at one place, and coordinates that are rounded."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from distkde._math import thresholds
from distkde._math.jit import Bools, Floats, Ints
from distkde._math.spatial.blocks import Blocks, TreeSource
from distkde._math.spatial.cloud import Cloud
from distkde._math.spatial.tree import (
    LEAF_SIZE,
    START,
    STOP,
    WEIGHT,
    Tree,
    as_records,
    record_width,
)

_MOST_HEAPS = 256


def find_heaps(places: Floats) -> Floats:
    """Return the heaps among the places of a sample."""
    sites, rows = np.unique(places, axis=0, return_counts=True)
    large = np.flatnonzero(rows >= max(thresholds.HEAP_SHARE * len(places), thresholds.HEAP_ROWS))
    if not len(large) or len(sites) < len(large) + thresholds.HEAP_ROWS:
        return places[:0]
    # Among rounded values, compare it with other tied ones, and not with a few that are unrounded.
    tied = np.flatnonzero(rows > 2)
    peers = tied if len(tied) >= thresholds.FEWEST_SITES else np.arange(len(sites))
    beside = cKDTree(sites[peers]).query(sites[large], min(9, len(peers)))[1][:, 1:]
    return sites[large[rows[large] >= thresholds.HEAP_CONTRAST * rows[peers[beside]].max(axis=1)]]


def largest_ties(blocks: Blocks) -> Floats:
    """Return records of the sites whose rows overflow a leaf, each weighing as many as its rows."""
    found = []
    for _, boxes, links, _ in blocks:
        sizes, (low, high) = links[:, STOP] - links[:, START], np.split(boxes, 2, axis=1)
        nodes = np.flatnonzero((sizes > LEAF_SIZE) & (low == high).all(axis=1))
        nodes = nodes[np.unique(low[nodes], axis=0, return_index=True)[1]]  # parents come first
        found.append(as_records(low[nodes], sizes[nodes].astype(float)))
    return largest_of(np.empty((0, record_width(blocks.ambient_dim))), *found)


def largest_of(*parts: Floats) -> Floats:
    records = np.vstack(parts)
    return records[np.argsort(-records[:, WEIGHT], kind="stable")[:_MOST_HEAPS]]


def towers_over_neighbours(cloud: Cloud, sites: Floats) -> Bools:
    around, weights = cloud.nearest_others(sites, thresholds.HEAP_ROWS)
    is_whole = ~np.isnan(around[:, -1, 0])
    others = np.where(is_whole[:, None, None], around, sites[:, None]).reshape(-1, sites.shape[1])
    largest = cloud.nearest_others(others, 1).own_weight.reshape(len(sites), -1).max(axis=1)
    return is_whole & (weights > 0) & (weights >= thresholds.HEAP_CONTRAST * largest)


def among(places: Floats, heaps: Any) -> Ints:
    """Return the numbers of the heaps that lie in the box of those places."""
    if not (len(heaps) and len(places)):
        return np.empty(0, np.int64)
    return np.flatnonzero(
        ((heaps >= places.min(axis=0)) & (heaps <= places.max(axis=0))).all(axis=1)
    )


def is_at(places: Floats, heaps: Any) -> Bools:
    found = np.zeros(len(places), bool)
    for heap in np.reshape(heaps, (-1, places.shape[1]))[among(places, heaps)]:
        found |= (places == heap).all(axis=1)
    return found


def heap_totals(heaps: Any, blocks: Any) -> Floats:
    """Return for each heap its rows, its weight, and the sum of its squared weights."""
    totals = np.zeros((len(heaps), 3))
    for tree in blocks:
        for at in among(tree.records[:, :WEIGHT], heaps):
            weights = tree.records[is_at(tree.records[:, :WEIGHT], [heaps[at]]), WEIGHT]
            totals[at] += len(weights), weights.sum(), weights @ weights
    return totals


def weightless(tree: Tree, heaps: Any) -> Tree:
    if not (is_heaped := is_at(tree.records[:, :WEIGHT], heaps)).any():
        return tree
    records = tree.records.copy()
    records[is_heaped, WEIGHT] = 0
    return tree._replace(records=records)


@dataclass(frozen=True)
class _WithoutHeaps:
    source: TreeSource
    heaps: Any

    def get(self, key: str, keep: bool = True) -> Tree:
        return weightless(self.source.get(key, keep), self.heaps)

    def read(self, key: str) -> Tree:
        return self.get(key, keep=False)


def without_heaps(blocks: Blocks, heaps: Any) -> Blocks:
    """Return the same blocks, in which the rows of the heaps have no weight."""
    return replace(blocks, source=_WithoutHeaps(blocks.source, heaps)) if len(heaps) else blocks


def rounding_step(values: Floats, fewest_levels: float = thresholds.FEWEST_SITES) -> float:
    """Return the step to which most values are rounded, if that ties most of them, or else 0."""
    distinct, rows = np.unique(values, return_counts=True)
    tied, rows = distinct[rows > 1], rows[rows > 1]
    if len(tied) < fewest_levels or 2 * rows.sum() < len(values):
        return 0.0
    # Between the commonest values, so that a few finer ones do not hide the step.
    common = tied[rows >= rows.max() / 10] if np.sort(rows)[-2] >= rows.max() / 10 else tied
    step = float(np.quantile(np.diff(common), 0.25, method="lower"))
    steps = np.diff(values[np.isin(values, tied)]) / step
    is_on_lattice = np.abs(steps - steps.round()) < thresholds.SLIGHT
    return step if is_on_lattice.mean() > thresholds.ROUNDED_SHARE else 0.0


def step_of_column(values: Floats) -> float:
    """Return the step of a table's column, or 0. Rare levels between the common ones count too."""
    step, distinct = rounding_step(values, 2), np.unique(values)
    if not step or (finest := np.diff(distinct).min()) < thresholds.FEW * step:
        return step
    steps = (distinct - distinct[0]) / finest
    return float(finest) if (abs(steps - steps.round()) < thresholds.SLIGHT).all() else step


def are_levels(values: Floats, step: float) -> bool:
    """Return whether rounded values are counts or ratings, which no smooth law would give.

    A local fit follows the log of a histogram as far as that is a parabola. So they are levels if
    they are too few to show one, or end in a jump, or if the third differences are beyond chance.
    """
    rows = np.unique(np.round((values - values[0]) / step), return_counts=True)[1]
    if rows.max() < thresholds.SLIGHT * len(values):
        return False  # No one step matters.
    is_cut = max(rows[0], rows[-1]) > thresholds.FEW * len(values)
    if is_cut or len(rows) < thresholds.FEWEST_SMOOTH_LEVELS:
        return True
    rows = rows[rows >= thresholds.HEAP_ROWS]
    variances = np.convolve(np.r_[1 / rows, 0], [1, 9, 9, 1])[3 : len(rows)]
    squares = np.diff(np.log(rows), 3) ** 2 / variances
    return bool(squares.max(initial=0) > thresholds.SURE_Z**2 + 2 * np.log(len(squares) or 1))


def are_ordinary(places: Floats) -> Bools:
    """Return the places at which no column has a value that many share, such as an exact 0."""
    counted = (np.unique(each, return_inverse=True, return_counts=True)[1:] for each in places.T)
    most = max(thresholds.FEW * len(places), thresholds.HEAP_ROWS)
    return np.all([(rows[which] < most) | (len(rows) == 1) for which, rows in counted], axis=0)


def commonest(places: Floats) -> list[float]:
    """Return the commonest value of each coordinate."""
    counted = (np.unique(values, return_counts=True) for values in places.T)
    return [float(distinct[rows.argmax()]) for distinct, rows in counted]
