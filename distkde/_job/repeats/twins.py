"""Finding the rows of an input whose points an earlier input holds too.

The points that lie where two such inputs overlap are sent to spatial cells. There each point of the
earlier input accounts for one of the later, so further events at the same address still count.
"""

import itertools
import uuid
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distkde._job.repeats.patches import Pairs
from distkde._job.repeats.pieces import (
    SPATIAL_AXES,
    WEIGHT_ROUNDING,
    Piece,
    Pieces,
    source_of,
    within,
)
from distkde._job.workspace import Workspace
from distkde._math.jit import Bools, Floats, Ints
from distkde._math.spatial.partition import Splits, find_splits
from distkde._math.spatial.tree import ROW, WEIGHT
from distkde._runtime.shuffle import Shuffle

_CELL_VALUES = 2**21
_SAMPLED_PER_CELL = 64


class _Overlap(NamedTuple):
    piece: Piece
    boxes: dict[int, Floats]  # For each source of the piece, the boxes of its partners.
    starts: Ints

    def records(self) -> Floats:
        records = self.piece.records()
        sources = source_of(records[:, ROW], self.starts)
        return np.vstack([within(records[sources == at], own) for at, own in self.boxes.items()])

    def sample(self, step: int) -> Floats:
        return self.records()[::step]


def repeated_rows(pairs: Pairs, pieces: Pieces, workspace: Workspace) -> Ints:
    """Return the numbers in the cloud of the repeated rows, in ascending order."""
    partners: dict[int, list[Floats]] = {}
    for pair, tolerance in pairs.items():
        for one, other in (pair, pair[::-1]):
            box = pieces.boxes[other]
            partners.setdefault(one, []).append(box + np.repeat([-1, 1], len(box) // 2) * tolerance)
    overlaps = [
        _Overlap(piece, boxes, pieces.starts)
        for piece in pieces.all
        if (boxes := {at: np.array(partners[at]) for at in piece.sources if at in partners})
    ]
    run, width = workspace.executor.map, len(pieces.all[0].box) // 2 + 2
    step = max(_CELL_VALUES // width // _SAMPLED_PER_CELL, 1)
    sample = np.vstack(run("sample", [partial(each.sample, step) for each in overlaps]))
    splits = find_splits(sample, cells := -(-len(sample) // _SAMPLED_PER_CELL))
    stages = workspace.stages("repeats", uuid.uuid4().hex)
    shuffle = workspace.shuffle(stages, (float, (width + 1,)), cells, _cell_of)
    send = partial(_send, shuffle.send, splits, max(pairs.values()))
    sent = run("partition", [partial(send, *each) for each in enumerate(overlaps)])
    slices = shuffle.deliver(sent, stages, _CELL_VALUES // width)
    match = partial(_in_cell, shuffle, pairs, pieces.starts)
    return _distinct(run("repeats", [partial(match, each) for each in slices]))


def _distinct(parts: list[Ints]) -> Ints:
    """Return the numbers in ascending order. `np.unique` would hash them, which is far slower."""
    numbers = np.sort(np.concatenate(parts))
    return numbers[np.diff(numbers, prepend=-1) > 0]


def _cell_of(rows: Floats) -> Ints:
    return rows[:, 0].astype(np.int64)


def _send(
    send: Callable[[int, Floats], Any], splits: Splits, tolerance: float, run: int, own: _Overlap
) -> Any:
    """Send each record to every cell within the tolerance, with that cell's number before it."""
    records, found = own.records(), []
    axes = min(records.shape[1] - 2, SPATIAL_AXES)
    for corner in itertools.product((-tolerance, tolerance), repeat=axes):
        moved = records.copy()
        moved[:, :axes] += corner
        moved[:, ROW] = 0  # A cut would part the points that lie right on it by their rows.
        found.append(splits(moved) * len(records) + np.arange(len(records)))
    cells, numbers = np.divmod(_distinct(found), max(len(records), 1))
    return send(run, np.column_stack([cells, records[numbers]]))


def _in_cell(shuffle: Shuffle, pairs: Pairs, starts: Ints, slices: Ints) -> Ints:
    records = shuffle.receive(slices)[:, 1:]
    records = records[records[:, ROW].argsort()]
    ends, is_repeat = np.searchsorted(records[:, ROW], starts), np.zeros(len(records), bool)
    for pair in sorted(pairs, key=lambda each: each[::-1]):
        earlier, later = (
            ends[at] + np.flatnonzero(~is_repeat[ends[at] : ends[at + 1]]) for at in pair
        )
        is_repeat[later] = _has_twin(records[earlier], records[later], pairs[pair])
    return records[is_repeat, ROW].astype(np.int64)


def _has_twin(earlier: Floats, later: Floats, tolerance: float) -> Bools:
    """Match the records one to one, the nearest first, and return which later ones are matched."""
    from scipy.spatial import KDTree

    def places(records: Floats) -> Floats:
        """Return the coordinates, and the weight in steps that make its rounding one tolerance."""
        weights = np.log(records[:, WEIGHT].clip(np.finfo(float).tiny))
        return np.column_stack([records[:, :WEIGHT], weights * tolerance / WEIGHT_ROUNDING])

    sites, spare = np.unique(places(earlier), axis=0, return_counts=True)
    wanted, waiting, found = places(later), np.arange(len(later)), np.zeros(len(later), bool)
    while len(waiting) and len(free := np.flatnonzero(spare)):
        tree = KDTree(sites[free], balanced_tree=False)
        distances, nearest = tree.query(wanted[waiting], p=np.inf, distance_upper_bound=tolerance)
        order = np.lexsort((distances, nearest))[: np.isfinite(distances).sum()]
        waiting, nearest = waiting[order], free[nearest[order]]
        is_served = np.arange(len(order)) - np.searchsorted(nearest, nearest) < spare[nearest]
        found[waiting[is_served]] = True
        spare -= np.bincount(nearest[is_served], minlength=len(spare))
        waiting = waiting[~is_served]
    return found
