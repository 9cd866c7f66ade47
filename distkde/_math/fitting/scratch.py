"""The arrays that one query's fit works in, and the steps that both forms of the fit share."""

import math
from typing import NamedTuple

import numpy as np

from distkde._math.jit import Floats, helper, inline
from distkde._math.jit.algebra import combine, dot, multiply
from distkde._math.jit.simd import DOUBLES, LOG2_E, clip, exp2_to_1e12, load, store
from distkde._math.spatial.outline import MOST_EDGES
from distkde._math.spatial.terms import Terms
from distkde._math.spatial.tree import Tree

_TERMS_AT_ONCE = 256
_MOST_FEATURES = 15  # of a quadratic along four axes


class Limits(NamedTuple):
    bounds: Floats  # the lower ones, and the upper ones
    outline: Tree  # of a study area
    least_bandwidth: float
    background_cap: float
    falls_off: bool  # with the distance from the manifold
    on_globe: bool
    spared_narrowing: float  # It is taken off the factor by which a constant fit narrows.


class Scratch(NamedTuple):
    # A value for each term.
    kernel: Floats
    foreground: Floats  # from 0, for background, to 1
    expected: Floats  # the weight that the fit predicts
    weighted: Floats  # the kernel times a weight
    residual: Floats
    leverage: Floats  # the change of the log density for each unit of the term's weight
    product: Floats  # of any two of these
    # A value for each axis or feature.
    mean: Floats  # of the offsets
    tangent_mean: Floats  # the same along `axes`
    theta: Floats  # the polynomial's coefficients
    score: Floats  # the gradient of the log likelihood
    step: Floats
    influence: Floats  # the first row of the inverse of Newton's matrix
    slope: Floats  # of the log density at the query
    gradient: Floats  # the same at a cell
    shift: Floats  # of a cell's centroid
    image: Floats  # of a vector under a matrix
    # Matrices.
    features: Floats  # by feature and term
    scatter: Floats  # the covariance of the offsets
    curvature: Floats  # the Hessian of the log density
    axes: Floats  # orthonormal rows
    factor: Floats  # Cholesky's, of the system that was last solved
    edges: Floats  # of a study area; see `gather_edges`


def empty_scratch(d: int, dim: int, capacity: int) -> Scratch:
    size, features = max(d, _MOST_FEATURES), max(dim + 1, _MOST_FEATURES)
    rows = np.zeros((7 + features, capacity))
    matrices = map(np.zeros, [(d, d), (d, d), (features, d), (size, size)])
    edges = np.empty((MOST_EDGES, 4))
    return Scratch._make([*rows[:7], *np.zeros((10, size)), rows[7:], *matrices, edges])


@helper
def set_kernel(distances2: Floats, reach: float, count: int, kernel: Floats) -> None:
    """Set the kernel to exp(−|u|²), lowered so that it is 0 from `reach` on."""
    last = math.exp(-reach * reach)
    for at in range(0, count, DOUBLES):
        power = clip(load(distances2, at), 0.0, 690.0) * -LOG2_E
        store(kernel, at, clip(exp2_to_1e12(power) - last, 0.0, 1.0))


@inline
def leave_out(terms: Terms, count: int, weight: float) -> None:
    """Take so much weight from the terms at the query's own place. Their volume stays.

    If that place is in a brick, the nearest term stands for it.
    """
    nearest = math.inf
    for index in range(count):
        if terms.weight[index] > 0 and (terms.cell[index] or terms.distance2[index] == 0):
            nearest = min(nearest, terms.distance2[index])
    for index in range(count):
        if terms.distance2[index] == nearest and terms.weight[index] > 0:
            taken = min(weight, terms.weight[index])
            if taken >= terms.weight[index] * (1 - 1e-9):
                terms.weight[index] = terms.squared_weight[index] = 0
            else:
                terms.weight[index] -= taken
                terms.squared_weight[index] = max(terms.squared_weight[index] - taken**2, 0.0)
            weight -= taken


@inline
def set_scatter(offsets: Floats, count: int, mass: float, scratch: Scratch) -> None:
    """Set the offsets' mean and covariance under `scratch.weighted`, whose sum is `mass`."""
    d, mean, scatter = len(offsets), scratch.mean, scratch.scatter
    for axis in range(d):
        mean[axis] = 0
        for other in range(d):
            scatter[axis, other] = 0
    for start in range(0, count, _TERMS_AT_ONCE):
        stop = min(start + _TERMS_AT_ONCE, count)
        for axis in range(d):
            multiply(offsets[axis, start:], scratch.weighted[start:], stop - start, scratch.product)
            mean[axis] += dot(offsets[axis, start:], scratch.weighted[start:], stop - start)
            for other in range(axis + 1):
                scatter[axis, other] += dot(scratch.product, offsets[other, start:], stop - start)
    for axis in range(d):
        mean[axis] /= mass
        for other in range(axis + 1):
            covariance = scatter[axis, other] / mass - mean[axis] * mean[other]
            scatter[axis, other] = scatter[other, axis] = covariance


@helper
def project(offsets: Floats, axes: Floats, used: int, count: int, features: Floats) -> None:
    """Set the features after the constant one to the offsets along the first `used` axes."""
    for axis in range(used):
        if used < len(offsets):
            combine(offsets, axes[axis], len(offsets), count, features[1 + axis])
        else:
            for at in range(0, count, DOUBLES):
                store(features[1 + axis], at, load(offsets[axis], at))
