"""A result reduced to what a picture can show: a random sample, and images of means."""

import os
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from distkde._errors import InputError
from distkde._files.locations import open_storage
from distkde._io.ground import Ground
from distkde._math.geometry import to_degrees
from distkde._math.jit import Floats
from distkde._plots.frames import cropped
from distkde._plots.labels import Labels, is_density
from distkde._store.dataset import open_dataset
from distkde._store.manifest import load_values

_SAMPLE_ROWS = 60_000
_STREAMED_VALUES = 2**21
_MOST_PIXELS = 700**2


class View(Labels):
    def __init__(self, result: Any, names: Sequence[str]) -> None:
        if isinstance(result, str | os.PathLike):
            storage = open_storage(result)
            result = open_dataset(storage, load_values(storage))
        if not isinstance(result, xr.Dataset):
            raise InputError(f"expected a store's path or a result, not {type(result).__name__}")
        if missing := [name for name in ("points", *names) if name not in result]:
            raise InputError(
                f"this picture needs the variables {', '.join(missing)}, which the result lacks. "
                "Estimate it with those among its `variables`."
            )
        self._dataset = result[list(dict.fromkeys(["points", *names]))]
        super().__init__(result.attrs, names)
        self.rows, self.ambient_dim = result.points.shape

    def _chunks(self) -> Iterator[dict[str, np.ndarray]]:
        step = (self._dataset.points.chunks or [[_STREAMED_VALUES // self.ambient_dim]])[0][0]
        for start in range(0, self.rows, step):
            chunk = self._dataset.isel(point=slice(start, start + step)).compute(
                scheduler="synchronous"
            )
            is_valid = ~np.isnan(chunk.points.to_numpy()[:, 0])
            rows = slice(None) if is_valid.all() else is_valid
            values = {str(name): each.to_numpy()[rows] for name, each in chunk.items()}
            for name in filter(is_density, values) if self._ground else ():
                values[name] = values[name] * self._ground.at(values["points"], self.attrs["dim"])
            yield values

    @cached_property
    def _ground(self) -> Any:
        """Return the ground, if densities are to be shown per unit of it, or else None."""
        if not (self.unit and "crs" in self.attrs):
            return None
        points = self._dataset.points
        return Ground.under(self.attrs, np.array([points.min("point"), points.max("point")]))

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

    def axes(self, count: int) -> tuple[Floats, list[str]]:
        """Return the directions to draw along, as columns, and their labels."""
        d, points = self.ambient_dim, self.sample["points"]
        if self.is_table or "time_units" in self.attrs:  # Its columns cannot be mixed.
            return np.eye(d)[:, :count], [self.axis_name(at) for at in range(min(count, d))]
        if d > 3:
            centred = points - points.mean(axis=0)
            directions = np.linalg.eigh(centred.T @ centred).eigenvectors[:, ::-1][:, :count]
            return directions, [self.with_unit(f"principal axis {at + 1}") for at in range(count)]
        chosen = list(range(min(count, d)))
        spread = np.subtract(
            *np.quantile(points / self.attrs.get("scale", 1), [0.95, 0.05], axis=0)
        )
        if count < d and spread[:2].min() < 0.05 * spread[2]:  # A wall is a line from above.
            chosen = [int(spread[:2].argmax()), 2]
        return np.eye(d)[:, chosen], [self.axis_name(at) for at in chosen]

    @cached_property
    def _plane(self) -> tuple[Floats, list[str]]:
        return self.axes(2)

    @property
    def map_labels(self) -> list[str]:
        return self.plane_names if self.attrs.get("lonlat") else self._plane[1]

    @property
    def aspect(self) -> float:
        """Return the drawn length of a unit upward, over that of one across."""
        if self.is_table:
            return self.aspect_of(self.extent)
        across, upward = np.linalg.norm(self._plane[0].T * self.attrs.get("scale", 1), axis=1)
        return float(across / upward)

    def on_map(self, points: Floats) -> Floats:
        return to_degrees(points[:, :3]) if self.attrs.get("lonlat") else points @ self._plane[0]

    @cached_property
    def extent(self) -> Floats:
        places = self.on_map(self.sample["points"])
        return cropped(places, None if self.is_table else [1, 1 / self.aspect])

    def images(self, names: Sequence[str]) -> dict[str, Floats]:
        """Return the mean of each variable over the points in each pixel."""
        low, high = self.extent
        sides = (high - low) * [1, self.aspect]
        pixel = np.sqrt(sides.prod() / min(self.rows / 4, _MOST_PIXELS))
        shape = np.ceil(sides / pixel).astype(int)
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
