"""The warp asinh((x − c) / s) that makes a column likeliest as a normal law.

It is linear for a large s, and a logarithm for a c beside the values. It is smooth, and has an
inverse on the whole line.
"""

from collections.abc import Iterable

import numpy as np

from distkde._math import thresholds
from distkde._math.jit import Floats

_LEVELS = (np.arange(128) + 0.5) / 128
# The candidates for s, in interquartile ranges, and for how far c lies beyond either end, in
# distances from that end to the median.
_WIDTHS, _BEYOND = np.geomspace(1e-4, 10, 16), np.geomspace(1e-4, 3, 10)


def likeliest_warps(
    places: Floats, axes: Iterable[int], steps: Floats
) -> tuple[list[list[float]], float]:
    """Return the `Geometry.warps` for those axes that gain by one, and their gain in likelihood."""
    found = {at: _likeliest(np.unique(places[:, at]), steps[at]) for at in axes}
    least = thresholds.SLIGHT + 2 * thresholds.PRICE_OF_A_PARAMETER / len(places)
    warps = [[at, *warp] for at, (gain, *warp) in found.items() if gain > least]
    return warps, sum(gain for gain, *_ in found.values())


def _likeliest(values: Floats, step: float) -> list[float]:
    """Return the gain, c, s and k. The warp is nearly linear within a `step` of rounding.

    The search is on a grid, so that a change of unit changes nothing else.
    """
    low, *quantiles, high = np.quantile(values, [0, *_LEVELS, 1])
    x = np.array(quantiles)
    first, median, third = np.quantile(x, [0.25, 0.5, 0.75])
    if first == third:
        return [0.0]
    low, high = np.clip([low, high], 2 * x[0] - x[-1], 2 * x[-1] - x[0])  # in case of strays
    c = np.r_[x[4::8], low - (median - low) * _BEYOND, high + (high - median) * _BEYOND][:, None]
    s = np.maximum((third - first) * _WIDTHS, 2 * step)
    z = (x - c[..., None]) / s[:, None]
    losses = np.log(s * np.arcsinh(z).std(axis=2)) + np.log1p(z * z).mean(axis=2) / 2
    row, column = np.unravel_index(losses.round(9).argmin(), losses.shape)
    centre, width = float(c[row, 0]), float(s[column])
    gain = float(np.log(x.std()) - losses[row, column])
    return [gain, centre, width, float(np.hypot(width, median - centre))]
