"""A job on arrays in this process: the same blocks and tasks, with no store between them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from distkde._errors import InputError
from distkde._io.readers.inputs import Input
from distkde._io.readers.parts import Part
from distkde._job import costs
from distkde._job import parameters as choosing
from distkde._job.evaluate import QueryBlock, as_cells, as_points, rows_of
from distkde._job.read import (
    Batch,
    Blocks,
    as_table,
    check_weights,
    describe_batch,
    describe_block,
    survey,
    take_stock,
)
from distkde._job.tune import Tuner
from distkde._log import size
from distkde._math.jit import Floats
from distkde._math.partition import Splits, default_block_size, group_by
from distkde._math.tree import build_tree
from distkde._runtime.executor import Executor
from distkde._runtime.memory import available_memory
from distkde._settings import ReadOptions, Settings
from distkde._store.attributes import table_column, table_width, variables_for
from distkde._store.dataset import as_dataset
from distkde._store.index import MemoryShelf, block_key
from distkde._store.manifest import Segment, Snapshot


@dataclass
class IndexedCloud:
    segment: Segment
    blocks: Blocks


def index_in_memory(
    inputs: Sequence[Input],
    name: str,
    block_size: int | None,
    shelf: MemoryShelf,
    executor: Executor,
) -> IndexedCloud:
    d = inputs[0].ambient_dim
    read = executor.map("read", [partial(_read, part) for each in inputs for part in each.parts])
    described = [[description for _, description in part] for part in read]
    sources, batches, totals = take_stock(inputs, described, lambda s, b: lambda: read[s][b][0], 0)
    block_size = block_size or default_block_size(totals.count, d)
    count = -(-totals.count // block_size)
    pilots, splits = survey(batches, count, d, executor)
    runs = executor.map(
        "partition", [partial(_partition, batch, splits, count) for batch in batches]
    )
    read.clear()
    calls = [
        partial(_index, shelf, block_key(name, b), parts)
        for b, parts in enumerate(zip(*runs, strict=True))
    ]
    segment = Segment(name, 0, sources, block_size, count, totals)
    return IndexedCloud(
        segment, Blocks.of([segment], {name: as_table(executor.map("index", calls), pilots)})
    )


def _read(part: Part) -> list[tuple[Floats, dict[str, Any]]]:
    return [(batch, describe_batch(batch)) for batch in part.batches()]


def _partition(batch: Batch, splits: Splits, count: int) -> list[Floats]:
    records = batch.records()
    return group_by(records, splits(records), count)


def _index(shelf: MemoryShelf, key: str, parts: Sequence[Floats]) -> dict[str, Any]:
    shelf.put(key, tree := build_tree(np.vstack(parts)))
    return describe_block(tree)


def _check_fits(inputs: Sequence[Input], evaluated: Sequence[Input]) -> None:
    d, points, queries = (
        inputs[0].ambient_dim,
        inputs[0].expected_rows or 0,
        evaluated[0].expected_rows or 0,
    )
    needed = 3 * costs.index_bytes(points, d) + 8 * table_width(d) * queries
    if needed > (available := available_memory()):
        raise InputError(
            f"this job needs about {size(needed)} of memory, and {size(available)} is available. "
            "Pass store= to run it out of core."
        )


def run_in_memory(
    inputs: Sequence[Input],
    query_inputs: Sequence[Input],
    settings: Settings,
    options: ReadOptions,
    executor: Executor,
) -> xr.Dataset:
    _check_fits(inputs, query_inputs or inputs)
    shelf, d = MemoryShelf(), inputs[0].ambient_dim
    points = queries = index_in_memory(inputs, "points", settings.block_size, shelf, executor)
    check_weights(points.blocks.totals)
    if query_inputs:
        queries = index_in_memory(query_inputs, "queries", settings.block_size, shelf, executor)

    tuner = Tuner(points.blocks, shelf, executor)
    choice, work = choosing.choose(settings, tuner, queries.blocks, [points.segment], None)
    choosing.warn_of_precision(inputs, points.blocks, choice.kernel.bandwidth)
    costs.check_time(work, choice.method, executor.resources)
    costs.announce(work, choice.method, executor.resources, work.index_bytes, 0)
    estimator = choosing.estimator_for(choice, d, not query_inputs)
    references = as_points(points.blocks)
    if estimator.is_fast:
        references = as_cells(
            points.blocks, queries.blocks.boxes, estimator, shelf, "cells", executor
        )

    table = np.empty((queries.segment.rows, table_width(d)))
    if queries.segment.totals.count < len(table):
        table.fill(np.nan)
    deliver = partial(_put, table)
    steps = (
        QueryBlock(shelf, key, estimator, points.blocks.totals, deliver).step(
            count, references.near(box, choice.kernel.reach), choice.strategy
        )
        for key, box, count in zip(
            queries.blocks.keys, queries.blocks.boxes, queries.blocks.counts, strict=True
        )
    )
    receipts = executor.run("estimate", steps, queries.segment.blocks)
    lonely = sum(receipt["lonely"] for receipt in receipts)
    choosing.warn_of_lonely(lonely, work.queries, tuner, choice.kernel.bandwidth)

    query_segments = [queries.segment] if query_inputs else []
    snapshot = Snapshot(
        "",
        settings,
        options,
        choice,
        [points.segment],
        query_segments,
        0,
        len(table),
        variables_for([queries.segment]),
    )
    dataset = as_dataset(snapshot, {name: table_column(table, name, d) for name in snapshot.names})
    dataset.encoding.update(blocks_total=len(receipts), blocks_computed=len(receipts))
    return dataset


def _put(table: Floats, part: Floats) -> None:
    # Viewed as one item a row, the rows are copied whole.
    row = np.dtype((np.void, table.strides[0]))
    table.view(row)[:, 0][rows_of(part)] = part.view(row)[:, 0]
