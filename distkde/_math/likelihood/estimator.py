"""The declaration of the likelihood estimator."""

import math
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from distkde._errors import InputError
from distkde._log import log
from distkde._math.estimator import REACH, Estimator, Forecast, Queries, Values
from distkde._math.jit import Floats
from distkde._math.likelihood import checking, forms, preparation, sampling, smoothing
from distkde._math.likelihood.check import Check
from distkde._math.likelihood.fit.fitter import Fitter, Limits
from distkde._math.likelihood.narrowing import Narrowed
from distkde._math.likelihood.smoothing import EVERYWHERE, Rule, Smoothing
from distkde._math.likelihood.surface import Surface
from distkde._math.likelihood.trials import Trials, mass_of
from distkde._math.likelihood.volumes.support import Support, ball_volume
from distkde._math.selection import thresholds, ties
from distkde._math.selection.mass import Mass
from distkde._math.selection.pilot import Pilot
from distkde._math.selection.verdict import Audit
from distkde._math.spatial.blocks import Blocks, Preparation
from distkde._math.spatial.moments import MOST_CELL_AXES
from distkde._math.spatial.tree import WEIGHT, Tree, ambient_dim_of
from distkde._math.totals import Totals
from distkde._settings import AUTO, Settings, bounds_as_array
from distkde._variables import OF_SITES, Variable

# Rough costs on one core.
_SECONDS_PER_TERM = 3e-8
_SECONDS_PER_POINT = 5e-6
_TERMS_PER_NEIGHBOUR = 5
_MOST_TERMS = {"fast": 300, "exact": 20_000}  # on a surface
_QUICK_TERMS = 1e7


@dataclass(frozen=True)
class Likelihood(Estimator):
    """The names of the fields are part of the stored format."""

    dim: int
    support: str
    volume_neighbours: int  # 0 if no volumes are measured
    typical_weight: float
    copies: float  # of a row, on average, where they were not merged. Since format 7 it is 1.
    method: str = "fast"
    neighbours: float = 0.0  # these four, and `curvature`, are a `Rule`
    adaptivity: float = 0.0
    mean_radius: float = 0.0
    order: int = EVERYWHERE
    # Each is empty if there are none.
    bounds: list[list[float | None]] = field(default_factory=list)
    steps: list[float] = field(default_factory=list)  # to which the coordinates are rounded
    marks: list[float] = field(default_factory=list)  # the origins from which those steps count
    heaps: list[list[float]] = field(default_factory=list)
    circles: list[list[float]] = field(default_factory=list)  # of periodic coordinates
    counts_ties: bool = False  # whether the rounded values are a histogram
    # The rest came with format 7.
    curvature: float = 1.0
    merges_copies: bool = False  # whether the rows at one place are one draw
    void_room: float | None = None  # see `Support`; only regular points have one
    fringe: float = 0.0  # see `Surface`
    # The last two fields of `Check`. With no points it is not checked, as in older formats.
    checked_points: float = 0.0
    dispersion: float = 1.0
    narrows: bool = False  # whether it smooths less where the check fails

    name = "likelihood"
    builds_on = ("paper",)
    keeps_cells = True
    reach = math.inf  # a query's is known only once its bandwidth is
    takes_bounds = True
    about_heaps = "and it counts only at that very place"
    remedy = "Trust the density only roughly; fewer coordinates, or more points, would help."

    @classmethod
    def choose(cls, settings: Settings, pilot: Pilot, queries: int) -> Self:
        known = cls._from_ties(pilot, pilot.dimension(settings.dim))

        if known.dim <= 3 and settings.support != "everywhere":
            known = known._with_support(pilot)
        elif settings.support == "found" or settings.order != AUTO:
            cause = "" if settings.support == "found" else "order needs a support; "
            raise InputError(
                f"{cause}a support is found in up to three dimensions, and dim is {known.dim}"
            )
        cells = pilot.prepare(known)
        totals = preparation.totals_of(cells)
        if known.merges_copies:
            known = replace(known, typical_weight=totals.typical_weight)
        totals = replace(totals, squared_weight=totals.weight * known.typical_weight)
        open_fitter, check = (
            partial(known.fitter, cells),
            partial(known._check, settings, pilot, totals),
        )
        trials = Trials(pilot, known._support, totals, open_fitter, check)
        rule, pilot.verdicts[cls.name], fringe = forms.choose(settings, trials)
        chosen = replace(known._with_rule(settings, totals, rule), fringe=fringe)
        log.info("Support: %s. Neighbours: %.0f, with adaptivity %g", chosen.support, *rule[1:3])
        return chosen._with_method(settings, pilot, queries)

    @classmethod
    def _from_ties(cls, pilot: Pilot, dim: int) -> Self:
        scaling = pilot.scaling  # which refuses a cloud of one site
        known = cls(dim, "found", 0, pilot.blocks.totals.typical_weight, 1.0, bounds=pilot.bounds)
        known = replace(known, circles=pilot.circles, heaps=pilot.heaps.tolist())
        if not pilot.steps.any():
            return replace(known, merges_copies=True)
        origins = [] if pilot.circles else ties.commonest(pilot.weighty[:, :WEIGHT])
        known = replace(known, steps=pilot.steps.tolist(), marks=origins)
        is_tied, are_draws = (
            scaling.rows_at_a_site > thresholds.HISTOGRAM_ROWS,
            scaling.ties_are_rounding,
        )
        return replace(known, counts_ties=is_tied and are_draws, merges_copies=not are_draws)

    def _with_support(self, pilot: Pilot) -> Self:
        found = replace(self, volume_neighbours=sampling.volume_neighbours(pilot, self.dim))
        if self.counts_ties:
            return found
        is_snapped, dispersion, void_room = sampling.sampling_of(pilot, found._support)
        if is_snapped:  # each row adds precision, but a site is still the finest detail
            return replace(found, merges_copies=False, typical_weight=pilot.scaling.draw_weight)
        return replace(found, dispersion=dispersion, void_room=void_room)

    def _with_rule(self, settings: Settings, totals: Totals, rule: Rule) -> Self:
        # Any volumes stay without a support, since a result has them.
        form = "everywhere" if rule.order == EVERYWHERE else "found"
        ruled = replace(self, **rule._asdict(), support=form)
        if self.dim > 3:
            return ruled
        points = totals.weight / self.typical_weight
        return replace(ruled, checked_points=points, narrows=settings.is_smoothing_open)

    def _check(self, settings: Settings, pilot: Pilot, totals: Totals, rule: Rule) -> Blocks:
        return pilot.prepare(self._with_rule(settings, totals, rule))

    def _with_method(self, settings: Settings, pilot: Pilot, queries: int) -> Self:
        if (method := settings.method) == AUTO:
            points = pilot.blocks.totals.count
            exact = replace(self, method="exact").forecast(pilot.sample, points, queries)
            method = "exact" if exact.terms < _QUICK_TERMS else "fast"
        return replace(self, method=method)

    def followed(self, settings: Settings, pilot: Pilot, added: Blocks, queries: int) -> Self:
        new = [each for each in pilot.heaps_in(added).tolist() if each not in self.heaps]
        pilot.heaps = np.reshape([*self.heaps, *new], (-1, added.ambient_dim))
        grown = replace(self, heaps=[*self.heaps, *new])
        if self.dim <= 3 and not self.checked_points:  # from before format 7
            points = pilot.blocks.totals.weight / self.typical_weight
            grown = replace(grown, checked_points=points, narrows=settings.is_smoothing_open)
        return grown._with_method(settings, pilot, queries) if self.method == "exact" else grown

    def error_beside(self, fresh: Self, settings: Settings, pilot: Pilot) -> float:
        kinds = [[each.dim, each.support, each.counts_ties] for each in (self, fresh)]
        if self.checked_points:  # older formats did not look for copies or regular points
            for kind, each in zip(kinds, (self, fresh), strict=True):
                kind += each.merges_copies, each.void_room is None
        if kinds[0] != kinds[1]:
            return math.inf
        count = self.neighbours * self.typical_weight / fresh.typical_weight
        # As far as its bandwidth is fixed, it holds more points now.
        now = fresh.neighbours * (self.mean_radius / fresh.mean_radius) ** self.dim
        count = max(count**self.adaptivity * now ** (1 - self.adaptivity), 1)
        own = {name: self.attributes.get(name, AUTO) for name in ("adaptivity", "support", "order")}
        best = pilot.verdicts[self.name]
        self.choose(replace(settings, neighbours=count, **own), pilot, 0)
        error, pilot.verdicts[self.name] = pilot.verdicts[self.name].error, best
        return error

    def continues(self, earlier: Estimator) -> bool:
        if not isinstance(earlier, Likelihood) or any(
            each not in self.heaps for each in earlier.heaps
        ):
            return False
        return replace(self, heaps=earlier.heaps).cells_identity == earlier.cells_identity

    def audit(self, pilot: Pilot) -> Audit:
        references = pilot.prepare(self)
        # The mass needs less precision than the fast method has.
        open_surface = partial(replace(self, method="fast").surface, references)
        if mass := mass_of(pilot, self._edge, open_surface):
            total, heaped = pilot.whole.totals.weight, float(pilot.heap_totals[:, 1].sum())
            mass = Mass((mass.value + heaped) / total, mass.stderr / total)
        if not self.checked_points:
            return Audit(mass)
        misfit, narrowed = checking.shares(references, pilot.whole_sample)
        return Audit(mass, misfit, narrowed if self.narrows else None)

    @property
    def rule(self) -> Rule:
        return Rule(self.order, self.neighbours, self.adaptivity, self.mean_radius, self.curvature)

    @property
    def typical_bandwidth(self) -> float:
        return smoothing.bandwidth(self.rule, self.mean_radius, self.dim)

    @property
    def attributes(self) -> dict[str, Any]:
        shown = ["dim", "method", "support", "neighbours", "adaptivity"]
        if self.support == "found":
            shown.append("order")
        return {name: getattr(self, name) for name in shown}

    def variables(self, are_points: bool) -> list[Variable]:
        has_sites = are_points and self.volume_neighbours
        return [each for each in super().variables(True) if has_sites or each.name not in OF_SITES]

    def forecast(self, sample: Floats, points: int, queries: int) -> Forecast:
        most = _MOST_TERMS[self.method] * 8.0 ** (min(self.dim, 9) - 2)
        terms, remedy = queries * min(points, _TERMS_PER_NEIGHBOUR * self.neighbours, most), None
        if self.method == "fast":  # the more neighbours, the more queries are interpolated
            terms *= min(1, 500 / self.neighbours)
        else:
            remedy = "--method fast (method='fast'), fewer neighbours"
        seconds = terms * _SECONDS_PER_TERM * (1 + (ambient_dim_of(sample) / 8) ** 2)
        return Forecast(terms, seconds + queries * _SECONDS_PER_POINT, remedy)

    @property
    def cells_identity(self) -> tuple[Any, ...]:
        if self.checked_points:
            smoothed = self.rule, self.typical_weight, self.narrows
            return self.base.cells_identity, *smoothed, self.checked_points, self.dispersion
        known = self.bounds, self.steps, self.marks, self.heaps, self.merges_copies, self.void_room
        return self.dim, self.volume_neighbours, *filter(None, known)

    @property
    def base(self) -> Any:
        return replace(self, checked_points=0.0) if self.checked_points else None

    @property
    def document(self) -> dict[str, Any]:
        """A model from before format 7 keeps its name, which pickles of it hold."""
        fields = list(asdict(self).items())
        later = [name for name, _ in fields].index("curvature")
        changed = [
            (name, each) for name, each in fields[later:] if each != getattr(Likelihood, name)
        ]
        return dict(fields[:later] + changed)

    @property
    def crisp(self) -> Self:
        return replace(self, fringe=0.0)

    @property
    def draw_weight(self) -> float:
        return self.typical_weight

    @property
    def heap_places(self) -> list[list[float]]:
        return self.heaps

    @property
    def _support(self) -> Support:
        cap = 1e30 if self.counts_ties else thresholds.BACKGROUND_CAPS[min(self.dim, 3) - 1]
        known = self.bounds, self.steps, self.marks, self.circles
        return Support(self.dim, self.volume_neighbours, cap, *known, self.void_room or math.inf)

    @property
    def _edge(self) -> Support:
        """At which the density ends."""
        return self._support if self.support == "found" else self._support._replace(neighbours=0)

    def prepare(self, points: Blocks, stage: Preparation) -> Blocks:
        if self.checked_points:
            return checking.check_all(
                points, replace(self, method="fast").check, self.narrows, stage
            )
        return preparation.prepare(points, self._support, self.heaps, self.merges_copies, stage)

    def keys_of(self, references: Blocks) -> list[str]:
        return preparation.all_keys(references, bool(self.heaps))

    def check(self, references: Blocks) -> Check:
        return Check(self.fitter(references), self.rule, self.checked_points, self.dispersion)

    def surface(self, references: Blocks) -> Surface:
        by: Smoothing = self.rule
        if self.narrows and self.checked_points:
            by = Narrowed(self.rule, checking.regions_of(references), self.dim)
        return Surface(self.fitter(references), self._edge, by, self.method == "fast", self.fringe)

    def fitter(self, references: Blocks) -> Fitter:
        d, least = references.ambient_dim, max(self.steps, default=0.0)
        least *= thresholds.HISTOGRAM_STEPS if self.counts_ties else 1
        limits = Limits(bounds_as_array(self.bounds, d), least, self._support.background_cap)
        cell_size, fewest_in_cell = 1 / 16, 64.0
        if self.method == "fast" and d <= MOST_CELL_AXES:
            cell_size, fewest_in_cell = 0.6, 2.5
            if self.order == 2:  # many neighbours leave little noise for a cell's error to hide in
                cell_size *= min(max((1000 / self.neighbours) ** 0.25, 0.5), 1)
        weights = self.typical_weight, self.merges_copies, self.copies
        cloud = preparation.open_cloud(references)
        return Fitter(cloud, self.dim, *weights, (cell_size, fewest_in_cell), limits)

    def evaluate(self, block: Tree, queries: Queries, references: Blocks) -> Values:
        surface, own_weights = self.surface(references), block.records[:, WEIGHT]
        block = ties.weightless(block, self.heaps)
        if queries.are_points:
            fits, is_inside = surface.at_points(block, queries.leave_one_out)
        else:
            fits, is_inside = surface.at(block.records[:, :WEIGHT])
        values: Values = {"local_bandwidth": fits["bandwidth"], REACH: fits["reach"]}
        if self.volume_neighbours and queries.are_points:
            values |= preparation.volumes_of(block, surface.fitter.cloud)
        weights = preparation.heap_weights(references) if self.heaps else ()
        for at in ties.among(block.records[:, :WEIGHT], self.heaps):
            heap, weight = self.heaps[at], weights[at]
            # A heap is spread over the volume of one typical point.
            volume = ball_volume(self.dim, self.mean_radius) / self.neighbours
            rows = np.flatnonzero(ties.is_at(block.records[:, :WEIGHT], [heap]))
            mass = weight - own_weights[rows] if queries.leave_one_out else weight
            fits["log_density"][rows] = np.log(mass / volume)
            fits["variance"][rows], is_inside[rows] = self.typical_weight / mass, True
            if "volume" in values:
                values["volume"][rows] = volume * own_weights[rows] / weight
                values["on_edge"][rows] = True
        with np.errstate(over="ignore"):
            density = np.where(is_inside, np.exp(fits["log_density"]), 0)
        return values | {
            "density": density,
            "stderr": density * np.sqrt(fits["variance"]),
            "inside": is_inside,
            "log_density": fits["log_density"],
        }
