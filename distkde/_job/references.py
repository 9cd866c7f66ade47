"""What the queries are summed against: the blocks of points themselves, or their cells."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from distkde._job import costs
from distkde._job.model import Model
from distkde._job.workspace import Update, Workspace
from distkde._math.blocks import Blocks
from distkde._math.boxes import BoxTree, enclosing
from distkde._math.estimator import Estimator
from distkde._math.partition import consecutive_runs
from distkde._runtime.executor import Executor
from distkde._runtime.objects import BlockCache, Objects

_JOINED_BYTES = 2**21


def for_update(model: Model, update: Update, workspace: Workspace) -> list[Blocks]:
    """For each estimator. Cells are made only within reach of the blocks that are left to do."""
    left = update.stale[update.stages.left("estimate", len(update.stale))]
    wanted, points = BoxTree(update.queries.blocks.boxes[left]), model.points.blocks
    found = []
    for estimator in model.parameters.estimators:
        blocks = points
        if estimator.sums_cells:
            needed = [wanted.any_within(box, estimator.reach) for box in points.boxes]
            folder = update.stages.key(f"cells/{estimator.name}")
            blocks = _summarise(estimator, points.take(np.flatnonzero(needed)), folder, workspace)
        found.append(blocks)
    return _ready(found, model, workspace.executor, workspace.executor.job)


def for_model(model: Model, workspace: Workspace, owner: str) -> list[Blocks]:
    """For each estimator, over the whole cloud. A store keeps the cells for the next time."""
    found = []
    for estimator in model.parameters.estimators:
        blocks = model.points.blocks
        if estimator.sums_cells:
            make = partial(_summarise, estimator, blocks, workspace=workspace)
            blocks = workspace.kept_cells(f"{model.id}/{estimator.name}", blocks.totals, make)
        found.append(blocks)
    return _ready(found, model, workspace.executor, owner)


def _ready(found: list[Blocks], model: Model, executor: Executor, owner: str) -> list[Blocks]:
    if model.parameters.strategy == "broadcast" and isinstance(found[0].source, BlockCache):
        costs.check_broadcast(sum(each.nbytes.sum() for each in found), executor.resources)
    return [model.cached(each, owner) for each in found]


def _summarise(estimator: Estimator, points: Blocks, folder: str, workspace: Workspace) -> Blocks:
    """A summary of each block, with small ones joined."""
    objects, executor = workspace.objects, workspace.executor
    keys = [f"{folder}/{index}" for index in range(len(points))]
    calls = [
        partial(_summarise_one, estimator, block, objects, key)
        for block, key in zip(points.groups(1), keys, strict=False)
    ]
    sizes = np.array(executor.map("cells", calls), np.int64)
    runs = [slice(run.start, run.stop) for run in consecutive_runs(sizes, _JOINED_BYTES)]
    joined = ["-".join([keys[run.start], *[str(run.stop)] * (len(keys[run]) > 1)]) for run in runs]
    joins = {key: keys[run] for key, run in zip(joined, runs, strict=True) if key != keys[run][0]}
    executor.map(
        "join-cells", [partial(_join, estimator, objects, *each) for each in joins.items()]
    )
    objects.delete([key for parts in joins.values() for key in parts])
    boxes = np.array([enclosing(points.boxes[run]) for run in runs])
    nbytes = np.array([sizes[run].sum() for run in runs], np.int64)
    return Blocks(objects, joined, boxes.reshape(-1, points.boxes.shape[1]), nbytes, points.totals)


def _summarise_one(estimator: Estimator, block: Blocks, objects: Objects, key: str) -> int:
    summary = estimator.summarise(block.source.get(block.keys[0], keep=False))
    objects.write(key, summary)
    return summary.nbytes


def _join(estimator: Estimator, objects: Objects, key: str, parts: Sequence[str]) -> None:
    objects.write(key, estimator.join([objects.get(each, keep=False) for each in parts]))
