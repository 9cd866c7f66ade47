"""Whether distances between points mean more after whitening, and how to whiten."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from distkde._math import thresholds
from distkde._math.geometry import Geometry
from distkde._math.jit import Floats
from distkde._math.measuring import ties
from distkde._math.measuring.flatness import Flatness, distinct_places
from distkde._math.spatial.tree import WEIGHT

_COMPARED = 512


def by_covariance(records: Floats) -> Geometry | None:
    """Return the geometry that whitens, or None if a coordinate follows from the others."""
    covariance = central_moments(records[:, :WEIGHT], records[:, WEIGHT])[1]
    if not (spreads := np.sqrt(np.diag(covariance))).all():
        return None
    variances, axes = np.linalg.eigh(covariance / spreads / spreads[:, None])
    if not variances[0] > thresholds.LEAST_VARIANCE * variances[-1]:
        return None
    # The symmetric root keeps each of our axes as near to the user's as it can be.
    whitening = (axes / np.sqrt(variances)) @ axes.T
    return Geometry(spreads.tolist(), [None] * len(spreads), whitening.tolist())


def if_preferred(records: Floats) -> Geometry | None:
    """Return the whitening of columns that share no unit, if held-out points ask for it.

    It must not thicken a sheet.
    """
    places = distinct_places(records[records[:, WEIGHT] > 0])[:_COMPARED]
    count, d = places.shape
    if d == 1 or count < 10 * d or not (geometry := by_covariance(records)):
        return None
    centre, covariance = central_moments(places, np.ones(count))
    variances = np.linalg.eigvalsh(covariance)
    is_round = variances[-1] < thresholds.ELONGATED**2 * variances[0]
    # Noise around a manifold is alike in all the directions that leave it.
    is_noise = d > 2 and variances[1] < thresholds.ALIKE**2 * variances[0]
    is_rounding = variances[0] < _decimal_step(places) ** 2 / 6  # twice what that gives
    if is_round or is_noise or is_rounding:
        return None
    if any(map(ties.rounding_step, records[:, :WEIGHT].T)):  # whitening would hide the steps
        return None
    whitened = geometry.inward(places - centre)
    score = _held_out(whitened)
    gain = score - np.log(geometry.stretch(d) or 1) - _held_out(places - centre)
    if gain.mean() < thresholds.CLEAR_Z * gain.std() / np.sqrt(count):
        return None
    # Up to three columns may be a survey, which is thin too, but is not like a normal law.
    as_normal = -(np.square(whitened).sum(axis=1) + d * np.log(2 * np.pi)) / 2
    is_normal = as_normal.mean() > score.mean()
    is_solid = d > 3 and Flatness(whitened, np.zeros(d)).finest_dimension > 2 * d / 3
    return geometry if is_normal or is_solid else None


def _decimal_step(places: Floats) -> float:
    """Return the decimal step to which all values are written, if it is coarse enough to matter."""
    steps = (10.0**-digits for digits in range(9) if (places.round(digits) == places).all())
    return next(steps, 0.0)


def _held_out(places: Floats) -> Floats:
    """Return each point's log density under the best plain kernel estimate from the others."""
    (count, d), squares = places.shape, cdist(places, places, "sqeuclidean")
    np.fill_diagonal(squares, np.inf)
    nearest = squares.min(axis=1)
    scores = (
        logsumexp(-squares / h2, axis=1) - d / 2 * np.log(np.pi * h2) - np.log(count - 1)
        for h2 in np.median(nearest) * 2 / d * 3.0 ** np.arange(7)
    )
    return max(scores, key=np.mean)


def central_moments(places: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the mean and the covariance, without any points that are far enough to sway them."""
    offsets = abs(places - np.median(places, axis=0))
    reach = np.quantile(offsets, 0.9, axis=0, method="higher")
    is_near = ((offsets <= 10 * reach) | (reach == 0)).all(axis=1)
    is_near |= is_near.mean() < 1 / 2  # as where each point is far out in some column
    places, weights = places[is_near], weights[is_near] + 1e-300
    centre = places[0] + np.average(places - places[0], axis=0, weights=weights)
    return centre, ((places - centre).T * weights) @ (places - centre) / weights.sum()
