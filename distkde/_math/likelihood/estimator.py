"""How the likelihood estimator chooses its parameters, audits them, and follows an update."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from distkde._errors import InputError
from distkde._log import log, warn
from distkde._math.likelihood import checking, forms, preparation, sampling, smoothing
from distkde._math.likelihood.mixing import Mixed, Mixing
from distkde._math.likelihood.model import ALL_OF_THE_AREA, LikelihoodModel
from distkde._math.likelihood.smoothing import EVERYWHERE, Rule
from distkde._math.likelihood.trials import Trials, density_of, mass_of, quadrature_for
from distkde._math.likelihood.volumes import bricks
from distkde._math.mixture import check
from distkde._math.mixture.model import Mixture
from distkde._math.selection import thresholds, ties
from distkde._math.selection.mass import AUDIT_SEED, Mass
from distkde._math.selection.pilot import Pilot
from distkde._math.selection.verdict import Audit, Verdict
from distkde._math.spatial.blocks import Blocks
from distkde._math.spatial.tree import WEIGHT
from distkde._math.totals import Totals
from distkde._settings import AUTO, Settings

_QUICK_TERMS = 1e7
# For the audit of a mixture: if each needs a local fit, only a hull, or no neighbours at all.
_FITTED_DUMMIES, _HULL_DUMMIES, _PLAIN_DUMMIES = 2**12, 2**14, 2**16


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
        if known.dim > 3:
            chosen, verdict = known._in_many_dimensions(settings, pilot)
        else:
            chosen, verdict = known._in_few_dimensions(settings, pilot)
        if settings.mixture not in (AUTO, 0) and not chosen.mixture:
            warn(
                f"mixture is {settings.mixture}, but none is used: the local fit suits the points "
                "better, or they do not fill a flat space, or they lie in a study area"
            )
        return chosen, verdict

    def _in_few_dimensions(self, settings: Settings, pilot: Pilot) -> tuple[Self, Verdict]:
        """The local fit comes first. With a support, it is as good as any mixture."""
        known = self if settings.support == "everywhere" else self._with_support(settings, pilot)
        mixing = known._mixing(settings, pilot)
        known, trials = known._with_trials(settings, pilot)
        form, mixed = forms.choose(settings, trials), None
        is_open = form.rule.order != EVERYWHERE and settings.support == settings.order == AUTO
        if mixing and is_open and mixing.outdoes_edge(trials, form):
            form = forms.without_support(settings, trials)
        if mixing and (form.rule.order == EVERYWHERE or settings.mixture != AUTO):
            mixed = mixing.beside_checked_fit(trials, form)
        return known._blended(settings, trials, form, mixed)

    def _in_many_dimensions(self, settings: Settings, pilot: Pilot) -> tuple[Self, Verdict]:
        """The mixture comes first. If it passes the check, there is no local fit."""
        if settings.order != AUTO:
            raise InputError(
                f"order needs a support of up to three dimensions, and dim is {self.dim}"
            )
        mixing = self._mixing(settings, pilot)
        mixed = mixing.in_many_dimensions() if mixing else None
        if settings.support == "found" and not (mixed and mixed.mixture.fade):
            raise InputError(
                f"dim is {self.dim}, and above three dimensions a support is found only by a "
                f"mixture, for enough points that fill a flat of up to {thresholds.MOST_HULL_DIM}"
            )
        if mixed and settings.is_smoothing_open:
            alone = self._with_mixture_alone(mixed.mixture)
            if ((audit := alone.audit(pilot)).misfit_share or 0) <= thresholds.NOTABLE_MISFIT:
                pilot.audits[self.name] = audit
                return alone, mixed.verdict
        known, trials = self._with_trials(settings, pilot)
        form = forms.without_support(settings, trials)
        mixed = mixing.by_contest(mixed, trials, form) if mixing and mixed else None
        return known._blended(settings, trials, form, mixed)

    def _blended(
        self, settings: Settings, trials: Trials, form: forms.Form, mixed: Mixed | None
    ) -> tuple[Self, Verdict]:
        local = replace(self._with_rule(settings, trials.totals, form.rule), fringe=form.fringe)
        if self.area and local.support == "found" and settings.support == settings.order == AUTO:
            local = replace(local, fringe=ALL_OF_THE_AREA)
        is_slight = not mixed or mixed.share < thresholds.LEAST_MIXTURE_SHARE
        if not mixed or (is_slight and not mixed.mixture.fade):
            return local, form.verdict
        return local._with_mixture(mixed.mixture, mixed.share), mixed.verdict

    def _mixing(self, settings: Settings, pilot: Pilot) -> Mixing | None:
        """A mixture is smoother than a user's own numbers, and would shrink onto a few sites.

        It knows nothing of a study area's edge.
        """
        if self.area:
            return None
        is_tied = not self.merges_copies and pilot.scaling.rows_at_a_site > 1
        is_open = settings.is_smoothing_open and not is_tied
        is_wanted = is_open if settings.mixture == AUTO else settings.mixture > 0
        return Mixing(settings, pilot, self.dim, self.merges_copies) if is_wanted else None

    def _with_mixture(self, mixture: Mixture, share: float) -> Self:
        mixed = replace(self, mixture=mixture.document, mixture_share=round(float(share), 3))
        return replace(mixed, support="found") if mixture.fade else mixed

    def _with_mixture_alone(self, mixture: Mixture) -> Self:
        """Its rule is that of a kernel like one of the components."""
        centres = mixture.frame.outward(mixture.normals.means)
        width = float(np.median(mixture.at(centres).bandwidth))
        radius = width / smoothing.bandwidths_per_distance(EVERYWHERE, self.dim)
        count = float(mixture.normals.counts.mean() * mixture.draw_weight / self.typical_weight)
        ruled = replace(self, support="everywhere", neighbours=count, mean_radius=radius)
        return ruled._with_mixture(mixture, 1.0)

    def _with_trials(self, settings: Settings, pilot: Pilot) -> tuple[Self, Trials]:
        known = self
        cells = pilot.prepare(known)
        totals = preparation.totals_of(cells)
        if known.merges_copies:
            dispersion = known.dispersion * sampling.unevenness(pilot)
            known = replace(known, typical_weight=totals.typical_weight, dispersion=dispersion)
        totals = replace(totals, squared_weight=totals.weight * known.typical_weight)
        checked = partial(known._check, settings, pilot, totals)
        open_fitter, dispersion = partial(known.fitter, cells), max(known.dispersion, 1)
        trials = Trials(pilot, known._support, totals, open_fitter, checked, dispersion)
        if known.has_bricks and preparation.evenness_of(cells).shows_no_detail(totals.count):
            trials = replace(trials, fewest_neighbours=bricks.fewest_neighbours(self.dim))
        return known, trials

    @classmethod
    def _from_ties(cls, pilot: Pilot, dim: int) -> Self:
        scaling = pilot.scaling  # which refuses a cloud of one site
        known = cls(dim, "found", 0, pilot.blocks.totals.typical_weight, 1.0, bounds=pilot.bounds)
        known = replace(known, circles=pilot.circles, heaps=pilot.heaps.tolist())
        known = replace(known, falls_off=not pilot.fills_its_space(dim), area=pilot.area)
        if not pilot.steps.any():
            return replace(known, merges_copies=True)
        origins = [] if pilot.circles else ties.commonest(pilot.weighty[:, :WEIGHT])
        known = replace(known, steps=pilot.steps.tolist(), marks=origins)
        is_tied = scaling.rows_at_a_site > thresholds.HISTOGRAM_ROWS
        are_draws = scaling.ties_are_rounding
        return replace(known, counts_ties=is_tied and are_draws, merges_copies=not are_draws)

    def _with_support(self, settings: Settings, pilot: Pilot) -> Self:
        found = replace(self, volume_neighbours=sampling.volume_neighbours(pilot, self.dim))
        if self.counts_ties:
            return found
        is_snapped, dispersion, void_room = sampling.sampling_of(pilot, found._support)
        if is_snapped:  # each row adds precision, but a site is still the finest detail
            return replace(found, merges_copies=False, typical_weight=pilot.scaling.draw_weight)
        # Regular points show voids that are smaller than a brick.
        has_bricks = not void_room and self.dim == pilot.blocks.ambient_dim
        has_bricks &= settings.is_smoothing_open and settings.method != "exact"
        has_bricks &= pilot.blocks.totals.count >= thresholds.LARGE_CLOUD
        return replace(found, dispersion=dispersion, void_room=void_room, has_bricks=has_bricks)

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

    def is_outgrown(self, settings: Settings, growth: float, error: float) -> bool:
        """A mixture does not follow new points, but up to three dimensions it gives way to them."""
        if self.mixture:
            return self.dim > 3 or growth > 1 + min(error / 2, thresholds.LEAST_MISFIT)
        return settings.is_smoothing_open and super().is_outgrown(settings, growth, error)

    def error_beside(self, fresh: Self, settings: Settings, pilot: Pilot) -> float:
        kinds = [[each.dim, each.support, each.counts_ties] for each in (self, fresh)]
        if self.checked_points:  # older formats did not look for copies or regular points
            for kind, each in zip(kinds, (self, fresh), strict=True):
                kind += each.merges_copies, each.void_room is None
        if kinds[0] != kinds[1] or self.mixture or fresh.mixture:
            return math.inf
        count = self.neighbours * self.typical_weight / fresh.typical_weight
        # As far as its bandwidth is fixed, it holds more points now.
        now = fresh.neighbours * (self.mean_radius / fresh.mean_radius) ** self.dim
        count = max(count**self.adaptivity * now ** (1 - self.adaptivity), 1)
        own = {name: self.attributes.get(name, AUTO) for name in ("adaptivity", "support", "order")}
        error = self._judged(replace(settings, neighbours=count, mixture=0, **own), pilot)[1].error
        return max(error, pilot.verdicts[self.name].error)  # it cannot beat the best of all rules

    def audit(self, pilot: Pilot) -> Audit:
        if self.name in pilot.audits:
            return pilot.audits[self.name]
        references = pilot.blocks if self.is_mixture_alone else pilot.prepare(self)
        # The mass needs less precision than the fast method has.
        fast, mass = replace(self, method="fast"), None
        if self.mixture and self.dim > 3:
            dummies = _HULL_DUMMIES if self.is_mixture_alone else _FITTED_DUMMIES
            if self.is_mixture_alone and self.support != "found":
                dummies, references = _PLAIN_DUMMIES, references.take([])
            density = partial(density_of, partial(fast.blend, references))
            return check.audit(pilot, Mixture.parse(self.mixture), density, dummies)
        open_fitter, draws = partial(fast.fitter, references), preparation.totals_of(references)
        if rule := quadrature_for(pilot, self._edge, open_fitter, draws, AUDIT_SEED):
            mass = mass_of(pilot, self.dim, rule, partial(fast.blend, references))
            total, heaped = pilot.whole.totals.weight, float(pilot.heap_totals[:, 1].sum())
            mass = Mass((mass.value + heaped) / total, mass.stderr / total)
        if not self.checked_points:
            return Audit(mass)
        misfit, narrowed = checking.shares(references, pilot.whole_sample)
        return Audit(mass, misfit, narrowed if self.narrows else None)
