"""Writing the chunks of a result in input order, from fresh rows and from rescaled old ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from distkde._files.storage import Storage
from distkde._job.rows import CACHED_ROWS, NUMBER
from distkde._job.stored.changes import cut_at_chunks
from distkde._job.stored.verify import bad_chunks
from distkde._job.update import Fill, ReusedRange, Update
from distkde._math.jit import Floats, Ints, Table
from distkde._math.spatial.partition import batches
from distkde._math.totals import Totals
from distkde._runtime.shuffle import Shuffle
from distkde._runtime.tasks import Task
from distkde._store.manifest import Snapshot
from distkde._store.results import Results, chunk_checksums
from distkde._variables import POINTS, WEIGHT, Variable


def chunks_of(chunk_rows: int, rows: Table) -> Ints:
    return rows[NUMBER].astype(np.int64) // chunk_rows


def from_shuffle(update: Update, shuffle: Shuffle, sent: Sequence[list[int]]) -> dict[int, Fill]:
    """Return, for each chunk that has fresh rows, the function that puts them in place."""
    if sum(map(sum, sent)) != update.stale_rows:
        raise RuntimeError("rows were lost between the index and the results")
    size = update.snapshot.chunk_rows
    return {
        chunk: partial(_receive, shuffle, slices, chunk * size)
        for chunk, slices in enumerate(shuffle.deliver(sent, update.stages, size // 2 + 1))
        if len(slices)
    }


def _receive(
    shuffle: Shuffle,
    slices: Ints,
    first_row: int,
    values: dict[Variable, np.ndarray],
) -> None:
    rows = shuffle.receive(slices)
    order = np.full(len(values[POINTS]), -1)
    order[rows[NUMBER] - np.int64(first_row)] = np.arange(len(rows))
    # Whole rows are fetched, a few at a time, so that their columns are read from the cache.
    for run in batches(len(order), CACHED_ROWS):
        own = order[run]
        places: Any = slice(None) if own.min() >= 0 else np.flatnonzero(own >= 0)
        fetched = rows.take(own[places], axis=0)
        for each, array in values.items():
            array[run][places] = fetched[each.name]


def write_chunks(
    old: Snapshot | None, update: Update, stage: str, fills: dict[int, Fill], storage: Storage
) -> None:
    """Write every chunk into the spare slot, and give the new snapshot their checksums."""
    new, results = update.snapshot, Results.of(storage, update.snapshot)
    reused = _by_chunk(update.reused, new.chunk_rows, new.chunks)
    writer = _Writer(
        results,
        new.totals,
        new.settings.leave_one_out,
        Results.of(storage, before := old or new),
        before.totals,
        is_only_copy=bool(old) and new.is_streamed,
    )

    def task(chunk: int) -> Task:
        own = [] if new.is_streamed and chunk in fills else reused[chunk]
        old_chunks = {each.old_start // before.chunk_rows for each in own}
        checksums = {each: chunk_checksums(before, each) for each in old_chunks}
        return Task(stage, partial(writer, chunk, fills.get(chunk), own, checksums))

    # Another job may have used the spare slot since, so a finished chunk is read before it is kept.
    written = update.stages.run(stage, new.chunks, task, partial(bad_chunks, results))
    new.checksums = {name: [each[name] for each in written] for name in new.names}


def _by_chunk(
    reused: Sequence[ReusedRange], chunk_rows: int, chunks: int
) -> list[list[ReusedRange]]:
    by_chunk: list[list[ReusedRange]] = [[] for _ in range(chunks)]
    for start, old_start, rows in reused:
        for first, taken in cut_at_chunks(start, start + rows, chunk_rows):
            by_chunk[first // chunk_rows].append(
                ReusedRange(first, old_start + first - start, taken)
            )
    return by_chunk


@dataclass(frozen=True)
class _Writer:
    results: Results
    totals: Totals
    leave_one_out: bool
    old: Results  # These two serve only for rows that are reused.
    old_totals: Totals
    is_only_copy: bool  # of the points, which must then survive a power cut

    def __call__(
        self,
        chunk: int,
        fill: Fill | None,
        reused: Sequence[ReusedRange],
        checksums: dict[int, dict[str, int]],
    ) -> dict[str, int]:
        """Write a chunk, and return its checksums. `checksums` are of the old ones it reuses."""
        first_row, _ = self.results.span(chunk)
        if reused and not fill and self._is_one_old_chunk(reused):
            return self._rescale_chunk(chunk, dict(checksums[chunk]))
        values = {each: self.results.blank(each) for each in self.results.variables}
        for old_chunk, group in groupby(reused, lambda each: each.old_start // self.old.chunk_rows):
            self._reuse(values, first_row, old_chunk, list(group), checksums[old_chunk])
        if fill:
            fill(values)
        durable = (POINTS, WEIGHT) if self.is_only_copy else ()
        return {
            each.name: self.results.write(each, chunk, array, each in durable)
            for each, array in values.items()
        }

    def _factors(self, old_chunk: int, checksums: dict[str, int]) -> dict[str, Floats]:
        """Return the factors that bring an old chunk's values to the new total weight."""
        left_out: Floats | float = float(self.leave_one_out)
        if self.leave_one_out and WEIGHT.name in checksums:
            left_out = self.old.read(WEIGHT, old_chunk, checksums[WEIGHT.name])
        new, old = self.totals.factors(left_out), self.old_totals.factors(left_out)
        return {kind: new[kind] / old[kind] for kind in new}

    def _is_one_old_chunk(self, reused: Sequence[ReusedRange]) -> bool:
        old, size = self.old, self.results.chunk_rows
        is_alike = (old.chunk_rows, old.variables) == (size, self.results.variables)
        is_in_place = all(each.start == each.old_start for each in reused)
        return is_alike and is_in_place and sum(each.rows for each in reused) == size

    def _rescale_chunk(self, chunk: int, checksums: dict[str, int]) -> dict[str, int]:
        """Rescale a chunk's densities, link its other variables, and return its checksums."""
        old, factors = self.old, self._factors(chunk, checksums)
        for each in old.variables:
            values = old.read(each, chunk, checksums[each.name])
            if each.rescales_as:
                checksums[each.name] = self.results.write(
                    each, chunk, each.rescaled(values, factors)
                )
            else:
                old.storage.copy_from(
                    old.storage, old.key(each, chunk), self.results.key(each, chunk)
                )
        return checksums

    def _reuse(
        self,
        values: dict[Variable, np.ndarray],
        first_row: int,
        old_chunk: int,
        reused: Sequence[ReusedRange],
        checksums: dict[str, int],
    ) -> None:
        old, factors = self.old, self._factors(old_chunk, checksums)
        for each, array in values.items():
            if each.name in checksums:
                before = each.rescaled(old.read(each, old_chunk, checksums[each.name]), factors)
            else:  # the first weights have arrived
                before = np.ones(old.chunk_rows)
            for start, old_start, rows in reused:
                array[start - first_row :][:rows] = before[old_start % old.chunk_rows :][:rows]
