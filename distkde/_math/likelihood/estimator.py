"""How the likelihood estimator chooses its parameters, audits them, and follows an update."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from distkde._errors import InputError
from distkde._log import log
from distkde._math.likelihood import checking, forms, preparation, sampling
from distkde._math.likelihood.model import LikelihoodModel
from distkde._math.likelihood.smoothing import EVERYWHERE, Rule
from distkde._math.likelihood.trials import Trials, mass_of, quadrature_for
from distkde._math.selection import thresholds, ties
from distkde._math.selection.mass import AUDIT_SEED, Mass
from distkde._math.selection.pilot import Pilot
from distkde._math.selection.verdict import Audit, Verdict
from distkde._math.spatial.blocks import Blocks
from distkde._math.spatial.tree import WEIGHT
from distkde._math.totals import Totals
from distkde._settings import AUTO, Settings

_QUICK_TERMS = 1e7


@dataclass(frozen=True)
class Likelihood(LikelihoodModel):
    @classmethod
    def choose(cls, settings: Settings, pilot: Pilot, queries: int) -> Self:
        chosen, pilot.verdicts[cls.name] = cls._judged(settings, pilot)
        shown = chosen.support, chosen.neighbours, chosen.adaptivity
        log.info("Support: %s. Neighbours: %.0f, with adaptivity %g", *shown)
        return chosen._with_method(settings, pilot, queries)

    @classmethod
    def _judged(cls, settings: Settings, pilot: Pilot) -> tuple[Self, Verdict]:
        known = cls._from_ties(pilot, pilot.dimension(settings.dim))
        if known.dim <= 3 and settings.support != "everywhere":
            known = known._with_support(pilot)
        elif settings.support == "found" or settings.order != AUTO:
            cause = "" if settings.support == "found" else "order needs a support; "
            raise InputError(
                f"{cause}a support is found in up to three dimensions, and dim is {known.dim}"
            )
        cells = pilot.prepare(known)
        totals = preparation.totals_of(cells)
        if known.merges_copies:
            dispersion = known.dispersion * sampling.unevenness(pilot)
            known = replace(known, typical_weight=totals.typical_weight, dispersion=dispersion)
        totals = replace(totals, squared_weight=totals.weight * known.typical_weight)
        check = partial(known._check, settings, pilot, totals)
        trials = Trials(
            pilot,
            known._support,
            totals,
            partial(known.fitter, cells),
            check,
            max(known.dispersion, 1),
        )
        rule, verdict, fringe = forms.choose(settings, trials)
        return replace(known._with_rule(settings, totals, rule), fringe=fringe), verdict

    @classmethod
    def _from_ties(cls, pilot: Pilot, dim: int) -> Self:
        scaling = pilot.scaling  # which refuses a cloud of one site
        known = cls(dim, "found", 0, pilot.blocks.totals.typical_weight, 1.0, bounds=pilot.bounds)
        known = replace(known, circles=pilot.circles, heaps=pilot.heaps.tolist())
        if not pilot.steps.any():
            return replace(known, merges_copies=True)
        origins = [] if pilot.circles else ties.commonest(pilot.weighty[:, :WEIGHT])
        known = replace(known, steps=pilot.steps.tolist(), marks=origins)
        is_tied = scaling.rows_at_a_site > thresholds.HISTOGRAM_ROWS
        are_draws = scaling.ties_are_rounding
        return replace(known, counts_ties=is_tied and are_draws, merges_copies=not are_draws)

    def _with_support(self, pilot: Pilot) -> Self:
        found = replace(self, volume_neighbours=sampling.volume_neighbours(pilot, self.dim))
        if self.counts_ties:
            return found
        is_snapped, dispersion, void_room = sampling.sampling_of(pilot, found._support)
        if is_snapped:  # each row adds precision, but a site is still the finest detail
            return replace(found, merges_copies=False, typical_weight=pilot.scaling.draw_weight)
        return replace(found, dispersion=dispersion, void_room=void_room)

    def _with_rule(self, settings: Settings, totals: Totals, rule: Rule) -> Self:
        # Any volumes stay without a support, since a result has them.
        form = "everywhere" if rule.order == EVERYWHERE else "found"
        ruled = replace(self, **rule._asdict(), support=form)
        if self.dim > 3:
            return ruled
        points = totals.weight / self.typical_weight
        return replace(ruled, checked_points=points, narrows=settings.is_smoothing_open)

    def _check(self, settings: Settings, pilot: Pilot, totals: Totals, rule: Rule) -> Blocks:
        return pilot.prepare(self._with_rule(settings, totals, rule))

    def _with_method(self, settings: Settings, pilot: Pilot, queries: int) -> Self:
        if (method := settings.method) == AUTO:
            points = pilot.blocks.totals.count
            exact = replace(self, method="exact").forecast(pilot.sample, points, queries)
            method = "exact" if exact.terms < _QUICK_TERMS else "fast"
        return replace(self, method=method)

    def followed(self, settings: Settings, pilot: Pilot, added: Blocks, queries: int) -> Self:
        new = [each for each in pilot.heaps_in(added).tolist() if each not in self.heaps]
        pilot.heaps = np.reshape([*self.heaps, *new], (-1, added.ambient_dim))
        grown = replace(self, heaps=[*self.heaps, *new])
        if self.dim <= 3 and not self.checked_points:  # from before format 7
            points = pilot.blocks.totals.weight / self.typical_weight
            grown = replace(grown, checked_points=points, narrows=settings.is_smoothing_open)
        return grown._with_method(settings, pilot, queries) if self.method == "exact" else grown

    def error_beside(self, fresh: Self, settings: Settings, pilot: Pilot) -> float:
        kinds = [[each.dim, each.support, each.counts_ties] for each in (self, fresh)]
        if self.checked_points:  # older formats did not look for copies or regular points
            for kind, each in zip(kinds, (self, fresh), strict=True):
                kind += each.merges_copies, each.void_room is None
        if kinds[0] != kinds[1]:
            return math.inf
        count = self.neighbours * self.typical_weight / fresh.typical_weight
        # As far as its bandwidth is fixed, it holds more points now.
        now = fresh.neighbours * (self.mean_radius / fresh.mean_radius) ** self.dim
        count = max(count**self.adaptivity * now ** (1 - self.adaptivity), 1)
        own = {name: self.attributes.get(name, AUTO) for name in ("adaptivity", "support", "order")}
        error = self._judged(replace(settings, neighbours=count, **own), pilot)[1].error
        return max(error, pilot.verdicts[self.name].error)  # it cannot beat the best of all rules

    def audit(self, pilot: Pilot) -> Audit:
        references = pilot.prepare(self)
        # The mass needs less precision than the fast method has.
        fast, mass = replace(self, method="fast"), None
        open_fitter, draws = partial(fast.fitter, references), preparation.totals_of(references)
        if rule := quadrature_for(pilot, self._edge, open_fitter, draws, AUDIT_SEED):
            mass = mass_of(pilot, self.dim, rule, partial(fast.surface, references))
            total, heaped = pilot.whole.totals.weight, float(pilot.heap_totals[:, 1].sum())
            mass = Mass((mass.value + heaped) / total, mass.stderr / total)
        if not self.checked_points:
            return Audit(mass)
        misfit, narrowed = checking.shares(references, pilot.whole_sample)
        return Audit(mass, misfit, narrowed if self.narrows else None)
