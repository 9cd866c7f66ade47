"""Computing a new snapshot of a store's result: the stale blocks afresh, the rest rescaled."""

from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np

from distkde._job import costs
from distkde._job import parameters as choosing
from distkde._job.evaluate import QueryBlock, as_cells, as_points
from distkde._job.read import Blocks
from distkde._job.stored import changes
from distkde._job.stored.write import Assembler, ChunkOf, Earlier, reused_by_chunk
from distkde._math.jit import Ints
from distkde._runtime.checkpoints import Checkpoints
from distkde._runtime.executor import Task
from distkde._runtime.shuffle import Shuffle
from distkde._store.attributes import table_width
from distkde._store.frames import digest
from distkde._store.index import Shelf, Table
from distkde._store.manifest import Snapshot
from distkde._store.results import Results, chunk_checksums


@dataclass
class Update:
    """What is left to do to get from `old` to `new`. A fresh run is an update from nothing."""

    old: Snapshot | None
    new: Snapshot
    points: Blocks
    queries: Blocks
    stale: Ints
    reused: list[changes.ReusedRange]

    @classmethod
    def plan(
        cls,
        old: Snapshot | None,
        new: Snapshot,
        tables: dict[str, Table],
        damaged_chunks: list[int],
    ) -> "Update":
        points, queries = Blocks.of(new.segments, tables), Blocks.of(new.evaluated, tables)
        stale, reused = np.arange(len(queries.keys)), []
        if old and changes.is_comparable(old, new):
            reused = changes.reused_rows(old, new, damaged_chunks)
            stale = np.flatnonzero(changes.stale_blocks(old, new, tables, reused))
        if len(stale) == len(queries.keys):
            reused = []
        segments = (
            [[segment.id, segment.block_size] for segment in new.segments],
            [segment.id for segment in new.query_segments],
        )
        identity = [
            asdict(new.choice.kernel),
            new.choice.method,
            segments,
            stale.tolist(),
            new.chunk_rows,
            table_width(new.ambient_dim),
        ]
        return cls(old, replace(new, id=digest(identity)), points, queries, stale, reused)

    @property
    def stale_rows(self) -> int:
        return int(self.queries.counts[self.stale].sum())

    def compute(self, checkpoints: Checkpoints) -> tuple[int, int]:
        """Write the new chunks into the spare slot. Returns blocks computed, and lonely queries."""
        new, d = self.new, self.new.ambient_dim
        shuffle = Shuffle(
            checkpoints.storage,
            checkpoints.key("runs"),
            table_width(d),
            new.chunks,
            ChunkOf(new.chunk_rows),
            Shuffle.levels_for(new.chunks),
        )
        receipts = self._estimate(checkpoints, shuffle)
        computed = checkpoints.tasks_run
        if sum(sum(receipt["sent"]) for receipt in receipts) != self.stale_rows:
            raise RuntimeError("rows were lost between the index and the results")
        slices = shuffle.deliver(
            [receipt["sent"] for receipt in receipts], checkpoints, new.chunk_rows // 2 + 1
        )
        self._assemble(checkpoints, shuffle, slices)
        return computed, sum(receipt["lonely"] for receipt in receipts)

    def _estimate(self, checkpoints: Checkpoints, shuffle: Shuffle) -> list[dict]:
        choice, executor, queries = self.new.choice, checkpoints.executor, self.queries
        estimator = choosing.estimator_for(
            choice, self.new.ambient_dim, not self.new.query_segments
        )
        is_broadcast = choice.strategy == "broadcast"
        shelf = Shelf(
            checkpoints.storage, executor.job, np.inf if is_broadcast else costs.CACHE_BYTES
        )
        references = as_points(self.points)
        if estimator.is_fast and (left := checkpoints.left("estimate", len(self.stale))):
            wanted, folder = queries.boxes[self.stale[left]], checkpoints.key("cells")
            references = as_cells(self.points, wanted, estimator, shelf, folder, executor)
            if is_broadcast:
                costs.check_broadcast(references.nbytes, executor.resources)

        def step(run: int) -> Task:
            block = self.stale[run]
            task = QueryBlock(
                shelf,
                queries.keys[block],
                estimator,
                self.points.totals,
                partial(shuffle.send, run),
            )
            near = references.near(queries.boxes[block], choice.kernel.reach)
            return task.step(queries.counts[block], near, choice.strategy)

        return checkpoints.run("estimate", len(self.stale), step)

    def _assemble(self, checkpoints: Checkpoints, shuffle: Shuffle, slices: list[Ints]) -> None:
        old, new, storage, lock = self.old, self.new, checkpoints.storage, checkpoints.executor.lock
        assert lock
        assembler = Assembler(
            Results.of(storage, new), shuffle, new.choice.kernel, new.totals, lock
        )
        reused = reused_by_chunk(self.reused, new.chunk_rows, new.chunks)
        previous = (Results.of(storage, old), old.totals) if old else None

        def step(chunk: int) -> Task:
            earlier = None
            if old and previous and reused[chunk]:
                sources = {carry.old_start // old.chunk_rows for carry in reused[chunk]}
                earlier = Earlier(
                    *previous,
                    reused[chunk],
                    {each: chunk_checksums(old, each) for each in sources},
                )
            return Task("write-results", partial(assembler, chunk, slices[chunk], earlier))

        # Never resumed: another job may have used the spare slot since.
        checksums = checkpoints.run("write-results", new.chunks, step, resume=False)
        new.checksums = {name: [each[name] for each in checksums] for name in new.names}
