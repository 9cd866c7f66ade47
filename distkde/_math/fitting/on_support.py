"""The fit with a support: a polynomial for the log density, from weights against volumes."""

import math

from distkde._math import thresholds
from distkde._math.fitting.scratch import Scratch, project, set_kernel, set_scatter
from distkde._math.jit import Axes, Floats, helper, inline
from distkde._math.jit.algebra import combine, dot, factorise, gram, inner, multiply, solve
from distkde._math.jit.pointers import floats_at
from distkde._math.jit.simd import DOUBLES, LOG2_E, clip, exp2_to_1e12, load, store, zeros
from distkde._math.spatial.moments import MOST_CELL_AXES, covariance_entry, moment_count
from distkde._math.spatial.tangent import leading_axes
from distkde._math.spatial.terms import Terms

REACH = 3.0  # in bandwidths
# Further out a cell may be larger, since its error is the same in its weight and in its volume.
COARSE = 1.25
_MOST_STEPS = 60
_CONVERGED = 0.02  # the rms change of the log density; the error left is about its square
# By about this much, log(weight / volume) of a single point exceeds the log density.
_START_BIAS = 0.15


@helper
def fit(
    coordinates: Axes,
    terms: Terms,
    count: int,
    x: Floats,
    h: float,
    dim: int,
    order: int,
    cap: float,
    scratch: Scratch,
) -> tuple[float, float, float, float]:
    """Return the log density in the terms' units, its variance, `_misfit` and the overshoot.

    This is local likelihood (Loader, 1996), with its integral taken as a sum over volumes (Berman
    and Turner, 1992). For the kernel k, weights w, volumes v and features φ = (1, u, u uᵀ):

        μᵢ = vᵢ exp(θ · φᵢ)                            the expected weight
        cᵢ = 1 / (1 + (μᵢ / (cap max(wᵢ, 1)))⁶)        0 for background
        Σ kᵢ cᵢ (wᵢ − μᵢ) φᵢ = ridge (0, θ₁, θ₂, …)    solved by Newton's method

    The log density is θ₀, with a small correction for cells. Its variance is Σ (kᵢ cᵢ wᵢ z · φᵢ)²,
    where z is the first row of the inverse of Newton's matrix.
    """
    d, kernel, weighted, residual = len(x), scratch.kernel, scratch.weighted, scratch.residual
    set_kernel(terms.distance2, REACH, count, kernel)
    multiply(kernel, terms.weight, count, weighted)
    mass = dot(kernel, terms.weight, count)
    if not mass > 0:
        return -math.inf, 0.0, 0.0, 0.0
    # With the axis across a curved manifold as a feature too, the fit can follow the curve.
    axes = min(d, max(3, dim + 1))
    if axes < d:
        set_scatter(terms.offsets, count, mass, scratch)
    leading_axes(scratch.scatter, axes, scratch.axes, scratch.image)
    size = _set_features(terms.offsets, scratch.axes, axes, order, count, scratch.features)
    ridge = thresholds.RIDGE * dot(kernel, terms.squared_weight, count) / mass

    # The start is least squares, on the log of each term's own density.
    for at in range(0, count, DOUBLES):
        store(residual, at, load(weighted, at) * (load(terms.log_ratio, at) - _START_BIAS))
    for row in range(size):
        scratch.theta[row] = 0
    _newton_step(size, count, mass, ridge, math.inf, scratch)
    before = 8 * _CONVERGED
    for _ in range(_MOST_STEPS):
        _expect(terms.volume, scratch.features, scratch.theta, size, count, scratch.expected)
        for at in range(0, count, DOUBLES):
            weight, expected = load(terms.weight, at), load(scratch.expected, at)
            # A row of a site counts for at least its share of one typical point.
            least = clip(load(terms.sites, at), 1e-100, 1.0)
            excess = clip(expected / ((least + clip(weight - least, 0.0, 1e300)) * cap), 0.0, 1e40)
            excess *= excess
            share = 1.0 / (excess * excess * excess + 1.0)
            store(scratch.foreground, at, share)
            share *= load(kernel, at)
            store(weighted, at, share * expected)
            store(residual, at, share * (weight - expected))
        length = _newton_step(size, count, mass, ridge, 1.0, scratch)
        # While terms turn into background or back, steps shrink slowly, so more are still to come.
        if length < _CONVERGED * (1 if length < before / 8 else 0.05):
            break
        before = length

    for row in range(size):
        scratch.influence[row] = row == 0
    solve(scratch.factor, size, scratch.influence)
    _set_leverage(size, count, scratch)
    multiply(scratch.leverage, scratch.leverage, count, scratch.product)
    variance = dot(scratch.product, terms.squared_weight, count)
    misfit = _misfit(terms, axes, count, scratch) if order == 0 else 0.0
    own = _own_log_density(terms, count, scratch.foreground)
    correction = _correct_cells(coordinates, terms, count, x, h, axes, order, size, scratch)
    log_density = scratch.theta[0] + min(max(correction, -0.3), 0.3)
    return log_density, variance, misfit, max(log_density - own, 0.0)


@inline
def _own_log_density(terms: Terms, count: int, foreground: Floats) -> float:
    """Return that of the nearest term if the fit takes it for background, or else infinity."""
    nearest, least2 = 0, math.inf
    for index in range(count):
        if terms.distance2[index] < least2 and terms.volume[index] > 0:
            nearest, least2 = index, terms.distance2[index]
    if foreground[nearest] > thresholds.MOST:
        return math.inf
    return math.log(
        max(terms.weight[nearest], min(terms.sites[nearest], 1.0)) / terms.volume[nearest]
    )


@helper
def _set_features(
    offsets: Floats, basis: Floats, axes: int, order: int, count: int, features: Floats
) -> int:
    """Set the terms' features, and return how many the polynomial has."""
    for at in range(0, count, DOUBLES):
        store(features[0], at, zeros(features[0]) + 1.0)
    project(offsets, basis, axes, count, features)
    if order < 2:
        return 1 + order * axes
    size = 1 + axes
    for axis in range(axes):
        for other in range(axis + 1):
            first, second = features[1 + axis], features[1 + other]
            # With √2 for mixed products, the ridge does not depend on the axes' directions.
            factor = 1.0 if other == axis else math.sqrt(2)
            for at in range(0, count, DOUBLES):
                store(features[size], at, load(first, at) * load(second, at) * factor)
            size += 1
    return size


@helper
def _expect(
    volumes: Floats, features: Floats, theta: Floats, size: int, count: int, expected: Floats
) -> None:
    combine(features, theta, size, count, expected)
    for at in range(0, count, DOUBLES):
        power = clip(load(expected, at), -200.0, 60.0) * LOG2_E
        store(expected, at, load(volumes, at) * exp2_to_1e12(power))


@inline
def _newton_step(
    size: int, count: int, mass: float, ridge: float, longest: float, scratch: Scratch
) -> float:
    """Solve (Σ weighted φφᵀ) step = Σ residual φ, and add the step, cut to `longest`, to theta.

    Returns its full length, as the rms change of the log density.
    """
    theta, step, score, matrix = scratch.theta, scratch.step, scratch.score, scratch.factor
    gram(scratch.features, size, scratch.weighted, count, scratch.product, matrix)
    for row in range(size):
        step[row] = score[row] = dot(scratch.residual, scratch.features[row], count)
        if row > 0:  # the level itself has no penalty
            step[row] = score[row] = score[row] - ridge * theta[row]
        matrix[row, row] += ridge if row > 0 else 1e-12 * mass
    factorise(matrix, size)
    solve(matrix, size, step)
    length = math.sqrt(max(inner(step, score, size), 0.0) / mass)
    for row in range(size):
        theta[row] += step[row] / max(length / longest, 1.0)
    return length


@inline
def _set_leverage(size: int, count: int, scratch: Scratch) -> None:
    """Set each term's leverage k c z · φ, and leave k c in `scratch.weighted`."""
    multiply(scratch.kernel, scratch.foreground, count, scratch.weighted)
    combine(scratch.features, scratch.influence, size, count, scratch.leverage)
    multiply(scratch.weighted, scratch.leverage, count, scratch.leverage)


@inline
def _misfit(terms: Terms, axes: int, count: int, scratch: Scratch) -> float:
    """Return the squared z-score of the slope that a constant fit leaves.

    The slope toward the background counts too, once that takes most of the kernel.
    """
    whole, foreground = scratch.kernel, scratch.weighted
    dropped = (1 - dot(foreground, terms.volume, count) / dot(whole, terms.volume, count)) ** 8
    share = dropped / (dropped + thresholds.BACKGROUND_SHARE**8)
    of_whole = _slope_z2(terms, axes, whole, count, scratch)
    return _slope_z2(terms, axes, foreground, count, scratch) + share * of_whole


@helper
def _slope_z2(terms: Terms, axes: int, kernel: Floats, count: int, scratch: Scratch) -> float:
    level = dot(kernel, terms.weight, count) / dot(kernel, terms.volume, count)
    for at in range(0, count, DOUBLES):
        k = load(kernel, at)
        store(scratch.residual, at, k * (load(terms.weight, at) - load(terms.volume, at) * level))
        store(scratch.product, at, k * k * load(terms.squared_weight, at))
    slope2 = 0.0
    for axis in range(axes):
        slope2 += dot(scratch.residual, scratch.features[1 + axis], count) ** 2
    return slope2 / (dot(scratch.product, terms.distance2, count) + 1e-300)


@inline
def _correct_cells(
    coordinates: Axes,
    terms: Terms,
    count: int,
    x: Floats,
    h: float,
    axes: int,
    order: int,
    size: int,
    scratch: Scratch,
) -> float:
    """Return what one more Newton step adds to the log density, with cells integrated properly.

    The fit took each cell's whole volume at its centroid of weight. Under a log density with the
    gradient g and Hessian H, a volume with the covariance C expects 1 + (gᵀCg + tr HC) / 2 times
    the weight at its own centroid, and that weight lies Cg from there.
    """
    d, offsets, any_cell = len(coordinates), terms.offsets, 0
    for index in range(count):
        any_cell |= terms.cell[index]
    if not any_cell or d > MOST_CELL_AXES:
        return 0.0
    _expect(terms.volume, scratch.features, scratch.theta, size, count, scratch.expected)
    before = dot(scratch.leverage, scratch.expected, count)

    curvature, gradient, shift, per_h = scratch.curvature, scratch.gradient, scratch.shift, 1 / h
    _differentiate(scratch.theta, scratch.axes, axes, order, scratch.slope, curvature)
    for index in range(count):
        if not terms.cell[index]:
            continue
        moments, gain = floats_at(terms.cell[index], moment_count(d)), 0.0
        for axis in range(d):
            offsets[axis, index] = (moments[axis] - x[axis]) * per_h
        for axis in range(d):
            gradient[axis] = scratch.slope[axis]
            for other in range(d):
                gradient[axis] += curvature[axis, other] * offsets[other, index]
        for axis in range(d):
            shift[axis] = 0
            for other in range(d):
                covariance = moments[covariance_entry(d, axis, other)] * per_h * per_h
                shift[axis] += covariance * gradient[other]
                gain += curvature[axis, other] * covariance / 2
        # At the shifted place the polynomial is higher by gᵀCg already, and half of that is due.
        gain -= inner(gradient, shift, d) / 2
        terms.volume[index] *= 1 / (1 - gain) if gain < 0 else 1 + gain
        terms.distance2[index] = 0
        for axis in range(d):
            offsets[axis, index] += shift[axis]
            terms.distance2[index] += offsets[axis, index] ** 2
    set_kernel(terms.distance2, REACH, count, scratch.kernel)
    _set_features(offsets, scratch.axes, axes, order, count, scratch.features)
    _set_leverage(size, count, scratch)
    _expect(terms.volume, scratch.features, scratch.theta, size, count, scratch.expected)
    return before - dot(scratch.leverage, scratch.expected, count)


@helper
def _differentiate(
    theta: Floats, basis: Floats, axes: int, order: int, slope: Floats, curvature: Floats
) -> None:
    """Set the polynomial's gradient at the query, and its Hessian, along the coordinates."""
    for row in range(len(curvature)):
        slope[row] = 0
        if order > 0:
            for axis in range(axes):
                slope[row] += theta[1 + axis] * basis[axis, row]
        for column in range(len(curvature)):
            curvature[row, column], at = 0, 1 + axes
            if order < 2:
                continue
            for axis in range(axes):
                for other in range(axis + 1):
                    both = basis[axis, row] * basis[other, column]
                    both += basis[other, row] * basis[axis, column]
                    factor = 1.0 if other == axis else math.sqrt(2)
                    curvature[row, column] += theta[at] * both * factor
                    at += 1
