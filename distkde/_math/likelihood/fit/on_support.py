"""The fit with a support: a polynomial for the log density, from weights against volumes."""

import math

from distkde._math.jit import Floats, flag, helper, inline
from distkde._math.jit.algebra import (
    combine,
    dot,
    factorise,
    gram,
    leading_axes,
    multiply,
    solve,
)
from distkde._math.jit.simd import DOUBLES, clip, exp2_to_1e12, load, store, zeros
from distkde._math.likelihood.fit.scratch import (
    EXPECTED,
    FEATURES,
    FIRST,
    KEPT,
    KERNEL,
    LOG2_E,
    SCORE,
    SECOND,
    SHIFT,
    SMALL_SPARE,
    SPARE,
    STEP,
    THETA,
    Scratch,
    project,
    set_kernel,
    weighted_scatter,
)
from distkde._math.spatial import cells
from distkde._math.spatial.paging import floats_at
from distkde._math.spatial.terms import (
    DISTANCE2,
    LOG_RATIO,
    OFFSETS,
    SQUARED_WEIGHT,
    VOLUME,
    WEIGHT,
    Terms,
)

REACH = 3.0  # in bandwidths
CAPS = (10.0, 7.0, 5.0)  # by dimension; see `Limits`
_RIDGE = 0.5
_MOST_STEPS = 60
_CONVERGED = 0.02  # the rms change of the log density; the error left is about its square


@inline
def _feature_count(axes: int, order: int) -> int:
    return 1 if order == 0 else 1 + axes if order == 1 else (axes + 1) * (axes + 2) // 2


@helper
def _set_features(
    rows: Floats, d: int, axes: int, order: int, count: int, scratch: Scratch
) -> None:
    """Mixed products count √2 times, so that the ridge does not depend on the axes' directions."""
    long, at_feature = scratch.long, FEATURES + 1 + axes
    for at in range(0, count, DOUBLES):
        store(long[FEATURES], at, zeros(long[FEATURES]) + 1.0)
    project(rows, d, axes, count, scratch)
    for axis in range(axes if order == 2 else 0):
        for other in range(axis + 1):
            first, second = long[FEATURES + 1 + axis], long[FEATURES + 1 + other]
            factor = 1.0 if other == axis else math.sqrt(2)
            for at in range(0, count, DOUBLES):
                store(long[at_feature], at, load(first, at) * load(second, at) * factor)
            at_feature += 1


@helper
def _expect(volumes: Floats, size: int, count: int, scratch: Scratch) -> None:
    expected = scratch.long[EXPECTED]
    combine(scratch.long, FEATURES, scratch.short[THETA], size, count, expected)
    for at in range(0, count, DOUBLES):
        power = clip(load(expected, at), -200.0, 60.0) * LOG2_E
        store(expected, at, load(volumes, at) * exp2_to_1e12(power))


@helper
def _newton_step(
    size: int, count: int, mass: float, unit: float, is_start: bool, scratch: Scratch
) -> float:
    """From each term's curvature in FIRST and residual in SECOND. Returns the step's rms size."""
    long, matrix = scratch.long, scratch.matrix
    theta, step, score = scratch.short[THETA], scratch.short[STEP], scratch.short[SCORE]
    gram(long, FEATURES, size, long[FIRST], count, long[SPARE], matrix)
    for row in range(size):
        ridge = _RIDGE * unit if row else 0.0
        step[row] = score[row] = dot(long[SECOND], long[FEATURES + row], count) - ridge * theta[row]
        matrix[row, row] += ridge if row else 1e-12 * mass
    factorise(matrix, size)
    solve(matrix, size, step)
    length2 = 0.0
    for row in range(size):
        length2 += step[row] * score[row]
    length = math.sqrt(max(length2, 0.0) / mass)
    for row in range(size):
        theta[row] += step[row] if is_start else step[row] / max(length, 1.0)
    return length


@helper
def fit(
    terms: Terms,
    count: int,
    x: Floats,
    h: float,
    dim: int,
    order: int,
    cap: float,
    scratch: Scratch,
) -> tuple[float, float, float]:
    """The log density in the terms' units, its variance, and for order 0 how badly that fits."""
    rows, d, long, theta = terms.rows, len(x), scratch.long, scratch.short[THETA]
    kernel, kept, expected, weights = long[KERNEL], long[KEPT], long[EXPECTED], rows[WEIGHT]
    set_kernel(rows[DISTANCE2], REACH, count, kernel)
    multiply(kernel, weights, count, long[FIRST])
    mass = dot(kernel, weights, count)
    if not mass > 0:
        return -math.inf, 0.0, 0.0
    # Along a curved manifold, the axis across it serves as a feature like any other.
    axes = min(d, max(3, dim + 1))
    if axes < d:
        weighted_scatter(rows, d, long[FIRST], count, scratch)
    leading_axes(scratch.scatter, d, axes, scratch.axes, scratch.short[SMALL_SPARE])
    size = _feature_count(axes, order)
    _set_features(rows, d, axes, order, count, scratch)

    # The start is least squares, on the log of each term's own density.
    for at in range(0, count, DOUBLES):
        store(long[SECOND], at, load(long[FIRST], at) * (load(rows[LOG_RATIO], at) - 0.15))
    for row in range(size):
        theta[row] = 0
    unit = dot(kernel, rows[SQUARED_WEIGHT], count) / mass  # a typical weight here
    _newton_step(size, count, mass, unit, flag(True), scratch)
    before = 8 * _CONVERGED
    for _ in range(_MOST_STEPS):
        _expect(rows[VOLUME], size, count, scratch)
        for at in range(0, count, DOUBLES):
            weight, mean = load(weights, at), load(expected, at)
            excess = clip(mean / (clip(weight, 1.0, 1e300) * cap), 0.0, 1e40)
            excess *= excess
            share = 1.0 / (excess * excess * excess + 1.0)
            store(kept, at, share)
            share *= load(kernel, at)
            store(long[FIRST], at, share * mean)
            store(long[SECOND], at, share * (weight - mean))
        length = _newton_step(size, count, mass, unit, flag(False), scratch)
        # Where background comes or goes, the steps shrink slowly, and much may be left.
        if length < _CONVERGED * (1 if length < before / 8 else 0.05):
            break
        before = length

    influence = scratch.short[STEP]
    for row in range(size):
        influence[row] = row == 0
    solve(scratch.matrix, size, influence)
    multiply(kernel, kept, count, long[FIRST])
    combine(long, FEATURES, influence, size, count, long[SECOND])
    multiply(long[FIRST], long[SECOND], count, long[SECOND])
    multiply(long[SECOND], long[SECOND], count, long[SPARE])
    variance = dot(long[SPARE], rows[SQUARED_WEIGHT], count)
    misfit = _misfit(rows, axes, count, scratch) if order == 0 else 0.0
    shift = _correct_cells(terms, count, x, h, axes, order, scratch)
    return theta[0] + min(max(shift, -0.3), 0.3), variance, misfit


@helper
def _slope_z2(rows: Floats, axes: int, kernel: Floats, count: int, scratch: Scratch) -> float:
    """The squared z-score of the slope that is left by a constant density."""
    long, level = scratch.long, dot(kernel, rows[WEIGHT], count) / dot(kernel, rows[VOLUME], count)
    for at in range(0, count, DOUBLES):
        k = load(kernel, at)
        store(long[SECOND], at, k * (load(rows[WEIGHT], at) - load(rows[VOLUME], at) * level))
        store(long[SPARE], at, k * k * load(rows[SQUARED_WEIGHT], at))
    slope2 = 0.0
    for axis in range(axes):
        slope2 += dot(long[SECOND], long[FEATURES + 1 + axis], count) ** 2
    return slope2 / (dot(long[SPARE], rows[DISTANCE2], count) + 1e-300)


@helper
def _misfit(rows: Floats, axes: int, count: int, scratch: Scratch) -> float:
    """Background that was left out counts only if it is most of the kernel."""
    whole, kept = scratch.long[KERNEL], scratch.long[FIRST]
    dropped = (1 - dot(kept, rows[VOLUME], count) / dot(whole, rows[VOLUME], count)) ** 8
    of_whole = _slope_z2(rows, axes, whole, count, scratch) * dropped / (dropped + 0.6**8)
    return _slope_z2(rows, axes, kept, count, scratch) + of_whole


@helper
def _correct_cells(
    terms: Terms, count: int, x: Floats, h: float, axes: int, order: int, scratch: Scratch
) -> float:
    """What one more Newton step adds, once each cell's expected weight is put where it belongs.

    So far it lay at the cell's centroid of weight. The fit itself would tilt the cell's volume.
    """
    (rows, addresses), d, long, short = terms, len(x), scratch.long, scratch.short
    any_cell = 0
    for index in range(count):
        any_cell |= addresses[index]
    if not any_cell or d > cells.MOST_CELL_AXES:
        return 0.0
    size = _feature_count(axes, order)
    _expect(rows[VOLUME], size, count, scratch)
    before = _expected_influence(size, count, scratch)

    slope, curvature, gradient, tilt = (
        short[SCORE],
        scratch.scatter,
        short[SMALL_SPARE],
        short[SHIFT],
    )
    _in_all_axes(short[THETA], d, axes, order, scratch.axes, slope, curvature)
    centre, per_length = cells.volume_centroid(d), 1 / h
    for index in range(count):
        if not addresses[index]:
            continue
        moments, power, distance2 = floats_at(addresses[index], cells.moment_count(d)), 0.0, 0.0
        for axis in range(d):
            rows[OFFSETS + axis, index] = (moments[centre + axis] - x[axis]) * per_length
        for axis in range(d):
            gradient[axis] = slope[axis]
            for other in range(d):
                gradient[axis] += curvature[axis, other] * rows[OFFSETS + other, index]
        for axis in range(d):
            tilt[axis] = 0
            for other in range(d):
                spread = moments[cells.covariance_entry(d, axis, other)] * per_length * per_length
                tilt[axis] += spread * gradient[other]
                power += curvature[axis, other] * spread / 2
        for axis in range(d):
            # The polynomial is then taken at the tilted place, which overshoots by this much.
            power -= gradient[axis] * tilt[axis] / 2
            rows[OFFSETS + axis, index] += tilt[axis]
            distance2 += rows[OFFSETS + axis, index] ** 2
        rows[DISTANCE2, index] = distance2
        rows[VOLUME, index] *= 1 / (1 - power) if power < 0 else 1 + power
    set_kernel(rows[DISTANCE2], REACH, count, long[KERNEL])
    multiply(long[KERNEL], long[KEPT], count, long[FIRST])
    _set_features(rows, d, axes, order, count, scratch)
    _expect(rows[VOLUME], size, count, scratch)
    return before - _expected_influence(size, count, scratch)


@helper
def _expected_influence(size: int, count: int, scratch: Scratch) -> float:
    long = scratch.long
    combine(long, FEATURES, scratch.short[STEP], size, count, long[SECOND])
    multiply(long[FIRST], long[SECOND], count, long[SECOND])
    return dot(long[SECOND], long[EXPECTED], count)


@helper
def _in_all_axes(
    theta: Floats, d: int, axes: int, order: int, basis: Floats, slope: Floats, curvature: Floats
) -> None:
    """The polynomial's gradient at the query, and its Hessian."""
    for row in range(d):
        slope[row] = 0
        for axis in range(axes if order else 0):
            slope[row] += theta[1 + axis] * basis[axis, row]
        for column in range(d):
            curvature[row, column], at = 0, 1 + axes
            for axis in range(axes if order == 2 else 0):
                for other in range(axis + 1):
                    both = basis[axis, row] * basis[other, column]
                    both += basis[other, row] * basis[axis, column]
                    curvature[row, column] += (
                        theta[at] * both * (1 if other == axis else math.sqrt(2))
                    )
                    at += 1
