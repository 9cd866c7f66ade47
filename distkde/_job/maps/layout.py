"""The lattice for a grid, a raster or an outline: as it is asked for, or as suits the model."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from distkde._errors import InputError
from distkde._io.units import as_metres, metres_in
from distkde._job.maps.field import Field
from distkde._job.maps.survey import Survey
from distkde._log import warn
from distkde._math.jit import Floats
from distkde._math.spatial.lattice import (
    MOST_PIXELS,
    Lattice,
    refuse_too_many,
    round_above,
    round_below,
)
from distkde._settings import bounds_as_array
from distkde._times import as_seconds

# By the number of coordinates, for an automatic spacing.
_FEWEST_ACROSS = {1: 400, 2: 100, 3: 32}
_MOST_PIXELS = {1: 2**17, 2: 2**22, 3: 2**21}
_OUTLINE_ACROSS, _OUTLINE_PIXELS, _OUTLINE_PIXELS_PER_POINT = 500, 2**23, 16
# A spacing on the globe that is wider, or leaves fewer pixels across, was probably meant as metres.
_WIDEST_DEGREES, _FEWEST_MEANT = 90, 10
_STEEPEST_LATITUDE = 80


def as_spacing(spacing: Any, coordinates: int, radius: float | None, unit: str | None) -> Floats:
    """Return the sides of a cell. One such as "100m" comes in the points' unit, or in latitude."""
    if isinstance(spacing, str) and (metres := as_metres(spacing)):
        if not (radius or unit):
            raise InputError(
                f"spacing is {spacing}, but the points have no known unit; give a number"
            )
        spacing = math.degrees(metres / 1000 / radius) if radius else metres / metres_in(unit or "")
    steps = _as_numbers(spacing)
    if steps.shape not in ((), (coordinates,)) or not (steps > 1e-100).all():
        raise InputError(
            f"spacing must be a positive length, or one for each of the {coordinates} coordinates, "
            f"not {spacing!r:.80}"
        )
    if radius and steps.max() > _WIDEST_DEGREES:
        raise InputError(f"cells of {steps.max():g}° do not fit on the globe. {_in_degrees(steps)}")
    return np.broadcast_to(steps, coordinates)


def _in_degrees(steps: Floats) -> str:
    return (
        f"For longitude and latitude the spacing is in degrees; for metres, give {steps.max():g}m."
    )


def as_shares(shares: Any) -> Floats:
    numbers = _as_numbers(shares)
    if not ((numbers > 0) & (numbers < 1)).all():
        raise InputError(f"shares must be between 0 and 1, such as 0.95, not {shares!r:.80}")
    return numbers


def _as_numbers(value: Any) -> Floats:
    """Return finite numbers as an array, and anything else as NaN, which fails every comparison."""
    try:
        numbers = np.asarray(np.vectorize(as_seconds, [object])(np.asarray(value, object)).tolist())
    except ValueError:
        return np.array(np.nan)
    is_valid = numbers.dtype.kind in "fiu" and np.isfinite(numbers).all()
    return numbers.astype(float) if is_valid else np.array(np.nan)


def _as_extent(extent: Any, field: Field) -> Floats:
    ends, count = np.atleast_2d(_as_numbers(extent)).T, field.coordinates
    if ends.shape != (2, count) or not (ends[0] < ends[1]).all():
        raise InputError(
            f"extent must be a pair (low, high) for each of the {count} coordinates, with low "
            f"below high, not {extent!r:.80}"
        )
    if field.is_globe and (np.abs(ends) > [360, 90]).any():
        raise InputError("on the globe, extent is longitudes and then latitudes, in degrees")
    return ends


def _as_counts(shape: Any, coordinates: int) -> Floats:
    counts = _as_numbers(shape)
    if counts.shape not in ((), (coordinates,)) or not ((counts >= 1) & (counts % 1 == 0)).all():
        raise InputError(
            f"shape must be a positive whole number for each of the {coordinates} axes, not "
            f"{shape!r:.80}"
        )
    return np.broadcast_to(counts, coordinates)[::-1]


def lattice_for(
    field: Field,
    survey: Callable[[], Survey],
    spacing: Any = None,
    shape: Any = None,
    extent: Any = None,
) -> Lattice:
    """Return the lattice that is asked for.

    `shape` is that of the arrays, whose axes are the coordinates in reverse.
    """
    if spacing is not None and shape is not None:
        raise InputError("give a spacing or a shape, not both")
    steps = (
        None
        if spacing is None
        else as_spacing(spacing, field.coordinates, field.radius, field.unit)
    )
    counts = None if shape is None else _as_counts(shape, field.coordinates)
    box = full_extent(field, survey()) if extent is None else _as_extent(extent, field)
    sides = box[1] - box[0]
    if counts is not None:
        refuse_too_many(sides, sides / counts, MOST_PIXELS)
        whole = tuple(map(int, counts))
        return Lattice(box[0], sides / counts, whole, field.periods, field.radius)
    if steps is None:
        steps = _round_spacing(field, survey(), sides)
    elif field.radius and isinstance(spacing, str):  # The cells are square at the middle latitude.
        steps = steps / [math.cos(math.radians(min(abs(box[:, 1].mean()), _STEEPEST_LATITUDE))), 1]
    elif field.radius and (sides / steps).max() < _FEWEST_MEANT:
        warn(
            f"cells of {steps.max():g}° are coarse for points that span {sides.max():.2g}°. "
            + _in_degrees(steps)
        )
    refuse_too_many(sides, steps, MOST_PIXELS)
    if extent is None:  # on multiples of the spacing, so that maps of one place line up
        least = _limits(field)[0]
        box[0] = np.maximum(np.floor(box[0] / steps + 1e-9) * steps, least)
    return Lattice.over(box, steps, field.periods, field.radius)


def _limits(field: Field) -> Floats:
    if field.sphere:
        return np.array([[-180, -90, -np.inf], [360, 90, np.inf]])[:, : field.coordinates]
    return bounds_as_array(field.bounds, field.coordinates)


def point_spacing(field: Field, survey: Survey, share: float) -> float:
    """Return the spacing of the points, in our lengths, at that quantile of their density."""
    dim, totals = field.attrs["dim"], field.points.totals
    count = survey.usual(survey.density, share) * totals.weight / field.draw_weight
    return (count * (field.geometry.stretch(dim) or 1)) ** (-1 / dim) if count else math.inf


def margin(field: Field, survey: Survey) -> Floats:
    """Return for each coordinate how far the mass reaches beyond the points."""
    wide = survey.usual(survey.bandwidths, 0.9)
    return (
        field.units
        * field.geometry.narrowing
        * (min(2 * point_spacing(field, survey, 0.1), wide) if field.has_edge else 2 * wide)
    )


def full_extent(field: Field, survey: Survey) -> Floats:
    if field.area_box:
        return np.reshape(field.area_box, (2, 2))
    box = field.geometry.warped(survey.box) + np.outer([-1, 1], margin(field, survey))
    return within_limits(field, field.geometry.unwarped(box), survey)


def within_limits(field: Field, box: Floats, survey: Survey) -> Floats:
    """Return the box, cut to the bounds, the globe and the periods."""
    box = box.clip(*_limits(field))
    if field.is_globe and survey.box[1, 0] <= 180:
        box[1, 0] = min(box[1, 0], 180)
    for axis, period in enumerate(field.periods):
        if period and box[1, axis] - box[0, axis] > period:
            start = round(2 * survey.box[0, axis] / period) * period / 2
            box[:, axis] = start, start + period
    return box


def _round_spacing(field: Field, survey: Survey, sides: Floats) -> Floats:
    """Return a spacing under half of the narrower bandwidths, unless that makes too many pixels."""
    count, narrow = field.coordinates, survey.usual(survey.bandwidths, 0.1)
    across = np.ptp(survey.parts, axis=1).max(axis=0) if survey.is_scattered else sides
    step = min(narrow / 2, (across / field.units).min() / _FEWEST_ACROSS[count])
    steps = np.array([round_below(step * unit) for unit in field.units])
    while np.prod(sides / steps) > max(_MOST_PIXELS[count], field.points.totals.count):
        steps = np.array([round_above(each) for each in steps])
    return steps


def outline_lattice(field: Field, survey: Survey) -> Lattice:
    """Return a lattice that shows the gaps between points, whatever a raster's spacing is."""
    box = full_extent(field, survey)
    sides = (box[1] - box[0]) / field.units
    detail = point_spacing(field, survey, 0.5) if field.has_edge else math.inf
    step = min(detail / 2, survey.usual(survey.bandwidths, 0.1) / 4, sides.min() / _OUTLINE_ACROSS)
    most = max(_OUTLINE_PIXELS, _OUTLINE_PIXELS_PER_POINT * field.points.totals.count)
    counts = np.ceil(sides / max(step, math.sqrt(sides.prod() / most)))
    return lattice_for(field, lambda: survey, shape=counts[::-1], extent=box.T)
