"""The check of every block, as a stage of tasks, and the regions that it leaves.

In its folder, `regions` has those of all blocks in turn. `blocks` says for each how many they are,
and how far its check depends on other points.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from distkde._math.jit import Floats, Table
from distkde._math.likelihood.check import Check
from distkde._math.likelihood.narrowing import region_type
from distkde._math.likelihood.preparation import open_cloud
from distkde._math.spatial import cells
from distkde._math.spatial.blocks import CHANGED, Blocks, Preparation, beside
from distkde._math.spatial.boxes import BoxTree
from distkde._math.spatial.tree import WEIGHT

_REGIONS, _BLOCKS = "regions", "blocks"
_COLUMNS = region_type(0).itemsize // 8  # of a region, after its place


def regions_of(references: Blocks) -> Table:
    return _as_regions(references.source.get(references.keys[-1]).records)


def shares(references: Blocks, sample: Floats) -> tuple[float, float]:
    """Of the weight of those records: in regions that still fail, and in narrowed ones."""
    regions, tree, weights = regions_of(references), cKDTree(sample[:, :WEIGHT]), sample[:, WEIGHT]

    def share_within(radii: Floats) -> float:
        is_within = np.zeros(len(sample), bool)
        for rows in tree.query_ball_point(regions["place"][radii > 0], radii[radii > 0]):
            is_within[rows] = True
        return float(weights[is_within].sum() / (weights.sum() or 1))

    return share_within(regions["misfit_radius"]), share_within(regions["distance"])


def _as_regions(rows: Floats) -> Table:
    return np.ascontiguousarray(rows).view(region_type(rows.shape[1] - _COLUMNS))[:, 0]


def check_all(
    volumes: Blocks, open_check: Callable[[Blocks], Check], narrows: bool, stage: Preparation
) -> Blocks:
    """The same cells, with the regions. After an append, only blocks near a change are checked."""
    objects, folder, cloud = stage.objects, stage.folder, open_cloud(volumes)
    boxes, d = cloud.block_boxes, volumes.ambient_dim
    changed, before, reaches = objects.read(beside(volumes, CHANGED))[0], [], []
    if stage.earlier:
        sizes, reaches = objects.read(f"{stage.earlier}/{_BLOCKS}")[0].T.tolist()
        rows = objects.read(f"{stage.earlier}/{_REGIONS}")[0]
        before = np.split(rows, np.cumsum(sizes, dtype=np.int64)[:-1])
    is_near = BoxTree(np.vstack([changed, boxes[len(before) :]])).any_within
    stale = [at for at, box in enumerate(boxes) if at >= len(before) or is_near(box, reaches[at])]
    before += [np.empty((0, d + _COLUMNS))] * (len(boxes) - len(before))
    after, reaches = before.copy(), reaches + [0.0] * (len(boxes) - len(reaches))
    calls = [partial(_check, open_check, volumes, narrows, block) for block in stale]
    for block, (rows, reach) in zip(stale, stage.run("check", calls), strict=True):
        after[block], reaches[block] = np.reshape(rows, (-1, d + _COLUMNS)), reach
    changed = np.vstack([changed, *(_boxes_of_change(before[at], after[at]) for at in stale)])
    key, rows, nothing = f"{folder}/{_REGIONS}", np.vstack(after), np.empty((0, 0))
    objects.write(f"{folder}/{CHANGED}", [changed])
    objects.write(f"{folder}/{_BLOCKS}", [np.c_[list(map(len, after)), reaches]])
    objects.write(key, [rows, nothing, nothing, nothing])  # as a tree, which workers cache
    return replace(
        volumes,
        keys=[*volumes.keys, key],
        boxes=volumes.boxes.repeat(2, axis=0),
        nbytes=np.r_[volumes.nbytes, rows.nbytes],
    )


def _check(
    open_check: Callable[[Blocks], Check], volumes: Blocks, narrows: bool, block: int
) -> list[Any]:
    check = open_check(volumes)
    points = cells.points_of(check.fitter.cloud.whole(block))
    points = points[points["weight"] > 0]
    centres = check.centres_among(points["place"], points["weight"] / points["share"])
    regions, reach = check.run(centres, narrows)
    return [regions.view(float).tolist(), reach]


def _boxes_of_change(before: Floats, after: Floats) -> Floats:
    """Of all that a region narrows, if it came, went or changed."""
    rows, counts = np.unique(np.vstack([before, after])[:, :-1], axis=0, return_counts=True)
    rows = rows[(counts == 1) & (rows[:, -1] > 0)]
    places, reach = rows[:, : 1 - _COLUMNS], rows[:, -1:]
    return np.hstack([places - reach, places + reach])
