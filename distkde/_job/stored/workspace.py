"""A store as a job's workspace. It is locked, and only a whole result changes it."""

import uuid
from collections import ChainMap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from distkde._errors import DamagedStoreError, LockLostError
from distkde._files.storage import Storage
from distkde._io.readers.inputs import Input
from distkde._job import costs, index, read
from distkde._job.model import Index, Model
from distkde._job.spec import JobSpec
from distkde._job.stored import carry, changes, own_arrays, reconcile, segments, verify, write
from distkde._job.stored.fingerprints import fingerprint
from distkde._job.stored.staleness import narrow, new_reaches
from distkde._job.update import Changed, Fill, Outcome, Update
from distkde._job.workspace import Workspace
from distkde._log import log
from distkde._math.jit import Table
from distkde._math.totals import Totals
from distkde._runtime.executor import Executor
from distkde._runtime.scratch import scratch_storage
from distkde._runtime.shuffle import Shuffle
from distkde._store import lifecycle
from distkde._store.frames import digest
from distkde._store.index import load_segment, segment_key
from distkde._store.lock import hold_lock
from distkde._store.manifest import (
    CELLS,
    STAGED,
    WORK,
    Manifest,
    Parameters,
    Segment,
)
from distkde._variables import OF_SITES, WEIGHT

_Returned = TypeVar("_Returned")


class StoreWorkspace(Workspace):
    def __init__(
        self, spec: JobSpec, executor: Executor, storage: Storage, is_scratch: bool
    ) -> None:
        super().__init__(spec, executor, storage, is_scratch)
        assert executor.locked
        # Whatever a result depends on is replaced and deleted only through this.
        self._guarded = executor.locked
        self.manifest = Manifest.load(storage, may_be_lost=spec.overwrite)
        if self.manifest == Manifest() and not spec.options.las_filters:  # which leave rows out
            is_borrowed = spec.source and is_scratch and not spec.source[1].is_streamed
            self.check_room(0 if is_borrowed else costs.peak_bytes(spec, spec.may_stream))
        if is_scratch:  # nothing is ever resumed from it
            for each in spec.inputs + spec.queries:
                each.fingerprint = each.fingerprint or uuid.uuid4().hex
        fingerprint(spec.inputs + spec.queries, self.objects, executor)
        self.spec = reconcile.reconcile(spec, storage, self.manifest)
        if self.old:
            self.manifest.result = lifecycle.finish_commit(
                self._guarded, self.old, self.manifest.pending
            )
        self._source = spec.source[0] if spec.source and spec.source[0] != storage else None
        self._damage, self._computed = verify.Damage(), 0
        snapshots = [each for each in (self.old, spec.source and spec.source[1]) if each]
        self._recorded_names = dict(ChainMap(*(each.recorded_names for each in snapshots)))

    def run(self, job: Callable[[Workspace], _Returned]) -> _Returned:
        """Return the job's outcome. If it meets damage, that is repaired and it runs again."""
        with lifecycle.undone_on_bad_input(self._guarded, self.executor.stop_tasks):
            try:
                return job(self)
            except DamagedStoreError as error:
                log.info("Repairing: %s", str(error).partition(". ")[0])
                self.executor.stop_tasks()
                self._guarded.delete_folder(WORK)
                self._drop_cells()
                self._verify()
                return job(self)

    def finished(self) -> Outcome | None:
        old, pending = self.old, self.manifest.pending
        if old and reconcile.is_done(self.spec, self.manifest) and not self._verify():
            points, queries = (
                [segment for segment, _ in self.segments_for(*each)]
                for each in (
                    (self.spec.inputs, "points", old.geometry),
                    (self.spec.queries, "queries", old.geometry.of_queries),
                )
            )
            if (result := replace(old, segments=points, query_segments=queries)) != old:
                if any(each.is_carried for each in old.segments):  # a repair may have cut it anew
                    result.reaches = {}
                self.manifest.result = lifecycle.commit(self._guarded, old, result, pending)
            if pending:
                log.info("The store also holds an unfinished update; its own command resumes it")
            return Outcome(self.manifest.result or old, 0)
        own_arrays.refuse_more_rows(self.storage, old, self.spec)
        is_resuming = pending and changes.is_same_job(pending, self.spec.as_stored())
        self._record(pending.parameters if pending and is_resuming else None)
        return None

    def _verify(self) -> bool:
        """Return whether anything is damaged. Segments that are will be built again."""
        in_use = [*(self.old.all_segments if self.old else ()), *self._segments_in_use]
        self._damage = verify.find_damage(self.storage, self.old, in_use, self.executor)
        self._guarded.delete([segment_key(each) for each in self._damage.segments])
        self._source = None
        is_recut = any(each.is_carried and each.id in self._damage.segments for each in in_use)
        cells = list(self.storage.sizes(CELLS)) if self.spec.is_model else []
        if is_recut or verify.damaged_keys(self.storage, cells, self.executor):
            self._drop_cells()
        if keys := self._damage.keys:
            log.info("%d objects are missing or damaged, such as %s", len(keys), keys[0])
        return bool(keys)

    def _drop_cells(self) -> None:
        """Delete all cells. They are made again from the index when they are next needed."""
        self._guarded.delete([key for key in self.storage.sizes(CELLS) if key.endswith(".json")])
        self._guarded.delete_folder(CELLS)
        self._cells.clear()

    def _record(self, parameters: Parameters | None) -> None:
        """Save the job as the one that is under way."""
        pending = replace(self.spec.as_stored(), parameters=parameters)
        lifecycle.begin(self._guarded, Manifest(self.old, pending))

    def carried(self, wanted: Segment, inputs: Sequence[Input]) -> Segment | None:
        old = segments.left_over(self.old, self.spec, self._segments_in_use)
        if not carry.is_worth_it(old, inputs) or self._damage.segments:
            return None
        wanted = replace(wanted, id=digest([wanted.id, [each.id for each in old]]))

        def index_new(new: list[Input]) -> Segment:
            before = segments.with_only(self.stored_segments(), self.spec.inputs)
            rows = sum(each.rows for each in before)
            own = Segment(f"{wanted.id}-new", rows, [], old[0].block_size, 0, Totals())
            if found := load_segment(self.storage, own.id):
                return found
            unindexed = read.read_segment(own, new, old[0].geometry, self, [*before])
            return index.index_segment(unindexed, self)

        if found := load_segment(self.storage, wanted.id):
            self._segments_in_use.append(found)
        found = found or carry.carry(wanted, inputs, old, index_new, self)
        return found and segments.relabelled(found, inputs)

    def plan(self, model: Model, queries: Index, changed: Changed) -> Update:
        update = super().plan(model, queries, changed)
        old, new = self.old, update.snapshot
        if not self.spec.wants_results:
            new.variables = []
        elif old and old.variables and not self.spec.overwrite:
            # A cloud that has gained dimensions may have no volumes any more.
            gone = {WEIGHT.name, *(name for name in OF_SITES if name not in new.names)}
            kept = [each for each in old.variables if each.name not in gone]
            new.variables = kept + [WEIGHT] * (WEIGHT in new.variables)
        own_arrays.refuse_conflicts(self.storage, old, new)
        new.model_id, *new.cells_folders = self.names_of(model)
        new.slot = 1 - old.slot if old else 0
        update.stale = np.arange(len(queries.blocks) * bool(new.variables))
        if old and new.variables and changes.is_comparable(old, new, self.spec.overwrite):
            narrow(update, old, model.points, changed, self.storage, self._damage.chunks)
        new.chunk_rows = min(new.rows, costs.chunk_rows(update.layout.dtype.itemsize))
        if new.is_streamed:
            new.chunk_rows = int(queries.counts[0])
        indexed = [[each.id, each.block_size, each.blocks] for each in new.all_segments]
        leave_one_out = new.settings.leave_one_out
        rows = [str(update.layout.dtype), new.chunk_rows]
        update.stages = self.stages(
            new.model_id, leave_one_out, indexed, update.stale.tolist(), rows
        )
        return update

    def begin(self, update: Update) -> None:
        self._record(update.snapshot.parameters)
        scopes = [each.scope for each in (update.stages, *update.needed_work)]
        lifecycle.drop_other_work(self._guarded, scopes)
        if update.needed_work:
            return
        self._guarded.delete_folder(STAGED)
        for each in self.spec.inputs + self.spec.queries:
            each.parts = [replace(part, staged=None) for part in each.parts]

    def _to_chunks(self, update: Update) -> Shuffle:
        route = partial(write.chunks_of, update.snapshot.chunk_rows)
        return self.shuffle(update.stages, update.layout.dtype, update.snapshot.chunks, route)

    def sender(self, update: Update) -> Callable[[int, Table], Any]:
        return self._to_chunks(update).send

    def write(self, update: Update, sent: Sequence[Any]) -> Outcome:
        self._computed += len(np.setdiff1d(update.stale[update.stages.latest], update.unchanged))
        if update.snapshot.variables:
            fills = write.from_shuffle(update, self._to_chunks(update), sent)
            write.write_chunks(self.old, update, "write-results", fills, self._guarded)
        return self._commit(update)

    def write_in_order(self, update: Update, fill: Callable[[int], Fill]) -> Outcome:
        fills = {chunk: fill(chunk) for chunk in update.stale.tolist()}
        write.write_chunks(self.old, update, "estimate", fills, self._guarded)
        self._computed += len(fills.keys() & update.stages.latest)
        return self._commit(update)

    def _commit(self, update: Update) -> Outcome:
        old, pending = self.old, self.manifest.pending
        update.snapshot.reaches = new_reaches(update, old, self.storage)
        self.executor.stop_tasks()  # a task that Dask started twice may still be writing
        self.manifest = Manifest(result := lifecycle.commit(self._guarded, old, update.snapshot))
        if old and pending and changes.lost_inputs(pending, self.spec.as_stored()):
            log.warning(
                "An unfinished update with other inputs was dropped; run it again to add them"
            )
        return Outcome(result, self._computed)


@contextmanager
def open_store(
    spec: JobSpec, output: Storage | None, executor: Executor
) -> Iterator[StoreWorkspace]:
    """Hold the lock on a store that every worker can see, until no task of ours is running."""
    storage = output or scratch_storage(executor.client, costs.peak_bytes(spec, spec.may_stream))
    lifecycle.require_ours_or_empty(storage)
    is_new = not storage.is_folder("")
    paths = [each.path for each in spec.inputs + spec.queries if each.path]
    try:
        with hold_lock(storage) as executor.locked:
            try:
                executor.check_access(paths + ([spec.source[0].root] if spec.source else []))
                yield StoreWorkspace(spec, executor, storage, is_scratch=not output)
            finally:
                executor.stop_tasks()
                with suppress(LockLostError):
                    executor.locked.delete_folder(STAGED)
    finally:
        executor.locked = None
        lifecycle.remove_empty_folders(storage, is_new and bool(output))
