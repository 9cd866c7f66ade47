"""Estimating a whole block of queries in one place, by the cheapest route that applies."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from distkde._math.jit import Floats
from distkde._math.paper.boundary import DIRECTION
from distkde._math.paper.estimator import Estimator
from distkde._math.paper.subspace import OutsideSubspaceError, Subspace, TreesIn
from distkde._math.paper.sums import Queries
from distkde._math.patches import interpolate
from distkde._math.tree import Tree, tile_labels


def evaluate_block(
    block: Tree, trees: Iterable[Tree], estimator: Estimator, typical_weight: float
) -> Floats:
    """The results for the records of `block`, in their order."""
    kernel, queries = estimator.kernel, Queries(block.records, tile_labels(block))
    if not estimator.is_fast and (
        subspace := Subspace.spanned_by(block, kernel.bandwidth, kernel.dim)
    ):
        with suppress(OutsideSubspaceError):
            return _evaluate_in(subspace, queries, trees, estimator)
    results = np.empty((len(block.records), DIRECTION + block.ambient_dim))
    left = np.arange(len(results))
    if estimator.is_fast and not kernel.leave_one_out:
        left = left[interpolate(block, trees, estimator, typical_weight, results)]
    for batch in estimator.batches(len(left)):
        results[left[batch]] = estimator.evaluate(queries.take(left[batch]), trees)[0]
    return results


def _evaluate_in(
    subspace: Subspace, queries: Queries, trees: Iterable[Tree], estimator: Estimator
) -> Floats:
    estimator = replace(estimator, ambient_dim=len(subspace.basis))
    queries, trees = (
        Queries(subspace.records(queries.records), queries.labels),
        TreesIn(subspace, trees),
    )
    batches = estimator.batches(len(queries.records))
    results = np.vstack([estimator.evaluate(queries.take(batch), trees)[0] for batch in batches])
    return np.hstack([results[:, :DIRECTION], results[:, DIRECTION:] @ subspace.basis])
