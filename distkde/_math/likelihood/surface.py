"""The estimate as a function of the place: local fits, ended by the support and the bounds."""

import math
from dataclasses import dataclass

import numpy as np

from distkde._math.jit import Bools, Floats, Table
from distkde._math.likelihood.fit.fitter import FIT, Fitter
from distkde._math.likelihood.fit.interpolation import interpolate, interpolate_at
from distkde._math.likelihood.smoothing import Smoothing
from distkde._math.likelihood.volumes.support import Located, Support
from distkde._math.selection import thresholds
from distkde._math.spatial.tree import WEIGHT, Tree

HELD_OUT = np.dtype(
    [
        ("log_density", float),
        ("falloff", float),  # the part of that which is due to lying off the support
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

    def at_points(self, block: Tree, leave_one_out: bool) -> tuple[Table, Bools]:
        places, weights = block.records[:, :WEIGHT], block.records[:, WEIGHT]
        if leave_one_out:
            fits = self.fitter.at(places, self.smoothing, weights)
        else:
            fits = self._fits_in(block)
        is_inside = weights > 0
        if not self.support.neighbours:
            return fits, np.ones(len(fits), bool)
        if len(rows := np.flatnonzero(~is_inside)):
            fits[rows], is_inside[rows] = self._against_support(places[rows])
        return fits, is_inside

    def at(self, asked: Floats) -> tuple[Table, Bools]:
        """Beyond a bound or an outline, a query is fitted on that."""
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

    def density(self, places: Floats) -> Floats:
        fits, is_inside = self.at(places)
        with np.errstate(over="ignore"):
            return np.where(is_inside, np.exp(fits["log_density"]), 0)

    def held_out(self, sites: Floats, weights: Floats) -> Table:
        """A `HELD_OUT` for each, from all the other draws."""
        found = np.zeros(len(sites), HELD_OUT)
        fits = self.fitter.at(sites, self.smoothing, left_out := self.fitter.draw_weights(weights))
        found["log_density"] = fits["log_density"]
        if not self.support.neighbours:
            return found
        if (rows := ~self._are_deep(self.fitter.cloud.inner_density(sites), fits)).any():
            log_intensity = self._log_intensity(fits[rows])
            located = self.support.locate(self.fitter.cloud, sites[rows], leave_out=True)
            beyond = self._beyond(sites[rows], located, log_intensity) * (left_out == weights)[rows]
            found["falloff"][rows] = self.support.log_falloff(log_intensity, beyond)
            found["beyond"][rows] = beyond / self.support.spacing(log_intensity)
            found["log_density"] += found["falloff"]
        return found

    def _are_deep(self, inner_density: Floats, fits: Table) -> Bools:
        """In an inner brick that the fit is far from taking for background."""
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
        """A query outside is fitted where the line to it from its nearest site meets the edge."""
        located = self.support.locate(self.fitter.cloud, places)
        steps, share = places - located.nearest, located.shares[:, None]
        fits = self.fits_at(np.where(share == 1, places, located.nearest + share * steps))
        log_intensity = self._log_intensity(fits)
        beyond = self._beyond(places, located, log_intensity)
        fits["log_density"] += self.support.log_falloff(log_intensity, beyond)
        fits["reach"] = np.maximum(np.linalg.norm(steps, axis=1) + fits["reach"], located.reach)
        fringe = self.fringe and self.fringe * self.support.spacing(log_intensity)
        return fits, beyond <= fringe

    def _beyond(self, places: Floats, located: Located, log_intensity: Floats) -> Floats:
        """How far each lies beyond the edge, or 0."""
        distance = np.linalg.norm(places - located.nearest, axis=1)
        limit = self.support.background_radius(log_intensity, located.volumes)
        return np.maximum((1 - located.shares) * distance, distance - limit)

    def _log_intensity(self, fits: Table) -> Floats:
        """Of typical points per unit volume."""
        return fits["log_density"] - math.log(self.fitter.typical_weight)

    def fits_at(self, places: Floats) -> Table:
        if self.interpolates:
            return interpolate_at(self.fitter, self.smoothing, places)
        return self.fitter.at(places, self.smoothing)

    def _fits_in(self, tree: Tree) -> Table:
        if self.interpolates:
            return interpolate(self.fitter, self.smoothing, tree)
        return self.fitter.at(tree.records[:, :WEIGHT], self.smoothing)
