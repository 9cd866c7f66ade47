"""From the blocks of points to blocks with volumes and moments, under one overview.

In its folder, `overview` is the tree of the blocks, `N` is a whole block, and `N-outline` its
largest nodes. `radii` says how far each block's volumes depend on other points, and `changed` has
the boxes in which they differ from those before the last append.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from distkde._math.jit import Floats
from distkde._math.likelihood.volumes import sites as volumes
from distkde._math.likelihood.volumes import support
from distkde._math.selection import ties
from distkde._math.spatial import cells
from distkde._math.spatial.blocks import Blocks, Keys, Preparation
from distkde._math.spatial.boxes import BoxTree, enclosing
from distkde._math.spatial.neighbours import nearest_others
from distkde._math.spatial.paging import Pager, build_overview, overview_of_points
from distkde._math.spatial.tree import WEIGHT

OVERVIEW, OF_POINTS, _HEAPS = "overview", "overview-of-points", "heap-weights"


def _block_keys(folder: str, count: int) -> list[Keys]:
    return [Keys(((f"{folder}/", count),), suffix) for suffix in ("-outline", "")]


def folder_of(references: Blocks) -> str:
    return references.keys[0].rpartition("/")[0]


def open_cells(references: Blocks) -> Pager:
    overview = references.source.get(references.keys[0])
    levels = _block_keys(folder_of(references), len(overview.records))
    return Pager(references.source, overview, levels)


def all_keys(references: Blocks) -> list[str]:
    return [*references.keys, *(key for level in open_cells(references).levels for key in level)]


def heap_weights(references: Blocks) -> Floats:
    return references.source.read(heaps_key(references))[0][:, 0]


def heaps_key(references: Blocks) -> str:
    return f"{folder_of(references)}/{_HEAPS}"


def _heap_weight(heap: list[float], near: Blocks) -> float:
    return float(ties.heap_totals([heap], near)[0, 1])


def prepare(points: Blocks, ground: support.Ground, heaps: Any, stage: Preparation) -> Blocks:
    """With no neighbours for volumes, each point's weight stands in for its volume."""
    objects, folder, earlier = stage.objects, stage.folder, stage.earlier
    if heaps:
        near = [points.near(np.tile(heap, 2), 0) for heap in heaps]
        calls = [partial(_heap_weight, *pair) for pair in zip(heaps, near, strict=True)]
        objects.write(f"{folder}/{_HEAPS}", [np.c_[stage.run("weigh-heaps", calls)]])
        points = ties.without_heaps(points, heaps)
    objects.write(f"{folder}/{OF_POINTS}", overview_of_points(points, stage.run))
    radii, is_kept = np.zeros(len(points)), np.zeros(len(points), bool)
    if earlier:
        before = objects.read(f"{earlier}/radii")[0][:, 0]
        added = BoxTree(points.boxes[len(before) :])
        pairs = zip(points.boxes, before, strict=False)
        is_kept[: len(before)] = [not added.any_within(box, radius) for box, radius in pairs]
        radii[: len(before)] = before
    job = _Job(points.source, points.keys, objects, folder, ground)
    tasks = [
        partial(job.copy, block, earlier, radius)
        if earlier and is_kept[block]
        else partial(job.measure, block, earlier if earlier and block < len(before) else None)
        for block, radius in enumerate(radii.tolist())
    ]
    roots, new_radii, changed, sizes = zip(*stage.run("volumes", tasks), strict=True)
    overview = build_overview(points.boxes, np.array(roots))
    cells.sum_upward(overview)
    boxes = np.array([box for box in changed if box]).reshape(-1, points.boxes.shape[1])
    for name, matrices in (("radii", [np.c_[list(new_radii)]]), ("changed", [boxes])):
        objects.write(f"{folder}/{name}", matrices)
    objects.write(key := f"{folder}/{OVERVIEW}", overview)
    return Blocks(
        objects, [key], enclosing(points.boxes)[None], np.array([sum(sizes)]), points.totals
    )


@dataclass(frozen=True)
class _Job:
    """Each task gives its block's moments, its radius, the box of what changed, and its size."""

    source: Any
    keys: Sequence[str]
    objects: Any
    folder: str
    ground: support.Ground

    def measure(self, block: int, earlier: str | None) -> list[Any]:
        overview = self.objects.get(f"{self.folder}/{OF_POINTS}")
        pager = Pager(self.source, overview, [self.keys])
        tree = pager.whole(block)
        places, weights = tree.records[:, :WEIGHT], tree.records[:, WEIGHT]
        rows = slice(None) if weights.all() else np.flatnonzero(weights)
        own = np.zeros((3, len(weights)))  # volume, share of the site, whether on an edge
        if self.ground.neighbours:
            found, at_site = support.measure(pager, places[rows], self.ground)
            radius = float(found[:, volumes.RADIUS].max(initial=0))
            share = weights[rows] / at_site
            own[:, rows] = found[:, volumes.VOLUME] * share, share, found[:, volumes.ON_EDGE]
        else:
            at_site, radius = nearest_others(pager, places[rows], 1).own_weight, 0.0
            own[:2, rows] = weights[rows], weights[rows] / at_site
        whole = cells.with_volumes(tree, *own)
        is_changed = np.ones(len(places), bool)
        if earlier:
            before = self.objects.get(f"{earlier}/{block}", keep=False).records[
                :, places.shape[1] :
            ]
            is_changed = (before[:, [cells.POINT_VOLUME, cells.SHARE, cells.ON_EDGE]] != own.T).any(
                axis=1
            )
        moved = places[is_changed]
        self.objects.write(f"{self.folder}/{block}", whole)
        self.objects.write(f"{self.folder}/{block}-outline", cells.outline(whole))
        box = [*moved.min(axis=0).tolist(), *moved.max(axis=0).tolist()] if len(moved) else None
        return [whole.moments[0].tolist(), radius, box, whole.nbytes]

    def copy(self, block: int, earlier: str, radius: float) -> list[Any]:
        size, _ = (
            self.objects.copy(f"{earlier}/{name}", f"{self.folder}/{name}")
            for name in (block, f"{block}-outline")
        )
        root: Floats = self.objects.get(f"{self.folder}/{block}-outline", keep=False).moments[0]
        return [root.tolist(), radius, None, size]
