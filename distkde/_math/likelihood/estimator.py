"""The declaration of the likelihood estimator."""

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from distkde._math.estimator import REACH, Estimator, Forecast, Queries, Values
from distkde._math.jit import Floats
from distkde._math.likelihood import preparation, tuning
from distkde._math.likelihood.fit import fitter as fits
from distkde._math.likelihood.fit import interpolation, on_support
from distkde._math.likelihood.volumes import support
from distkde._math.likelihood.volumes.support import Ground
from distkde._math.selection import ties
from distkde._math.spatial import cells
from distkde._math.spatial.blocks import Blocks, Preparation
from distkde._math.spatial.paging import Pager
from distkde._math.spatial.tree import ROW, WEIGHT, Tree, ambient_dim_of, as_records, build_tree
from distkde._settings import AUTO, Settings, bounds_as_array
from distkde._variables import OF_SITES, Variable

if TYPE_CHECKING:
    from distkde._math.selection.pilot import Pilot

# Rough costs on one core.
_SECONDS_PER_TERM = 3e-8
_SECONDS_PER_POINT = 5e-6
_TERMS_PER_NEIGHBOUR = 5
_MOST_TERMS = {"fast": 300, "exact": 20_000}  # on a surface
_QUICK_TERMS = 1e7


@dataclass(frozen=True)
class Likelihood(Estimator):
    dim: int
    support: str
    volume_neighbours: int  # 0 without a support
    typical_weight: float
    copies: float  # of a row, on average. They are one draw, and add no precision.
    method: str = "fast"
    neighbours: float = 0.0
    adaptivity: float = 0.0
    mean_radius: float = 0.0
    order: int = fits.EVERYWHERE
    # Each is empty if there are none.
    bounds: list[list[float | None]] = field(default_factory=list)
    steps: list[float] = field(default_factory=list)  # to which the coordinates are rounded
    marks: list[float] = field(default_factory=list)  # one of those rounded values, for each
    heaps: list[list[float]] = field(default_factory=list)
    circles: list[list[float]] = field(default_factory=list)  # of periodic coordinates
    counts_ties: bool = False  # whether most sites hold several rounded values

    name = "likelihood"
    builds_on = ("paper",)
    # A query's reach is known only once its bandwidth is, so it pages in what it needs.
    passes = ()
    keeps_cells = True
    reach = math.inf
    takes_bounds = True
    about_heaps = "and it counts only at that very place"
    remedy = "Trust the density only roughly; fewer coordinates, or more points, would help."

    @classmethod
    def choose(cls, settings: Settings, pilot: "Pilot", queries: int) -> Self:
        dim, totals = pilot.dimension(settings.dim), pilot.blocks.totals
        copies = pilot.scaling.draw_weight / totals.typical_weight
        steps = pilot.steps.tolist() * bool(pilot.steps.any())
        start = replace(
            cls(dim, "found", 0, totals.typical_weight, copies),
            bounds=pilot.bounds,
            steps=steps,
            marks=ties.commonest(pilot.weighty[:, :WEIGHT]) * (bool(steps) and not pilot.circles),
            circles=pilot.circles,
            heaps=pilot.heaps.tolist(),
            counts_ties=bool(steps) and pilot.scaling.rows_at_a_site > 2,
        )
        chosen = tuning.choose(start, settings, pilot)
        if (method := settings.method) == AUTO:
            exact = replace(chosen, method="exact").forecast(pilot.sample, totals.count, queries)
            method = "exact" if exact.terms < _QUICK_TERMS else "fast"
        return replace(chosen, method=method)

    @property
    def rule(self) -> fits.Rule:
        return fits.Rule(self.order, self.neighbours, self.adaptivity, self.mean_radius)

    @property
    def attributes(self) -> dict[str, Any]:
        shown = ["dim", "method", "support", "neighbours", "adaptivity"]
        return {name: getattr(self, name) for name in shown + ["order"] * (self.support == "found")}

    def with_at_most(self, neighbours: float) -> Self:
        if self.neighbours <= neighbours:
            return self
        radius = self.mean_radius * (neighbours / self.neighbours) ** (1 / self.dim)
        return replace(self, neighbours=neighbours, mean_radius=radius)

    def variables(self, are_points: bool) -> list[Variable]:
        has_sites = are_points and self.support == "found"
        return [each for each in super().variables(True) if has_sites or each.name not in OF_SITES]

    def forecast(self, sample: Floats, points: int, queries: int) -> Forecast:
        most = _MOST_TERMS[self.method] * 8.0 ** (min(self.dim, 9) - 2)
        terms = queries * min(points, _TERMS_PER_NEIGHBOUR * self.neighbours, most)
        if self.method == "fast":  # the more neighbours, the more queries are interpolated
            terms *= min(1, 500 / self.neighbours)
        seconds = terms * _SECONDS_PER_TERM * (1 + (ambient_dim_of(sample) / 8) ** 2)
        remedy = (
            "--method fast (method='fast'), fewer neighbours" if self.method == "exact" else None
        )
        return Forecast(terms, seconds + queries * _SECONDS_PER_POINT, remedy)

    @property
    def cells_identity(self) -> tuple[Any, ...]:
        known = [each for each in (self.bounds, self.steps, self.marks, self.heaps) if each]
        return self.dim, self.volume_neighbours, *known

    @property
    def heap_places(self) -> list[list[float]]:
        return self.heaps

    @property
    def ground(self) -> Ground:
        return Ground(
            self.dim, self.volume_neighbours, self.bounds, self.steps, self.marks, self.circles
        )

    def prepare(self, points: Blocks, stage: Preparation) -> Blocks:
        return preparation.prepare(points, self.ground, self.heaps, stage)

    def keys_of(self, references: Blocks) -> list[str]:
        return preparation.all_keys(references) + [preparation.heaps_key(references)] * bool(
            self.heaps
        )

    def changed_boxes(self, references: Blocks) -> Floats:
        return references.source.read(f"{preparation.folder_of(references)}/changed")[0]

    def fitter(self, references: Blocks) -> fits.Fitter:
        pager = preparation.open_cells(references)
        limits = fits.Limits(
            bounds_as_array(self.bounds, references.ambient_dim),
            max(self.steps, default=0.0) * (1.5 if self.counts_ties else 1),
            self.cap,
        )
        is_fast = self.method == "fast"
        return fits.Fitter(pager, self.dim, self.typical_weight, self.copies, is_fast, limits)

    @property
    def cap(self) -> float:
        """Among counts of rounded values, a stray finer one is no background."""
        return 1e30 if self.counts_ties else on_support.CAPS[min(self.dim, 3) - 1]

    def evaluate(self, block: Tree, queries: Queries, references: Blocks) -> Values:
        fitter, own_weights = self.fitter(references), block.records[:, WEIGHT]
        block = ties.weightless(block, self.heaps)
        found, is_inside = self._smooth_part(fitter, block, queries)
        values: Values = {"local_bandwidth": found[:, fits.BANDWIDTH], REACH: found[:, fits.REACH]}
        has_volumes = self.support == "found" and queries.are_points
        if has_volumes and (own_cells := _own_cells(fitter.pager, block)):
            own = own_cells.records[:, block.ambient_dim :]
            values["volume"] = own[:, cells.POINT_VOLUME].copy()
            values["on_edge"] = own[:, cells.ON_EDGE] > 0
        # A heap takes up the room of one typical point.
        room = (
            support.ball_volume(self.dim, self.mean_radius) / self.neighbours if self.heaps else 0
        )
        weights = preparation.heap_weights(references) if self.heaps else ()
        for heap, weight in zip(self.heaps, weights, strict=True):
            rows = np.flatnonzero(ties.is_at(block.records[:, :WEIGHT], [heap]))
            mass = weight - queries.leave_one_out * own_weights[rows]
            found[rows, fits.LOG_DENSITY] = np.log(mass / room)
            found[rows, fits.VARIANCE], is_inside[rows] = self.typical_weight / mass, True
            if "volume" in values:
                values["volume"][rows] = room * own_weights[rows] / weight
                values["on_edge"][rows] = True
        with np.errstate(over="ignore"):
            density = np.where(is_inside, np.exp(found[:, fits.LOG_DENSITY]), 0)
        return values | {
            "density": density,
            "stderr": density * np.sqrt(found[:, fits.VARIANCE]),
            "inside": is_inside,
            "log_density": found[:, fits.LOG_DENSITY],
        }

    def _smooth_part(
        self, fitter: fits.Fitter, block: Tree, queries: Queries
    ) -> tuple[Floats, np.ndarray]:
        """The columns of `fits`, and which queries are inside."""
        asked, weights = block.records[:, :WEIGHT], block.records[:, WEIGHT]
        places, is_found = asked, self.support == "found"
        if self.bounds and not queries.are_points:
            places = asked.clip(*fitter.limits.bounds)
        is_inside, is_site = np.ones(len(places), bool), queries.are_points & (weights > 0)
        if queries.leave_one_out:
            found = fitter(places, self.rule, weights)
        elif places is not asked and not is_found:
            found = self._anywhere(fitter, places)
        elif queries.are_points or not is_found:
            found = interpolation.estimate(fitter, self.rule, block)
        else:
            found = np.empty((len(places), fits.REACH + 1))
        if is_found and not is_site.all():
            found[~is_site], is_inside[~is_site] = self._against_support(fitter, places[~is_site])
        if places is not asked:
            beyond = np.linalg.norm(asked - places, axis=1)
            log_count = found[:, fits.LOG_DENSITY] - math.log(self.typical_weight)
            found[:, fits.LOG_DENSITY] += support.log_falloff(log_count, beyond, self.dim)
            found[:, fits.REACH] += beyond
            is_inside &= (asked == places).all(axis=1)
        return found, is_inside

    def _against_support(self, fitter: fits.Fitter, places: Floats) -> tuple[Floats, np.ndarray]:
        """A query beyond the hull is fitted where its way from the nearest site leaves that."""
        where = support.locate(fitter.pager, places, self.ground)
        steps, share = places - where.sites, where.share[:, None]
        found = self._anywhere(fitter, np.where(share == 1, places, where.sites + share * steps))
        log_count = found[:, fits.LOG_DENSITY] - math.log(self.typical_weight)
        distance = np.linalg.norm(steps, axis=1)
        limit = support.background_radius(log_count, where.volumes, self.dim, self.cap)
        beyond = np.maximum((1 - where.share) * distance, distance - limit)
        found[:, fits.LOG_DENSITY] += support.log_falloff(log_count, beyond, self.dim)
        found[:, fits.REACH] = np.maximum(distance + found[:, fits.REACH], where.reach)
        return found, beyond == 0

    def _anywhere(self, fitter: fits.Fitter, places: Floats) -> Floats:
        tree = build_tree(as_records(places))
        return interpolation.estimate(fitter, self.rule, tree)[np.argsort(tree.records[:, ROW])]


def _own_cells(pager: Pager, block: Tree) -> Tree | None:
    """Of any block with the very same points. None for a mere sample of the points."""
    d = block.ambient_dim
    candidates = map(pager.whole, pager.blocks_with_box(block.boxes[0]))
    own = block.records[:, : d + 1]
    equal = (each for each in candidates if np.array_equal(each.records[:, : d + 1], own))
    return next(equal, None)
