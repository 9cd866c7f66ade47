"""Leaving the repeated rows out of inputs that have just been read."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distkde._job.batches import Batch, Description, keep_batches
from distkde._job.repeats.patches import Pairs, repeating_pairs
from distkde._job.repeats.pieces import ROUNDING, Piece, Pieces, source_of
from distkde._job.repeats.twins import repeated_rows
from distkde._job.workspace import Workspace
from distkde._log import log
from distkde._math.geometry import Geometry
from distkde._math.jit import Floats, Ints
from distkde._runtime.objects import Objects, objects_of
from distkde._store.manifest import Segment, Source, sources_of


def count_once(
    earlier: Sequence[Segment],
    sources: Sequence[Source],
    batches: Sequence[Batch],
    geometry: Geometry,
    folder: str,
    workspace: Workspace,
) -> tuple[list[Source], dict[str, Description]]:
    """Return the new `sources` with what they repeat, and the batches that have lost rows.

    Those are described under the keys of the batches that they replace. `batches` are those
    of the new sources, and of any `earlier` segment that has no index.
    """
    every, first_new = [*sources_of(list(earlier)), *sources], len(sources_of(list(earlier)))
    starts = np.cumsum([0, *(each.rows for each in every)])
    boxes = {at: np.array(geometry.inward_box(s.box)) for at, s in enumerate(every) if s.box}
    if len(boxes) < 2:
        return list(sources), {}
    found = list(_pieces(earlier, batches, geometry, starts, workspace))
    pieces = Pieces(found, starts, boxes, first_new)
    if not (pairs := _followed_back(repeating_pairs(pieces, workspace.executor), every, pieces)):
        return list(sources), {}
    rows = repeated_rows(pairs, pieces, workspace)
    for at, count in enumerate(np.diff(np.searchsorted(rows, starts)).tolist()):
        if count:
            others, own = [every[one] for one, other in pairs if other == at], every[at]
            names = ", ".join(each.name for each in others)
            log.info(
                "%s points of %s are also in %s, and count once", f"{count:,}", own.name, names
            )
            repeats = sorted({*(own.repeats or ()), *(each.fingerprint for each in others)})
            every[at] = replace(own, repeated=own.repeated + count, repeats=repeats)
    calls: dict[str, Any] = {}
    for batch in batches:
        first, stop = np.searchsorted(rows, [batch.first_row, batch.first_row + batch.rows])
        if first < stop:
            kept = partial(_without, batch, rows[first:stop] - batch.first_row)
            calls[batch.key] = partial(keep_batches, batch.objects, f"{folder}/{len(calls)}", kept)
    described = workspace.executor.map("read", list(calls.values()))
    return every[first_new:], {key: one for key, (one,) in zip(calls, described, strict=True)}


def _pieces(
    segments: Sequence[Segment],
    batches: Sequence[Batch],
    geometry: Geometry,
    starts: Ints,
    workspace: Workspace,
) -> Iterator[Piece]:
    for batch in batches:
        source, box = int(source_of(batch.first_row, starts)), geometry.inward_box(batch.box)
        records = partial(_batch_records, geometry, batch)
        is_whole = batch.rows == starts[source + 1] - starts[source]
        yield Piece(records, np.array(box), range(source, source + 1), is_whole)
    for each in segments:
        if each.blocks:
            blocks = workspace.open_index([each]).blocks
            first, last = source_of([each.first_row, each.first_row + each.rows - 1], starts)
            whole = np.array(geometry.inward_box(each.box.tolist())) if geometry.spreads else None
            for key, own in zip(blocks.keys, blocks.boxes, strict=True):
                records = partial(_block_records, geometry, objects_of(blocks), key)
                yield Piece(records, own if whole is None else whole, range(first, last + 1))


def _batch_records(geometry: Geometry, batch: Batch) -> Floats:
    return geometry.inward(batch.records())


def _block_records(geometry: Geometry, objects: Objects, key: str) -> Floats:
    """Return the records of a block, with any rounded values back at the middle of their steps."""
    given = objects.given(key) if geometry.spreads else None
    return objects.get(key, keep=False).records if given is None else geometry.inward(given)


def _followed_back(pairs: Pairs, sources: Sequence[Source], pieces: Pieces) -> Pairs:
    """Add the pairs that the patches may have missed, since they share too few points.

    A source that repeats another also repeats those in which the other's repeated points are kept,
    and what was added to the other's file later. A new source may name some that it repeats.
    """
    numbers = {sources[at].fingerprint: at for at in reversed(pieces.boxes)}
    partners = [{numbers[one] for one in each.repeats or () if one in numbers} for each in sources]
    whole = {
        (earlier, later): ROUNDING * np.abs(box).max()
        for later, box in pieces.boxes.items()
        for earlier in partners[later]
        if earlier < later >= pieces.first_new and not sources[later].repeated
    } | pairs
    grown = [at for at, each in enumerate(sources) if each.skipped]
    for earlier, later in sorted(whole, key=lambda pair: pair[::-1]):
        added = (at for at in grown if sources[at].name == sources[earlier].name)
        near = pieces.near(pieces.boxes[later]).tolist()
        for each in {earlier, *partners[earlier], *added}.intersection(near):
            if each < later:
                partners[later].add(each)
                whole.setdefault((each, later), whole[earlier, later])
    return whole


def _without(batch: Batch, rows: Ints) -> list[Floats]:
    values = batch.read().copy()
    values[rows] = np.nan
    return [values]
