"""A cloud as spatial blocks, each a tree that is loaded only when it is needed."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from distkde._math.jit import Floats, Ints
from distkde._math.spatial.boxes import BoxTree
from distkde._math.spatial.study_area import StudyArea
from distkde._math.spatial.tree import Tree
from distkde._math.totals import Totals

# Beside cells that a store keeps: the boxes in which they differ from those before an update.
CHANGED = "changed"


class TreeSource(Protocol):
    def get(self, key: str, keep: bool = True) -> Tree: ...

    def read(self, key: str) -> Sequence[np.ndarray]: ...


class Earlier(NamedTuple):
    """The same cells, before the points changed."""

    folder: str
    blocks: Ints  # for each block its number then, or −1 if its points are not the same
    changed: Floats  # boxes around the points that came or went


class Preparation(NamedTuple):
    """What an estimator gets to make its cells with."""

    objects: Any  # `_runtime.objects.Objects`
    folder: str
    run: Callable[[str, Sequence[Callable[[], Any]]], list[Any]]  # a stage of tasks
    points: "Blocks"  # of the whole cloud
    earlier: Earlier | None = None
    area: StudyArea | None = None


def beside(cells: "Blocks", name: str) -> str:
    """Return the key of another object in the folder of those cells."""
    return f"{cells.keys[0].rpartition('/')[0]}/{name}"


@dataclass(frozen=True)
class Keys(Sequence[str]):
    """Runs of numbered keys. However many they are, they are small enough to go with each task."""

    runs: tuple[tuple[str, int], ...]  # a prefix, and a count
    suffix: str = ""

    def __len__(self) -> int:
        return sum(count for _, count in self.runs)

    def __getitem__(self, index: Any) -> Any:
        for prefix, count in self.runs:
            if index < count:
                return f"{prefix}{index}{self.suffix}"
            index -= count
        raise IndexError


@dataclass(frozen=True)
class Blocks:
    source: TreeSource
    keys: Sequence[str]
    boxes: Floats
    nbytes: Ints  # of each, roughly
    totals: Totals  # of the whole cloud, also where these are only some of its blocks
    index: "Blocks | None" = None  # of cells that leave out points; it has no boxes or sizes

    def __len__(self) -> int:
        return len(self.keys)

    def __iter__(self) -> Iterator[Tree]:
        return map(self.source.get, self.keys)

    @property
    def ambient_dim(self) -> int:
        return self.boxes.shape[1] // 2

    def take(self, which: Sequence[int] | Ints) -> "Blocks":
        which = np.asarray(which, np.int64)
        keys = [self.keys[index] for index in which.tolist()]
        return replace(self, keys=keys, boxes=self.boxes[which], nbytes=self.nbytes[which])

    def near(self, box: Floats, reach: float) -> "Blocks":
        return self.take(self._tree.within(box, reach)) if len(self) else self

    def numbers_near(self, boxes: Floats) -> Ints:
        """Return the numbers of the blocks that meet any of those boxes."""
        return np.unique([at for box in boxes for at in self._tree.within(box, 0)]).astype(np.int64)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_tree"}

    def groups(self, size: int) -> list["Blocks"]:
        """Return groups of `size` blocks. There is at least one, which may be empty."""
        starts = range(0, len(self) or 1, size)
        return [self.take(range(start, min(start + size, len(self)))) for start in starts]

    @cached_property
    def _tree(self) -> BoxTree:
        return BoxTree(self.boxes)
