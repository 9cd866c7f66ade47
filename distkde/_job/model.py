"""An indexed cloud, and a model: such a cloud with its parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from distkde._math.geometry import Geometry
from distkde._math.jit import Floats, Ints
from distkde._math.spatial.blocks import Blocks, Keys
from distkde._math.spatial.partition import PILOT_POINTS
from distkde._math.spatial.tree import record_width
from distkde._math.totals import Totals
from distkde._runtime.objects import CACHE_BYTES, Objects, objects_of
from distkde._settings import ReadOptions, Settings
from distkde._store.index import BlockTable, block_prefix, table_key
from distkde._store.manifest import Parameters, Segment, Snapshot, sources_of
from distkde._variables import POINTS, WEIGHT


def index_bytes(count: Any, ambient_dim: int) -> Any:
    """Return the bytes of so many records, and of a node of the tree for every five."""
    return count * (8 * record_width(ambient_dim) + 0.2 * (16 * ambient_dim + 24))


@dataclass(frozen=True)
class Index:
    """These are some segments as blocks. If streamed, those are chunks that cannot be loaded."""

    segments: list[Segment]
    blocks: Blocks
    extents: Ints  # per block: its number of points, and its first and last row
    sample: Floats

    @classmethod
    def open(cls, segments: Sequence[Segment], objects: Objects) -> "Index":
        totals = sum((segment.totals for segment in segments), Totals())
        tables = [BlockTable(*objects.read(table_key(segment.id))) for segment in segments]
        shares = [-(-PILOT_POINTS * segment.totals.count // totals.count) for segment in segments]
        sample = [table.sample[:share] for table, share in zip(tables, shares, strict=True)]
        keys = Keys(tuple((block_prefix(each.id), each.blocks) for each in segments))
        boxes = np.vstack([table.boxes for table in tables])
        extents = np.vstack([table.extents for table in tables])
        sizes = index_bytes(extents[:, 0], boxes.shape[1] // 2).astype(np.int64)
        return cls(
            list(segments),
            Blocks(objects, keys, boxes, sizes, totals),
            extents,
            np.random.default_rng(0).permutation(np.vstack(sample)),
        )

    @property
    def geometry(self) -> Geometry:
        return self.segments[0].geometry

    @property
    def lowest(self) -> Floats:
        """Return the least value of each of the user's coordinates."""
        return np.split(np.min([each.box for each in self.segments], axis=0), 2)[0]

    def in_users_coordinates(self, places: Floats) -> Floats:
        return self.geometry.outward(places, self.lowest)

    @property
    def bare(self) -> Blocks:
        """Return the blocks without their boxes and sizes, so that they are small in a task."""
        return replace(self.blocks, boxes=self.blocks.boxes[:0], nbytes=self.blocks.nbytes[:0])

    @property
    def counts(self) -> Ints:
        return self.extents[:, 0]


def _open_blocks(segments: Sequence[Segment], objects: Any) -> Blocks:
    return Index.open(segments, objects).blocks


@dataclass
class Model:
    settings: Settings
    options: ReadOptions
    parameters: Parameters
    points: Index
    # For each estimator, the blocks or cells that it sums, once they are made for the whole cloud.
    references: list[Blocks] = field(default_factory=list)
    id: str = ""  # Its store knows it by this.

    def snapshot(self, queries: Sequence[Segment] = ()) -> Snapshot:
        """Return that of a result at those queries, or at the points. It has no chunks yet."""
        points = self.points.segments
        is_weighted = any(each.is_weighted for each in sources_of([*queries] or points))
        asked = self.parameters.asked_variables(self.settings, not queries)
        variables = [*asked, POINTS] + [WEIGHT] * is_weighted
        return Snapshot(self.settings, self.options, self.parameters, points, [*queries], variables)

    def point_blocks(self) -> Callable[[], Blocks]:
        """Return a function that opens the blocks of points, and is small however many they are."""
        bare = [replace(each, sources=[]) for each in self.points.segments]
        return partial(_open_blocks, bare, self.points.blocks.source)

    def outlive_graphs(self) -> None:
        for blocks in (self.points.blocks, *self.references):
            objects_of(blocks).outlive_graphs()

    def cached(self, blocks: Blocks, owner: str | None = None) -> Blocks:
        """Return the blocks with a cache. Under broadcast a worker keeps all that it has loaded."""
        budget = np.inf if self.parameters.strategy == "broadcast" else CACHE_BYTES
        index = blocks.index and self.cached(blocks.index, owner)
        return replace(blocks, source=objects_of(blocks).with_cache(budget, owner), index=index)
