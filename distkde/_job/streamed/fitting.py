"""The tasks that lead from a table of bins to a field, in their order."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from distkde._job.streamed.strays import Selection
from distkde._math.jit import Bools
from distkde._math.paper.estimator import Paper
from distkde._math.spatial.blocks import Blocks
from distkde._math.streaming import field, leaves
from distkde._math.streaming.bins import Grid
from distkde._math.streaming.leaves import Leaves
from distkde._runtime.objects import Objects

LEAVES_PER_TASK = 2**14


@dataclass(frozen=True)
class Fitting:
    paper: Paper
    grid: Grid
    objects: Objects
    folder: str
    cells: Blocks

    def _leaves(self) -> Leaves:
        matrices: Any = self.objects.read(f"{self.folder}leaves")
        return Leaves(*matrices)

    def _mark(self, name: str, found: Leaves, is_marked: Bools) -> int:
        self.objects.write(f"{self.folder}{name}", [leaves.marking(found, is_marked)])
        return int(found.counts[is_marked, leaves.ALL].sum())

    def find_leaves(self, table: str) -> list[int]:
        """Write the leaves. Return their number, the points they keep, and the most in one."""
        found = leaves.from_table(self.objects.read(table)[0], self.grid, self.paper)
        self.objects.write(f"{self.folder}leaves", found)
        kept = found.counts[:, leaves.KEPT]
        self._mark("sparse", found, kept > 0)
        return [len(kept), int(kept.sum()), int(kept.max())]

    def keep(self, group: int, sparse: Selection) -> None:
        self.objects.write(f"{self.folder}kept/{group}", [sparse.records()])

    def grow(self, groups: int) -> None:
        found = self._leaves()
        kept = [self.objects.read(f"{self.folder}kept/{group}")[0] for group in range(groups)]
        cells, outline = leaves.as_trees(found, self.grid, kept)
        self.objects.write(self.cells.keys[0], cells)
        self.objects.write(f"{self.folder}outline", outline)

    def fit(self, start: int) -> None:
        among, outline = slice(start, start + LEAVES_PER_TASK), f"{self.folder}outline"
        patches, stray = field.fit(self.paper, self.objects.get(outline), self.cells, among)
        self.objects.write(f"{self.folder}patches/{start}", [*patches, stray[:, None]])

    def join(self, starts: Sequence[int]) -> list[int]:
        """Write the field. Return the number of stray points, and of those in their reach."""
        parts = [self.objects.read(f"{self.folder}patches/{start}") for start in starts]
        found, stray = self._leaves(), np.vstack([each[-1] for each in parts])[:, 0]
        joined = field.join([each[:-1] for each in parts], found.slots, self.grid)
        self.objects.write(f"{self.folder}field", joined)
        if not len(stray):
            return [0, 0]
        return [
            self._mark("stray", found, np.isin(np.arange(len(found.counts)), stray)),
            self._mark("near", found, leaves.within_reach(found, stray, self.paper)),
        ]
