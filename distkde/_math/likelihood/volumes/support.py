"""The support that the sites make: their volumes, and where a query lies against it."""

import math
from typing import NamedTuple

import numpy as np

from distkde._math.geometry import unrolled
from distkde._math.jit import Floats
from distkde._math.likelihood.volumes import sites as volumes
from distkde._math.likelihood.volumes.hull import Known
from distkde._math.spatial.neighbours import nearest_others, nearest_site
from distkde._math.spatial.paging import Pager
from distkde._settings import bounds_as_array

_BATCH_VALUES = 2**19
# By dimension. The hull of a curved sheet in space costs the square of its points.
_MOST_GROWTH = (1, 16, 4)


def usual_count(dim: int) -> int:
    return 8 << dim


class Ground(NamedTuple):
    """What volumes depend on, besides the points."""

    dim: int
    neighbours: int  # 0 without a support
    bounds: list[list[float | None]]
    steps: list[float]
    marks: list[float]
    circles: list[list[float]]


def ball_volume(dim: int, radius: float) -> float:
    return math.exp(dim * math.log(math.sqrt(math.pi) * radius) - math.lgamma(dim / 2 + 1))


def measure(
    pager: Pager, sites: Floats, ground: Ground, probes: volumes.Probes | None = None
) -> tuple[Floats, Floats]:
    """What `measure_sites` finds, with more neighbours where needed; and each site's weight."""
    dim, count, d = ground.dim, ground.neighbours, sites.shape[1] - len(ground.circles)
    steps, marks = np.array(ground.steps or [0.0] * d), np.array(ground.marks or [math.nan] * d)
    known = Known(bounds_as_array(ground.bounds, d), steps, marks)
    found, weights = np.empty((len(sites), volumes.RADIUS + 1)), np.empty(len(sites))
    probes = probes or volumes.Probes(
        np.zeros((len(sites), 2), np.int64), np.empty((0, d)), weights
    )
    rows, most = np.arange(len(sites)), max(_MOST_GROWTH[dim - 1] * usual_count(dim), count)
    while len(rows) and count <= most:
        size = max(_BATCH_VALUES // (count * sites.shape[1]), 1)
        for batch in (rows[start : start + size] for start in range(0, len(rows), size)):
            around, weights[batch] = nearest_others(pager, sites[batch], count)
            asked = probes._replace(spans=probes.spans[batch])
            around, own = unrolled(ground.circles, sites[batch], around), sites[batch, :d]
            found[batch] = volumes.measure_sites(
                around, np.ascontiguousarray(own), dim, known, asked
            )
        rows, count = rows[found[rows, volumes.NEEDS_MORE] > 0], 4 * count
    return found, weights


class Location(NamedTuple):
    sites: Floats  # the nearest
    volumes: Floats
    share: Floats  # of the way from the site to the query, that lies within the hull
    reach: Floats  # of all that this depends on


def locate(pager: Pager, queries: Floats, ground: Ground) -> Location:
    sites = nearest_site(pager, queries)
    is_new = np.r_[True, (sites[1:] != sites[:-1]).any(axis=1)]
    flat = unrolled(ground.circles, sites, queries[:, None])[:, 0]
    starts, offsets = np.flatnonzero(is_new), np.ascontiguousarray(flat - sites[:, : flat.shape[1]])
    probes = volumes.Probes(np.c_[starts, [*starts[1:], len(sites)]], offsets, np.empty(len(sites)))
    found = measure(pager, sites[starts], ground, probes)[0][np.cumsum(is_new) - 1]
    reach = np.linalg.norm(offsets, axis=1) + found[:, volumes.RADIUS]
    return Location(sites, found[:, volumes.VOLUME], probes.shares, reach)


def background_radius(log_count_density: Floats, volume: Floats, dim: int, cap: float) -> Floats:
    """A cell that the fit leaves out as background counts only so far, lest islands claim seas."""
    log_room = math.log(cap) - log_count_density
    with np.errstate(over="ignore"):
        radius = np.exp((log_room - math.log(ball_volume(dim, 1))) / dim)
    return np.where(np.log(volume) > log_room, radius, np.inf)


def log_falloff(log_count_density: Floats, beyond: Floats, dim: int) -> Floats:
    """Off the support the density falls as a power, over a share of the spacing at its edge."""
    share = 0.2 if dim <= 2 else 0.1  # a solid has more edge, and its tail must stay under 2%
    with np.errstate(divide="ignore"):
        return -(dim + 1) * np.logaddexp(0, np.log(beyond / share) + log_count_density / dim)
