"""An index for inputs of which most are indexed already, among others or in another order.

Blocks are carried over with their rows renumbered. Only new inputs are read, and only the blocks
that lose points get a new tree.
"""

from collections.abc import Callable, Sequence
from dataclasses import astuple
from functools import partial
from typing import NamedTuple

import numpy as np

from distkde._io.readers.inputs import Input
from distkde._job.index import store_block
from distkde._job.model import Index
from distkde._job.stored import changes
from distkde._job.stored.changes import first_rows
from distkde._job.workspace import Workspace
from distkde._math.jit import Floats, Ints
from distkde._math.spatial.partition import PILOT_POINTS
from distkde._math.spatial.tree import ROW, WEIGHT, build_tree
from distkde._math.totals import Totals
from distkde._runtime.objects import Objects
from distkde._store.index import BlockTable, block_key, origins_key, table_key
from distkde._store.manifest import Segment, Source, sources_of

_LEAST_SAMPLE = 3 / 4  # of a fresh one


class _Renumbering(NamedTuple):
    """This gives old rows their new numbers. Both fields have an entry for each source."""

    starts: Ints
    shifts: Floats  # NaN if its rows are dropped

    def __call__(self, rows: Floats) -> Floats:
        return rows + self.shifts[np.searchsorted(self.starts, rows, side="right") - 1]

    def between(self, first: int, last: int) -> "_Renumbering":
        own = slice(*np.searchsorted(self.starts, [first, last], side="right") - [1, 0])
        return _Renumbering(self.starts[own], self.shifts[own])


def is_worth_it(old: Sequence[Segment], inputs: Sequence[Input]) -> bool:
    """Return whether at least half of the old segments' rows stay."""
    return (
        0 < sum(each.rows for each in old) <= 2 * changes.kept_rows(sources_of(list(old)), inputs)
    )


def carry(
    wanted: Segment,
    inputs: Sequence[Input],
    old: Sequence[Segment],
    index_new: Callable[[list[Input]], Segment],
    workspace: Workspace,
) -> Segment | None:
    """Return the new segment, or None if too little is left of the old sample or weight."""
    positions, segments = changes.match(sources_of(list(old)), inputs), list(old)
    if added := sorted(set(range(len(inputs))) - set(positions)):
        segments.append(index_new([inputs[at] for at in added]))
    placed = list(zip([*positions, *added], sources_of(segments), strict=True))
    sources = [source for _, source in sorted(each for each in placed if each[0] is not None)]
    renumbering = _renumbering(segments, [at for at, _ in placed], sources, wanted.first_row)
    index, objects = Index.open(segments, workspace.objects), workspace.objects
    owners = np.repeat(np.arange(len(segments)), [each.blocks for each in segments])
    by_block = [renumbering.between(first, last) for _, first, last in index.extents.tolist()]
    stages, keys, lost = workspace.stages(wanted.id), index.blocks.keys, np.zeros((len(owners), 3))
    gone = [each.box for at, each in placed if at is None and each.box]
    boxes = np.array([index.geometry.inward_box(each) for each in gone])
    if touched := index.blocks.numbers_near(boxes).tolist():
        calls = [partial(_dropped, objects, keys[at], by_block[at]) for at in touched]
        lost[touched] = stages.map("find-dropped", calls)
    count, *weights = (astuple(index.blocks.totals) - lost.sum(axis=0)).tolist()
    sample = _sample(
        segments,
        renumbering,
        np.bincount(owners, index.counts - lost[:, 0], len(segments)),
        objects,
    )
    # A difference of sums is precise only if most is left.
    if len(sample) < _LEAST_SAMPLE * min(count, PILOT_POINTS) or (lost.sum(0)[1:] > weights).any():
        return None

    kept = np.flatnonzero(lost[:, 0] < index.counts)
    carried = [
        partial(_carry, objects, keys[at], block_key(wanted.id, block), by_block[at])
        for block, at in enumerate(kept.tolist())
    ]
    boxes, extents = index.blocks.boxes[kept], index.extents[kept]
    for block, found in enumerate(stages.map("carry-index", carried)):
        if found:
            boxes[block], extents[block] = found
    is_same = (owners[kept] < len(old)) & (lost[kept, 0] == 0)
    objects.write(origins_key(wanted.id, old), [np.c_[np.where(is_same, kept, -1)]], durable=True)
    known = wanted.id, wanted.first_row, sources, old[0].block_size, len(kept)
    totals, geometry = Totals(round(count), *weights), old[0].geometry
    segment = Segment(*known, totals, geometry, is_carried=True, is_examined=old[0].is_examined)
    return workspace.keep(segment, BlockTable(boxes, extents, sample), stages)


def _renumbering(
    segments: Sequence[Segment], positions: list[int | None], sources: list[Source], first_row: int
) -> _Renumbering:
    """Return the renumbering that takes the segments' sources to `positions` among `sources`.

    The rows of the segments ascend, since new inputs are read as if they followed all stored ones.
    """
    starts = [each.first_row + row for each in segments for row in first_rows(each.sources)[:-1]]
    new_starts = first_rows(sources)
    targets = [np.nan if at is None else first_row + new_starts[at] for at in positions]
    return _Renumbering(np.array(starts), np.array(targets, float) - starts)


def _sample(
    segments: Sequence[Segment], renumbering: _Renumbering, counts: np.ndarray, objects: Objects
) -> Floats:
    """Return a pilot sample in which each segment has its share, as far as all can supply it."""
    parts = [
        _renumbered(BlockTable(*objects.read(table_key(segment.id))).sample, renumbering)
        for segment in segments
    ]
    pairs = [(part, count) for part, count in zip(parts, counts.tolist(), strict=True) if count]
    rate = min(PILOT_POINTS / counts.sum(), *((len(part) + 1) / count for part, count in pairs))
    drawn = np.vstack([part[: round(rate * count)] for part, count in pairs])
    return np.random.default_rng(0).permutation(drawn)


def _renumbered(records: Floats, renumbering: _Renumbering) -> Floats:
    rows = renumbering(records[:, ROW])
    records = records[is_kept := ~np.isnan(rows)]
    records[:, ROW] = rows[is_kept]
    return records


def _dropped(objects: Objects, key: str, renumbering: _Renumbering) -> list[float]:
    records = objects.get(key).records
    return list(astuple(Totals.of(records[np.isnan(renumbering(records[:, ROW])), WEIGHT])))


def _carry(objects: Objects, source: str, key: str, renumbering: _Renumbering) -> list[list] | None:
    """Copy a block with its new rows. Return its box and extent, unless it is as it was."""
    if not renumbering.shifts.any():
        objects.copy(source, key)
        return None
    tree, given = objects.get(source), objects.given(source)
    records = _renumbered(tree.records, renumbering)
    tree = (
        tree._replace(records=records) if len(records) == len(tree.records) else build_tree(records)
    )
    return store_block(
        objects, key, tree, given if given is None else _renumbered(given, renumbering)
    )
