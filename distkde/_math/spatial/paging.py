"""A cloud as one tree, whose blocks are loaded only when a query turns out to need them.

No bandwidth is known beforehand here, so neither is a query's reach. A kernel walks an *overview*,
a tree whose leaves are the blocks. Where it needs more of a block than is loaded, it marks that
block as wanted and the query as undone. The pager loads those blocks, and tries again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from distkde._math.jit import Bools, Floats, Ints, inline
from distkde._math.jit.pointers import matrix_at
from distkde._math.spatial.blocks import TreeSource
from distkde._math.spatial.boxes import BoxTree
from distkde._math.spatial.tree import START, Tree, are_leaves

# A row of the page table: where each array of a tree lies, with its shape; then the block's state.
_ARRAY_COLUMNS = 3
IS_LOADED, IS_WHOLE, IS_WANTED = range(4 * _ARRAY_COLUMNS, 4 * _ARRAY_COLUMNS + 3)
OVERVIEW = -1  # the last row
# What a task keeps of the blocks at one time.
PAGED_BYTES = 80e6
# So many queries are tried first, to find the blocks that the rest will need.
_SCOUTS = 32


@inline
def page(pages: Ints, block: int) -> Tree:
    """Return a view of a block's tree, without a copy. The pager keeps the arrays alive."""
    return Tree(
        matrix_at(np.float64, pages[block, 0], pages[block, 1], pages[block, 2]),
        matrix_at(np.float64, pages[block, 3], pages[block, 4], pages[block, 5]),
        matrix_at(np.int64, pages[block, 6], pages[block, 7], pages[block, 8]),
        matrix_at(np.float64, pages[block, 9], pages[block, 10], pages[block, 11]),
    )


@inline
def block_at(overview: Tree, leaf: int) -> int:
    return int(overview.records[overview.links[leaf, START], 0])


@inline
def want(pages: Ints, block: int) -> None:
    """Ask for the block's next level of detail."""
    pages[block, IS_WANTED] = max(pages[block, IS_WANTED], 1)


def build_overview(boxes: Floats, moments: Floats) -> Tree:
    """Return a tree whose records are block numbers, with each block's `moments` at its leaf."""
    tree = BoxTree(boxes)
    order = tree.numbers[are_leaves(tree.links)].astype(float)[:, None]
    return Tree(order, tree.boxes, tree.links, moments[tree.numbers])


@dataclass
class Pager:
    source: TreeSource
    overview: Tree
    # For each level of detail, the key of each block. The last level has the points.
    levels: Sequence[Sequence[str]]

    def __post_init__(self) -> None:
        self._pages = np.zeros((len(self.overview.records) + 1, IS_WANTED + 1), np.int64)
        self._held: dict[int, tuple[int, Tree]] = {}
        self._bytes = 0
        self._show(OVERVIEW, self.overview, False)

    def whole(self, block: int) -> Tree:
        if not self._pages[block, IS_WHOLE]:
            self._load(block, len(self.levels) - 1)
        return self._held[block][1]

    @property
    def block_boxes(self) -> Floats:
        records, boxes, links, _ = self.overview
        is_leaf = are_leaves(links)
        return boxes[is_leaf][np.argsort(records[links[is_leaf, START], 0])]

    def blocks_with_box(self, box: Floats) -> list[int]:
        return np.flatnonzero((self.block_boxes == box).all(axis=1)).tolist()

    def run(self, count: int, attempt: Callable[[Ints, Ints], Bools]) -> None:
        """Call `attempt(pages, rows)` until it has done all queries.

        It returns which it did, and near queries should be adjacent.
        """
        is_done = np.zeros(count, bool)
        waiting = [np.arange(count)]
        while waiting:
            rows, started_empty = waiting.pop(), not self._held
            may_exceed = started_empty and len(rows) == 1
            scouts = rows[:: len(rows) // _SCOUTS + 1]
            if not all(self._finish(each, is_done, attempt, may_exceed) for each in (scouts, rows)):
                # Over the budget. Start empty, and if they did already, with half of the queries.
                self._drop_all()
                waiting += np.array_split(rows[~is_done[rows]], 1 + started_empty)[::-1]

    def _finish(
        self, rows: Ints, is_done: Bools, attempt: Callable[[Ints, Ints], Bools], may_exceed: bool
    ) -> bool:
        while len(rows := rows[~is_done[rows]]):
            is_done[rows] = done = attempt(self._pages, rows)
            if not done.all() and not self._load_wanted(may_exceed):
                return False
        return True

    def _load_wanted(self, may_exceed: bool) -> bool:
        """Load the levels that are wanted of each block.

        Return False if that is beyond the budget.
        """
        wanted = np.flatnonzero(self._pages[:OVERVIEW, IS_WANTED])
        levels = self._pages[wanted, IS_WANTED]
        self._pages[wanted, IS_WANTED] = 0
        for block, steps in zip(wanted.tolist(), levels.tolist(), strict=True):
            if self._bytes > PAGED_BYTES and not may_exceed:
                return False
            level = self._held[block][0] if block in self._held else -1
            self._load(block, min(level + steps, len(self.levels) - 1))
        return True

    def _load(self, block: int, level: int) -> None:
        arrays: Any = self.source.get(self.levels[level][block])
        tree = Tree._make(map(np.ascontiguousarray, arrays))
        self._bytes += tree.nbytes - (self._held[block][1].nbytes if block in self._held else 0)
        self._held[block] = level, tree
        self._show(block, tree, level == len(self.levels) - 1)

    def _show(self, block: int, tree: Tree, is_whole: bool) -> None:
        entries = [value for each in tree for value in (each.ctypes.data, *each.shape)]
        self._pages[block, :IS_WANTED] = [*entries, True, is_whole]

    def _drop_all(self) -> None:
        self._pages[:OVERVIEW] = self._bytes = 0
        self._held.clear()
