"""From the blocks of points to blocks with volumes and moments, under one overview.

In its folder, `overview` is the tree of the blocks, `N` is a block, and `N-outline` its largest
nodes. `radii` says how far each block's volumes depend on other points, and then its `Evenness`.
`area-outline` and `area-plan` are any `StudyArea`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distkde._math.estimator import Values
from distkde._math.jit import Floats, Ints, Table
from distkde._math.measuring import ties
from distkde._math.spatial import cells
from distkde._math.spatial.blocks import CHANGED, Blocks, Keys, Preparation, TreeSource, beside
from distkde._math.spatial.boxes import BoxTree, enclosing
from distkde._math.spatial.cloud import Cloud, overview_of_points
from distkde._math.spatial.paging import build_overview
from distkde._math.spatial.study_area import StudyArea
from distkde._math.spatial.tree import ROW, WEIGHT, Tree
from distkde._math.totals import Totals
from distkde._math.volumes import bricks, pruning
from distkde._math.volumes.bricks import Evenness
from distkde._math.volumes.support import Support

_OVERVIEW, _OF_POINTS, _HEAPS, _RADII = "overview", "overview-of-points", "heap-weights", "radii"
AREA = tuple(f"area-{name}" for name in StudyArea._fields)


class Recipe(NamedTuple):
    """What the cells depend on, besides the points."""

    support: Support
    heaps: list[list[float]]
    merges_copies: bool
    has_bricks: bool
    has_area: bool


def stored_cloud(references: Blocks) -> Cloud:
    overview = references.source.get(references.keys[0])
    numbered = ((beside(references, ""), len(overview.records)),)
    return Cloud(references.source, overview, [Keys(numbered, "-outline"), Keys(numbered)])


def open_cloud(references: Blocks, recipe: Recipe) -> Cloud:
    cloud = stored_cloud(references)
    if recipe.has_bricks:
        assert references.index
        index = ties.without_heaps(references.index, recipe.heaps)
        points = Cloud.of_points(index, references.source.get(beside(references, _OF_POINTS)))
        cloud = pruning.BrickCloud(cloud, points, recipe.merges_copies)
    cloud.area = stored_area(references) if recipe.has_area else None
    return cloud


def stored_area(references: Blocks) -> StudyArea:
    return _area_at(references.source, beside(references, ""))


def _area_at(source: TreeSource, prefix: str) -> StudyArea:
    # A read-only array would be another type, for which the kernels are not compiled.
    trees = (
        [np.require(each, None, ["C", "W"]) for each in source.get(prefix + key)] for key in AREA
    )
    return StudyArea._make(map(Tree._make, trees))


def totals_of(references: Blocks) -> Totals:
    """Return the totals of the draws, which have no heaps, and in which any copies are merged."""
    root = references.source.get(references.keys[0]).moments[0]
    return Totals(round(root[cells.SITES]), *root[[cells.MASS, cells.SQUARED_MASS]].tolist())


def evenness_of(references: Blocks) -> Evenness:
    return Evenness(*references.source.read(beside(references, _RADII))[0][:, 1:].sum(axis=0))


def all_keys(references: Blocks, recipe: Recipe) -> list[str]:
    levels = stored_cloud(references).levels
    names = [_HEAPS] * bool(recipe.heaps) + [_OF_POINTS] * recipe.has_bricks
    names += AREA * recipe.has_area
    blocks = (key for level in levels for key in level)
    return [*references.keys, *blocks, *(beside(references, name) for name in names)]


def heap_weights(references: Blocks) -> Floats:
    return references.source.read(beside(references, _HEAPS))[0][:, 0]


def measured_points(references: Blocks, blocks: Blocks) -> Iterator[Table]:
    """Yield the weighty points of each block, with their volumes. Inner bricks are left out."""
    for box in blocks.boxes:
        cloud = stored_cloud(references)  # It holds on to all that it has loaded.
        for points in map(cells.points_of, map(cloud.whole, cloud.blocks_with_box(box))):
            yield points[points["weight"] > 0]


def volumes_of(block: Tree, cloud: Cloud) -> Values:
    """Return the volumes in the stored block with the very same points. A sample has none."""
    for stored in map(cloud.whole, cloud.blocks_with_box(block.boxes[0])):
        points, inner = cells.points_of(stored), pruning.inner_bricks(stored)
        if inner.max(initial=0) >= len(block.links):
            continue
        rows = np.flatnonzero(~pruning.rows_in(block, inner))
        if np.array_equal(stored.records[:, : block.ambient_dim + 1], block.records[rows, :ROW]):
            on_edge = np.zeros(len(block.records), bool)
            volumes = pruning.shares_of_rooms(block)[0] if len(inner) else np.empty(len(rows))
            volumes[rows], on_edge[rows] = points["volume"], points["on_edge"] > 0
            return {"volume": volumes, "on_edge": on_edge}
    return {}


def prepare(points: Blocks, recipe: Recipe, stage: Preparation) -> Blocks:
    """Return the cells of the points.

    In an update, blocks that no change is near are copied from the earlier cells.
    """
    objects, folder, heaps = stage.objects, stage.folder, recipe.heaps
    if heaps:
        calls = [partial(heap_weight, heap, points.near(np.tile(heap, 2), 0)) for heap in heaps]
        objects.write(f"{folder}/{_HEAPS}", [np.c_[stage.run("weigh-heaps", calls)]])
        points = ties.without_heaps(points, heaps)
    objects.write(f"{folder}/{_OF_POINTS}", overview_of_points(points, stage.run))
    for key, tree in zip(AREA, stage.area or (), strict=False):
        objects.write(f"{folder}/{key}", tree)
    job = _Job(points.source, points.keys, objects, folder, recipe)
    tasks = [partial(job.measure, block, None, None) for block in range(len(points))]
    records = np.zeros((len(points), 1 + len(Evenness())))  # as `radii` has them
    is_measured = np.ones(len(points), bool)
    if earlier := stage.earlier:
        before = objects.read(f"{earlier.folder}/{_RADII}")[0]
        # New rows can make a heap of older ones.
        heap_boxes = np.tile(np.reshape(heaps, (-1, points.ambient_dim)), 2)
        is_near = BoxTree(np.vstack([earlier.changed, heap_boxes])).any_within
        for block, old in enumerate(earlier.blocks.tolist()):
            key = f"{earlier.folder}/{old}"
            if old < 0:
                tasks[block] = partial(job.measure, block, None, earlier.changed)
            elif is_near(points.boxes[block], before[old, 0]):
                tasks[block] = partial(job.measure, block, key, None)
            else:
                records[block, : before.shape[1]], is_measured[block] = before[old], False
                tasks[block] = partial(job.copy, block, key, float(before[old, 0]))
    surveyed = _around(points.boxes, is_measured) if recipe.has_bricks else []
    if surveyed:
        records[surveyed, 1:] = stage.run("bricks", [partial(job.survey, at) for at in surveyed])
    roots, records[:, 0], changed, sizes = zip(*stage.run("volumes", tasks), strict=True)
    objects.delete(list(map(job.bricks_key, surveyed)))
    overview = build_overview(points.boxes, np.array(roots))
    cells.sum_upward(overview)
    boxes = np.array([box for box in changed if box]).reshape(-1, points.boxes.shape[1])
    objects.write(f"{folder}/{_RADII}", [records])
    objects.write(f"{folder}/{CHANGED}", [boxes])
    objects.write(key := f"{folder}/{_OVERVIEW}", overview)
    box = enclosing(points.boxes)[None]
    return Blocks(objects, [key], box, np.array([sum(sizes)]), points.totals)


def heap_weight(heap: list[float], near: Blocks) -> float:
    return float(ties.heap_totals([heap], near)[0, 1])


def _neighbourhood(box: Floats) -> float:
    """Return the distance within which a block's bricks are compared with those of others."""
    return float(np.ptp(box.reshape(2, -1), axis=0).max()) / 4


def _around(boxes: Floats, is_chosen: np.ndarray) -> list[int]:
    if is_chosen.all():
        return list(range(len(boxes)))
    near = BoxTree(boxes).within
    return sorted({int(at) for box in boxes[is_chosen] for at in near(box, _neighbourhood(box))})


@dataclass(frozen=True)
class _Job:
    """A block's task gives its moments, its radius, the box of what changed, and its size."""

    source: Any
    keys: Sequence[str]
    objects: Any
    folder: str
    recipe: Recipe

    def bricks_key(self, block: int) -> str:
        return f"{self.folder}/{block}-bricks"

    def survey(self, block: int) -> list[float]:
        found, evenness = bricks.find(self.source.get(self.keys[block]))
        self.objects.write(self.bricks_key(block), [found])
        return list(evenness)

    def measure(self, block: int, earlier: str | None, changes: Floats | None) -> list[Any]:
        """Measure and store a block's cells.

        What changed is told from its `earlier` cells, or from the boxes of the `changes`.
        """
        cloud = Cloud(self.source, self.objects.get(f"{self.folder}/{_OF_POINTS}"), [self.keys])
        cloud.area = _area_at(self.objects, f"{self.folder}/") if self.recipe.has_area else None
        tree, merges_copies = cloud.whole(block), self.recipe.merges_copies
        inner, radius = self._inner_bricks(block, tree, cloud)
        records, of_sites = self._records(
            cloud, tree.records.compress(~pruning.rows_in(tree, inner), 0)
        )
        radius, changed = max(radius, of_sites), tree.boxes[:1]
        if len(inner):
            stored = pruning.pruned(pruning.filled(tree, inner, records, merges_copies))
        else:
            stored = cells.measured(records, tree.boxes, tree.links, merges_copies)
        if earlier:
            changed = _differences(self.objects.get(earlier, keep=False), stored)
        elif changes is not None:
            changed = _within(tree.boxes[0], changes, radius)
        self.objects.write(f"{self.folder}/{block}", stored)
        self.objects.write(f"{self.folder}/{block}-outline", cells.outline(stored))
        box = enclosing(changed).tolist() if len(changed) else None
        return [stored.moments[0].tolist(), radius, box, stored.nbytes]

    def _inner_bricks(self, block: int, tree: Tree, cloud: Cloud) -> tuple[Ints, float]:
        """Return the nodes of a block's inner bricks, and how far they depend on other points."""
        own = self.objects.read(self.bricks_key(block))[0] if self.recipe.has_bricks else None
        if own is None or not len(even := own[own[:, bricks.IS_EVEN] > 0]):
            return np.empty(0, np.int64), 0.0
        margins, box = bricks.margins(even), tree.boxes[0]
        (low, high), d = np.split(enclosing(margins), 2), tree.ambient_dim
        blocks = BoxTree(cloud.block_boxes)
        near = np.intersect1d(
            blocks.within(box, _neighbourhood(box)), blocks.within(np.r_[low, high], 0)
        )
        around = np.vstack([self.objects.read(self.bricks_key(at))[0] for at in near.tolist()])
        starts, ends = np.split(around.T[bricks.BOX :].copy(), 2)
        around = around.compress(((starts <= high[:, None]) & (ends >= low[:, None])).all(0), 0)
        radius = float(np.linalg.norm(margins[:, d:] - margins[:, :d], axis=1).max())
        is_inner = bricks.are_inner(even, around)
        if cloud.area:
            is_inner &= ~cloud.area.may_cut(margins)
        return even[is_inner, bricks.NODE].astype(np.int64), radius

    def _records(self, cloud: Cloud, records: Floats) -> tuple[Floats, float]:
        """Return the records with their volumes, and how far those depend on other points."""
        places, weights, support = records[:, :WEIGHT], records[:, WEIGHT], self.recipe.support
        rows = slice(None) if weights.all() else np.flatnonzero(weights)
        (volumes, shares, on_edge), radius = np.zeros((3, len(weights))), 0.0
        if support.neighbours:
            sites = support.measure(cloud, places[rows])
            shares[rows], on_edge[rows] = weights[rows] / sites["weight"], sites["on_edge"]
            on_edge[rows] += cells.UNCUT * sites["is_uncut"]
            volumes[rows] = sites["volume"] * shares[rows]
            radius = float(sites["radius"].max(initial=0))
        else:  # weights stand in for volumes, so that the moments of both are the same
            shares[rows] = weights[rows] / cloud.nearest_others(places[rows], 1).own_weight
            volumes[:] = weights
        return cells.with_volumes(records, volumes, shares, on_edge), radius

    def copy(self, block: int, earlier: str, radius: float) -> list[Any]:
        size = self.objects.copy(earlier, f"{self.folder}/{block}")
        self.objects.copy(f"{earlier}-outline", key := f"{self.folder}/{block}-outline")
        return [self.objects.get(key, keep=False).moments[0].tolist(), radius, None, size]


def _differences(before: Tree, after: Tree) -> Floats:
    """Return as boxes the points that only one of the trees stores, or whose volume differs."""
    d, rows = after.ambient_dim, np.vstack([before.records, after.records])
    rows[:, d + cells.LOG_RATIO] = 0  # which may be NaN
    if before.links.shape == after.links.shape and np.array_equal(before.links, after.links):
        old, new = np.split(rows, 2)
        return np.tile(new[(old != new).any(axis=1), :d], 2)
    rows, counts = np.unique(rows, axis=0, return_counts=True)
    return np.tile(rows[counts % 2 == 1, :d], 2)


def _within(box: Floats, changes: Floats, radius: float) -> Floats:
    """Return the parts of `box` that lie within `radius` of the boxes of the `changes`."""
    (low, high), (starts, ends) = np.split(box, 2), np.split(changes, 2, axis=1)
    starts, ends = np.maximum(starts - radius, low), np.minimum(ends + radius, high)
    return np.hstack([starts, ends])[(starts <= ends).all(axis=1)]
