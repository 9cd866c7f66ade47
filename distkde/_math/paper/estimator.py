"""The four steps of an estimate for a batch of queries. Every strategy runs these."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from distkde._math.jit import Floats
from distkde._math.paper.boundary import INSIDE, Boundary, finish, solve_boundary
from distkde._math.paper.kernel import Kernel
from distkde._math.paper.point_sums import NARROW, SUPPORTED, WIDE
from distkde._math.paper.sums import Cuts, Queries, add_cut_sums, add_moments
from distkde._math.tree import WEIGHT, Tree

_MOST_MOMENTS = 2**21


@dataclass(frozen=True)
class Estimator:
    kernel: Kernel
    ambient_dim: int
    is_fast: bool
    at_points: bool  # the queries are the reference points

    def batches(self, count: int) -> list[slice]:
        """Runs of queries whose first-pass sums are small, whatever the dimension."""
        size = max(1, _MOST_MOMENTS // self.kernel.moment_count(self.ambient_dim))
        return [slice(start, start + size) for start in range(0, count, size)]

    def moments(self, queries: Queries, trees: Iterable[Tree]) -> Floats:
        sums = np.zeros((len(queries.records), self.kernel.moment_count(self.ambient_dim)))
        for tree in trees:
            add_moments(queries, tree, self.kernel, self._skips_own, sums)
        return sums

    def boundary(self, queries: Queries, moments: Floats) -> Boundary:
        if self._subtracts_own:
            own = queries.records[:, WEIGHT]
            moments = moments.copy()
            moments[:, 0] -= own
            moments[moments[:, 0] < 1e-9 * own, 0] = 0
        return solve_boundary(moments, self.kernel, self.ambient_dim)

    def cut_sums(self, queries: Queries, cuts: Cuts, trees: Iterable[Tree]) -> Floats:
        sums = np.zeros((len(queries.records), 3))
        sums[:, SUPPORTED] = self.at_points
        in_reach = cuts.distance < self.kernel.radius
        which = slice(None) if in_reach.all() else np.flatnonzero(in_reach)
        queries, needed = queries.take(which), sums[which]
        cuts = Cuts(*(part[which] for part in cuts))
        for tree in trees if len(needed) else ():
            add_cut_sums(queries, cuts, tree, self.kernel, self._skips_own, needed)
        sums[which] = needed
        return sums

    def results(self, queries: Queries, boundary: Boundary, cut_sums: Floats) -> Floats:
        if self._subtracts_own:
            cut_sums = cut_sums.copy()
            cut_sums[:, [NARROW, WIDE]] -= queries.records[:, [WEIGHT]]
        results = finish(boundary, cut_sums, self.kernel)
        if self.at_points:
            results[:, INSIDE] = 1
        return results

    def evaluate(self, queries: Queries, trees: Iterable[Tree]) -> tuple[Floats, Boundary]:
        """All four steps in one place. `trees` is iterated twice."""
        boundary = self.boundary(queries, self.moments(queries, trees))
        cut_sums = self.cut_sums(queries, boundary.cuts, trees)
        return self.results(queries, boundary, cut_sums), boundary

    @property
    def _skips_own(self) -> bool:
        return self.kernel.leave_one_out and not self.is_fast

    @property
    def _subtracts_own(self) -> bool:
        """A point cannot be taken out of a cell, so the fast method subtracts it afterwards."""
        return self.kernel.leave_one_out and self.is_fast
