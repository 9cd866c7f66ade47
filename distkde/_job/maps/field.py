"""A model as a function that a task can call, for some of its variables."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distkde._job.evaluate import Evaluation
from distkde._job.model import Model
from distkde._job.rows import NUMBER, RowLayout
from distkde._math.estimator import Estimator, Values
from distkde._math.geometry import EARTH_RADIUS_KM, Geometry, to_degrees, to_globe
from distkde._math.jit import Bools, Floats, Table
from distkde._math.likelihood.model import LikelihoodModel
from distkde._math.likelihood.preparation import stored_area
from distkde._math.spatial.blocks import Blocks
from distkde._math.spatial.partition import batches
from distkde._math.spatial.tree import WEIGHT, as_records, build_tree
from distkde._store.manifest import representative, sources_of
from distkde._variables import POINTS

_USUAL = ("density", "stderr", "inside", "local_bandwidth")
_BATCH_ROWS = 2**17
_GLOBE_PROBES = 17


@dataclass(frozen=True)
class Field:
    """Places are in the user's coordinates, and on the globe in degrees."""

    evaluation: Evaluation
    references: Sequence[Blocks]
    points: Blocks
    attrs: dict[str, Any]  # of the parameters
    radius: float | None  # of the globe, in km
    bounds: list[list[float | None]]
    area_box: list[float] | None  # of a study area
    sphere: float | None  # the radius of the globe, also where a time follows the place
    unit: str | None  # of length

    @classmethod
    def of(cls, model: Model, also: Sequence[str] = ()) -> "Field":
        names = {*_USUAL, *also}
        variables = [each for each in model.parameters.variables(False) if each.name in names]
        first = model.points.segments[0].sources[0]
        layout = RowLayout((*variables, POINTS), first.ambient_dim)
        sphere = (first.radius or EARTH_RADIUS_KM) if model.options.lonlat else None
        return cls(
            Evaluation.of(model, layout, None),
            model.references,
            model.points.blocks,
            model.parameters.attributes,
            None if first.times else sphere,
            model.options.bounds or [],
            model.options.within and model.options.within["box"],
            sphere,
            representative(sources_of(model.points.segments)).unit,
        )

    @property
    def likelihood(self) -> LikelihoodModel | None:
        """Return the estimator that gives the density, unless that is the paper's."""
        last = self.evaluation.estimators[-1]
        return last if isinstance(last, LikelihoodModel) else None

    @property
    def fills_area(self) -> bool:
        return bool(self.likelihood and self.likelihood.fills_area)

    @property
    def crisp(self) -> "Field":
        """Return it with the density ending right at the edge, for drawing that."""
        if not self.likelihood or self.fills_area:
            return self
        return self.with_last(replace(self.likelihood, fringe=0.0))

    def with_last(self, estimator: Estimator) -> "Field":
        """Return the field with another estimator in place of the one that gives the density."""
        estimators = [*self.evaluation.estimators[:-1], estimator]
        return replace(self, evaluation=replace(self.evaluation, estimators=estimators))

    @property
    def linear(self) -> "Field":
        """Return the field whose places are the warped coordinates, where no tail overflows."""
        way_back = replace(self.evaluation.way_back, geometry=replace(self.geometry, warps=[]))
        return replace(self, evaluation=replace(self.evaluation, way_back=way_back))

    @property
    def has_volume(self) -> bool:
        """Return whether the points fill a space that can be integrated over."""
        return self.attrs["dim"] == self.coordinates and not self.geometry.on_globe

    @property
    def is_globe(self) -> bool:
        return self.radius is not None

    @property
    def geometry(self) -> Geometry:
        return self.evaluation.way_back.geometry

    @property
    def heaps(self) -> Floats:
        """Return the places of the heaps, in our coordinates."""
        places = self.evaluation.estimators[-1].heap_places
        return np.reshape(places, (-1, self.points.ambient_dim))

    @property
    def draw_weight(self) -> float:
        """Return the typical weight of what counts as one point, which need not be a row."""
        of_rows = self.evaluation.rows_per_draw * self.points.totals.typical_weight
        return self.likelihood.weight_of_a_draw if self.likelihood else of_rows

    @property
    def has_edge(self) -> bool:
        return self.attrs.get("support") != "everywhere"

    def are_in_area(self, places: Floats) -> Bools | None:
        """Return which places lie in the study area, or None if there is none."""
        if not (self.likelihood and self.likelihood.area):
            return None
        return stored_area(self.references[-1]).contains(self.inward(places))

    @property
    def coordinates(self) -> int:
        return self.evaluation.layout.ambient_dim - bool(self.sphere)

    @property
    def units(self) -> Floats:
        """Return for each coordinate the user's length for one of ours, in which bandwidths are."""
        own: Any = self.geometry.scale or 1.0
        if self.sphere:
            own = [*[1 / math.radians(self.sphere)] * 2, *self.geometry.scale[3:]]
        return np.broadcast_to(own, self.coordinates) / self.geometry.narrowing

    @property
    def periods(self) -> Sequence[float | None]:
        own = [360.0, None, None] if self.sphere else self.geometry.period
        return own[: self.coordinates] or [None] * self.coordinates

    def inward(self, places: Floats) -> Floats:
        return self.geometry.inward(to_globe(places, self.sphere) if self.sphere else places)

    def outward(self, ours: Floats) -> Floats:
        theirs = self.geometry.outward(ours, self.evaluation.way_back.lowest)
        return to_degrees(theirs) if self.sphere else theirs

    def rows_at(self, places: Floats) -> Table:
        parts = (as_records(self.inward(places[run])) for run in batches(len(places), _BATCH_ROWS))
        return np.concatenate([self._rows(self.evaluation, each) for each in parts])

    def at(self, places: Floats) -> Values:
        return self._named(self.rows_at(places))

    def without_themselves(self, records: Floats) -> Values:
        """Return the values at some points, each left out.

        They must be in the order of their rows.
        """
        evaluation = replace(self.evaluation, are_points=True, leave_one_out=True)
        return self._named(self._rows(evaluation, records))

    def _rows(self, evaluation: Evaluation, records: Floats) -> Table:
        rows = evaluation.rows(build_tree(records.copy()), self.references)
        return rows.take(np.argsort(rows[NUMBER]))

    def _named(self, rows: Table) -> Values:
        bandwidth = self.evaluation.estimators[-1].typical_bandwidth
        fixed = {"local_bandwidth": np.full(len(rows), bandwidth)}
        return fixed | self.evaluation.layout.arrays(rows)

    def within(self, box: Floats) -> "Field":
        """Return it with only the blocks that places in a box need, so that a task stays small."""
        ours, slack = np.array(self.geometry.inward_box(box.ravel().tolist())), 0.0
        if self.radius:
            axes = np.meshgrid(*np.linspace(box[0], box[1], _GLOBE_PROBES).T)
            probes = to_globe(np.reshape(axes, (2, -1)).T, self.radius)
            ours = np.concatenate([probes.min(axis=0), probes.max(axis=0)])
            slack = math.radians(self.radius) * np.ptp(box, axis=0).max() / (_GLOBE_PROBES - 1)
        pairs = zip(self.evaluation.estimators, self.references, strict=True)
        return replace(
            self,
            references=[blocks.near(ours, slack + each.reach) for each, blocks in pairs],
            points=self.points.near(ours, slack + 1e-9 * np.abs(ours).max()),
        )

    def weighted_places(self) -> Iterator[tuple[Floats, Floats]]:
        """Yield the places and the weights of the points, a block at a time."""
        for tree in self.points:
            yield self.outward(tree.records[:, :WEIGHT]), tree.records[:, WEIGHT]
