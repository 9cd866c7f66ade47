"""The estimate as quadratics over patches of leaves, and reading it off at the points."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distkde._math.estimator import Queries, Values
from distkde._math.jit import Floats, Ints
from distkde._math.paper import passes, shortcuts, smooth, strays
from distkde._math.paper.boundary import DIRECTION, STANDARD, Results, by_name
from distkde._math.paper.estimator import Paper
from distkde._math.paper.smooth import Round
from distkde._math.spatial.blocks import Blocks
from distkde._math.spatial.partition import batches
from distkde._math.spatial.patches import Patches
from distkde._math.spatial.tree import ROW, Tree, build_tree
from distkde._math.streaming import bins

# Crowded cells are cut smoothly, so larger patches serve than among points.
ROUNDS = (Round(1.11, 1.1, 600), Round(0.56, 0.2, 600), Round(0.28, 0.02, 600))


class Field(NamedTuple):
    """A field consists of matrices, as a tree does, so that it is stored and cached as one."""

    boxes: Floats
    coefficients: Floats
    slots: Ints  # of a directory that gives a point's patch, or _NO_PATCH
    grid: Floats


_NO_PATCH = -2  # -1 is a row without a point


def fit(paper: Paper, leaves: Tree, cells: Blocks, among: slice) -> tuple[list[np.ndarray], Ints]:
    """Return the patches of some leaves, as boxes, coefficients and owners; and the strays."""
    counts = leaves.moments[:, 0].astype(np.int64)
    owners, found = smooth.find(paper, leaves, counts, cells, ROUNDS, among, are_points=True)
    queries, d = Queries.of(leaves).take(among), leaves.ambient_dim
    columns = np.empty((len(queries), DIRECTION + d))
    smooth.read_off(
        paper, queries.records, owners[among], found, columns, frozenset(["density_standard"])
    )
    sums, is_left = columns[:, STANDARD].copy(), owners[among] < 0
    sums[is_left] = passes.kernel_sums(paper, queries.take(is_left), cells)[:, 0]
    stray = among.start + strays.find(paper, queries, sums, cells)
    owned = np.flatnonzero(owners >= 0)
    flat = found.coefficients.reshape(len(found.boxes), np.prod(found.coefficients.shape[1:]))
    return [found.boxes, flat, np.column_stack([owned, owners[owned]])], stray


def join(parts: Sequence[Sequence[np.ndarray]], slots: Ints, grid: bins.Grid) -> Field:
    """Return one field from its parts.

    `slots` give a point's leaf, and a patch that reaches into the next part keeps its leaves.
    """
    owners = np.full(slots[:, 1].max() + 1, _NO_PATCH)
    firsts = np.cumsum([0, *(len(each[0]) for each in parts)])
    for (_, _, owned), first in reversed(list(zip(parts, firsts, strict=False))):
        owners[owned[:, 0]] = first + owned[:, 1]
    boxes, coefficients = (np.vstack([each[at] for each in parts]) for at in (0, 1))
    slots = np.column_stack([slots[:, 0], owners[slots[:, 1]]])
    return Field(boxes, coefficients, slots, np.r_[grid.per_side, grid.first][None])


def read_off(
    paper: Paper, field: Field, cells: Blocks, batch: Floats, wanted: frozenset[str]
) -> Iterator[tuple[slice | Ints, Values]]:
    """Yield rows of the batch with their values.

    Later ones replace earlier ones, and rows of NaN get anything.
    """
    d, grid = cells.ambient_dim, bins.Grid(field.grid[0, 0], field.grid[0, 1:])
    terms = (d + 1) * (d + 2) // 2
    shape = len(field.boxes), field.coefficients.shape[1] // terms, terms
    found, left = Patches(field.boxes, field.coefficients.reshape(shape)), []
    for run in batches(len(batch), bins.RUN):
        owners = bins.rows_of(batch[run], grid, field.slots)
        columns = np.zeros((len(owners), DIRECTION + d))
        smooth.read_off(paper, batch[run], owners, found, columns, wanted)
        left.append(run.start + np.flatnonzero(owners == _NO_PATCH))
        yield run, by_name(Results(columns), paper)
    if len(rows := np.concatenate(left)):
        block = build_tree(np.column_stack([batch[rows], rows]))
        queries = replace(Queries.of(block, are_points=True), wanted=wanted)
        results = shortcuts.evaluate(paper, block, queries, cells)
        yield block.records[:, ROW].astype(np.int64), by_name(results, paper)
