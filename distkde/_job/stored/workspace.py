"""A store as a job's workspace: locked, checkpointed, and changed only by a whole result."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from distkde._errors import DamagedStoreError, InputError
from distkde._files.storage import Storage
from distkde._io.readers.inputs import Input
from distkde._job import costs, index, read, repeats
from distkde._job.model import Index, Model
from distkde._job.rounds import Rounds
from distkde._job.spec import JobSpec
from distkde._job.stored import carry, changes, own_arrays, reconcile, segments, verify, write
from distkde._job.stored.cells import load_cells, save_cells
from distkde._job.stored.fingerprints import fingerprint
from distkde._job.stored.staleness import narrow, new_reaches
from distkde._job.workspace import Changed, Fill, Update, Workspace
from distkde._log import log, warn
from distkde._math.estimator import Estimator
from distkde._math.geometry import Geometry
from distkde._math.jit import Floats, Ints
from distkde._math.spatial.blocks import Blocks, Earlier
from distkde._math.totals import Totals
from distkde._runtime.checkpoints import Checkpoints, Stages
from distkde._runtime.executor import Executor
from distkde._runtime.objects import BlockCache
from distkde._runtime.shuffle import Shuffle
from distkde._store import lifecycle
from distkde._store.dataset import open_dataset
from distkde._store.frames import digest
from distkde._store.index import load_segment, save_segment, segment_key
from distkde._store.lock import Lock
from distkde._store.manifest import (
    CELLS,
    STAGED,
    WORK,
    DamagedManifestError,
    Manifest,
    Parameters,
    Segment,
    Snapshot,
    cells_folder,
)
from distkde._variables import OF_SITES, WEIGHT

_Outcome = TypeVar("_Outcome")


class StoreWorkspace(Workspace):
    is_in_memory = False

    def __init__(
        self, spec: JobSpec, executor: Executor, storage: Storage, is_scratch: bool
    ) -> None:
        self.executor, self.storage, self.is_scratch = executor, storage, is_scratch
        self.objects, self._cells = BlockCache(storage), {}
        self.manifest = _load_manifest(storage, spec.overwrite)
        if self.manifest == Manifest() and not spec.options.las_filters:  # which leave rows out
            is_borrowed = spec.source and is_scratch and not spec.source[1].is_streamed
            self.check_room(0 if is_borrowed else costs.peak_disk_bytes(spec, spec.may_stream))
        if is_scratch:  # nothing is ever resumed from it
            for each in spec.inputs + spec.queries:
                each.fingerprint = each.fingerprint or uuid.uuid4().hex
        fingerprint(spec.inputs + spec.queries, self.objects, executor)
        self.spec = reconcile.reconcile(spec, storage, self.manifest)
        if self.old:
            self.manifest.result = lifecycle.finish_commit(storage, self.old, self.manifest.pending)
        self._source = spec.source[0] if spec.source and spec.source[0] != storage else None
        self._damage, self._computed = verify.Damage(), 0
        self._segments_in_use: list[Segment] = []

    @property
    def old(self) -> Snapshot | None:
        return self.manifest.result

    def run(self, job: Callable[[Workspace], _Outcome]) -> _Outcome:
        with lifecycle.undone_on_bad_input(self.storage, self.executor.stop_tasks):
            try:
                return job(self)
            except DamagedStoreError as error:
                log.info("Repairing: %s", str(error).partition(". ")[0])
                self.executor.stop_tasks()
                self.storage.delete_folder(WORK)
                self._drop_cells()
                self._verify()
                return job(self)

    def finished(self) -> xr.Dataset | None:
        old, pending = self.old, self.manifest.pending
        if old and reconcile.is_done(self.spec, self.manifest) and not self._verify():
            points, queries = (
                [segment for segment, _ in self.segments_for(inputs, role, old.geometry)]
                for inputs, role in ((self.spec.inputs, "points"), (self.spec.queries, "queries"))
            )
            if (result := replace(old, segments=points, query_segments=queries)) != old:
                if any(each.is_carried for each in old.segments):  # a repair may have cut it anew
                    result.reaches = {}
                self.manifest.result = lifecycle.commit(self.storage, old, result, pending)
            if pending:
                root = self.storage.root
                warn(f"{root} also holds an unfinished update; its own command resumes it")
            return self._dataset()
        own_arrays.refuse_more_rows(self.storage, old, self.spec)
        is_resuming = pending and changes.is_same_job(pending, self.spec.as_stored())
        self._record(pending.parameters if pending and is_resuming else None)
        return None

    def _verify(self) -> bool:
        """Whether anything is damaged. Segments that are will be built again."""
        in_use = [*(self.old.all_segments if self.old else ()), *self._segments_in_use]
        self._damage = verify.find_damage(self.storage, self.old, in_use, self.executor)
        self.storage.delete([segment_key(each) for each in self._damage.segments])
        self._source = None
        is_recut = any(each.is_carried and each.id in self._damage.segments for each in in_use)
        if is_recut or not self._are_cells_intact():
            self._drop_cells()
        if keys := self._damage.keys:
            log.info("%d objects are missing or damaged, such as %s", len(keys), keys[0])
        return bool(keys)

    def _are_cells_intact(self) -> bool:
        kept = self.storage.sizes(CELLS) if self.spec.is_model else ()
        return verify.are_intact(self.storage, list(kept), self.executor)

    def _drop_cells(self) -> None:
        """They are made again from the index when they are next needed."""
        self.storage.delete([key for key in self.storage.sizes(CELLS) if key.endswith(".json")])
        self.storage.delete_folder(CELLS)
        self._cells.clear()

    def _record(self, parameters: Parameters | None) -> None:
        pending = replace(self.spec.as_stored(), parameters=parameters)
        lifecycle.begin(self.storage, Manifest(self.old, pending))

    def _dataset(self) -> xr.Dataset:
        assert self.old
        dataset = open_dataset(self.storage, self.old)
        dataset.encoding.update(blocks_total=self.old.blocks, blocks_computed=self._computed)
        return dataset

    # Reading and indexing

    def segments_for(
        self, inputs: Sequence[Input], role: str, geometry: Geometry | None
    ) -> list[tuple[Segment, Sequence[Input]]]:
        snapshots = [each for each in (self.old, self.spec.source and self.spec.source[1]) if each]
        groups = []
        for wanted, own in segments.group_inputs(inputs, role, geometry, self.spec, snapshots):
            if found := self._find(wanted.id):
                self._segments_in_use.append(found)
            segment = found or replace(wanted, blocks=0)
            groups.append((segments.relabelled(segment, own) if segment.sources else segment, own))
        return groups

    def _find(self, segment_id: str) -> Segment | None:
        if (found := load_segment(self.storage, segment_id)) or not self._source:
            return found
        if self.is_scratch:
            return load_segment(self._source, segment_id)
        return segments.copy_segment(segment_id, self._source, self.storage, self.executor)

    def carried(self, wanted: Segment, inputs: Sequence[Input]) -> Segment | None:
        old = segments.left_over(self.old, self.spec, self._segments_in_use)
        if not carry.is_worth_it(old, inputs) or self._damage.segments:
            return None
        wanted = replace(wanted, id=digest([wanted.id, _ids(old)]))

        def index_new(new: list[Input]) -> Segment:
            before = segments.with_only(self.stored_segments(), self.spec.inputs)
            rows = sum(each.rows for each in before)
            own = Segment(f"{wanted.id}-new", rows, [], old[0].block_size, 0, Totals())
            if found := load_segment(self.storage, own.id):
                return found
            unindexed = read.read_segment(own, new, old[0].geometry, self)
            repeats.warn_of_repeats([*before, unindexed], self)
            return index.index([unindexed], self).segments[0]

        if found := load_segment(self.storage, wanted.id):
            self._segments_in_use.append(found)
        found = found or carry.carry(wanted, inputs, old, index_new, self)
        return found and segments.relabelled(found, inputs)

    def stages(self, *identity: Any) -> Stages:
        return Checkpoints(self.executor, digest(identity), self.storage)

    def exchange(
        self, stages: Stages, width: int, destinations: int, route: Callable[[Floats], Ints]
    ) -> Shuffle:
        levels = Shuffle.levels_for(destinations)
        return Shuffle(self.storage, stages.key("runs"), width, destinations, route, levels)

    def release(self, keys: Sequence[str]) -> None:
        """They stay until the segment is whole, since a resumed job samples them again."""

    def keep(self, segment: Segment, stages: Stages) -> None:
        save_segment(self.storage, segment)
        self.storage.delete_folder(stages.key("").rstrip("/"))
        self._segments_in_use.append(segment)

    def open_index(self, whole: Sequence[Segment]) -> Index:
        """A job that keeps nothing reads the index of a source store where it lies."""
        is_borrowed = not self.storage.exists(segment_key(whole[0].id))
        return Index.open(
            whole, BlockCache(self._source if self._source and is_borrowed else self.storage)
        )

    # Choosing

    def earlier_parameters(self, points: Index) -> Parameters | None:
        found = reconcile.earlier_parameters(self.spec, self.manifest, points.segments)
        if found or not self.spec.source or not self.spec.reuses_parameters:
            return found
        return self.spec.source[1].parameters

    def stored_segments(self) -> list[Segment]:
        return self.old.segments if self.old else []

    def origins(self, points: Index) -> Ints:
        return segments.origins(self.stored_segments(), points.segments, self.storage)

    def rounds(self) -> Rounds | None:
        return None if self.is_scratch else Rounds(self.storage, f"{WORK}/tuning")

    def had_cells(self, estimator: Estimator) -> bool:
        folder = self.old and cells_folder(estimator, self.old.segments)
        return bool(folder and load_cells(self.storage, folder, Totals()))

    def _find_cells(
        self, estimator: Estimator, points: Index, folder: str, make: Callable[..., Blocks]
    ) -> Blocks:
        totals, old = points.blocks.totals, self.old
        # Other settings need more cells, and all of a model's must lie in one place.
        may_borrow = self.is_scratch and (self.spec.reuses_parameters or not estimator.keeps_cells)
        if self._source and may_borrow and (cells := load_cells(self._source, folder, totals)):
            return cells
        if cells := load_cells(self.storage, folder, totals):
            return cells
        earlier = None
        if old and ((origins := self.origins(points)) >= 0).any():
            before = next(filter(estimator.continues, old.parameters.with_bases), estimator)
            if load_cells(self.storage, name := cells_folder(before, old.segments), totals):
                earlier = Earlier(name, origins, changes.changed_boxes(old, points))
        save_cells(self.storage, folder, cells := make(folder, earlier))
        return cells

    def plan(self, model: Model, queries: Index, changed: Changed) -> Update:
        old, new = self.old, model.snapshot(queries)
        if not self.spec.wants_results:
            new.variables = []
        elif old and old.variables and not self.spec.overwrite:
            # A cloud that has gained dimensions may have no volumes any more.
            gone = {WEIGHT.name, *(name for name in OF_SITES if name not in new.names)}
            kept = [each for each in old.variables if each.name not in gone]
            new.variables = kept + [WEIGHT] * (WEIGHT in new.variables)
        own_arrays.refuse_conflicts(self.storage, old, new)
        new.slot = 1 - old.slot if old else 0
        stale = np.arange(len(queries.blocks) * bool(new.variables))
        update = Update(new, queries, self.stages(), stale)
        if old and new.variables and changes.is_comparable(old, new, self.spec.overwrite):
            narrow(update, old, model.points, changed, self.storage, self._damage.chunks)
        new.chunk_rows = min(new.rows, costs.chunk_rows(update.layout.width))
        if new.is_streamed:
            new.chunk_rows = int(queries.counts[0])
        indexed = [[each.id, each.block_size, each.blocks] for each in new.all_segments]
        leave_one_out = new.settings.leave_one_out
        rows = [new.names, new.settings.dtype, new.chunk_rows]
        update.stages = self.stages(model.id, leave_one_out, indexed, update.stale.tolist(), rows)
        return update

    def check_room(self, needed_bytes: float) -> None:
        # A job that is resumed has taken some of its room already.
        if not self.manifest.pending and needed_bytes > self.storage.free_bytes():
            raise InputError(self.storage.lack_of_room(needed_bytes))

    # Writing

    def begin(self, update: Update) -> None:
        self._record(update.snapshot.parameters)
        scopes = [each.scope for each in (update.stages, *update.needed_work)]
        lifecycle.drop_other_work(self.storage, scopes)
        if update.needed_work:
            return
        self.storage.delete_folder(STAGED)
        for each in self.spec.inputs + self.spec.queries:
            each.parts = [replace(part, staged=None) for part in each.parts]

    def _to_chunks(self, update: Update) -> Shuffle:
        snapshot, route = update.snapshot, write.ChunkOf(update.snapshot.chunk_rows)
        return self.exchange(update.stages, update.layout.width, snapshot.chunks, route)

    def sender(self, update: Update) -> Callable[[int, Floats], Any]:
        return self._to_chunks(update).send

    def write(self, update: Update, sent: Sequence[Any]) -> xr.Dataset:
        self._computed += len(np.setdiff1d(update.stale[update.stages.latest], update.unchanged))
        if update.snapshot.variables:
            fills = write.from_shuffle(update, self._to_chunks(update), sent)
            write.write_chunks(self.old, update, "write-results", fills, self._lock)
        return self._commit(update)

    def write_in_order(self, update: Update, fill: Callable[[int], Fill]) -> xr.Dataset:
        fills = {chunk: fill(chunk) for chunk in update.stale.tolist()}
        write.write_chunks(self.old, update, "estimate", fills, self._lock)
        self._computed += len(fills.keys() & update.stages.latest)
        return self._commit(update)

    @property
    def _lock(self) -> Lock:
        assert self.executor.lock
        return self.executor.lock

    def _commit(self, update: Update) -> xr.Dataset:
        old, pending = self.old, self.manifest.pending
        update.snapshot.reaches = new_reaches(update, old, self.storage)
        self._lock.check()
        self.executor.stop_tasks()  # a task that Dask started twice may still be writing
        self.manifest = Manifest(lifecycle.commit(self.storage, old, update.snapshot))
        if old and pending and changes.lost_inputs(pending, self.spec.as_stored()):
            warn(
                "an unfinished earlier update with other inputs was dropped; run it again to add "
                "them"
            )
        return self._dataset()


def _ids(some: Sequence[Segment]) -> list[str]:
    return [each.id for each in some]


def _load_manifest(storage: Storage, overwrite: bool) -> Manifest:
    try:
        return Manifest.load(storage)
    except DamagedManifestError:
        if not overwrite:
            raise
        return Manifest()
