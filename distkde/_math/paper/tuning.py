"""The estimate at the pilot sample, for many bandwidths at once."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np

from distkde._math.estimator import Queries
from distkde._math.jit import Floats
from distkde._math.measuring.pilot import FEW_AXES, Pilot
from distkde._math.paper import risk
from distkde._math.paper.boundary import DENSITY, STDERR
from distkde._math.paper.kernel import Kernel
from distkde._math.paper.passes import PASSES
from distkde._math.paper.summary import summarise
from distkde._math.passes import Pass, run_passes
from distkde._math.spatial.blocks import Blocks
from distkde._math.spatial.tree import ROW, build_tree, tile_labels


def risk_curve(kernel: Kernel, pilot: Pilot) -> risk.Risk:
    """Return the errors of many bandwidths. `kernel` gives all the other settings."""
    bandwidths = risk.candidates(pilot.scaling)
    asked = in_tree_order(pilot.records, bandwidths.tolist())
    results = np.array(estimates(kernel, asked, pilot, pilot.blocks, is_fast=True))
    volumes = (bandwidths / bandwidths[0])[:, None] ** kernel.dim
    density, variance = results[:, :, DENSITY] / volumes, np.square(results[:, :, STDERR] / volumes)
    return risk.weigh(bandwidths, density, variance, pilot.scaling, kernel.dim)


def estimates(
    kernel: Kernel,
    asked: Sequence[tuple[float, Queries]],
    pilot: Pilot,
    points: Blocks,
    is_fast: bool,
) -> list[Floats]:
    """Return the columns of `Results` for each bandwidth and its queries, the finest first."""
    # With many axes, cells and the tangent projection cost more than tuning gains from them.
    has_few = points.ambient_dim <= FEW_AXES
    method = "fast" if is_fast and has_few else "exact"
    kernel = replace(
        kernel, tol=1e-4, tangent=kernel.tangent and has_few, method=method, fineness=1
    )
    kernels = [replace(kernel, bandwidth=h) for h, _ in asked]
    queries = [each for _, each in asked]

    def sum_over(this: Pass, sums: Any, *known: Any) -> list[Floats]:
        return [pilot.reduce_blocks(points, f"tune-{this.name}", partial(sums, *known), add)]

    passes = [
        each._replace(sums=partial(_sum_each, each), conclude=partial(_conclude_each, each))
        for each in PASSES
    ]
    results = zip(run_passes(passes, kernels, queries, sum_over), queries, strict=True)
    return [each.columns[np.argsort(its.records[:, ROW])] for each, its in results]


def in_tree_order(
    records: Floats, bandwidths: Sequence[float], are_points: bool = True
) -> list[tuple[float, Queries]]:
    """Return queries in an order in which points that are close can share a search."""
    tree = build_tree(np.column_stack([records[:, :ROW], np.arange(len(records))]), leaf_size=1)
    return [
        (h, Queries(tree.records, tile_labels(tree, 16, 2 * h), are_points)) for h in bandwidths
    ]


def _sum_each(this: Pass, kernels: Sequence[Kernel], *arguments: Any) -> Floats:
    """Return the sums of all kernels.

    Each block is loaded and summarised once, for the finest bandwidth.
    """
    *known, blocks = arguments
    finest = kernels[0]
    trees = (summarise(each, finest.cell_diameter) if finest.is_fast else each for each in blocks)
    calls = list(zip(kernels, *known, strict=True))
    return reduce(add, (np.vstack([this.sums(*call, [tree]) for call in calls]) for tree in trees))


def _conclude_each(
    this: Pass, kernels: Sequence[Kernel], queries: Sequence[Queries], *arguments: Any
) -> list[Any]:
    *states, sums = arguments
    parts = np.split(sums, np.cumsum([len(each) for each in queries[:-1]]))
    return list(map(this.conclude, kernels, queries, *states, parts))
