"""What must be known of how the points were sampled, before their volumes are measured."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from distkde._math.jit import Floats
from distkde._math.likelihood.trials import trial_places
from distkde._math.likelihood.volumes.support import Support, usual_neighbours
from distkde._math.selection import thresholds
from distkde._math.selection.flatness import greatest_thickness, thickness
from distkde._math.selection.pilot import Pilot
from distkde._math.spatial.cloud import Cloud

_FEWEST_SITES = 100  # from fewer, a spread is too uncertain


def volume_neighbours(pilot: Pilot, dim: int) -> int:
    """The fewest with which most neighbourhoods are flat.

    Noise in many directions may keep any from being so. Then it is the flattest of those that are
    thin along each one, or else the usual number.
    """
    usual, places, thin = usual_neighbours(dim), trial_places(pilot), {}
    for count in (usual << doublings for doublings in range(7)):
        if dim == pilot.most_dim or count >= pilot.blocks.totals.count:
            break
        (shapes,) = pilot.shapes_around(places, [count])
        if (in_all := float(np.median(thickness(shapes, dim)))) <= thresholds.FLAT:
            return count
        if np.median(greatest_thickness(shapes, dim)) <= thresholds.FLAT:
            thin[count] = in_all
    return min(thin, key=thin.__getitem__, default=usual)


def unevenness(pilot: Pilot) -> float:
    """Of the sites' weights: Σw³ Σw / (Σw²)², which is 1 if they are equal.

    A region that happens to miss the heavy sites seems both too light and too sure of that. So the
    check takes its variance as this much larger.
    """
    weights = pilot.measure_around("tune-volumes", trial_places(pilot), _site_weights)
    weights = weights / (weights.max() or 1)
    return float(np.mean(weights**2) / weights.mean() ** 2) if np.ptp(weights) else 1.0


def _site_weights(cloud: Cloud, places: Floats) -> Floats:
    return cloud.nearest_others(places, 1).own_weight


class Sampling(NamedTuple):
    is_snapped: bool = False  # to sites whose weight is what fell in their Voronoi regions
    dispersion: float = 1.0  # see `Check`
    void_room: float | None = None  # see `Support`


def sampling_of(pilot: Pilot, support: Support) -> Sampling:
    places = np.unique(trial_places(pilot), axis=0)
    sites = pilot.measure_around("tune-volumes", places, support.measure)
    sites = sites[~sites["on_edge"] & np.isfinite(sites["radius"]) & (sites["weight"] > 0)]
    if len(sites) < _FEWEST_SITES:
        return Sampling()
    log_volumes = np.log(sites["volume"]) - support.dim * np.log(sites["radius"])
    if pilot.scaling.rows_at_a_site > 1 and np.ptp(sites["weight"]) and np.ptp(log_volumes):
        from scipy import stats  # which takes half a second

        z = stats.spearmanr(log_volumes, sites["weight"]).statistic * math.sqrt(len(sites))
        if z > thresholds.SNAPPED_Z:
            return Sampling(is_snapped=True)

    def over_usual(logs: Floats) -> float:
        spread = float(np.ptp(np.quantile(logs, [0.25, 0.75])) / (2 * ndtri(0.75)))
        return (spread / thresholds.VOLUME_SPREADS[support.dim - 1]) ** 2

    if over_usual(log_volumes) > thresholds.REGULAR:
        return Sampling()
    of_weight = over_usual(log_volumes - np.log(sites["weight"]))
    dispersion = np.clip(of_weight, thresholds.LEAST_DISPERSION, 1)
    median, decile = np.quantile(sites["room"], [0.5, 0.9])
    room = max(median + thresholds.VOID_SPREADS * (decile - median), thresholds.LEAST_VOID * median)
    return Sampling(False, float(dispersion), float(math.ceil(room)))
