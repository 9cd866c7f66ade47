"""A result reduced to what a picture can show: a random sample, and images of means."""

import os
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from distkde._errors import InputError
from distkde._files.locations import open_storage
from distkde._math.geometry import to_degrees
from distkde._math.jit import Floats
from distkde._store.dataset import open_dataset
from distkde._store.manifest import load_values

_SAMPLE_ROWS = 60_000
_STREAMED_VALUES = 2**21
_MOST_PIXELS = 700**2
_POWERS = {1: "", 2: "²", 3: "³"}
_MEASURES = {1: "length", 2: "area", 3: "volume"}


class View:
    def __init__(self, result: Any, names: Sequence[str]) -> None:
        if isinstance(result, str | os.PathLike):
            storage = open_storage(result)
            result = open_dataset(storage, load_values(storage))
        if not isinstance(result, xr.Dataset) or not {"points", *names} <= set(result):
            raise InputError(
                f"expected a store's path, or a result with the variables {', '.join(names)}"
            )
        self._dataset = result[list(dict.fromkeys(["points", *names]))]
        self.attrs, self.names = result.attrs, names
        self.rows, self.ambient_dim = result.points.shape
        self.unit = self.attrs.get("length_unit")
        # Of bandwidths and distances.
        self.inner_unit = "(scaled)" if "scale" in self.attrs else self.unit

    def _chunks(self) -> Iterator[dict[str, np.ndarray]]:
        step = (self._dataset.points.chunks or [[_STREAMED_VALUES // self.ambient_dim]])[0][0]
        for start in range(0, self.rows, step):
            chunk = self._dataset.isel(point=slice(start, start + step)).compute(
                scheduler="synchronous"
            )
            is_valid = ~np.isnan(chunk.points.to_numpy()[:, 0])
            rows = slice(None) if is_valid.all() else is_valid
            yield {str(name): values.to_numpy()[rows] for name, values in chunk.items()}

    @property
    def is_large(self) -> bool:
        return self.rows > _SAMPLE_ROWS

    @cached_property
    def sample(self) -> dict[str, np.ndarray]:
        rng, parts = np.random.default_rng(0), []
        for chunk in self._chunks():
            is_kept = rng.random(len(chunk["points"])) < _SAMPLE_ROWS / self.rows
            parts.append({name: values[is_kept] for name, values in chunk.items()})
        drawn = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        # A heap is drawn once, and so sets neither the colours nor the extent.
        first = np.sort(np.unique(drawn["points"], axis=0, return_index=True)[1])
        return {name: values[first] for name, values in drawn.items()}

    def with_inner_unit(self, label: str) -> str:
        return f"{label} (scaled)" if "scale" in self.attrs else self.with_unit(label)

    def with_unit(self, label: str) -> str:
        return f"{label} ({self.unit})" if self.unit else label

    def scale_of(self, name: str) -> tuple[float, str]:
        """And its label. With a known unit of length, densities are shown as points per unit."""
        dim = self.attrs["dim"]
        power = _POWERS.get(dim, f"^{dim}")
        others = {
            "log_density": "log of the density",
            "local_bandwidth": self.with_inner_unit("bandwidth"),
            "volume": _MEASURES.get(dim, "") + (f" ({self.unit}{power})" if self.unit else ""),
            "on_edge": "share of points on the edge",
        }
        if name in others:
            return 1.0, others[name]
        if self.unit:
            return self.attrs["total_weight"], f"points per {self.unit}{power}"
        return 1.0, f"density (per unit {_MEASURES.get(dim, 'volume')})"

    def axes(self, count: int) -> tuple[Floats, list[str]]:
        """Directions to draw along, as columns, and their labels."""
        d, points = self.ambient_dim, self.sample["points"]
        if d > 3:
            centred = points - points.mean(axis=0)
            directions = np.linalg.eigh(centred.T @ centred).eigenvectors[:, ::-1][:, :count]
            return directions, [self.with_unit(f"principal axis {at + 1}") for at in range(count)]
        is_named = not self.attrs.get("lonlat") and self.attrs.get("columns")
        names, chosen = self.attrs["columns"] if is_named else "xyz", list(range(min(count, d)))
        spread = np.subtract(
            *np.quantile(points / self.attrs.get("scale", 1), [0.95, 0.05], axis=0)
        )
        if count < d and spread[:2].min() < 0.05 * spread[2]:  # a wall, which is a line from above
            chosen = [int(spread[:2].argmax()), 2]
        return np.eye(d)[:, chosen], [
            self.with_unit(names[at]).replace("$", r"\$") for at in chosen
        ]

    @cached_property
    def _plane(self) -> tuple[Floats, list[str]]:
        return self.axes(2)

    @property
    def map_labels(self) -> list[str]:
        return ["longitude (°)", "latitude (°)"] if self.attrs.get("lonlat") else self._plane[1]

    @property
    def aspect(self) -> float:
        """The drawn length of a unit upward, over that of one across."""
        across, upward = np.linalg.norm(self._plane[0].T * self.attrs.get("scale", 1), axis=1)
        return float(across / upward)

    def on_map(self, points: Floats) -> Floats:
        return to_degrees(points) if self.attrs.get("lonlat") else points @ self._plane[0]

    @cached_property
    def extent(self) -> Floats:
        """Rows: low, high. A few far outliers are left outside."""
        places = self.on_map(self.sample["points"])
        low, high = np.quantile(places, [0.01, 0.99], axis=0, method="nearest")
        units = np.array([1, 1 / self.aspect])
        reach = (((high - low) / units).max() or 1.0) * units
        low = np.maximum(places.min(axis=0), low - reach / 2)
        high = np.minimum(places.max(axis=0), high + reach / 2)
        return np.array([low - reach / 50, high + reach / 50])

    def images(self, names: Sequence[str]) -> dict[str, Floats]:
        """The mean of each variable over the points in each pixel."""
        low, high = self.extent
        sides = (high - low) * [1, self.aspect]
        shape = np.ceil(sides / np.sqrt(sides.prod() / min(self.rows / 4, _MOST_PIXELS))).astype(
            int
        )
        sums = {name: np.zeros((2, shape.prod())) for name in names}
        for chunk in self._chunks():
            x, y = np.floor((self.on_map(chunk["points"]) - low) / (high - low) * shape).T
            is_shown = (x >= 0) & (x < shape[0]) & (y >= 0) & (y < shape[1])
            pixels = (y * shape[0] + x).astype(np.int64)
            for name, (total, count) in sums.items():
                kept = is_shown & np.isfinite(chunk[name])
                total += np.bincount(pixels[kept], chunk[name][kept], len(total))
                count += np.bincount(pixels[kept], minlength=len(count))
        return {
            name: (total / np.where(count, count, np.nan)).reshape(shape[::-1])
            for name, (total, count) in sums.items()
        }
