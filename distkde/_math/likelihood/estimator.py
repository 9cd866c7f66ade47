"""The declaration of the likelihood estimator."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from distkde._log import log
from distkde._math.estimator import REACH, Estimator, Forecast, Queries, Values
from distkde._math.jit import Bools, Floats, Table
from distkde._math.likelihood import preparation, smoothing, tuning
from distkde._math.likelihood.fit.fitter import FIT, Fitter, Limits
from distkde._math.likelihood.fit.interpolation import interpolate
from distkde._math.likelihood.smoothing import EVERYWHERE, Rule
from distkde._math.likelihood.trials import Trials
from distkde._math.likelihood.volumes.support import Support, ball_volume
from distkde._math.selection import thresholds, ties
from distkde._math.selection.pilot import Pilot
from distkde._math.spatial.blocks import Blocks, Preparation
from distkde._math.spatial.moments import MOST_CELL_AXES
from distkde._math.spatial.tree import ROW, WEIGHT, Tree, ambient_dim_of, as_records, build_tree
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
    volume_neighbours: int  # 0 without a support
    typical_weight: float
    copies: float  # of a row, on average. They are one draw, and add no precision.
    method: str = "fast"
    neighbours: float = 0.0  # these four are a `Rule`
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

    name = "likelihood"
    builds_on = ("paper",)
    keeps_cells = True
    reach = math.inf  # a query's is known only once its bandwidth is
    takes_bounds = True
    about_heaps = "and it counts only at that very place"
    remedy = "Trust the density only roughly; fewer coordinates, or more points, would help."

    @classmethod
    def choose(cls, settings: Settings, pilot: Pilot, queries: int) -> Self:
        dim, totals = pilot.dimension(settings.dim), pilot.blocks.totals
        copies = pilot.scaling.draw_weight / totals.typical_weight
        known = cls(dim, "found", 0, totals.typical_weight, copies, bounds=pilot.bounds)
        known = replace(known, circles=pilot.circles, heaps=pilot.heaps.tolist())
        if pilot.steps.any():
            origins = [] if pilot.circles else ties.commonest(pilot.weighty[:, :WEIGHT])
            known = replace(known, steps=pilot.steps.tolist(), marks=origins)
            if pilot.scaling.rows_at_a_site > thresholds.HISTOGRAM_ROWS:
                known = replace(known, counts_ties=True)

        def trials_with(volume_neighbours: int) -> Trials:
            trial = replace(known, volume_neighbours=volume_neighbours)
            open_fitter = partial(trial.fitter, pilot.prepare(trial))
            return Trials(pilot, trial._support, open_fitter)

        count, (rule, verdict, _) = tuning.choose(settings, pilot, dim, trials_with)
        pilot.verdicts[cls.name], form = verdict, "found" if count else "everywhere"
        log.info("Support: %s. Neighbours: %.0f, with adaptivity %g", form, *rule[1:3])
        chosen = replace(known, support=form, volume_neighbours=count).with_rule(rule)
        if (method := settings.method) == AUTO:
            exact = replace(chosen, method="exact").forecast(pilot.sample, totals.count, queries)
            method = "exact" if exact.terms < _QUICK_TERMS else "fast"
        return replace(chosen, method=method)

    @property
    def rule(self) -> Rule:
        return Rule(self.order, self.neighbours, self.adaptivity, self.mean_radius)

    def with_rule(self, rule: Rule) -> Self:
        return replace(self, **rule._asdict())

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
        has_sites = are_points and self.support == "found"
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
        known = [each for each in (self.bounds, self.steps, self.marks, self.heaps) if each]
        return self.dim, self.volume_neighbours, *known

    @property
    def heap_places(self) -> list[list[float]]:
        return self.heaps

    @property
    def _support(self) -> Support:
        cap = 1e30 if self.counts_ties else thresholds.BACKGROUND_CAPS[min(self.dim, 3) - 1]
        known = self.bounds, self.steps, self.marks, self.circles
        return Support(self.dim, self.volume_neighbours, cap, *known)

    def prepare(self, points: Blocks, stage: Preparation) -> Blocks:
        return preparation.prepare(points, self._support, self.heaps, stage)

    def keys_of(self, references: Blocks) -> list[str]:
        return preparation.all_keys(references, bool(self.heaps))

    def fitter(self, references: Blocks) -> Fitter:
        d, least = references.ambient_dim, max(self.steps, default=0.0)
        least *= thresholds.HISTOGRAM_STEPS if self.counts_ties else 1
        limits = Limits(bounds_as_array(self.bounds, d), least, self._support.background_cap)
        cell_size, fewest_in_cell = 1 / 16, 64.0
        if self.method == "fast" and d <= MOST_CELL_AXES:
            cell_size, fewest_in_cell = 0.6, 2.5
            if self.order == 2:  # many neighbours leave little noise for a cell's error to hide in
                cell_size *= min(max((1000 / self.neighbours) ** 0.25, 0.5), 1)
        weights, cloud = (self.typical_weight, self.copies), preparation.open_cloud(references)
        return Fitter(cloud, self.dim, *weights, (cell_size, fewest_in_cell), limits)

    def evaluate(self, block: Tree, queries: Queries, references: Blocks) -> Values:
        fitter, own_weights = self.fitter(references), block.records[:, WEIGHT]
        block = ties.weightless(block, self.heaps)
        fits, is_inside = self._without_heaps(fitter, block, queries)
        values: Values = {"local_bandwidth": fits["bandwidth"], REACH: fits["reach"]}
        if self.support == "found" and queries.are_points:
            values |= preparation.volumes_of(block, fitter.cloud)
        weights = preparation.heap_weights(references) if self.heaps else ()
        for heap, weight in zip(self.heaps, weights, strict=True):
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

    def _without_heaps(self, fitter: Fitter, block: Tree, queries: Queries) -> tuple[Table, Bools]:
        """A `FIT` for each query, and whether it is inside. Beyond a bound it is fitted on that."""
        asked, weights = block.records[:, :WEIGHT], block.records[:, WEIGHT]
        is_clipped, has_support = self.bounds and not queries.are_points, self.support == "found"
        places = asked.clip(*fitter.limits.bounds) if is_clipped else asked
        is_inside, is_site = np.ones(len(places), bool), queries.are_points & (weights > 0)
        if queries.leave_one_out:
            fits = fitter.at(places, self.rule, weights)
        elif has_support and not queries.are_points:
            fits = np.empty(len(places), FIT)
        else:
            fits = self._at_places(fitter, places) if is_clipped else self._at_tree(fitter, block)
        if has_support and not is_site.all():
            fits[~is_site], is_inside[~is_site] = self._against_support(fitter, places[~is_site])
        if is_clipped:
            beyond = np.linalg.norm(asked - places, axis=1)
            fits["log_density"] += self._support.log_falloff(self._log_intensity(fits), beyond)
            fits["reach"] += beyond
            is_inside &= (asked == places).all(axis=1)
        return fits, is_inside

    def _against_support(self, fitter: Fitter, places: Floats) -> tuple[Table, Bools]:
        """A query outside is fitted where the line to it from its nearest site meets the edge."""
        nearest, sites, shares, reach = self._support.locate(fitter.cloud, places)
        steps, share = places - nearest, shares[:, None]
        fits = self._at_places(fitter, np.where(share == 1, places, nearest + share * steps))
        log_intensity, distance = self._log_intensity(fits), np.linalg.norm(steps, axis=1)
        limit = self._support.background_radius(log_intensity, sites["volume"])
        beyond = np.maximum((1 - shares) * distance, distance - limit)
        fits["log_density"] += self._support.log_falloff(log_intensity, beyond)
        fits["reach"] = np.maximum(distance + fits["reach"], reach)
        return fits, beyond == 0

    def _log_intensity(self, fits: Table) -> Floats:
        """Of typical points per unit volume."""
        return fits["log_density"] - math.log(self.typical_weight)

    def _at_places(self, fitter: Fitter, places: Floats) -> Table:
        tree = build_tree(as_records(places))
        return self._at_tree(fitter, tree)[np.argsort(tree.records[:, ROW])]

    def _at_tree(self, fitter: Fitter, tree: Tree) -> Table:
        if self.method == "fast":
            return interpolate(fitter, self.rule, tree)
        return fitter.at(tree.records[:, :WEIGHT], self.rule)
