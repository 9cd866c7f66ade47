"""The covariance of a sample: how many directions it spans, and the matrix that whitens it."""

from functools import cached_property

import numpy as np

from distkde._math import thresholds
from distkde._math.jit import Bools, Floats

_MOST_DECIMALS = 8


class Covariance:
    """Each column is standardised first, so that nothing here depends on its unit."""

    def __init__(self, places: Floats, weights: Floats | None = None) -> None:
        self._places = places
        _, matrix = central_moments(places, np.ones(len(places)) if weights is None else weights)
        self.spreads = np.sqrt(np.diag(matrix))
        self.spreads[self.spreads == 0] = 1
        self._variances, self._axes = np.linalg.eigh(matrix / self.spreads / self.spreads[:, None])

    @cached_property
    def rank(self) -> int:
        """Return the number of columns, less the linear constraints among them.

        A constraint holds exactly, or as closely as the decimals that were written allow.
        """
        steps = np.array(list(map(_decimal_step, self._places.T))) / self.spreads
        # Rounding gives a variance of step² / 12, and twice that is allowed for.
        of_rounding = np.minimum(steps**2 @ self._axes**2 / 6, thresholds.RARE)
        return int(np.sum(self._variances > np.maximum(of_rounding, thresholds.LEAST_VARIANCE)))

    def within_span(self, places: Floats) -> Floats:
        """Return the places whitened, along only the `rank` directions that they fill."""
        filled = slice(len(self.spreads) - self.rank, None)
        return places / self.spreads @ self._axes[:, filled] / np.sqrt(self._variances[filled])

    @property
    def whitening(self) -> Floats:
        """Return the symmetric root, which keeps each axis as near to its column as it can be."""
        return (self._axes / np.sqrt(self._variances)) @ self._axes.T


def _decimal_step(values: Floats) -> float:
    """Return the decimal step to which all the values are written, or 0."""
    exact = (
        digits for digits in range(_MOST_DECIMALS + 1) if (values.round(digits) == values).all()
    )
    return 10.0 ** -next(exact, np.inf)


def are_central(places: Floats) -> Bools:
    """Return which places are not so far out that they would sway a covariance."""
    offsets = abs(places - np.median(places, axis=0))
    reach = np.quantile(offsets, 0.9, axis=0, method="higher")
    is_near = ((offsets <= 10 * reach) | (reach == 0)).all(axis=1)
    return is_near | (is_near.mean() < 1 / 2)  # as where each point is far out in some column


def central_moments(places: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the mean and the covariance of the places that `are_central`."""
    is_near = are_central(places)
    places, weights = places[is_near], weights[is_near] + 1e-300
    centre = places[0] + np.average(places - places[0], axis=0, weights=weights)
    return centre, ((places - centre).T * weights) @ (places - centre) / weights.sum()
