"""Whether rows depend on those before them, and how many of them are worth one draw."""

import numpy as np
import scipy

from distkde._math import thresholds
from distkde._math.jit import Floats, Ints

_SCREENED_ROWS = 4096


def rows_per_draw(series: Floats, chains: Ints, is_sure: bool) -> float:
    """Return the integrated autocorrelation time of the slowest column, or 1 if there is no chain.

    `series` has consecutive rows, and `chains` the number of each one's chain. Unless it `is_sure`
    that they are a chain, they must also wander as one does. Copies of a row are one draw anyway.
    """
    order = np.argsort(chains, kind="stable")
    moved = order[np.r_[True, np.diff(series[order], axis=0).any(axis=1)]]
    values = series[moved][:, np.ptp(series, axis=0) > 0]
    if len(values) < thresholds.FEWEST_DRAWS or not values.size:
        return 1.0
    groups = chains[moved]
    screened = _standardised_ranks(values[:_SCREENED_ROWS], groups[:_SCREENED_ROWS])
    by_lag = _correlations(screened)[: len(screened) // 2].max(axis=1)
    if not chains.any() and by_lag[1] < thresholds.MOST < by_lag[2:].max():
        # Chains take turns, as the walkers of an ensemble do when it is flattened.
        return rows_per_draw(series, np.arange(len(series)) % (2 + by_lag[2:].argmax()), is_sure)
    least = thresholds.SURE_Z / np.sqrt(len(screened)) if is_sure else thresholds.MOST
    if by_lag[1] < least:
        return 1.0
    correlations = _correlations(ranks := _standardised_ranks(values, groups))
    slowest = np.argsort(-(times := _times(correlations)))[:3]
    time = max(float(times[slowest[0]]), 1.0)
    if not (is_sure or _wanders(ranks[:, slowest], correlations[:, slowest[0]], time)):
        return 1.0
    if groups.any():
        # Short chains have means that differ by their memory, and animals may each have their own.
        # So the differences count as memory, up to three standard errors of a chain's mean.
        pooled = _times(_correlations(_standardised_ranks(values, 0 * groups))).max()
        explained = thresholds.SURE_Z**2 * time * len(np.unique(groups)) / len(values)
        time = float(np.clip(pooled, time, time * (1 + explained)))
    return time * len(series) / len(values)


def _times(correlations: Floats) -> Floats:
    """Return each column's integrated autocorrelation time.

    The sums of pairs of lags are positive and fall, so all else in them is noise (Geyer, 1992).
    """
    pairs = np.minimum.accumulate(correlations[::2] + correlations[1::2])
    return 2 * np.maximum(pairs, 0).sum(axis=0) - 1


def stride_for(rows_per_draw: float, rows: int) -> int:
    """Return the length of the runs of which tuning sees one row each. They are half a draw."""
    return max(round(min(rows_per_draw / 2, rows / thresholds.FEWEST_DRAWS)), 1)


def _correlations(ranks: Floats) -> Floats:
    """Return each column's autocorrelation, at an even number of lags from 0 on."""
    spectrum = abs(scipy.fft.rfft(ranks, 2 * scipy.fft.next_fast_len(len(ranks)), axis=0)) ** 2
    return scipy.fft.irfft(spectrum, axis=0)[: len(ranks) // 2 * 2] / len(ranks)


def _standardised_ranks(values: Floats, chains: Ints) -> Floats:
    """Return the ranks in each column, less the mean of their chain, with a variance of 1."""
    ranks = np.column_stack([np.searchsorted(np.sort(each), each) for each in values.T]) * 1.0
    for own in np.split(ranks, np.flatnonzero(np.diff(chains)) + 1):
        own -= own.mean(axis=0)
    return ranks / (ranks.std(axis=0) + 1e-300)


def _wanders(ranks: Floats, correlations: Floats, time: float) -> bool:
    """Return whether the columns move as a chain does. The others describe the first and slowest.

    Sorted rows and scans drift one way, sweep to and fro, rest within a class, or jump. The points
    of a curve glide along it.
    """
    rows, slowest = np.linspace(-1, 1, len(ranks)), ranks[:, 0]
    if len(ranks) < thresholds.FEWEST_CROSSINGS * time or correlations.min() < -thresholds.MOST:
        return False
    unexplained = rows - ranks @ np.linalg.lstsq(ranks, rows)[0]
    drifts = unexplained.var() < 2 * thresholds.FEW * rows.var()
    lags = 1, max(round(thresholds.FEW * time), 4)
    near, far = (np.quantile(abs(slowest[lag:] - slowest[:-lag]), 2 / 3) for lag in lags)
    is_class = near == 0 and len(np.unique(slowest)) < thresholds.FEW * len(ranks)
    rests = is_class or far < thresholds.ALIKE**2 * near
    # A random walk goes twice as far in four times as long, and a curve four times as far.
    short, long = (np.std(ranks[lag:] - ranks[:-lag]) for lag in lags[1] // 4 * np.array([1, 4]))
    glides = long > 4 * (1 - thresholds.FEW) * short and len(ranks) < thresholds.FEWEST_DRAWS * time
    # Jumps alone would give a mean square of 2 over the time.
    jumps = max(map(_mean_square_of_jumps, ranks.T)) * time > 2 * (thresholds.MOST + thresholds.FEW)
    return not (drifts or rests or glides or jumps)


def _mean_square_of_jumps(column: Floats) -> float:
    """Return it for each row. The median of three rows keeps a jump, and drops the noise of one."""
    steps = abs(np.diff(np.median([column[:-2], column[1:-1], column[2:]], axis=0)))
    moves = abs(np.diff(column))
    usual = np.median(moves[moves > 0]) if moves.any() else 0.0
    return float(np.mean(np.square(steps) * (steps > max(1, thresholds.JUMP * usual))))
