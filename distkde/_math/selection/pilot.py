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
from distkde._math.selection.distances import NEAREST, measure_distances, merge_distances
from distkde._math.selection.scaling import Scaling
from distkde._math.tree import WEIGHT
from distkde._settings import AUTO

# With more axes, a pilot point costs much more.
FEW_AXES = 6


@dataclass
class Pilot:
    blocks: Blocks
    sample: Floats  # records, in random order
    # (name, measure, combine): `measure` of groups of the blocks, combined on the cluster.
    over_blocks: Callable[[str, Callable[[Blocks], Any], Callable[[Any, Any], Any]], Any]
    run: Callable[[str, Sequence[Callable[[], Any]]], list[Any]]  # a stage of tasks
    prepare: Callable[[Any], Blocks]  # an estimator's cells, for the whole cloud

    @cached_property
    def records(self) -> Floats:
        sample = self.sample
        if (has_weight := sample[:, WEIGHT] > 0).any():
            sample = sample[has_weight]
        return sample[: 1024 if self.blocks.ambient_dim <= FEW_AXES else 384]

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
        best, doubt = self.scaling.dimension(self.blocks.ambient_dim)
        if doubt:
            warn(
                f"{doubt}. Dimension {best.dim} is used; look at the curve (distkde tune), or "
                "give the dimension (--dim, dim=)."
            )
        log.info("Dimension: %d (at bandwidths from %.3g to %.3g)", best.dim, best.low, best.high)
        return best.dim


def _distances(records: Floats, unit: float, blocks: Blocks) -> Floats:
    return reduce(merge_distances, (measure_distances(records, tree, unit) for tree in blocks))
