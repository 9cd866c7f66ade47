"""The default's whole choice: the candidates, and the one rule that picks among them."""

import math
from dataclasses import replace

from distkde._math import thresholds
from distkde._math.choosing import mixing, sampling, tuning
from distkde._math.choosing.trials import Candidate, Trials
from distkde._math.fitting.smoothing import EVERYWHERE
from distkde._math.likelihood.model import ALL_OF_THE_AREA, LikelihoodModel
from distkde._math.measuring.pilot import Pilot
from distkde._settings import AUTO, Settings


def choose(settings: Settings, pilot: Pilot, uses_floor: bool = True) -> Candidate:
    """Return the model that suits the points best, with its estimated error.

    With `uses_floor`, kernels smaller than a brick are left out if the bricks show no detail.
    """
    dim = pilot.dimension(settings.dim)
    known = sampling.with_volumes(
        settings, pilot, sampling.from_ties(pilot, dim).with_edge(settings)
    )
    if settings.has_fixed_kernel:
        trials, orders = Trials.of(settings, pilot, known), _orders_of_fixed(settings, pilot, known)
        return _least_error_among_likely(trials, [tuning.with_bandwidth(trials, n) for n in orders])
    if dim > 3:
        # In many dimensions a local fit is costly and rough, so it only mends a mixture.
        mixture = mixing.alone(settings, pilot, known)
        if mixture and settings.is_smoothing_open and mixing.passes_check(pilot, mixture):
            return mixture
        trials = Trials.of(settings, pilot, known)
        is_bent = known.corrects_by_edge and settings.is_smoothing_open
        local = tuning.on_bent_manifold(trials) if is_bent else tuning.without_support(trials)
        return mixing.by_contest(trials, mixture, local) if mixture else local

    trials = Trials.of(settings, pilot, known, uses_floor)
    candidates = []
    if settings.support != "everywhere":
        candidates.append(tuning.with_support(trials))
    if settings.support != "found" and settings.order == AUTO:
        candidates.append(tuning.without_support(trials, *candidates))
    best = _least_error_among_likely(trials, mixing.with_blends(trials, candidates))
    if best.model.neighbours < 4 * trials.fewest_neighbours:  # It may want fewer still.
        return choose(settings, pilot, uses_floor=False)
    if pilot.area and best.model.support == "found" and settings.support == settings.order == AUTO:
        return best._replace(model=replace(best.model, fringe=ALL_OF_THE_AREA))
    return best


def _orders_of_fixed(settings: Settings, pilot: Pilot, known: LikelihoodModel) -> list[int]:
    """Return the fits to try with a given bandwidth. An edge that the user stated is not sought."""
    is_stated = settings.support == settings.order == AUTO and (pilot.area or pilot.bounds)
    if is_stated or not known.volume_neighbours or settings.support == "everywhere":
        return [EVERYWHERE]
    if settings.order != AUTO:
        return [settings.order]
    return [1] if settings.support == "found" else [1, EVERYWHERE]


def _least_error_among_likely(trials: Trials, candidates: list[Candidate]) -> Candidate:
    """Return the candidate with the least error, of those that no other clearly outscores."""
    candidates = [each for each in candidates if not each.is_far_behind(candidates)]
    if len(candidates) == 1:
        return candidates[0]
    ranked = sorted(candidates, key=lambda each: (each.error, -trials.score(each)))
    return next(
        each
        for each in ranked
        if not any(_is_likelier(trials, rival, each) for rival in ranked if rival is not each)
    )


def _is_likelier(trials: Trials, rival: Candidate, other: Candidate) -> bool:
    """Return whether `rival` makes held-out points clearly likelier, after dividing by the masses.

    Its lead counts for nothing if its mass is unknown.
    """
    if not trials.knows_mass(rival):
        return False
    leads = trials.held_out(rival)["log_density"] - trials.held_out(other)["log_density"]
    noises = (
        leads.std() / math.sqrt(len(leads)),
        trials.mass(rival).stderr,
        trials.mass(other).stderr,
    )
    lead, stderr = trials.score(rival) - trials.score(other), math.hypot(*noises)
    return bool(lead > max(thresholds.LEAST_LEAD, thresholds.CLEAR_Z * stderr))
