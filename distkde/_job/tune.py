"""Running a pilot's comparisons with the cloud as tasks."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from distkde._errors import InputError, NoWeightError
from distkde._job.batches import keep_batches, take_stock
from distkde._job.chains import one_of_each_run
from distkde._job.index import index_segment
from distkde._job.model import Index
from distkde._job.read import Unindexed
from distkde._job.references import of_whole_cloud
from distkde._job.rounds import Rounds
from distkde._job.workspace import Workspace
from distkde._math.measuring.chains import stride_for
from distkde._math.measuring.local_dimension import RADIUS, local_dimension
from distkde._math.measuring.pilot import Pilot
from distkde._math.spatial.blocks import Blocks
from distkde._math.spatial.partition import default_block_size
from distkde._math.spatial.tree import ROW
from distkde._runtime.executor import Executor
from distkde._runtime.tasks import Task
from distkde._store.frames import digest
from distkde._store.index import load_segment
from distkde._store.manifest import Segment, rows_per_draw_of

_MOST_BLOCKS_PER_TASK = 32
_FAN_IN = 8


def pilot_for(points: Index, workspace: Workspace, rounds: Rounds | None = None) -> Pilot:
    def kept(run: Callable[..., Any]) -> Callable[..., Any]:
        return partial(rounds.run, run) if rounds else run

    totals = points.blocks.totals
    if not totals.weight > 0:
        raise NoWeightError("all weights are zero; at least one must be positive")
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
        rows_per_draw_of(points.segments),
        lambda: pilot_for(_thinned(points, workspace), workspace, rounds),
    )


def _thinned(points: Index, workspace: Workspace) -> Index:
    """Return an index of one row from each run of a chain. It goes when the job has ended."""
    stride = stride_for(rows_per_draw_of(points.segments), points.blocks.totals.count)
    name, objects = digest([[each.id for each in points.segments], stride]), workspace.objects
    if not (segment := load_segment(workspace.storage, name)):
        stages, d = workspace.stages(name), points.blocks.ambient_dim
        calls = [
            partial(
                keep_batches,
                objects,
                stages.key(f"batches/{at}"),
                partial(one_of_each_run, group, stride),
            )
            for at, group in enumerate(points.blocks.groups(_MOST_BLOCKS_PER_TASK))
        ]
        batches, totals = take_stock(stages.map("thin", calls), 0, objects)
        source = replace(points.segments[0].sources[0], ambient_dim=d, rows_per_draw=1.0)
        size = default_block_size(totals.count, d)
        segment = Segment(name, 0, [source], size, -(-totals.count // size), totals)
        segment = index_segment(Unindexed(segment, stages, batches, workspace.executor), workspace)
    return Index.open([replace(segment, geometry=points.geometry)], objects)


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
