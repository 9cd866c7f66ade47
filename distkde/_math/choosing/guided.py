"""Groups of a cloud that are smoothed alike, so that their densities can be compared."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from distkde._math.choosing.estimator import Likelihood
from distkde._math.fitting.fitter import Fitter
from distkde._math.fitting.smoothing import Rule, bandwidths_per_distance
from distkde._math.jit import Floats, Table
from distkde._math.likelihood.checking import regions_of
from distkde._math.likelihood.model import LikelihoodModel
from distkde._math.likelihood.narrowing import Narrowed, region_type
from distkde._math.likelihood.surface import Surface
from distkde._math.spatial.blocks import Blocks

Fitted = tuple[LikelihoodModel, Blocks]


@dataclass(frozen=True)
class _AsWide:
    """A `Smoothing` whose kernel is, at each place, as wide as that of another cloud."""

    rule: Rule
    fitter: Fitter
    smoothing: Narrowed

    def at(self, places: Floats) -> Table:
        rules, per_distance = self.rule.at(places), bandwidths_per_distance(self.rule.order, 2)
        rules["mean_radius"] = self.fitter.at(places, self.smoothing)["bandwidth"] / per_distance
        return rules


@dataclass(frozen=True)
class Guided(Likelihood):
    """This is a group's estimator with the smoothing of the whole cloud. It is never stored."""

    guide: tuple[Fitted, Narrowed] | None = None

    def surface(self, references: Blocks, is_rough: bool = False) -> Surface:
        assert self.guide
        (whole, cells), smoothing = self.guide
        rule = smoothing.rule._replace(neighbours=self.neighbours, adaptivity=0.0)
        by = _AsWide(rule, replace(whole, method="fast").fitter(cells), smoothing)
        return replace(super().surface(references, is_rough), smoothing=by, interpolates=True)


def smoothed_alike(whole: Fitted, groups: Sequence[Fitted], is_automatic: bool) -> list[Guided]:
    """Return the groups' estimators, smoothed by the whole cloud's rule.

    If that `is_automatic`, it is narrower wherever a group needs it so.

    So detail shows even where the groups' own details cancel in their sum.
    """
    shares = [_draws(each) / _draws(whole) for each in groups]
    rule = whole[0].rule._replace(order=groups[0][0].order)
    if is_automatic:
        wanted = [
            model.neighbours / share for (model, _), share in zip(groups, shares, strict=True)
        ]
        count = min([rule.neighbours, *wanted])
        radius = rule.mean_radius * (count / rule.neighbours) ** 0.5
        rule = rule._replace(neighbours=count, mean_radius=radius)
    regions = [regions_of(cells) for model, cells in (whole, *groups) if model.narrows]
    none = np.empty(0, region_type(whole[1].ambient_dim))
    guide = whole, Narrowed(rule, np.concatenate([none, *regions]))
    return [
        replace(Guided(**vars(model)), neighbours=max(share * rule.neighbours, 1), guide=guide)
        for (model, _), share in zip(groups, shares, strict=True)
    ]


def _draws(fitted: Fitted) -> float:
    return fitted[1].totals.weight / fitted[0].typical_weight
