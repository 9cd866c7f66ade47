"""A job on a store, from the lock to publishing. Runs, reruns and appends all pass here."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from distkde._errors import DamagedStoreError
from distkde._files.storage import Storage
from distkde._io.readers.inputs import Input
from distkde._job import costs
from distkde._job import parameters as choosing
from distkde._job.index import fingerprint
from distkde._job.read import Blocks, check_weights
from distkde._job.stored import changes
from distkde._job.stored.reconcile import JobSpec, reconcile
from distkde._job.stored.segments import Layering
from distkde._job.stored.update import Update
from distkde._job.stored.verify import Damage, find_damage
from distkde._job.tune import Tuner
from distkde._log import log, warn
from distkde._math.jit import Floats
from distkde._runtime.checkpoints import Checkpoints
from distkde._runtime.executor import Executor
from distkde._settings import AUTO
from distkde._store import lifecycle
from distkde._store.attributes import variables_for
from distkde._store.index import Shelf, load_table, segment_key
from distkde._store.lock import hold_lock
from distkde._store.manifest import (
    WORK,
    Choice,
    DamagedManifestError,
    Manifest,
    Request,
    Segment,
    Snapshot,
)


@contextmanager
def writing(storage: Storage, executor: Executor, inputs: Sequence[Input]) -> Iterator[None]:
    """Hold the lock on a store that every worker can see, until no task of ours is running."""
    lifecycle.require_ours_or_empty(storage)
    is_new = not storage.is_folder("")
    try:
        with hold_lock(storage) as executor.lock:
            try:
                executor.check_access([each.path for each in inputs if each.path])
                yield
            finally:
                executor.stop_tasks()
    finally:
        executor.lock = None
        lifecycle.remove_empty_folders(storage, is_new)


def run_job(storage: Storage, order: JobSpec, executor: Executor) -> tuple[Snapshot, int]:
    """Returns the store's result, and the number of blocks that this call computed."""
    with writing(storage, executor, order.inputs + order.queries):
        try:
            manifest = Manifest.load(storage)
        except DamagedManifestError:
            if not order.overwrite:
                raise
            manifest = Manifest()
        if manifest == Manifest():
            _check_disk(storage, order)
        fingerprint(order.inputs + order.queries, executor)
        job = _Job(storage, executor, manifest, order)
        if job.old:
            job.old = lifecycle.finish_commit(storage, job.old, job.pending)
        with lifecycle.undone_on_bad_input(storage, executor.stop_tasks):
            return job.run(), job.blocks_computed


def _check_disk(storage: Storage, order: JobSpec) -> None:
    """From the headers alone, before any point is read."""
    points, queries = (
        sum(each.expected_rows or 0 for each in group) for group in (order.inputs, order.queries)
    )
    if not order.options.classes:  # else most rows may be left out
        rows = queries if order.queries else points
        needed = costs.disk_bytes(points + queries, rows, rows, order.inputs[0].ambient_dim)
        costs.check_disk(needed, storage.free_bytes(), storage.root)


class _Job:
    def __init__(
        self, storage: Storage, executor: Executor, manifest: Manifest, order: JobSpec
    ) -> None:
        self.storage, self.executor = storage, executor
        self.old, self.pending = manifest.result, manifest.pending
        self.order = reconcile(order, storage, manifest)
        self.damage = Damage()
        self.blocks_computed = 0
        donor = order.donor[0] if order.donor and order.donor[0] != storage else None
        self.layering = Layering(storage, executor, order.options, order.settings.block_size, donor)

    def run(self) -> Snapshot:
        if self.old and self._is_done(self.old):
            self._verify()
            if not self.damage.keys:
                return self._keep(self.old)
        try:
            return self._update()
        except DamagedStoreError as error:
            log.info("Repairing: %s", str(error).partition(". ")[0])
            self.executor.stop_tasks()
            self.storage.delete_folder(WORK)
            self._verify()
            return self._update()

    def _is_done(self, old: Snapshot) -> bool:
        stored, asked = old.request, self.order.request
        if changes.setting_differences(stored, asked) or not changes.has_same_inputs(stored, asked):
            return False
        settings = asked.settings
        return not self.order.overwrite or (
            self._earlier_choice(old.segments) is not None
            and old.variables == variables_for(old.evaluated)
            and settings.strategy in (AUTO, old.choice.strategy)
            and settings.block_size in (None, old.segments[0].block_size)
        )

    def _verify(self) -> None:
        segments = [
            *(self.old.all_segments if self.old else ()),
            *self.layering.used,
        ]
        self.damage = find_damage(self.storage, self.old, segments, self.executor)
        self.storage.delete([segment_key(segment_id) for segment_id in self.damage.segments])
        self.layering.donor = None
        if self.damage.keys:
            log.info(
                "%d objects are missing or damaged, such as %s",
                len(self.damage.keys),
                self.damage.keys[0],
            )

    def _keep(self, old: Snapshot) -> Snapshot:
        """Nothing to compute. Inputs get their new names if they have moved, and today's units."""
        segments, query_segments = self._segments()
        result = replace(old, segments=segments, query_segments=query_segments)
        if result != old:
            result = lifecycle.commit(self.storage, old, result, self.pending)
        if self.pending:
            warn(f"{self.storage.root} also holds an unfinished update; its own command resumes it")
        return result

    def _segments(self) -> tuple[list[Segment], list[Segment]]:
        order, size = self.order, self.order.settings.block_size
        held = [
            each
            for each in (self.old, order.donor and order.donor[1])
            if each and each.options == order.options
        ]

        def suitable(segments: list[Segment]) -> list[Segment]:
            return [
                each for each in segments if not order.overwrite or size in (None, each.block_size)
            ]

        points = suitable([segment for each in held for segment in each.segments])
        queries = suitable([segment for each in held for segment in each.query_segments])
        segments = self.layering.segments_for(order.inputs, "points", points, self._refuse_hopeless)
        return segments, self.layering.segments_for(order.queries, "queries", queries)

    def _refuse_hopeless(self, sample: Floats, count: int, block_size: int) -> None:
        settings, d = self.order.settings, sample.shape[1] - 2
        work = costs.Workload(d, count, count, block_size)
        costs.check_memory(work, self.executor.resources)
        if (
            settings.method == "exact"
            and isinstance(settings.bandwidth, float)
            and not self.order.queries
        ):
            kernel = choosing.kernel_for(
                settings, settings.bandwidth, 1 if settings.dim == AUTO else settings.dim
            )
            work = replace(work, neighbours=costs.mean_neighbours(sample, count, kernel.reach))
            costs.check_time(work, "exact", self.executor.resources)

    def _earlier_choice(self, segments: list[Segment]) -> Choice | None:
        """Automatic settings stay as stored. With overwrite, only if a fresh run agrees."""
        asked, wanted = self.order.request, self.order.settings
        for stored in (self.old and self.old.request, self.pending):
            if not stored or not stored.choice or changes.setting_differences(stored, asked):
                continue
            is_same_cloud = stored.choice.made_for == [segment.id for segment in segments]
            is_same_rule = stored.settings.method == wanted.method
            if not self.order.overwrite or wanted.is_explicit or (is_same_cloud and is_same_rule):
                return stored.choice
        return None

    def _update(self) -> Snapshot:
        storage, executor, order = self.storage, self.executor, self.order
        self._begin(
            self.pending.choice if self.pending and self._is_resuming(self.pending) else None
        )
        segments, query_segments = self._segments()
        tables = {
            segment.id: load_table(storage, segment.id) for segment in segments + query_segments
        }
        points = Blocks.of(segments, tables)
        check_weights(points.totals)

        tuner = Tuner(points, Shelf(storage, executor.job, 0), executor)
        queries = Blocks.of(query_segments or segments, tables)
        choice, work = choosing.choose(
            order.settings, tuner, queries, segments, self._earlier_choice(segments)
        )
        choosing.warn_of_precision(order.inputs, points, choice.kernel.bandwidth)
        slot = 1 - self.old.slot if self.old else 0
        kept = self.old.variables if self.old and not order.overwrite else None
        variables = variables_for(query_segments or segments, kept)
        new = Snapshot(
            "", order.settings, order.options, choice, segments, query_segments, slot, 0, variables
        )
        new.chunk_rows = min(new.rows, costs.chunk_rows(new.ambient_dim))
        update = Update.plan(self.old, new, tables, self.damage.chunks)
        self._approve(update, replace(work, queries=update.stale_rows))

        self._begin(choice)
        lifecycle.drop_other_work(storage, update.new.id)
        computed, lonely = update.compute(Checkpoints(storage, executor, update.new.id))
        self.blocks_computed += computed
        if not update.reused:
            choosing.warn_of_lonely(lonely, update.stale_rows, tuner, choice.kernel.bandwidth)
        assert executor.lock
        executor.lock.check()
        # A task that Dask started twice may still be writing.
        executor.stop_tasks()
        result = lifecycle.commit(storage, self.old, update.new)
        if self.pending and self.old and changes.lost_inputs(self.pending, order.request):
            warn(
                "an unfinished earlier update with other inputs was dropped; run it again to add "
                "them"
            )
        return result

    def _is_resuming(self, pending: Request) -> bool:
        asked = self.order.request
        return changes.has_same_inputs(pending, asked) and not changes.setting_differences(
            pending, asked
        )

    def _begin(self, choice: Choice | None) -> None:
        lifecycle.begin(
            self.storage, Manifest(self.old, replace(self.order.request, choice=choice))
        )

    def _approve(self, update: Update, work: costs.Workload) -> None:
        choice, resources = update.new.choice, self.executor.resources
        held = work.index_bytes if choice.strategy == "broadcast" else costs.CACHE_BYTES
        costs.check_time(work, choice.method, resources)
        costs.check_memory(work, resources)
        if (choice.method, choice.strategy) == ("exact", "broadcast"):
            costs.check_broadcast(held, resources)
        disk = costs.disk_bytes(0, work.queries, update.new.rows, work.ambient_dim)
        if not self.pending:
            costs.check_disk(disk, self.storage.free_bytes(), self.storage.root)
        costs.announce(work, choice.method, resources, held, disk)
