"""What the queries are summed against: the blocks of points themselves, or their cells."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from distkde._io.study_area import study_area
from distkde._job import costs
from distkde._job.model import Index, Model
from distkde._job.update import Changed, Update
from distkde._job.workspace import Workspace
from distkde._math.estimator import Estimator, are_needed
from distkde._math.geometry import EARTH_RADIUS_KM
from distkde._math.jit import Bools, Floats
from distkde._math.likelihood.boundary import Boundary
from distkde._math.spatial.blocks import CHANGED, Blocks, Earlier, Preparation, beside
from distkde._math.spatial.boxes import BoxTree
from distkde._math.spatial.study_area import StudyArea
from distkde._runtime.executor import Executor
from distkde._runtime.objects import CACHE_BYTES, objects_of
from distkde._settings import ReadOptions

_CACHED_SHARE, _MOST_CACHED = 1 / 32, 200e6  # of a worker's memory, and in bytes


def of_whole_cloud(estimator: Estimator, points: Index, workspace: Workspace) -> Blocks:
    """Return the blocks or cells that an estimator sums. A store keeps the cells."""
    if estimator.cells_identity is None:
        return points.blocks
    below = of_whole_cloud(estimator.base, points, workspace) if estimator.base else points.blocks

    def make(folder: str, earlier: Earlier | None) -> Blocks:
        run: Any = workspace.executor.map
        if estimator.keeps_cells:  # they are costly, so they are checkpointed
            run = workspace.stages(folder, earlier and earlier.folder).map
        area = _study_area(points, workspace.spec.options)
        stage = Preparation(workspace.objects, folder, run, points.blocks, earlier, area)
        return estimator.prepare(below, stage)

    cells = workspace.kept_cells(estimator, points, make)
    if estimator.reads_index:
        cells = replace(cells, index=points.bare)
    # A round of tuning needs the same cells as the one before.
    executor = workspace.executor
    budget = np.clip(_CACHED_SHARE * executor.resources.worker_memory, CACHE_BYTES, _MOST_CACHED)
    return replace(cells, source=objects_of(cells).with_cache(float(budget), executor.job))


def _study_area(points: Index, options: ReadOptions) -> StudyArea | None:
    radius = (points.segments[0].sources[0].radius or EARTH_RADIUS_KM) if options.lonlat else None
    return study_area(options.within, radius, points.geometry) if options.within else None


def changed_boxes(model: Model, workspace: Workspace) -> Changed:
    def of(estimators: Iterable[Estimator]) -> Floats:
        cells = [of_whole_cloud(each, model.points, workspace) for each in estimators]
        boxes = [each.source.read(beside(each.take([len(each) - 1]), CHANGED))[0] for each in cells]
        return np.vstack([model.points.blocks.boxes[:0], *boxes])

    estimators = [] if model.references else model.parameters.estimators
    kept = [each for each in estimators[-1:] if each.keeps_cells and each.cells_identity]

    def are_moved(boundary: Boundary, boxes: Floats) -> Bools:
        return boundary.are_changed(boxes, of_whole_cloud(boundary, model.points, workspace))

    return Changed(of(each.base or each for each in kept), of(kept), are_moved)


def for_update(model: Model, update: Update, workspace: Workspace) -> list[Blocks]:
    """Return what each estimator sums. Cells that are not kept are made only where needed."""
    left = update.stale[update.stages.left("estimate", len(update.stale))]
    wanted, points = BoxTree(update.queries.blocks.boxes[left]), model.points.blocks
    found = []
    estimators = model.parameters.estimators
    for estimator, is_needed in zip(
        estimators, are_needed(estimators, update.layout.names), strict=True
    ):
        if not (is_needed or workspace.had_cells(estimator)):
            found.append(points.take([]))
            continue
        if not estimator.cells_identity or estimator.keeps_cells or workspace.had_cells(estimator):
            found.append(of_whole_cloud(estimator, model.points, workspace))
            continue
        needed = np.flatnonzero([wanted.any_within(box, estimator.reach) for box in points.boxes])
        folder = update.stages.key(f"cells/{estimator.name}")
        stage = Preparation(workspace.objects, folder, workspace.executor.map, points)
        found.append(estimator.prepare(points.take(needed), stage))
    return _ready(found, model, workspace.executor, workspace.executor.job)


def for_model(model: Model, workspace: Workspace, owner: str) -> list[Blocks]:
    """Return what each estimator sums. The model of a map is asked only for its density."""
    estimators, points = model.parameters.estimators, model.points
    unused = (len(estimators) - 1) * (workspace.spec.options.plan_view and workspace.is_scratch)
    found = [points.blocks.take([])] * unused
    found += [of_whole_cloud(each, points, workspace) for each in estimators[unused:]]
    return _ready(found, model, workspace.executor, owner)


def _ready(found: list[Blocks], model: Model, executor: Executor, owner: str) -> list[Blocks]:
    if model.parameters.strategy == "broadcast" and not objects_of(found[0]).storage.is_in_process:
        costs.check_broadcast(sum(each.nbytes.sum() for each in found), executor.resources)
    return [model.cached(each, owner) for each in found]
