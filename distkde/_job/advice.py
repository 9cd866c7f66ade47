"""Warnings about the points, and about the settings that were chosen for them."""

import math
from collections.abc import Sequence

import numpy as np

from distkde._io.readers.inputs import Input
from distkde._job.model import Index
from distkde._job.spec import JobSpec
from distkde._log import warn
from distkde._math import thresholds
from distkde._math.choosing.tables import Columns
from distkde._math.estimator import Estimator
from distkde._math.geometry import Geometry, to_degrees
from distkde._math.measuring.mass import Audit
from distkde._math.measuring.pilot import Pilot
from distkde._math.spatial.tree import WEIGHT
from distkde._settings import AUTO

# Of the bandwidth. Coordinates in coarser steps distort the result.
_COARSEST_STEP = 0.005


def warn_of_tuning(spec: JobSpec, points: Index, pilot: Pilot, kind: type[Estimator]) -> None:
    if not pilot.is_used:
        return
    warn_of_heaps(points, pilot, kind)
    _warn_of_hidden_columns(spec, pilot)
    warn_of_error(pilot.errors.get(kind.name, 0), kind)


def warn_of_error(error: float, kind: type[Estimator]) -> None:
    if error > thresholds.LARGE_ERROR:
        warn(
            f"the estimated error is {error:.0%}: the points are too few for the detail of their "
            f"density. {kind.remedy}"
        )


def warn_of_heaps(points: Index, pilot: Pilot, kind: type[Estimator], known: int = 0) -> None:
    """Warn about heaps, skipping the first `known`."""
    if not len(shares := pilot.heap_totals[known:, 1] / points.blocks.totals.weight):
        return
    largest = points.in_users_coordinates(pilot.heaps[known:])[shares.argmax()]
    if pilot.is_globe or points.geometry.on_globe:
        largest = to_degrees(largest[None])[0].round(9) + 0.0
    shown = ", ".join(f"{value:g}" for value in largest[:8])
    percent = float(f"{100 * shares.sum():.2g}")
    where = f"{len(shares)} heaps, the largest" if len(shares) > 1 else "one heap,"
    warn(
        f"{percent:g}% of the points lie in {where} at ({shown}). A heap has no say in the "
        f"settings, {kind.about_heaps}. If it stands for missing values, remove those rows."
    )


def warn_of_audit(audit: Audit, spec: JobSpec, points: Index, kind: type[Estimator]) -> None:
    faults, totals = [], points.blocks.totals
    if (audit.misfit_share or 0) > thresholds.NEGLIGIBLE:
        faults.append(f"it misses the counts near {audit.misfit_share:.0%} of them")
    # A mass cannot be held more closely than a count of all the points would be.
    tolerance = max(audit.slack, math.sqrt(totals.typical_weight / totals.weight))
    if audit.mass and abs(audit.mass.value - 1) > tolerance + 3 * audit.mass.stderr:
        faults.append(f"its mass is {audit.mass.value:.2f}, not 1")
    if faults:
        remedy = kind.remedy
        if kind.keeps_cells and not spec.settings.is_smoothing_open:
            given = "bandwidth" if spec.settings.has_fixed_kernel else "neighbours and adaptivity"
            remedy = f"Leave out {given}, and the smoothing follows the points."
        warn(f"the estimate disagrees with its points: {', and '.join(faults)}. {remedy}")


def _warn_of_hidden_columns(spec: JobSpec, pilot: Pilot) -> None:
    """Warn if the user's distances were kept, and make a table look like a curve or a surface."""
    first, options, d = spec.labels, spec.options, spec.ambient_dim
    is_settled = spec.maps_columns or options.of_coordinates or options.lonlat or first.unit
    if is_settled or spec.settings.dim != AUTO or (dim := pilot.dimension(AUTO)) == d:
        return
    plain, count = Geometry([1.0] * d, [None] * d), pilot.blocks.totals.count
    if (
        Columns(pilot.sample, count, plain, [[None, None]] * d, [], False, True).geometry().dim
        > dim
    ):
        warn(
            f"the columns differ so much in their spreads that they look {dim}-dimensional. If "
            "they have unlike units, give scale='warp' (--scale warp); if not, scale=1 says so."
        )


def warn_of_precision(inputs: Sequence[Input], points: Index, bandwidth: float) -> None:
    single = [each.name for each in inputs if each.is_single_precision]
    kind = np.float32 if single else np.float64
    # A few far outliers do not spoil the rest.
    magnitude = np.quantile(np.abs(points.sample[:, :WEIGHT]).max(axis=1), 0.9)
    if (step := magnitude * np.finfo(kind).eps) > _COARSEST_STEP * bandwidth:
        warn(
            f"{(single or [inputs[0].name])[0]} has lost precision: {kind.__name__} coordinates "
            f"near {magnitude:.3g} come in steps of about {step:.2g}, and the bandwidth is "
            f"{bandwidth:.3g}. Use float64 from the source on, or subtract an offset before "
            "rounding."
        )
