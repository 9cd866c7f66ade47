"""Choosing the neighbours, the adaptivity and the order, for each form.

Neighbour counts a factor 2 apart are tried at a few hundred of the points. With a support, the
count with the least estimated error wins; without one, that with the best leave-one-out likelihood.
A count is a smooth one, in which nearer points count for more: see `radius_holding`.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from distkde._math import thresholds
from distkde._math.choosing.trials import Candidate, Trials
from distkde._math.fitting.smoothing import EVERYWHERE, Rule, bandwidths_per_distance
from distkde._math.jit import Floats, Table
from distkde._math.measuring.counts import critical_z, z_scores
from distkde._settings import AUTO

# With a support: (order, adaptivity). The first is tried at every count, the others not far above
# its best.
_FAMILIES = [(2, 1.0), (2, 0.5), (1, 1.0), (0, 0.0)]
# Without one. At 1 the density would fall too slowly to have an integral.
_ADAPTIVITIES = (0.25, 0.5, 0.75)
# Its gentler rules: by what the neighbours are divided, and what share of the curvature is kept.
_GENTLER = ((1, 0.85), (1, 0.7), (2, 1.0), (2, 0.85), (2, 0.7), (4, 0.85))
# A family is tried in full if, at one in so many places, its error is like the best one.
_SCREENED_SHARE = 5
_BEST_OF_A_FAMILY = 2  # So many of its rules may have their mass measured.


def with_support(trials: Trials) -> Candidate:
    """Return the rule with the least estimated error.

    A mass that misses 1 by several tolerances counts as so many times the error.
    """
    errors = _errors_with_support(trials)
    ranked = sorted(errors, key=errors.__getitem__)
    is_automatic, model = trials.settings.is_smoothing_open, trials.model(ranked[0])
    # The regions that the check narrows for the best rule serve for the others too.
    cells = trials.pilot.prepare(model) if is_automatic else trials.cells
    held_out = trials.held_out(Candidate(model, cells, 0))
    fringe = _fringe(held_out["beyond"]) if is_automatic else 0.0
    falloff = -float(held_out["falloff"].mean())  # Some fresh points fall off the support.
    best, *others = (
        Candidate(replace(trials.model(rule), fringe=fringe), cells, errors[rule] + falloff)
        for rule in ranked[: None if is_automatic else 1]
    )
    for each in others:
        least = best.error * trials.miss(best)
        if each.error < least and each.error * trials.miss(each) < least:
            best = each
    return best


def _errors_with_support(trials: Trials) -> dict[Rule, float]:
    """Return the estimated error of each rule that was worth trying.

    A count that the user gave is only capped, and smaller ones serve to read its bias.
    """
    settings, most, families = trials.settings, trials.most_neighbours, _FAMILIES
    if is_given := settings.neighbours != AUTO:
        most, families = _given_count(trials), _FAMILIES[:2]
    if settings.order != AUTO:
        families = [each for each in _FAMILIES if each[0] == settings.order]
    if settings.adaptivity != AUTO:
        families = [(families[0][0], settings.adaptivity)]
    counts = [most]
    while counts[0] / 2 > max(thresholds.FEWEST_SITES, trials.fewest_neighbours):
        counts.insert(0, counts[0] / 2)
    radii = trials.mean_radii(counts)

    def try_family(
        trials: Trials, order: int, adaptivity: float, counts: list[float], rival: Table | None
    ) -> tuple[dict[Rule, float], Table]:
        """Return the errors of its best rules, and the fits of the best one."""
        rules = [Rule(order, count, adaptivity, radii[count]) for count in counts]
        fits = plain = trials.fits(rules)
        if settings.is_smoothing_open:
            fits = _as_narrowed(plain, counts, trials)
        # A narrowed fit no longer moves with the count, so its bias is unseen. At the best width
        # that is about as large as its noise.
        unseen = (fits["bandwidth"] != plain["bandwidth"]) * _noise(fits)
        errors = _errors(fits, order, rival) + unseen.mean(axis=1)
        # The smallest count has none before it, against which to read its bias.
        first = len(counts) - 1 if is_given else min(1, len(counts) - 1)
        ranked = first + np.argsort(errors[first:], kind="stable")[:_BEST_OF_A_FAMILY]
        return {rules[at]: float(errors[at]) for at in ranked}, fits[ranked[0]]

    # The bias of a constant fit shows only against the best quadratic one.
    quadratic = try_family(trials, 2, 1.0, counts, None)[1] if families[0][0] == 0 else None
    errors, fits = try_family(trials, *families[0], counts, quadratic)
    best = min(errors, key=errors.__getitem__)
    near = [count for count in counts if count <= 16 * best.neighbours]
    few = replace(trials, stride=_SCREENED_SHARE)
    for family in families[1:]:
        screened = try_family(few, *family, near, fits[::_SCREENED_SHARE])[0]
        if min(screened.values()) < thresholds.ALIKE * errors[best]:
            errors |= try_family(trials, *family, near, fits)[0]
    return errors


def _given_count(trials: Trials) -> float:
    return min(float(trials.settings.neighbours), thresholds.MOST_NEIGHBOURS_SHARE * trials.points)


def _as_narrowed(fits: Table, counts: list[float], trials: Trials) -> Table:
    """Return the fits as the check will leave them.

    Where a smaller count disagrees with a fit, that is narrowed to the last count that passes.
    """
    narrowed, allowed = fits.copy(), fits[0].copy()
    has_failed, has_passed = np.zeros(fits.shape[1], bool), np.ones(fits.shape[1], bool)
    for at in range(1, len(counts)):
        regions = [rung for rung in range(at) if counts[rung] >= thresholds.SMALLEST_REGION]
        z = abs(z_scores(fits[regions], fits[at], max(trials.known.dispersion, 1)))
        critical = critical_z(trials.points, np.array(counts)[regions])
        has_failed |= (z > critical[:, None]).any(axis=0)
        has_passed &= (z < thresholds.PASSING_Z).all(axis=0)
        allowed[has_passed] = fits[at, has_passed]
        narrowed[at, has_failed] = allowed[has_failed]
    return narrowed


def _errors(fits: Table, order: int, quadratic: Table | None = None) -> Floats:
    """Return the mean relative error, as noise plus bias, for each of the counts, which double.

    The noise is known from the fits' variances. The bias is read from how far the log density moves
    when the count doubles, beyond what noise explains, as in Lepski's method (1990). The variance
    of that move is about the difference of the two variances, and at least a fifth of the larger,
    since that difference is itself noisy. No place counts for more than 100%.
    """
    log_density, variance = fits["log_density"], fits["variance"]
    moves = np.minimum(abs(np.diff(log_density, axis=0)), 1)
    by_noise = np.minimum(np.sqrt(np.maximum(-np.diff(variance, axis=0), variance[:-1] / 5)), 1)
    unexplained = (moves - thresholds.NOISE_ALLOWANCE * by_noise).mean(axis=1)
    of_constant, of_polynomial = thresholds.BIAS_PER_CHANGE
    bias = np.r_[0, (of_constant if order == 0 else of_polynomial) * unexplained]
    bias = np.maximum.accumulate(bias)  # Detail that is smoothed away stays lost.
    if order == 0 and quadratic is not None:
        # A constant fit narrows where it fails, and so moves little. Its median distance from the
        # other fit gives the mean of a normal law, of which that fit's own noise explains a part.
        apart = np.median(np.minimum(abs(log_density - quadratic["log_density"]), 1), axis=1)
        mean_apart = apart * thresholds.MEAN_ABSOLUTE_Z / ndtri(3 / 4)
        bias = np.maximum(bias, mean_apart - np.median(_noise(quadratic)))
    return _noise(fits).mean(axis=1) + bias


def _noise(fits: Table) -> Floats:
    return thresholds.MEAN_ABSOLUTE_Z * np.minimum(np.sqrt(fits["variance"]), 1)


def _fringe(beyond: Floats) -> float:
    """Return how many spacings beyond the edge hold all but a rare few of the held-out points.

    Their share falls about exponentially with the distance `beyond` it.
    """
    gaps = beyond[beyond > 0]
    if len(gaps) <= thresholds.RARE * len(beyond):
        return 0.0
    halvings = math.log2(len(gaps) / len(beyond) / thresholds.RARE)
    return min(float(np.median(gaps)) * halvings, thresholds.WIDEST_FRINGE)


def with_bandwidth(trials: Trials, order: int) -> Candidate:
    """Return the rule of one kernel of the user's width. With no support it is a plain mean."""
    settings, dim = trials.settings, trials.known.dim
    radius = settings.bandwidth / bandwidths_per_distance(order, dim)
    rule = Rule(order, thresholds.FEWEST_SITES, 0.0, radius, 0.0)
    fits = trials.fits([rule._replace(mean_radius=radius / 2 ** (n / dim)) for n in (2, 1, 0)])
    error = _errors(fits, max(order, 0))[-1]
    return Candidate(trials.model(rule), trials.cells, float(error))


def on_bent_manifold(trials: Trials) -> Candidate:
    """Return the rule with the least error, of those up to the likeliest that have the right mass.

    Likelihood hardly sees a bias of a tenth, which a wide kernel has on a bent manifold.
    """
    ranked = sorted(_with_errors(trials, _likeliest(trials), 6), key=lambda each: each.error)
    return next((each for each in ranked if trials.miss(each) == 1), None) or min(
        ranked, key=trials.miss
    )


def without_support(trials: Trials, *rivals: Candidate) -> Candidate:
    """Return the likeliest rule, or if that has too much mass, the likeliest that has not.

    This fit gives too much where it cannot follow the detail in its kernel.
    """
    rule, may_change = _likeliest(trials), trials.settings.is_smoothing_open
    best = Candidate(trials.model(rule), trials.cells, _with_errors(trials, rule, 2)[-1].error)
    most = 1 if may_change else 1 + thresholds.SLIGHT  # Given numbers leave only the curvature.
    is_weighed = trials.known.dim <= 3 and not best.is_far_behind(rivals)
    if not (is_weighed and trials.mass(best).value > most and trials.miss(best) > 1):
        return best
    radii = trials.mean_radii([rule.neighbours / part for part in (1, 2, 4)], leave_out=True)
    rules = (
        Rule(EVERYWHERE, n := rule.neighbours / part, rule.adaptivity, radii[n], curvature)
        for part, curvature in _GENTLER
        if may_change or part == 1
    )
    gentler = [best._replace(model=trials.model(each)) for each in rules]
    best = min([best, *gentler], key=lambda each: (trials.miss(each), -trials.score(each)))
    return best._replace(error=_with_errors(trials, best.model.rule, 2)[-1].error)


def _with_errors(trials: Trials, rule: Rule, halvings: int) -> list[Candidate]:
    """Return the rule at a few counts up to its own, each with its estimated error."""
    counts = [rule.neighbours / 2**power for power in range(halvings, -1, -1)]
    radii = trials.mean_radii(
        [n for n in counts[:-2] if n >= thresholds.FEWEST_SITES] + counts[-2:]
    )
    rules = [rule._replace(neighbours=n, mean_radius=radius) for n, radius in radii.items()]
    noises = _noise(fits := trials.fits(rules)).mean(axis=1)
    # A bias grows as the bandwidth to the fourth, so a doubling shows less in many dimensions.
    shown = (1 - 2 ** (-4 / dim)) / (1 - 2**-2) if (dim := trials.known.dim) > 3 else 1
    errors = (noises + (_errors(fits, EVERYWHERE) - noises) / shown).tolist()
    return [
        Candidate(trials.model(r), trials.cells, e) for r, e in zip(rules, errors, strict=True)
    ][1:]


def _likeliest(trials: Trials) -> Rule:
    """Return the rule with the most neighbours among those that are about the likeliest."""
    settings = trials.settings
    if is_given := settings.neighbours != AUTO:
        counts = [_given_count(trials)]
    else:
        most = min(trials.points / 2, trials.most_neighbours)
        doubling = (thresholds.FEWEST_SITES * 2.0**power for power in range(1, 60))
        counts = [count for count in doubling if trials.fewest_neighbours <= count <= most]
        counts = counts or [trials.points / 4]
    radii, step = trials.mean_radii(counts, leave_out=True), max(trials.known.steps, default=0)
    # A radius within a step of rounding would be rewarded for the rounding.
    counts = [count for count in counts if radii[count] >= step] or counts[-1:]
    adaptivities = _ADAPTIVITIES if settings.adaptivity == AUTO else (settings.adaptivity,)
    if scores := _likelihoods(trials, counts, radii, adaptivities):
        return _smoothest_of_best(trials, scores)
    # The points are too few for their dimension, and the narrowest kernel is the least wrong.
    count = counts[0] if is_given else counts[0] / 2
    radius = trials.mean_radii([count], leave_out=True)[count]
    return Rule(EVERYWHERE, count, adaptivities[0], radius)


def _likelihoods(
    trials: Trials, counts: list[float], radii: dict[float, float], adaptivities: tuple[float, ...]
) -> dict[Rule, Floats]:
    """Return the leave-one-out log densities of each rule that was worth trying.

    The middle adaptivity goes up the counts, three at a time, until they clearly fall. The others
    are tried beside its best.
    """
    middle = adaptivities[len(adaptivities) // 2]
    scores: dict[Rule, Floats] = {}

    def score(counts: list[float], adaptivities: list[float]) -> None:
        rules = [Rule(EVERYWHERE, n, each, radii[n]) for n in counts for each in adaptivities]
        for rule, fits in zip(rules, trials.fits(rules, leave_out=True), strict=True):
            # A thick kernel gathers mass from off the manifold, which would flatter it.
            if np.median(fits["thickness"]) < thresholds.THICK:
                scores[rule] = fits["log_density"]

    for some in (counts[start : start + 3] for start in range(0, len(counts), 3)):
        score(some, [middle])
        latest = [logs.mean() for rule, logs in scores.items() if rule.neighbours == some[-1]]
        if not latest or max(latest) < max(map(np.mean, scores.values())) - 2 * thresholds.SLIGHT:
            break
    if others := [each for each in adaptivities if each != middle]:
        best = _smoothest_of_best(trials, scores).neighbours if scores else counts[0]
        score([count for count in counts if best / 2 <= count <= 2 * best], others)
    return scores


def _smoothest_of_best(trials: Trials, scores: dict[Rule, Floats]) -> Rule:
    """Return the smoothest rule that is not behind the best.

    A manifold of many dimensions is tried at few places, so there the lead must be clear too.
    """
    best, z = max(scores.values(), key=np.mean), thresholds.CLEAR_Z * trials.known.corrects_by_edge
    tied = [
        rule
        for rule, logs in scores.items()
        if (best - logs).mean() < thresholds.NEGLIGIBLE + z * (best - logs).std() / len(logs) ** 0.5
    ]
    return max(tied, key=lambda rule: (rule.neighbours, scores[rule].mean()))
