"""What automatic settings are chosen from.

A *pilot sample* of random points is compared with the whole cloud. So it sees the true local
density, which a thinned cloud would not show.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, dataclass, field, replace
from functools import cached_property, partial
from operator import add
from typing import Any

import numpy as np

from distkde._errors import IdenticalPointsError
from distkde._log import log, warn
from distkde._math.geometry import unrolled
from distkde._math.jit import Floats
from distkde._math.measuring import ties
from distkde._math.measuring.dimension import choose_dimension
from distkde._math.measuring.distances import NEAREST, measure_distances, merge_distances
from distkde._math.measuring.flatness import Flatness, distinct_places, shapes_of
from distkde._math.measuring.mass import Audit
from distkde._math.measuring.scaling import Scaling
from distkde._math.spatial.blocks import Blocks
from distkde._math.spatial.boxes import enclosing
from distkde._math.spatial.cloud import Cloud, overview_of_points
from distkde._math.spatial.sweep import nearest_in, nearest_of
from distkde._math.spatial.tree import ROW, WEIGHT, Tree, as_records, build_tree
from distkde._math.totals import Totals
from distkde._settings import AUTO

# With more axes, a pilot point costs much more.
FEW_AXES = 6
# With so few coordinates in all, tasks would take longer to start than to run.
_FEW_VALUES, _GROUPS = 20_000, (2, 8)
# Each task loads the outlines around its places, so their number grows slowly with the cloud.
_POINTS_PER_SQUARED_GROUP = 2**16


@dataclass
class Pilot:
    whole: Blocks
    whole_sample: Floats  # records, in random order
    circles: list[list[float]]  # of periodic coordinates; see `unrolled`
    bounds: list[list[float | None]]
    # (blocks, name, measure, combine): `measure` of groups of the blocks, combined on the cluster.
    reduce_blocks: Callable[..., Any]
    run: Callable[[str, Sequence[Callable[[], Any]]], list[Any]]  # a stage of tasks
    prepare: Callable[[Any], Blocks]  # an estimator's cells, for the whole cloud
    is_globe: bool = False
    area: str = ""  # the digest of a study area
    table_dim: int = 0  # that of a table, which is known from its columns
    rows_per_draw: float = 1.0  # above 1 for a chain
    thin: Callable[[], "Pilot"] | None = None
    errors: dict[str, float] = field(default_factory=dict)  # by estimator, if it was tuned
    audits: dict[str, Audit] = field(default_factory=dict)  # likewise, if that took an audit

    @cached_property
    def thinned(self) -> "Pilot":
        """Return the pilot of one row from each run, if the rows are a chain."""
        return self.thin() if self.thin and self.rows_per_draw > 1 else self

    @property
    def most_dim(self) -> int:
        return self.whole.ambient_dim - len(self.circles)

    @property
    def is_used(self) -> bool:
        return "scaling" in vars(self) or "thinned" in vars(self)

    @cached_property
    def heaps(self) -> Floats:
        """Return the places of the heaps, which tuning does not see.

        Where a chain has stuck for a while there is none, unless it comes back to that very place.
        """
        return self.heaps_in(self.whole) if self.thinned is self else self.thinned.heaps

    def heaps_in(self, some: Blocks) -> Floats:
        """Return the heaps that show in the sample, and any smaller ones in those blocks."""
        places = _weighty(self.whole_sample)[:, :WEIGHT]
        heaps = ties.find_heaps(places)
        rest = places[~ties.is_at(places, heaps)]
        # Where rows tie as a rule, or many are rounded, the nearest sites may be those that do not.
        repeated = 1 - len(np.unique(rest, axis=0)) / max(len(rest), 1)
        if repeated > 1 / 2 or (repeated > 1 / 4 and self._steps_of(rest).all()):
            return heaps
        tied = self.reduce_blocks(some, "tune-heaps", ties.largest_ties, ties.largest_of)
        if not len(sites := np.unique(tied[:, :WEIGHT], axis=0)):
            return heaps
        overview = overview_of_points(self.whole, self.run)
        call = partial(_on_cloud, self.whole, overview, ties.towers_over_neighbours)
        return np.unique(
            np.vstack([heaps, sites[self.at_places("tune-heaps", sites, call)]]), axis=0
        )

    @cached_property
    def heap_totals(self) -> Floats:
        if not len(self.heaps):
            return np.empty((0, 3))
        return self.reduce_blocks(
            self.whole, "tune-heaps", partial(ties.heap_totals, self.heaps), add
        )

    @property
    def heap_weight(self) -> float:
        return float(self.heap_totals[:, 1].sum())

    @cached_property
    def blocks(self) -> Blocks:
        if not len(self.heaps):
            return self.whole
        low, high = np.split(self.whole.boxes, 2, axis=1)
        is_all_heap = ties.is_at(low, self.heaps) & (low == high).all(axis=1)
        rest = ties.without_heaps(self.whole.take(np.flatnonzero(~is_all_heap)), self.heaps)
        count, *weights = astuple(rest.totals) - self.heap_totals.sum(axis=0)
        return replace(rest, totals=Totals(int(count), *map(float, weights)))

    @cached_property
    def sample(self) -> Floats:
        return self.whole_sample[~ties.is_at(self.whole_sample[:, :WEIGHT], self.heaps)]

    @cached_property
    def weighty(self) -> Floats:
        return _weighty(self.sample)

    @cached_property
    def steps(self) -> Floats:
        """Return the step to which each coordinate is rounded, or 0."""
        return self._steps_of(self.weighty[:, :WEIGHT])

    def _steps_of(self, places: Floats) -> Floats:
        (flat,) = unrolled(self.circles, places[:1], places[None])
        return np.array([ties.rounding_step(each) for each in flat.T])

    def over_blocks(self, stage: str, measure: Callable[[Blocks], Any], combine: Any) -> Any:
        return self.reduce_blocks(self.blocks, stage, measure, combine)

    def lowest_sites(
        self, count: int, rows_of: Callable[[Blocks], Iterable[Floats]], blocks: Blocks
    ) -> tuple[Floats, Floats, Floats]:
        """Return the keys, the values and the places of the `count` sites with the lowest keys.

        `rows_of` yields a key, a value and a place for each point of some `blocks`. The values of
        points that share a key are added.
        """
        draw = partial(_lowest_in, count, rows_of)
        rows = self.reduce_blocks(blocks, "tune-sites", draw, partial(_lowest, count))
        return rows[:, 0], rows[:, 1], rows[:, 2:]

    def affordable(self, count: int) -> int:
        """Return how many of `count` places can be tried. With many axes each costs more."""
        return min(count, max(count * FEW_AXES // self.blocks.ambient_dim, count // 6))

    def places(self, most: int) -> Floats:
        """Return at most so many places of the sample, drawn by weight."""
        return drawn_by_weight(self.weighty, self.affordable(most))[:, :WEIGHT]

    @property
    def records(self) -> Floats:
        return self.weighty[: 1024 if self.blocks.ambient_dim <= FEW_AXES else 384]

    @cached_property
    def sites(self) -> Floats:
        return distinct_places(self.weighty)

    @cached_property
    def _overview(self) -> Tree:
        return overview_of_points(self.blocks, self.run)

    def fills_its_space(self, dim: int) -> bool:
        return dim == (2 if self.is_globe else self.most_dim)

    def measure_around(self, stage: str, places: Floats, measure: Callable[..., Any]) -> Any:
        """Return `measure` of the cloud and the places, computed in tasks."""
        return self.at_places(
            stage, places, partial(_on_cloud, self.blocks, self._overview, measure)
        )

    def at_places(self, stage: str, places: Floats, call: Callable[..., Any], *more: Floats) -> Any:
        """Return `call` of the places, in groups of near ones so that a task needs few blocks.

        Each of `more` has a value for each place too.
        """
        order = build_tree(as_records(places), leaf_size=1).records[:, ROW].astype(np.int64)
        # The number depends on the points alone, so that any cluster makes the same choice.
        count = _GROUPS[self.whole.totals.count * self.whole.ambient_dim > _FEW_VALUES]
        count = max(count, math.isqrt(self.whole.totals.count // _POINTS_PER_SQUARED_GROUP))
        groups = [group for group in np.array_split(order, count) if len(group)]
        calls = [partial(call, *(each[group] for each in (places, *more))) for group in groups]
        return np.concatenate(self.run(stage, calls))[np.argsort(order)]

    def shapes_around(self, places: Floats, counts: list[int]) -> list[Floats]:
        """Return for each count the `shapes_of` so many nearest other sites of each place."""
        describe, most = partial(_shapes, self.steps, self.circles, counts), max(counts)
        if self.blocks.ambient_dim <= FEW_AXES:
            found = self.measure_around("tune-flatness", places, partial(_around, most, describe))
        else:  # a place is near most blocks, so each of them is read once for all places
            search, merge = partial(nearest_in, places, most), partial(nearest_of, places)
            found = describe(places, self.over_blocks("tune-flatness", search, merge))
        return list(np.moveaxis(found, 1, 0))

    @cached_property
    def extent(self) -> float:
        low, high = np.split(enclosing(self.blocks.boxes), 2)
        return float(np.linalg.norm(high - low))

    @cached_property
    def scaling(self) -> Scaling:
        records, distances = self.records, None
        steps = np.linalg.norm(np.diff(records[:, :WEIGHT], axis=0), axis=1)
        if unit := float(np.median(steps[steps > 0])) if steps.any() else self.extent:
            measure = partial(measure_distances, records, unit)
            distances = self.over_blocks("tune-dimension", measure, merge_distances)
        if distances is None or not np.isfinite(distances[:, NEAREST]).any():
            raise IdenticalPointsError(
                "all points are identical, so no bandwidth or dimension can be chosen from them; "
                "give both (--bandwidth, --dim)"
            )
        weights = records[:, WEIGHT] if records[:, WEIGHT].any() else np.ones(len(records))
        return Scaling(distances, weights / weights.sum(), unit, self.blocks.totals.typical_weight)

    def dimension(self, asked: Any) -> int:
        return (self.table_dim or self.thinned._found_dimension) if asked == AUTO else asked

    @cached_property
    def _found_dimension(self) -> int:
        if self.most_dim == 1:
            return 1
        flatness = Flatness(self.sites, self.steps, self.circles)
        if len(self.sample) != (total := self.blocks.totals.count):
            flatness = replace(flatness, total=total, in_cloud=self.shapes_around)
        dim, doubt = choose_dimension(self.scaling, flatness, self.most_dim)
        if doubt:
            warn(
                f"{doubt}. Dimension {dim} is used; look at the curve (distkde tune), or "
                "give the dimension (--dim, dim=)."
            )
        log.info("Dimension: %d", dim)
        return dim


def drawn_by_weight(records: Floats, count: int) -> Floats:
    """Return `count` of the records, or as many as there are. A heavy one comes several times."""
    count, mass = min(count, len(records)), np.cumsum(records[:, WEIGHT] + 1e-300)
    return records[np.searchsorted(mass, (np.arange(count) + 0.5) * mass[-1] / count)]


def _lowest_in(count: int, rows_of: Callable[[Blocks], Iterable[Floats]], blocks: Blocks) -> Floats:
    drawn = np.empty((0, 2 + blocks.ambient_dim))
    for rows in rows_of(blocks):
        limit = drawn[-1, 0] if len(drawn) == count else np.inf
        drawn = _lowest(count, drawn, rows[rows[:, 0] <= limit])
    return drawn


def _lowest(count: int, *parts: Floats) -> Floats:
    rows = np.vstack(parts)
    _, first, site = np.unique(rows[:, 0], return_index=True, return_inverse=True)
    sites = rows[first[:count]]
    sites[:, 1] = np.bincount(site, rows[:, 1])[:count]
    return sites


def _weighty(records: Floats) -> Floats:
    has_weight = records[:, WEIGHT] > 0
    return records[has_weight] if has_weight.any() else records


def _shapes(
    steps: Floats, circles: list[list[float]], counts: list[int], places: Floats, around: Floats
) -> Floats:
    """Return the shapes by place and count.

    Too few neighbours have fewer variances, and the rest are 0.
    """
    found = np.zeros((len(places), len(counts), 1 + len(steps)))
    for at, count in enumerate(counts):
        shapes = shapes_of(steps, circles, places, around[:, :count])
        found[:, at, : shapes.shape[1]] = shapes
    return found


def _around(count: int, describe: Callable[..., Floats], cloud: Cloud, places: Floats) -> Floats:
    return describe(places, cloud.nearest_others(places, count).places)


def _on_cloud(points: Blocks, overview: Tree, measure: Callable[..., Any], places: Floats) -> Any:
    return measure(Cloud.of_points(points, overview), places)
