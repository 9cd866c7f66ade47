"""The inputs of a cloud, as pieces that a task can load."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from distkde._math.jit import Floats, Ints
from distkde._math.spatial.boxes import BoxTree
from distkde._math.spatial.tree import WEIGHT

SPATIAL_AXES = 3
ROUNDING = 1e-13  # Arithmetic moves a copy of a point by less than this share of its coordinates.
WEIGHT_ROUNDING = 1e-6  # A copy of a weight may have passed through single precision.


class Piece(NamedTuple):
    """This is a batch that has just been read, or a block of an index."""

    records: Callable[[], Floats]
    box: Floats
    sources: range  # It holds points of no others.
    is_whole: bool = False  # It holds all the points of its one source.


@dataclass
class Pieces:
    all: Sequence[Piece]
    starts: Ints  # The first row of each source, and then the end.
    boxes: dict[int, Floats]  # By source, for those that have points.
    first_new: int  # The sources before this one have been compared with each other already.

    def near(self, box: Floats) -> Ints:
        """Return the sources whose boxes meet this one."""
        numbers, tree = self._tree
        return numbers[tree.within(box, 0)]

    @cached_property
    def _tree(self) -> tuple[Ints, BoxTree]:
        return np.array(list(self.boxes)), BoxTree(np.array(list(self.boxes.values())))


def source_of(rows: Any, starts: Ints) -> Ints:
    return np.searchsorted(starts, rows, side="right") - 1


def within(records: Floats, boxes: Floats) -> Floats:
    """Return the records that lie in any of the boxes."""
    axes, is_in = records[:, :WEIGHT].T.copy(), np.zeros(len(records), bool)
    for low, high in boxes.reshape(len(boxes), 2, -1, 1):
        is_in |= ((axes >= low) & (axes <= high)).all(axis=0)
    return records.compress(is_in, axis=0)
