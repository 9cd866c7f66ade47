"""The fit without a support. Its integrals run over all space, so it has a closed form."""

import math

from distkde._math import thresholds
from distkde._math.fitting import in_area
from distkde._math.fitting.scratch import Limits, Scratch, project, set_kernel, set_scatter
from distkde._math.jit import Axes, Floats, helper, inline
from distkde._math.jit.algebra import dot, factorise, gram, inner, multiply, solve
from distkde._math.jit.pointers import floats_at
from distkde._math.jit.simd import DOUBLES, clip, load, sqrt, store, total, zeros
from distkde._math.spatial.moments import MOST_CELL_AXES, covariance_entry, moment_count
from distkde._math.spatial.tangent import leading_axes
from distkde._math.spatial.terms import Terms

_AT_QUERY = 1e-12  # a squared distance, in bandwidths


@inline
def reach(dim: int) -> float:
    """Return how far the kernel reaches, in bandwidths."""
    return math.sqrt(7 + dim)


@helper
def fit(
    coordinates: Axes,
    terms: Terms,
    count: int,
    x: Floats,
    h: float,
    dim: int,
    curvature: float,
    depth: float,
    limits: Limits,
    scratch: Scratch,
) -> tuple[float, float, float, float]:
    """Return the log density in the terms' units, its variance, the thickness and the excess.

    A log-quadratic times a Gaussian kernel is a Gaussian, so local likelihood only matches moments
    (Hjort and Jones, 1996). With the kernel-weighted mean v and covariance C of the offsets in the
    tangent space,

        density = Σ kᵢ wᵢ / π^(dim/2) · exp(−v · C⁻¹v / 2) / √det(2C)

    C is shrunk toward I/2, which a flat density gives, and keeps only the share `trust`: at
    most `curvature`, and less with few points. Near a bound, an outline or an edge at that `depth`,
    it is divided by the same fit to a density of 1 that ends there.
    """
    d, kernel, weighted = len(coordinates), scratch.kernel, scratch.weighted
    bounds, outline = limits.bounds, limits.outline
    set_kernel(terms.distance2, reach(dim), count, kernel)
    if d <= MOST_CELL_AXES:
        _average_over_cells(d, terms, count, h, kernel, scratch.shift)
    multiply(kernel, terms.weight, count, weighted)
    mass = dot(kernel, terms.weight, count)
    if not mass > 0:
        return -math.inf, 1.0, math.inf, 0.0
    thickness, across = _set_tangent_space(
        d, terms, count, x, h, dim, mass, limits.on_globe, scratch
    )
    if limits.falls_off:
        _unbend(terms, count, dim, mass, scratch)
        multiply(kernel, terms.weight, count, weighted)
        mass = dot(kernel, terms.weight, count)
    multiply(kernel, kernel, count, scratch.product)
    per_point = dot(scratch.product, terms.squared_weight, count) / mass**2
    trust = curvature / (1 + thresholds.PRIOR_POINTS * dim * per_point)

    mean, slope, covariance = scratch.tangent_mean, scratch.slope, scratch.factor
    _set_tangent_moments(d, terms, count, h, dim, mass, scratch)
    for row in range(dim):
        slope[row] = mean[row] * (trust > 0)
        for column in range(row + 1):
            covariance[row, column] *= trust
        covariance[row, row] += (1 - trust) / 2
    along = inner(mean, mean, dim)
    # The tangent space may be tilted, and from few points it is hardly known.
    usual = thresholds.SURE_Z**2 * max(thickness, 0.0) + thresholds.TILT**2 * (along + 0.01)
    excess = math.sqrt(across / (usual + (dim * per_point) ** 2))
    factorise(covariance, dim)
    solve(covariance, dim, slope)
    log_density = math.log(mass) - dim / 2 * math.log(math.pi) - inner(slope, mean, dim) / 2
    for row in range(dim):
        log_density -= math.log(math.sqrt(2) * covariance[row, row])
    by_bounds, by_edge = 0.0, _log_fit_of_uniform(-math.inf, max(depth / h, 0.0), trust)
    for axis in range(d):
        low, high = (bounds[0, axis] - x[axis]) / h, (bounds[1, axis] - x[axis]) / h
        by_bounds += _log_fit_of_uniform(low, high, trust)
    log_density -= by_edge if abs(by_edge) > abs(by_bounds) else by_bounds  # They may be one edge.
    excess = max(excess, -depth / (thresholds.SLIGHT * h))
    if len(outline.links):
        log_density -= in_area.log_fit_of_uniform(outline, x, scratch.axes, h, trust, scratch.edges)
    variance = _variance(terms, count, mean[:dim], mass, trust, scratch)
    return log_density, variance, thickness + across, excess


@inline
def _set_tangent_space(
    d: int,
    terms: Terms,
    count: int,
    x: Floats,
    h: float,
    dim: int,
    mass: float,
    on_globe: bool,
    scratch: Scratch,
) -> tuple[float, float]:
    """Set the axes of the tangent space, and the offsets along them as features.

    Returns the terms' mean square offset from it, and the query's squared offset.
    """
    scatter, axes = scratch.scatter, scratch.axes
    thickness = across = 0.0
    if dim < d:
        set_scatter(terms.offsets, count, mass, scratch)
        _add_scatter_within_cells(d, terms, count, scratch.weighted, mass * h * h, scatter)
    if on_globe:  # Its tangent plane is known, which a few neighbours or a line would not show.
        for axis in range(d):
            for other in range(d):
                scratch.curvature[axis, other] = (axis == other) - x[axis] * x[other] / inner(
                    x, x, d
                )
    leading_axes(scratch.curvature if on_globe else scatter, dim, axes, scratch.image)
    project(terms.offsets, axes, dim, count, scratch.features)
    if dim < d:
        across = inner(scratch.mean, scratch.mean, d)
        for axis in range(d):
            thickness += scatter[axis, axis]
        for row in range(dim):
            thickness -= _between(scatter, axes[row], axes[row])
            across -= inner(axes[row], scratch.mean, d) ** 2
    return thickness, max(across, 0.0)


@inline
def _unbend(terms: Terms, count: int, dim: int, mass: float, scratch: Scratch) -> None:
    """Lay the terms out in the tangent space, where the closed form needs a Gaussian kernel.

    Where an offset across it comes from a bend, the term moves outward to its true distance; its
    shadow alone would crowd the others. An offset n from noise has lowered the kernel by exp(−n²).
    The first terms of the series of exp(n²) undo that, and still keep another fold out.
    """
    features, across = scratch.features, scratch.residual
    for at in range(0, count, DOUBLES):
        square = load(terms.distance2, at)
        for row in range(dim):
            offset = load(features[1 + row], at)
            square -= offset * offset
        store(across, at, clip(square, 0.0, math.inf))
    noise2 = _noise_across(terms, count, across, mass, scratch)
    for at in range(0, count, DOUBLES):
        square = load(across, at)
        noise, along = clip(square, 0.0, noise2), load(terms.distance2, at) - square
        stretch = sqrt((square - noise) / clip(along, _AT_QUERY, math.inf) + 1.0)
        for row in range(dim):
            store(features[1 + row], at, load(features[1 + row], at) * stretch)
        store(scratch.kernel, at, load(scratch.kernel, at) * ((noise * 0.5 + 1.0) * noise + 1.0))


@inline
def _noise_across(terms: Terms, count: int, across: Floats, mass: float, scratch: Scratch) -> float:
    """Return the mean square of the noise across the manifold.

    The square of an offset from a bend grows as the distance to the fourth, so a regression tells
    the two apart.
    """
    weighted, fourth, product = scratch.weighted, scratch.leverage, scratch.product
    multiply(terms.distance2, terms.distance2, count, fourth)
    multiply(fourth, weighted, count, product)
    usual_fourth, usual = dot(fourth, weighted, count) / mass, dot(across, weighted, count) / mass
    covariance = dot(product, across, count) / mass - usual_fourth * usual
    variance = dot(product, fourth, count) / mass - usual_fourth**2
    slope = max(covariance, 0.0) / max(variance, _AT_QUERY)
    return max(usual - slope * usual_fourth, 0.0)


@inline
def _set_tangent_moments(
    d: int, terms: Terms, count: int, h: float, dim: int, mass: float, scratch: Scratch
) -> None:
    """Set the features' mean, and their covariance in the lower triangle of `scratch.factor`."""
    mean, covariance = scratch.tangent_mean, scratch.factor
    along, within = scratch.features[1:], scratch.scatter
    gram(along, dim, scratch.weighted, count, scratch.product, covariance)
    for axis in range(d):
        for other in range(d):
            within[axis, other] = 0
    has_cells = _add_scatter_within_cells(d, terms, count, scratch.weighted, mass * h * h, within)
    for row in range(dim):
        mean[row] = dot(scratch.weighted, along[row], count) / mass
        for column in range(row + 1):
            covariance[row, column] = covariance[row, column] / mass - mean[row] * mean[column]
            if has_cells:
                covariance[row, column] += _between(within, scratch.axes[row], scratch.axes[column])


@helper
def _between(matrix: Floats, left: Floats, right: Floats) -> float:
    summed = 0.0
    for axis in range(len(matrix)):
        summed += left[axis] * inner(matrix[axis], right, len(matrix))
    return summed


@helper
def add_tail(
    log_density: float, variance: float, distance: float, scale: float, count: float, dim: int
) -> tuple[float, float]:
    """Return the log density and its variance, with a Cauchy kernel added for `count` points.

    All the neighbours are nearer than that, so the tail has less than `TAIL_MASS` of the mass.
    """
    tail = math.log(thresholds.TAIL_MASS * count) + math.lgamma((dim + 1) / 2)
    tail -= dim * math.log(scale)
    tail -= (dim + 1) * math.log(math.sqrt(math.pi) * math.hypot(1, distance / scale))
    both = max(log_density, tail) + math.log1p(math.exp(-abs(log_density - tail)))
    return both, 1 + math.exp(log_density - both) * (variance - 1)


@helper
def _log_fit_of_uniform(low: float, high: float, trust: float) -> float:
    """Return the log of the fit to a density of 1 that ends at those offsets along one axis."""
    if low < -5 and high > 5:
        return 0.0
    low, high = max(low, -9.0), min(high, 9.0)
    mass = (math.erf(high) - math.erf(low)) / 2
    at_low, at_high = math.exp(-low * low), math.exp(-high * high)
    per_mass = 1 / (2 * math.sqrt(math.pi) * mass)
    mean = (at_low - at_high) * per_mass
    spread = 0.5 + trust * ((low * at_low - high * at_high) * per_mass - mean * mean)
    return math.log(mass) - (trust > 0) * mean * mean / (2 * spread) - math.log(2 * spread) / 2


@inline
def _variance(
    terms: Terms, count: int, mean: Floats, mass: float, trust: float, scratch: Scratch
) -> float:
    """Return the variance of the log density, by the delta method.

    Each term has leverage through the mass, the mean and the covariance.
    """
    factor, features, leverage = scratch.factor, scratch.features, scratch.leverage
    through_covariance = zeros(leverage)
    for at in range(0, count, DOUBLES):
        along = distance2 = zeros(leverage)
        for row in range(len(mean)):  # which whitens the features in place
            offset = load(features[1 + row], at) - mean[row]
            along += offset * scratch.slope[row]
            for column in range(row):
                offset -= load(features[1 + column], at) * factor[row, column]
            offset *= 1 / factor[row, row]
            store(features[1 + row], at, offset)
            distance2 += offset * offset
        own = (along * along - distance2) * (trust / 2)
        store(leverage, at, 1.0 - along + own)
        through_covariance += own * load(scratch.weighted, at)
    usual, variance = total(through_covariance) / mass, zeros(leverage)
    for at in range(0, count, DOUBLES):
        change = load(scratch.kernel, at) * (load(leverage, at) - usual) * (1 / mass)
        variance += load(terms.squared_weight, at) * change * change
    return total(variance)


@inline
def _average_over_cells(
    d: int, terms: Terms, count: int, h: float, kernel: Floats, shift: Floats
) -> None:
    """Average the kernel over each cell, to second order in its covariance C at the offset u.

    Its mean kernel is k (1 + 2 uᵀCu − tr C), and its centroid under that kernel is u − 2Cu.
    """
    offsets = terms.offsets
    for index in range(count):
        if not terms.cell[index]:
            continue
        moments, gain = floats_at(terms.cell[index], moment_count(d)), 0.0
        for axis in range(d):
            shift[axis] = 0
            for other in range(d):
                covariance = moments[covariance_entry(d, axis, other)] / (h * h)
                shift[axis] += 2 * covariance * offsets[other, index]
            gain -= moments[covariance_entry(d, axis, axis)] / (h * h)
            gain += shift[axis] * offsets[axis, index]
        terms.distance2[index] = 0
        for axis in range(d):
            offsets[axis, index] -= shift[axis]
            terms.distance2[index] += offsets[axis, index] ** 2
        kernel[index] *= max(1 + gain, 0.0)


@inline
def _add_scatter_within_cells(
    d: int, terms: Terms, count: int, weights: Floats, unit: float, scatter: Floats
) -> bool:
    """Add the covariances within cells to `scatter`, and return whether there were any cells."""
    has_cells = False
    for index in range(count if d <= MOST_CELL_AXES else 0):
        if terms.cell[index]:
            has_cells = True
            moments, share = floats_at(terms.cell[index], moment_count(d)), weights[index] / unit
            for axis in range(d):
                for other in range(d):
                    scatter[axis, other] += share * moments[covariance_entry(d, axis, other)]
    return has_cells
