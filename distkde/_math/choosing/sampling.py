"""What must be known of how the points were sampled, before their volumes are measured."""

import math
from dataclasses import replace

import numpy as np
import scipy
from scipy.spatial import cKDTree
from scipy.special import bdtr, ndtri, polygamma

from distkde._math import thresholds
from distkde._math.choosing.trials import PLACES
from distkde._math.jit import Floats
from distkde._math.likelihood.model import LikelihoodModel
from distkde._math.measuring import ties
from distkde._math.measuring.flatness import greatest_thickness, thickness
from distkde._math.measuring.pilot import Pilot
from distkde._math.spatial.tree import WEIGHT
from distkde._math.volumes.support import usual_neighbours
from distkde._settings import Settings

_FEWEST_SITES = 100  # from fewer, a spread is too uncertain
_MEASURED_SITES = 1600  # for a spread that is known to 6%
_LEAST_DISPERSION = 0.25


def from_ties(pilot: Pilot, dim: int) -> LikelihoodModel:
    """Return a model without smoothing or volumes, which knows what rows at one place mean."""
    scaling = pilot.scaling  # This refuses a cloud of one site.
    known = LikelihoodModel(dim, "found", 0, pilot.blocks.totals.typical_weight, 1.0)
    known = replace(known, bounds=pilot.bounds, circles=pilot.circles, heaps=pilot.heaps.tolist())
    known = replace(known, falls_off=not pilot.fills_its_space(dim), area=pilot.area)
    known = replace(known, on_globe=pilot.is_globe, sites_per_neighbour=_sites_per_draw(pilot))
    if not pilot.steps.any():
        return replace(known, merges_copies=True)
    origins = [] if pilot.circles else ties.commonest(pilot.weighty[:, :WEIGHT])
    known = replace(known, steps=pilot.steps.tolist(), marks=origins)
    is_tied = scaling.rows_at_a_site > thresholds.HISTOGRAM_ROWS
    are_draws = scaling.ties_are_rounding
    return replace(known, counts_ties=is_tied and are_draws, merges_copies=not are_draws)


def _sites_per_draw(pilot: Pilot) -> float:
    """Return how many neighbouring sites are worth one draw, if weights differ by decades.

    Otherwise it is 0. A kernel that counted weight would reach from a light part to a heavy one.
    """
    places, weights = (
        pilot.weighty[:, :WEIGHT],
        pilot.weighty[:, WEIGHT] / pilot.weighty[:, WEIGHT].max(),
    )
    if weights.min() > 1 / thresholds.WEIGHT_DECADES or len(places) < _FEWEST_SITES:
        return 0.0
    around = weights[cKDTree(places).query(places, thresholds.SMALLEST_REGION)[1]]
    means = around.mean(axis=1)
    light, heavy = np.quantile(means, [thresholds.FEW, 1 - thresholds.FEW])
    if heavy < thresholds.WEIGHT_DECADES * light:
        return 0.0
    return float(np.sum(np.square(around).mean(axis=1) / (means + 1e-300)) / means.sum())


def with_volumes(settings: Settings, pilot: Pilot, known: LikelihoodModel) -> LikelihoodModel:
    """Return the model with all that its volumes depend on, if it is to have any."""
    if known.dim > 3 or settings.support == "everywhere":
        return known
    known = replace(known, volume_neighbours=_volume_neighbours(pilot, known.dim))
    if known.counts_ties:
        return known
    found = _with_regularity(pilot, known)
    # Regular points show voids that are smaller than a brick, and snapped ones fill none evenly.
    has_bricks = found is known and known.dim == pilot.blocks.ambient_dim
    has_bricks &= settings.is_smoothing_open and settings.method != "exact"
    has_bricks &= pilot.blocks.totals.count >= thresholds.LARGE_CLOUD
    return replace(found, has_bricks=has_bricks)


def _volume_neighbours(pilot: Pilot, dim: int) -> int:
    """Return the fewest neighbours with which most neighbourhoods are flat.

    Noise in many directions may keep any from being so. Then it is the flattest of those that are
    thin along each one, or else the usual number.
    """
    usual, places, thin = usual_neighbours(dim), pilot.places(PLACES), {}
    # If all neighbours of a site lie on one side by chance, a false edge opens (Wendel, 1962).
    while pilot.blocks.totals.count * bdtr(dim - 1, usual - 1, 1 / 2) > thresholds.RARE:
        usual += 1
    for count in (usual << doublings for doublings in range(7)):
        if dim == pilot.most_dim or count >= pilot.blocks.totals.count:
            break
        (shapes,) = pilot.shapes_around(places, [count])
        if (in_all := float(np.median(thickness(shapes, dim)))) <= thresholds.FLAT:
            return count
        if np.median(greatest_thickness(shapes, dim)) <= thresholds.FLAT:
            thin[count] = in_all
    return min(thin, key=thin.__getitem__, default=usual)


def _with_regularity(pilot: Pilot, known: LikelihoodModel) -> LikelihoodModel:
    """Return the model with what the volumes of some sites say about the sampling.

    Tied rows may be events that were snapped to sites, and sites may be more regular than chance.
    """
    places = np.unique(pilot.places(_MEASURED_SITES), axis=0)
    sites = pilot.measure_around("tune-volumes", places, known.volumes.measure)
    sites = sites[~sites["on_edge"] & np.isfinite(sites["radius"]) & (sites["weight"] > 0)]
    if len(sites) < _FEWEST_SITES:
        return known
    log_volumes = np.log(sites["volume"]) - known.dim * np.log(sites["radius"])
    if pilot.scaling.rows_at_a_site > 1 and np.ptp(sites["weight"]) and np.ptp(log_volumes):
        correlation = scipy.stats.spearmanr(log_volumes, sites["weight"]).statistic
        if correlation * math.sqrt(min(len(sites), PLACES)) > thresholds.SURE_Z:
            # Each row adds precision, but a site is the finest detail.
            return replace(known, merges_copies=False, typical_weight=pilot.scaling.draw_weight)

    def over_usual(logs: Floats) -> float:
        # Among random points, a volume has about a gamma law of this shape (Ferenc and Néda, 2007).
        shape = (3 * known.dim + 1) / 2
        spread = np.ptp(np.quantile(logs, [0.25, 0.75])) / (2 * ndtri(0.75))
        return float(spread**2 / polygamma(1, shape))

    if over_usual(log_volumes) > thresholds.REGULAR:
        return known
    of_weight = over_usual(log_volumes - np.log(sites["weight"]))
    dispersion = np.clip(of_weight, _LEAST_DISPERSION, 1)
    median, decile = np.quantile(sites["room"], [0.5, 0.9])
    room = max(median + thresholds.VOID_SPREADS * (decile - median), thresholds.LEAST_VOID * median)
    return replace(known, dispersion=float(dispersion), void_room=float(math.ceil(room)))
