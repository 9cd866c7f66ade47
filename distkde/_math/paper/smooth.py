"""Finding the patches of queries in which the estimate is smooth enough to interpolate.

A patch's probes are a stencil in its box. All but one give its quadratic, and the last checks it.
"""

import itertools
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from distkde._math.estimator import Queries
from distkde._math.jit import Floats, Ints
from distkde._math.paper import boundary, passes
from distkde._math.paper.boundary import CUT, DENSITY, DIRECTION, INSIDE, STANDARD, STDERR
from distkde._math.paper.kernel import Kernel
from distkde._math.spatial import patches
from distkde._math.spatial.blocks import Blocks
from distkde._math.spatial.patches import Patches
from distkde._math.spatial.tree import Tree, as_records


class Round(NamedTuple):
    diameter: float  # of a patch, in bandwidths
    least_distance: float  # of every probe from the boundary, in bandwidths
    least_neighbours: float  # in the kernel at every probe; with fewer, the cut makes steps


# Where the distance is 0 the estimate has a kink, which only the smallest patches may cross.
ROUNDS = (
    Round(0.9, 1.4, 300),
    Round(0.5, 1.0, 1200),
    Round(0.2, 0.03, 3000),
    Round(0.02, 0.0, 3000),
)
_TOLERATED_MISS = 0.003
_QUERIES_PER_PROBE = 2
_PROBE_OFFSET = 0.85  # of a patch's half-width; inside the box, the worst error is smaller
_CHECKED = [STANDARD, CUT, DENSITY]
# The columns of the fields. The boundary is not smooth where the offset vanishes, so the offset
# follows these in its place.
DIRECT = {"density_standard": STANDARD, "density_cut": CUT, "density": DENSITY, "stderr": STDERR}


def _columns(ambient_dim: int) -> Ints:
    return np.array([*DIRECT.values(), *range(DIRECTION, DIRECTION + ambient_dim)])


@cache
def _stencil(d: int) -> tuple[Floats, Floats, Floats]:
    """Return probes in [-1, 1]^d, and the matrices that give their quadratic and its miss."""
    unit = np.eye(d)
    corners = [unit[a] + unit[b] for a, b in itertools.combinations(range(d), 2)]
    check = np.full(d, -1.0 if d > 1 else -0.5)
    places = _PROBE_OFFSET * np.array([np.zeros(d), *unit, *-unit, *corners, check])
    terms = patches.quadratic_terms(places)
    fit = np.pad(np.linalg.inv(terms[:-1]), ((0, 0), (0, 1)))
    return places, fit, terms[-1] @ fit - np.eye(len(places))[-1]


def _probes(boxes: Floats, stencil: Floats, bandwidth: float, are_points: bool) -> Queries:
    """Return the probes, patch by patch. A few neighbouring patches share one search."""
    low, high = np.split(boxes[:, None], 2, axis=2)
    places = ((low + high) / 2 + stencil * (high - low) / 2).reshape(-1, stencil.shape[1])
    is_jump = np.abs(np.diff(low[:, 0], axis=0, prepend=np.inf)).max(axis=1) > 1.5 * bandwidth
    labels = np.cumsum(is_jump | (np.arange(len(boxes)) % 4 == 0))
    return Queries(as_records(places), np.repeat(labels, len(stencil)), are_points)


def find(
    kernel: Kernel,
    block: Tree,
    distinct: Ints,
    references: Blocks,
    rounds: Sequence[Round],
    among: slice = slice(None),
    are_points: bool = False,
) -> tuple[Ints, Patches]:
    """Return each record's patch or -1, and the patches that start `among` the records."""
    d, owners = block.ambient_dim, np.full(len(block.records), -1)
    is_left, columns = np.zeros(len(owners), bool), _columns(d)
    is_left[among] = True
    boxes, coefficients = [block.boxes[:0]], [np.empty((0, len(columns), (d + 1) * (d + 2) // 2))]
    stencil, to_quadratic, to_miss = _stencil(d)
    for this in rounds:
        diameter, fewest = this.diameter * kernel.bandwidth, _QUERIES_PER_PROBE * len(stencil)
        nodes = patches.find(block, distinct, diameter, fewest, is_left)
        if not len(nodes):
            continue
        probes = _probes(block.boxes[nodes], stencil, kernel.bandwidth, are_points)
        moments = passes.kernel_sums(kernel, probes, references)
        offset, cuts = edge = passes.find_boundary(kernel, probes, moments)
        least_weight = this.least_neighbours * references.totals.typical_weight
        is_clear = (cuts.distance >= this.least_distance) & (cuts.weight >= least_weight)
        # The second pass skips the probes of a patch that has failed, as it does those deep inside.
        cuts.distance.reshape(len(nodes), -1)[~is_clear.reshape(len(nodes), -1).all(1)] = np.inf
        cut_sums = passes.cut_sums(kernel, probes, edge, references)
        at_probes = passes.extrapolate(kernel, probes, edge, cut_sums).columns
        is_clear &= at_probes[:, INSIDE] > 0
        at_probes[:, DIRECTION:] = offset
        fields = at_probes[:, columns].reshape(len(nodes), -1, len(columns))
        densities = fields[:, :, : len(_CHECKED)]
        is_close = np.abs(to_miss @ densities) < _TOLERATED_MISS * densities.min(axis=1)
        is_smooth = is_clear.reshape(len(nodes), -1).all(axis=1) & is_close.all(axis=1)
        rows, numbers = patches.members(block, nodes[is_smooth])
        owners[rows], is_left[rows] = numbers + sum(map(len, boxes)), False
        boxes.append(block.boxes[nodes[is_smooth]])
        coefficients.append(np.ascontiguousarray((to_quadratic @ fields[is_smooth]).mT))
    return owners, Patches(np.vstack(boxes), np.vstack(coefficients))


def read_off(
    kernel: Kernel,
    records: Floats,
    owners: Ints,
    found: Patches,
    out: Floats,
    wanted: frozenset[str] | None = None,
) -> None:
    """Write the columns of results for the records that are in a patch."""
    columns = _columns(found.boxes.shape[1] // 2)
    is_direct = wanted is not None and wanted <= DIRECT.keys()
    fields = np.arange(len(columns))
    if wanted and is_direct:
        fields = np.flatnonzero([name in wanted for name in DIRECT])
    patches.fill(records, owners, found, fields, columns[fields], out)
    if not is_direct:
        boundary.complete_from_offsets(out, owners >= 0, kernel.bandwidth, kernel.radius)
