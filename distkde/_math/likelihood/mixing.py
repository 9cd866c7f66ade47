"""Choosing a mixture, and its share beside the local fit."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from distkde._math.likelihood.forms import Form
from distkde._math.likelihood.trials import Trials
from distkde._math.mixture import edges
from distkde._math.mixture.contest import Contest
from distkde._math.mixture.model import Mixture, steps_in_cloud
from distkde._math.mixture.plain import Plain
from distkde._math.mixture.quadratics import feature_count
from distkde._math.mixture.sample import Sample, most_sites, sample_of
from distkde._math.mixture.sizes import plain_mixtures
from distkde._math.selection import thresholds
from distkde._math.selection.pilot import Pilot
from distkde._math.selection.verdict import Verdict, judge
from distkde._settings import AUTO, Settings

_MOST_BESIDE_LOCAL, _CONTESTED_DUMMIES = 12, 1536


class Mixed(NamedTuple):
    mixture: Mixture
    share: float
    error: float  # of the blend, as estimated
    falloff: float = 0.0  # the further error of fresh points, of which some lie beyond the hull

    @property
    def verdict(self) -> Verdict:
        return judge(np.array([self.error]), 0)._replace(error=self.error + self.falloff)


@dataclass(frozen=True)
class Mixing:
    settings: Settings
    pilot: Pilot
    dim: int
    merges_copies: bool

    def in_many_dimensions(self) -> Mixed | None:
        """As if it stood alone. At the best size its bias is about as large as its noise."""
        if not (found := self._plain(math.inf, 1 / 2)):
            return None
        sample, mixture, rivals = found
        support, falloff = self.settings.support, 0.0
        if support != "everywhere" and self.dim <= thresholds.MOST_HULL_DIM:
            is_required = support == "found"
            mixture, falloff = edges.with_any_edge(self.pilot, sample, mixture, rivals, is_required)
        return Mixed(mixture, 1.0, math.sqrt(2) * mixture.noise, falloff)

    def by_contest(self, alone: Mixed, trials: Trials, form: Form) -> Mixed:
        """The share that best tells held-out points from dummies.

        A mean of logs has too little mass, so a constant is fitted with it.
        """
        mixture, pilot = alone.mixture, self.pilot
        contest, steps = Contest.of(pilot, mixture, _CONTESTED_DUMMIES), None
        if mixture.fade:
            measure = partial(steps_in_cloud, mixture.frame, False)
            steps = pilot.measure_around("tune-edge", contest.places, measure)
        fits = mixture.at(contest.places, steps)
        seen = min(trials.totals.typical_weight / mixture.draw_weight, 1)
        local = trials.held_out_at(form.rule, contest.places)["log_density"] + fits.falloff
        apart = contest.held_out(fits.log_density, fits.variance, seen) - local

        def loss(numbers: np.ndarray) -> tuple[float, list[float]]:
            value, slopes = contest.loss(local + numbers[0] * apart + numbers[1])
            return value, [slopes @ apart, slopes.sum()]

        share, constant = minimize(
            loss, [0.5, 0], jac=True, bounds=[(0, 1), (None, None)]
        ).x.tolist()
        if share > 1 - thresholds.LEAST_MIXTURE_SHARE / 2:
            share, constant = 1.0, 0.0
        raised = replace(
            mixture, draw_weight=mixture.draw_weight * math.exp(constant / max(share, 0.1))
        )
        # The check has failed, so neither's own estimate will do. How far they differ says more.
        differ = float(np.minimum(abs(apart - apart.mean()), 2)[contest.loss.is_point > 0].mean())
        own = share * alone.error + (1 - share) * form.verdict.error
        error = max(own, math.sqrt(share * (1 - share)) * differ)
        return Mixed(raised, share, error, alone.falloff)

    def outdoes_edge(self, trials: Trials, found: Form) -> bool:
        """Among few points a tail looks like an edge, and the local fit is too rough to tell."""
        if trials.points > thresholds.FEW_FOR_AN_EDGE or not self.pilot.fills_its_space(self.dim):
            return False
        if not (plain := self._plain(2, 1 / 2)):
            return False
        fits = plain[1].at(trials.held_out_places)
        score = float(np.mean(fits.log_density - fits.variance))
        return score > trials.score(found.rule, trials.mass(found.rule))

    def beside_checked_fit(self, trials: Trials, form: Form) -> Mixed | None:
        """The local fit is shrunk toward a plain mixture, as by James and Stein (1961).

        If the mixture is right, the two differ by the local fit's error. Any more is its own bias.
        """
        if not self.pilot.fills_its_space(self.dim):
            return None
        local = trials.fits([form.rule])[0]
        noise = thresholds.MEAN_ABSOLUTE_Z * float(np.minimum(np.sqrt(local["variance"]), 1).mean())
        error = max(form.verdict.error, noise)
        # One with more parameters would be noisier than the local fit.
        if not (
            found := self._plain(_MOST_BESIDE_LOCAL, (error / thresholds.MEAN_ABSOLUTE_Z) ** 2)
        ):
            return None
        mixture = found[1]
        apart = abs(mixture.at(trials.places).log_density - local["log_density"])
        apart2, saved = float(np.minimum(apart, 1).mean()) ** 2, error**2 - mixture.noise**2
        share = max(min(1, error**2 / apart2, 2 * saved / error**2), 0)
        if share and self.settings.mixture == AUTO and _is_belied(mixture, share, trials, form):
            return None
        blended = mixture.noise**2 + (1 - share) ** 2 * saved + share**2 * max(apart2 - saved, 0)
        return Mixed(mixture, share, min(math.sqrt(blended), error))

    def _plain(
        self, most: float, parameters_per_draw: float
    ) -> tuple[Sample, Mixture, list[Plain]] | None:
        pilot, given = self.pilot, self.settings.mixture
        sites = min(most_sites(self.dim, pilot.blocks.ambient_dim), pilot.blocks.totals.count)
        per_draw = parameters_per_draw / feature_count(self.dim)
        if pilot.circles or pilot.is_globe or (given == AUTO and sites * per_draw < 1):
            return None
        if not (sample := sample_of(pilot, self.dim, self.merges_copies)):
            return None
        most = min(most, max(sample.draws.count * per_draw, 1)) if given == AUTO else given
        fit = partial(plain_mixtures, sample, most, given != AUTO)
        ((mixture, rivals),) = pilot.run("tune-mixture", [fit])
        return sample, mixture, rivals


def _is_belied(mixture: Mixture, share: float, trials: Trials, form: Form) -> bool:
    """By held-out points; or by the mass, which a mean of logs loses where the two differ."""
    fits, mass = mixture.at(trials.held_out_places), trials.mass(form.rule)
    local = trials.held_out(form.rule)["log_density"] - math.log(mass.value)
    lead = np.clip(fits.log_density - fits.variance - local, -3, 3)
    lost = 1 - np.mean(np.exp(share * lead) / (share * np.exp(lead) + 1 - share))
    noise = math.hypot(lead.std() / math.sqrt(len(lead)), mass.stderr)
    return bool(lead.mean() < -noise or lost > thresholds.MASS_TOLERANCE)
