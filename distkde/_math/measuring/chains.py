"""Whether the rows are a chain: each near the one before, though they keep coming back."""

import numpy as np
from scipy.spatial import cKDTree

from distkde._math import thresholds
from distkde._math.jit import Floats
from distkde._math.spatial.tree import ROW, WEIGHT

_PAIRS = 128  # so a correlation is known to 0.09
_LATER = 16  # in rows of the sample


def chain_correlation(sample: Floats) -> tuple[float, int] | None:
    """Return None unless the rows are a chain, and else the correlation and lag of close ones."""
    # Copies are already known to be one draw.
    sample = sample[np.unique(sample[:, :WEIGHT], axis=0, return_index=True)[1]]
    if len(sample) <= 2 * _PAIRS:
        return None
    sample = sample[np.argsort(sample[:, ROW])]
    from scipy import stats  # which takes half a second

    rows, ranks = sample[:, ROW], stats.rankdata(sample[:, :WEIGHT], axis=0)
    lags = np.diff(rows)
    pairs = np.flatnonzero(lags <= np.sort(lags)[_PAIRS])
    spreads = ranks.var(axis=0)
    moves = np.square(ranks[pairs + 1] - ranks[pairs])
    # Among tiles or classes that follow one another, a longer lag moves no further.
    later = np.median(np.square(ranks[_LATER:] - ranks[:-_LATER]), axis=0)
    fades = np.median(moves, axis=0) < (1 - thresholds.MOST) * later
    correlations = np.where(fades, 1 - moves.mean(axis=0) / (2 * spreads + 1e-300), 0)
    if correlations.max() < thresholds.MOST:
        return None
    plane = ranks[:, np.argsort(-correlations)[:2]]
    nearest = cKDTree(plane).query(plane, [2])[1][:, 0]
    stays = abs(rows[nearest] - rows) < thresholds.SLIGHT * np.ptp(rows)
    if stays.mean() > thresholds.MOST:
        return None
    return float(correlations.max()), int(np.median(lags[pairs]))
