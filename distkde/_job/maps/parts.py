"""The parts of a cloud that lie far apart, such as distant tiles or an outlier.

A *piece* is a row: the lower ends of a box, its upper ends, its points and their weight. The box
is in our coordinates, and may have more columns after those.
"""

import numpy as np

from distkde._math.jit import Floats

POINTS, WEIGHT = -2, -1
# Parts of fewer points are outliers, if they have less than this share of the weight in all.
_FEWEST_IN_A_PART, _MOST_OUTLYING = 16, 0.01


def as_piece(columns: Floats, weights: Floats) -> Floats:
    return np.r_[columns.min(axis=0), columns.max(axis=0), len(columns), weights.sum()]


def box_of(pieces: Floats) -> Floats:
    """Return the lower and the upper corner of the box around the pieces, as two rows."""
    low, high = np.split(pieces[:, :POINTS], 2, axis=1)
    return np.array([low.min(axis=0), high.max(axis=0)])


def joined(pieces: Floats, axes: int, gap: float) -> Floats:
    """Return one piece for each group that such a gap, along one of the first axes, sets apart."""
    parts, waiting, upper = [], [pieces], pieces.shape[1] // 2 - 1
    while waiting:
        group = waiting.pop()
        for axis in range(axes):
            group = group[np.argsort(group[:, axis])]
            ends = np.maximum.accumulate(group[:-1, upper + axis])
            if len(cuts := np.flatnonzero(group[1:, axis] - ends > gap)):
                waiting += np.split(group, cuts + 1)
                break
        else:
            parts.append(np.r_[box_of(group).ravel(), group[:, POINTS:].sum(axis=0)])
    return np.array(parts)


def without_outliers(parts: Floats) -> Floats:
    """Return the parts but for tiny ones, and but for single places, such as failed geocodes."""
    is_spread = np.ptp(parts[:, :POINTS].reshape(len(parts), 2, -1), axis=1).any(axis=1)
    if (is_spread & (parts[:, POINTS] >= _FEWEST_IN_A_PART)).any():
        parts = parts[is_spread | (parts[:, POINTS] < _FEWEST_IN_A_PART)]
    weights, is_small = parts[:, WEIGHT], parts[:, POINTS] < _FEWEST_IN_A_PART
    return parts[~is_small] if weights[is_small].sum() < _MOST_OUTLYING * weights.sum() else parts
