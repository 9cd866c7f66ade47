"""The estimate as a function of the place, where a mixture has a part in it."""

from dataclasses import dataclass

import numpy as np

from distkde._math.jit import Bools, Floats, Table
from distkde._math.likelihood.fit.fitter import FIT
from distkde._math.likelihood.surface import Surface
from distkde._math.mixture.contest import are_within
from distkde._math.mixture.model import Fits, Mixture, steps_in_cloud
from distkde._math.selection import thresholds
from distkde._math.selection.off_manifold import log_off_manifold
from distkde._math.spatial.cloud import Cloud
from distkde._math.spatial.tree import WEIGHT, Tree
from distkde._settings import bounds_as_array


@dataclass(frozen=True)
class Blend:
    """It answers as a `Surface` does."""

    mixture: Mixture
    share: float
    local: Surface | None  # unless the mixture stands alone
    cloud: Cloud | None  # if it has an edge
    bounds: list[list[float | None]]

    def at_points(self, block: Tree, leave_one_out: bool) -> tuple[Table, Bools]:
        places, weights = block.records[:, :WEIGHT], block.records[:, WEIGHT]
        mixed = self._mixed(places, (weights == 0) | leave_one_out, not leave_one_out)
        if leave_one_out:  # a draw raises the log at its own place by about the variance
            own = np.minimum(mixed.variance * weights / self.mixture.draw_weight, 1)
            mixed = mixed._replace(log_density=mixed.log_density - own)
        else:
            mixed = mixed._replace(is_inside=mixed.is_inside | (weights > 0))
        local = self.local.at_points(block, leave_one_out) if self.local else None
        return self._blended(mixed, local)

    def at(self, places: Floats) -> tuple[Table, Bools]:
        mixed = self._mixed(places, np.ones(len(places), bool), True)
        return self._blended(mixed, self.local.at(places) if self.local else None)

    def density(self, places: Floats) -> Floats:
        fits, is_inside = self.at(places)
        with np.errstate(over="ignore"):
            return np.where(is_inside, np.exp(fits["log_density"]), 0)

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
            share /= 1 + (z / thresholds.DISOWNING_Z) ** 4
        else:
            fits["log_density"] += mixed.falloff
            is_inside = is_inside & mixed.is_inside
        fits["log_density"] += share * apart
        own = np.minimum(mixed.variance, fits["variance"])  # which the local fit shares
        fits["variance"] = own + (1 - share) ** 2 * (fits["variance"] - own)
        return fits, is_inside
