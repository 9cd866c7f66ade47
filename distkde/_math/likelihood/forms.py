"""Choosing the form: a found support or none, whichever makes unseen points likelier.

A point is held out together with its copies. The score is the mean log density there, after
dividing by the mass, so that excess mass gains nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from distkde._math.jit import Floats
from distkde._math.likelihood import tuning
from distkde._math.likelihood.smoothing import Rule
from distkde._math.likelihood.trials import Trials
from distkde._math.selection import thresholds
from distkde._math.selection.mass import Mass
from distkde._math.selection.verdict import Verdict
from distkde._settings import AUTO, Settings

_MOST_TRIED = 8  # with a support, for their mass
_MASS_STRIDE = 3


class Form(NamedTuple):
    rule: Rule
    verdict: Verdict
    fringe: float = 0.0


def choose(settings: Settings, trials: Trials) -> Form:
    if not trials.support.neighbours:
        rule = _with_its_mass(trials, tuning.likeliest(trials, settings), settings)
        return Form(rule, tuning.verdict_on(trials, rule))
    found = _found(trials, settings)
    if settings.support == "found" or settings.order != AUTO:
        return found
    rule = tuning.likeliest(trials, settings)
    held_out, mass = trials.held_out(found.rule), trials.mass(found.rule)
    lead = held_out["log_density"] - trials.held_out(rule)["log_density"]
    noise = thresholds.CLEAR_Z * math.hypot(lead.std() / math.sqrt(len(lead)), mass.stderr)
    # A clear loser is not measured further, since it could gain only by a lack of mass.
    if lead.mean() - math.log(mass.value) > noise:
        return found
    rule = _with_its_mass(trials, rule, settings)
    everywhere = Form(rule, tuning.verdict_on(trials, rule))
    gain = _score(trials, rule, trials.mass(rule)) - _score(trials, found.rule, mass)
    # An edge is a claim, which a tie does not bear out unless it buys much accuracy.
    on_support = found.verdict.error + held_out["falloff"].mean()
    most = max(thresholds.PRICE_OF_NO_EDGE * on_support, found.verdict.error)
    is_cheap = everywhere.verdict.error < most
    return everywhere if gain > (-noise if is_cheap else noise) else found


def _score(trials: Trials, rule: Rule, mass: Mass) -> float:
    return float(trials.held_out(rule)["log_density"].mean()) - math.log(mass.value)


def _miss(mass: Mass) -> float:
    """From 1, in tolerances. A mass that is known only roughly is given up to twice as much."""
    tolerance = thresholds.MASS_TOLERANCE
    noise = min(thresholds.CLEAR_Z * mass.stderr, 2 * tolerance)
    return abs(mass.value - 1) / max(tolerance, noise)


def _found(trials: Trials, settings: Settings) -> Form:
    """The rule with the least error, or one not far behind if only that has its mass."""
    choices = tuning.by_least_error(trials, settings)[:_MOST_TRIED]
    best, most = choices[0], thresholds.PRICE_OF_MASS * choices[0].verdict.error
    if settings.is_smoothing_open:
        trials.checked = trials.check(best.rule)
        trials.fringe = _fringe(trials.held_out(best.rule)["beyond"])
        if _miss(trials.mass(best.rule)) > 1:
            near = {each.rule: each for each in choices if each.verdict.error <= most}
            best = near[_likeliest_whole(trials, list(near))]
    falloff = float(trials.held_out(best.rule)["falloff"].mean())
    # Fresh points that fall off the support are part of the error.
    return Form(best.rule, best.verdict._replace(error=best.verdict.error - falloff), trials.fringe)


def _with_its_mass(trials: Trials, rule: Rule, settings: Settings) -> Rule:
    """Without a support: that rule, unless it has too much and a gentler one has not."""
    is_open = settings.is_smoothing_open and trials.support.dim <= 3
    if not is_open or trials.mass(rule).value < 1 or _miss(trials.mass(rule)) < 1:
        return rule
    return _likeliest_whole(trials, [rule, *tuning.gentler(trials, rule)])


def _likeliest_whole(trials: Trials, rules: list[Rule]) -> Rule:
    """If none has its mass, the one that comes nearest. They are screened at a few places."""
    rough = {each: trials.mass(each, _MASS_STRIDE) for each in rules[1:]}
    near = [each for each in rough if _miss(rough[each]) < 2]
    near.sort(key=lambda each: -_score(trials, each, rough[each]))
    if whole := next((each for each in near if _miss(trials.mass(each)) < 1), None):
        return whole
    near = near or sorted(rough, key=lambda each: _miss(rough[each]))[:1]
    return min([rules[0], *near], key=lambda each: abs(trials.mass(each).value - 1))


def _fringe(beyond: Floats) -> float:
    """The share of points beyond the edge falls about exponentially with the distance."""
    gaps = beyond[beyond > 0]
    if len(gaps) <= thresholds.UNCOVERED_SHARE * len(beyond):
        return 0.0
    halvings = math.log2(len(gaps) / len(beyond) / thresholds.UNCOVERED_SHARE)
    return min(float(np.median(gaps)) * halvings, thresholds.WIDEST_FRINGE)
