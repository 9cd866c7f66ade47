"""The user's coordinates to ours, and back.

Degrees become places on the globe as they are read, and results keep those. A `Geometry` applies
only between the index and the result, in these steps, any of which may be absent:

1. A point's rounded values are spread at random over their steps. A query's are not.
2. A skewed or heavy-tailed coordinate is warped.
3. Each coordinate is divided by its scale.
4. The coordinates are whitened.
5. A periodic one is wound on a circle of the same length. Its cosine stays in its column, and its
   sine follows the last.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distkde._math.hashing import ranks_of
from distkde._math.jit import Floats
from distkde._settings import bounds_as_array

EARTH_RADIUS_KM = 6371.0088
_DIGITS = 14  # that survive the way there and back
# A table's mapped values are rounded to this. So neither a change of unit, nor a processor whose
# asinh differs in its last bit, changes the index.
_TABLE_STEP = 2.0**-30
_LARGEST_WARPED = 200  # Its sinh is still a value that an input may hold.


def to_globe(degrees: Floats, radius: float = EARTH_RADIUS_KM) -> Floats:
    """Return three coordinates in km for each longitude and latitude, and then any time."""
    lon, lat = np.radians(degrees.T[:2])
    unit = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return np.column_stack([*(radius * each for each in unit), *degrees.T[2:]])


def to_degrees(points: Floats) -> Floats:
    """Return the longitude and latitude of points on the globe, and then any time."""
    x, y, z, *time = points.T
    return np.column_stack([*np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]), *time])


def unrolled(circles: list[list[float]], places: Floats, around: Floats) -> Floats:
    """Return the points `around` each place, with every circle laid flat there.

    A circle is an axis and a radius.
    """
    if not circles:
        return around
    d = places.shape[1] - len(circles)
    flat = around[..., :d].copy()
    for sine, (number, radius) in enumerate(circles, d):
        axis = int(number)
        own = (places[:, axis] + 1j * places[:, sine])[:, None]
        angles = np.angle((around[..., axis] + 1j * around[..., sine]) * own.conj())
        flat[..., axis] = own.real + radius * angles
    return flat


def _times(rows: Floats, matrix: Floats) -> Floats:
    """Return the matrix product.

    BLAS may round a row by where it stands, and identical rows must stay identical.
    """
    return sum((rows[..., [axis]] * each for axis, each in enumerate(matrix)), np.zeros(1))


@dataclass(frozen=True)
class Geometry:
    """`scale` and `period` have an entry for each of the user's coordinates, or both are empty."""

    scale: list[float] = field(default_factory=list)
    period: list[float | None] = field(default_factory=list)
    whitening: list[list[float]] = field(default_factory=list)  # symmetric; empty if there is none
    # Each is (axis, c, s, k), for k · asinh((x − c) / s). Its slope is 1 at the median, so `scale`
    # and all that follows from it still hold for a typical point.
    warps: list[list[float]] = field(default_factory=list)
    # Each is (axis, step, lowest, highest), where those ends may be None.
    spreads: list[list[Any]] = field(default_factory=list)
    dim: int = 0  # of a table. Any other cloud has 0, and its dimension is measured.
    on_globe: bool = False  # If so, the first three coordinates are a surface, and a time follows.

    def __bool__(self) -> bool:
        return bool(self.scale)

    @property
    def changes_lengths(self) -> bool:
        return bool(set(self.scale) - {1} or self.whitening or self.warps)

    @property
    def maps_table(self) -> bool:
        return self.changes_lengths or bool(self.spreads)

    @property
    def of_queries(self) -> "Geometry":
        return replace(self, spreads=[])

    @property
    def circles(self) -> list[tuple[int, float, float]]:
        """Return the number, the period and the circle's radius of each periodic coordinate."""
        pairs = enumerate(zip(self.period, self.scale, strict=True))
        return [(axis, each, each / scale / (2 * np.pi)) for axis, (each, scale) in pairs if each]

    @property
    def circle_radii(self) -> list[list[float]]:
        """Return the circles as `unrolled` takes them."""
        return [[axis, radius] for axis, _, radius in self.circles]

    def spread(self, records: Floats) -> Floats:
        """Return the records with each rounded value moved to a random place within its step."""
        moved = records.copy() if self.spreads else records
        for axis, step, *ends in self.spreads:
            limits = bounds_as_array([ends], 1)
            low, high = np.clip(records[:, axis] + [[-step / 2], [step / 2]], *limits)
            moved[:, axis] = low + (high - low) * ranks_of(records[:, -1:], axis)
        return moved

    def warped(self, rows: Floats) -> Floats:
        rows = rows.astype(float) if self.warps else rows
        for axis, c, s, k in self.warps:
            rows[:, int(axis)] = k * np.arcsinh((rows[:, int(axis)] - c) / s)
        return rows

    def unwarped(self, rows: Floats) -> Floats:
        rows = rows.copy() if self.warps else rows
        for axis, c, s, k in self.warps:
            own = np.clip(rows[:, int(axis)] / k, -_LARGEST_WARPED, _LARGEST_WARPED)
            rows[:, int(axis)] = c + s * np.sinh(own)
        return rows

    def slopes(self, places: Floats) -> Floats:
        """Return by place and coordinate the user's length for a warped length of 1."""
        slopes = np.ones_like(places)
        for axis, c, s, k in self.warps:
            slopes[:, int(axis)] = np.hypot(s, places[:, int(axis)] - c) / k
        return slopes

    def inward(self, rows: Floats) -> Floats:
        """Return the rows in our coordinates.

        Any columns after the coordinates stay as they are.
        """
        if not self:
            return rows
        d, circles, rows = len(self.scale), self.circles, self.warped(rows)
        ours = np.hstack(
            [rows[:, :d] / self.scale, np.empty((len(rows), len(circles))), rows[:, d:]]
        )
        if self.whitening:
            ours[:, :d] = _times(ours[:, :d], np.array(self.whitening))
        ours[:, :d] = self._rounded(ours[:, :d])
        for sine, (axis, period, radius) in enumerate(circles, d):
            angle = np.mod(rows[:, axis], period) * (2 * np.pi / period)
            ours[:, axis], ours[:, sine] = radius * np.cos(angle), radius * np.sin(angle)
        return ours

    def _rounded(self, ours: Floats) -> Floats:
        is_table = (self.warps or self.dim) and not self.on_globe
        return np.round(ours / _TABLE_STEP) * _TABLE_STEP if is_table else ours

    def placed(self, records: Floats) -> Floats:
        """Return the records as the index holds them."""
        return self.inward(self.spread(records))

    def outward(self, rows: Floats, lowest: Floats) -> Floats:
        """Return the rows in the user's coordinates.

        A periodic one comes back within one period from its `lowest`.
        """
        if not self:
            return rows
        d, circles = len(self.scale), self.circles
        theirs = np.hstack([self.outward_steps(rows[:, :d]), rows[:, d + len(circles) :]])
        for sine, (axis, period, _) in enumerate(circles, d):
            values = np.arctan2(rows[:, sine], rows[:, axis]) * (period / (2 * np.pi))
            size = period + abs(lowest[axis])
            values -= period * np.floor((values - lowest[axis] + size * 1e-13) / period)
            theirs[:, axis] = values.round(_DIGITS - int(np.ceil(np.log10(size)))) + 0.0
        return self.unwarped(theirs)

    def outward_steps(self, steps: Floats) -> Floats:
        """Return our steps in the warped coordinates, with any circles laid flat."""
        if self.whitening:
            steps = _times(steps, np.linalg.inv(self.whitening).astype(float))
        return steps * (self.scale or 1.0)

    @property
    def narrowing(self) -> Floats | float:
        """Return by coordinate how much longer a step along it is for us than its scale says."""
        return np.linalg.norm(self.whitening, axis=1) if self.whitening else 1.0

    def along_axes(self, vectors: Floats, places: Floats) -> Floats:
        """Return the parts of our `vectors` at those places along the user's axes."""
        d = len(self.scale)
        parts = vectors[..., :d].copy()
        places = places.reshape(len(places), *[1] * (vectors.ndim - 2), -1)
        for sine, (axis, _, radius) in enumerate(self.circles, d):
            x, y = places[..., axis], places[..., sine]
            parts[..., axis] = (x * vectors[..., sine] - y * vectors[..., axis]) / radius
        return parts

    def outward_normals(self, normals: Floats, places: Floats, theirs: Floats) -> Floats:
        """Return unit normals in the user's coordinates, in which our `places` are `theirs`."""
        normals = self.along_axes(normals, places)
        normals = (normals @ self.whitening if self.whitening else normals) / self.scale
        normals /= self.slopes(theirs)
        lengths = np.linalg.norm(normals, axis=1, keepdims=True)
        return normals / np.where(lengths > 0, lengths, 1)

    def inward_box(self, box: list[float]) -> list[float]:
        """Return a box in our coordinates that holds all of the user's `box`."""
        if not self:
            return box
        ends = np.reshape(box, (2, -1)).astype(float)
        for axis, step, *_ in self.spreads:
            ends[:, axis] += [-step / 2, step / 2]
        low, high = self.inward(ends)
        if self.whitening:
            reach = np.ptp(self.warped(ends), axis=0) / self.scale @ np.abs(self.whitening)
            reach += 1e-12 * np.abs([low, high]).max() + 4 * _TABLE_STEP  # for rounding
            low, high = (low + high - reach) / 2, (low + high + reach) / 2
        for sine, (axis, _, radius) in enumerate(self.circles, len(self.scale)):
            low[[axis, sine]], high[[axis, sine]] = -radius, radius
        return [*low.tolist(), *high.tolist()]

    def inward_bounds(self, bounds: list[list[float | None]]) -> list[list[float | None]]:
        """Return the bounds in our coordinates. Whitening leaves bounded ones as they are."""
        ends = (
            self.warped(np.array(bounds, float).T) / (self.scale or 1.0) if bounds else np.empty(0)
        )
        return [
            [None if np.isnan(end) else end for end in pair]
            for pair in self._rounded(ends).T.tolist()
        ]

    def stretch(self, dim: int) -> float | None:
        """Return the user's volume for one of ours, or None if it varies along a manifold.

        With warps it is still to be multiplied by their `slopes`.
        """
        if self.whitening:
            whole = float(np.prod(self.scale) / np.linalg.det(self.whitening))
            return whole if dim == len(self.scale) else None
        if dim == len(self.scale) - self.on_globe:
            return float(np.prod(self.scale))
        is_even = len(set(self.scale)) <= 1 and not self.warps
        return max(self.scale, default=1.0) ** dim if is_even else None

    def local_stretch(self, tangents: Floats, places: Floats) -> Floats:
        """Return the `stretch` at each place, from orthonormal rows that span its tangent space.

        It includes the slopes of any warps.
        """
        slopes = self.slopes(self.outward(places, np.zeros(len(self.scale))))
        sides = self.outward_steps(self.along_axes(tangents, places)) * slopes[:, None]
        return np.sqrt(np.linalg.det(sides @ sides.mT))
