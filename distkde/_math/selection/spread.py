"""The spread of a sample as a whole."""

import numpy as np

from distkde._math.jit import Floats


def central_moments(places: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The mean and the covariance, without any points that are far enough to sway them."""
    offsets = abs(places - np.median(places, axis=0))
    reach = np.quantile(offsets, 0.9, axis=0, method="higher")
    is_near = ((offsets <= 10 * reach) | (reach == 0)).all(axis=1)
    is_near |= is_near.mean() < 1 / 2  # as where each point is far out in some column
    places, weights = places[is_near], weights[is_near] + 1e-300
    centre = places[0] + np.average(places - places[0], axis=0, weights=weights)
    return centre, ((places - centre).T * weights) @ (places - centre) / weights.sum()
