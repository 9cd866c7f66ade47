"""Sending points to their spatial blocks, and building a tree in each."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from distkde._io.readers.inputs import batch_rows
from distkde._job.batches import Batch
from distkde._job.model import Index
from distkde._job.read import Unindexed
from distkde._job.workspace import Workspace
from distkde._math.geometry import Geometry
from distkde._math.jit import Floats, Ints
from distkde._math.spatial.partition import Splits, consecutive_runs
from distkde._math.spatial.tree import ROW, Tree, ambient_dim_of, build_tree, record_width
from distkde._runtime.objects import Objects
from distkde._runtime.shuffle import Shuffle
from distkde._runtime.tasks import Task
from distkde._store.index import BlockTable, block_key
from distkde._store.manifest import Segment


def index(cloud: Sequence[Segment | Unindexed], workspace: Workspace) -> Index:
    segments = [
        index_segment(each, workspace) if isinstance(each, Unindexed) else each for each in cloud
    ]
    return workspace.open_index(segments)


def index_segment(read: Unindexed, workspace: Workspace) -> Segment:
    segment = read.segment
    if segment.totals.count:
        table = _blocks(read, workspace)
    else:
        d = segment.sources[0].ambient_dim + len(segment.geometry.circles)
        table = BlockTable(
            np.empty((0, 2 * d)), np.empty((0, 3), np.int64), np.empty((0, record_width(d)))
        )
    return workspace.keep(segment, table, read.stages)


def _blocks(read: Unindexed, workspace: Workspace) -> BlockTable:
    """Write the segment's blocks, and return their table."""
    segment, stages, objects = read.segment, read.stages, workspace.objects
    task_rows = batch_rows(ambient_dim_of(read.sample))
    objects.write(splits := stages.key("splits"), read.drawn[1])
    route = partial(_blocks_of, objects, splits, segment.geometry)
    width = record_width(segment.sources[0].ambient_dim)
    shuffle = workspace.shuffle(stages, (float, (width,)), segment.blocks, route)

    runs = consecutive_runs(np.array([batch.valid for batch in read.batches]), task_rows)

    def partition(run: int) -> Task:
        batches = read.batches[runs[run].start : runs[run].stop]
        return Task("partition", partial(_send, shuffle, run, batches))

    sent = stages.run("partition", len(runs), partition)
    if workspace.storage.is_in_process:  # In a store they stay, for a resumed job to sample.
        objects.delete([batch.key for batch in read.batches])
    slices = shuffle.deliver(sent, stages, task_rows)

    def build(block: int) -> Task:
        key = block_key(segment.id, block)
        return Task(
            "index", partial(_build, shuffle, slices[block], segment.geometry, objects, key)
        )

    boxes, extents = zip(*stages.run("index", segment.blocks, build), strict=True)
    return BlockTable(np.array(boxes), np.array(extents), read.sample)


def _blocks_of(objects: Objects, key: str, geometry: Geometry, records: Floats) -> Ints:
    return Splits(*objects.read(key))(geometry.placed(records))


def _send(shuffle: Shuffle, run: int, batches: Sequence[Batch]) -> list[int]:
    parts = [batch.records() for batch in batches]
    return shuffle.send(run, parts.pop() if len(parts) == 1 else np.vstack(parts))


def _build(
    shuffle: Shuffle, slices: Ints, geometry: Geometry, objects: Objects, key: str
) -> list[list[Any]]:
    given = shuffle.receive(slices)
    return store_block(
        objects, key, build_tree(geometry.placed(given)), given if geometry else None
    )


def store_block(objects: Objects, key: str, tree: Tree, given: Floats | None) -> list[list[Any]]:
    """Write a block of the index, and return its box and its extent.

    The way back through a geometry is not exact, so the `given` records are kept beside the tree.
    """
    # It is durable, because after an append the index may be the only copy of the points.
    objects.write(key, tree if given is None else [*tree, given], durable=True)
    rows = tree.records[:, ROW]
    return [tree.boxes[0].tolist(), [len(rows), int(rows.min()), int(rows.max())]]
