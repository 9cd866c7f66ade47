"""Queries beside cells that are far heavier than their own neighbourhood.

A cell's small relative error is then large beside the query's sum, most of all where the kernel
is cut off within the cell. Such *strays* are summed again over finer cells, until none is left.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from distkde._math.estimator import Queries
from distkde._math.jit import Axes, Bools, Floats, Ints, axes_of, flag, helper, jit, signed
from distkde._math.paper.boundary import STANDARD
from distkde._math.paper.gather import cell_limit2, is_cell, next_tile
from distkde._math.paper.kernel import CELL_DIAMETER, Kernel, Scales
from distkde._math.paper.passes import summed
from distkde._math.paper.summary import summarise
from distkde._math.spatial.blocks import Blocks
from distkde._math.spatial.tree import NEXT, WEIGHT, Tree, diameter2, gap2

_FINER = 8
_FINEST = _FINER**3
# Summarising a block costs as much as summing its points for so many queries.
_SUMMARY_PAYS = 50
_TILES_AT_ONCE = 8  # They are ruled out together, since strays are rare.


def find(kernel: Kernel, queries: Queries, sums: Floats, trees: Iterable[Tree]) -> Ints:
    """Return the rows of the strays.

    `sums` is the S0 of each query, or infinite where it does not matter.
    """
    is_stray, labels = np.zeros(len(queries), bool), queries.labels // _TILES_AT_ONCE
    for tree in (each for each in trees if len(each.moments)):
        axes, boxes = axes_of(tree.ambient_dim), np.empty((2, tree.boxes.shape[1]))
        _find(axes, queries.records, labels, sums, tree, kernel.scales, boxes, is_stray)
    return np.flatnonzero(is_stray)


def evaluate(coarser: Kernel, queries: Queries, points: Blocks) -> Floats:
    """Return the columns of the results for queries that were strays at the `coarser` kernel."""
    places = queries.records[:, :WEIGHT]
    kernel = replace(coarser, fineness=_FINER * max(coarser.fineness, 1))
    near = points.near(np.r_[places.min(axis=0), places.max(axis=0)], kernel.reach)
    trees = _FinerCells(kernel, near, places) if kernel.fineness <= _FINEST else near
    columns = summed(kernel, queries, trees)
    if len(rows := find(kernel, queries, columns[:, STANDARD].copy(), trees)):
        columns[rows] = evaluate(kernel, queries.take(rows), near)
    return columns


@dataclass(frozen=True)
class _FinerCells:
    kernel: Kernel
    points: Blocks
    places: Floats

    def __iter__(self) -> Iterator[Tree]:
        reach, d = self.kernel.reach, self.points.ambient_dim
        for key, box in zip(self.points.keys, self.points.boxes, strict=True):
            gaps = np.linalg.norm(self.places - self.places.clip(box[:d], box[d:]), axis=1)
            if count := np.count_nonzero(gaps <= reach):
                tree = self.points.source.get(key)
                share_in_reach = np.prod(2 * reach / np.maximum(box[d:] - box[:d], 2 * reach))
                pays = count * share_in_reach > _SUMMARY_PAYS
                yield summarise(tree, self.kernel.cell_diameter) if pays else tree


@helper
def _has_heavy_cell(
    axes: Axes, tree: Tree, boxes: Floats, which: int, least_sum: float, scales: Scales
) -> bool:
    d, node, h = len(axes), signed(0), scales.bandwidth
    coarser2 = (CELL_DIAMETER * h / scales.cell) ** 2
    while node < len(tree.links):
        distance2, weight = gap2(axes, tree.boxes, node, boxes, which), tree.moments[node, 0]
        after = tree.links[node, NEXT]
        if weight > least_sum and distance2 <= scales.wide_reach2:
            # About the weight at which a cell of the usual size brings an error of 1%.
            allowed = least_sum * (0.7 + 0.5 * math.exp(1.4 * math.sqrt(distance2) / h))
            if weight > allowed and not is_cell(axes, tree, node, distance2, scales):
                after = node + 1
            elif weight > allowed:
                size2, furthest2 = diameter2(axes, tree.boxes, node), 0.0
                for axis in range(d):
                    low, high = tree.boxes[node, axis], tree.boxes[node, d + axis]
                    furthest2 += max(boxes[which, d + axis] - low, high - boxes[which, axis]) ** 2
                usual2 = coarser2 * cell_limit2(distance2, flag(True), scales)
                is_cut_off = distance2 <= scales.reach2 < furthest2
                is_cut_off |= scales.wide_reach2 < furthest2
                if is_cut_off or weight * size2 > allowed * usual2:
                    return True
        node = after
    return False


@jit
def _find(
    axes: Axes,
    queries: Floats,
    labels: Ints,
    sums: Floats,
    tree: Tree,
    scales: Scales,
    boxes: Floats,
    is_stray: Bools,
) -> None:
    d, stop = len(axes), signed(0)
    while stop < len(sums):
        start, least = stop, math.inf
        stop = next_tile(axes, queries, labels, start, scales.bandwidth, boxes)
        for index in range(start, stop):
            least = min(least, sums[index])
        if not _has_heavy_cell(axes, tree, boxes, signed(0), least / 2, scales):
            continue
        for index in range(start, stop):
            for axis in range(d):
                boxes[1, axis] = boxes[1, d + axis] = queries[index, axis]
            is_stray[index] |= _has_heavy_cell(axes, tree, boxes, signed(1), sums[index], scales)
