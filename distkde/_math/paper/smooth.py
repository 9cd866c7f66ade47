"""Finding the patches of queries in which the estimate is smooth enough to interpolate."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from distkde._math.estimator import run_here
from distkde._math.jit import Floats, Ints
from distkde._math.paper import boundary
from distkde._math.paper.boundary import CUT, DENSITY, DIRECTION, INSIDE, STANDARD, STDERR
from distkde._math.spatial import patches
from distkde._math.spatial.blocks import Blocks
from distkde._math.spatial.patches import Patches
from distkde._math.spatial.tree import START, STOP, Tree

if TYPE_CHECKING:
    from distkde._math.paper.estimator import Paper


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
_CHECKED = [STANDARD, CUT, DENSITY]
# The columns of the fields. The boundary is not smooth where the offset vanishes, so the offset
# follows these in its place.
DIRECT = {"density_standard": STANDARD, "density_cut": CUT, "density": DENSITY, "stderr": STDERR}


def _columns(ambient_dim: int) -> Ints:
    return np.array([*DIRECT.values(), *range(DIRECTION, DIRECTION + ambient_dim)])


def find(
    paper: "Paper",
    block: Tree,
    distinct: Ints,
    references: Blocks,
    rounds: Sequence[Round],
    among: slice = slice(None),
    are_points: bool = False,
) -> tuple[Ints, Patches]:
    """The patches that start `among` the records, and for each record its own, or -1."""
    d, owners = block.ambient_dim, np.full(len(block.records), -1)
    is_left, columns = np.zeros(len(owners), bool), _columns(d)
    is_left[among] = True
    boxes, coefficients = [block.boxes[:0]], [np.empty((0, len(columns), (d + 1) * (d + 2) // 2))]
    for this in rounds:
        nodes = patches.find(block, distinct, this.diameter * paper.bandwidth, is_left)
        if not len(nodes):
            continue
        probes = patches.probes(block, nodes, paper.bandwidth, are_points)
        at_probes, (offset, cuts) = run_here(paper, probes, references)
        least_weight = this.least_neighbours * references.totals.typical_weight
        is_clear = (cuts.distance >= this.least_distance) & (cuts.weight >= least_weight)
        is_clear &= at_probes[:, INSIDE] > 0
        at_probes[:, DIRECTION:] = offset
        fields = at_probes[:, columns].reshape(len(nodes), -1, len(columns))
        densities = fields[:, :, : len(_CHECKED)]
        is_smooth = is_clear.reshape(len(nodes), -1).all(axis=1)
        is_smooth &= (patches.misses(d, densities) < _TOLERATED_MISS * densities.min(axis=1)).all(
            axis=1
        )
        starts, stops = block.links[nodes[is_smooth]][:, [START, STOP]].T
        numbers = np.repeat(np.arange(len(starts)), stops - starts)
        rows = np.arange(len(numbers)) + (stops - np.cumsum(stops - starts))[numbers]
        owners[rows], is_left[rows] = numbers + sum(map(len, boxes)), False
        boxes.append(block.boxes[nodes[is_smooth]])
        coefficients.append(patches.quadratics(d, fields[is_smooth]))
    return owners, Patches(np.vstack(boxes), np.vstack(coefficients))


def read_off(
    paper: "Paper",
    records: Floats,
    owners: Ints,
    found: Patches,
    out: Floats,
    wanted: frozenset[str] | None = None,
) -> None:
    """The columns of results, for the records that are in a patch."""
    columns = _columns(found.boxes.shape[1] // 2)
    is_direct = wanted is not None and wanted <= DIRECT.keys()
    fields = np.arange(len(columns))
    if wanted and is_direct:
        fields = np.flatnonzero([name in wanted for name in DIRECT])
    patches.fill(records, owners, found, fields, columns[fields], out)
    if not is_direct:
        boundary.complete_from_offsets(out, owners >= 0, paper)
