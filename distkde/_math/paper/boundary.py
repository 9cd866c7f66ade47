"""From the sums of pass 1 to the boundary, and from those of pass 2 to the densities."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import erf

from distkde._math.jit import Bools, Floats, inline, jit, signed
from distkde._math.jit.algebra import norm
from distkde._math.paper.kernel import Kernel
from distkde._math.paper.point_sums import NARROW, SUPPORTED, WIDE
from distkde._math.paper.sums import Cuts
from distkde._math.spatial.tangent import project

# Columns of the results, not yet divided by the kernel's volume. The direction takes the rest.
STANDARD, CORRECTED, CUT, DENSITY, STDERR, DISTANCE, INSIDE, DIRECTION = range(8)

_ROOT_PI = math.sqrt(math.pi)
_GUESS_STEP = 1 / 256
_roots = np.linspace(0, 9, 20001)
# The distance t at equal steps of √(log c).
_GUESSES = np.interp(np.arange(0, 8, _GUESS_STEP) ** 2, np.log1p(erf(_roots)) + _roots**2, _roots)


class Boundary(NamedTuple):
    offset: Floats  # v, in bandwidths
    cuts: Cuts


class Results(NamedTuple):
    columns: Floats
    boundary: Boundary | None = None


def by_name(results: Results, kernel: Kernel) -> dict[str, np.ndarray]:
    columns, per_volume = results.columns, 1 / kernel.volume
    return {
        "density": columns[:, DENSITY] * per_volume,
        "density_cut": columns[:, CUT] * per_volume,
        "density_corrected": columns[:, CORRECTED] * per_volume,
        "density_standard": columns[:, STANDARD] * per_volume,
        "stderr": columns[:, STDERR] * per_volume,
        "boundary_distance": columns[:, DISTANCE],
        "boundary_direction": columns[:, DIRECTION:],
        "inside": columns[:, INSIDE],
    }


def solve_boundary(moments: Floats, kernel: Kernel, ambient_dim: int) -> Boundary:
    """Return the boundary, from which the kernel's mean offset v points away (Berry and Sauer).

    A flat boundary t bandwidths away gives √π |v| = exp(−t²) / (1 + erf t), which is solved for t.
    """
    weight = moments[:, 0].copy()
    divisor = np.where(weight > 0, weight, 1.0)[:, None]
    offset = moments[:, 1 : 1 + ambient_dim] / divisor / kernel.bandwidth
    if kernel.projects(ambient_dim):
        covariances = np.empty((len(offset), ambient_dim, ambient_dim))
        _covariances(moments, offset, kernel.bandwidth, covariances)
        offset = project(offset, covariances, kernel.dim)
    cuts = Cuts(np.empty_like(offset), np.empty_like(weight), weight)
    _locate(offset, kernel.radius, cuts)
    return Boundary(offset, cuts)


def finish(boundary: Boundary, cut_sums: Floats, kernel: Kernel) -> Floats:
    """Return the columns of the results.

    Each cut sum is divided by its kernel's mass inside the boundary. Both then have a bias of first
    order, in the known ratio ρ, which (narrow − ρ wide) / (1 − ρ) cancels (Richardson).
    """
    results = np.zeros((len(cut_sums), DIRECTION + boundary.offset.shape[1]))
    results[:, DISTANCE] = boundary.cuts.distance * kernel.bandwidth
    results[:, DIRECTION:] = boundary.cuts.direction
    known = kernel.dim, kernel.ratio, kernel.radius, kernel.extrapolates
    _extrapolate(boundary.cuts, cut_sums, *known, results)
    return results


@jit
def _covariances(moments: Floats, offsets: Floats, bandwidth: float, covariances: Floats) -> None:
    d = offsets.shape[1]
    for index in range(len(moments)):
        offset, out = offsets[index], covariances[index]
        weight, lower = moments[index, 0], moments[index, 1 + d :]
        for axis in range(d):
            for other in range(axis + 1):
                mean = lower[axis * d + other] / weight / bandwidth**2 if weight > 0 else 0.0
                out[axis, other] = out[other, axis] = mean - offset[axis] * offset[other]


@inline
def _guess_distance(log_c: float) -> float:
    """Return the t with log1p(erf t) + t² = log c, to about 1e-5."""
    position = math.sqrt(log_c) / _GUESS_STEP
    if not position < len(_GUESSES) - 1:
        return math.sqrt(log_c - math.log(2))
    below = int(position)
    return _GUESSES[below] + (position - below) * (_GUESSES[below + 1] - _GUESSES[below])


@inline
def _solve_distance(length: float, refinements: int) -> float:
    log_c = -math.log(_ROOT_PI * length) if length > 0 else math.inf
    if log_c <= 0 or log_c == math.inf:
        return max(log_c, 0.0)
    t = _guess_distance(log_c)
    for _ in range(refinements):
        kept = 1 + math.erf(t)
        slope = 2 * math.exp(-t * t) / (_ROOT_PI * kept) + 2 * t
        t -= (math.log(kept) + t * t - log_c) / slope
    return max(t, 0.0)


@inline
def _locate_one(offset: Floats, radius: float, refinements: int, direction: Floats) -> float:
    """Set the direction, which may be `offset` itself, and return the distance in bandwidths."""
    length = norm(offset)
    t = min(_solve_distance(length, refinements), radius)
    scale = -1 / length if t < radius else 0.0
    for axis in range(len(offset)):
        direction[axis] = offset[axis] * scale + 0.0
    return t


@jit
def _locate(offset: Floats, radius: float, cuts: Cuts) -> None:
    for index in range(len(offset)):
        cuts.distance[index] = _locate_one(offset[index], radius, signed(2), cuts.direction[index])
        if not cuts.weight[index] > 0:
            cuts.distance[index] = math.nan
            for axis in range(offset.shape[1]):
                cuts.direction[index, axis] = math.nan


@jit
def complete_from_offsets(columns: Floats, which: Bools, bandwidth: float, radius: float) -> None:
    """Complete the interpolated rows, which hold the offset where the direction belongs."""
    for index in range(len(columns)):
        if which[index]:
            out = columns[index]
            t = _locate_one(out[DIRECTION:], radius, signed(0), out[DIRECTION:])
            out[CORRECTED] = _corrected(out[STANDARD], t, radius)
            out[DISTANCE], out[INSIDE] = t * bandwidth, 1


@inline
def _corrected(standard: float, t: float, radius: float) -> float:
    return standard / _share(t) if t < radius else standard


@inline
def _share(t: float) -> float:
    """Return the part of the kernel's mass that lies inside a flat boundary t bandwidths away."""
    return (1 + math.erf(t)) / 2


@jit
def _extrapolate(
    cuts: Cuts,
    cut_sums: Floats,
    dim: int,
    ratio: float,
    radius: float,
    uses_wide: bool,
    results: Floats,
) -> None:
    weight, distance, widening = cuts.weight, cuts.distance, ratio**dim
    # The products of the narrow and the wide kernel are Gaussians of these sharpnesses.
    both_narrow, mixed, both_wide = math.sqrt(2), math.sqrt(1 + ratio**-2), math.sqrt(2) / ratio
    for index in range(len(weight)):
        t, out = distance[index], results[index]
        if not weight[index] > 0:
            continue
        out[STANDARD] = weight[index]
        if t >= radius:
            out[CORRECTED] = out[CUT] = out[DENSITY] = weight[index]
            out[STDERR] = math.sqrt(weight[index] / both_narrow**dim)
            out[INSIDE] = 1
        elif cut_sums[index, SUPPORTED]:
            a, b = _share(t), _share(t / ratio)
            narrow = max(cut_sums[index, NARROW], 0.0) / a
            wide = cut_sums[index, WIDE] / (b * widening)
            rho = uses_wide * math.exp(-t * t * (1 - ratio**-2)) * b / (a * ratio)
            out[CORRECTED] = _corrected(weight[index], t, radius)
            out[CUT] = narrow
            out[DENSITY] = max((narrow - rho * wide) / (1 - rho), narrow / 4)
            first, second = 1 / (a * (1 - rho)), -rho / (b * widening * (1 - rho))
            spread = (
                first**2 * _share(t * both_narrow) / both_narrow**dim
                + 2 * first * second * _share(t * mixed) / mixed**dim
                + second**2 * _share(t * both_wide) / both_wide**dim
            )
            out[STDERR] = math.sqrt(out[DENSITY] * max(spread, 0.0))
            out[INSIDE] = 1
