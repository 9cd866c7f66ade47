"""The likelihood estimator as the driver sees it: it is chosen, audited, and follows an update."""

import math
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, Self

import numpy as np

from distkde._log import warn
from distkde._math import thresholds
from distkde._math.choosing import audit, chains, default
from distkde._math.choosing.trials import largest_volume
from distkde._math.likelihood.model import LikelihoodModel
from distkde._math.measuring.mass import Audit
from distkde._math.measuring.pilot import Pilot
from distkde._math.spatial.blocks import Blocks
from distkde._settings import AUTO, Settings

_QUICK_TERMS = 1e7


@dataclass(frozen=True)
class Likelihood(LikelihoodModel):
    @classmethod
    def choose(cls, settings: Settings, pilot: Pilot, queries: int) -> Self:
        best = (chains if pilot.rows_per_draw > 1 else default).choose(settings, pilot)
        chosen, pilot.errors[cls.name] = cls(**vars(best.model)), best.error
        if settings.mixture not in (AUTO, 0) and not chosen.mixture:
            warn(
                f"mixture is {settings.mixture}, but none is used: the local fit suits the points "
                "better, or they do not fill a flat space, or they lie in a study area"
            )
        return chosen._with_method(settings, pilot, queries)

    def _with_method(self, settings: Settings, pilot: Pilot, queries: int) -> Self:
        if (method := settings.method) == AUTO:
            points = pilot.blocks.totals.count
            exact = replace(self, method="exact").forecast(pilot.sample, points, queries)
            method = "exact" if exact.terms < _QUICK_TERMS else "fast"
        return replace(self, method=method)

    def followed(self, settings: Settings, pilot: Pilot, added: Blocks, queries: int) -> Self:
        found = [] if self.is_fixed else pilot.heaps_in(added).tolist()
        new = [each for each in found if each not in self.heaps]
        new = [each for each in new if pilot.thinned is pilot or each in pilot.heaps.tolist()]
        pilot.heaps = np.reshape([*self.heaps, *new], (-1, added.ambient_dim))
        grown = replace(self, heaps=[*self.heaps, *new])
        if self.dim <= 3 and not self.checked_points:  # It has never been checked.
            points = pilot.blocks.totals.weight / self.typical_weight
            grown = replace(grown, checked_points=points, narrows=settings.is_smoothing_open)
        if self.largest_volume:  # New points may be sparser than any before.
            sparsest = largest_volume(pilot, grown, pilot.prepare(grown.base), added) or 0
            grown = replace(grown, largest_volume=max(self.largest_volume, sparsest))
        return grown._with_method(settings, pilot, queries) if self.method == "exact" else grown

    def is_outgrown(self, settings: Settings, growth: float, error: float) -> bool:
        """Return whether to choose again.

        A mixture does not follow new points, though up to three dimensions it gives way to them.
        """
        if self.mixture:
            return self.dim > 3 or growth > 1 + min(error / 2, thresholds.SLIGHT)
        return settings.is_smoothing_open and super().is_outgrown(settings, growth, error)

    def audit(self, pilot: Pilot) -> Audit:
        return pilot.audits.get(self.name) or audit.audit(pilot, self)


def error_of_earlier(old: Any, fresh: Any, settings: Settings, pilot: Pilot) -> float:
    """Return the error of `old` on the cloud for which `fresh` has just been chosen.

    It is infinite if the two are of different kinds, or if either has a mixture or a chain.
    """
    kind_of = attrgetter("dim", "support", "counts_ties")
    # A model that was never checked did not look for copies or regular points either.
    samplings = {(each.merges_copies, each.void_room is None) for each in (old, fresh)}
    is_resampled = old.checked_points and len(samplings) > 1
    are_local = not any(each.mixture or each.draw_weight for each in (old, fresh))
    if kind_of(old) != kind_of(fresh) or is_resampled or not are_local:
        return math.inf
    count = old.neighbours * old.typical_weight / fresh.typical_weight
    # As far as its bandwidth is fixed, it holds more points now.
    now = fresh.neighbours * (old.mean_radius / fresh.mean_radius) ** old.dim
    count = max(count**old.adaptivity * now ** (1 - old.adaptivity), 1)
    own = {name: old.attributes.get(name, AUTO) for name in ("adaptivity", "support", "order")}
    error = default.choose(replace(settings, neighbours=count, mixture=0, **own), pilot).error
    return max(error, pilot.errors[old.name])  # It cannot beat the best of all rules.
