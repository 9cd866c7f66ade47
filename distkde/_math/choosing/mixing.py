"""Choosing a mixture, and its share beside the local fit."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import scipy

from distkde._errors import InputError
from distkde._math import thresholds
from distkde._math.choosing.audit import audit
from distkde._math.choosing.trials import Candidate, Trials
from distkde._math.fitting.smoothing import EVERYWHERE, bandwidths_per_distance
from distkde._math.likelihood.model import LikelihoodModel
from distkde._math.measuring.pilot import Pilot
from distkde._math.mixture import edges
from distkde._math.mixture.contest import Contest
from distkde._math.mixture.model import Mixture, steps_in_cloud
from distkde._math.mixture.plain import Plain
from distkde._math.mixture.quadratics import feature_count
from distkde._math.mixture.sample import Sample, most_sites, plain_mixtures, sample_of
from distkde._settings import AUTO, Settings

_MOST_BESIDE_LOCAL, _CONTESTED_DUMMIES = 12, 1536


def alone(settings: Settings, pilot: Pilot, known: LikelihoodModel) -> Candidate | None:
    """Return the best mixture for more than three dimensions, as if it stood alone.

    At the best size its bias is about as large as its noise. Its rule of smoothing only describes
    it, as that of a kernel like one of its components.
    """
    if settings.order != AUTO:
        raise InputError(f"order needs a support of up to three dimensions, and dim is {known.dim}")
    is_required, mixture, falloff = settings.support == "found", None, 0.0
    if found := _plain(settings, pilot, known, math.inf, 1 / 2):
        sample, mixture, rivals = found
        if settings.support != "everywhere" and known.dim <= thresholds.MOST_HULL_DIM:
            mixture, falloff = edges.with_any_edge(pilot, sample, mixture, rivals, is_required)
    if is_required and not (mixture and mixture.fade):
        raise InputError(
            f"dim is {known.dim}, and above three dimensions a support is found only by a "
            f"mixture, for enough points that fill a flat of up to {thresholds.MOST_HULL_DIM}"
        )
    if not mixture:
        return None
    width = float(np.median(mixture.at(mixture.frame.outward(mixture.normals.means)).bandwidth))
    radius = width / bandwidths_per_distance(EVERYWHERE, known.dim)
    count = float(mixture.normals.counts.mean() * mixture.draw_weight / known.typical_weight)
    ruled = replace(known, support="everywhere", neighbours=count, mean_radius=radius)
    error = math.sqrt(2) * mixture.noise + falloff
    return Candidate(_with_mixture(ruled, mixture, 1.0), pilot.blocks, error)


def passes_check(pilot: Pilot, candidate: Candidate) -> bool:
    """Return whether a mixture agrees with the counts. If so, the pilot keeps its audit."""
    found = audit(pilot, candidate.model)
    if passes := (found.misfit_share or 0) <= thresholds.NEGLIGIBLE:
        pilot.audits[candidate.model.name] = found
    return passes


def by_contest(trials: Trials, alone: Candidate, local: Candidate) -> Candidate:
    """Return the blend of the two whose share best tells held-out points from dummies.

    A mean of logs has too little mass, so a constant is fitted with the share.
    """
    assert alone.model.mixture
    mixture, pilot = Mixture.parse(alone.model.mixture), trials.pilot
    contest, steps = Contest.of(pilot, mixture, _CONTESTED_DUMMIES), None
    if mixture.fade:
        measure = partial(steps_in_cloud, mixture.frame, False)
        steps = pilot.measure_around("tune-edge", contest.places, measure)
    fits = mixture.at(contest.places, steps)
    seen = min(trials.known.typical_weight / mixture.draw_weight, 1)
    logs = trials.held_out_at(local, contest.places)["log_density"] + fits.falloff
    apart = contest.held_out(fits.log_density, fits.variance, seen) - logs

    def loss(numbers: np.ndarray) -> tuple[float, list[float]]:
        value, slopes = contest.loss(logs + numbers[0] * apart + numbers[1])
        return value, [slopes @ apart, slopes.sum()]

    share, constant = scipy.optimize.minimize(
        loss, [0.5, 0], jac=True, bounds=[(0, 1), (None, None)]
    ).x.tolist()
    if share < thresholds.FEW and not mixture.fade:
        return local
    if share > 1 - thresholds.FEW:
        share, constant = 1.0, 0.0
    raised = replace(
        mixture, draw_weight=mixture.draw_weight * math.exp(constant / max(share, 0.1))
    )
    # The check has failed, so neither's own estimate will do. How far they differ says more.
    differ = float(np.minimum(abs(apart - apart.mean()), 2)[contest.loss.is_point > 0].mean())
    of_mixture = math.sqrt(2) * mixture.noise
    own = share * of_mixture + (1 - share) * local.error
    error = max(own, math.sqrt(share * (1 - share)) * differ) + alone.error - of_mixture
    return Candidate(_with_mixture(local.model, raised, share), local.cells, error)


def with_blends(trials: Trials, fits: list[Candidate]) -> list[Candidate]:
    """Return the local fits, and any blends of them with a plain mixture.

    A blend shrinks a fit toward the mixture, as by James and Stein (1961). If the mixture is right,
    the two differ by the local fit's error, and any more is the mixture's own bias. A fit with a
    support is as good as any mixture, and gets one only if the user asks. A blend that was asked
    for takes the place of its fit.
    """
    settings, pilot, candidates = trials.settings, trials.pilot, list(fits)
    # A mixture with more parameters would be noisier than the best local fit.
    per_draw = (min(each.error for each in fits) / thresholds.MEAN_ABSOLUTE_Z) ** 2
    is_given = settings.mixture != AUTO
    fits = [each for each in fits if is_given or each.model.support != "found"]
    if not (fits and pilot.fills_its_space(trials.known.dim)):
        return candidates
    if not (plain := _plain(settings, pilot, trials.known, _MOST_BESIDE_LOCAL, per_draw)):
        return candidates
    mixture = plain[1]
    for local in fits:
        logs = trials.fits([local.model.rule])[0]["log_density"]
        apart = np.minimum(abs(mixture.at(trials.places).log_density - logs), 1)
        apart2, saved = float(apart.mean()) ** 2, local.error**2 - mixture.noise**2
        share = max(min(1, local.error**2 / apart2, 2 * saved / local.error**2), 0)
        error2 = mixture.noise**2 + (1 - share) ** 2 * saved + share**2 * max(apart2 - saved, 0)
        model = _with_mixture(local.model, mixture, share)
        blend = Candidate(model, local.cells, min(math.sqrt(error2), local.error))
        # A mean of logs loses mass where the two differ.
        if share > thresholds.FEW and (is_given or trials.miss(blend) <= trials.miss(local)):
            candidates = [blend, *(each for each in candidates if not (is_given and each is local))]
    return candidates


def _with_mixture(model: LikelihoodModel, mixture: Mixture, share: float) -> LikelihoodModel:
    mixed = replace(model, mixture=mixture.document, mixture_share=round(float(share), 3))
    return replace(mixed, support="found") if mixture.fade else mixed


def _plain(
    settings: Settings,
    pilot: Pilot,
    known: LikelihoodModel,
    most: float,
    parameters_per_draw: float,
) -> tuple[Sample, Mixture, list[Plain]] | None:
    """Return a sample, its best mixture of at most `most` normal laws, and its rivals.

    There is none for a user's own smoothing, which it would override; for tied rows, onto whose
    sites it would shrink; or in a study area, of whose edge it knows nothing. In many dimensions
    even one normal law with too many parameters for its draws does better than a local fit.
    """
    given, totals = settings.mixture, pilot.blocks.totals
    per_draw = parameters_per_draw / feature_count(known.dim)
    sites = min(most_sites(known.dim, pilot.blocks.ambient_dim), totals.count)
    is_tied = bool(not known.merges_copies and pilot.scaling.rows_at_a_site > 1)
    is_tied |= bool(known.sites_per_neighbour) and known.dim <= 3
    is_suited = (
        settings.is_smoothing_open and not is_tied and (known.dim > 3 or sites * per_draw >= 1)
    )
    if pilot.area or pilot.circles or pilot.is_globe or not (is_suited if given == AUTO else given):
        return None
    if not (sample := sample_of(pilot, known.dim, known.merges_copies)):
        return None
    most = min(most, max(sample.draws.count * per_draw, 1)) if given == AUTO else given
    ((mixture, rivals),) = pilot.run(
        "tune-mixture", [partial(plain_mixtures, sample, most, given != AUTO)]
    )
    return sample, mixture, rivals
