"""The fast method's query side: crowded patches of queries share a few fits.

A patch is a node of the queries' tree, about a bandwidth across. Its probes are some of its own
queries, so they lie on the manifold. A quadratic through them is used if it misses none by much.
"""

import math

import numpy as np

from distkde._math.jit import Axes, Bools, Floats, Ints, axes_of, helper, jit, signed
from distkde._math.jit.algebra import factorise, leading_axes, solve
from distkde._math.likelihood.fit.fitter import (
    BANDWIDTH,
    LOG_DENSITY,
    REACH,
    VARIANCE,
    Fitter,
    Rule,
)
from distkde._math.spatial.tree import NEXT, START, STOP, WEIGHT, Tree, diameter2, distinct_counts

_DIAMETERS = (1.0, 0.5, 0.25, 0.125)  # of patches, in bandwidths, round by round
_PROBES = (5, 9, 15)  # by the number of axes
_QUERIES_PER_PROBE = 1.5
_SCOUTED_ROWS = 256  # share one bandwidth, by which patches are first sized
_TOLERATED_MISS = 0.08  # in standard errors
_FIELDS = [LOG_DENSITY, VARIANCE, BANDWIDTH]
_MOST_TERMS = 10


def estimate(fitter: Fitter, rule: Rule, block: Tree) -> Floats:
    """At the records of the tree."""
    places = np.ascontiguousarray(block.records[:, :WEIGHT])
    (count, d), distinct = places.shape, distinct_counts(block)
    per_patch = _PROBES[min(d, 3) - 1]
    out, is_left = np.zeros((count, REACH + 1)), np.ones(count, bool)
    if not fitter.is_fast or fitter.dim > 3 or distinct[0] < 4 * per_patch:
        return fitter(places, rule)
    widths = fitter(places[::_SCOUTED_ROWS], rule)[:, BANDWIDTH]
    nodes, spare = np.empty(len(block.links), np.int64), np.empty(count)
    for diameter in _DIAMETERS:
        fewest = _QUERIES_PER_PROBE * per_patch
        found = nodes[
            : _find(axes_of(d), block, distinct, diameter * widths, fewest, is_left, nodes)
        ]
        probes = np.empty((len(found), per_patch), np.int64)
        _spread_probes(places, block.links, found, spare, probes)
        fits = fitter(places[probes.ravel()], rule).reshape(len(found), per_patch, REACH + 1)
        # The logs of the variance and of the bandwidth are the smoother.
        fields = np.concatenate([fits[..., :1], np.log(fits[..., _FIELDS[1:]] + 1e-300)], axis=2)
        sides = np.linalg.norm(block.boxes[found, d:] - block.boxes[found, :d], axis=1)
        is_small = sides < 1.5 * fits[..., BANDWIDTH].min(axis=1)
        # Taken from a probe's own place, the reach of the others is a little more.
        reach = 1.1 * fits[..., REACH].max(axis=1) + sides
        known = (
            block.links,
            found[is_small],
            probes[is_small],
            np.ascontiguousarray(fields[is_small]),
        )
        scratch = np.zeros((4, max(d, _MOST_TERMS) + 1, max(d, _MOST_TERMS)))
        _fill(places, *known, sides[is_small], reach[is_small], scratch, out, is_left)
    out[is_left] = fitter(places[is_left], rule)
    return out


@jit
def _find(
    axes: Axes,
    block: Tree,
    distinct: Ints,
    limits: Floats,
    fewest: float,
    is_left: Bools,
    nodes: Ints,
) -> int:
    links, node, count = block.links, 0, 0
    while node < len(links):
        start = links[node, START]
        if distinct[node] >= fewest:
            if diameter2(axes, block.boxes, node) > limits[start // _SCOUTED_ROWS] ** 2:
                node += 1
                continue
            nodes[count] = node
            count += is_left[start]
        node = links[node, NEXT]
    return count


@jit
def _spread_probes(places: Floats, links: Ints, nodes: Ints, gaps: Floats, probes: Ints) -> None:
    """Each is the query that is farthest from those before, among a few hundred."""
    for patch in range(len(nodes)):
        start, stop = links[nodes[patch], START], links[nodes[patch], STOP]
        stride, last = (stop - start) // 256 + 1, start
        for probe in range(-1, probes.shape[1]):  # the first is the farthest from any one
            farthest, largest = last, -1.0
            if probe >= 0:
                probes[patch, probe] = last
            for index in range(start, stop, stride):
                gap2 = 0.0
                for axis in range(places.shape[1]):
                    gap2 += (places[index, axis] - places[last, axis]) ** 2
                gaps[index] = gap2 if probe <= 0 else min(gaps[index], gap2)
                if gaps[index] > largest:
                    farthest, largest = index, gaps[index]
            last = farthest


@helper
def _set_terms(place: Floats, origin: Floats, axes: Floats, scale: float, terms: Floats) -> int:
    d, used = len(place), min(len(place), 3)
    terms[0], count = 1, 1 + used
    for row in range(used):
        along = place[row] - origin[row] if d == used else 0.0
        for axis in range(d if used < d else 0):
            along += (place[axis] - origin[axis]) * axes[row, axis]
        terms[1 + row] = along * scale
    for row in range(used):
        for other in range(row + 1):
            terms[count] = terms[1 + row] * terms[1 + other]
            count += 1
    return count


@helper
def _dot(first: Floats, second: Floats, count: int) -> float:
    summed = 0.0
    for index in range(count):
        summed += first[index] * second[index]
    return summed


@helper
def _frame(places: Floats, probes: Ints, origin: Floats, scatter: Floats, axes: Floats) -> None:
    """The probes' centre and, with more than three coordinates, their three leading axes."""
    d = places.shape[1]
    for axis in range(d):
        origin[axis] = 0
        for probe in probes:
            origin[axis] += places[probe, axis] / len(probes)
        for other in range(axis + 1 if d > 3 else 0):
            product = 0.0
            for probe in probes:
                product += (places[probe, axis] - origin[axis]) * (
                    places[probe, other] - origin[other]
                )
            scatter[axis, other] = scatter[other, axis] = product
    if d > 3:
        leading_axes(scatter, signed(d), signed(3), axes, scatter[d])


@jit
def _fill(
    places: Floats,
    links: Ints,
    nodes: Ints,
    probes: Ints,
    fields: Floats,
    sides: Floats,
    reaches: Floats,
    scratch: Floats,
    out: Floats,
    is_left: Bools,
) -> None:
    scatter, axes, normal, coefficients = scratch[0], scratch[1], scratch[2], scratch[3]
    origin, terms = coefficients[3], coefficients[4]
    for patch in range(len(nodes)):
        own, values, scale = probes[patch], fields[patch], 2 / sides[patch]
        _frame(places, own, origin, scatter, axes)
        size = _set_terms(origin, origin, axes, scale, terms)
        for row in range(size):
            coefficients[0, row] = coefficients[1, row] = coefficients[2, row] = 0
            for column in range(size):
                normal[row, column] = 1e-6 * (row == column)  # for the terms that a manifold ties
        for probe in range(len(own)):
            _set_terms(places[own[probe]], origin, axes, scale, terms)
            for row in range(size):
                for field in range(3):
                    coefficients[field, row] += terms[row] * (
                        values[probe, field] - values[0, field]
                    )
                for column in range(row + 1):
                    normal[row, column] += terms[row] * terms[column]
        factorise(normal, size)
        for field in range(3):
            solve(normal, size, coefficients[field])
            coefficients[field, 0] += values[0, field]
        is_smooth = True
        for probe in range(len(own)):
            _set_terms(places[own[probe]], origin, axes, scale, terms)
            miss = abs(_dot(coefficients[0], terms, size) - values[probe, 0])
            is_smooth &= miss < _TOLERATED_MISS * math.exp(min(values[probe, 1], 0.0) / 2)
            is_smooth &= abs(_dot(coefficients[1], terms, size) - values[probe, 1]) < 0.05
        for index in range(links[nodes[patch], START], links[nodes[patch], STOP] * is_smooth):
            _set_terms(places[index], origin, axes, scale, terms)
            out[index, LOG_DENSITY] = _dot(coefficients[0], terms, size)
            out[index, VARIANCE] = math.exp(_dot(coefficients[1], terms, size))
            out[index, BANDWIDTH] = math.exp(_dot(coefficients[2], terms, size))
            out[index, REACH], is_left[index] = reaches[patch], False
