"""The estimate as a function of the place, where a mixture has a part in it."""

from dataclasses import dataclass

import numpy as np

from distkde._math import thresholds
from distkde._math.fitting.fitter import FIT
from distkde._math.jit import Bools, Floats, Table
from distkde._math.likelihood.surface import Surface
from distkde._math.mixture.contest import are_within
from distkde._math.mixture.model import Fits, Mixture, steps_in_cloud
from distkde._math.spatial.cloud import Cloud
from distkde._math.spatial.tangent import log_off_manifold
from distkde._math.spatial.tree import WEIGHT, Tree
from distkde._settings import bounds_as_array


@dataclass(frozen=True)
class Blend:
    """A mixture, alone or averaged with a local fit. It answers as a `Surface` does."""

    mixture: Mixture
    share: float
    local: Surface | None  # unless the mixture stands alone
    cloud: Cloud | None  # if it has an edge
    bounds: list[list[float | None]]

    def at_points(self, block: Tree, leave_one_out: bool) -> tuple[Table, Bools]:
        mixed = self._at_sites(block.records[:, :WEIGHT], block.records[:, WEIGHT], leave_one_out)
        local = self.local.at_points(block, leave_one_out) if self.local else None
        return self._blended(mixed, local)

    def held_out(self, sites: Floats, weights: Floats) -> Table:
        assert self.local
        local = self.local.held_out(sites, weights), np.ones(len(sites), bool)
        # The mixture's size was chosen on these very points too, which flatters it a little more.
        mixed = self._at_sites(sites, thresholds.PRICE_OF_A_PARAMETER * weights, leave_one_out=True)
        return self._blended(mixed, local)[0]

    def _at_sites(self, places: Floats, weights: Floats, leave_one_out: bool) -> Fits:
        mixed = self._mixed(places, (weights == 0) | leave_one_out, not leave_one_out)
        if not leave_one_out:
            return mixed._replace(is_inside=mixed.is_inside | (weights > 0))
        # A draw raises the log at its own place by about the variance.
        own = np.minimum(mixed.variance * weights / self.mixture.draw_weight, 1)
        return mixed._replace(log_density=mixed.log_density - own)

    def at(self, places: Floats) -> tuple[Table, Bools]:
        mixed = self._mixed(places, np.ones(len(places), bool), True)
        return self._blended(mixed, self.local.at(places) if self.local else None)

    def _mixed(self, places: Floats, may_be_beyond: Bools, holds_own: bool) -> Fits:
        steps = None
        if self.cloud and len(rows := np.flatnonzero(may_be_beyond)):
            steps = np.zeros((len(places), self.mixture.dim))
            steps[rows] = steps_in_cloud(self.mixture.frame, holds_own, self.cloud, places[rows])
        mixed = self.mixture.at(places, steps)
        if not self.bounds:
            return mixed
        beyond = np.linalg.norm(
            places - places.clip(*bounds_as_array(self.bounds, places.shape[1])), axis=1
        )
        # As steeply as off a manifold that is a hundredth as thick as the components are wide.
        falloff = log_off_manifold(1 + 100 * beyond / mixed.bandwidth, self.mixture.dim)
        return mixed._replace(
            log_density=mixed.log_density + falloff,
            falloff=mixed.falloff + falloff,
            is_inside=mixed.is_inside & are_within(self.bounds, places),
        )

    def _blended(self, mixed: Fits, local: tuple[Table, Bools] | None) -> tuple[Table, Bools]:
        if not local:
            fits = np.zeros(len(mixed.log_density), FIT)
            fits["log_density"], fits["variance"] = mixed.log_density, mixed.variance
            fits["bandwidth"], fits["reach"] = mixed.bandwidth, np.inf
            return fits, mixed.is_inside
        (fits, is_inside), share = local, np.full(len(mixed.falloff), self.share, float)
        apart = mixed.log_density - mixed.falloff - fits["log_density"]
        if self.mixture.dim <= 3:  # there the local fit has been checked, and has the last word
            z = np.minimum(abs(apart) / np.sqrt(fits["variance"] + 1e-300), 1e9)
            share /= 1 + (z / (2 * thresholds.SURE_Z)) ** 4
        else:
            fits["log_density"] += mixed.falloff
            is_inside = is_inside & mixed.is_inside
        fits["log_density"] += share * apart
        own = np.minimum(mixed.variance, fits["variance"])  # which the local fit shares
        fits["variance"] = own + (1 - share) ** 2 * (fits["variance"] - own)
        return fits, is_inside
