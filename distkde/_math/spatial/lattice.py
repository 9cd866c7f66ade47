"""Regular pixels in the user's coordinates, which on the globe are degrees."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distkde._errors import InputError
from distkde._math.jit import Floats, Ints

MOST_PIXELS = 1e10
_ROUND = (1, 2, 5)
# A range of pixels along each coordinate. It may reach beyond the lattice.
Window = tuple[range, ...]


def round_below(length: float) -> float:
    """Return 1, 2 or 5 times a power of ten, rounding the length down."""
    power = math.floor(math.log10(length * (1 + 1e-9)))
    return max(each for m in _ROUND if (each := float(f"{m}e{power}")) <= length * (1 + 1e-8))


def round_above(length: float) -> float:
    """Return the next length that is 1, 2 or 5 times a power of ten."""
    return round_below(2.5 * round_below(length))


def refuse_too_many(sides: Floats, spacing: Any, most: float, why: str = "") -> None:
    def pixels(step: Any) -> Floats:
        with np.errstate(over="ignore"):
            return np.maximum(np.ceil(sides / step), 1)

    if math.prod(pixels(spacing).tolist()) <= most:
        return
    enough = float(np.min(spacing))
    # A fifth more, for the margin that a map gets.
    while 1.2 * math.prod(pixels(enough := round_above(enough)).tolist()) > max(most, 2):
        pass
    shape = " by ".join(f"{count:,.0f}" for count in pixels(spacing))
    raise InputError(
        f"a spacing of {np.min(spacing):g} makes {shape} cells, and at most {most:,.0f} fit{why}. "
        f"Use a spacing of {enough:g} or more (--spacing {enough:g})."
    )


@dataclass(frozen=True)
class Lattice:
    corner: Floats  # of the first pixel
    steps: Floats  # negative where the pixels run down
    counts: tuple[int, ...]
    periods: Sequence[float | None]
    radius: float | None  # of the globe, in km; None in a flat space

    @classmethod
    def over(
        cls, extent: Floats, steps: Floats, periods: Sequence[float | None], radius: float | None
    ) -> "Lattice":
        """Return the lattice that starts at the lower ends of `extent`.

        No centre lies beyond a pole, or a period from the first.
        """
        counts = np.ceil((extent[1] - extent[0]) / steps - 1e-6)
        counts = np.fmin(counts, np.round(np.array(periods, float) / steps))
        if radius:
            counts[1] = min(counts[1], (90 - extent[0, 1]) / steps[1] + 0.5)
        return cls(extent[0], steps, tuple(max(int(n), 1) for n in counts), periods, radius)

    @property
    def is_globe(self) -> bool:
        return self.radius is not None

    def north_up(self) -> "Lattice":
        corner = self.corner + [0, self.steps[1] * self.counts[1]]  # noqa: RUF005 (arrays)
        return replace(self, corner=corner, steps=self.steps * [1, -1])

    @property
    def whole(self) -> Window:
        return tuple(map(range, self.counts))

    def windows(self, edge: int) -> list[Window]:
        """Return its windows, with the first coordinate varying fastest."""
        along = [[each[at : at + edge] for at in each[::edge]] for each in self.whole]
        return [window[::-1] for window in itertools.product(*along[::-1])]

    def places(self, indices: Floats | Ints) -> Floats:
        """Return the places of those indices. Whole numbers give the centres of pixels."""
        return self.corner + self.steps * (indices + 0.5)

    def centres(self, window: Window) -> list[Floats]:
        """Return the window's centres along each coordinate."""
        triples = zip(self.corner, self.steps, window, strict=True)
        return [low + step * (np.array(pixels) + 0.5) for low, step, pixels in triples]

    def box(self, window: Window) -> Floats:
        """Return the window's lower and upper corner, as two rows."""
        ends = np.array([(each.start, each.stop) for each in window]).T
        return np.sort(self.places(ends - 0.5), axis=0)

    def pixels_of(self, places: Floats) -> Ints:
        """Return each place's pixel.

        What lies in a sliver that is left at a pole or a bound is in the next one.
        """
        offsets = (places - self.corner) * np.sign(self.steps)
        for axis, period in enumerate(self.periods):
            offsets[:, axis] = offsets[:, axis] % period if period else offsets[:, axis]
        pixels = np.floor(offsets / np.abs(self.steps)).clip(-1e15, 1e15).astype(np.int64)
        return pixels + (pixels == -1) - (pixels == self.counts)

    def areas(self, window: Window) -> Floats:
        """Return the area of the pixels in each row, as a column. On the globe it is in km²."""
        width, height = np.abs(self.steps)
        latitudes = self.centres(window)[1][:, None]
        if self.radius is None:
            return np.full_like(latitudes, width * height)
        low, high = (np.radians((latitudes + side * height / 2).clip(-90, 90)) for side in (-1, 1))
        return self.radius**2 * np.radians(width) * (np.sin(high) - np.sin(low))
