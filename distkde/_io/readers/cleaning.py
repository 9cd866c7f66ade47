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


@dataclass(frozen=True)
class Cleaner:
    name: str
    has_weights: bool  # in the last column of the raw rows
    lonlat: bool
    drop_invalid: bool
    bounds: Any = None
    radius: float | None = None
    angular_unit: float | None = None

    def __call__(self, rows: Rows) -> Floats:
        if rows.left_out is not None and rows.left_out.any():
            return self._without(rows, rows.left_out)
        values = rows.values
        points = values[:, :-1] if self.has_weights else values
        dropped = np.empty(0, np.int64)
        if len(values) and not -_LARGEST <= values.min() <= values.max() <= _LARGEST:
            dropped = self._invalid_rows(rows, points)
        if self.has_weights and (is_negative := values[:, -1] < 0).any():
            raise self._error(rows, is_negative, "has a negative weight; weights must be 0 or more")
        if self.bounds:
            self._check_bounds(rows, points, dropped)
        if self.lonlat:
            points = self._on_globe(rows, points)
        batch = np.empty((len(points), points.shape[1] + 1))
        for axis in range(points.shape[1]):
            batch[:, axis] = points[:, axis]
        batch[:, -1] = values[:, -1] if self.has_weights else 1.0
        batch[dropped] = np.nan
        return batch

    def _without(self, rows: Rows, left_out: Bools) -> Floats:
        """Whatever those rows hold is not checked."""
        kept = np.flatnonzero(~left_out)
        clean = self(Rows(rows.values[kept], lambda index: rows.place(int(kept[index]))))
        batch = np.full((len(left_out), clean.shape[1]), np.nan)
        batch[kept] = clean
        return batch

    def _error(self, rows: Rows, is_bad: Any, problem: str) -> InputError:
        index = int(is_bad.argmax())
        shown = ", ".join(f"{value:g}" for value in rows.values[index, :8])
        return InputError(f"{self.name}, {rows.place(index)} ({shown}) {problem}")

    def _invalid_rows(self, rows: Rows, points: Floats) -> np.ndarray:
        is_invalid = ~np.isfinite(rows.values).all(axis=1)
        if is_invalid.any() and not self.drop_invalid:
            kind = "weight" if np.isfinite(points[is_invalid.argmax()]).all() else "coordinate"
            raise self._error(
                rows,
                is_invalid,
                f"has a {kind} that is missing or not finite (NaN or infinite). {DROP_HINT}",
            )
        if (is_huge := (np.abs(rows.values) > _LARGEST).any(axis=1) & ~is_invalid).any():
            raise self._error(
                rows, is_huge, f"has a value beyond {_LARGEST:g}; rescale or remove it"
            )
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
            raise self._error(rows, is_beyond.any(axis=1), problem)

    def _on_globe(self, rows: Rows, angles: Floats) -> Floats:
        degrees = np.where(np.isfinite(angles), angles, np.nan) * (self.angular_unit or 1)
        for axis, name, limit in ((1, "latitude", 90), (0, "longitude", 360)):
            if (is_past := np.abs(degrees[:, axis]) > limit).any():
                raise self._error(
                    rows,
                    is_past,
                    f"has a {name} past {limit}°. The order is longitude, then latitude.",
                )
        return to_globe(degrees, self.radius or EARTH_RADIUS_KM)


def valid_rows(batch: Floats) -> Floats:
    is_valid = ~np.isnan(batch[:, 0])
    return batch if is_valid.all() else batch[is_valid]
