"""Finding the rim and the landmarks of a whole cloud, in stages of tasks.

In the folder, `edge` has the landmarks, and the box, the number and a hash of each block that has
discs. `edge-N` has those of a block, and `edge-N-sites` the sites from which they were fitted.
`edge-points` is the overview of the points.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from distkde._math import thresholds
from distkde._math.edges import landmarks, rim
from distkde._math.edges.chords import chords
from distkde._math.edges.edge import Stated
from distkde._math.edges.neighbourhoods import within_sample
from distkde._math.hashing import ranks_of
from distkde._math.jit import Floats, Table
from distkde._math.spatial import cells
from distkde._math.spatial.blocks import Blocks, Preparation
from distkde._math.spatial.boxes import BoxTree
from distkde._math.spatial.cloud import Cloud
from distkde._math.spatial.tree import WEIGHT, Tree

EDGE = "edge"
_LANDMARKS, _SITES_PER_LANDMARK = (2**13, 2**16), 64  # the fewest and the most
_LANDMARK_NEIGHBOURS = (24, 40, 64)  # by dimension
_TESTED_SITES = 2**14  # above three dimensions
_BLOCKS_PER_DRAW = 4
_NOTHING = np.empty((0, 0))


@dataclass(frozen=True)
class Search:
    """This is how a cloud's rim is sought. A block's tasks give rows of the table in `edge`."""

    dim: int
    neighbours: int  # from which the sites' volumes were measured, or 0 if they have none
    is_wanted: bool
    keeps_tails: bool  # whether the support ends there too
    is_curved: bool  # so that chords are too short, and no formula mends them
    fills_space: bool  # so that all of a bound or an outline is an edge
    stated: Stated

    def run(self, points: Blocks, volumes: Sequence[str], stage: Preparation) -> str:
        """Store the edge, and return its key. `volumes` are the keys of the blocks of cells."""
        job = _Job(self, points.source, points.keys, stage.objects, f"{stage.folder}/{EDGE}")
        stage.objects.write(f"{job.key}-points", Cloud.of_points(points).overview)
        rows = job.of_volumes(points, volumes, stage) if self.is_wanted and self.neighbours else []
        table, drawn = self.table(rows, points.ambient_dim), []
        if self.is_wanted and (self.dim > 3 or (self.is_curved and len(table))):
            count = np.clip(points.totals.count / _SITES_PER_LANDMARK, *_LANDMARKS)
            share = (_TESTED_SITES if self.dim > 3 else count) / points.totals.count
            groups = enumerate(points.groups(_BLOCKS_PER_DRAW))
            drawn = stage.run("landmarks", [partial(job.draw, share, *each) for each in groups])
        stage.run("paths", [partial(job.finish, table, drawn)])
        stage.objects.delete(drawn)
        return job.key

    def table(self, rows: list[list[float]], d: int) -> Floats:
        """Return the rows of the blocks that have discs."""
        table = np.reshape(rows, (-1, 4 + 2 * d))
        return table[
            (table[:, 1] > 0) & (table[:, 1].sum() > thresholds.SHARP_SHARE * table[:, 2].sum())
        ]


@dataclass(frozen=True)
class _Job:
    search: Search
    source: Any
    keys: Sequence[str]
    objects: Any
    key: str

    def of_volumes(self, points: Blocks, volumes: Sequence[str], stage: Preparation) -> list[Any]:
        calls = [partial(self.find, *each, None) for each in enumerate(volumes)]
        for block, old in enumerate(stage.earlier.blocks.tolist() if stage.earlier else ()):
            if stage.earlier and old >= 0:
                before = f"{stage.earlier.folder}/{EDGE}-{old}-sites", stage.earlier.changed
                calls[block] = partial(
                    self.find, block, volumes[block], before, points.boxes[block]
                )
        radii = np.array(stage.run("rim", calls))
        blocks, near = np.flatnonzero(radii), BoxTree(points.boxes[radii > 0]).within
        around = (blocks[near(points.boxes[at], rim.SPAN * radii[at])].tolist() for at in blocks)
        pairs = zip(blocks.tolist(), around, strict=True)
        return stage.run("discs", [partial(self.fit, *each, points.ambient_dim) for each in pairs])

    def find(self, block: int, volumes: str, before: Any, box: Any = None) -> float:
        """Store a block's sites, and return their largest radius. Far from changes they stay."""
        if before:
            sites = self._sites(before[0], len(box) // 2)
            # A site depends on the neighbours of its neighbours, and a new one lies by a change.
            reach = np.ptp(box.reshape(2, -1), axis=0).max() / 2 + 2 * sites["radius"].max(
                initial=0
            )
        if not before or BoxTree(before[1]).any_within(box, reach):
            cloud = Cloud(self.source, self.objects.get(f"{self.key}-points"), [self.keys])
            points = cells.points_of(self.objects.get(volumes, keep=False))
            places = np.unique(points["place"][points["on_edge"] > 0], axis=0)
            sites = rim.sites_of(cloud, places, self.search.neighbours, self.search.dim)
        self.objects.write(f"{self.key}-{block}-sites", [_as_rows(sites)])
        return float(sites["radius"].max(initial=0))

    def _sites(self, key: str, d: int) -> Table:
        return self.objects.read(key)[0].view(rim.site_type(self.search.dim, d))[:, 0]

    def fit(self, block: int, near: list[int], d: int) -> list[float]:
        sites, *around = (self._sites(f"{self.key}-{at}-sites", d) for at in (block, *near))
        return self._store(block, sites, np.concatenate(around), self.search.neighbours)

    def _store(self, block: int, sites: Table, around: Table, neighbours: int) -> list[float]:
        """Store the discs, and return the block, how many of how many stay, a hash and a box."""
        search, d = self.search, sites["place"].shape[1]
        discs, is_tail = rim.discs_of(sites, around, neighbours)
        discs = discs[search.keeps_tails | ~is_tail]
        if search.stated:  # The support reaches a bound that is near, as `hull.py` has it.
            gaps, normals = search.stated.ways(np.ascontiguousarray(discs[:, :d]))
            cosines = (normals * (own := discs[:, d : 2 * d])).sum(axis=1)
            is_near = (cosines > 1 / 2) & (gaps < 2 * thresholds.NEAR_BOUND * discs[:, -1])
            discs[is_near, :d] += (gaps[is_near] / cosines[is_near])[:, None] * own[is_near]
            discs = discs[~(is_near & search.fills_space)]
        # They are stored as a tree, which workers cache.
        self.objects.write(f"{self.key}-{block}", [discs, *[_NOTHING] * 3])
        box = [*discs[:, :d].min(axis=0, initial=1e150), *discs[:, :d].max(axis=0, initial=-1e150)]
        return [block, len(discs), len(is_tail), ranks_of(discs).sum(), *box]

    def draw(self, share: float, number: int, blocks: Blocks) -> str:
        places = (tree.records[tree.records[:, WEIGHT] > 0, :WEIGHT] for tree in blocks)
        drawn = np.vstack([each[ranks_of(each) < share] for each in places])
        self.objects.write(key := f"{self.key}-drawn-{number}", [drawn])
        return key

    def finish(self, table: Floats, drawn: list[str]) -> None:
        """Store the table with the landmarks. Above three dimensions those give the rim too."""
        dim, d = self.search.dim, table.shape[1] // 2 - 2
        found = np.empty(0, landmarks.landmark_type(d))
        places = np.vstack([found["place"], *(self.objects.read(key)[0] for key in drawn)])
        if len(places := np.unique(places, axis=0)) > dim + 1:
            count = _LANDMARK_NEIGHBOURS[dim - 1] if dim <= 3 else 0
            rows, near = within_sample(places, count or rim.tested_count(dim, len(places)), dim)
            if dim > 3 and len(sites := rim.sites_by_test(places, rows, near)):
                table = self.search.table([self._store(0, sites, sites, rows.shape[1])], d)
            if self.search.is_curved:
                keys = [f"{self.key}-{at:.0f}" for at in table[:, 0]]
                straight = abs(chords(places, table[:, 4:], self.objects, keys, 0)[0])
                found = landmarks.measured(places, rows, near, straight)
        parts = _as_rows(found), table[:, 4:], table[:, :1].astype(np.int64), table[:, 3:4]
        self.objects.write(self.key, list(map(np.ascontiguousarray, parts)))


def _as_rows(table: Table) -> Floats:
    return table.view(float).reshape(len(table), table.itemsize // 8)


def changed_boxes(before: Tree, after: Tree) -> Floats:
    """Return boxes around the discs that differ, given what `edge` held and holds."""
    both = np.vstack([np.hstack([each.boxes, each.moments]) for each in (before, after)])
    rows, counts = np.unique(both, axis=0, return_counts=True)
    return rows[counts == 1, :-1]
