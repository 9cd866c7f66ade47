"""The support that the sites make: their volumes, and where a query lies against it."""

import math
from typing import NamedTuple

import numpy as np

from distkde._math import thresholds
from distkde._math.geometry import unrolled
from distkde._math.jit import Floats, Table
from distkde._math.spatial.cloud import Cloud
from distkde._math.spatial.lookup import uncut_volumes
from distkde._math.spatial.partition import batches
from distkde._math.volumes.hull import Known
from distkde._math.volumes.sites import SITE, Probes, measure_sites
from distkde._settings import bounds_as_array

_BATCH_VALUES = 2**19
# By dimension. The hull of a curved sheet in space costs the square of its points.
_MOST_GROWTH = (1, 16, 4)


def usual_neighbours(dim: int) -> int:
    return 8 << dim


def ball_volume(dim: int, radius: float) -> float:
    return math.exp(dim * math.log(math.sqrt(math.pi) * radius) - math.lgamma(dim / 2 + 1))


class Located(NamedTuple):
    """This says where queries lie against the support."""

    nearest: Floats  # the place of the nearest site
    volumes: Floats  # of that
    shares: Floats  # of the way from there that are within the support
    reach: Floats  # of all that this depends on


def _without(around: Floats, places: Floats) -> Floats:
    """Return one neighbour fewer, by dropping that at the place, or else the farthest."""
    order = np.argsort((around == places[:, None]).all(axis=2), axis=1, kind="stable")
    return np.take_along_axis(around, order[:, :-1, None], axis=1)


class Support(NamedTuple):
    """What the support depends on, besides the points. The lists are as `Likelihood` has them."""

    dim: int
    neighbours: int  # 0 if there is none
    background_cap: float  # see `thresholds`
    bounds: list[list[float | None]]
    steps: list[float]
    origins: list[float]
    circles: list[list[float]]
    void_room: float = math.inf  # an empty ball with room for more points is a void

    def measure(
        self,
        cloud: Cloud,
        sites: Floats,
        probes: Probes | None = None,
        left_out: Floats | None = None,
    ) -> Table:
        """Return a `SITE` for each site, as if it had no neighbour at the place `left_out` for it.

        Where the neighbours miss an axis, four times as many are taken.
        """
        d, count = sites.shape[1] - len(self.circles), self.neighbours
        steps, origins = np.array(self.steps or [0.0] * d), np.array(self.origins or [math.nan] * d)
        known = Known(bounds_as_array(self.bounds, d), steps, origins, cloud.outline)
        probes = probes or Probes(np.zeros((len(sites), 2), np.int64), np.empty((0, d)), steps[:0])
        found, rows = np.empty(len(sites), SITE), np.arange(len(sites))
        most = max(_MOST_GROWTH[self.dim - 1] * usual_neighbours(self.dim), count)
        while len(rows) and count < 2 * most:
            size = max(_BATCH_VALUES // (count * sites.shape[1]), 1)
            for batch in (rows[run] for run in batches(len(rows), size)):
                around, weights = cloud.nearest_others(sites[batch], count + (left_out is not None))
                if left_out is not None:
                    around = _without(around, left_out[batch])
                around = unrolled(self.circles, sites[batch], around)
                asked = probes._replace(spans=probes.spans[batch])
                own = sites[batch, :d]
                found[batch] = measure_sites(around, own, self.dim, known, self.void_room, asked)
                found["weight"][batch] = weights
            rows, count = rows[found["misses_axis"][rows]], 4 * count
        return found

    def locate(self, cloud: Cloud, queries: Floats, leave_out: bool = False) -> Located:
        """Return where the queries lie.

        With `leave_out` each is a site, and meets the support that the others make.
        """
        if leave_out:
            return self._against_hulls(
                cloud, queries, cloud.nearest_others(queries, 1).places[:, 0], True
            )
        sites = cloud.nearest_site(queries)
        if self.dim < sites.shape[1]:  # a query may lie off the manifold too
            return self._against_hulls(cloud, queries, sites, False)
        distances = np.linalg.norm(queries - sites, axis=1)
        found = Located(sites, uncut_volumes(cloud, sites), np.ones(len(sites)), distances)
        # From very far all sites are equally near but for rounding, and no region reaches there.
        is_far = distances > (self.neighbours * found.volumes) ** (1 / self.dim)
        if len(rows := np.flatnonzero(is_far | (found.volumes == 0))):
            cut = self._against_hulls(cloud, queries[rows], sites[rows], False)
            for column, values in zip(found, cut, strict=True):
                column[rows] = values
        return found

    def _against_hulls(
        self, cloud: Cloud, queries: Floats, sites: Floats, leave_out: bool
    ) -> Located:
        is_new = np.r_[True, (sites[1:] != sites[:-1]).any(axis=1)] | leave_out
        flat, starts = unrolled(self.circles, sites, queries[:, None])[:, 0], np.flatnonzero(is_new)
        offsets = np.ascontiguousarray(flat - sites[:, : flat.shape[1]])
        probes = Probes(np.c_[starts, [*starts[1:], len(sites)]], offsets, np.empty(len(sites)))
        found = self.measure(cloud, sites[starts], probes, queries if leave_out else None)
        found = found[np.cumsum(is_new) - 1]
        reach = np.linalg.norm(offsets, axis=1) + found["radius"]
        return Located(sites, found["volume"], probes.shares, reach)

    def background_radius(self, log_intensity: Floats, volume: Floats) -> Floats:
        """Return how far a site extends the support, given the log of the points per volume there.

        If its volume is so large that the fit takes it for background, that is the radius of a ball
        of the largest volume that is not. Otherwise there is no limit.
        """
        log_largest = math.log(self.background_cap) - log_intensity
        with np.errstate(over="ignore"):
            radius = np.exp((log_largest - math.log(ball_volume(self.dim, 1))) / self.dim)
        return np.where(np.log(volume) > log_largest, radius, np.inf)

    def spacing(self, log_intensity: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(-log_intensity / self.dim)

    def log_falloff(self, log_intensity: Floats, beyond: Floats) -> Floats:
        """Return the log of (1 + beyond / s)^−(dim + 1), where s is a share of the spacing."""
        dim = self.dim
        share = thresholds.FALLOFF_SPACINGS if dim < 3 else thresholds.FALLOFF_SPACINGS_OF_A_SOLID
        with np.errstate(divide="ignore"):
            return -(dim + 1) * np.logaddexp(0, np.log(beyond / share) + log_intensity / dim)
