"""The support that the sites make: their volumes, and where a query lies against it."""

import math
from typing import NamedTuple

import numpy as np

from distkde._math.jit import Floats
from distkde._math.likelihood import volumes
from distkde._math.likelihood.on_support import CAPS
from distkde._math.neighbours import nearest_others, nearest_site
from distkde._math.paging import Pager

_BATCH_VALUES = 2**19
# By dimension. The hull of a curved sheet in space costs the square of its points.
_MOST_GROWTH = (1, 16, 4)
_BALLS = (2, math.pi, 4 * math.pi / 3)


def usual_count(dim: int) -> int:
    return 8 << dim


def measure(
    pager: Pager, sites: Floats, dim: int, count: int, probes: volumes.Probes | None = None
) -> tuple[Floats, Floats]:
    """What `measure_sites` finds, with more neighbours where needed; and each site's weight."""
    found, weights = np.empty((len(sites), volumes.RADIUS + 1)), np.empty(len(sites))
    probes = probes or volumes.Probes(
        np.zeros((len(sites), 2), np.int64), sites[:0].copy(), weights
    )
    rows, most = np.arange(len(sites)), max(_MOST_GROWTH[dim - 1] * usual_count(dim), count)
    while len(rows) and count <= most:
        size = max(_BATCH_VALUES // (count * sites.shape[1]), 1)
        for batch in (rows[start : start + size] for start in range(0, len(rows), size)):
            around, weights[batch] = nearest_others(pager, sites[batch], count)
            asked = probes._replace(spans=probes.spans[batch])
            found[batch] = volumes.measure_sites(around, sites[batch], dim, asked)
        rows, count = rows[found[rows, volumes.NEEDS_MORE] > 0], 4 * count
    return found, weights


class Location(NamedTuple):
    sites: Floats  # the nearest
    volumes: Floats
    share: Floats  # of the way from the site to the query, that lies within the hull
    reach: Floats  # of all that this depends on


def locate(pager: Pager, queries: Floats, dim: int, count: int) -> Location:
    sites = nearest_site(pager, queries)
    is_new = np.r_[True, (sites[1:] != sites[:-1]).any(axis=1)]
    starts, offsets = np.flatnonzero(is_new), np.ascontiguousarray(queries - sites)
    probes = volumes.Probes(np.c_[starts, [*starts[1:], len(sites)]], offsets, np.empty(len(sites)))
    found = measure(pager, sites[starts], dim, count, probes)[0][np.cumsum(is_new) - 1]
    reach = np.linalg.norm(offsets, axis=1) + found[:, volumes.RADIUS]
    return Location(sites, found[:, volumes.VOLUME], probes.shares, reach)


def background_radius(log_count_density: Floats, volume: Floats, dim: int) -> Floats:
    """A cell that the fit leaves out as background counts only so far, lest islands claim seas."""
    log_room = math.log(CAPS[dim - 1]) - log_count_density
    with np.errstate(over="ignore"):
        radius = np.exp((log_room - math.log(_BALLS[dim - 1])) / dim)
    return np.where(np.log(volume) > log_room, radius, np.inf)


def log_falloff(log_count_density: Floats, beyond: Floats, dim: int) -> Floats:
    """Off the support the density falls as a power, from a tenth of the spacing at its edge."""
    with np.errstate(divide="ignore"):
        return -(dim + 1) * np.logaddexp(0, np.log(10 * beyond) + log_count_density / dim)
