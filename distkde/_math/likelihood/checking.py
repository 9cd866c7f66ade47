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
from distkde._math.likelihood.preparation import stored_cloud
from distkde._math.spatial.blocks import CHANGED, Blocks, Preparation, beside
from distkde._math.spatial.boxes import BoxTree
from distkde._math.spatial.tree import WEIGHT

_REGIONS, _BLOCKS = "regions", "blocks"
_COLUMNS = region_type(0).itemsize // 8  # of a region, after its place


def regions_of(references: Blocks) -> Table:
    return _as_regions(references.source.get(references.keys[-1]).records)


def shares(references: Blocks, sample: Floats) -> tuple[float, float]:
    """Return the shares of the sample's weight in regions that still fail, and in narrowed ones."""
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
    """Return the same cells, with the regions that fail.

    In an update, only blocks near a change are checked.
    """
    objects, folder, d = stage.objects, stage.folder, volumes.ambient_dim
    boxes, changed = stored_cloud(volumes).block_boxes, objects.read(beside(volumes, CHANGED))[0]
    none = np.empty((0, d + _COLUMNS))
    after, reaches, stale = [none] * len(boxes), [0.0] * len(boxes), list(range(len(boxes)))
    outdated = {}
    if earlier := stage.earlier:
        sizes, old_reaches = objects.read(f"{earlier.folder}/{_BLOCKS}")[0].T.tolist()
        rows = objects.read(f"{earlier.folder}/{_REGIONS}")[0]
        outdated = dict(enumerate(np.split(rows, np.cumsum(sizes, dtype=np.int64)[:-1])))
        is_near, stale = BoxTree(np.vstack([changed, earlier.changed])).any_within, []
        for block, old in enumerate(earlier.blocks.tolist()):
            if old < 0 or is_near(boxes[block], old_reaches[old]):
                stale.append(block)
            else:
                after[block], reaches[block] = outdated.pop(old), old_reaches[old]
    calls = [partial(_check, open_check, volumes, narrows, block) for block in stale]
    for block, (rows, reach) in zip(stale, stage.run("check", calls), strict=True):
        after[block], reaches[block] = np.reshape(rows, (-1, d + _COLUMNS)), reach
    compared = np.vstack([none, *outdated.values(), *(after[at] for at in stale)])
    changed = np.vstack([changed, _boxes_of_change(compared)])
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
    regions, reach = check.run(check.fitter.cloud.whole(block), narrows)
    return [regions.view(float).tolist(), reach]


def _boxes_of_change(old_and_new: Floats) -> Floats:
    """Return a box around all that a region narrows, for each that came, went or changed."""
    rows, counts = np.unique(old_and_new[:, :-1], axis=0, return_counts=True)
    rows = rows[(counts == 1) & (rows[:, -1] > 0)]
    places, reach = rows[:, : 1 - _COLUMNS], rows[:, -1:]
    return np.hstack([places - reach, places + reach])
