"""Freeing the components of a plain mixture, to be flat or to rise toward an edge.

Points are compared with the prediction only where the support is sure, so nothing has to fall off.
"""

from dataclasses import dataclass

import numpy as np
import scipy
from scipy.special import expit

from distkde._math import thresholds
from distkde._math.jit import Floats
from distkde._math.mixture.quadratics import to_shares

_MOST_STEPS, _SETTLED = 60, 0.002  # the latter is a step's gain, for each parameter


@dataclass(frozen=True)
class AgainstDummies:
    """Logistic regression of points against dummies of a known law (Baddeley and others, 2014)."""

    weights: Floats
    is_point: Floats
    log_dummies: Floats  # per unit volume

    def __call__(self, logs: Floats) -> tuple[float, Floats]:
        """Return the negative log likelihood of those log draws per unit volume, and its slopes."""
        odds = logs - self.log_dummies
        lesser = np.exp(-abs(odds))  # of the odds for and against
        losses = np.maximum(odds, 0) + np.log1p(lesser) - self.is_point * odds
        chances = np.where(odds > 0, 1, lesser) / (1 + lesser)
        return float(self.weights @ losses), self.weights * (chances - self.is_point)

    def part(self, rows: slice) -> "AgainstDummies":
        return AgainstDummies(self.weights[rows], self.is_point[rows], self.log_dummies[rows])

    def curvature(self, logs: Floats) -> Floats:
        chances = expit(logs - self.log_dummies)
        return self.weights * chances * (1 - chances)


def refitted(
    start: Floats, batches: list[tuple[Floats, AgainstDummies]]
) -> tuple[Floats, float, float]:
    """Return the coefficients that fit those batches best, their loss, and that of the `start`."""
    information, before = np.zeros((*start.shape, start.shape[1])), 0.0
    for features, part in batches:
        shares = start @ features
        logs = to_shares(shares)
        before += part(logs)[0]
        information += [(features * each) @ features.T for each in shares * part.curvature(logs)]
    # In units of their standard errors all coefficients are alike, and few steps are needed.
    strengths, directions = np.linalg.eigh(information)
    units = directions / np.sqrt(np.maximum(strengths, 1e-13 * strengths[:, -1:] + 1e-9))[:, None]
    stiffness = thresholds.PRIOR_POINTS / (information[:, :1, 0] + 1e-9)

    def coefficients(moves: Floats) -> Floats:
        return start + np.einsum("cij,cj->ci", units, moves.reshape(start.shape))

    def penalised(moves: Floats) -> tuple[float, Floats]:
        moved, value, slopes = coefficients(moves), 0.0, np.zeros(start.shape)
        for features, part in batches:
            shares = moved @ features
            own, by_log = part(to_shares(shares))
            value += own
            slopes += np.multiply(shares, by_log, out=shares) @ features.T
        pulls = stiffness * moves.reshape(start.shape)
        slopes = np.einsum("cij,ci->cj", units, slopes)
        return value + float(pulls.ravel() @ moves) / 2, (slopes + pulls).ravel()

    tolerance = _SETTLED * start.size / max(abs(before), 1)
    options = {"maxiter": _MOST_STEPS, "ftol": tolerance}
    found = scipy.optimize.minimize(
        penalised, np.zeros(start.size), jac=True, method="L-BFGS-B", options=options
    )
    return coefficients(found.x), float(found.fun), before
