"""Interpolating over crowded queries, for the fast methods.

A *patch* is a small node of the queries' tree. The estimate is computed at a few *probes* in it,
and a quadratic through them serves all its queries. Each estimator places its probes, and says
what it tolerates.
"""

from typing import NamedTuple

import numpy as np

from distkde._math.jit import Axes, Bools, Floats, Ints, axes_of, inline, jit, unsigned
from distkde._math.spatial.tree import NEXT, START, STOP, Tree, diameter2

RUN = 256  # consecutive queries that share one limit on the size of a patch


class Patches(NamedTuple):
    boxes: Floats  # each is mapped to [-1, 1] along every axis
    coefficients: Floats  # by patch, field and term


def find(
    block: Tree, distinct: Ints, diameters: Floats | float, fewest: float, is_left: Bools
) -> Ints:
    """Return the largest nodes within their `RUN`'s diameter that have enough queries left."""
    limits2 = np.full(-(-len(is_left) // RUN), np.square(diameters))
    axes, nodes = axes_of(block.ambient_dim), np.empty(len(block.links), np.int64)
    return nodes[: _find(axes, block, distinct, limits2, float(fewest), is_left, nodes)]


def members(block: Tree, nodes: Ints) -> tuple[Ints, Ints]:
    """Return the rows of the records under those nodes, and for each the position of its node."""
    starts, stops = block.links[nodes, START], block.links[nodes, STOP]
    owners = np.repeat(np.arange(len(nodes)), stops - starts)
    return np.arange(len(owners)) + (stops - np.cumsum(stops - starts))[owners], owners


def quadratic_terms(positions: Floats) -> Floats:
    """Return 1, x, x², y, yx, y², and so on, of the coordinates in the last dimension."""
    along, terms = np.moveaxis(positions, -1, 0), [np.ones(positions.shape[:-1])]
    for axis, each in enumerate(along):
        terms += [each, *(each * along[: axis + 1])]
    return np.stack(terms, axis=-1)


def fill(
    places: Floats, owners: Ints, patches: Patches, fields: Ints, columns: Ints, out: Floats
) -> None:
    """Put those fields in those columns of `out`, for places whose owner is a patch, not -1."""
    d, terms = patches.boxes.shape[1] // 2, np.ones(patches.coefficients.shape[2])
    _fill(axes_of(d), places, owners, patches, fields, columns, np.empty(d), terms, out)


@jit
def _find(
    axes: Axes,
    block: Tree,
    distinct: Ints,
    limits2: Floats,
    fewest: float,
    is_left: Bools,
    nodes: Ints,
) -> int:
    links = block.links
    node = count = 0
    while node < len(links):
        if distinct[node] >= fewest:
            if diameter2(axes, block.boxes, node) > limits2[links[node, START] // RUN]:
                node += 1
                continue
            if is_left[links[node, START]]:
                nodes[count] = node
                count += 1
        node = links[node, NEXT]
    return count


@inline
def _set_terms(d: int, place: Floats, box: Floats, position: Floats, terms: Floats) -> None:
    """Set the `quadratic_terms` of one place."""
    term = 1
    for axis in range(d):
        low, side = box[axis], box[d + axis] - box[axis]
        position[axis] = terms[term] = 2 * (place[axis] - low) / side - 1 if side > 0 else 0
        for other in range(axis + 1):
            terms[term + 1 + other] = position[axis] * position[other]
        term += axis + 2


@jit
def _fill(
    axes: Axes,
    places: Floats,
    owners: Ints,
    patches: Patches,
    fields: Ints,
    columns: Ints,
    position: Floats,
    terms: Floats,
    out: Floats,
) -> None:
    d = len(axes)
    for index in range(len(owners)):
        if owners[index] < 0:
            continue
        patch = unsigned(owners[index])
        _set_terms(d, places[index], patches.boxes[patch], position, terms)
        for at in range(len(fields)):
            value = 0.0
            for term in range((d + 1) * (d + 2) // 2):
                value += patches.coefficients[patch, unsigned(fields[at]), term] * terms[term]
            out[index, unsigned(columns[at])] = value
