"""Which blocks of the queries an update must compute, and which it first probes."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distkde._files.storage import Storage
from distkde._job.model import Index
from distkde._job.probes import Probes
from distkde._job.stored.changes import box_of, changed_boxes, first_rows, reused_rows
from distkde._job.stored.segments import origins
from distkde._job.update import Changed, ReusedRange, Update
from distkde._math.estimator import Estimator, are_needed
from distkde._math.jit import Bools, Floats, Ints
from distkde._math.likelihood.boundary import Boundary
from distkde._math.spatial.boxes import BoxTree
from distkde._settings import AUTO
from distkde._store.manifest import Snapshot, sources_of
from distkde._store.results import Results

_SPACINGS_OF_VOLUMES = 8  # a change further from a point leaves its volume as it is


def narrow(
    update: Update,
    old: Snapshot,
    points: Index,
    changed: Changed,
    storage: Storage,
    damaged_chunks: Sequence[int],
) -> None:
    """Limit the update to blocks with rows that have no old result, or a change within reach."""
    new, queries, boxes = update.snapshot, update.queries, changed_boxes(old, points)
    update.reused = reused_rows(old, new, damaged_chunks)
    is_lacking, before = _lack_results(new, queries, update.reused), _old_reaches(old, new, storage)
    reaching = np.vstack([boxes, changed.smoothing]) if len(boxes) else boxes
    estimators = new.parameters.estimators
    needed = list(itertools.compress(estimators, are_needed(estimators, update.layout.names)))
    for boundary in [each for each in needed if isinstance(each, Boundary)]:
        needed.remove(boundary)
        if len(boxes):
            is_lacking |= changed.distances(boundary, queries.blocks.boxes)
    is_reached = _within_reach(needed, queries, reaching, before)
    is_certain = _within_reach(_held_exactly(new, needed), queries, reaching, before)
    update.stale = np.flatnonzero(is_lacking | is_reached)
    doubtful = np.flatnonzero(is_reached & ~is_certain & ~is_lacking)
    update.probes = _probes(storage, old, update, doubtful, np.vstack([boxes, changed.cells]))
    if len(update.stale) == len(queries.blocks) and not update.probes:
        update.reused = []


def _old_reaches(old: Snapshot | None, new: Snapshot, storage: Storage) -> Floats:
    """Return the recorded reach of each block of the new queries, or infinity if it has none."""
    segments, known = (old.evaluated, old.reaches) if old else ([], {})
    reaches = [one for each in segments for one in known.get(each.id, [math.inf] * each.blocks)]
    return np.array([*reaches, math.inf])[origins(segments, new.evaluated, storage)]


def new_reaches(update: Update, old: Snapshot | None, storage: Storage) -> dict[str, list[float]]:
    new = update.snapshot
    if all(math.isfinite(each.reach) for each in new.parameters.estimators):
        return {}
    before = _old_reaches(old, new, storage).tolist()
    reaches = (update.reaches.get(*each) for each in enumerate(before))
    return {each.id: list(itertools.islice(reaches, each.blocks)) for each in new.evaluated}


def _within_reach(
    estimators: Sequence[Estimator], queries: Index, changed: Floats, old_reaches: Floats
) -> Bools:
    boxes = queries.blocks.boxes
    if not (len(changed) and estimators):
        return np.zeros(len(boxes), bool)
    fixed = [each.reach for each in estimators if math.isfinite(each.reach)]
    reaches = np.full(len(boxes), max(fixed, default=0))
    if len(fixed) < len(estimators):
        reaches = np.maximum(reaches, old_reaches)
    return np.array(list(map(BoxTree(changed).any_within, boxes, reaches)))


def _held_exactly(new: Snapshot, needed: Sequence[Estimator]) -> list[Estimator]:
    """Return the estimators whose blocks are recomputed after any change within their reach.

    The others chose their own smoothing as part of the default at the points, and are probed.
    """
    asked = new.settings
    if new.query_segments or asked.leave_one_out or not new.parameters.estimators[-1].keeps_cells:
        return list(needed)
    is_open = {"likelihood": asked.is_smoothing_open, "paper": asked.bandwidth == AUTO}
    return [each for each in needed if not is_open.get(each.name)]


def _probes(
    storage: Storage, old: Snapshot, update: Update, blocks: Ints, changed: Floats
) -> dict[int, Probes]:
    """Return probes for those of the blocks that no change touches."""
    new, queries, found = update.snapshot, update.queries, {}
    kept = [each for each in old.variables if each.name in new.names]
    stored, dim = (
        Results.of(storage, replace(old, variables=kept)),
        new.parameters.attributes["dim"],
    )
    is_near, runs = BoxTree(changed).any_within, np.array(update.reused)
    for block in blocks.tolist():
        box, (count, first, last) = queries.blocks.boxes[block], queries.extents[block]
        spacing = np.ptp(box.reshape(2, -1), axis=0).max() / count ** (1 / dim)
        if not is_near(box, _SPACINGS_OF_VOLUMES * spacing):
            own = _joined(runs[(runs[:, 0] <= last) & (runs[:, 0] + runs[:, 2] > first)])
            found[block] = Probes(stored, old.totals.weight, own, Probes.nearest(box, changed))
    return found


def _joined(runs: Ints) -> Ints:
    """Return the new and the old start of each run that is shifted unlike the one before."""
    shifts = runs[:, 0] - runs[:, 1]
    return runs[np.r_[True, shifts[1:] != shifts[:-1]], :2]


def _lack_results(new: Snapshot, queries: Index, reused: Sequence[ReusedRange]) -> Bools:
    """Return which blocks of the queries have rows without an old result."""
    blocks, extents = BoxTree(queries.blocks.boxes), queries.extents
    is_stale = np.zeros(len(extents), bool)
    runs = np.array([(-1, 0, 0), *reused])
    earlier = np.cumsum(runs[:, 2]) - runs[:, 2]

    def reused_before(row: Ints) -> Ints:
        run = np.searchsorted(runs[:, 0], row, side="right") - 1
        return earlier[run] + np.minimum(row - runs[run, 0], runs[run, 2])

    sources = sources_of(new.evaluated)
    for source, start in zip(sources, first_rows(sources), strict=False):
        if source.box:
            near = blocks.within(np.array(box_of(source, new)), 0)
            first = np.maximum(extents[near, 1], start)
            stop = np.minimum(extents[near, 2] + 1, start + source.rows)
            is_stale[near] |= reused_before(stop) - reused_before(first) < stop - first
    return is_stale
