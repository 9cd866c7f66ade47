"""Trying rules of smoothing on the whole cloud, at a few places of the pilot sample."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from distkde._math.jit import Floats, Table
from distkde._math.likelihood.fit.fitter import Fitter
from distkde._math.likelihood.smoothing import RADIUS_ONLY, RULE, Rule
from distkde._math.likelihood.volumes.support import Support
from distkde._math.selection import thresholds
from distkde._math.selection.pilot import FEW_AXES, Pilot
from distkde._math.spatial.moments import MOST_CELL_AXES
from distkde._math.spatial.tree import WEIGHT

_PLACES = 400


def trial_places(pilot: Pilot) -> Floats:
    """Drawn by weight."""
    records = pilot.weighty
    affordable = max(_PLACES * FEW_AXES // pilot.blocks.ambient_dim, _PLACES // 6)
    count = min(_PLACES, affordable, len(records))
    mass = np.cumsum(records[:, WEIGHT] + 1e-300)
    return records[np.searchsorted(mass, (np.arange(count) + 0.5) * mass[-1] / count), :WEIGHT]


@dataclass
class Trials:
    pilot: Pilot
    support: Support
    open_fitter: Callable[[], Fitter]  # each task has its own

    @cached_property
    def places(self) -> Floats:
        return trial_places(self.pilot)

    @property
    def points(self) -> float:
        """Their effective number."""
        return self.pilot.blocks.totals.weight / self.pilot.blocks.totals.typical_weight

    @property
    def most_neighbours(self) -> float:
        """With many axes there are no cells, so each neighbour takes time."""
        d = self.places.shape[1]
        affordable = math.inf if d <= MOST_CELL_AXES else max(2**15 / d, 512)
        return min(thresholds.MOST_NEIGHBOURS_SHARE * self.points, affordable)

    @cached_property
    def sites(self) -> Table:
        """A `SITE` for each place."""
        call = partial(_measure, self.open_fitter, self.support)
        return self.pilot.at_places("tune-volumes", self.places, call)

    def fits(self, rules: Sequence[Rule], leave_out: bool = False) -> Table:
        """A `FIT` by rule and place."""
        call = partial(_fit, self.open_fitter, np.array(rules, RULE), leave_out)
        return self.pilot.at_places("tune-neighbours", self.places, call).T

    def mean_radii(self, counts: Sequence[float], leave_out: bool = False) -> dict[float, float]:
        """For each count of neighbours."""
        found = self.fits([Rule(RADIUS_ONLY, count, 1, 1) for count in counts], leave_out)
        means = np.exp(np.log(found["distance"]).mean(axis=1))
        return dict(zip(counts, means.tolist(), strict=True))


def _measure(open_fitter: Callable[[], Fitter], support: Support, places: Floats) -> Table:
    return support.measure(open_fitter().cloud, places)


def _fit(open_fitter: Callable[[], Fitter], rules: Table, leave_out: bool, places: Floats) -> Table:
    fitter = open_fitter()
    own = fitter.cloud.nearest_others(places, 1).own_weight if leave_out else np.zeros(len(places))
    repeated, own = (np.repeat(each, len(rules), axis=0) for each in (places, own))
    return fitter.by_rules(repeated, np.tile(rules, len(places)), own).reshape(len(places), -1)
