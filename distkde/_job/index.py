"""Reading inputs into a layer of spatial blocks in a store."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from distkde._files.storage import Storage
from distkde._io.readers.fingerprints import combine, hash_batch
from distkde._io.readers.inputs import Input, batch_rows
from distkde._io.readers.parts import Segment
from distkde._job.read import (
    Batch,
    as_table,
    describe_batch,
    describe_block,
    survey,
    take_stock,
)
from distkde._math.jit import Floats, Ints
from distkde._math.partition import Splits, default_block_size, pack
from distkde._math.tree import build_tree
from distkde._runtime.checkpoints import Checkpoints
from distkde._runtime.executor import Executor, Step
from distkde._runtime.guard import stop_if_asked
from distkde._runtime.shuffle import Shuffle
from distkde._store.frames import read_matrices, write_matrices
from distkde._store.index import block_key, save_layer, save_table
from distkde._store.manifest import Layer


def fingerprint(inputs: Sequence[Input], executor: Executor) -> None:
    """Fill in the fingerprints that are not known."""
    steps = {
        position: [Step("fingerprint", hasher) for hasher in each.file_hashers]
        if each.file_hashers
        else [
            Step("fingerprint", partial(_hash, s.batches, s.first_row), s.needs, s.on_client)
            for s in each.segments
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


def build_layer(
    checkpoints: Checkpoints,
    inputs: Sequence[Input],
    first_row: int,
    block_size: int | None,
    before_shuffle: Callable[[Floats, int, int], None],
) -> Layer:
    """`before_shuffle(sample, count, block_size)` may refuse a job before its costly part."""
    storage, layer_id, d = checkpoints.storage, checkpoints.scope, inputs[0].ambient_dim
    segments = [segment for each in inputs for segment in each.segments]
    folder = checkpoints.key("batches")
    described = checkpoints.run(
        "read", len(segments), partial(_reading_step, storage, folder, segments)
    )
    sources, batches, totals = take_stock(
        inputs,
        described,
        lambda *at: partial(_load_batch, storage, _batch_key(folder, *at)),
        first_row,
    )

    block_size = block_size or default_block_size(first_row + totals.count, d)
    blocks = -(-totals.count // block_size)
    anchors, splits = survey(batches, blocks, d, checkpoints.executor)
    before_shuffle(anchors, totals.count, block_size)
    write_matrices(storage, checkpoints.key("splits"), splits)

    route = _StoredSplits(storage, checkpoints.key("splits"))
    shuffle = Shuffle(
        storage, checkpoints.key("runs"), d + 2, blocks, route, Shuffle.levels_for(blocks)
    )
    groups = [
        batches[run.start : run.stop]
        for run in pack(np.array([b.valid for b in batches]), batch_rows(d))
    ]
    counts = checkpoints.run(
        "partition",
        len(groups),
        lambda run: Step("partition", partial(_send, shuffle, run, groups[run])),
    )
    slices = shuffle.deliver(counts, checkpoints, batch_rows(d))
    indexed = checkpoints.run(
        "index",
        blocks,
        lambda b: Step("index", partial(_index, shuffle, slices[b], block_key(layer_id, b))),
    )

    layer = Layer(layer_id, first_row, sources, block_size, blocks, totals)
    save_table(storage, layer_id, as_table(indexed, anchors))
    save_layer(storage, layer)
    checkpoints.clear()
    return layer


def _batch_key(folder: str, segment: int, index: int) -> str:
    return f"{folder}/{segment}-{index}"


def _reading_step(storage: Storage, folder: str, segments: Sequence[Segment], index: int) -> Step:
    segment = segments[index]
    return Step(
        "read",
        partial(_stage, storage, folder, index, segment.batches),
        segment.needs,
        segment.on_client,
    )


def _stage(
    storage: Storage, folder: str, segment: int, batches: Callable[..., Any], *needs: Any
) -> list[Any]:
    """Decode once. Later stages read the copy, which is fast and cannot change under them."""
    descriptions = []
    for index, batch in enumerate(batches(*needs)):
        stop_if_asked()
        write_matrices(storage, _batch_key(folder, segment, index), [batch])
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
