"""What the two methods take, and which to use."""

import numpy as np
from scipy.spatial.distance import pdist

from distkde._log import log
from distkde._math.estimator import Forecast
from distkde._math.jit import Floats
from distkde._math.paper.kernel import Kernel
from distkde._math.spatial.moments import MOST_CELL_AXES
from distkde._math.spatial.tree import WEIGHT, ambient_dim_of
from distkde._settings import AUTO

# Rough costs on one core.
_SECONDS_PER_PAIR = 2e-9
_SECONDS_PER_POINT = 1.5e-6
_CELLS_IN_REACH = 3000
_BREAK_EVEN_NEIGHBOURS = 4000
_CROWDED = 20_000


def _mean_neighbours(sample: Floats, points: int, reach: float) -> float:
    """Return the mean number of points within reach, from a random sample of records.

    It errs upward where the sample is too thin to tell.
    """
    distances = pdist(sample[: 512 if points < 2e6 else None, :WEIGHT])
    return points * min((np.count_nonzero(distances <= reach) + 1) / max(len(distances), 1), 1)


def forecast(kernel: Kernel, sample: Floats, points: int, queries: int) -> Forecast:
    d, neighbours = ambient_dim_of(sample), _mean_neighbours(sample, points, kernel.reach)
    pairs, remedy = queries * neighbours, None
    if kernel.is_fast:
        # Where points are crowded, most queries are interpolated and sum nothing.
        summing = min(max(_CROWDED / max(neighbours, 1), 0.1), 1)
        pairs = queries * summing * min(neighbours, _CELLS_IN_REACH * 2 ** max(d - 2, 0))
    else:
        remedy = "a smaller bandwidth"
        if d <= MOST_CELL_AXES:
            remedy = f"--method fast (method='fast'), {remedy}"
    seconds = pairs * _SECONDS_PER_PAIR * (1 + d / 8) + queries * _SECONDS_PER_POINT
    return Forecast(pairs, seconds, remedy)


def choose_method(asked: str, kernel: Kernel, sample: Floats, points: int, queries: int) -> str:
    if ambient_dim_of(sample) > MOST_CELL_AXES:
        if asked == "fast":
            log.info(
                f"The fast method takes at most {MOST_CELL_AXES} coordinates, so the exact one is "
                "used"
            )
        return "exact"
    if asked != AUTO:
        return asked
    method = "fast" if is_fast_quicker(kernel, sample, points, queries) else "exact"
    log.debug("Method: %s, for the paper's estimator", method)
    return method


def is_fast_quicker(kernel: Kernel, sample: Floats, points: int, queries: int) -> bool:
    """Return whether the fast method pays. A very short job is not worth approximating."""
    neighbours = _mean_neighbours(sample, points, kernel.reach)
    return neighbours > _BREAK_EVEN_NEIGHBOURS and queries * neighbours > 2e8
