"""The geometry of a job: settling it, and bringing results back through it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

from distkde._errors import InputError
from distkde._job.model import Index, Model
from distkde._job.spec import JobSpec
from distkde._log import log
from distkde._math.choosing.tables import Columns
from distkde._math.estimator import Values
from distkde._math.geometry import Geometry
from distkde._math.jit import Floats
from distkde._math.measuring.chains import stride_for
from distkde._math.measuring.whitening import Covariance
from distkde._math.spatial.blocks import Blocks
from distkde._math.spatial.cloud import Cloud
from distkde._math.spatial.tangent import tangent_axes
from distkde._math.spatial.tree import ROW, WEIGHT
from distkde._runtime.executor import Executor
from distkde._settings import AUTO
from distkde._variables import Variable

_TANGENT_NEIGHBOURS = 24  # for each dimension
_BATCH_VALUES = 2**20
_LARGEST_LOG = 700  # of a float


def settle(
    spec: JobSpec,
    batches: Sequence[Any],
    sample: Callable[[], Floats],
    rows_per_draw: float,
    executor: Executor,
) -> Geometry:
    """Return the geometry for a cloud's first points. Later ones and the queries share it."""
    options, d = spec.options, spec.ambient_dim
    if spec.geometry is not None:
        return spec.geometry
    if spec.maps_columns:
        count, records = sum(each.valid for each in batches), sample()
        if (stride := stride_for(rows_per_draw, count)) > 1:  # A path would look like a curve.
            runs = np.unique(records[:, ROW] // stride, return_index=True)[1]
            records, count = records[np.sort(runs)], max(count // stride, len(runs))
        return of_columns(spec, records, count)
    if options.scale == "covariance":
        covariance = Covariance((records := sample())[:, :WEIGHT], records[:, WEIGHT])
        if covariance.rank < d:
            raise InputError(
                "scale='covariance' needs points that spread in every direction, but a coordinate "
                "is constant or follows from the others. Leave that out, or give scale='std'."
            )
        return Geometry(covariance.spreads.tolist(), [None] * d, covariance.whitening.tolist())
    if options.scale is None and options.period is None:
        return Geometry()
    period = options.periods(d)
    if options.scale != "std":
        return Geometry(np.broadcast_to(options.scale or 1.0, d).tolist(), period)
    # On its circle, a periodic coordinate has a spread wherever the seam lies.
    wound = Geometry([1.0] * d, period)
    parts = executor.map("spread", [partial(_moments, wound, each) for each in batches])
    weight, _, squares = reduce(_pooled, parts)
    for sine, (axis, _, _) in enumerate(wound.circles, d):
        squares[axis] += squares[sine]
    # Rounded, so that the chunks in which the points came make no difference.
    spreads = [float(f"{each:.10g}") for each in np.sqrt(squares[:d] / (weight or 1))]
    return Geometry([each or 1.0 for each in spreads], period)


def of_columns(spec: JobSpec, sample: Floats, total: int) -> Geometry:
    """Return the geometry that suits the columns, from a sample of a cloud of `total` points."""
    options, d = spec.options, spec.ambient_dim
    plain = Geometry([1.0] * d, options.periods(d), on_globe=options.lonlat)
    is_table = spec.names_a_table or options.scale == "warp"
    lengths = [] if options.scale == "warp" else spec.lengths
    known = plain, options.bounds or [[None, None]] * d, lengths
    weighty = sample[sample[:, WEIGHT] > 0] if sample[:, WEIGHT].any() else sample.copy()
    for axis, period, _ in plain.circles:  # The seam goes where it is furthest from most values.
        middle = np.angle(np.exp(2j * np.pi * weighty[:, axis] / period).sum()) * period / 2 / np.pi
        weighty[:, axis] -= period * np.round((weighty[:, axis] - middle) / period)
    found = Columns(
        weighty, total - len(sample) + len(weighty), *known, is_table, spec.settings.dim == AUTO
    ).geometry()
    if found.changes_lengths:
        log.info("The columns are taken as a table; scale=1 keeps their own distances")
    return Geometry() if found == plain and options.period is None else found


def _moments(wound: Geometry, batch: Any) -> tuple[float, Floats, Floats]:
    records = wound.inward(batch.records())
    places, weights = records[:, :WEIGHT], records[:, WEIGHT]
    mean = places[0] + weights @ (places - places[0]) / (weights.sum() or 1)
    return weights.sum(), mean, weights @ np.square(places - mean)


def _pooled(one: Any, other: Any) -> tuple[float, Floats, Floats]:
    weight, step = one[0] + other[0], other[1] - one[1]
    share = other[0] / (weight or 1)
    return weight, one[1] + share * step, one[2] + other[2] + one[0] * share * step**2


@dataclass(frozen=True)
class WayBack:
    """This takes records and values from the index's coordinates back to the user's."""

    geometry: Geometry
    lowest: Floats
    dim: int
    points: Blocks | None  # if the manifold's tangents are needed
    given: Callable[[], Floats | None] | None = None  # It loads the block's records as they came.

    @classmethod
    def of(cls, model: Model, queries: Index | None) -> "WayBack":
        geometry, dim = model.points.geometry, model.parameters.attributes["dim"]
        points = None if geometry.stretch(dim) else model.cached(model.points.blocks)
        return cls(geometry, (queries or model.points).lowest, dim, points)

    def as_given(self, records: Floats) -> Floats:
        """Return some of the block's records in the user's coordinates, exactly if it has those."""
        if not self.geometry or not self.given or (given := self.given()) is None:
            return self.geometry.outward(records, self.lowest)
        order = np.argsort(given[:, ROW])
        return given[order[np.searchsorted(given[order, ROW], records[:, ROW])]]

    def __call__(
        self, records: Floats, values: Values, variables: Sequence[Variable]
    ) -> tuple[Floats, Values]:
        if not (geometry := self.geometry):
            return records, values
        places, given, theirs = records[:, :WEIGHT], self.as_given(records), {}
        if at_median := geometry.stretch(self.dim):
            log_stretch = np.log(at_median) + np.log(geometry.slopes(given[:, :WEIGHT])).sum(axis=1)
        else:
            log_stretch = np.log(self._local_stretch(places))
        stretch = np.exp(np.minimum(log_stretch, _LARGEST_LOG))
        for each in (each for each in variables if each.name in values):
            own = values[each.name]
            if each.rescales_as == "log":
                own = own - log_stretch
            elif each.unit in ("density", "volume"):
                own = own / stretch if each.unit == "density" else own * stretch
            if each.is_vector:
                own = geometry.outward_normals(own, places, given[:, :WEIGHT])
            theirs[each.name] = own
        return given, theirs

    def _local_stretch(self, places: Floats) -> Floats:
        assert self.points
        cloud, count, parts = Cloud.of_points(self.points), _TANGENT_NEIGHBOURS * self.dim, []
        for batch in np.array_split(places, places.size * count // _BATCH_VALUES + 1):
            offsets = np.nan_to_num(cloud.nearest_others(batch, count).places - batch[:, None])
            parts.append(self.geometry.local_stretch(tangent_axes(offsets, self.dim), batch))
        # On the circle of a periodic coordinate, a chord may have no length along any axis.
        least = np.prod(sorted(self.geometry.scale)[: self.dim]) if self.geometry.circles else 0
        return np.fmax(np.concatenate(parts), least)
