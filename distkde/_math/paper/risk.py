"""Choosing a bandwidth: the known variance, against a bias read from neighbouring bandwidths."""

import math
from typing import NamedTuple

import numpy as np

from distkde._math.jit import Floats
from distkde._math.measuring.scaling import Scaling

_STEP = math.sqrt(2)
_FEWEST_NEIGHBOURS = 10


class Risk(NamedTuple):
    """Root-mean-square errors, relative to the density's own root mean square."""

    bandwidths: Floats
    noise: Floats
    bias: Floats
    bandwidth: float


def candidates(scaling: Scaling) -> Floats:
    """Return the bandwidths to try.

    The first and the last serve only as neighbours of the others.
    """
    least = scaling.bandwidth_for(_FEWEST_NEIGHBOURS)
    count = max(math.floor(math.log(scaling.bandwidths[-1] / least, _STEP) + 0.1), 0) + 1
    return least * _STEP ** np.arange(-1, count + 1)


def weigh(
    bandwidths: Floats, density: Floats, variance: Floats, scaling: Scaling, dim: int
) -> Risk:
    """Return the errors of the bandwidths.

    `density` and `variance` are by bandwidth and pilot, and the variance is for unit weights.
    """
    shares = scaling.shares * scaling.is_ordinary
    square = np.maximum(density**2 @ shares, 1e-300)
    noise2 = variance @ shares * scaling.draw_weight / square
    inner = np.arange(1, len(bandwidths) - 1)

    def bias2(below: int, above: int, threshold: float) -> Floats:
        """Return the squared bias that, growing as h², explains the change beyond its noise."""
        widening, low, high = _STEP ** (below + above), inner - below, inner + above
        overlap = (2 / (1 + widening**2)) ** (dim / 2)
        by_noise = noise2[low] * (1 + widening**-dim - 2 * overlap)
        change = (density[high] - density[low]) ** 2 @ shares / square[low]
        return np.maximum(change - threshold * by_noise, 0) / (2.0**above - 2.0**-below) ** 2

    # Near edges the bias grows more slowly than h², so differences understate it: the factors.
    # The one-sided reading guards against a cliff just above, as where a kernel wraps a sphere.
    squared = np.minimum(3 * bias2(1, 1, threshold=3), 4 * bias2(1, 0, threshold=1))
    # Detail once smoothed away stays lost. Only the bias from a surface's thickness fades with h.
    grid = bandwidths[inner]
    is_thin = np.interp(np.log(grid), np.log(scaling.bandwidths), scaling.dims) <= dim + 0.03
    first = int(is_thin.argmax())
    squared[first:] = np.maximum.accumulate(squared[first:])

    fine = grid[0] * _STEP ** np.arange(0, len(grid) - 0.9, 0.25)
    log_noise2 = np.log(np.maximum(noise2[inner], 1e-300))
    noise = np.exp(np.interp(np.log(fine), np.log(grid), log_noise2) / 2)
    per_h2 = np.interp(np.log(fine), np.log(grid), np.sqrt(squared) * (grid[0] / grid) ** 2)
    bias = per_h2 * (fine / grid[0]) ** 2
    return Risk(fine, noise, bias, float(fine[np.argmin(noise**2 + bias**2)]))
