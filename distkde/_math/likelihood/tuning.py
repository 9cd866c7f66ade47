"""Choosing the support, the neighbours, the adaptivity and the order.

Neighbour counts a factor 2 apart are tried at a few hundred of the points. With a support, the
count with the least estimated error wins; without one, that with the best leave-one-out likelihood.
A count is a smooth one, in which nearer points count for more: see `radius_holding`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distkde._errors import InputError
from distkde._math.jit import Floats, Table
from distkde._math.likelihood.smoothing import EVERYWHERE, Rule
from distkde._math.likelihood.trials import Trials, trial_places
from distkde._math.likelihood.volumes.support import usual_neighbours
from distkde._math.selection import thresholds
from distkde._math.selection.flatness import thickness
from distkde._math.selection.pilot import Pilot
from distkde._math.selection.verdict import Verdict, judge
from distkde._settings import AUTO, Settings

# With a support: (order, adaptivity). The first is tried at every count, the others not far above
# its best.
_FAMILIES = [(2, 1.0), (2, 0.5), (1, 1.0), (0, 0.0)]
# Without one. At 1 the density would fall too slowly to have an integral.
_ADAPTIVITIES = (0.25, 0.5, 0.75)


class Choice(NamedTuple):
    rule: Rule
    verdict: Verdict
    fits: Table  # at the places of the trials


def choose(
    settings: Settings, pilot: Pilot, dim: int, trials_with: Callable[[int], Trials]
) -> tuple[int, Choice]:
    """The neighbours that a volume is measured among, or 0 for no support; and the smoothing."""
    is_asked_for = settings.support == "found"
    if is_asked_for and dim > 3:
        raise InputError(f"a support is found in up to three dimensions, and dim is {dim}")
    if dim <= 3 and settings.support != "everywhere":
        trials = trials_with(_volume_neighbours(pilot, dim))
        if is_asked_for or not _is_clustered(trials):
            choice = _least_error(trials, settings)
            if is_asked_for or pilot.bounds or not _fades_out(trials, choice.rule):
                return trials.support.neighbours, choice
    return 0, _likeliest(trials_with(0), settings)


def _volume_neighbours(pilot: Pilot, dim: int) -> int:
    """The fewest with which most neighbourhoods are flat, or the usual number if none are."""
    usual, places = usual_neighbours(dim), trial_places(pilot)
    for count in (usual << doublings for doublings in range(7)):
        if dim == pilot.most_dim or count >= pilot.blocks.totals.count:
            break
        if np.median(thickness(pilot.shapes_around(places, count), dim)) <= thresholds.FLAT:
            return count
    return usual


def _is_clustered(trials: Trials) -> bool:
    """Edges and scan lines reward detail at one scale. Only clustered events do at all of them."""
    if trials.points < 2 * max(thresholds.CLUSTERED_COUNTS):
        return False
    radii = trials.mean_radii(thresholds.CLUSTERED_COUNTS, leave_out=True)
    rules = [Rule(EVERYWHERE, count, _ADAPTIVITIES[-1], radius) for count, radius in radii.items()]
    gains = -np.diff(trials.fits(rules, leave_out=True)["log_density"], axis=0)
    return bool(np.median(gains, axis=1).min() > thresholds.CLUSTERED_GAIN)


def _fades_out(trials: Trials, rule: Rule) -> bool:
    """Whether a small cloud ends in thin tails. Their hull is no edge, and would raise them."""
    dim = trials.support.dim
    if dim < trials.places.shape[1] or trials.points > thresholds.SMALL_CLOUD[dim - 1]:
        return False
    log_density = trials.fits([rule])[0]["log_density"]
    at_edge = log_density[trials.sites["on_edge"]] - np.median(log_density)
    low, high = thresholds.FADING
    return len(at_edge) > 0 and low < float(np.quantile(at_edge, 0.75)) < high


def _least_error(trials: Trials, settings: Settings) -> Choice:
    """With a support. A given count is only capped, and smaller ones serve to read its bias."""
    is_given, most, families = settings.neighbours != AUTO, trials.most_neighbours, _FAMILIES
    if is_given:
        most = min(thresholds.MOST_NEIGHBOURS_SHARE * trials.points, float(settings.neighbours))
        families = _FAMILIES[:2]
    if settings.adaptivity != AUTO:
        families = [(2, settings.adaptivity)]
    counts = [most]
    while counts[0] / 2 >= thresholds.FEWEST_NEIGHBOURS:
        counts.insert(0, counts[0] / 2)
    radii = trials.mean_radii(counts)

    def best_of(order: int, adaptivity: float, counts: list[float], rival: Table | None) -> Choice:
        rules = [Rule(order, count, adaptivity, radii[count]) for count in counts]
        fits = trials.fits(rules)
        errors = _errors(fits, order, rival) + _overshoot(trials, fits)
        # The smallest count has none before it, against which to read its bias.
        first = len(counts) - 1 if is_given else min(1, len(counts) - 1)
        best = first + int(errors[first:].argmin())
        return Choice(rules[best], judge(errors[first:], best - first), fits[best])

    quadratic = best_of(*families[0], counts, None)
    near = [count for count in counts if count <= 16 * quadratic.rule.neighbours][-12:]
    others = [best_of(*family, near, quadratic.fits) for family in families[1:]]
    return min([quadratic, *others], key=lambda choice: choice.verdict.error)


def _errors(fits: Table, order: int, quadratic: Table | None = None) -> Floats:
    """The mean relative error, as noise plus bias, for each of the counts, which double.

    The noise is known from the fits' variances. The bias is read from how far the log density moves
    when the count doubles, beyond what noise explains, as in Lepski's method (1990). The variance
    of that move is about the difference of the two variances, and at least a fifth of the larger,
    since that difference is itself noisy. No place counts for more than 100%.
    """
    log_density, variance = fits["log_density"], fits["variance"]
    noise = thresholds.MEAN_ABSOLUTE_Z * np.minimum(np.sqrt(variance), 1).mean(axis=1)
    moves = np.minimum(abs(np.diff(log_density, axis=0)), 1)
    by_noise = np.minimum(np.sqrt(np.maximum(-np.diff(variance, axis=0), variance[:-1] / 5)), 1)
    unexplained = (moves - thresholds.NOISE_ALLOWANCE * by_noise).mean(axis=1)
    of_constant, of_polynomial = thresholds.BIAS_PER_CHANGE
    bias = np.r_[0, (of_constant if order == 0 else of_polynomial) * unexplained]
    bias = np.maximum.accumulate(bias)  # detail that is smoothed away stays lost
    if order == 0 and quadratic is not None:
        # A constant fit narrows where it fails, and so moves little. Compare it with another fit.
        apart = np.median(np.minimum(abs(log_density - quadratic["log_density"]), 1), axis=1)
        stderr = np.median(np.minimum(np.sqrt(quadratic["variance"]), 1))
        per_distance, per_stderr = thresholds.BIAS_PER_DISAGREEMENT
        bias = np.maximum(bias, per_distance * apart - per_stderr * stderr)
    return noise + bias


def _overshoot(trials: Trials, fits: Table) -> Floats:
    """The mean relative error from estimates far above a site's weight over its own volume.

    Beside a hot spot a fit may take the spot's level at every count, which shows as no bias.
    """
    weights = np.maximum(trials.sites["weight"], trials.pilot.blocks.totals.typical_weight)
    with np.errstate(over="ignore"):
        ratios = np.exp(fits["log_density"]) * trials.sites["volume"] / weights
    is_over = ratios > thresholds.OVERSHOOT_CAPS * trials.support.background_cap
    return np.where(is_over, ratios, 0).mean(axis=1)


def _likeliest(trials: Trials, settings: Settings) -> Choice:
    """Without a support: the most neighbours with about the best leave-one-out likelihood."""
    if is_given := settings.neighbours != AUTO:
        counts = [min(float(settings.neighbours), thresholds.MOST_NEIGHBOURS_SHARE * trials.points)]
    else:
        most = min(trials.points / 2, trials.most_neighbours)
        doubling = (thresholds.FEWEST_WITHOUT_SUPPORT * 2.0**power for power in range(60))
        counts = [count for count in doubling if count <= most] or [trials.points / 4]
    adaptivities = _ADAPTIVITIES if settings.adaptivity == AUTO else (settings.adaptivity,)
    if scores := _likelihoods(trials, counts, adaptivities):
        enough = max(scores.values()) - thresholds.LIKELIHOOD_TIE
        tied = [rule for rule, score in scores.items() if score > enough]
        rule = max(tied, key=lambda rule: (rule.neighbours, scores[rule]))
    else:  # the points are too few for their dimension, and the narrowest kernel is the least wrong
        count = counts[0] if is_given else counts[0] / 2
        rule = Rule(EVERYWHERE, count, adaptivities[0], trials.mean_radii([count], True)[count])

    # Its error is read against a half, and if that leaves enough a quarter, of the neighbours.
    counts = [rule.neighbours / part for part in ((4, 2, 1) if rule.neighbours >= 16 else (2, 1))]
    radii = trials.mean_radii(counts)
    fits = trials.fits([rule._replace(neighbours=n, mean_radius=r) for n, r in radii.items()])
    return Choice(rule, judge(_errors(fits, EVERYWHERE)[-1:], 0), fits[-1])


def _likelihoods(
    trials: Trials, counts: list[float], adaptivities: tuple[float, ...]
) -> dict[Rule, float]:
    """Mean leave-one-out log densities, three counts at a time, until they clearly fall."""
    radii, scores = trials.mean_radii(counts, leave_out=True), {}
    for some in (counts[start : start + 3] for start in range(0, len(counts), 3)):
        rules = [Rule(EVERYWHERE, n, each, radii[n]) for n in some for each in adaptivities]
        for rule, fits in zip(rules, trials.fits(rules, leave_out=True), strict=True):
            # A thick kernel gathers mass from off the manifold, which would flatter it.
            if np.median(fits["thickness"]) < thresholds.THICK:
                scores[rule] = fits["log_density"].mean()
        latest = [score for rule, score in scores.items() if rule.neighbours == some[-1]]
        if not latest or max(latest) < max(scores.values()) - thresholds.LIKELIHOOD_DROP:
            break
    return scores
