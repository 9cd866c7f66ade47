"""From raw rows to a *batch*: coordinates and a weight per row, all NaN in dropped rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distkde._errors import InputError
from distkde._io.readers.base import Rows
from distkde._math.geometry import EARTH_RADIUS_KM, to_globe
from distkde._math.jit import Bools, Floats
from distkde._settings import bounds_as_array

DROP_HINT = "Correct it, or leave such rows out with --drop-invalid (drop_invalid=True)."
# Squares and products of values up to this stay finite.
_LARGEST = 1e100
# NetCDF writes this for a missing value, and it stays in whatever the data is converted to.
_NETCDF_FILL = 9.969209968386869e36


@dataclass(frozen=True)
class Cleaner:
    name: str
    has_weights: bool  # If so, they are the last column of the raw rows.
    lonlat: bool
    drop_invalid: bool
    bounds: Any = None
    radius: float | None = None
    angular_unit: float | None = None
    conversion: list[float] | None = None  # Each coordinate is multiplied by its factor.
    unwritten: str = ""  # It means what it does in a `Schema`.
    is_bare: bool = False  # In a bare array in memory, NetCDF's fill value is just a far point.

    def __call__(self, rows: Rows) -> Floats:
        """Return the batch of these rows, or raise an error that names the first faulty one."""
        left_out = self._unwritten(rows) if self.unwritten else rows.left_out
        if left_out is None or not left_out.any():
            return self._cleaned(rows)
        kept = np.flatnonzero(~left_out)  # Whatever the others hold is not checked.
        clean = self._cleaned(Rows(rows.values[kept], lambda index: rows.place(int(kept[index]))))
        batch = np.full((len(left_out), clean.shape[1]), np.nan)
        batch[kept] = clean
        return batch

    def _unwritten(self, rows: Rows) -> Bools:
        points = rows.values[:, :-1] if self.has_weights else rows.values
        is_unwritten = never_written(points, by_column=self.unwritten == "values")
        self._refuse(
            rows,
            is_unwritten & (not self.drop_invalid),
            "has zeros that look as if they were never written. "
            f"{DROP_HINT} If they are points, save the array as .npy.",
        )
        return is_unwritten

    def _cleaned(self, rows: Rows) -> Floats:
        values = rows.values
        points = values[:, :-1] if self.has_weights else values
        dropped = np.empty(0, np.int64)
        if len(values) and not -_LARGEST <= values.min() <= values.max() < _NETCDF_FILL / 2:
            dropped = self._invalid_rows(rows, points)
        if self.has_weights:
            self._refuse(
                rows, values[:, -1] < 0, "has a negative weight; weights must be 0 or more"
            )
        if self.conversion:
            points = points * self.conversion
        if self.bounds:
            self._check_bounds(rows, points, dropped)
        if self.lonlat:
            points = self._on_globe(rows, points, dropped)
        batch = np.empty((len(points), points.shape[1] + 1))
        for axis in range(points.shape[1]):
            batch[:, axis] = points[:, axis]
        batch[:, -1] = values[:, -1] if self.has_weights else 1.0
        batch[dropped] = np.nan
        return batch

    def _refuse(self, rows: Rows, is_bad: Any, problem: str) -> None:
        """Raise an error that names the first bad row and its problem, if any row is bad."""
        if is_bad.any():
            index = int(is_bad.argmax())
            shown = ", ".join(f"{value:g}" for value in rows.values[index, :8])
            raise InputError(f"{self.name}, {rows.place(index)} ({shown}) {problem}")

    def _invalid_rows(self, rows: Rows, points: Floats) -> np.ndarray:
        is_missing = ~np.isfinite(rows.values) | (
            (not self.is_bare) & np.isclose(rows.values, _NETCDF_FILL, 1e-3)
        )
        is_invalid = is_missing.any(axis=1)
        kind = (
            "coordinate" if is_missing[is_invalid.argmax(), : points.shape[1]].any() else "weight"
        )
        self._refuse(
            rows,
            is_invalid & (not self.drop_invalid),
            f"has a {kind} that is missing or not finite (NaN or infinite). {DROP_HINT}",
        )
        is_huge = (np.abs(rows.values) > _LARGEST).any(axis=1) & ~is_invalid
        self._refuse(rows, is_huge, f"has a value beyond {_LARGEST:g}; rescale or remove it")
        return np.flatnonzero(is_invalid)

    def _check_bounds(self, rows: Rows, points: Floats, dropped: np.ndarray) -> None:
        low, high = bounds_as_array(self.bounds, points.shape[1])
        is_beyond = (points < low) | (points > high)
        is_beyond[dropped] = False
        if is_beyond.any():
            row, axis = np.argwhere(is_beyond)[0]
            problem = (
                f"is outside the bounds: coordinate {axis} is {float(points[row, axis])!r}, not "
                f"from {low[axis]:g} to {high[axis]:g}. Remove the row, or widen the bounds."
            )
            self._refuse(rows, is_beyond.any(axis=1), problem)

    def _on_globe(self, rows: Rows, angles: Floats, dropped: np.ndarray) -> Floats:
        degrees = np.c_[angles[:, :2] * (self.angular_unit or 1), angles[:, 2:]]
        degrees[dropped] = np.nan
        for axis, name, limit in ((1, "latitude", 90), (0, "longitude", 360)):
            self._refuse(
                rows,
                np.abs(degrees[:, axis]) > limit,
                f"has a {name} past {limit}°. The order is longitude, then latitude.",
            )
        return to_globe(degrees, self.radius or EARTH_RADIUS_KM)


def valid_rows(batch: Floats) -> Floats:
    is_valid = ~np.isnan(batch[:, 0])
    return batch if is_valid.all() else batch[is_valid]


def never_written(points: Floats, by_column: bool) -> Bools:
    """Return the rows of zeros that lie in an improbably long run, or far from all the points.

    Zarr and HDF5 give zeros for what was never written. With `by_column`, a run in one column is
    enough, unless that column has no other values.
    """
    is_zero = np.count_nonzero(points, axis=1) == 0
    if is_zero.all():
        return is_zero & (len(points) > 1)
    found = is_zero if is_zero.any() and _is_far(points[~is_zero]) else _long_runs(points, is_zero)
    for column in points.T if by_column else ():
        found = found | (column.any() & _long_runs(column[:, None], column == 0))
    return found


def _is_far(points: Floats) -> bool:
    """Return whether the origin is further from a cloud than that is wide.

    Along a single coordinate a zero may well stand for none of something.
    """
    low, high = np.fmin.reduce(points), np.fmax.reduce(points)
    return points.shape[1] > 1 and bool(np.maximum(low, -high).max() > (high - low).max() > 0)


def _long_runs(points: Floats, is_zero: Bools) -> Bools:
    if is_zero.all() or not is_zero.any():
        return is_zero
    starts, stops = np.flatnonzero(np.diff(is_zero, prepend=False, append=False)).reshape(-1, 2).T
    others, lengths = points[~is_zero], stops - starts
    # A run goes on as often as a zero follows another value, or as another value repeats itself.
    repeats = int((others[1:] == others[:-1]).all(axis=1).sum())
    chance = max(len(starts), repeats) / (len(others) + 1)
    # The bar rises with the rows, so that no input of many batches passes it by chance.
    is_long = len(starts) * chance ** (lengths - 1) * len(points) < 0.1
    found = is_zero.copy()
    found[is_zero] = np.repeat(is_long, lengths)
    return found
