"""A box or polygons, whose probability is asked for."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from distkde._errors import InputError
from distkde._io.study_area import plan_of, resolved
from distkde._job.maps.field import Field
from distkde._math.geometry import Geometry, to_globe
from distkde._math.jit import Bools, Floats
from distkde._settings import as_bounds, bounds_as_array, in_order
from distkde._store.manifest import Source


@dataclass(frozen=True)
class Region:
    box: Floats  # rows: low, high; in the user's coordinates
    periods: list[float | None]
    encloses: Callable[[Floats], Bools] | None = None  # if it is not all of the box

    def contains(self, places: Floats) -> Bools:
        return self.encloses(places) if self.encloses else np.all(self.are_in_range(places), axis=1)

    def warped(self, geometry: Geometry) -> "Region":
        """Return the same region in the warped coordinates."""
        own = self.encloses
        encloses = own and (lambda places: own(geometry.unwarped(places)))
        return Region(geometry.warped(self.box), self.periods, encloses)

    def are_in_range(self, places: Floats) -> Bools:
        """Return which coordinates are in range.

        A range may run across the seam of a period, as from 22 to 26 h.
        """
        found = (places >= self.box[0]) & (places <= self.box[1])
        for axis, period in enumerate(self.periods):
            low, high = self.box[:, axis]
            if period and high - low < math.inf:
                found[:, axis] = (places[:, axis] - low) % period <= high - low
        return found


def as_region(given: Any, field: Field, points: Source) -> Region:
    periods, count = list(field.periods), field.coordinates
    if isinstance(given, Mapping) and not isinstance(given.get("type"), str):  # That is GeoJSON.
        given = in_order(given, points.columns, "the region", (None, None))
    is_listed = isinstance(given, list | tuple | np.ndarray)
    if not is_listed or any(hasattr(each, "geom_type") for each in given):
        within = resolved(given, points, field.is_globe, "the region")
        area = plan_of(within)

        def encloses(places: Floats) -> Bools:
            return area.contains(to_globe(places) if field.is_globe else places)

        return Region(np.reshape(within["box"], (2, 2)), periods, encloses)
    if len(given) == count and all(each is None for each in given):
        given = [(None, None)] * count
    if len(bounds := as_bounds(given, "the region")) != count:
        raise InputError(
            f"the region needs (low, high) for each coordinate: it has {len(bounds)}, and the "
            f"points have {count}"
        )
    box = bounds_as_array(bounds, count)
    if field.sphere and (np.isfinite(box[:, :2]) & (np.abs(box[:, :2]) > [360, 90])).any():
        raise InputError("on the globe, the region is longitudes and then latitudes, in degrees")
    for axis, step, *_ in field.geometry.spreads:  # A level at either end belongs to the range.
        ends = np.nan_to_num(box[:, axis], posinf=0, neginf=0)
        steps = (ends - field.evaluation.way_back.lowest[axis]) / step
        box[:, axis] += np.isclose(steps, steps.round(), 0, 1e-6) * [-step / 2, step / 2]
    return Region(box, periods)
