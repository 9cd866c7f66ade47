"""Running a pilot's comparisons with the cloud as tasks."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from distkde._errors import InputError
from distkde._job.model import Index
from distkde._job.references import of_whole_cloud
from distkde._job.rounds import Rounds
from distkde._job.workspace import Workspace
from distkde._math.measuring.local_dimension import RADIUS, local_dimension
from distkde._math.measuring.pilot import Pilot
from distkde._math.spatial.blocks import Blocks
from distkde._math.spatial.tree import ROW
from distkde._runtime.executor import Executor
from distkde._runtime.tasks import Task
from distkde._store.frames import digest

_MOST_BLOCKS_PER_TASK = 32
_FAN_IN = 8


def pilot_for(points: Index, workspace: Workspace, rounds: Rounds | None = None) -> Pilot:
    def kept(run: Callable[..., Any]) -> Callable[..., Any]:
        return partial(rounds.run, run) if rounds else run

    totals = points.blocks.totals
    if not totals.weight > 0:
        raise InputError("all weights are zero; at least one must be positive")
    if not totals.squared_weight > 0:
        raise InputError("the weights are too small to square in float64; rescale them")
    return Pilot(
        points.blocks,
        points.sample,
        points.geometry.circle_radii,
        points.geometry.inward_bounds(workspace.spec.options.bounds or []),
        kept(partial(_over_blocks, workspace.executor)),
        kept(workspace.executor.map),
        partial(of_whole_cloud, points=points, workspace=workspace),
        workspace.spec.options.lonlat and not points.geometry.on_globe,
        digest(within) if (within := workspace.spec.options.within) else "",
        points.geometry.dim,
    )


def _over_blocks(
    executor: Executor,
    blocks: Blocks,
    stage: str,
    measure: Callable[[Blocks], Any],
    combine: Callable[[Any, Any], Any],
) -> Any:
    size = min(math.ceil(len(blocks) / (4 * executor.resources.threads)), _MOST_BLOCKS_PER_TASK)
    tasks = [Task(stage, partial(measure, group)) for group in blocks.groups(size or 1)]
    while len(tasks) > 2 * _FAN_IN:
        tasks = [
            Task("tune-merge", partial(_merge, combine), tasks[at : at + _FAN_IN])
            for at in range(0, len(tasks), _FAN_IN)
        ]
    return reduce(combine, executor.run(stage, tasks, len(tasks)))


def _merge(combine: Callable[[Any, Any], Any], *parts: Any) -> Any:
    return reduce(combine, parts)


def local_dimensions(points: Index, bandwidth: float, executor: Executor) -> np.ndarray:
    blocks = points.blocks
    calls = [
        partial(_local, key, blocks.near(box, RADIUS * bandwidth), bandwidth)
        for key, box in zip(blocks.keys, blocks.boxes, strict=True)
    ]
    dims = np.full(sum(segment.rows for segment in points.segments), np.nan, np.float32)
    for rows, values in executor.map("local-dimension", calls):
        dims[rows] = values
    return dims


def _local(key: str, near: Blocks, bandwidth: float) -> tuple[np.ndarray, np.ndarray]:
    records = near.source.get(key).records
    dims = local_dimension(records, near, bandwidth)
    return records[:, ROW].astype(np.int64), dims.astype(np.float32)
