"""From the blocks of points to blocks with volumes and moments, under one overview.

In its folder, `overview` is the tree of the blocks, `N` is a whole block, and `N-outline` its
largest nodes. `radii` says how far each block's volumes depend on other points.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from distkde._math.estimator import Values
from distkde._math.jit import Floats
from distkde._math.likelihood.volumes.support import Support
from distkde._math.selection import ties
from distkde._math.spatial import cells
from distkde._math.spatial.blocks import CHANGED, Blocks, Keys, Preparation, beside
from distkde._math.spatial.boxes import BoxTree, enclosing
from distkde._math.spatial.cloud import Cloud, overview_of_points
from distkde._math.spatial.paging import build_overview
from distkde._math.spatial.tree import WEIGHT, Tree
from distkde._math.totals import Totals

_OVERVIEW, _OF_POINTS, _HEAPS = "overview", "overview-of-points", "heap-weights"


def open_cloud(references: Blocks) -> Cloud:
    overview = references.source.get(references.keys[0])
    numbered = ((beside(references, ""), len(overview.records)),)
    return Cloud(references.source, overview, [Keys(numbered, "-outline"), Keys(numbered)])


def totals_of(references: Blocks) -> Totals:
    """Of the draws: without the heaps, and with any copies merged."""
    root = references.source.get(references.keys[0]).moments[0]
    return Totals(round(root[cells.SITES]), *root[[cells.MASS, cells.SQUARED_MASS]].tolist())


def all_keys(references: Blocks, has_heaps: bool) -> list[str]:
    keys = [*references.keys, *(key for level in open_cloud(references).levels for key in level)]
    return [*keys, beside(references, _HEAPS)] if has_heaps else keys


def heap_weights(references: Blocks) -> Floats:
    return references.source.read(beside(references, _HEAPS))[0][:, 0]


def volumes_of(block: Tree, cloud: Cloud) -> Values:
    """From the block of the cloud with the very same points. A mere sample of them has none."""
    places, weights = block.records[:, :WEIGHT], block.records[:, WEIGHT]
    for points in map(cells.points_of, map(cloud.whole, cloud.blocks_with_box(block.boxes[0]))):
        if np.array_equal(points["place"], places) and np.array_equal(points["weight"], weights):
            return {"volume": points["volume"].copy(), "on_edge": points["on_edge"] > 0}
    return {}


def prepare(
    points: Blocks, support: Support, heaps: Any, merges_copies: bool, stage: Preparation
) -> Blocks:
    """After an append, blocks that no new point is near are copied from the earlier cells."""
    objects, folder, earlier = stage.objects, stage.folder, stage.earlier
    if heaps:
        calls = [partial(heap_weight, heap, points.near(np.tile(heap, 2), 0)) for heap in heaps]
        objects.write(f"{folder}/{_HEAPS}", [np.c_[stage.run("weigh-heaps", calls)]])
        points = ties.without_heaps(points, heaps)
    objects.write(f"{folder}/{_OF_POINTS}", overview_of_points(points, stage.run))
    job = _Job(points.source, points.keys, objects, folder, support, merges_copies)
    tasks = [partial(job.measure, block, None) for block in range(len(points))]
    if earlier:
        radii = objects.read(f"{earlier}/radii")[0][:, 0].tolist()
        # New rows can make a heap of older ones.
        heap_boxes = np.tile(np.reshape(heaps, (-1, points.ambient_dim)), 2)
        added = BoxTree(np.vstack([points.boxes[len(radii) :], heap_boxes]))
        for block, radius in enumerate(radii):
            if added.any_within(points.boxes[block], radius):
                tasks[block] = partial(job.measure, block, earlier)
            else:
                tasks[block] = partial(job.copy, block, earlier, radius)
    roots, radii, changed, sizes = zip(*stage.run("volumes", tasks), strict=True)
    overview = build_overview(points.boxes, np.array(roots))
    cells.sum_upward(overview)
    boxes = np.array([box for box in changed if box]).reshape(-1, points.boxes.shape[1])
    objects.write(f"{folder}/radii", [np.c_[list(radii)]])
    objects.write(f"{folder}/{CHANGED}", [boxes])
    objects.write(key := f"{folder}/{_OVERVIEW}", overview)
    box = enclosing(points.boxes)[None]
    return Blocks(objects, [key], box, np.array([sum(sizes)]), points.totals)


def heap_weight(heap: list[float], near: Blocks) -> float:
    return float(ties.heap_totals([heap], near)[0, 1])


@dataclass(frozen=True)
class _Job:
    """Each task gives its block's moments, its radius, the box of what changed, and its size."""

    source: Any
    keys: Sequence[str]
    objects: Any
    folder: str
    support: Support
    merges_copies: bool

    def measure(self, block: int, earlier: str | None) -> list[Any]:
        cloud = Cloud(self.source, self.objects.get(f"{self.folder}/{_OF_POINTS}"), [self.keys])
        tree = cloud.whole(block)
        places, weights = tree.records[:, :WEIGHT], tree.records[:, WEIGHT]
        rows = slice(None) if weights.all() else np.flatnonzero(weights)
        (volumes, shares, on_edge), radius = np.zeros((3, len(weights))), 0.0
        if self.support.neighbours:
            sites = self.support.measure(cloud, places[rows])
            shares[rows], on_edge[rows] = weights[rows] / sites["weight"], sites["on_edge"]
            volumes[rows] = sites["volume"] * shares[rows]
            radius = float(sites["radius"].max(initial=0))
        else:  # weights stand in for volumes, so that the moments of both are the same
            shares[rows] = weights[rows] / cloud.nearest_others(places[rows], 1).own_weight
            volumes = weights
        whole = cells.with_volumes(tree, volumes, shares, on_edge, self.merges_copies)
        if earlier:
            before = cells.points_of(self.objects.get(f"{earlier}/{block}", keep=False))
            compared = ["volume", "share", "on_edge"]
            places = places[before[compared] != cells.points_of(whole)[compared]]
        self.objects.write(f"{self.folder}/{block}", whole)
        self.objects.write(f"{self.folder}/{block}-outline", cells.outline(whole))
        box = [*places.min(axis=0).tolist(), *places.max(axis=0).tolist()] if len(places) else None
        return [whole.moments[0].tolist(), radius, box, whole.nbytes]

    def copy(self, block: int, earlier: str, radius: float) -> list[Any]:
        size = self.objects.copy(f"{earlier}/{block}", f"{self.folder}/{block}")
        self.objects.copy(f"{earlier}/{block}-outline", key := f"{self.folder}/{block}-outline")
        return [self.objects.get(key, keep=False).moments[0].tolist(), radius, None, size]
