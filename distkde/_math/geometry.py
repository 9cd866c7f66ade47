"""The user's coordinates to ours, and back.

Degrees become places on the globe as they are read, and results keep those. A scale or a period
applies only between the index and the result. There each coordinate is divided by its scale, and a
periodic one is wound on a circle of the same length: its cosine stays in its column, and its sine
follows the last. Or else the scaled coordinates are whitened.
"""

from dataclasses import dataclass, field

import numpy as np

from distkde._math.jit import Floats

EARTH_RADIUS_KM = 6371.0088
_DIGITS = 14  # that survive the way there and back


def to_globe(degrees: Floats, radius: float = EARTH_RADIUS_KM) -> Floats:
    """Return three coordinates in km for each longitude and latitude."""
    lon, lat = np.radians(degrees.T)
    unit = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return radius * np.column_stack(unit)


def to_degrees(points: Floats) -> Floats:
    """Return the longitude and latitude of points on the globe."""
    x, y, z = points.T
    return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))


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


def without_rounding_errors(values: Floats) -> Floats:
    """Return coordinates without the errors from dividing by a scale and multiplying again."""
    with np.errstate(divide="ignore", invalid="ignore"):
        powers = 10.0 ** np.clip(_DIGITS - np.floor(np.log10(np.abs(values))), 0, 22)
    return np.where((powers > 1) & (powers < 1e22), np.round(values * powers) / powers, values)


def _times(rows: Floats, matrix: Floats) -> Floats:
    """Return the matrix product.

    BLAS may round a row by where it stands, and identical rows must stay identical.
    """
    return sum((rows[..., [axis]] * each for axis, each in enumerate(matrix)), np.zeros(1))


@dataclass(frozen=True)
class Geometry:
    """Both lists have an entry for each of the user's coordinates, or both are empty."""

    scale: list[float] = field(default_factory=list)
    period: list[float | None] = field(default_factory=list)
    whitening: list[list[float]] = field(default_factory=list)  # symmetric; empty if there is none

    def __bool__(self) -> bool:
        return bool(self.scale)

    @property
    def circles(self) -> list[tuple[int, float, float]]:
        """Return the number, the period and the circle's radius of each periodic coordinate."""
        pairs = enumerate(zip(self.period, self.scale, strict=True))
        return [(axis, each, each / scale / (2 * np.pi)) for axis, (each, scale) in pairs if each]

    @property
    def circle_radii(self) -> list[list[float]]:
        """Return the circles as `unrolled` takes them."""
        return [[axis, radius] for axis, _, radius in self.circles]

    def inward(self, rows: Floats) -> Floats:
        """Return the rows in our coordinates.

        Any columns after the coordinates stay as they are.
        """
        if not self:
            return rows
        d, circles = len(self.scale), self.circles
        ours = np.hstack(
            [rows[:, :d] / self.scale, np.empty((len(rows), len(circles))), rows[:, d:]]
        )
        if self.whitening:
            ours[:, :d] = _times(ours[:, :d], np.array(self.whitening))
        for sine, (axis, period, radius) in enumerate(circles, d):
            angle = np.mod(rows[:, axis], period) * (2 * np.pi / period)
            ours[:, axis], ours[:, sine] = radius * np.cos(angle), radius * np.sin(angle)
        return ours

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
        return theirs

    def outward_steps(self, steps: Floats) -> Floats:
        """Return our steps in the user's coordinates, with any circles laid flat."""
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

    def outward_normals(self, normals: Floats, places: Floats) -> Floats:
        normals = self.along_axes(normals, places)
        normals = (normals @ self.whitening if self.whitening else normals) / self.scale
        lengths = np.linalg.norm(normals, axis=1, keepdims=True)
        return normals / np.where(lengths > 0, lengths, 1)

    def inward_box(self, box: list[float]) -> list[float]:
        """Return a box in our coordinates that holds all of the user's `box`."""
        if not self:
            return box
        low, high = self.inward(np.reshape(box, (2, -1)))
        if self.whitening:
            reach = np.ptp(np.reshape(box, (2, -1)), axis=0) / self.scale @ np.abs(self.whitening)
            reach += 1e-12 * np.abs([low, high]).max()  # for rounding
            low, high = (low + high - reach) / 2, (low + high + reach) / 2
        for sine, (axis, _, radius) in enumerate(self.circles, len(self.scale)):
            low[[axis, sine]], high[[axis, sine]] = -radius, radius
        return [*low.tolist(), *high.tolist()]

    def inward_bounds(self, bounds: list[list[float | None]]) -> list[list[float | None]]:
        scales = self.scale or [1.0] * len(bounds)
        return [
            [end if end is None else end / scale for end in ends]
            for ends, scale in zip(bounds, scales, strict=False)
        ]

    def stretch(self, dim: int) -> float | None:
        """Return the user's volume for one of ours, or None if it varies along a manifold."""
        if self.whitening:
            whole = float(np.prod(self.scale) / np.linalg.det(self.whitening))
            return whole if dim == len(self.scale) else None
        if dim == len(self.scale):
            return float(np.prod(self.scale))
        return max(self.scale, default=1.0) ** dim if len(set(self.scale)) <= 1 else None

    def local_stretch(self, tangents: Floats, places: Floats) -> Floats:
        """Return the `stretch` at each place, from orthonormal rows that span its tangent space."""
        sides = self.outward_steps(self.along_axes(tangents, places))
        return np.sqrt(np.linalg.det(sides @ sides.mT))
