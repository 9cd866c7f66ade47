"""The tasks that estimate one block of queries, under either strategy."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from distkde._job.read import Blocks, Trees
from distkde._math.boxes import BoxTree, enclosing
from distkde._math.jit import Floats, Ints
from distkde._math.paper.boundary import STANDARD, Boundary
from distkde._math.paper.cells import join, summarise
from distkde._math.paper.estimator import Estimator
from distkde._math.paper.evaluate import evaluate_block
from distkde._math.paper.sums import Queries
from distkde._math.partition import consecutive_runs
from distkde._math.totals import Totals
from distkde._math.tree import WEIGHT, tile_labels
from distkde._runtime.executor import Executor, Task
from distkde._store.index import MemoryShelf, Shelf

# Effective points in the kernel, other than the query itself.
FEWEST_NEIGHBOURS = 2.0
_PACKED_BYTES = 2**21
_FEWEST_BLOCKS_PER_TASK = 4
_MOST_PARTIAL_SUMS = 8


@dataclass(frozen=True)
class References:
    keys: Sequence[str]
    boxes: BoxTree
    nbytes: float = 0

    def near(self, box: Floats, reach: float) -> list[str]:
        return [self.keys[index] for index in self.boxes.within(box, reach)]


def as_points(blocks: Blocks) -> References:
    return References(blocks.keys, BoxTree(blocks.boxes))


def as_cells(
    blocks: Blocks,
    wanted: Floats,
    estimator: Estimator,
    shelf: Shelf | MemoryShelf,
    folder: str,
    executor: Executor,
) -> References:
    """Summaries of the blocks within reach of the boxes `wanted`, with small ones joined."""
    queries, kernel = BoxTree(wanted), estimator.kernel
    needed = [
        index for index, box in enumerate(blocks.boxes) if queries.any_within(box, kernel.reach)
    ]
    keys = [f"{folder}/{index}" for index in needed]
    calls = [
        partial(_summarise, shelf, blocks.keys[index], key, kernel.bandwidth)
        for index, key in zip(needed, keys, strict=True)
    ]
    sizes = np.array(executor.map("cells", calls), np.int64)
    packs = consecutive_runs(sizes, _PACKED_BYTES)
    joined = [keys[run[0]] + (f"-{len(run)}" if len(run) > 1 else "") for run in packs]
    joins = [
        partial(_join, shelf, keys[run.start : run.stop], key)
        for run, key in zip(packs, joined, strict=True)
        if len(run) > 1
    ]
    executor.map("join-cells", joins)
    boxes = [enclosing(blocks.boxes[needed[run.start : run.stop]]) for run in packs]
    return References(
        joined, BoxTree(np.array(boxes).reshape(-1, wanted.shape[1])), int(sizes.sum())
    )


def _summarise(shelf: Shelf | MemoryShelf, block: str, key: str, bandwidth: float) -> int:
    summary = summarise(shelf.get(block, keep=False), bandwidth)
    shelf.put(key, summary)
    return summary.nbytes


def _join(shelf: Shelf | MemoryShelf, summaries: Sequence[str], key: str) -> None:
    shelf.put(key, join([shelf.get(each, keep=False) for each in summaries]))


@dataclass(frozen=True)
class QueryBlock:
    """`deliver` takes the block's table of results, and returns something small."""

    shelf: Shelf | MemoryShelf
    key: str
    estimator: Estimator
    totals: Totals
    deliver: Callable[[Floats], Any]

    def step(self, count: int, references: list[str], strategy: str) -> Task:
        # The fast method's neighbourhoods are small, so there is nothing to spread over workers.
        if strategy == "broadcast" or self.estimator.is_fast:
            return Task("estimate", partial(self._estimate, Trees(self.shelf, references)))
        size = max(_FEWEST_BLOCKS_PER_TASK, math.ceil(len(references) / _MOST_PARTIAL_SUMS))
        groups = [
            Trees(self.shelf, references[at : at + size])
            for at in range(0, len(references) or 1, size)
        ]
        parts = []
        for batch in self.estimator.batches(count):
            moments = [
                Task("kernel-sums", partial(self._moments, batch, trees)) for trees in groups
            ]
            boundary = Task("boundary", partial(self._boundary, batch), moments)
            cuts = [
                Task("cut-sums", partial(self._cut_sums, batch, trees), [boundary])
                for trees in groups
            ]
            parts.append(Task("extrapolate", partial(self._results, batch), [boundary, *cuts]))
        return Task("send-results", self._finish, parts)

    def _estimate(self, trees: Trees) -> dict[str, Any]:
        block = self.shelf.get(self.key, keep=not self.estimator.is_fast)
        results = evaluate_block(block, trees, self.estimator, self.totals.typical_weight)
        return self._send(block.records, results)

    def _queries(self, batch: slice) -> Queries:
        block = self.shelf.get(self.key)
        return Queries(block.records, tile_labels(block)).take(batch)

    def _moments(self, batch: slice, trees: Trees) -> Floats:
        return self.estimator.moments(self._queries(batch), trees)

    def _boundary(self, batch: slice, *moments: Floats) -> Boundary:
        return self.estimator.boundary(self._queries(batch), sum(moments[1:], moments[0]))

    def _cut_sums(self, batch: slice, trees: Trees, boundary: Boundary) -> Floats:
        return self.estimator.cut_sums(self._queries(batch), boundary.cuts, trees)

    def _results(self, batch: slice, boundary: Boundary, *cut_sums: Floats) -> Floats:
        return self.estimator.results(
            self._queries(batch), boundary, sum(cut_sums[1:], cut_sums[0])
        )

    def _finish(self, *parts: Floats) -> dict[str, Any]:
        return self._send(self.shelf.get(self.key).records, np.vstack(parts))

    def _send(self, records: Floats, results: Floats) -> dict[str, Any]:
        kernel, own = self.estimator.kernel, records[:, WEIGHT]
        counts_itself = self.estimator.at_points and not kernel.leave_one_out
        least = FEWEST_NEIGHBOURS * self.totals.typical_weight + (own if counts_itself else 0)
        lonely = int(np.count_nonzero(results[:, STANDARD] < least))
        table = self.totals.tabulate(results, records, kernel)
        return {"lonely": lonely, "sent": self.deliver(table)}


def rows_of(table: Floats) -> Ints:
    return table[:, -1].astype(np.int64)
