"""A cloud that can be searched, however little of it is loaded."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np

from distkde._math.jit import Floats
from distkde._math.spatial.blocks import Blocks
from distkde._math.spatial.neighbours import Neighbours, nearest
from distkde._math.spatial.outline import NO_OUTLINE
from distkde._math.spatial.paging import Pager, build_overview
from distkde._math.spatial.study_area import StudyArea
from distkde._math.spatial.tree import WEIGHT, Tree


class Cloud(Pager):
    """Compiled code searches it too, inside `run`: see `terms.py`."""

    area: StudyArea | None = None

    @property
    def outline(self) -> Tree:
        return self.area.outline if self.area else NO_OUTLINE

    @classmethod
    def of_points(cls, points: Blocks, overview: Tree | None = None) -> Self:
        """Return the cloud of those blocks.

        Without an `overview_of_points` it finds places, but misjudges the weight of a heap.
        """
        overview = overview or build_overview(points.boxes, np.ones((len(points), 1)))
        return cls(points.source, overview, [points.keys])

    def nearest_others(self, places: Floats, count: int) -> Neighbours:
        """Return the nearest sites other than the place itself.

        Ties go by coordinates, so blocks do not matter.
        """
        return nearest(self, places, count, takes_own=False)

    def nearest_site(self, places: Floats) -> Floats:
        return nearest(self, places, 1, takes_own=True).places[:, 0]

    def inner_density(self, places: Floats) -> Floats:
        """Return the density of an inner brick at each place, or 0.

        A place in one lies deep in the support.
        """
        return np.zeros(len(places))


def overview_of_points(points: Blocks, run: Callable[..., list[Any]]) -> Tree:
    """Return the tree of the blocks.

    Its only moment is the weight of blocks that are one heap, which are never loaded.
    """
    low, high = np.split(points.boxes, 2, axis=1)
    heaps, weights = np.flatnonzero((low == high).all(axis=1)), np.zeros((len(points), 1))
    calls = [partial(weight_of, points.take([at])) for at in heaps.tolist()]
    weights[heaps, 0] = run("heaps", calls)
    return build_overview(points.boxes, weights)


def weight_of(blocks: Blocks) -> float:
    return sum(float(tree.records[:, WEIGHT].sum()) for tree in blocks)
