"""The estimate at the pilot sample, for many bandwidths at once."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np

from distkde._math.estimator import Queries
from distkde._math.jit import Floats
from distkde._math.paper import risk
from distkde._math.paper.boundary import DENSITY, STDERR
from distkde._math.paper.kernel import Kernel
from distkde._math.paper.passes import PASSES
from distkde._math.paper.summary import summarise
from distkde._math.passes import Pass, run_passes
from distkde._math.selection.pilot import FEW_AXES, Pilot
from distkde._math.spatial.tree import ROW, build_tree, tile_labels


def risk_curve(kernel: Kernel, pilot: Pilot) -> risk.Risk:
    """`kernel` gives all settings but the bandwidth."""
    bandwidths = risk.candidates(pilot.scaling)
    estimates = _estimates(kernel, pilot, bandwidths)
    return risk.weigh(bandwidths, *estimates, pilot.scaling, kernel.dim)


def _estimates(kernel: Kernel, pilot: Pilot, bandwidths: Floats) -> tuple[Floats, Floats]:
    """For each bandwidth and pilot point: the density, and its variance for unit weights."""
    # With many axes, cells and the tangent projection cost more than tuning gains from them.
    has_few = pilot.blocks.ambient_dim <= FEW_AXES
    method = "fast" if has_few else "exact"
    kernel = replace(kernel, tol=1e-4, tangent=kernel.tangent and has_few, method=method)
    kernels = [replace(kernel, bandwidth=h) for h in bandwidths.tolist()]
    # In tree order, so that points which are close at large bandwidths can share a search.
    numbered = np.column_stack([pilot.records[:, :ROW], np.arange(len(pilot.records))])
    tree = build_tree(numbered, leaf_size=1)
    queries = [Queries(tree.records, tile_labels(tree, 16, 2 * h), True) for h in bandwidths]

    def sum_over(this: Pass, sums: Any, *known: Any) -> list[Floats]:
        return [pilot.over_blocks(f"tune-{this.name}", partial(sums, *known), add)]

    passes = [
        each._replace(sums=partial(_sum_each, each), conclude=partial(_conclude_each, each))
        for each in PASSES
    ]
    results = np.array([each.columns for each in run_passes(passes, kernels, queries, sum_over)])
    results = results[:, np.argsort(tree.records[:, ROW])]
    volumes = (bandwidths / bandwidths[0])[:, None] ** kernel.dim
    return results[:, :, DENSITY] / volumes, np.square(results[:, :, STDERR] / volumes)


def _sum_each(this: Pass, kernels: Sequence[Kernel], *arguments: Any) -> Floats:
    """Each block is loaded and summarised once, for the finest bandwidth."""
    *known, blocks = arguments
    finest = kernels[0]
    trees = (summarise(each, finest.bandwidth) if finest.is_fast else each for each in blocks)
    calls = list(zip(kernels, *known, strict=True))
    return reduce(add, (np.array([this.sums(*call, [tree]) for call in calls]) for tree in trees))


def _conclude_each(this: Pass, *arguments: Any) -> list[Any]:
    return list(map(this.conclude, *arguments))
