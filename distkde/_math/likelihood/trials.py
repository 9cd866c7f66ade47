"""Trying rules of smoothing on the whole cloud, at a few places of the pilot sample."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from distkde._math.jit import Floats, Table
from distkde._math.likelihood import sites
from distkde._math.likelihood.checking import regions_of
from distkde._math.likelihood.fit.fitter import Fitter
from distkde._math.likelihood.narrowing import Narrowed
from distkde._math.likelihood.smoothing import EVERYWHERE, RADIUS_ONLY, Rule
from distkde._math.likelihood.surface import Surface
from distkde._math.likelihood.volumes.support import Support
from distkde._math.selection import thresholds
from distkde._math.selection.mass import (
    AUDIT_SEED,
    PRECISE,
    TUNING_SEED,
    Mass,
    Quadrature,
    Size,
    quadrature,
)
from distkde._math.selection.pilot import FEW_AXES, Pilot, drawn_by_weight
from distkde._math.spatial.blocks import Blocks
from distkde._math.spatial.moments import MOST_CELL_AXES
from distkde._math.spatial.tree import WEIGHT
from distkde._math.totals import Totals

_PLACES, _HELD_OUT_PLACES = 400, 1024
_PLACES_PER_KERNEL = 3
_WHERE_FITS_ARE_COSTLY = Size(places=512, kernels=512)
_SITES = (4096, 8192)  # for a manifold's mass, in tuning and in the audit


def trial_places(pilot: Pilot, most: int = _PLACES) -> Floats:
    return drawn_by_weight(pilot.weighty, _affordable(pilot, most))[:, :WEIGHT]


def _affordable(pilot: Pilot, most: int) -> int:
    return min(most, max(most * FEW_AXES // pilot.blocks.ambient_dim, most // 6))


def quadrature_for(
    pilot: Pilot, support: Support, open_fitter: Callable[[], Fitter], draws: Totals, seed: int
) -> Quadrature | None:
    """A manifold is known only through its volumes, so without those there is none."""
    if pilot.fills_its_space(support.dim):
        size = PRECISE if support.dim <= 3 else _WHERE_FITS_ARE_COSTLY
        return quadrature(pilot.weighty, pilot.circles, pilot.is_globe, seed, size)
    if not support.neighbours:
        return None
    count = _affordable(pilot, _SITES[seed == AUDIT_SEED])
    return sites.quadrature(pilot, open_fitter, draws, count, seed)


def mass_of(pilot: Pilot, dim: int, rule: Quadrature, open_surface: Callable[[], Any]) -> Mass:
    """In weight."""
    density = density_of if pilot.fills_its_space(dim) else _density_at_sites
    return rule.integral(pilot.at_places("tune-mass", rule.places, partial(density, open_surface)))


@dataclass(frozen=True)
class Trials:
    pilot: Pilot
    support: Support
    totals: Totals  # of the draws
    open_fitter: Callable[[], Fitter]  # each task has its own
    check: Callable[[Rule], Blocks]  # the cells, with the regions that belie a rule
    dispersion: float  # see `Check`
    fewest_neighbours: float = 0  # if the points are known to show no finer detail
    stride: int = 1  # among the places
    checked: Blocks | None = None  # whose regions narrow every rule with a support
    fringe: float = 0.0  # see `Surface`
    _weights: dict[tuple[float, ...], float] = field(default_factory=dict)
    _held_out: dict[Rule, Table] = field(default_factory=dict, init=False)
    _masses: dict[tuple[Rule, int], Mass] = field(default_factory=dict, init=False)

    @cached_property
    def places(self) -> Floats:
        """Fewer where every kernel holds much of the cloud, since they would say the same."""
        worth = _PLACES_PER_KERNEL * self.points / max(self.fewest_neighbours, 1e-9)
        return trial_places(self.pilot, int(np.clip(worth, _PLACES / 3, _PLACES)))[:: self.stride]

    @property
    def held_out_places(self) -> Floats:
        return trial_places(self.pilot, _HELD_OUT_PLACES)

    def thinned(self, stride: int) -> Self:
        return replace(self, stride=stride)

    def with_fringe(self, fringe: float) -> Self:
        fringed = replace(self, fringe=fringe)
        fringed._held_out.update(self._held_out)  # which a fringe does not change
        return fringed

    @property
    def points(self) -> float:
        """Their effective number."""
        return self.totals.weight / self.totals.typical_weight

    @property
    def most_neighbours(self) -> float:
        """With many axes there are no cells, so each neighbour takes time."""
        d = self.places.shape[1]
        affordable = math.inf if d <= MOST_CELL_AXES else max(2**15 / d, 512)
        return min(thresholds.MOST_NEIGHBOURS_SHARE * self.points, affordable)

    def fits(self, rules: Sequence[Rule], leave_out: bool = False) -> Table:
        """A `FIT` by rule and place."""
        table = np.concatenate([each.at(self.places[:1]) for each in rules])
        own = self._weights_at(self.places) if leave_out else np.zeros(len(self.places))
        call = partial(_fit, self.open_fitter, table)
        return self.pilot.at_places("tune-neighbours", self.places, call, own).T

    def _weights_at(self, places: Floats) -> Floats:
        """Of the sites there. Finding them reads every block, so it is done once."""
        if new := [each for each in map(tuple, places.tolist()) if each not in self._weights]:
            call = partial(_site_weights, self.open_fitter)
            found = self.pilot.at_places("tune-sites", np.array(new), call)
            self._weights.update(zip(new, found.tolist(), strict=True))
        return np.array([self._weights[each] for each in map(tuple, places.tolist())])

    def mean_radii(self, counts: Sequence[float], leave_out: bool = False) -> dict[float, float]:
        """For each count of neighbours."""
        found = self.fits([Rule(RADIUS_ONLY, count, 1, 1) for count in counts], leave_out)
        means = np.exp(np.log(found["distance"]).mean(axis=1))
        return dict(zip(counts, means.tolist(), strict=True))

    def held_out(self, rule: Rule) -> Table:
        """A `HELD_OUT` at more places, since a few of them decide between the forms."""
        if rule not in self._held_out:
            self._held_out[rule] = self.held_out_at(rule, self.held_out_places)
        return self._held_out[rule]

    def score(self, rule: Rule, mass: Mass) -> float:
        return float(self.held_out(rule)["log_density"].mean()) - math.log(mass.value)

    def held_out_at(self, rule: Rule, places: Floats) -> Table:
        call = partial(_held_out, self._opener(rule))
        return self.pilot.at_places("tune-form", places, call, self._weights_at(places))

    def lead_on_edge(self, found: Rule, everywhere: Rule) -> Floats:
        """Of the first's held-out log density, at sites on the edge. Few other places are."""
        if not len(places := sites.on_edge(self.pilot, self.open_fitter, _PLACES)):
            return np.empty(0)
        ours, theirs = (self.held_out_at(rule, places) for rule in (found, everywhere))
        return ours["log_density"] - theirs["log_density"]

    @cached_property
    def _quadrature(self) -> Quadrature | None:
        return quadrature_for(self.pilot, self.support, self.open_fitter, self.totals, TUNING_SEED)

    def mass(self, rule: Rule, stride: int = 1) -> Mass:
        """As a share, from one in so many places; 1 if it is unknown."""
        dim = self.support.dim
        # Volumes do not see what leaks over a manifold's edge, which is about what is missing.
        is_blind = rule.order == EVERYWHERE and not self.pilot.fills_its_space(dim)
        if not self._quadrature:
            return Mass(1.0, 0.0)
        if (rule, stride) not in self._masses:
            found = mass_of(self.pilot, dim, self._quadrature.thinned(stride), self._opener(rule))
            value, stderr = np.divide(found, self.totals.weight).tolist()
            self._masses[rule, stride] = Mass(max(value or 1.0, is_blind), stderr)
        return self._masses[rule, stride]

    def _opener(self, rule: Rule) -> Callable[[], Surface]:
        open_surface = partial(_open_surface, self.open_fitter)
        if rule.order == EVERYWHERE:
            return partial(open_surface, self.support._replace(neighbours=0), rule)
        return partial(open_surface, self.support, rule, self.checked, self.fringe)


def _open_surface(
    open_fitter: Callable[[], Fitter],
    support: Support,
    rule: Rule,
    checked: Blocks | None = None,
    fringe: float = 0.0,
) -> Surface:
    by = Narrowed(rule, regions_of(checked)) if checked else rule
    return Surface(open_fitter(), support, by, interpolates=True, fringe=fringe)


def _held_out(open_surface: Callable[[], Surface], places: Floats, weights: Floats) -> Table:
    return open_surface().held_out(places, weights)


def _site_weights(open_fitter: Callable[[], Fitter], places: Floats) -> Floats:
    return open_fitter().cloud.nearest_others(places, 1).own_weight


def density_of(open_surface: Callable[[], Any], places: Floats) -> Floats:
    return open_surface().density(places)


def _density_at_sites(open_surface: Callable[[], Surface], places: Floats) -> Floats:
    return np.exp(open_surface().fits_at(places)["log_density"])


def _fit(open_fitter: Callable[[], Fitter], rules: Table, places: Floats, own: Floats) -> Table:
    fitter = open_fitter()
    repeated, own = (np.repeat(each, len(rules), axis=0) for each in (places, own))
    return fitter.by_rules(repeated, np.tile(rules, len(places)), own).reshape(len(places), -1)
