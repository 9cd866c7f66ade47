"""Whether bare columns that look flat are a manifold, or only differ in their units."""

import math

import numpy as np
from scipy.spatial import cKDTree

from distkde._math import thresholds
from distkde._math.geometry import Geometry
from distkde._math.jit import Floats
from distkde._math.measuring.flatness import Flatness
from distkde._math.measuring.held_out import COMPARED, NEIGHBOURS, held_out
from distkde._math.measuring.warps import likeliest_warps
from distkde._math.measuring.whitening import Covariance, are_central


def is_survey(sites: Floats) -> bool:
    """Return whether a surface's plan is that of a scan: about as wide as long, or evenly filled.

    Two measurements in large units make a surface too, but are seldom either.
    """
    _, across, along = np.sort(Covariance(sites).spreads)
    radii = cKDTree(sites).query(sites[:COMPARED], [min(NEIGHBOURS, len(sites))])[0]
    usual, sparse = np.quantile(radii, [0.5, 1 - thresholds.FEW])
    return bool(along < thresholds.ELONGATED * across or sparse < thresholds.ALIKE**2 * usual)


def is_manifold(places: Floats, dim: int) -> bool:
    """Return whether the places are flat at `dim` for another reason than their units."""
    count, d = (sites := places[are_central(places)]).shape
    if count <= d or not Flatness(sites, np.zeros(d)).is_flat(dim):
        return count <= d
    components, spreads, _ = np.linalg.svd(sites - sites.mean(axis=0), full_matrices=False)
    whitened, spreads = components[:, : dim + 1] * math.sqrt(count), spreads / math.sqrt(count)
    # Beyond `dim` it may spread too widely for units to explain that, or not at all.
    if not spreads[0] / thresholds.MOST_UNLIKE < spreads[dim] < spreads[0] / thresholds.ELONGATED:
        return True
    if Covariance(sites).rank == dim or _is_noise(sites, spreads[max(dim, d // 4) :]):
        return True
    # A curved one stays flat when the direction in which it bends is made as wide as the others.
    warps = likeliest_warps(whitened, range(dim + 1), steps := np.zeros(dim + 1))[0]
    warped = Geometry(warps=warps).warped(whitened)
    if Flatness(warped / warped.std(axis=0), steps).is_flat(dim, thresholds.SHARE_MARGIN):
        return True
    # A straight one stays flat when it is standardised. So do columns that are tightly correlated,
    # but those are a normal law as a whole, or else their residual is none.
    as_normal = -(np.square(some := whitened[:COMPARED]) + math.log(2 * math.pi)).sum(axis=1) / 2
    is_normal = as_normal.mean() > held_out(Geometry(), some, dim + 1).mean()
    is_correlated = is_normal or any(axis == dim for axis, *_ in warps)
    return not is_correlated and Flatness(
        sites / sites.std(axis=0).clip(1e-300), np.zeros(d)
    ).is_flat(dim)


def _is_noise(sites: Floats, thinnest: Floats) -> bool:
    """Return whether the spreads in the thinnest directions are alike, as far as a sample shows.

    A few small measurements may be so too, such as percentages. But those are not centred on 0.
    """
    chance, spreads = (
        math.sqrt(min(sites.shape[1] / len(sites), thresholds.MOST)),
        sites.std(axis=0),
    )
    is_alike = thinnest[0] < thresholds.ALIKE * (1 + chance) / (1 - chance) * thinnest[-1]
    is_small = spreads < thresholds.ELONGATED * thinnest[0]
    are_measured = (
        is_small.sum() >= len(thinnest) and (abs(sites.mean(axis=0)) > spreads)[is_small].any()
    )
    return bool(len(thinnest) > 1 and is_alike and not are_measured)
