"""The fit without a support. Its integrals run over all space, so it has a closed form."""

import math

from distkde._math.jit import Floats, helper, in_both
from distkde._math.jit.algebra import dot, factorise, leading_axes, multiply, solve
from distkde._math.likelihood.fit.scratch import (
    EXPECTED,
    FEATURES,
    FIRST,
    KERNEL,
    MEAN,
    SCORE,
    SHIFT,
    SMALL_SPARE,
    STEP,
    THETA,
    Scratch,
    project,
    set_kernel,
    weighted_scatter,
)
from distkde._math.spatial import cells
from distkde._math.spatial.paging import floats_at
from distkde._math.spatial.terms import DISTANCE2, OFFSETS, SQUARED_WEIGHT, WEIGHT, Terms

TAIL_MASS = 0.02  # at most
_PRIOR_POINTS = 2  # for each axis: what the covariance is shrunk by


@in_both
def reach(dim: int) -> float:
    """In bandwidths."""
    return math.sqrt(7 + dim)


@helper
def log_tail(radius: float, mean_radius: float, neighbours: float, dim: int) -> float:
    """The neighbours lie within the radius, so this is below TAIL_MASS of a Cauchy KDE."""
    peak = (
        math.log(TAIL_MASS * neighbours) + math.lgamma((dim + 1) / 2) - dim * math.log(mean_radius)
    )
    return peak - (dim + 1) * math.log(math.sqrt(math.pi) * math.hypot(1, radius / mean_radius))


@helper
def fit(
    terms: Terms, count: int, x: Floats, h: float, dim: int, bounds: Floats, scratch: Scratch
) -> tuple[float, float, float]:
    """The log density in the terms' units, its variance, and the mean square off the manifold."""
    rows, d, long, short = terms.rows, len(x), scratch.long, scratch.short
    kernel, scatter, axes, matrix = long[KERNEL], scratch.scatter, scratch.axes, scratch.matrix
    set_kernel(rows[DISTANCE2], reach(dim), count, kernel)
    _tilt_cells(terms, count, d, h, scratch)
    multiply(kernel, rows[WEIGHT], count, long[FIRST])
    if not dot(kernel, rows[WEIGHT], count) > 0:
        return -math.inf, 1.0, math.inf
    mass = weighted_scatter(rows, d, long[FIRST], count, scratch)
    _add_spread_of_cells(terms, count, d, h, mass, scratch)
    leading_axes(scatter, d, dim, axes, short[SMALL_SPARE])

    # In the tangent space: the mean, and the covariance, shrunk toward that of a flat density.
    multiply(kernel, kernel, count, long[EXPECTED])
    trust = 1 / (
        1 + _PRIOR_POINTS * dim * dot(long[EXPECTED], rows[SQUARED_WEIGHT], count) / mass**2
    )
    mean, slope, image, thickness = short[SCORE], short[THETA], short[SMALL_SPARE], 0.0
    for axis in range(d):
        thickness += scatter[axis, axis] + short[MEAN, axis] ** 2
    for row in range(dim):
        mean[row] = 0
        for axis in range(d):
            mean[row] += axes[row, axis] * short[MEAN, axis]
            image[axis] = 0
            for other in range(d if dim < d else 0):
                image[axis] += scatter[axis, other] * axes[row, other]
        for column in range(row + 1):
            spread = 0.0 if dim < d else scatter[row, column]
            for axis in range(d if dim < d else 0):
                spread += image[axis] * axes[column, axis]
            matrix[row, column] = trust * spread + (1 - trust) / 2 * (row == column)
            thickness -= (spread + mean[row] ** 2) * (row == column)
        slope[row] = mean[row]
    factorise(matrix, dim)
    solve(matrix, dim, slope)
    log_density = math.log(mass) - dim / 2 * math.log(math.pi)
    for row in range(dim):
        log_density -= slope[row] * mean[row] / 2 + math.log(math.sqrt(2) * matrix[row, row])
    for axis in range(d):
        log_density -= _loss(
            (bounds[0, axis] - x[axis]) / h, (bounds[1, axis] - x[axis]) / h, trust
        )
    project(rows, d, dim, count, scratch)
    return log_density, _variance(rows, count, dim, mass, trust, scratch), thickness


@helper
def _loss(low: float, high: float, trust: float) -> float:
    """The log of what the fit makes of a density of 1 that ends at those offsets on one axis."""
    if low < -5 and high > 5:
        return 0.0
    low, high = max(low, -9.0), min(high, 9.0)
    mass = (math.erf(high) - math.erf(low)) / 2
    at_low, at_high = math.exp(-low * low), math.exp(-high * high)
    per_mass = 1 / (2 * math.sqrt(math.pi) * mass)
    mean = (at_low - at_high) * per_mass
    spread = 0.5 + trust * ((low * at_low - high * at_high) * per_mass - mean * mean)
    return math.log(mass) - mean * mean / (2 * spread) - math.log(2 * spread) / 2


@helper
def _variance(
    rows: Floats, count: int, dim: int, mass: float, trust: float, scratch: Scratch
) -> float:
    """From each term's influence through the mass, the mean and the covariance."""
    long, factor = scratch.long, scratch.matrix
    mean, slope, white = scratch.short[SCORE], scratch.short[THETA], scratch.short[STEP]
    mean_curvature = 0.0
    for index in range(count):
        along = distance2 = 0.0
        for row in range(dim):
            white[row] = centred = long[FEATURES + 1 + row, index] - mean[row]
            along += centred * slope[row]
            for column in range(row):
                white[row] -= factor[row, column] * white[column]
            white[row] /= factor[row, row]
            distance2 += white[row] ** 2
        curvature = trust * (along * along - distance2) / 2
        long[EXPECTED, index] = 1 - along + curvature
        mean_curvature += curvature * long[FIRST, index] / mass
    variance = 0.0
    for index in range(count):
        influence = long[KERNEL, index] * (long[EXPECTED, index] - mean_curvature) / mass
        variance += rows[SQUARED_WEIGHT, index] * influence**2
    return variance


@helper
def _tilt_cells(terms: Terms, count: int, d: int, h: float, scratch: Scratch) -> None:
    """To second order: a cell's mean kernel, and its centroid under that kernel."""
    (rows, addresses), pull = terms, scratch.short[SHIFT]
    for index in range(count if d <= cells.MOST_CELL_AXES else 0):
        if not addresses[index]:
            continue
        moments, power = floats_at(addresses[index], cells.moment_count(d)), 0.0
        for axis in range(d):
            pull[axis] = 0
            for other in range(d):
                spread = moments[cells.covariance_entry(d, axis, other)] / (h * h)
                pull[axis] += 2 * spread * rows[OFFSETS + other, index]
                power -= spread * (axis == other)
            power += pull[axis] * rows[OFFSETS + axis, index]
        for axis in range(d):
            rows[OFFSETS + axis, index] -= pull[axis]
        scratch.long[KERNEL, index] *= max(1 + power, 0.0)


@helper
def _add_spread_of_cells(
    terms: Terms, count: int, d: int, h: float, mass: float, scratch: Scratch
) -> None:
    for index in range(count if d <= cells.MOST_CELL_AXES else 0):
        if terms.addresses[index]:
            moments = floats_at(terms.addresses[index], cells.moment_count(d))
            share = scratch.long[FIRST, index] / (mass * h * h)
            for axis in range(d):
                for other in range(d):
                    scratch.scatter[axis, other] += (
                        share * moments[cells.covariance_entry(d, axis, other)]
                    )
