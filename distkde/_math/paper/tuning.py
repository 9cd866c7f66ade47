"""The estimate at the pilot sample, for a ladder of bandwidths at once."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import add
from typing import TYPE_CHECKING, Any

import numpy as np

from distkde._log import log
from distkde._math.estimator import Pass, Queries, run_passes
from distkde._math.jit import Floats
from distkde._math.paper import risk
from distkde._math.paper.boundary import DENSITY, STDERR
from distkde._math.paper.summary import summarise
from distkde._math.selection.pilot import FEW_AXES, Pilot
from distkde._math.selection.verdict import judge
from distkde._math.spatial.tree import ROW, build_tree, tile_labels

if TYPE_CHECKING:
    from distkde._math.paper.estimator import Paper


def risk_curve(paper: "Paper", pilot: Pilot) -> risk.Risk:
    """`paper` gives all settings but the bandwidth."""
    bandwidths = risk.candidates(pilot.scaling)
    found = risk.weigh(bandwidths, *_estimates(paper, pilot, bandwidths), pilot.scaling, paper.dim)
    errors = np.hypot(found.noise, found.bias)
    pilot.verdicts[paper.name] = judge(errors, int(errors.argmin()))
    log.info("Bandwidth: %.4g", found.bandwidth)
    return found


def _estimates(paper: "Paper", pilot: Pilot, bandwidths: Floats) -> tuple[Floats, Floats]:
    """For each bandwidth and pilot point: the density, and its variance for unit weights."""
    # With many axes, cells and the tangent projection cost more than tuning gains from them.
    has_few = pilot.blocks.ambient_dim <= FEW_AXES
    method = "fast" if has_few else "exact"
    paper = replace(paper, tol=1e-4, tangent=paper.tangent and has_few, method=method)
    ladder = [replace(paper, bandwidth=h) for h in bandwidths.tolist()]
    # In tree order, so that points which are close at large bandwidths can share a search.
    numbered = np.column_stack([pilot.records[:, :ROW], np.arange(len(pilot.records))])
    tree = build_tree(numbered, leaf_size=1)
    queries = [Queries(tree.records, tile_labels(tree, 16, 2 * h), True) for h in bandwidths]

    def sum_over(this: Pass, sums: Any, *known: Any) -> list[Floats]:
        return [pilot.over_blocks(f"tune-{this.name}", partial(sums, *known), this.combine)]

    passes = [
        each._replace(sums=partial(_sum_rungs, each), conclude=partial(_conclude_rungs, each))
        for each in paper.passes
    ]
    results = np.array([each.columns for each in run_passes(passes, ladder, queries, sum_over)])
    results = results[:, np.argsort(tree.records[:, ROW])]
    volumes = (bandwidths / bandwidths[0])[:, None] ** paper.dim
    return results[:, :, DENSITY] / volumes, np.square(results[:, :, STDERR] / volumes)


def _sum_rungs(this: Pass, ladder: Sequence["Paper"], *arguments: Any) -> Floats:
    """Each block is loaded and summarised once, for the finest bandwidth."""
    *known, blocks = arguments
    finest = ladder[0]
    trees = (summarise(each, finest.bandwidth) if finest.is_fast else each for each in blocks)
    rungs = list(zip(ladder, *known, strict=True))
    return reduce(add, (np.array([this.sums(*rung, [tree]) for rung in rungs]) for tree in trees))


def _conclude_rungs(this: Pass, *arguments: Any) -> list[Any]:
    return list(map(this.conclude, *arguments))
