"""Points and dummies on which any estimates of a flat cloud can be compared, mass and all."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from distkde._math.jit import Bools, Floats
from distkde._math.measuring.mass import TUNING_SEED
from distkde._math.measuring.pilot import Pilot, drawn_by_weight
from distkde._math.mixture.model import Mixture
from distkde._math.mixture.refit import AgainstDummies
from distkde._math.spatial.tree import WEIGHT
from distkde._settings import bounds_as_array

_DUMMIES_PER_POINT = 2


@dataclass(frozen=True)
class Contest:
    places: Floats
    loss: AgainstDummies  # of the log of weight per unit volume

    @classmethod
    def of(cls, pilot: Pilot, mixture: Mixture, count: int) -> Self:
        """Return a contest with `count` dummies, drawn around the mixture."""
        points = drawn_by_weight(pilot.weighty, count // _DUMMIES_PER_POINT)[:, :WEIGHT]
        frame = mixture.frame
        dummies = frame.outward(mixture.dummies(count, TUNING_SEED))
        places = np.r_[points, dummies[are_within(pilot.bounds, dummies)]]
        logs = mixture.log_dummies(count, frame.inward(places)) - frame.log_volume
        logs += np.log(pilot.blocks.totals.weight / len(points))
        is_point = np.arange(len(places)) < len(points)
        return cls(places, AgainstDummies(np.ones(len(places)), is_point.astype(float), logs))

    def held_out(self, log_density: Floats, variance: Floats, seen_share: float) -> Floats:
        """Return the log density as if the points were held out.

        A fit to `seen_share` of the cloud is too high at its points, by about its variance.
        """
        return log_density - seen_share * variance * self.loss.is_point


def are_within(bounds: list[list[float | None]], places: Floats) -> Bools:
    low, high = bounds_as_array(bounds, places.shape[1])
    return ((low <= places) & (places <= high)).all(axis=1)
