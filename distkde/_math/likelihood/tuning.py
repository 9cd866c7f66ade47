"""Choosing the neighbours, the adaptivity and the order.

Neighbour counts a factor 2 apart are tried at a few hundred of the points. With a support, the
count with the least estimated error wins; without one, that with the best leave-one-out likelihood.
A count is a smooth one, in which nearer points count for more: see `radius_holding`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distkde._math.jit import Floats, Table
from distkde._math.likelihood.smoothing import EVERYWHERE, Rule
from distkde._math.likelihood.trials import Trials
from distkde._math.selection import thresholds
from distkde._math.selection.counts import critical_z, z_scores
from distkde._math.selection.verdict import Verdict, judge
from distkde._settings import AUTO, Settings

# With a support: (order, adaptivity). The first is tried at every count, the others not far above
# its best.
_FAMILIES = [(2, 1.0), (2, 0.5), (1, 1.0), (0, 0.0)]
# Without one. At 1 the density would fall too slowly to have an integral.
_ADAPTIVITIES = (0.25, 0.5, 0.75)
_CURVATURES = (0.85, 0.7)
# A family is tried in full if, at one in so many places, its error is under so many times the best.
_SCREENED_SHARE, _SCREENED_ERROR = 5, 1.3


class Choice(NamedTuple):
    rule: Rule
    verdict: Verdict
    # Where a fit is narrowed it moves no more, so its bias is unseen. That may equal its noise.
    unseen_bias: float


def by_least_error(trials: Trials, settings: Settings) -> list[Choice]:
    """With a support; the best first. A given count is only capped, and smaller ones serve to read
    its bias.
    """
    is_given, most, families = settings.neighbours != AUTO, trials.most_neighbours, _FAMILIES
    if is_given:
        most = min(thresholds.MOST_NEIGHBOURS_SHARE * trials.points, float(settings.neighbours))
        families = _FAMILIES[:2]
    if settings.order != AUTO:
        families = [each for each in _FAMILIES if each[0] == settings.order]
    if settings.adaptivity != AUTO:
        families = [(families[0][0], settings.adaptivity)]
    counts = [most]
    while counts[0] / 2 >= max(thresholds.FEWEST_NEIGHBOURS, trials.fewest_neighbours):
        counts.insert(0, counts[0] / 2)
    radii = trials.mean_radii(counts)

    def try_family(
        trials: Trials, order: int, adaptivity: float, counts: list[float], rival: Table | None
    ) -> list[tuple[Choice, Table]]:
        rules = [Rule(order, count, adaptivity, radii[count]) for count in counts]
        fits = plain = trials.fits(rules)
        if settings.is_smoothing_open:
            fits = _as_narrowed(plain, counts, trials)
        stalled = ((fits["bandwidth"] != plain["bandwidth"]) * _noise(fits)).mean(axis=1)
        errors = _errors(fits, order, rival)
        # The smallest count has none before it, against which to read its bias.
        first = len(counts) - 1 if is_given else min(1, len(counts) - 1)
        ranked = first + np.argsort(errors[first:], kind="stable")
        return [
            (Choice(rules[at], judge(errors[first:], at - first), stalled[at]), fits[at])
            for at in ranked
        ]

    rival = None
    if families[0][0] == 0:  # its bias shows only against the best quadratic fit
        quadratic = trials.fits([Rule(2, count, 1.0, radii[count]) for count in counts])
        rival = quadratic[_errors(quadratic, 2).argmin()]
    tried = try_family(trials, *families[0], counts, rival)
    (best, best_verdict, unseen_bias), fits = tried[0]
    if trials.fewest_neighbours and best.neighbours <= 2 * counts[0]:  # it may want fewer still
        return by_least_error(replace(trials, fewest_neighbours=0), settings)
    # Without the small counts, a family would not be charged for the places that narrow to them.
    fewest = 0 if unseen_bias else best.neighbours / 32
    near = [count for count in counts if fewest <= count <= 16 * best.neighbours]
    # The other families are first tried at a few of the places, against the first at the same.
    few = trials.thinned(_SCREENED_SHARE)
    bar = _SCREENED_ERROR * best_verdict.error
    for family in families[1:]:
        if try_family(few, *family, near, fits[::_SCREENED_SHARE])[0][0].verdict.error < bar:
            tried += try_family(trials, *family, near, fits)
    choices = sorted((choice for choice, _ in tried), key=lambda choice: choice.verdict.error)
    worst = choices[0].verdict.error + choices[0].unseen_bias
    safer = [each for each in choices if not each.unseen_bias and each.verdict.error < worst]
    return list(dict.fromkeys([*safer[:1], *choices]))


def _as_narrowed(fits: Table, counts: list[float], trials: Trials) -> Table:
    """Where a smaller count belies a fit, the check will narrow it to the last that passes."""
    narrowed, allowed = fits.copy(), fits[0].copy()
    has_failed, has_passed = np.zeros(fits.shape[1], bool), np.ones(fits.shape[1], bool)
    for at in range(1, len(counts)):
        regions = [rung for rung in range(at) if counts[rung] >= thresholds.SMALLEST_REGION]
        z = abs(z_scores(fits[regions], fits[at], trials.dispersion))
        critical = critical_z(trials.points, np.array(counts)[regions])
        has_failed |= (z > critical[:, None]).any(axis=0)
        has_passed &= (z < thresholds.PASSING_Z).all(axis=0)
        allowed[has_passed] = fits[at, has_passed]
        narrowed[at, has_failed] = allowed[has_failed]
    return narrowed


def _errors(fits: Table, order: int, quadratic: Table | None = None) -> Floats:
    """The mean relative error, as noise plus bias, for each of the counts, which double.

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
    bias = np.maximum.accumulate(bias)  # detail that is smoothed away stays lost
    if order == 0 and quadratic is not None:
        # A constant fit narrows where it fails, and so moves little. Compare it with another fit.
        apart = np.median(np.minimum(abs(log_density - quadratic["log_density"]), 1), axis=1)
        stderr = np.median(np.minimum(np.sqrt(quadratic["variance"]), 1))
        per_distance, per_stderr = thresholds.BIAS_PER_DISAGREEMENT
        bias = np.maximum(bias, per_distance * apart - per_stderr * stderr)
    return _noise(fits).mean(axis=1) + bias


def _noise(fits: Table) -> Floats:
    return thresholds.MEAN_ABSOLUTE_Z * np.minimum(np.sqrt(fits["variance"]), 1)


def likeliest(trials: Trials, settings: Settings) -> Rule:
    """Without a support: the most neighbours with about the best leave-one-out likelihood."""
    if is_given := settings.neighbours != AUTO:
        counts = [min(float(settings.neighbours), thresholds.MOST_NEIGHBOURS_SHARE * trials.points)]
    else:
        most = min(trials.points / 2, trials.most_neighbours)
        doubling = (thresholds.FEWEST_WITHOUT_SUPPORT * 2.0**power for power in range(60))
        counts = [count for count in doubling if trials.fewest_neighbours <= count <= most]
        counts = counts or [trials.points / 4]
    radii, step = trials.mean_radii(counts, leave_out=True), max(trials.support.steps, default=0)
    # A radius within a step of rounding would be rewarded for the rounding.
    counts = [count for count in counts if radii[count] >= step] or counts[-1:]
    adaptivities = _ADAPTIVITIES if settings.adaptivity == AUTO else (settings.adaptivity,)
    if scores := _likelihoods(trials, counts, radii, adaptivities):
        return _smoothest_of_best(scores)
    # The points are too few for their dimension, and the narrowest kernel is the least wrong.
    count = counts[0] if is_given else counts[0] / 2
    return Rule(EVERYWHERE, count, adaptivities[0], trials.mean_radii([count], True)[count])


def gentler(trials: Trials, rule: Rule) -> list[Rule]:
    """Without a support, a fit that cannot follow the detail in its kernel gives too much mass."""
    radii = trials.mean_radii([rule.neighbours / 2, rule.neighbours / 4], leave_out=True)
    half, quarter = (rule._replace(neighbours=n, mean_radius=r) for n, r in radii.items())
    kept = [(rule, _CURVATURES), (half, (1.0, *_CURVATURES)), (quarter, _CURVATURES[:1])]
    return [each._replace(curvature=share) for each, shares in kept for share in shares]


def verdict_on(trials: Trials, rule: Rule) -> Verdict:
    """Without a support, against a half, and if that leaves enough a quarter, of the neighbours."""
    counts = [rule.neighbours / part for part in ((4, 2, 1) if rule.neighbours >= 16 else (2, 1))]
    radii = trials.mean_radii(counts)
    fits = trials.fits([rule._replace(neighbours=n, mean_radius=r) for n, r in radii.items()])
    return judge(_errors(fits, EVERYWHERE)[-1:], 0)


def _likelihoods(
    trials: Trials, counts: list[float], radii: dict[float, float], adaptivities: tuple[float, ...]
) -> dict[Rule, float]:
    """Mean leave-one-out log densities.

    The middle adaptivity goes up the counts, three at a time, until they clearly fall. The others
    are tried beside its best.
    """
    middle = adaptivities[len(adaptivities) // 2]
    scores: dict[Rule, float] = {}

    def score(counts: list[float], adaptivities: list[float]) -> None:
        rules = [Rule(EVERYWHERE, n, each, radii[n]) for n in counts for each in adaptivities]
        for rule, fits in zip(rules, trials.fits(rules, leave_out=True), strict=True):
            # A thick kernel gathers mass from off the manifold, which would flatter it.
            if np.median(fits["thickness"]) < thresholds.THICK:
                scores[rule] = fits["log_density"].mean()

    for some in (counts[start : start + 3] for start in range(0, len(counts), 3)):
        score(some, [middle])
        latest = [score for rule, score in scores.items() if rule.neighbours == some[-1]]
        if not latest or max(latest) < max(scores.values()) - thresholds.LIKELIHOOD_DROP:
            break
    if others := [each for each in adaptivities if each != middle]:
        best = _smoothest_of_best(scores).neighbours if scores else counts[0]
        score([count for count in counts if best / 2 <= count <= 2 * best], others)
    return scores


def _smoothest_of_best(scores: dict[Rule, float]) -> Rule:
    enough = max(scores.values()) - thresholds.LIKELIHOOD_TIE
    tied = [rule for rule, score in scores.items() if score > enough]
    return max(tied, key=lambda rule: (rule.neighbours, scores[rule]))
