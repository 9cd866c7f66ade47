"""Sending points to their spatial blocks, and building a tree in each."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from distkde._io.readers.inputs import batch_rows
from distkde._job.model import Index
from distkde._job.read import Batch, Unindexed
from distkde._job.workspace import Workspace
from distkde._math.jit import Floats, Ints
from distkde._math.spatial.partition import Splits, consecutive_runs
from distkde._math.spatial.tree import ROW, ambient_dim_of, build_tree
from distkde._runtime.objects import Objects
from distkde._runtime.shuffle import Exchange
from distkde._runtime.tasks import Task
from distkde._store.index import BlockTable, block_key, table_key
from distkde._store.manifest import Segment


def index(cloud: Sequence[Segment | Unindexed], workspace: Workspace) -> Index:
    segments = [_index(each, workspace) if isinstance(each, Unindexed) else each for each in cloud]
    return workspace.open_index(segments)


def _index(read: Unindexed, workspace: Workspace) -> Segment:
    segment, stages, objects = read.segment, read.stages, workspace.objects
    task_rows = batch_rows(ambient_dim_of(read.sample))
    objects.write(splits := stages.key("splits"), read.splits)
    route = partial(_blocks_of, objects, splits)
    exchange = workspace.exchange(stages, read.sample.shape[1], segment.blocks, route)

    runs = consecutive_runs(np.array([batch.valid for batch in read.batches]), task_rows)

    def partition(run: int) -> Task:
        batches = read.batches[runs[run].start : runs[run].stop]
        return Task("partition", partial(_send, exchange, run, batches))

    sent = stages.run("partition", len(runs), partition)
    workspace.release([splits, *(batch.key for batch in read.batches)])
    parcels = exchange.deliver(sent, stages, task_rows)

    def build(block: int) -> Task:
        key = block_key(segment.id, block)
        return Task("index", partial(_build, exchange, parcels[block], objects, key))

    boxes, extents = zip(*stages.run("index", segment.blocks, build), strict=True)
    table = BlockTable(np.array(boxes), np.array(extents), read.sample)
    objects.write(table_key(segment.id), table, durable=True)
    workspace.keep(segment, stages)
    return segment


def _blocks_of(objects: Objects, key: str, records: Floats) -> Ints:
    return Splits(*objects.read(key))(records)


def _send(exchange: Exchange, run: int, batches: Sequence[Batch]) -> list[int]:
    parts = [batch.records() for batch in batches]
    return exchange.send(run, parts.pop() if len(parts) == 1 else np.vstack(parts))


def _build(exchange: Exchange, parcel: Any, objects: Objects, key: str) -> list[list[Any]]:
    """Returns the block's box and extent."""
    tree = build_tree(exchange.receive_all(parcel))
    # Durable, because after an append the index may be the only copy of the points.
    objects.write(key, tree, durable=True)
    rows = tree.records[:, ROW]
    return [tree.boxes[0].tolist(), [len(rows), int(rows.min()), int(rows.max())]]
