"""The query side of a fast method: crowded patches of queries share a few evaluations.

A patch is a small node of the query tree. The estimate is computed at a stencil of probes in its
box and, where a spare probe shows it to be smooth, interpolated by a quadratic.
"""

import itertools
from functools import cache

import numpy as np

from distkde._math.estimator import Queries
from distkde._math.jit import Axes, Bools, Floats, Ints, axes_of, jit, unsigned
from distkde._math.tree import NEXT, START, STOP, Tree, as_records, diameter2

_QUERIES_PER_PROBE = 2
_PROBE_OFFSET = 0.85  # of a patch's half-width; inside the box, the worst error is smaller


def find(block: Tree, distinct: Ints, diameter: float, is_left: Bools) -> Ints:
    """The largest nodes within that diameter that have enough distinct queries left."""
    d, nodes = block.ambient_dim, np.empty(len(block.links), np.int64)
    fewest = _QUERIES_PER_PROBE * len(_stencil(d)[0])
    return nodes[: _find(axes_of(d), block, distinct, diameter**2, fewest, is_left, nodes)]


def probes(block: Tree, nodes: Ints, bandwidth: float) -> Queries:
    """Patch by patch. A few neighbouring patches share one search."""
    d = block.ambient_dim
    stencil, low, high = _stencil(d)[0], block.boxes[nodes, None, :d], block.boxes[nodes, None, d:]
    places = ((low + high) / 2 + stencil * (high - low) / 2).reshape(-1, d)
    is_jump = np.abs(np.diff(low[:, 0], axis=0, prepend=np.inf)).max(axis=1) > 1.5 * bandwidth
    labels = np.cumsum(is_jump | (np.arange(len(nodes)) % 4 == 0))
    return Queries(as_records(places), np.repeat(labels, len(stencil)))


def misses(ambient_dim: int, fields: Floats) -> Floats:
    """`fields` is by patch, probe and field. How far each quadratic is from the spare probe."""
    return np.abs(_stencil(ambient_dim)[2] @ fields)


def fill(
    block: Tree, nodes: Ints, fields: Floats, columns: Ints, out: Floats, is_left: Bools
) -> None:
    """Put each field in its column of `out`, for the records of those nodes."""
    d = block.ambient_dim
    coefficients = np.ascontiguousarray((_stencil(d)[1] @ fields).mT)
    _fill(axes_of(d), block, nodes, coefficients, columns, out, is_left)


@cache
def _stencil(d: int) -> tuple[Floats, Floats, Floats]:
    """Probes in [-1, 1]^d, and the matrices that give a quadratic and its miss from their values.

    The last probe takes no part in the fit, and so checks it.
    """
    unit = np.eye(d)
    corners = [unit[a] + unit[b] for a, b in itertools.combinations(range(d), 2)]
    check = np.full(d, -1.0 if d > 1 else -0.5)
    places = _PROBE_OFFSET * np.array([np.zeros(d), *unit, *-unit, *corners, check])
    columns = [np.ones(len(places))]
    for axis in range(d):
        columns += [places[:, axis], *(places[:, axis] * places[:, b] for b in range(axis + 1))]
    terms = np.column_stack(columns)
    fit = np.pad(np.linalg.inv(terms[:-1]), ((0, 0), (0, 1)))
    return places, fit, terms[-1] @ fit - np.eye(len(places))[-1]


@jit
def _find(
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
    columns: Ints,
    out: Floats,
    is_left: Bools,
) -> None:
    d = len(axes)
    terms = np.ones((d + 1) * (d + 2) // 2)
    position = np.empty(d)
    for patch in range(len(nodes)):
        node = nodes[patch]
        for index in range(unsigned(block.links[node, START]), unsigned(block.links[node, STOP])):
            term = 1
            for axis in range(d):
                low, high = block.boxes[node, axis], block.boxes[node, d + axis]
                from_low = block.records[index, axis] - low
                position[axis] = terms[term] = 2 * from_low / (high - low) - 1 if high > low else 0
                for other in range(axis + 1):
                    terms[term + 1 + other] = position[axis] * position[other]
                term += axis + 2
            for field in range(len(columns)):
                value = 0.0
                for term in range((d + 1) * (d + 2) // 2):
                    value += coefficients[patch, field, term] * terms[term]
                out[index, unsigned(columns[field])] = value
            is_left[index] = False
