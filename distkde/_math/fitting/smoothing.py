"""How much is smoothed at each place."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from distkde._math.jit import Floats, Table, in_both

# In place of the order of a polynomial: the fit without a support; no fit, but only its radius.
EVERYWHERE, RADIUS_ONLY = -1, -2
RULE = np.dtype(
    [
        ("order", np.int64),
        ("neighbours", float),
        ("adaptivity", float),
        ("mean_radius", float),
        ("curvature", float),
        # The kernel narrows until it holds so many neighbours, or has this `neighbour_distance`.
        ("narrowed_count", float),
        ("narrowed_distance", float),
        ("depth", float),  # behind an edge for which the fit without a support is corrected
    ]
)


class Smoothing(Protocol):
    def at(self, places: Floats) -> Table:
        """Return a `RULE` for each place."""


class Rule(NamedTuple):
    """A rule says how a place gets its bandwidth, and what is fitted there.

    With no `curvature` there is no slope either, and the fit is the ordinary kernel estimate.
    """

    order: int
    neighbours: float
    adaptivity: float
    mean_radius: float  # the geometric mean, over the cloud, of the distance to that neighbour
    curvature: float = 1.0  # without a support, the share of it that the fit keeps

    def at(self, places: Floats) -> Table:
        return np.array([(*self, math.inf, math.inf, math.inf)], RULE).repeat(len(places))


@in_both
def neighbour_distance(radius: float, dim: int) -> float:
    """Return the distance to the k-th neighbour in a uniform density, from `radius_holding` k.

    That sum weighs the points of a ball by 1 − d²/R², whose mean is 2 / (dim + 2).
    """
    return radius * (2 / (dim + 2)) ** (1 / dim)


@in_both
def bandwidths_per_distance(order: int, dim: int) -> float:
    return math.sqrt(2 / (dim + 2)) if order == EVERYWHERE else 0.7


@in_both
def bandwidth(rule: Rule, distance: float, dim: int) -> float:
    """Return h = c r̄ (r / r̄)^α, for the distance r to the neighbour and the adaptivity α.

    At α = 0 the bandwidth is fixed. At 1 each kernel holds the same number of points (Loftsgaarden
    and Quesenberry, 1965).
    """
    factor = bandwidths_per_distance(rule.order, dim)
    return factor * rule.mean_radius * (distance / rule.mean_radius) ** rule.adaptivity
