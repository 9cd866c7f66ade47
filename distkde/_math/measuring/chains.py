"""Whether rows depend on those before them, and how many of them are worth one draw."""

import numpy as np
from scipy import fft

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
    screened = _standardised_ranks(values[:_SCREENED_ROWS], chains[moved][:_SCREENED_ROWS])
    least = thresholds.SURE_Z / np.sqrt(len(screened)) if is_sure else thresholds.MOST
    if (screened[1:] * screened[:-1]).mean(axis=0).max() < least:
        return 1.0
    ranks = _standardised_ranks(values, chains[moved])
    spectrum = abs(fft.rfft(ranks, 2 * fft.next_fast_len(len(ranks)), axis=0)) ** 2
    correlations = fft.irfft(spectrum, axis=0)[: len(ranks) // 2 * 2] / len(ranks)
    # The sums of pairs of lags are positive and fall, so all else in them is noise (Geyer, 1992).
    pairs = np.minimum.accumulate(correlations[::2] + correlations[1::2])
    times = 2 * np.maximum(pairs, 0).sum(axis=0) - 1
    slowest = np.argsort(-times)[:3]
    time = max(float(times[slowest[0]]), 1.0)
    if is_sure or _wanders(ranks[:, slowest], correlations[:, slowest[0]], time):
        return time * len(series) / len(values)
    return 1.0


def stride_for(rows_per_draw: float, rows: int) -> int:
    """Return the length of the runs of which tuning sees one row each. They are half a draw."""
    return max(round(min(rows_per_draw / 2, rows / thresholds.FEWEST_DRAWS)), 1)


def _standardised_ranks(values: Floats, chains: Ints) -> Floats:
    """Return the ranks in each column, less the mean of their chain, with a variance of 1."""
    ranks = np.column_stack([np.searchsorted(np.sort(each), each) for each in values.T]) * 1.0
    for own in np.split(ranks, np.flatnonzero(np.diff(chains)) + 1):
        own -= own.mean(axis=0)
    return ranks / (ranks.std(axis=0) + 1e-300)


def _wanders(ranks: Floats, correlations: Floats, time: float) -> bool:
    """Return whether the columns move as a chain does. The others describe the first and slowest.

    Sorted rows and scans drift one way, sweep to and fro, rest within a class, or jump.
    """
    rows, slowest = np.linspace(-1, 1, len(ranks)), ranks[:, 0]
    if len(ranks) < thresholds.FEWEST_CROSSINGS * time or correlations.min() < -thresholds.MOST:
        return False
    unexplained = rows - ranks @ np.linalg.lstsq(ranks, rows)[0]
    drifts = unexplained.var() < 2 * thresholds.FEW * rows.var()
    lags = 1, max(round(thresholds.FEW * time), 4)
    near, far = (np.quantile(abs(slowest[lag:] - slowest[:-lag]), 2 / 3) for lag in lags)
    rests = far < thresholds.ALIKE**2 * near
    # Jumps alone would give a mean square of 2 over the time.
    jumps = max(map(_mean_square_of_jumps, ranks.T)) * time > 2 * (thresholds.MOST + thresholds.FEW)
    return not (drifts or rests or jumps)


def _mean_square_of_jumps(column: Floats) -> float:
    """Return it for each row. The median of three rows keeps a jump, and drops the noise of one."""
    steps = abs(np.diff(np.median([column[:-2], column[1:-1], column[2:]], axis=0)))
    moves = abs(np.diff(column))
    usual = np.median(moves[moves > 0]) if moves.any() else 0.0
    return float(np.mean(np.square(steps) * (steps > max(1, thresholds.JUMP * usual))))
