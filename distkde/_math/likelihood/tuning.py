"""Choosing the support, the neighbours, the adaptivity and the order, at the pilot sample."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from distkde._errors import InputError
from distkde._log import log
from distkde._math.jit import Floats
from distkde._math.likelihood.fit.fitter import (
    EVERYWHERE,
    LOG_DENSITY,
    RADIUS,
    RADIUS_ONLY,
    THICKNESS,
    VARIANCE,
    Rule,
)
from distkde._math.likelihood.volumes import sites as volumes
from distkde._math.likelihood.volumes import support
from distkde._math.selection.flatness import FLAT, shapes_of, thickness
from distkde._math.selection.pilot import FEW_AXES, Pilot
from distkde._math.selection.verdict import Verdict, judge
from distkde._math.spatial import cells
from distkde._math.spatial.blocks import Blocks
from distkde._math.spatial.neighbours import nearest_others
from distkde._math.spatial.tree import WEIGHT
from distkde._settings import AUTO, Settings

if TYPE_CHECKING:
    from distkde._math.likelihood.estimator import Likelihood

_Estimator = TypeVar("_Estimator", bound="Likelihood")
_PILOT_POINTS = 400
_MOST_SHARE = 0.7  # of the cloud, as neighbours
# With a support: (order, adaptivity). The first is tried at every count, and others near its best.
_FAMILIES = [(2, 1.0), (2, 0.5), (1, 1.0), (0, 0.0)]
# Without. At 1 the density would fall too slowly to have an integral.
_ADAPTIVITIES = (0.25, 0.5, 0.75)
_CLUSTERED = 0.05  # of log likelihood, gained at every scale by a quarter of the neighbours
_THICK = 0.25  # the mean square offset from the tangent space, in bandwidths
_TIE = 0.01
_BELIED = 2  # times the weight, in caps, that a fit expects in a site's own cell


def choose(start: _Estimator, settings: Settings, pilot: Pilot) -> _Estimator:
    """`start` gives the dimension, and what a draw weighs."""
    if start.dim > 3 and settings.support == "found":
        raise InputError(f"a support is found in up to three dimensions, and dim is {start.dim}")
    places, chosen = _pilot_places(pilot), replace(start, support="everywhere")
    if start.dim <= 3 and settings.support != "everywhere":
        found = replace(start, volume_neighbours=_volume_neighbours(start.dim, places, pilot))
        trials = _Trials(found, places, pilot)
        if settings.support == "found" or not _is_clustered(trials):
            rule, verdict = _least_risk(trials, settings)
            if settings.support == "found" or pilot.bounds or not _fades_out(trials, rule):
                chosen = found
    if chosen.support == "everywhere":
        rule = _likeliest(trials := _Trials(chosen, places, pilot), settings)
        verdict = _judge_likeliest(trials, rule)
    pilot.verdicts[start.name] = verdict
    log.info("Support: %s. Neighbours: %.0f, with adaptivity %g", chosen.support, *rule[1:3])
    return replace(chosen, **rule._asdict())


def _pilot_places(pilot: Pilot) -> Floats:
    """Drawn by weight."""
    records = pilot.weighty
    affordable = max(_PILOT_POINTS * FEW_AXES // pilot.blocks.ambient_dim, _PILOT_POINTS // 6)
    count = min(_PILOT_POINTS, affordable, len(records))
    mass = np.cumsum(records[:, WEIGHT] + 1e-300)
    return records[np.searchsorted(mass, (np.arange(count) + 0.5) * mass[-1] / count), :WEIGHT]


def _volume_neighbours(dim: int, places: Floats, pilot: Pilot) -> int:
    """The fewest with which most neighbourhoods are flat. Tree crowns never are."""
    usual = support.usual_count(dim)
    for count in (usual << doublings for doublings in range(7)):
        if dim == pilot.most_dim or count >= pilot.blocks.totals.count:
            break
        if (
            np.median(
                thickness(
                    pilot.around(places, count, partial(shapes_of, pilot.steps, pilot.circles)), dim
                )
            )
            <= FLAT
        ):
            return count
    return usual


@dataclass
class _Trials:
    estimator: "Likelihood"
    places: Floats
    pilot: Pilot

    @cached_property
    def references(self) -> Blocks:
        return self.pilot.prepare(self.estimator)

    @property
    def total(self) -> float:
        """The effective number of points."""
        return self.pilot.blocks.totals.weight / self.estimator.typical_weight

    @property
    def most(self) -> float:
        """Neighbours that may be chosen. With many axes there are no cells, and each one costs."""
        d = self.places.shape[1]
        affordable = math.inf if d <= cells.MOST_CELL_AXES else max(2**15 / d, 512)
        return min(_MOST_SHARE * self.total, affordable)

    @cached_property
    def sites(self) -> Floats:
        """The columns of `volumes` at the places, and then the sites' weights."""
        call = partial(_measure, self.estimator, self.references)
        return self.pilot.at_places("tune-volumes", self.places, call)

    def overshoot(self, found: Floats) -> Floats:
        """The mean relative error at sites whose own cells belie their estimates.

        Beside a hot spot a fit may take its level, at every count alike, which no bias shows.
        """
        weights = np.maximum(self.sites[:, -1], self.estimator.typical_weight)
        with np.errstate(over="ignore"):
            ratios = np.exp(found[..., LOG_DENSITY]) * self.sites[:, volumes.VOLUME] / weights
        return np.where(ratios > _BELIED * self.estimator.cap, ratios, 0).mean(axis=1)

    def fits(self, rules: Sequence[Rule], leave_out: bool = False) -> Floats:
        """By rule, place and column."""
        call = partial(_fit_all, self.estimator, self.references, np.array(rules), leave_out)
        return self.pilot.at_places("tune-neighbours", self.places, call).swapaxes(0, 1)

    def mean_radii(self, counts: Sequence[float], leave_out: bool = False) -> dict[float, float]:
        radii = self.fits([Rule(RADIUS_ONLY, count, 1, 1) for count in counts], leave_out)
        return dict(
            zip(counts, np.exp(np.log(radii[..., RADIUS]).mean(axis=1)).tolist(), strict=True)
        )


def _fit_all(
    estimator: "Likelihood", references: Blocks, rules: Floats, leave_out: bool, places: Floats
) -> Floats:
    fitter = estimator.fitter(references)
    own = nearest_others(fitter.pager, places, 1).own_weight if leave_out else np.zeros(len(places))
    at, own = (np.repeat(each, len(rules), axis=0) for each in (places, own))
    found = fitter(at, np.tile(rules, (len(places), 1)), own)
    return found.reshape(len(places), len(rules), -1)


def _is_clustered(trials: _Trials) -> bool:
    """Edges and scan lines reward detail at one scale. Only clustered events do at all of them."""
    if trials.total < 1024:
        return False
    radii = trials.mean_radii([8, 32, 128, 512], leave_out=True)
    rules = [Rule(EVERYWHERE, count, 0.75, radius) for count, radius in radii.items()]
    scores = trials.fits(rules, leave_out=True)[..., LOG_DENSITY]
    return bool(np.median(-np.diff(scores, axis=0), axis=1).min() > _CLUSTERED)


def _fades_out(trials: _Trials, rule: Rule) -> bool:
    """Whether a small cloud ends in thin tails. Their hull is no edge, and would raise them."""
    places, dim = trials.places, trials.estimator.dim
    if not 1 < dim == places.shape[1] or trials.total > 400 * 4 ** (dim - 1):
        return False
    y = trials.fits([rule])[0, :, LOG_DENSITY]
    at_edge = y[trials.sites[:, volumes.ON_EDGE] > 0] - np.median(y)
    # Below that range the tails are heavy, and a support serves them better.
    return len(at_edge) > 0 and -2.6 < float(np.quantile(at_edge, 0.75)) < -0.2


def _measure(estimator: "Likelihood", references: Blocks, places: Floats) -> Floats:
    pager = estimator.fitter(references).pager
    return np.column_stack(support.measure(pager, places, estimator.ground))


def _likeliest(trials: _Trials, settings: Settings) -> Rule:
    """Without a support: the smoothest of those with about the best leave-one-out likelihood."""
    counts = [
        2.0**power for power in range(3, 60) if 2**power <= min(trials.total / 2, trials.most)
    ]
    counts = (
        [min(float(settings.neighbours), _MOST_SHARE * trials.total)]
        if settings.neighbours != AUTO
        else counts
    )
    radii = trials.mean_radii(counts or [trials.total / 4], leave_out=True)
    adaptivities = _ADAPTIVITIES if settings.adaptivity == AUTO else [settings.adaptivity]
    scores: dict[Rule, float] = {}
    for rules in _in_batches(
        [[Rule(EVERYWHERE, n, a, r) for a in adaptivities] for n, r in radii.items()]
    ):
        found = trials.fits(rules, leave_out=True)
        # A thick kernel gathers mass from off the manifold, which would flatter it.
        is_thin = np.median(found[..., THICKNESS], axis=1) < _THICK
        means = found[..., LOG_DENSITY].mean(axis=1)
        scores |= {
            rule: mean for rule, mean, thin in zip(rules, means, is_thin, strict=True) if thin
        }
        if (
            means[-len(adaptivities) :][is_thin[-len(adaptivities) :]].max(initial=-np.inf)
            < max(scores.values(), default=np.inf) - 10 * _TIE
        ):
            break
    if not scores:
        # The points are too few for their dimension. The narrowest kernel is the least wrong.
        fewest = min(radii) / (2 if settings.neighbours == AUTO else 1)
        return Rule(EVERYWHERE, fewest, adaptivities[0], trials.mean_radii([fewest], True)[fewest])
    tied = [rule for rule, score in scores.items() if score > max(scores.values()) - _TIE]
    return max(tied, key=lambda rule: (rule.neighbours, scores[rule]))


def _judge_likeliest(trials: _Trials, rule: Rule) -> Verdict:
    """Few neighbours are no fault here: they are what clustered events call for."""
    counts = [rule.neighbours / 2**power for power in (2, 1, 0)]
    radii = trials.mean_radii([count for count in counts if count >= min(4, counts[1])])
    found = trials.fits([rule._replace(neighbours=n, mean_radius=r) for n, r in radii.items()])
    return judge(_risks(found, EVERYWHERE, None)[-1:], 0)


def _in_batches(rungs: list[list[Rule]]) -> Iterator[list[Rule]]:
    """A few counts at a time, since large ones are costly, and needless once the score falls."""
    for start in range(0, len(rungs), 3):
        yield [rule for rung in rungs[start : start + 3] for rule in rung]


def _least_risk(trials: _Trials, settings: Settings) -> tuple[Rule, Verdict]:
    """With a support: the least of the noise, plus a bias that is read from the count before."""
    is_given = settings.neighbours != AUTO
    most = min(_MOST_SHARE * trials.total, settings.neighbours) if is_given else trials.most
    counts = [most / 2**power for power in range(60, 0, -1) if most / 2**power >= 5] + [float(most)]
    families = _FAMILIES
    if is_given or settings.adaptivity != AUTO:
        families = _FAMILIES[:2] if settings.adaptivity == AUTO else [(2, settings.adaptivity)]
    radii = trials.mean_radii(counts)

    def risks(family: tuple[int, float], counts: list[float], leader: Floats | None = None) -> Any:
        rules = [Rule(family[0], count, family[1], radii[count]) for count in counts]
        found = trials.fits(rules)
        errors = _risks(found, family[0], leader) + trials.overshoot(found)
        # The first count has no reading of its bias.
        first = len(counts) - 1 if is_given else min(1, len(counts) - 1)
        at = first + int(errors[first:].argmin())
        return errors[at], rules[at], found[at], judge(errors[first:], at - first)

    best = first = risks(families[0], counts)
    near = [count for count in counts if count < 17 * first[1].neighbours][-12:]
    for family in families[1:]:
        best = min(best, risks(family, near, first[2]), key=lambda each: each[0])
    return best[1], best[3]


def _risks(found: Floats, order: int, leader: Floats | None) -> Floats:
    """Mean relative errors, for counts that double."""
    y, variance = found[..., LOG_DENSITY], found[..., VARIANCE]
    by_noise = np.sqrt(np.maximum(variance[:-1] - variance[1:], variance[:-1] / 5))
    excess = np.minimum(abs(np.diff(y, axis=0)), 1) - 0.64 * np.minimum(by_noise, 1)
    # Detail once smoothed away stays lost, so the bias never falls.
    bias = np.maximum.accumulate(np.r_[0, (1.5 if order else 3) * excess.mean(axis=1)])
    if order == 0 and leader is not None:
        # Narrowing hides bias from that test, so most places must also agree with the quadratic.
        apart = np.median(np.minimum(abs(y - leader[:, LOG_DENSITY]), 1), axis=1)
        noise = np.median(np.minimum(np.sqrt(leader[:, VARIANCE]), 1))
        bias = np.maximum(bias, 1.18 * apart - 0.8 * noise)
    return math.sqrt(2 / math.pi) * np.minimum(np.sqrt(variance), 1).mean(axis=1) + bias
