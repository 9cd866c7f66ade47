"""The arrays that one query's fit works in, and the steps that both forms of it share."""

import math
from typing import NamedTuple

import numpy as np

from distkde._math.jit import Floats, helper
from distkde._math.jit.algebra import combine, dot, gram
from distkde._math.jit.simd import DOUBLES, clip, exp2_to_1e12, load, store, total, zeros
from distkde._math.spatial.terms import DISTANCE2, OFFSETS, SQUARED_WEIGHT, WEIGHT, Terms

LOG2_E = math.log2(math.e)
# Rows with a value for each term. The features follow.
KERNEL, KEPT, EXPECTED, FIRST, SECOND, SPARE, FEATURES = range(7)
# Rows with a value for each axis or feature.
MEAN, THETA, STEP, SCORE, SMALL_SPARE, SHIFT = range(6)
MOST_FEATURE_AXES = 4
_MOST_FEATURES = (MOST_FEATURE_AXES + 1) * (MOST_FEATURE_AXES + 2) // 2


class Scratch(NamedTuple):
    long: Floats
    short: Floats
    scatter: Floats
    axes: Floats
    matrix: Floats


def allocate(ambient_dim: int, dim: int, room: int) -> tuple[Terms, Scratch]:
    """For so many terms."""
    size, features = max(ambient_dim, _MOST_FEATURES), max(dim + 1, _MOST_FEATURES)
    room += 8  # so that the rows do not all fall in the same sets of the cache
    terms = Terms(np.zeros((OFFSETS + ambient_dim, room)), np.zeros(room, np.int64))
    shapes = (SHIFT + 1, size), (ambient_dim, ambient_dim), (features, ambient_dim), (size, size)
    return terms, Scratch(np.zeros((FEATURES + features, room)), *map(np.zeros, shapes))


@helper
def set_kernel(distances2: Floats, reach: float, count: int, kernel: Floats) -> None:
    """exp(−|u|²), lowered so that it ends at 0."""
    last = math.exp(-reach * reach)
    for at in range(0, count, DOUBLES):
        power = clip(load(distances2, at), 0.0, 690.0) * -LOG2_E
        store(kernel, at, clip(exp2_to_1e12(power) - last, 0.0, 1.0))


@helper
def leave_out(terms: Terms, count: int, weight: float) -> None:
    """Take so much weight from the terms at the query's own place. Their volume stays."""
    rows, left = terms.rows, weight
    for index in range(count):
        if rows[DISTANCE2, index] == 0 and rows[WEIGHT, index] > 0:
            taken = min(left, rows[WEIGHT, index])
            is_all = taken >= rows[WEIGHT, index] * (1 - 1e-9)
            rows[WEIGHT, index] = 0.0 if is_all else rows[WEIGHT, index] - taken
            rows[SQUARED_WEIGHT, index] = max(rows[SQUARED_WEIGHT, index] - taken * taken, 0.0) * (
                not is_all
            )
            left -= taken


@helper
def weighted_scatter(rows: Floats, d: int, weights: Floats, count: int, scratch: Scratch) -> float:
    """The mean and the covariance of the offsets. Returns the sum of the weights."""
    mean, summed = scratch.short[MEAN], zeros(weights)
    for at in range(0, count, DOUBLES):
        summed += load(weights, at)
    mass = total(summed)
    gram(rows, OFFSETS, d, weights, count, scratch.long[SPARE], scratch.scatter)
    for axis in range(d):
        mean[axis] = dot(weights, rows[OFFSETS + axis], count) / mass
    for axis in range(d):
        for other in range(d):
            scratch.scatter[axis, other] = (
                scratch.scatter[axis, other] / mass - mean[axis] * mean[other]
            )
    return mass


@helper
def project(rows: Floats, d: int, used: int, count: int, scratch: Scratch) -> None:
    """The offsets along the first axes, as the features after the constant one."""
    for axis in range(used):
        out = scratch.long[FEATURES + 1 + axis]
        if used < d:
            combine(rows, OFFSETS, scratch.axes[axis], d, count, out)
        else:
            for at in range(0, count, DOUBLES):
                store(out, at, load(rows[OFFSETS + axis], at))
