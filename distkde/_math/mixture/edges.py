"""A mixture with an edge, in more dimensions than volumes can be measured in.

It is fitted only among places that their neighbours surround. Points and dummies pass the same
test, so that may be cautious without any bias. Then its fading beyond the hull is fitted.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from distkde._math import thresholds
from distkde._math.jit import Floats
from distkde._math.measuring.pilot import Pilot
from distkde._math.mixture.contest import Contest, are_within
from distkde._math.mixture.hull import are_surrounded
from distkde._math.mixture.model import Fade, Mixture, log_intensity, steps_in_cloud
from distkde._math.mixture.plain import Draws, Plain, steadied
from distkde._math.mixture.quadratics import Normals, features_of, in_batches, to_shares
from distkde._math.mixture.refit import AgainstDummies, refitted
from distkde._math.mixture.sample import Sample, best_of

_MOST_POINTS, _DUMMIES_PER_POINT, _MOST_COMPONENTS, _TASKS = 2**14, 3, 16, 4
_FEWEST_DUMMIES, _CONTESTED_DUMMIES, _SEED = 2**13, 2**14, 2
_STEEPEST = 8.0  # the log of a fade's rate at the usual gap


class _Refit(NamedTuple):
    coefficients: Floats
    loss: float
    gain: float  # over the plain mixture of its size


def with_any_edge(
    pilot: Pilot, sample: Sample, plain: Mixture, rivals: list[Plain], is_required: bool
) -> tuple[Mixture, float]:
    """Return the plain mixture, unless one with an edge makes held-out points likelier.

    With it comes the mean log that those lose by lying beyond the hull.
    """
    draws = Draws(sample.draws.places[:_MOST_POINTS], sample.draws.weights[:_MOST_POINTS])
    count = max(_DUMMIES_PER_POINT * len(draws.places), _FEWEST_DUMMIES)
    share = draws.count / sample.draws.count
    dummies = plain.dummies(count, _SEED)
    dummies = dummies[are_within(pilot.bounds, plain.frame.outward(dummies))]
    places, weights = np.r_[draws.places, dummies], np.r_[draws.weights, np.zeros(len(dummies))]
    calls = [partial(are_surrounded, draws.places, each) for each in np.array_split(places, _TASKS)]
    is_sure = np.concatenate(pilot.run("tune-edge", calls))
    places, weights = places[is_sure], weights[is_sure]
    if weights.sum() < 2 * plain.coefficients.shape[1]:
        return plain, 0.0
    # Each dummy has the mean weight, and all of them stand beside the whole sample.
    mean_weight = draws.count / len(draws.places)
    log_dummies = plain.log_dummies(count, places) + math.log(mean_weight / share)
    loss = AgainstDummies(np.where(weights, weights, mean_weight), 1.0 * (weights > 0), log_dummies)
    (found,) = pilot.run("tune-edge", [partial(_best_refit, rivals, places, loss)])
    if not is_required and found.gain < found.coefficients.size:
        return plain, 0.0
    determining = weights.sum() / (1 + len(draws.places) / count)
    # The dummies' law was fitted to the same points, which makes the regression a few percent high.
    odds = np.exp(log_intensity(found.coefficients, places) - log_dummies)
    found.coefficients[:, 0] += math.log(weights.sum() / (mean_weight * odds[weights == 0].sum()))
    normals = _moments(found.coefficients, draws, determining)
    edged = replace(plain, coefficients=found.coefficients, normals=normals)
    contest = Contest.of(pilot, edged, _CONTESTED_DUMMIES)
    measure = partial(steps_in_cloud, plain.frame, False)
    steps = pilot.measure_around("tune-edge", contest.places, measure)
    edged = replace(edged, fade=_fade(edged, contest, steps))
    seen = min(len(sample.draws.places) / pilot.blocks.totals.count, 1)

    def loss_of(mixture: Mixture, seen_share: float) -> float:
        fits = mixture.at(contest.places, steps)
        return contest.loss(contest.held_out(fits.log_density, fits.variance, seen_share))[0]

    if not is_required and loss_of(edged, seen * share) >= loss_of(plain, seen):
        return plain, 0.0
    return edged, -float(edged.at(contest.places, steps).falloff[contest.loss.is_point > 0].mean())


def _best_refit(plains: list[Plain], places: Floats, loss: AgainstDummies) -> _Refit:
    batches = [(features, loss.part(rows)) for rows, features in in_batches(places)]

    def refit(plain: Plain) -> _Refit:
        coefficients, least, before = refitted(plain.normals.coefficients(), batches)
        return _Refit(coefficients, least, before - least)

    plains = [each for each in plains if each.size <= _MOST_COMPONENTS] or plains
    price = thresholds.PRICE_OF_A_PARAMETER
    return best_of(map(refit, plains), lambda each: each.loss + price * each.coefficients.size)[0]


def _moments(coefficients: Floats, draws: Draws, count: float) -> Normals:
    features = features_of(draws.places)
    shares = coefficients @ features
    to_shares(shares)
    # One more draw in all, spread like the whole, serves a component that is left with none.
    normals = Normals.of_sums((shares + 1 / draws.count) * draws.weights @ features.T, draws.dim)
    return steadied(normals)._replace(counts=normals.counts * count / normals.counts.sum())


def _fade(mixture: Mixture, contest: Contest, steps: Floats) -> Fade:
    gaps = np.linalg.norm(steps, axis=1)
    whitened = mixture.frame.inward(contest.places)
    on_hull = log_intensity(mixture.coefficients, whitened + steps)
    logs = np.minimum(log_intensity(mixture.coefficients, whitened), on_hull) + mixture.log_unit
    # Offsets from the usual gap and intensity make the three numbers nearly independent.
    usual = np.median(np.c_[np.log(gaps + 1e-300), on_hull][gaps >= gaps.mean()], axis=0)

    def fade(numbers: Floats) -> Fade:
        return Fade(float(numbers[0] - numbers[1:] @ usual), *numbers[1:].tolist())

    def loss(numbers: Floats) -> float:
        # A stray counts only so much, since the tail would take it.
        falloff = np.logaddexp(fade(numbers).log_at(gaps, on_hull), -8)
        return contest.loss(logs + falloff)[0]

    limits = [(-_STEEPEST, _STEEPEST), (1, 4), (0, 1)]
    log_rate, *shape = scipy.optimize.minimize(loss, [0.0, 1.5, 0.2], bounds=limits).x

    def excess(log_rate: float) -> float:
        """Return the points that it predicts beyond the hull, less those that are there."""
        odds = logs + fade(np.r_[log_rate, shape]).log_at(gaps, on_hull) - contest.loss.log_dummies
        return float(np.where(contest.loss.is_point, -1, np.exp(odds))[gaps > 0].sum())

    # The loss hardly feels a few places with far too much mass, so the count sets the rate.
    is_bracketed = excess(-_STEEPEST) > 0 > excess(_STEEPEST)
    log_rate = scipy.optimize.brentq(excess, -_STEEPEST, _STEEPEST) if is_bracketed else log_rate
    return fade(np.r_[log_rate, shape])
