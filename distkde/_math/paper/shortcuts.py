"""A whole block of queries in one place, by the cheapest route that applies."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from distkde._math.estimator import Queries
from distkde._math.paper import smooth
from distkde._math.paper.boundary import DIRECTION, Results
from distkde._math.paper.kernel import Kernel
from distkde._math.paper.passes import summed
from distkde._math.paper.subspace import OutsideSubspaceError, Subspace, TreesIn
from distkde._math.spatial.blocks import Blocks
from distkde._math.spatial.tree import Tree, distinct_counts


def evaluate(kernel: Kernel, block: Tree, queries: Queries, references: Blocks) -> Results:
    if not kernel.is_fast and (
        subspace := Subspace.spanned_by(block, kernel.bandwidth, kernel.dim)
    ):
        with suppress(OutsideSubspaceError):
            inside = replace(queries, records=subspace.records(queries.records))
            columns = summed(kernel, inside, TreesIn(subspace, references))
            directions = columns[:, DIRECTION:] @ subspace.basis
            return Results(np.hstack([columns[:, :DIRECTION], directions]))
    if not kernel.is_fast or queries.leave_one_out:
        return Results(summed(kernel, queries, references))
    columns = np.empty((len(queries), DIRECTION + block.ambient_dim))
    owners, found = smooth.find(
        kernel,
        block,
        distinct_counts(block),
        references,
        smooth.ROUNDS,
        are_points=queries.are_points,
    )
    smooth.read_off(kernel, block.records, owners, found, columns)
    if len(left := np.flatnonzero(owners < 0)):
        columns[left] = summed(kernel, queries.take(left), references)
    return Results(columns)
