"""What automatic settings are chosen from.

A *pilot sample* of random points is compared with the whole cloud. So it sees the true local
density, which a thinned cloud would not show.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from distkde._errors import InputError
from distkde._log import log, warn
from distkde._math.blocks import Blocks
from distkde._math.boxes import enclosing
from distkde._math.jit import Floats
from distkde._math.neighbours import nearest_others
from distkde._math.paging import Pager, overview_of_points
from distkde._math.selection.dimension import choose_dimension
from distkde._math.selection.distances import NEAREST, measure_distances, merge_distances
from distkde._math.selection.flatness import Flatness, distinct_places
from distkde._math.selection.scaling import Scaling
from distkde._math.tree import ROW, WEIGHT, Tree, as_records, build_tree
from distkde._settings import AUTO

# With more axes, a pilot point costs much more.
FEW_AXES = 6
_GROUPS = 8


@dataclass
class Pilot:
    blocks: Blocks
    sample: Floats  # records, in random order
    # (name, measure, combine): `measure` of groups of the blocks, combined on the cluster.
    over_blocks: Callable[[str, Callable[[Blocks], Any], Callable[[Any, Any], Any]], Any]
    run: Callable[[str, Sequence[Callable[[], Any]]], list[Any]]  # a stage of tasks
    prepare: Callable[[Any], Blocks]  # an estimator's cells, for the whole cloud

    @cached_property
    def weighty(self) -> Floats:
        has_weight = self.sample[:, WEIGHT] > 0
        return self.sample[has_weight] if has_weight.any() else self.sample

    @property
    def records(self) -> Floats:
        return self.weighty[: 1024 if self.blocks.ambient_dim <= FEW_AXES else 384]

    @cached_property
    def sites(self) -> Floats:
        return distinct_places(self.weighty)

    @cached_property
    def _overview(self) -> Tree:
        return overview_of_points(self.blocks, self.run)

    def at_places(self, stage: str, places: Floats, call: Callable[[Floats], Any]) -> Floats:
        """In groups of near ones, so that a task needs few blocks."""
        order = build_tree(as_records(places), leaf_size=1).records[:, ROW].astype(np.int64)
        groups = [places[group] for group in np.array_split(order, _GROUPS) if len(group)]
        found = np.concatenate(self.run(stage, [partial(call, group) for group in groups]))
        return found[np.argsort(order)]

    def around(self, places: Floats, count: int, describe: Callable[..., Floats]) -> Floats:
        """`describe` takes places, and so many of the nearest other sites of each."""
        call = partial(_describe_around, self.blocks, self._overview, count, describe)
        return self.at_places("tune-flatness", places, call)

    @cached_property
    def extent(self) -> float:
        low, high = np.split(enclosing(self.blocks.boxes), 2)
        return float(np.linalg.norm(high - low))

    @cached_property
    def scaling(self) -> Scaling:
        records, distances = self.records, None
        steps = np.linalg.norm(np.diff(records[:, :WEIGHT], axis=0), axis=1)
        if unit := float(np.median(steps[steps > 0])) if steps.any() else self.extent:
            measure = partial(_distances, records, unit)
            distances = self.over_blocks("tune-dimension", measure, merge_distances)
        if distances is None or not np.isfinite(distances[:, NEAREST]).any():
            raise InputError(
                "all points are identical, so no bandwidth or dimension can be chosen from them; "
                "give both (--bandwidth, --dim)"
            )
        weights = records[:, WEIGHT] if records[:, WEIGHT].any() else np.ones(len(records))
        return Scaling(distances, weights / weights.sum(), unit, self.blocks.totals.typical_weight)

    def dimension(self, asked: Any) -> int:
        return self._found_dimension if asked == AUTO else asked

    @cached_property
    def _found_dimension(self) -> int:
        if self.blocks.ambient_dim == 1:
            return 1
        dim, doubt = choose_dimension(self.scaling, Flatness.of(self), self.blocks.ambient_dim)
        if doubt:
            warn(
                f"{doubt}. Dimension {dim} is used; look at the curve (distkde tune), or "
                "give the dimension (--dim, dim=)."
            )
        log.info("Dimension: %d", dim)
        return dim


def _describe_around(
    points: Blocks, overview: Tree, count: int, describe: Callable[..., Floats], places: Floats
) -> Floats:
    pager = Pager(points.source, overview, [points.keys])
    return describe(places, nearest_others(pager, places, count).places)


def _distances(records: Floats, unit: float, blocks: Blocks) -> Floats:
    return reduce(merge_distances, (measure_distances(records, tree, unit) for tree in blocks))
