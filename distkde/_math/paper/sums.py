"""The two passes of many queries over one tree. Sums from several trees add up."""

from typing import NamedTuple

import numpy as np

from distkde._math.estimator import Queries
from distkde._math.jit import (
    Axes,
    Floats,
    Ints,
    Singles,
    axes_of,
    inline,
    jit,
    signed,
)
from distkde._math.paper.cell_sums import add_cell_moments, cell_cut_sums, list_opened, list_outward
from distkde._math.paper.gather import (
    COLUMN,
    find_nodes,
    gather_cells,
    gather_points,
    next_tile,
    row_column,
    scratch_column,
)
from distkde._math.paper.kernel import Kernel, Scales
from distkde._math.paper.point_sums import (
    NARROW,
    SUPPORTED,
    WIDE,
    add_point_cuts,
    add_point_moments,
    add_second_moments,
    add_second_moments_by_product,
    any_point_outward,
    swap_weight,
)
from distkde._math.tree import Tree

# In bandwidths. A point exactly on the cut stays in, however the direction was rounded.
_CUT_SLACK = 1e-12
_PRODUCT_FROM_AXES = 10


class Cuts(NamedTuple):
    """What pass 2 needs of each query."""

    direction: Floats  # outward
    distance: Floats  # to the boundary, in bandwidths
    weight: Floats  # S0


class _Buffers(NamedTuple):
    points: Floats
    cells: Singles
    box: Floats
    found: Ints  # nodes of points, cells, and cells to open
    local: Singles  # a query and its direction, in the units of the cells' buffer

    @classmethod
    def for_tree(cls, tree: Tree) -> "_Buffers":
        d = tree.ambient_dim
        return cls(
            _aligned((scratch_column(d) + 1) * COLUMN, np.float64),
            _aligned((tree.moments.shape[1] + 3 + d) * COLUMN, np.float32),
            np.empty((1, 2 * d)),
            np.empty((3, len(tree.links) + 1), np.int64),
            np.empty((2, d), np.float32),
        )


def _aligned(count: int, dtype: type) -> np.ndarray:
    """An empty array that starts on a cache line."""
    spare: np.ndarray = np.empty(count + 16, dtype)
    return spare[-spare.ctypes.data % 64 // spare.itemsize :]


def add_moments(queries: Queries, tree: Tree, kernel: Kernel, skip_own: bool, sums: Floats) -> None:
    """Pass 1. Adds S0, S1 and, if `sums` has the columns, the lower triangle of S2."""
    axes, space = axes_of(tree.ambient_dim), _Buffers.for_tree(tree)
    _first_pass(axes, queries.records, queries.labels, tree, kernel.scales, space, skip_own, sums)


def add_cut_sums(
    queries: Queries, cuts: Cuts, tree: Tree, kernel: Kernel, skip_own: bool, sums: Floats
) -> None:
    """Pass 2. Adds to the columns NARROW and WIDE, and sets SUPPORTED where it is still 0."""
    axes, space = axes_of(tree.ambient_dim), _Buffers.for_tree(tree)
    _second_pass(
        axes, queries.records, queries.labels, cuts, tree, kernel.scales, space, skip_own, sums
    )


@inline
def _localise(d: int, query: Floats, box: Floats, bandwidth: float, local: Singles) -> None:
    for axis in range(d):
        local[axis] = (query[axis] - box[0, axis]) * (1 / bandwidth)


@jit
def _first_pass(
    axes: Axes,
    queries: Floats,
    labels: Ints,
    tree: Tree,
    scales: Scales,
    space: _Buffers,
    skip_own: bool,
    sums: Floats,
) -> None:
    d, h, reach2, stop = len(axes), scales.bandwidth, scales.reach2, signed(0)
    points, cells, box, found, local = space
    while stop < len(sums):
        start, done = stop, signed(0)
        stop = next_tile(axes, queries, labels, start, h, box)
        span_count, cell_count = find_nodes(axes, tree, box, reach2, scales, found)
        while done < span_count:
            done, count = gather_points(
                axes, tree, found[0, :span_count], done, box, reach2, points
            )
            for index in range(start, stop):
                query, out = queries[index], sums[index]
                own = swap_weight(d, points, count, query[row_column(d)], 0.0) if skip_own else 0.0
                add_point_moments(axes, points, count, query, scales, out)
                if len(out) > 1 + d and d < _PRODUCT_FROM_AXES:
                    add_second_moments(axes, points, count, query, out)
                elif len(out) > 1 + d:
                    add_second_moments_by_product(d, points, count, query, out)
                if skip_own:
                    swap_weight(d, points, count, query[row_column(d)], own)
        for first in range(0, cell_count, COLUMN):
            count = gather_cells(axes, tree, found[1, first:cell_count][:COLUMN], box, h, cells)
            for index in range(start, stop):
                _localise(d, queries[index], box, h, local[0])
                weight = tree.moments[0, 0]
                add_cell_moments(axes, cells, count, local[0], scales, weight, sums[index])


@jit
def _second_pass(
    axes: Axes,
    queries: Floats,
    labels: Ints,
    cuts: Cuts,
    tree: Tree,
    scales: Scales,
    space: _Buffers,
    skip_own: bool,
    sums: Floats,
) -> None:
    d, h, reach2, stop = len(axes), scales.bandwidth, scales.wide_reach2, signed(0)
    points, cells, box, found, local = space
    while stop < len(sums):
        start, done = stop, signed(0)
        stop = next_tile(axes, queries, labels, start, h, box)
        span_count, cell_count = find_nodes(axes, tree, box, reach2, scales, found)
        while done < span_count:
            done, count = gather_points(
                axes, tree, found[0, :span_count], done, box, reach2, points
            )
            for index in range(start, stop):
                query, outward, out = queries[index], cuts.direction[index], sums[index]
                limit = (cuts.distance[index] + _CUT_SLACK) * h
                own = swap_weight(d, points, count, query[row_column(d)], 0.0) if skip_own else 0.0
                add_point_cuts(axes, points, count, query, outward, limit, scales, out)
                if not out[SUPPORTED]:
                    out[SUPPORTED] = any_point_outward(axes, points, count, query, outward, h)
                if skip_own:
                    swap_weight(d, points, count, query[row_column(d)], own)
        for first in range(0, cell_count, COLUMN):
            nodes = found[1, first:cell_count][:COLUMN]
            count = gather_cells(axes, tree, nodes, box, h, cells)
            for index in range(start, stop):
                query, outward, out = queries[index], cuts.direction[index], sums[index]
                limit = (cuts.distance[index] + _CUT_SLACK) * h
                _localise(d, query, box, h, local[0])
                for axis in range(d):
                    local[1, axis] = outward[axis]
                uncut = cuts.weight[index] / tree.moments[0, 0]
                narrow, wide, has_opened = cell_cut_sums(
                    axes, cells, count, local[0], local[1], limit / h, uncut, scales
                )
                out[NARROW] += narrow * tree.moments[0, 0]
                out[WIDE] += wide * tree.moments[0, 0]
                opened = list_opened(axes, cells, nodes, found[2]) if has_opened else 0
                done = signed(0)
                while done < opened:
                    done, near = gather_points(
                        axes, tree, found[2, :opened], done, box, np.inf, points
                    )
                    add_point_cuts(axes, points, near, query, outward, limit, scales, out)
                if not out[SUPPORTED]:
                    out[SUPPORTED] = _any_cell_outward(axes, tree, nodes, space, query, outward, h)


@inline
def _any_cell_outward(
    axes: Axes,
    tree: Tree,
    nodes: Ints,
    space: _Buffers,
    query: Floats,
    direction: Floats,
    bandwidth: float,
) -> bool:
    opened = space.found[2]
    count = list_outward(axes, tree, nodes, space.cells, query, direction, bandwidth, opened)
    done = signed(0)
    while done < count:
        done, near = gather_points(
            axes, tree, opened[:count], done, space.box, np.inf, space.points
        )
        if any_point_outward(axes, space.points, near, query, direction, bandwidth):
            return True
    return count < 0
