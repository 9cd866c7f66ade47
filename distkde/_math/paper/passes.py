"""The two passes: the sums of each, and what follows from them."""

from collections.abc import Iterable

import numpy as np

from distkde._math.estimator import Queries
from distkde._math.jit import Floats
from distkde._math.paper.boundary import INSIDE, Boundary, Results, finish, solve_boundary
from distkde._math.paper.kernel import Kernel
from distkde._math.paper.point_sums import NARROW, SUPPORTED, WIDE
from distkde._math.paper.sums import Cuts, add_cut_sums, add_moments
from distkde._math.passes import Pass, run_here
from distkde._math.spatial.partition import batches
from distkde._math.spatial.tree import WEIGHT, Tree, ambient_dim_of

_OF_SECOND_PASS = ("density", "density_cut", "density_corrected", "stderr", "inside")


def _subtracts_own(kernel: Kernel, queries: Queries) -> bool:
    """Return whether a point is subtracted afterwards, since it cannot be taken out of a cell."""
    return queries.leave_one_out and kernel.is_fast


def _skips_own(kernel: Kernel, queries: Queries) -> bool:
    return queries.leave_one_out and not kernel.is_fast


def kernel_sums(kernel: Kernel, queries: Queries, trees: Iterable[Tree]) -> Floats:
    sums = np.zeros((len(queries), kernel.moment_count(ambient_dim_of(queries.records))))
    for tree in trees:
        add_moments(queries, tree, kernel, _skips_own(kernel, queries), sums)
    return sums


def find_boundary(kernel: Kernel, queries: Queries, moments: Floats) -> Boundary:
    if _subtracts_own(kernel, queries):
        own = queries.records[:, WEIGHT]
        moments = moments.copy()
        moments[:, 0] -= own
        moments[moments[:, 0] < 1e-9 * own, 0] = 0
    return solve_boundary(moments, kernel, ambient_dim_of(queries.records))


def cut_sums(kernel: Kernel, queries: Queries, boundary: Boundary, trees: Iterable[Tree]) -> Floats:
    sums = np.zeros((len(queries), SUPPORTED + 1))
    sums[:, SUPPORTED] = queries.are_points
    in_reach = boundary.cuts.distance < kernel.radius
    if not (kernel.is_fast or queries.wants(*_OF_SECOND_PASS)):  # patches are judged by both
        return sums
    if not in_reach.any():
        return sums
    which = slice(None) if in_reach.all() else np.flatnonzero(in_reach)
    queries, needed = queries.take(which), sums[which]
    cuts = Cuts(*(part[which] for part in boundary.cuts))
    for tree in trees:
        add_cut_sums(queries, cuts, tree, kernel, _skips_own(kernel, queries), needed)
    sums[which] = needed
    return sums


def extrapolate(kernel: Kernel, queries: Queries, boundary: Boundary, sums: Floats) -> Results:
    if _subtracts_own(kernel, queries):
        sums = sums.copy()
        sums[:, [NARROW, WIDE]] -= queries.records[:, [WEIGHT]]
    columns = finish(boundary, sums, kernel)
    if queries.are_points:
        columns[:, INSIDE] = 1
    return Results(columns, boundary)


PASSES = (
    Pass("kernel-sums", kernel_sums, "boundary", find_boundary),
    Pass("cut-sums", cut_sums, "extrapolate", extrapolate),
)


def summed(kernel: Kernel, queries: Queries, trees: Iterable[Tree]) -> Floats:
    """Return the columns of the results, from both passes in this task."""
    runs = batches(len(queries), kernel.batch_size(ambient_dim_of(queries.records)))
    parts = [run_here(PASSES, kernel, queries.take(run), trees).columns for run in runs]
    return parts[0] if len(parts) == 1 else np.vstack(parts)
