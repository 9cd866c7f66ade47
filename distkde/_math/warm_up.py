"""Compiling every kernel ahead of any job, by running all of them on a small cloud.

The build calls this too, so it needs only numba, NumPy and SciPy.
"""

import multiprocessing
import os
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from distkde._math.choosing.estimator import Likelihood
from distkde._math.estimator import Queries
from distkde._math.hashing import hash_batch, ranks_of
from distkde._math.jit import MOST_UNROLLED, UNROLLED_AXES, Floats
from distkde._math.likelihood.boundary import Boundary
from distkde._math.likelihood.narrowing import Narrowed, region_type
from distkde._math.measuring.local_dimension import local_dimension
from distkde._math.measuring.pilot import Pilot
from distkde._math.mixture.hull import are_surrounded, steps_to_hull
from distkde._math.mixture.quadratics import to_shares
from distkde._math.paper.estimator import Paper
from distkde._math.paper.summary import join, summarise
from distkde._math.spatial.blocks import Blocks, Preparation
from distkde._math.spatial.outline import build_outline
from distkde._math.spatial.partition import find_splits
from distkde._math.spatial.study_area import StudyArea
from distkde._math.spatial.tree import ROW, WEIGHT, Tree, as_records, build_tree
from distkde._math.streaming import bins, leaves
from distkde._math.totals import Totals
from distkde._settings import Settings

_POINTS = 3000


class _Objects(dict[str, Any]):
    write, read = dict.__setitem__, dict.__getitem__

    def delete(self, keys: Sequence[str]) -> None:
        pass

    def get(self, key: str, keep: bool = True) -> Tree:  # type: ignore[override]
        return Tree(*self[key])


def _run(_stage: str, calls: Sequence[Callable[[], Any]]) -> list[Any]:
    return [call() for call in calls]


def _cloud(d: int, thinning: float = 0.1) -> tuple[Tree, Blocks, Pilot]:
    records = as_records(np.random.default_rng(0).random((_POINTS, d)) * thinning ** np.arange(d))
    tree = build_tree(records.copy())
    objects, totals = _Objects(block=tree), Totals.of(records[:, WEIGHT])
    blocks = Blocks(objects, ["block"], tree.boxes[:1], np.array([tree.nbytes]), totals)

    def prepare(estimator: Any) -> Blocks:
        below = prepare(estimator.base) if estimator.base else blocks
        stage = Preparation(objects, str(estimator.cells_identity), _run, blocks)
        return replace(estimator.prepare(below, stage), index=blocks)

    pilot = Pilot(
        blocks,
        records[:100],
        [],
        [],
        lambda blocks, _stage, measure, _combine: measure(blocks),
        _run,
        prepare,
    )
    return tree, blocks, pilot


def _likelihood(d: int) -> None:
    tree, _, pilot = _cloud(d)
    settings = Settings(dim=1, method="fast", neighbours=_POINTS / 2, support="found")
    chosen = Likelihood.choose(settings, pilot, _POINTS)
    chosen.evaluate(tree, Queries.of(tree, are_points=True), pilot.prepare(chosen))
    (boundary := Boundary(chosen)).evaluate(tree, Queries.of(tree), pilot.prepare(boundary))
    Narrowed(chosen.rule, np.ones(1, region_type(d))).at(np.ones((1, d)))
    flat = d if d <= MOST_UNROLLED else 1  # a line shares its kernels with many axes
    tree, _, pilot = _cloud(flat, thinning=1)
    large = replace(chosen, dim=flat, has_bricks=True, checked_points=1e9, volume_neighbours=32)
    for queries in (Queries.of(tree, are_points=True), Queries.of(tree)):
        large.evaluate(tree, queries, pilot.prepare(large))


def _paper(d: int) -> None:
    tree, blocks, _ = _cloud(d)
    paper, queries = Paper(0.2, 1, method="fast"), Queries.of(tree, are_points=True)
    summary = join([summarise(tree, paper.cell_diameter)] * 2)
    references = replace(blocks, source=_Objects(block=summary))
    paper.refined(paper.evaluate(tree, queries, references), queries, references, lambda: blocks)
    replace(paper, method="exact").evaluate(tree, queries, blocks)


def _others(d: int) -> None:
    tree, blocks, _ = _cloud(d)
    records, kernel = tree.records, Paper(0.2, 1)
    find_splits(records, 2)(records)
    blocks.near(tree.boxes[0], 0)
    local_dimension(records[:1], [tree], kernel.bandwidth)
    hash_batch(batch := records[:, :ROW].copy(), 0)
    ranks_of(batch)
    are_surrounded(batch, batch[:1])
    steps_to_hull(batch[None, :9])
    to_shares(batch.copy())
    outline = build_outline([np.eye(2)[[0, 1, 0]]])
    StudyArea(outline, outline).clip(np.ones((1, 2)))
    if d <= bins.MOST_AXES:
        _bin(batch, tree.boxes[0], kernel)


def _bin(batch: Floats, box: Floats, kernel: Paper) -> None:
    grid: Any = bins.Grid.over(box, kernel)
    table = bins.merge([bins.tabulate([batch], grid, _POINTS)], grid, _POINTS)
    found = leaves.from_table(table, grid, kernel)
    kept = leaves.marking(found, found.counts[:, leaves.KEPT] > 0)
    leaves.as_trees(found, grid, [leaves.marked_records(kept, grid, batch, 0)])


def _in_turn(jobs: Sequence[tuple[Callable[[int], None], int]]) -> None:
    warnings.simplefilter("ignore")
    for part, d in jobs:
        part(d)


def compile_all() -> None:
    # One more axis than is unrolled stands for all others. A line adds the kernels of streaming.
    dimensions = (*UNROLLED_AXES, MOST_UNROLLED + 1)
    # The versions for several dimensions share much of the work, if one process makes them.
    jobs = [
        [(_likelihood, d) for d in dimensions],
        [(_paper, d) for d in dimensions],
        *([(_others, d)] for d in (*dimensions, 1)),
    ]
    processes = min(os.cpu_count() or 1, len(jobs))
    with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn")) as pool:
        list(pool.map(_in_turn, jobs))


if __name__ == "__main__":
    compile_all()
