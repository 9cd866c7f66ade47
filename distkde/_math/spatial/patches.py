"""The query side of a fast method: crowded patches of queries share a few evaluations.

A patch is a small node of the query tree. The estimate is computed at a stencil of probes in its
box and, where a spare probe shows it to be smooth, interpolated by a quadratic.
"""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np

from distkde._math.estimator import Queries
from distkde._math.jit import Axes, Bools, Floats, Ints, axes_of, inline, jit, unsigned
from distkde._math.spatial.tree import NEXT, START, Tree, as_records, diameter2

_QUERIES_PER_PROBE = 2
_PROBE_OFFSET = 0.85  # of a patch's half-width; inside the box, the worst error is smaller


def find(block: Tree, distinct: Ints, diameter: float, is_left: Bools) -> Ints:
    """The largest nodes within that diameter that have enough distinct queries left."""
    d, nodes = block.ambient_dim, np.empty(len(block.links), np.int64)
    fewest = _QUERIES_PER_PROBE * len(_stencil(d)[0])
    return nodes[: _find(axes_of(d), block, distinct, diameter**2, fewest, is_left, nodes)]


def probes(block: Tree, nodes: Ints, bandwidth: float, are_points: bool) -> Queries:
    """Patch by patch. A few neighbouring patches share one search."""
    d = block.ambient_dim
    stencil, low, high = _stencil(d)[0], block.boxes[nodes, None, :d], block.boxes[nodes, None, d:]
    places = ((low + high) / 2 + stencil * (high - low) / 2).reshape(-1, d)
    is_jump = np.abs(np.diff(low[:, 0], axis=0, prepend=np.inf)).max(axis=1) > 1.5 * bandwidth
    labels = np.cumsum(is_jump | (np.arange(len(nodes)) % 4 == 0))
    return Queries(as_records(places), np.repeat(labels, len(stencil)), are_points)


def misses(ambient_dim: int, fields: Floats) -> Floats:
    """`fields` is by patch, probe and field. How far each quadratic is from the spare probe."""
    return np.abs(_stencil(ambient_dim)[2] @ fields)


def quadratics(ambient_dim: int, fields: Floats) -> Floats:
    """Their coefficients, by patch, field and term."""
    return np.ascontiguousarray((_stencil(ambient_dim)[1] @ fields).mT)


class Patches(NamedTuple):
    boxes: Floats
    coefficients: Floats


def fill(
    records: Floats, owners: Ints, patches: Patches, fields: Ints, columns: Ints, out: Floats
) -> None:
    """Put those fields in those columns of `out`, for records whose owner is a patch, not -1."""
    d, scratch = patches.boxes.shape[1] // 2, np.ones((2, patches.coefficients.shape[2]))
    _fill(axes_of(d), records, owners, patches, fields, columns, scratch, out)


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


@inline
def _set_terms(d: int, place: Floats, box: Floats, terms: Floats, position: Floats) -> None:
    term = 1
    for axis in range(d):
        low, high = box[axis], box[d + axis]
        position[axis] = terms[term] = (
            2 * (place[axis] - low) / (high - low) - 1 if high > low else 0
        )
        for other in range(axis + 1):
            terms[term + 1 + other] = position[axis] * position[other]
        term += axis + 2


@jit
def _fill(
    axes: Axes,
    records: Floats,
    owners: Ints,
    patches: Patches,
    fields: Ints,
    columns: Ints,
    scratch: Floats,
    out: Floats,
) -> None:
    d, terms = len(axes), scratch[0]
    for index in range(len(owners)):
        if owners[index] < 0:
            continue
        patch = unsigned(owners[index])
        _set_terms(d, records[index], patches.boxes[patch], terms, scratch[1])
        for at in range(len(fields)):
            value = 0.0
            for term in range((d + 1) * (d + 2) // 2):
                value += patches.coefficients[patch, unsigned(fields[at]), term] * terms[term]
            out[index, unsigned(columns[at])] = value
