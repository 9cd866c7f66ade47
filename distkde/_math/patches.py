"""The query side of the fast method: crowded patches of queries share a few evaluations.

A patch is a small node of the query tree. The estimate is computed at a stencil of probes in its
box and, where the probes show it to be smooth, interpolated by a quadratic.
"""

import itertools
import math
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import numpy as np

from distkde._math.jit import (
    Axes,
    Bools,
    Floats,
    Ints,
    axes_of,
    jit,
)
from distkde._math.paper.boundary import (
    CORRECTED,
    CUT,
    DENSITY,
    DIRECTION,
    DISTANCE,
    INSIDE,
    STANDARD,
    STDERR,
    guess_distance,
)
from distkde._math.paper.cells import distinct_counts
from distkde._math.paper.estimator import Estimator
from distkde._math.paper.sums import Queries
from distkde._math.tree import NEXT, START, STOP, Tree, as_records, diameter2


class _Round(NamedTuple):
    diameter: float  # of a patch, in bandwidths
    least_distance: float  # of every probe from the boundary, in bandwidths
    least_neighbours: float  # in the kernel at every probe; with fewer, the cut makes steps


# Where the distance is 0 the estimate has a kink, which only the smallest patches may cross.
_ROUNDS = (
    _Round(0.9, 1.4, 300),
    _Round(0.5, 1.0, 1200),
    _Round(0.2, 0.03, 3000),
    _Round(0.02, 0.0, 3000),
)
_QUERIES_PER_PROBE = 2
_TOLERATED_MISS = 0.003
_PROBE_OFFSET = 0.85  # of a patch's half-width; inside the box, the worst error is smaller
_INTERPOLATED = (STANDARD, CUT, DENSITY, STDERR)


def interpolate(
    block: Tree, trees: Iterable[Tree], estimator: Estimator, typical_weight: float, results: Floats
) -> Bools:
    """Fill in the results of the patches that allow it. Returns which records are left."""
    is_left, distinct = np.ones(len(results), bool), distinct_counts(block)
    for this in _ROUNDS:
        _interpolate_patches(
            block, distinct, trees, estimator, this, typical_weight, is_left, results
        )
    return is_left


@cache
def _stencil(d: int) -> tuple[Floats, Floats, Floats]:
    """Probes in [-1, 1]^d, and the matrices that give a quadratic and its miss from their values.

    The last probe takes no part in the fit, and so checks it.
    """
    unit = np.eye(d)
    corners = [unit[a] + unit[b] for a, b in itertools.combinations(range(d), 2)]
    check = np.full(d, -1.0 if d > 1 else -0.5)
    probes = _PROBE_OFFSET * np.array([np.zeros(d), *unit, *-unit, *corners, check])
    columns = [np.ones(len(probes))]
    for axis in range(d):
        columns += [probes[:, axis], *(probes[:, axis] * probes[:, b] for b in range(axis + 1))]
    terms = np.column_stack(columns)
    fit = np.pad(np.linalg.inv(terms[:-1]), ((0, 0), (0, 1)))
    return probes, fit, terms[-1] @ fit - np.eye(len(probes))[-1]


def _interpolate_patches(
    block: Tree,
    distinct: Ints,
    trees: Iterable[Tree],
    estimator: Estimator,
    this: _Round,
    typical_weight: float,
    is_left: Bools,
    results: Floats,
) -> None:
    d, kernel = block.ambient_dim, estimator.kernel
    stencil, to_coefficients, to_miss = _stencil(d)
    nodes = np.empty(len(block.links), np.int64)
    limit2, fewest = (this.diameter * kernel.bandwidth) ** 2, _QUERIES_PER_PROBE * len(stencil)
    nodes = nodes[: _find_patches(axes_of(d), block, distinct, limit2, fewest, is_left, nodes)]
    if not len(nodes):
        return
    low, high = block.boxes[nodes, None, :d], block.boxes[nodes, None, d:]
    probes = ((low + high) / 2 + stencil * (high - low) / 2).reshape(-1, d)
    labels = np.repeat(_group_patches(low[:, 0], kernel.bandwidth), len(stencil))
    values, boundary = estimator.evaluate(Queries(as_records(probes), labels), trees)
    is_smooth = (
        (
            (boundary.cuts.distance >= this.least_distance)
            & (boundary.cuts.weight >= this.least_neighbours * typical_weight)
            & (values[:, INSIDE] > 0)
        )
        .reshape(len(nodes), -1)
        .all(axis=1)
    )
    fields = np.hstack([values[:, _INTERPOLATED], boundary.offset]).reshape(
        len(nodes), len(stencil), -1
    )
    densities = fields[:, :, : _INTERPOLATED.index(DENSITY) + 1]
    is_smooth &= (np.abs(to_miss @ densities) < _TOLERATED_MISS * densities.min(axis=1)).all(axis=1)
    coefficients = to_coefficients @ fields[is_smooth]
    _fill(
        axes_of(d),
        block,
        nodes[is_smooth],
        coefficients,
        kernel.bandwidth,
        kernel.radius,
        is_left,
        results,
    )


def _group_patches(corners: Floats, bandwidth: float) -> Ints:
    """Labels that let a few neighbouring patches share one search."""
    is_jump = np.abs(np.diff(corners, axis=0, prepend=np.inf)).max(axis=1) > 1.5 * bandwidth
    return np.cumsum(is_jump | (np.arange(len(corners)) % 4 == 0))


@jit
def _find_patches(
    axes: Axes, block: Tree, distinct: Ints, limit2: float, fewest: int, is_left: Bools, nodes: Ints
) -> int:
    links = block.links
    node = count = 0
    while node < len(links):
        if distinct[node] >= fewest:
            if diameter2(axes, block.boxes, node) > limit2:
                node += 1
                continue
            if is_left[links[node, START]]:
                nodes[count] = node
                count += 1
        node = links[node, NEXT]
    return count


@jit
def _fill(
    axes: Axes,
    block: Tree,
    nodes: Ints,
    coefficients: Floats,
    bandwidth: float,
    radius: float,
    is_left: Bools,
    results: Floats,
) -> None:
    d = len(axes)
    terms = np.ones((d + 1) * (d + 2) // 2)
    position = np.empty(d)
    for patch in range(len(nodes)):
        node = nodes[patch]
        for index in range(block.links[node, START], block.links[node, STOP]):
            term = 1
            for axis in range(d):
                low, high = block.boxes[node, axis], block.boxes[node, d + axis]
                from_low = block.records[index, axis] - low
                position[axis] = terms[term] = 2 * from_low / (high - low) - 1 if high > low else 0
                for other in range(axis + 1):
                    terms[term + 1 + other] = position[axis] * position[other]
                term += axis + 2
            length2 = 0.0
            for field in range(4 + d):
                value = 0.0
                for term in range((d + 1) * (d + 2) // 2):
                    value += coefficients[patch, term, field] * terms[term]
                if field < 4:
                    results[index, _INTERPOLATED[field]] = value
                else:
                    results[index, DIRECTION + field - 4] = value
                    length2 += value * value
            # The boundary is not smooth where the offset vanishes, so it is solved per query.
            length = max(math.sqrt(length2), 1e-100)
            inverse_c = min(math.sqrt(math.pi) * length, 1.0)
            t = min(guess_distance(-math.log(inverse_c)), radius)
            per_share = 2 * inverse_c * math.exp(t * t) if t < radius else 1.0
            results[index, CORRECTED] = results[index, STANDARD] * max(per_share, 1.0)
            results[index, DISTANCE], results[index, INSIDE] = t * bandwidth, 1
            for axis in range(d):
                results[index, DIRECTION + axis] *= -1 / length if t < radius else 0.0
            is_left[index] = False
