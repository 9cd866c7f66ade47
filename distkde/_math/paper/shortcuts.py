"""A whole block of queries in one place, by the cheapest route that applies."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from distkde._math.estimator import Queries, batches, run_here
from distkde._math.jit import Floats
from distkde._math.paper import smooth
from distkde._math.paper.boundary import DIRECTION, Results
from distkde._math.paper.subspace import OutsideSubspaceError, Subspace, TreesIn
from distkde._math.spatial.blocks import Blocks
from distkde._math.spatial.tree import Tree, ambient_dim_of, distinct_counts

if TYPE_CHECKING:
    from distkde._math.paper.estimator import Paper


def evaluate(paper: "Paper", block: Tree, queries: Queries, references: Blocks) -> Results:
    if not paper.is_fast and (subspace := Subspace.spanned_by(block, paper.bandwidth, paper.dim)):
        with suppress(OutsideSubspaceError):
            inside = replace(queries, records=subspace.records(queries.records))
            columns = summed(paper, inside, TreesIn(subspace, references))
            directions = columns[:, DIRECTION:] @ subspace.basis
            return Results(np.hstack([columns[:, :DIRECTION], directions]))
    if not paper.is_fast or queries.leave_one_out:
        return Results(summed(paper, queries, references))
    columns = np.empty((len(queries), DIRECTION + block.ambient_dim))
    owners, found = smooth.find(paper, block, distinct_counts(block), references, smooth.ROUNDS)
    smooth.read_off(paper, block.records, owners, found, columns)
    if len(left := np.flatnonzero(owners < 0)):
        columns[left] = summed(paper, queries.take(left), references)
    return Results(columns)


def summed(paper: "Paper", queries: Queries, trees: Iterable[Tree]) -> Floats:
    runs = batches(paper, len(queries), ambient_dim_of(queries.records))
    parts = [run_here(paper, queries.take(run), trees).columns for run in runs]
    return parts[0] if len(parts) == 1 else np.vstack(parts)
