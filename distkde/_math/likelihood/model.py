"""The likelihood estimator once its parameters are known: its cells, and its values."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from distkde._math import thresholds
from distkde._math.edges.edge import Edge, Stated
from distkde._math.edges.preparation import EDGE, Search
from distkde._math.estimator import REACH, Estimator, Forecast, Queries, Values
from distkde._math.fitting import smoothing
from distkde._math.fitting.fitter import Fitter
from distkde._math.fitting.scratch import Limits
from distkde._math.fitting.smoothing import EVERYWHERE, Rule, Smoothing
from distkde._math.jit import Floats
from distkde._math.likelihood import checking, preparation
from distkde._math.likelihood.blend import Blend
from distkde._math.likelihood.check import Check
from distkde._math.likelihood.narrowing import Narrowed
from distkde._math.likelihood.surface import Surface
from distkde._math.measuring import ties
from distkde._math.mixture.model import Mixture
from distkde._math.spatial.blocks import Blocks, Preparation, beside
from distkde._math.spatial.cloud import Cloud
from distkde._math.spatial.moments import MOST_CELL_AXES
from distkde._math.spatial.study_area import StudyArea
from distkde._math.spatial.tree import WEIGHT, Tree, ambient_dim_of
from distkde._math.volumes.support import Support, ball_volume
from distkde._settings import Settings, bounds_as_array
from distkde._variables import OF_SITES, Variable

# As a fringe: between the points of a study area the density falls steeply, but never to 0.
ALL_OF_THE_AREA = 1e30
# Rough costs on one core.
_SECONDS_PER_TERM = 3e-8
_SECONDS_PER_POINT, _SECONDS_PER_POINT_OF_BRICKS = 5e-6, 1e-6
_TERMS_PER_NEIGHBOUR = 5
_MOST_TERMS = {"fast": 300, "exact": 20_000}  # on a surface
_FAST_SLACK = 1 / 32  # see `chords`
# Chance alone narrows most constant fits by up to this share, which is not worth a second fit.
_SPARED_NARROWING = 0.02
_FAINT = 0.06  # of the kernel's usual value: below it, the fast method takes a sample of the points


@dataclass(frozen=True)
class LikelihoodModel(Estimator):
    """The names of the fields are part of the stored format."""

    dim: int
    support: str
    volume_neighbours: int  # 0 if no volumes are measured
    typical_weight: float
    copies: float  # by which the variance grows, if sites that count as draws are not independent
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
    # These came with format 8.
    mixture: dict[str, Any] | None = None  # `Mixture.document`
    mixture_share: float = 0.0
    falls_off: bool = False  # with the distance from the manifold, even without a support
    # These came with format 9.
    has_bricks: bool = False  # whose volumes stand in for those of their sites
    area: str = ""  # the digest of a study area, which is kept with the cells
    # These came with format 11.
    largest_volume: float | None = None  # of a site, but for a few remote ones
    on_globe: bool = False
    # These came with format 13.
    draw_weight: float = 0.0  # of a chain's rows that are worth one draw; 0 if they are no chain
    sites_per_neighbour: float = 0.0  # if a kernel holds so many sites, and not so much weight
    # This came with format 14. The edge is "sought", or "stated" if the user has ruled out any but
    # bounds and a study area. Without it the boundary variables are the paper's.
    edge: str = ""

    name = "likelihood"
    builds_on = ("paper",)
    keeps_cells = True
    reach = math.inf  # a query's is known only once its bandwidth is
    takes_bounds = True
    about_heaps = "and it counts only at that very place"
    remedy = "Trust the density only roughly; fewer coordinates, or more points, would help."

    @property
    def rule(self) -> Rule:
        return Rule(self.order, self.neighbours, self.adaptivity, self.mean_radius, self.curvature)

    @property
    def is_fixed(self) -> bool:
        """Return whether it has one kernel, whose bandwidth the user gave."""
        return self.curvature == 0

    @property
    def weight_of_a_draw(self) -> float:
        return self.draw_weight or self.typical_weight

    @property
    def typical_bandwidth(self) -> float:
        return smoothing.bandwidth(self.rule, self.mean_radius, self.dim)

    @property
    def attributes(self) -> dict[str, Any]:
        shown = ["dim", "method", "support", *["neighbours", "adaptivity"] * (not self.is_fixed)]
        if self.support == "found" and self.dim <= 3:
            shown.append("order")
        components = len(self.mixture["counts"]) if self.mixture else 0
        mixed = {"mixture": components, "mixture_share": self.mixture_share}
        return {name: getattr(self, name) for name in shown} | mixed

    @property
    def is_mixture_alone(self) -> bool:
        """Return whether there is no local fit.

        Then there are no cells either, and the references are the points.
        """
        return self.dim > 3 and self.mixture_share == 1

    def variables(self, are_points: bool) -> list[Variable]:
        has_sites = are_points and self.volume_neighbours
        return [each for each in super().variables(True) if has_sites or each.name not in OF_SITES]

    def forecast(self, sample: Floats, points: int, queries: int) -> Forecast:
        if self.is_mixture_alone:
            return Forecast(0, queries * _SECONDS_PER_POINT)
        most = _MOST_TERMS[self.method] * 8.0 ** (min(self.dim, 9) - 2)
        # A neighbour is a typical weight, which most rows may be far below.
        weights = sample[sample[:, WEIGHT] > 0, WEIGHT]
        rows = (
            self.neighbours * max(self.typical_weight / np.median(weights), 1)
            if len(weights)
            else 1
        )
        terms, remedy = queries * min(points, _TERMS_PER_NEIGHBOUR * rows, most), None
        if self.method == "fast":  # the more neighbours, the more queries are interpolated
            terms *= min(1, 500 / rows)
        else:
            remedy = "--method fast (method='fast'), fewer neighbours"
        seconds = terms * _SECONDS_PER_TERM * (1 + (ambient_dim_of(sample) / 8) ** 2)
        per_point = _SECONDS_PER_POINT_OF_BRICKS if self.has_bricks else _SECONDS_PER_POINT
        return Forecast(terms, seconds + queries * per_point, remedy)

    @property
    def cells_identity(self) -> tuple[Any, ...] | None:
        if self.is_mixture_alone:
            return None
        if self.checked_points:
            smoothed = self.rule, self.typical_weight, self.narrows, self.checked_points
            newer = filter(None, (self.draw_weight and self.copies, self.sites_per_neighbour))
            return self.base.cells_identity, *smoothed, self.dispersion, *newer
        known = self.bounds, self.steps, self.marks, self.heaps, self.merges_copies, self.void_room
        later = "bricks" * self.has_bricks, self.area, "edge" * self.corrects_by_edge
        return self.dim, self.volume_neighbours, *filter(None, known + later)

    @property
    def reads_index(self) -> bool:
        return self.has_bricks or self.corrects_by_edge

    @property
    def base(self) -> Any:
        return replace(self, checked_points=0.0) if self.checked_points else None

    @property
    def fills_area(self) -> bool:
        """Return whether its support is all of a study area."""
        return bool(self.area) and (self.support != "found" or self.fringe == ALL_OF_THE_AREA)

    @property
    def is_globe(self) -> bool:
        return self.on_globe and self.dim == 2

    @property
    def corrects_by_edge(self) -> bool:
        """Return whether its fit knows of the edge only by the distance, for want of volumes."""
        return (
            self.edge == "sought" and self.dim > 3 and self.falls_off and not self.is_mixture_alone
        )

    @property
    def edge_rules(self) -> tuple[bool, bool]:
        """Return whether a rim is sought, and whether it then runs through tails too.

        Above three dimensions, a mixture has been asked whether the points have an edge.
        """
        has_none = self.dim > 3 and self.mixture and self.support != "found"
        is_sought = self.edge == "sought" and not (has_none or self.fills_area)
        is_found = self.support == "found" and not self.corrects_by_edge
        return is_sought or self.corrects_by_edge, is_found

    def with_edge(self, settings: Settings) -> Self:
        own = "stated" if settings.support == "everywhere" else "sought"
        return replace(self, edge=self.edge or own)

    def edge_search(self, d: int, area: StudyArea | None) -> Search:
        is_curved = self.dim < d and not self.is_globe
        fills_space = self.dim == d - len(self.circles) or self.is_globe
        known = (
            *self.edge_rules,
            is_curved,
            fills_space,
            Stated(bounds_as_array(self.bounds, d), area),
        )
        return Search(self.dim, self.volume_neighbours, *known)

    def find_edge(self, volumes: Sequence[str], stage: Preparation) -> None:
        points = ties.without_heaps(stage.points, self.heaps)
        self.edge_search(points.ambient_dim, stage.area).run(points, volumes, stage)

    @property
    def heap_places(self) -> list[list[float]]:
        return self.heaps

    @property
    def volumes(self) -> Support:
        cap = 1e30 if self.counts_ties else thresholds.BACKGROUND_CAPS[min(self.dim, 3) - 1]
        known = self.bounds, self.steps, self.marks, self.circles
        return Support(self.dim, self.volume_neighbours, cap, *known, self.void_room or math.inf)

    @property
    def _recipe(self) -> preparation.Recipe:
        flags = self.merges_copies, self.has_bricks, bool(self.area)
        return preparation.Recipe(self.volumes, self.heaps, *flags)

    @property
    def _edge(self) -> Support:
        """Return the support at which the density ends. It has no neighbours if there is none."""
        return self.volumes if self.support == "found" else self.volumes._replace(neighbours=0)

    def continues(self, earlier: Estimator) -> bool:
        if not isinstance(earlier, LikelihoodModel) or any(
            each not in self.heaps for each in earlier.heaps
        ):
            return False
        return replace(self, heaps=earlier.heaps).cells_identity == earlier.cells_identity

    def prepare(self, points: Blocks, stage: Preparation) -> Blocks:
        if self.checked_points:
            return checking.check_all(
                points, replace(self, method="fast").check, self.narrows, stage
            )
        if self.corrects_by_edge:
            self.find_edge([], stage)
        return preparation.prepare(points, self._recipe, stage)

    def keys_of(self, references: Blocks) -> list[str]:
        if self.is_mixture_alone:
            return list(references.keys)
        edge = self.open_edge(references).keys if self.corrects_by_edge else []
        return preparation.all_keys(references, self._recipe) + edge

    def open_edge(self, references: Blocks) -> Edge:
        slack = _FAST_SLACK * (self.method == "fast" and self.dim <= 3)
        return Edge(references.source, beside(references, EDGE), references.index, slack)

    def check(self, references: Blocks) -> Check:
        # A misfit is far larger than what the finer cells for many neighbours gain.
        fitter = self.fitter(references, is_rough=self.checked_points >= thresholds.LARGE_CLOUD)
        return Check(
            replace(fitter, gives_distances=True), self.rule, self.checked_points, self.dispersion
        )

    def surface(self, references: Blocks, is_rough: bool = False) -> Surface:
        by: Smoothing = self.rule
        if self.narrows and self.checked_points:
            by = Narrowed(self.rule, checking.regions_of(references))
        fitter = self.fitter(references, is_rough)
        return Surface(
            fitter, self._edge, by, self.method == "fast", self.fringe, self.largest_volume
        )

    def blend(self, references: Blocks, is_rough: bool = False) -> Surface | Blend:
        local = None if self.is_mixture_alone else self.surface(references, is_rough)
        if local and not self.mixture:
            return local
        assert self.mixture
        mixture, cloud = Mixture.parse(self.mixture), None
        if mixture.fade:
            cloud = local.fitter.cloud if local else Cloud.of_points(references)
        return Blend(mixture, self.mixture_share, local, cloud, self.bounds)

    def _heap_weights(self, references: Blocks) -> Floats:
        if not self.is_mixture_alone:
            return preparation.heap_weights(references)
        near = (references.near(np.tile(heap, 2), 0) for heap in self.heaps)
        return np.array([*map(preparation.heap_weight, self.heaps, near)])

    def fitter(self, references: Blocks, is_rough: bool = False) -> Fitter:
        d, least = references.ambient_dim, max(self.steps, default=0.0)
        least *= thresholds.HISTOGRAM_STEPS if self.counts_ties else 1
        bounds, cap = bounds_as_array(self.bounds, d), self.volumes.background_cap
        cloud = preparation.open_cloud(references, self._recipe)
        on_globe = self.dim == 2 and (self.on_globe or (bool(self.area) and d == 3))
        spared = _SPARED_NARROWING * (self.method == "fast")
        limits = Limits(bounds, cloud.outline, least, cap, self.falls_off, on_globe, spared)
        cell_size, fewest_in_cell = 1 / 16, 64.0
        if self.method == "fast" and d <= MOST_CELL_AXES:
            cell_size, fewest_in_cell = 0.6, 2.5
            # Many neighbours leave little noise for a cell's error to hide in.
            if self.order == 2 and not is_rough and not self.is_fixed:
                cell_size *= min(max((1000 / self.neighbours) ** 0.25, 0.5), 1)
        # The kernel's mean value at its own points is 2^(−dim/2).
        faint2 = self.dim * math.log(2) / 2 - math.log(_FAINT)
        faint2 = faint2 if self.method == "fast" and self.dim > 3 else math.inf
        weights = self.typical_weight, self.merges_copies, self.sites_per_neighbour, self.copies
        depths = self.open_edge(references).depths if self.corrects_by_edge else None
        return Fitter(
            cloud, self.dim, *weights, (cell_size, fewest_in_cell), faint2, limits, depths
        )

    def evaluate(self, block: Tree, queries: Queries, references: Blocks) -> Values:
        surface, own_weights = self.blend(references), block.records[:, WEIGHT]
        block = ties.weightless(block, self.heaps)
        if queries.unspread is not None:  # Equal rows get equal values, which queries get too.
            fits, is_inside = surface.at(queries.unspread)
            fits["reach"] += np.linalg.norm(queries.unspread - block.records[:, :WEIGHT], axis=1)
            is_inside |= own_weights > 0
        elif queries.are_points:
            fits, is_inside = surface.at_points(block, queries.leave_one_out)
        else:
            fits, is_inside = surface.at(block.records[:, :WEIGHT])
        if queries.leave_one_out and self.draw_weight:
            # The rest of its run is still there, and raises the log by about the variance.
            fits["log_density"] -= fits["variance"]
        values: Values = {"local_bandwidth": fits["bandwidth"], REACH: fits["reach"]}
        if self.volume_neighbours and queries.are_points and queries.wants(*OF_SITES):
            values |= preparation.volumes_of(block, preparation.stored_cloud(references))
        heaps = ties.among(block.records[:, :WEIGHT], self.heaps)
        weights = self._heap_weights(references) if len(heaps) else ()
        for at in heaps:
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
