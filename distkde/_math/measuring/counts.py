"""Whether the weight in a region disagrees with what an estimate predicts for it."""

import math

import numpy as np

from distkde._math import thresholds
from distkde._math.jit import Floats, Table, inline

COUNTED = np.dtype([("log_density", float), ("variance", float)])


def z_scores(
    counted: Table, estimate: Table, dispersion: float = 1.0, least: float = thresholds.SLIGHT
) -> Floats:
    """Return the z-scores of counts against an estimate.

    Both have the fields of `COUNTED`, and the noise that they share is no difference.
    """
    variance = np.maximum(counted["variance"] - estimate["variance"], counted["variance"] / 2)
    log_ratio = counted["log_density"] - estimate["log_density"]
    z = log_ratio / np.sqrt(dispersion * variance + 1e-100)
    return np.where(abs(log_ratio) > least, z, 0)


@inline
def deviance(count: float, expected: float) -> float:
    """Return the deviance of a Poisson count above 0. It is about the square of a z-score."""
    return 2 * (count * math.log(count / expected) - count + expected)


def critical_z(points: float, count: Floats | float) -> Floats:
    """Return the z at which a region fails. By chance the largest is about √(2 log regions)."""
    return np.sqrt(2 * np.log(np.maximum(points / count, 1))) + thresholds.FAILING_MARGIN
