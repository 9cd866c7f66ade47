"""Choosing the form: a found support or none, whichever makes unseen points likelier.

A point is held out together with its copies. The score is the mean log density there, after
dividing by the mass, so that excess mass gains nothing.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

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
        return without_support(settings, trials)
    choices = tuning.by_least_error(trials, settings)[:_MOST_TRIED]
    if settings.is_smoothing_open:
        trials = replace(trials, checked=trials.check(choices[0].rule))
        trials = trials.with_fringe(_fringe(trials.held_out(choices[0].rule)["beyond"]))
    if settings.support == "found" or settings.order != AUTO:
        return _found(trials, choices, settings)
    # A clear loser is not measured further.
    rule = tuning.likeliest(trials, settings)
    lead, noise = _lead(trials, choices[0].rule, rule)
    if lead < -noise and -lead - noise > math.log(trials.mass(rule).value):
        return _without_floor(_everywhere(trials, rule, settings), trials, settings)
    found = _found(trials, choices, settings)
    lead, noise = _lead(trials, found.rule, rule)
    if lead > noise:
        return found
    everywhere = _everywhere(trials, rule, settings)
    mass, found_mass = trials.mass(everywhere.rule), trials.mass(found.rule)
    gain = trials.score(everywhere.rule, mass) - trials.score(found.rule, found_mass)
    if abs(gain) > noise:
        chosen = everywhere if gain > 0 else found
    else:
        chosen = _on_a_tie(trials, found, everywhere)
    return found if chosen is found else _without_floor(chosen, trials, settings)


def without_support(settings: Settings, trials: Trials) -> Form:
    form = _everywhere(trials, tuning.likeliest(trials, settings), settings)
    return _without_floor(form, trials, settings)


def _without_floor(form: Form, trials: Trials, settings: Settings) -> Form:
    """One that has the fewest neighbours that were tried may want fewer still."""
    if form.rule.neighbours < 2 * trials.fewest_neighbours:
        return without_support(settings, replace(trials, fewest_neighbours=0))
    return form


def _on_a_tie(trials: Trials, found: Form, everywhere: Form) -> Form:
    """Most points are far from an edge, and so cannot tell the forms apart. Those on it can."""
    mass = trials.mass(everywhere.rule)
    if mass.value > 1 and _miss(mass) > max(_miss(trials.mass(found.rule)), 1):
        return found
    # An edge is a claim, so an unproven one has to buy much accuracy.
    on_support = found.verdict.error + trials.held_out(found.rule)["falloff"].mean()
    most = max(thresholds.PRICE_OF_NO_EDGE * on_support, found.verdict.error)
    if everywhere.verdict.error > most:
        return found
    lead = trials.lead_on_edge(found.rule, everywhere.rule)
    # No edge at all, or the ends and gaps of a long line: too few to test, or to do harm.
    if len(lead) <= (thresholds.UNCOVERED_SHARE * trials.points if trials.support.dim == 1 else 0):
        return min(found, everywhere, key=lambda each: each.verdict.error)
    if len(lead) < 2:
        return everywhere
    clear = special.stdtrit(len(lead) - 1, special.ndtr(thresholds.CLEAR_Z))
    clear *= lead.std(ddof=1) / math.sqrt(len(lead))
    is_better = found.verdict.error < everywhere.verdict.error
    return found if lead.mean() > (0 if is_better else clear) else everywhere


def _lead(trials: Trials, found: Rule, everywhere: Rule) -> tuple[float, float]:
    """Of the first, before the mass of the second is known; and the least lead that is clear."""
    ours, theirs = (trials.held_out(each)["log_density"] for each in (found, everywhere))
    lead, mass = ours - theirs, trials.mass(found)
    stderr = math.hypot(lead.std() / math.sqrt(len(lead)), mass.stderr)
    return lead.mean() - math.log(mass.value), thresholds.CLEAR_Z * stderr


def _miss(mass: Mass) -> float:
    """From 1, in tolerances. A mass that is known only roughly is given up to twice as much."""
    tolerance = thresholds.MASS_TOLERANCE
    noise = min(thresholds.CLEAR_Z * mass.stderr, 2 * tolerance)
    return abs(mass.value - 1) / max(tolerance, noise)


def _found(trials: Trials, choices: list[tuning.Choice], settings: Settings) -> Form:
    """The rule with the least error, or one not far behind if only that has its mass."""
    best = choices[0]
    if settings.is_smoothing_open and _miss(trials.mass(best.rule)) > 1:
        most = thresholds.PRICE_OF_MASS * best.verdict.error
        near = {each.rule: each for each in choices if each.verdict.error <= most}
        best = near[_likeliest_whole(trials, list(near))]
    falloff = float(trials.held_out(best.rule)["falloff"].mean())
    # Fresh points that fall off the support are part of the error.
    return Form(best.rule, best.verdict._replace(error=best.verdict.error - falloff), trials.fringe)


def _everywhere(trials: Trials, rule: Rule, settings: Settings) -> Form:
    """That rule, unless it has too much mass and a gentler one has not."""
    is_open = settings.is_smoothing_open and trials.support.dim <= 3
    if is_open and (mass := trials.mass(rule)).value > 1 and _miss(mass) >= 1:
        rule = _likeliest_whole(trials, [rule, *tuning.gentler(trials, rule)])
    return Form(rule, tuning.verdict_on(trials, rule))


def _likeliest_whole(trials: Trials, rules: list[Rule]) -> Rule:
    """If none has its mass, the one that comes nearest. They are screened at a few places."""
    rough = {each: trials.mass(each, _MASS_STRIDE) for each in rules[1:]}
    near = [each for each in rough if _miss(rough[each]) < 2]
    near.sort(key=lambda each: -trials.score(each, rough[each]))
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
