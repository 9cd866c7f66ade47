"""Trying rules of smoothing on the whole cloud, at a few places of the pilot sample."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from distkde._math.jit import Floats, Table
from distkde._math.likelihood.checking import regions_of
from distkde._math.likelihood.fit.fitter import Fitter
from distkde._math.likelihood.narrowing import Narrowed
from distkde._math.likelihood.smoothing import EVERYWHERE, RADIUS_ONLY, Rule
from distkde._math.likelihood.surface import Surface
from distkde._math.likelihood.volumes.support import Support
from distkde._math.selection import thresholds
from distkde._math.selection.mass import Mass, Quadrature
from distkde._math.selection.pilot import FEW_AXES, Pilot
from distkde._math.spatial.blocks import Blocks
from distkde._math.spatial.moments import MOST_CELL_AXES
from distkde._math.spatial.tree import WEIGHT
from distkde._math.totals import Totals

_PLACES, _HELD_OUT_PLACES = 400, 1024


def trial_places(pilot: Pilot, most: int = _PLACES) -> Floats:
    """Drawn by weight."""
    records = pilot.weighty
    affordable = max(most * FEW_AXES // pilot.blocks.ambient_dim, most // 6)
    count = min(most, affordable, len(records))
    mass = np.cumsum(records[:, WEIGHT] + 1e-300)
    return records[np.searchsorted(mass, (np.arange(count) + 0.5) * mass[-1] / count), :WEIGHT]


def mass_of(
    pilot: Pilot, support: Support, open_surface: Callable[[], Surface], stride: int = 1
) -> Mass | None:
    """In weight, from one in so many of the places.

    A manifold is known only through its volumes, so without those there is none.
    """
    if pilot.fills_its_space(support.dim):
        (places, volumes), call = pilot.quadrature, partial(_density, open_surface)
    elif support.neighbours:
        places, call = trial_places(pilot, _HELD_OUT_PLACES), partial(_over_count, open_surface)
        volumes = np.full(len(places), pilot.blocks.totals.weight / len(places))
    else:
        return None
    some = Quadrature(places[::stride], stride * volumes[::stride])
    return some.integral(pilot.at_places("tune-mass", some.places, call))


@dataclass
class Trials:
    pilot: Pilot
    support: Support
    totals: Totals  # of the draws
    open_fitter: Callable[[], Fitter]  # each task has its own
    check: Callable[[Rule], Blocks]  # the cells, with the regions that belie a rule
    stride: int = 1  # among the places
    # With a support and open settings, these are set before any mass is measured.
    checked: Blocks | None = None  # whose regions narrow every rule
    fringe: float = 0.0  # see `Surface`
    _held_out: dict[Rule, Table] = field(default_factory=dict)
    _masses: dict[tuple[Rule, int], Mass] = field(default_factory=dict)

    @cached_property
    def places(self) -> Floats:
        return trial_places(self.pilot)[:: self.stride]

    def thinned(self, stride: int) -> "Trials":
        return replace(self, stride=stride)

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
        call = partial(_fit, self.open_fitter, table, leave_out)
        return self.pilot.at_places("tune-neighbours", self.places, call).T

    def mean_radii(self, counts: Sequence[float], leave_out: bool = False) -> dict[float, float]:
        """For each count of neighbours."""
        found = self.fits([Rule(RADIUS_ONLY, count, 1, 1) for count in counts], leave_out)
        means = np.exp(np.log(found["distance"]).mean(axis=1))
        return dict(zip(counts, means.tolist(), strict=True))

    def held_out(self, rule: Rule) -> Table:
        """A `HELD_OUT` at more places, since a few of them decide between the forms."""
        if rule not in self._held_out:
            places = trial_places(self.pilot, _HELD_OUT_PLACES)
            call = partial(_held_out, self._opener(rule))
            self._held_out[rule] = self.pilot.at_places("tune-form", places, call)
        return self._held_out[rule]

    def mass(self, rule: Rule, stride: int = 1) -> Mass:
        """As a share, from one in so many places; 1 if it is unknown."""
        if (rule, stride) not in self._masses:
            found = mass_of(self.pilot, self.support, self._opener(rule), stride)
            value, stderr = np.divide(found or (0, 0), self.totals.weight).tolist()
            # Volumes do not see what leaks over a manifold's edge, which is about what is missing.
            is_blind = rule.order == EVERYWHERE and not self.pilot.fills_its_space(self.support.dim)
            self._masses[rule, stride] = Mass(max(value or 1.0, is_blind), stderr)
        return self._masses[rule, stride]

    def _opener(self, rule: Rule) -> Callable[[], Surface]:
        if rule.order == EVERYWHERE:
            return partial(
                _open_surface, self.open_fitter, self.support._replace(neighbours=0), rule
            )
        return partial(
            _open_surface, self.open_fitter, self.support, rule, self.checked, self.fringe
        )


def _open_surface(
    open_fitter: Callable[[], Fitter],
    support: Support,
    rule: Rule,
    checked: Blocks | None = None,
    fringe: float = 0.0,
) -> Surface:
    by = Narrowed(rule, regions_of(checked), support.dim) if checked else rule
    return Surface(open_fitter(), support, by, interpolates=True, fringe=fringe)


def _held_out(open_surface: Callable[[], Surface], places: Floats) -> Table:
    return open_surface().held_out(places)


def _density(open_surface: Callable[[], Surface], places: Floats) -> Floats:
    return open_surface().density(places)


def _over_count(open_surface: Callable[[], Surface], sites: Floats) -> Floats:
    """The estimate at each, over the weight per volume of its nearest few."""
    surface = open_surface()
    counted = surface.fitter.at(sites, Rule(0, thresholds.SMALLEST_REGION, 1.0, 1.0))
    return np.exp(surface.fits_at(sites)["log_density"] - counted["log_density"])


def _fit(open_fitter: Callable[[], Fitter], rules: Table, leave_out: bool, places: Floats) -> Table:
    fitter = open_fitter()
    own = fitter.cloud.nearest_others(places, 1).own_weight if leave_out else np.zeros(len(places))
    repeated, own = (np.repeat(each, len(rules), axis=0) for each in (places, own))
    return fitter.by_rules(repeated, np.tile(rules, len(places)), own).reshape(len(places), -1)
