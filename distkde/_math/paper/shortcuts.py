"""A whole block of queries in one place, by the cheapest route that applies."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from distkde._math.blocks import Blocks
from distkde._math.estimator import Queries, batches, run_here
from distkde._math.jit import Bools, Floats
from distkde._math.paper import boundary, patches
from distkde._math.paper.boundary import CUT, DENSITY, DIRECTION, INSIDE, STANDARD, STDERR, Results
from distkde._math.paper.subspace import OutsideSubspaceError, Subspace, TreesIn
from distkde._math.tree import Tree, ambient_dim_of, distinct_counts

if TYPE_CHECKING:
    from distkde._math.paper.estimator import Paper


class _Round(NamedTuple):
    diameter: float  # of a patch, in bandwidths
    least_distance: float  # of every probe from the boundary, in bandwidths
    least_neighbours: float  # in the kernel at every probe; with fewer, the cut makes steps


# Where the distance is 0 the estimate has a kink, which only the smallest patches may cross.
_ROUNDS = (
    _Round(0.9, 1.4, 300),
    _Round(0.5, 1.0, 1200),
    _Round(0.2, 0.03, 3000),
    _Round(0.02, 0.0, 3000),
)
_TOLERATED_MISS = 0.003
_CHECKED = [STANDARD, CUT, DENSITY]


def evaluate(paper: "Paper", block: Tree, queries: Queries, references: Blocks) -> Results:
    if not paper.is_fast and (subspace := Subspace.spanned_by(block, paper.bandwidth, paper.dim)):
        with suppress(OutsideSubspaceError):
            inside = replace(queries, records=subspace.records(queries.records))
            columns = _sum(paper, inside, TreesIn(subspace, references))
            directions = columns[:, DIRECTION:] @ subspace.basis
            return Results(np.hstack([columns[:, :DIRECTION], directions]))
    if not paper.is_fast or queries.leave_one_out:
        return Results(_sum(paper, queries, references))
    columns = np.empty((len(queries), DIRECTION + block.ambient_dim))
    if (is_left := _interpolate(paper, block, references, columns)).any():
        columns[is_left] = _sum(paper, queries.take(is_left), references)
    return Results(columns)


def _sum(paper: "Paper", queries: Queries, trees: Iterable[Tree]) -> Floats:
    runs = batches(paper, len(queries), ambient_dim_of(queries.records))
    parts = [run_here(paper, queries.take(run), trees).columns for run in runs]
    return parts[0] if len(parts) == 1 else np.vstack(parts)


def _interpolate(paper: "Paper", block: Tree, references: Blocks, columns: Floats) -> Bools:
    """Fill in the patches where the estimate is smooth. Returns which records are left."""
    is_left, distinct = np.ones(len(columns), bool), distinct_counts(block)
    # The boundary is not smooth where the offset vanishes, so the offset is what is interpolated.
    filled = np.array([*_CHECKED, STDERR, *range(DIRECTION, columns.shape[1])])
    for this in _ROUNDS:
        nodes = patches.find(block, distinct, this.diameter * paper.bandwidth, is_left)
        if not len(nodes):
            continue
        probes = patches.probes(block, nodes, paper.bandwidth)
        at_probes, (offset, cuts) = run_here(paper, probes, references)
        least_weight = this.least_neighbours * references.totals.typical_weight
        is_clear = (cuts.distance >= this.least_distance) & (cuts.weight >= least_weight)
        is_clear &= at_probes[:, INSIDE] > 0
        at_probes[:, DIRECTION:] = offset
        fields = at_probes[:, filled].reshape(len(nodes), -1, len(filled))
        densities = fields[:, :, : len(_CHECKED)]
        misses = patches.misses(block.ambient_dim, densities)
        is_smooth = is_clear.reshape(len(nodes), -1).all(axis=1)
        is_smooth &= (misses < _TOLERATED_MISS * densities.min(axis=1)).all(axis=1)
        patches.fill(block, nodes[is_smooth], fields[is_smooth], filled, columns, is_left)
    boundary.complete_from_offsets(columns, ~is_left, paper)
    return is_left
