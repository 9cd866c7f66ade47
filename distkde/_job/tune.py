"""Choosing the dimension and the bandwidth.

A few random points, the *pilots*, are compared with the whole cloud. So they see its true local
density, which a thinned cloud would not show.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from distkde._errors import InputError
from distkde._job.evaluate import FEWEST_NEIGHBOURS
from distkde._job.read import Blocks, Trees
from distkde._log import log, warn
from distkde._math.boxes import BoxTree, enclosing
from distkde._math.jit import Floats
from distkde._math.paper import risk
from distkde._math.paper.boundary import DENSITY, STDERR
from distkde._math.paper.cells import summarise
from distkde._math.paper.estimator import Estimator
from distkde._math.paper.kernel import Kernel
from distkde._math.paper.sums import Cuts, Queries
from distkde._math.selection.distances import NEAREST, measure_distances, merge_distances
from distkde._math.selection.local_dimension import RADIUS, local_dimension
from distkde._math.selection.scaling import Plateau, Scaling
from distkde._math.tree import ROW, WEIGHT, Tree, build_tree, tile_labels
from distkde._runtime.executor import Executor, Task
from distkde._store.index import MemoryShelf, Shelf

_MOST_BLOCKS_PER_TASK = 32
_FAN_IN = 8
# With more axes, cells and the tangent projection cost more than tuning gains from them.
_FEW_AXES = 6
_ROOMY_NEIGHBOURS = 30


class Tuner:
    def __init__(self, blocks: Blocks, shelf: Shelf | MemoryShelf, executor: Executor) -> None:
        self.blocks, self.shelf, self.executor = blocks, shelf, executor

    @cached_property
    def pilots(self) -> Floats:
        sample = self.blocks.sample
        if (has_weight := sample[:, WEIGHT] > 0).any():
            sample = sample[has_weight]
        return sample[: 1024 if self.blocks.ambient_dim <= _FEW_AXES else 384]

    def _over_blocks(
        self, stage: str, measure: Callable[[Trees], Any], merge: Callable[..., Any]
    ) -> Any:
        """Measure groups of blocks, and merge the answers on the cluster."""
        keys, threads = self.blocks.keys, self.executor.resources.threads
        size = min(math.ceil(len(keys) / (4 * threads)), _MOST_BLOCKS_PER_TASK)
        steps = [
            Task(stage, partial(measure, Trees(self.shelf, keys[at : at + size])))
            for at in range(0, len(keys), size)
        ]
        while len(steps) > 2 * _FAN_IN:
            steps = [
                Task("tune-merge", merge, steps[at : at + _FAN_IN])
                for at in range(0, len(steps), _FAN_IN)
            ]
        return merge(*self.executor.run(stage, steps, len(steps)))

    @cached_property
    def _extent(self) -> float:
        low, high = np.split(enclosing(self.blocks.boxes), 2)
        return float(np.linalg.norm(high - low))

    @cached_property
    def scaling(self) -> Scaling:
        pilots = self.pilots
        steps = np.linalg.norm(np.diff(pilots[:, :WEIGHT], axis=0), axis=1)
        unit = float(np.median(steps[steps > 0])) if steps.any() else self._extent
        distances = (
            self._over_blocks("tune-dimension", partial(_distances, pilots, unit), merge_distances)
            if unit
            else None
        )
        if distances is None or not np.isfinite(distances[:, NEAREST]).any():
            raise InputError(
                "all points are identical, so no bandwidth or dimension can be chosen from them; "
                "give both (--bandwidth, --dim)"
            )
        weights = pilots[:, WEIGHT] if pilots[:, WEIGHT].any() else np.ones(len(pilots))
        return Scaling(distances, weights / weights.sum(), unit, self.blocks.totals.typical_weight)

    def plateau(self, dim: int) -> Plateau:
        return self.scaling.plateau(dim)

    def dimension(self) -> int:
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

    def are_lonely(self, bandwidth: float) -> bool:
        if not self._extent:
            return False
        return bool(self.scaling.typical_neighbours(np.array([bandwidth]))[0] < FEWEST_NEIGHBOURS)

    def roomy_bandwidth(self) -> float:
        return self.scaling.bandwidth_for(_ROOMY_NEIGHBOURS)

    def local_dimensions(self, rows: int, bandwidth: float) -> np.ndarray:
        blocks, boxes = self.blocks, BoxTree(self.blocks.boxes)
        near = (
            [blocks.keys[at] for at in boxes.within(box, RADIUS * bandwidth)]
            for box in blocks.boxes
        )
        calls = [
            partial(_local, key, Trees(self.shelf, keys), bandwidth)
            for key, keys in zip(blocks.keys, near, strict=True)
        ]
        dims = np.full(rows, np.nan, np.float32)
        for block_rows, values in self.executor.map("local-dimension", calls):
            dims[block_rows] = values
        return dims

    def risk(self, kernel: Kernel) -> risk.Risk:
        """`kernel` gives all settings but the bandwidth."""
        bandwidths = risk.candidates(self.scaling)
        density, variance = self.estimates(kernel, bandwidths)
        found = risk.weigh(bandwidths, density, variance, self.scaling, kernel.dim)
        log.info("Bandwidth: %.4g", found.bandwidth)
        return found

    def estimates(self, kernel: Kernel, bandwidths: Floats) -> tuple[Floats, Floats]:
        """At the pilots, for each bandwidth: the density, and its variance for unit weights."""
        d, pilots = self.blocks.ambient_dim, self.pilots
        has_cells = d <= _FEW_AXES
        kernel = replace(
            kernel, tol=1e-4, leave_one_out=False, tangent=kernel.tangent and has_cells
        )
        estimators = [
            Estimator(replace(kernel, bandwidth=h), d, has_cells, True) for h in bandwidths.tolist()
        ]
        # In tree order, so that pilots which are close at large bandwidths can share a search.
        numbered = np.column_stack([pilots[:, :-1], np.arange(len(pilots))])
        tree = build_tree(numbered, leaf_size=1)
        queries = [Queries(tree.records, tile_labels(tree, 16, 2 * h)) for h in bandwidths.tolist()]
        moments = self._over_blocks(
            "tune-kernel-sums", partial(_moments, estimators, queries), _add
        )
        boundaries = list(map(Estimator.boundary, estimators, queries, moments))
        cuts = [boundary.cuts for boundary in boundaries]
        sums = self._over_blocks(
            "tune-cut-sums", partial(_cut_sums, estimators, queries, cuts), _add
        )
        results = np.array(list(map(Estimator.results, estimators, queries, boundaries, sums)))
        results = results[:, np.argsort(tree.records[:, -1])]
        volumes = (bandwidths / bandwidths[0])[:, None] ** kernel.dim
        return results[:, :, DENSITY] / volumes, np.square(results[:, :, STDERR] / volumes)


def _add(*parts: Floats) -> Floats:
    return sum(parts[1:], parts[0])


def _local(key: str, trees: Trees, bandwidth: float) -> tuple[np.ndarray, np.ndarray]:
    records = trees.shelf.get(key).records
    return records[:, ROW].astype(np.int64), local_dimension(records, trees, bandwidth).astype(
        np.float32
    )


def _distances(pilots: Floats, unit: float, trees: Trees) -> Floats:
    return reduce(merge_distances, (measure_distances(pilots, tree, unit) for tree in trees))


def _prepared(estimators: Sequence[Estimator], trees: Trees) -> Iterator[Tree]:
    finest = estimators[0]
    return (summarise(tree, finest.kernel.bandwidth) if finest.is_fast else tree for tree in trees)


def _moments(estimators: Sequence[Estimator], queries: Sequence[Queries], trees: Trees) -> Floats:
    return reduce(
        _add,
        (
            np.array([each.moments(q, [tree]) for each, q in zip(estimators, queries, strict=True)])
            for tree in _prepared(estimators, trees)
        ),
    )


def _cut_sums(
    estimators: Sequence[Estimator], queries: Sequence[Queries], cuts: Sequence[Cuts], trees: Trees
) -> Floats:
    return reduce(
        _add,
        (
            np.array(
                [
                    each.cut_sums(q, c, [tree])
                    for each, q, c in zip(estimators, queries, cuts, strict=True)
                ]
            )
            for tree in _prepared(estimators, trees)
        ),
    )
