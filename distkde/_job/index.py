"""Reading inputs into a segment of spatial blocks in a store."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from distkde._files.storage import Storage
from distkde._io.readers.fingerprints import combine, hash_batch
from distkde._io.readers.inputs import Input, batch_rows
from distkde._io.readers.parts import Part
from distkde._job.read import (
    Batch,
    as_table,
    describe_batch,
    describe_block,
    survey,
    take_stock,
)
from distkde._math.jit import Floats, Ints
from distkde._math.partition import Splits, consecutive_runs, default_block_size
from distkde._math.tree import build_tree
from distkde._runtime.checkpoints import Checkpoints
from distkde._runtime.executor import Executor, Task
from distkde._runtime.guard import stop_if_asked
from distkde._runtime.shuffle import Shuffle
from distkde._store.frames import read_matrices, write_matrices
from distkde._store.index import block_key, save_segment, save_table
from distkde._store.manifest import Segment


def fingerprint(inputs: Sequence[Input], executor: Executor) -> None:
    """Fill in the fingerprints that are not known."""
    steps = {
        position: [Task("fingerprint", hasher) for hasher in each.file_hashers]
        if each.file_hashers
        else [
            Task("fingerprint", partial(_hash, s.batches, s.first_row), s.needs, s.on_client)
            for s in each.parts
        ]
        for position, each in enumerate(inputs)
        if each.fingerprint is None
    }
    flat = [step for group in steps.values() for step in group]
    hashes = iter(executor.run("fingerprint", flat, len(flat)))
    for position, group in steps.items():
        inputs[position].fingerprint = (
            combine([next(hashes) for _ in group]) + inputs[position].weights_hash
        )


def _hash(batches: Callable[..., Any], first_row: int, *needs: Any) -> int:
    (batch,) = batches(*needs)
    return hash_batch(batch, first_row)


def build_segment(
    checkpoints: Checkpoints,
    inputs: Sequence[Input],
    first_row: int,
    block_size: int | None,
    before_shuffle: Callable[[Floats, int, int], None],
) -> Segment:
    """`before_shuffle(sample, count, block_size)` may refuse a job before its costly part."""
    storage, segment_id, d = checkpoints.storage, checkpoints.scope, inputs[0].ambient_dim
    parts = [part for each in inputs for part in each.parts]
    folder = checkpoints.key("batches")
    described = checkpoints.run("read", len(parts), partial(_reading_step, storage, folder, parts))
    sources, batches, totals = take_stock(
        inputs,
        described,
        lambda *at: partial(_load_batch, storage, _batch_key(folder, *at)),
        first_row,
    )

    block_size = block_size or default_block_size(first_row + totals.count, d)
    blocks = -(-totals.count // block_size)
    pilots, splits = survey(batches, blocks, d, checkpoints.executor)
    before_shuffle(pilots, totals.count, block_size)
    write_matrices(storage, checkpoints.key("splits"), splits)

    route = _StoredSplits(storage, checkpoints.key("splits"))
    shuffle = Shuffle(
        storage, checkpoints.key("runs"), d + 2, blocks, route, Shuffle.levels_for(blocks)
    )
    groups = [
        batches[run.start : run.stop]
        for run in consecutive_runs(np.array([b.valid for b in batches]), batch_rows(d))
    ]
    counts = checkpoints.run(
        "partition",
        len(groups),
        lambda run: Task("partition", partial(_send, shuffle, run, groups[run])),
    )
    slices = shuffle.deliver(counts, checkpoints, batch_rows(d))
    indexed = checkpoints.run(
        "index",
        blocks,
        lambda b: Task("index", partial(_index, shuffle, slices[b], block_key(segment_id, b))),
    )

    segment = Segment(segment_id, first_row, sources, block_size, blocks, totals)
    save_table(storage, segment_id, as_table(indexed, pilots))
    save_segment(storage, segment)
    checkpoints.clear()
    return segment


def _batch_key(folder: str, part: int, index: int) -> str:
    return f"{folder}/{part}-{index}"


def _reading_step(storage: Storage, folder: str, parts: Sequence[Part], index: int) -> Task:
    part = parts[index]
    return Task(
        "read",
        partial(_stage, storage, folder, index, part.batches),
        part.needs,
        part.on_client,
    )


def _stage(
    storage: Storage, folder: str, part: int, batches: Callable[..., Any], *needs: Any
) -> list[Any]:
    """Decode once. Later stages read the copy, which is fast and cannot change under them."""
    descriptions = []
    for index, batch in enumerate(batches(*needs)):
        stop_if_asked()
        write_matrices(storage, _batch_key(folder, part, index), [batch])
        descriptions.append(describe_batch(batch))
    return descriptions


def _load_batch(storage: Storage, key: str) -> Floats:
    return read_matrices(storage, key)[0]


@dataclass(frozen=True)
class _StoredSplits:
    storage: Storage
    key: str

    def __call__(self, records: Floats) -> Ints:
        return Splits(*read_matrices(self.storage, self.key))(records)


def _send(shuffle: Shuffle, run: int, batches: Sequence[Batch]) -> list[int]:
    parts = [batch.records() for batch in batches]
    return shuffle.send(run, parts.pop() if len(parts) == 1 else np.vstack(parts))


def _index(shuffle: Shuffle, slices: Ints, key: str) -> dict[str, Any]:
    tree = build_tree(shuffle.receive_all(slices))
    # Durable, because after an append the index may be the only copy of the points.
    write_matrices(shuffle.storage, key, tree, durable=True)
    return describe_block(tree)
