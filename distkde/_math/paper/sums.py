"""The two passes of many queries over one tree. Sums from several trees add up."""

from typing import NamedTuple

import numpy as np

from distkde._math.estimator import Queries
from distkde._math.jit import Axes, Floats, Ints, Singles, axes_of, inline, jit, signed
from distkde._math.paper.cell_sums import add_cell_moments, cell_cut_sums, list_opened, list_outward
from distkde._math.paper.gather import (
    COLUMN,
    Frame,
    find_nodes,
    gather_cells,
    gather_points,
    in_frame,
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
from distkde._math.spatial.tree import Tree

# In bandwidths. A point exactly on the cut stays in, however the direction was rounded.
_CUT_SLACK, _CUT_SLACK_OF_SINGLES = 1e-12, 1e-5
_PRODUCT_FROM_AXES = 10


class Cuts(NamedTuple):
    """What pass 2 needs of each query."""

    direction: Floats  # outward
    distance: Floats  # to the boundary, in bandwidths
    weight: Floats  # S0


class _Space(NamedTuple):
    """Where a pass works. The points of a summary are summed in singles, as its cells are."""

    points: np.ndarray
    cells: Singles
    box: Floats
    found: Ints  # nodes of points, cells, and cells to open
    # For each buffer: a query and its direction, and the units.
    at_points: np.ndarray
    at_cells: Singles
    of_points: Frame
    of_cells: Frame

    @classmethod
    def of(cls, tree: Tree, queries: Queries, kernel: Kernel) -> "_Space":
        d, weight = tree.ambient_dim, float(tree.moments[:1, :1].sum()) or 1.0
        small = Frame(kernel.unit_scales, kernel.bandwidth, weight, True)
        # Taking a point out again needs all the digits.
        is_single = len(tree.moments) and not queries.leave_one_out
        dtype = np.float32 if is_single else np.float64
        return cls(
            _aligned((scratch_column(d) + 1) * COLUMN, dtype),
            _aligned((tree.moments.shape[1] + 3 + d) * COLUMN, np.float32),
            np.empty((1, 2 * d)),
            np.empty((3, len(tree.links) + 1), np.int64),
            np.empty((2, d), dtype),
            np.empty((2, d), np.float32),
            small if is_single else Frame(kernel.scales, 1.0, 1.0, False),
            small,
        )


def _aligned(count: int, dtype: type) -> np.ndarray:
    """Return an empty array that starts on a cache line."""
    spare: np.ndarray = np.empty(count + 16, dtype)
    return spare[-spare.ctypes.data % 64 // spare.itemsize :]


def add_moments(queries: Queries, tree: Tree, kernel: Kernel, skip_own: bool, sums: Floats) -> None:
    """Run pass 1, which adds S0, S1 and, if `sums` has the columns, the lower triangle of S2."""
    axes, space = axes_of(tree.ambient_dim), _Space.of(tree, queries, kernel)
    _first_pass(axes, queries.records, queries.labels, tree, kernel.scales, space, skip_own, sums)


def add_cut_sums(
    queries: Queries, cuts: Cuts, tree: Tree, kernel: Kernel, skip_own: bool, sums: Floats
) -> None:
    """Run pass 2, which adds to the columns NARROW and WIDE, and sets SUPPORTED where it is 0."""
    axes, space = axes_of(tree.ambient_dim), _Space.of(tree, queries, kernel)
    _second_pass(
        axes, queries.records, queries.labels, cuts, tree, kernel.scales, space, skip_own, sums
    )


@inline
def _localise(d: int, query: Floats, outward: Floats, space: _Space) -> None:
    for axis in range(d):
        space.at_points[0, axis] = in_frame(query[axis], space.box[0, axis], space.of_points)
        space.at_cells[0, axis] = in_frame(query[axis], space.box[0, axis], space.of_cells)
        space.at_points[1, axis] = space.at_cells[1, axis] = outward[axis]


@jit
def _first_pass(
    axes: Axes,
    queries: Floats,
    labels: Ints,
    tree: Tree,
    scales: Scales,
    space: _Space,
    skip_own: bool,
    sums: Floats,
) -> None:
    d, h, reach2, stop = len(axes), scales.bandwidth, scales.reach2, signed(0)
    points, cells, box, found, at_points, at_cells, frame, of_cells = space
    while stop < len(sums):
        start, done = stop, signed(0)
        stop = next_tile(axes, queries, labels, start, h, box)
        span_count, cell_count = find_nodes(axes, tree, box, reach2, scales, found)
        while done < span_count:
            done, count = gather_points(
                axes, tree, found[0, :span_count], done, box, reach2, frame, points
            )
            for index in range(start, stop):
                row, query, out = queries[index, row_column(d)], at_points[0], sums[index]
                _localise(d, queries[index], queries[index], space)
                own = swap_weight(d, points, count, row, 0.0) if skip_own else 0.0
                add_point_moments(axes, points, count, query, frame, out)
                if len(out) > 1 + d and d < _PRODUCT_FROM_AXES:
                    add_second_moments(axes, points, count, query, frame, out)
                elif len(out) > 1 + d:
                    add_second_moments_by_product(d, points, count, query, frame, out)
                if skip_own:
                    swap_weight(d, points, count, row, own)
        for first in range(0, cell_count, COLUMN):
            count = gather_cells(axes, tree, found[1, first:cell_count][:COLUMN], box, h, cells)
            for index in range(start, stop):
                _localise(d, queries[index], queries[index], space)
                add_cell_moments(axes, cells, count, at_cells[0], of_cells, sums[index])


@jit
def _second_pass(
    axes: Axes,
    queries: Floats,
    labels: Ints,
    cuts: Cuts,
    tree: Tree,
    scales: Scales,
    space: _Space,
    skip_own: bool,
    sums: Floats,
) -> None:
    d, h, reach2, stop = len(axes), scales.bandwidth, scales.wide_reach2, signed(0)
    points, cells, box, found, at_points, at_cells, frame, of_cells = space
    query, outward, unit = at_points[0], at_points[1], frame.scales.bandwidth
    slack = _CUT_SLACK_OF_SINGLES if frame.is_shifted else _CUT_SLACK
    while stop < len(sums):
        start, done = stop, signed(0)
        stop = next_tile(axes, queries, labels, start, h, box)
        span_count, cell_count = find_nodes(axes, tree, box, reach2, scales, found)
        while done < span_count:
            done, count = gather_points(
                axes, tree, found[0, :span_count], done, box, reach2, frame, points
            )
            for index in range(start, stop):
                row, out = queries[index, row_column(d)], sums[index]
                limit = (cuts.distance[index] + slack) * unit
                _localise(d, queries[index], cuts.direction[index], space)
                own = swap_weight(d, points, count, row, 0.0) if skip_own else 0.0
                add_point_cuts(axes, points, count, query, outward, limit, frame, out)
                if not out[SUPPORTED]:
                    out[SUPPORTED] = any_point_outward(axes, points, count, query, outward, unit)
                if skip_own:
                    swap_weight(d, points, count, row, own)
        for first in range(0, cell_count, COLUMN):
            nodes = found[1, first:cell_count][:COLUMN]
            count = gather_cells(axes, tree, nodes, box, h, cells)
            for index in range(start, stop):
                limit, out = cuts.distance[index] + slack, sums[index]
                _localise(d, queries[index], cuts.direction[index], space)
                uncut = cuts.weight[index] / of_cells.weight
                narrow, wide, has_opened = cell_cut_sums(
                    axes, cells, count, at_cells[0], at_cells[1], limit, uncut, of_cells.scales
                )
                out[NARROW] += narrow * of_cells.weight
                out[WIDE] += wide * of_cells.weight
                opened = list_opened(axes, cells, nodes, found[2]) if has_opened else 0
                done = signed(0)
                while done < opened:
                    done, near = gather_points(
                        axes, tree, found[2, :opened], done, box, np.inf, frame, points
                    )
                    add_point_cuts(axes, points, near, query, outward, limit * unit, frame, out)
                if not out[SUPPORTED]:
                    out[SUPPORTED] = _any_cell_outward(
                        axes, tree, nodes, space, queries[index], cuts.direction[index]
                    )


@inline
def _any_cell_outward(
    axes: Axes, tree: Tree, nodes: Ints, space: _Space, query: Floats, direction: Floats
) -> bool:
    points, cells, box, found, local, _, frame, of_cells = space
    count = list_outward(axes, tree, nodes, cells, query, direction, of_cells.length, found[2])
    done = signed(0)
    while done < count:
        done, near = gather_points(axes, tree, found[2, :count], done, box, np.inf, frame, points)
        if any_point_outward(axes, points, near, local[0], local[1], frame.scales.bandwidth):
            return True
    return count < 0
