"""Stray points beside far denser ones, which cells would get wrong, are summed pair by pair."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distkde._job.batches import Batch
from distkde._math.estimator import Queries, Values
from distkde._math.jit import Floats, Ints
from distkde._math.paper.boundary import by_name
from distkde._math.paper.estimator import Paper
from distkde._math.passes import Pass, run_passes
from distkde._math.spatial.tree import ROW, Tree, build_tree
from distkde._math.streaming import leaves
from distkde._math.streaming.bins import Grid
from distkde._runtime.executor import Executor
from distkde._runtime.guard import stop_if_asked
from distkde._runtime.objects import Objects


class Strays(NamedTuple):
    rows: Ints
    values: Values

    def among(self, start: int, stop: int) -> "Strays":
        """Return those in a range of rows, numbered from its start."""
        own = np.flatnonzero((self.rows >= start) & (self.rows < stop))
        return Strays(
            self.rows[own] - start, {name: each[own] for name, each in self.values.items()}
        )


NONE = Strays(np.empty(0, np.int64), {})


@dataclass(frozen=True)
class Selection:
    """These are the points of some leaves, as they are met in some batches."""

    batches: Sequence[Batch]
    grid: Grid
    objects: Objects
    key: str  # of the slots of a directory that gives 1 for those leaves

    def _records(self) -> Iterator[Floats]:
        (slots,) = self.objects.read(self.key)
        for batch in self.batches:
            stop_if_asked()
            yield leaves.marked_records(slots, self.grid, batch.read(), batch.first_row)

    def records(self) -> Floats:
        return np.vstack(list(self._records()))

    def __iter__(self) -> Iterator[Tree]:
        return (build_tree(each) for each in self._records() if len(each))


def sum_exactly(
    paper: Paper, own: Sequence[Selection], near: Sequence[Selection], executor: Executor
) -> Strays:
    """Return the exact values at the stray points. Each pass sweeps the points once more."""
    paper = replace(paper, method="exact")
    block = build_tree(np.vstack(executor.map("strays", [each.records for each in own])))

    def sum_over(this: Pass, sums: Any, *known: Any) -> list[Floats]:
        return executor.map(f"strays-{this.name}", [partial(sums, *known, each) for each in near])

    results = run_passes(paper.passes, paper, Queries.of(block, are_points=True), sum_over)
    return Strays(block.records[:, ROW].astype(np.int64), by_name(results, paper))
