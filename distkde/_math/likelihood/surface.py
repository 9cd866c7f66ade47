"""The estimate as a function of the place: local fits, ended by the support and the bounds."""

import math
from dataclasses import dataclass

import numpy as np

from distkde._math import thresholds
from distkde._math.fitting.fitter import FIT, Fitter
from distkde._math.fitting.interpolation import interpolate, interpolate_at
from distkde._math.fitting.smoothing import Smoothing
from distkde._math.jit import Bools, Floats, Table
from distkde._math.spatial.tree import WEIGHT, Tree
from distkde._math.volumes.support import Located, Support

HELD_OUT = np.dtype(
    [
        ("log_density", float),
        ("variance", float),
        ("falloff", float),  # the part of the log density that is due to lying off the support
        ("beyond", float),  # the support, in spacings of the points; 0 within it
    ]
)


@dataclass(frozen=True)
class Surface:
    """Each method gives a `FIT` for each query, and most say too whether it is inside."""

    fitter: Fitter
    support: Support
    smoothing: Smoothing
    interpolates: bool
    fringe: float = 0.0  # in spacings: so far beyond the edge, the density is not yet 0
    largest_volume: float | None = None  # see `LikelihoodModel`

    def at_points(self, block: Tree, leave_one_out: bool) -> tuple[Table, Bools]:
        places, weights = block.records[:, :WEIGHT], block.records[:, WEIGHT]
        if leave_one_out:
            fits = self.fitter.at(places, self.smoothing, weights)
        elif self.interpolates:
            fits = interpolate(self.fitter, self.smoothing, block)
        else:
            fits = self.fitter.at(places, self.smoothing)
        _lower_to_background(fits)
        is_inside = weights > 0
        if not self.support.neighbours:
            return fits, np.ones(len(fits), bool)
        if len(rows := np.flatnonzero(~is_inside)):
            fits[rows], is_inside[rows] = self._against_support(places[rows])
        return fits, is_inside

    def at(self, asked: Floats) -> tuple[Table, Bools]:
        """Return the fits, and which queries are inside.

        Beyond a bound or an outline, a query is fitted on that.
        """
        area = self.fitter.cloud.area
        places = area.clip(asked) if area else asked.clip(*self.fitter.limits.bounds)
        if self.support.neighbours:
            fits, is_inside = self._against_support(places)
        elif self.fitter.limits.falls_off:  # which interpolating along the manifold would miss
            fits = self.fitter.at(places, self.smoothing)
            is_inside = fits["excess"] < thresholds.OFF_MANIFOLD
        else:
            fits, is_inside = self.fits_at(places), np.ones(len(places), bool)
        if self.support.bounds or area:
            beyond = np.linalg.norm(asked - places, axis=1)
            fits["log_density"] += self.support.log_falloff(self._log_intensity(fits), beyond)
            fits["reach"] += beyond
            is_inside &= (asked == places).all(axis=1)
        return fits, is_inside

    def held_out(self, sites: Floats, weights: Floats) -> Table:
        """Return a `HELD_OUT` for each site, from all the other draws."""
        found, left_out = np.zeros(len(sites), HELD_OUT), self.fitter.draw_weights(weights)
        fits = _lower_to_background(self.fitter.at(sites, self.smoothing, left_out))
        found["log_density"], found["variance"] = fits["log_density"], fits["variance"]
        if not self.support.neighbours:
            return found
        if (rows := ~self._are_deep(self.fitter.cloud.inner_density(sites), fits)).any():
            located = self.support.locate(self.fitter.cloud, sites[rows], leave_out=True)
            beyond, spacing = self._beyond(sites[rows], located, fits[rows])
            beyond *= (left_out == weights)[rows]
            found["falloff"][rows] = self.support.log_falloff(
                self._log_intensity(fits[rows]), beyond
            )
            found["beyond"][rows] = beyond / np.maximum(spacing, 1e-100)
            found["log_density"] += found["falloff"]
        return found

    def _are_deep(self, inner_density: Floats, fits: Table) -> Bools:
        """Return which places lie in an inner brick that is far from being background."""
        with np.errstate(divide="ignore"):
            return fits["log_density"] < np.log(inner_density * self.support.background_cap / 3)

    def _against_support(self, places: Floats) -> tuple[Table, Bools]:
        if not (is_deep := (density := self.fitter.cloud.inner_density(places)) > 0).any():
            return self._against_edge(places)
        fits, is_inside = np.zeros(len(places), FIT), np.ones(len(places), bool)
        fits[is_deep] = self.fits_at(places[is_deep])
        if len(rows := np.flatnonzero(~self._are_deep(density, fits))):
            fits[rows], is_inside[rows] = self._against_edge(places[rows])
        return fits, is_inside

    def _against_edge(self, places: Floats) -> tuple[Table, Bools]:
        """Return the fits, and which queries are inside.

        A query outside is fitted where the line to it from its nearest site meets the edge.
        """
        located = self.support.locate(self.fitter.cloud, places)
        steps, share = places - located.nearest, located.shares[:, None]
        fits = self.fits_at(np.where(share == 1, places, located.nearest + share * steps))
        beyond, spacing = self._beyond(places, located, fits)
        fits["log_density"] += self.support.log_falloff(self._log_intensity(fits), beyond)
        fits["reach"] = np.maximum(np.linalg.norm(steps, axis=1) + fits["reach"], located.reach)
        return fits, beyond <= (self.fringe and self.fringe * spacing)

    def _beyond(self, places: Floats, located: Located, fits: Table) -> tuple[Floats, Floats]:
        """Return how far each place lies beyond the edge, or 0, and the spacing of the points.

        A site with far more room than the points around it, or than any but a few points of the
        cloud, extends the support only by a ball.
        """
        log_intensity = self._log_intensity(fits) + fits["overshoot"]
        log_intensity = np.maximum(log_intensity, -math.log(self.largest_volume or math.inf))
        distance = np.linalg.norm(places - located.nearest, axis=1)
        limit = self.support.background_radius(log_intensity, located.volumes)
        beyond = np.maximum((1 - located.shares) * distance, distance - limit)
        return beyond, self.support.spacing(log_intensity)

    def _log_intensity(self, fits: Table) -> Floats:
        """Return the log of the typical points per unit volume."""
        return fits["log_density"] - math.log(self.fitter.typical_weight)

    def fits_at(self, places: Floats) -> Table:
        if self.interpolates:
            return _lower_to_background(interpolate_at(self.fitter, self.smoothing, places))
        return _lower_to_background(self.fitter.at(places, self.smoothing))


def _lower_to_background(fits: Table) -> Table:
    """Return the fits, with a site's own density wherever they took it for background.

    It rests on one point. So a stray does not get the level of the cloud beside it.
    """
    fits["log_density"] -= fits["overshoot"]
    fits["variance"][fits["overshoot"] > 0] = 1
    return fits
