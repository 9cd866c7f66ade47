"""A result as flat, named columns."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from distkde._errors import InputError
from distkde._files.storage import Storage
from distkde._io.ground import Ground
from distkde._io.readers.cleaning import valid_rows
from distkde._math.geometry import to_degrees
from distkde._math.spatial.boxes import enclosing
from distkde._store.attributes import result_attributes
from distkde._store.dataset import stream_rows
from distkde._store.manifest import Source, load_values, sources_of

Columns = dict[str, np.ndarray]
_BATCH_ROWS = 2**16
_ROW_DIMENSIONS = (("point",), ("point", "axis"))
_MEASURES = {1: "length", 2: "area"}


@dataclass(frozen=True)
class ExportedRows:
    first_row: int
    points: np.ndarray
    results: Columns

    def take(self, rows: slice | np.ndarray) -> "ExportedRows":
        return ExportedRows(
            self.first_row,
            self.points[rows],
            {name: each[rows] for name, each in self.results.items()},
        )

    def valid(self) -> "ExportedRows":
        """Return those that were not dropped, for formats that cannot hold a missing coordinate."""
        return self.take(~np.isnan(self.points[:, 0]))


@dataclass(frozen=True)
class Exported:
    attrs: dict[str, Any]
    ambient_dim: int
    chunks: Callable[[], Iterator[Columns]]  # It yields the rows, with an array for each variable.
    sources: list[Source]  # The rows come from these; in another order, if they lack fingerprints.
    inputs: list[Source]  # The result was made from these.
    las_filters: dict[str, Any]  # They chose the rows of LAS sources.

    @classmethod
    def of_store(cls, storage: Storage) -> "Exported":
        snapshot = load_values(storage)
        return cls(
            result_attributes(snapshot),
            snapshot.ambient_dim,
            partial(stream_rows, storage, snapshot, _BATCH_ROWS),
            sources_of(snapshot.evaluated),
            sources_of(snapshot.all_segments),
            {} if snapshot.query_segments else snapshot.options.las_filters,
        )

    @classmethod
    def of_dataset(cls, result: xr.Dataset) -> "Exported":
        """Take a Dataset, which has no fingerprints and may have lost rows or variables."""
        if "points" not in result or not {"dim", "sources"} <= set(result.attrs):
            raise InputError(
                "expected a store's path, or a result with its attributes and its points"
            )
        rows, d = result.points.shape if result.points.ndim == 2 else (0, 0)
        if not rows:
            raise InputError("the result has no rows; select them with a list or a slice")
        named = [Source(each["name"], "", d, rows=each["rows"]) for each in result.sources]
        sources = named if sum(each.rows for each in named) == rows else []
        inputs = [Source(name, "", d) for name in result.attrs.get("fitted_to", ())]
        filters = {name: result.encoding.get(name) for name in ("classes", "returns")}
        return cls(result.attrs, d, partial(_chunks_of, result), sources, named + inputs, filters)

    @property
    def axis_names(self) -> list[str]:
        d = self.ambient_dim
        return list("xyz"[:d]) if d <= 3 else [f"x{axis}" for axis in range(d)]

    def box(self) -> np.ndarray:
        if self.sources and self.sources[0].fingerprint:
            return enclosing(np.array([source.box for source in self.sources if source.box]))
        parts = (valid_rows(values["points"]) for values in self.chunks())
        boxes = [np.r_[part.min(axis=0), part.max(axis=0)] for part in parts if len(part)]
        return enclosing(np.array(boxes or [np.zeros(2 * self.ambient_dim)]))

    def coordinates(self, batch: ExportedRows) -> Columns:
        """Return them under their original names, and in degrees if they came in degrees."""
        names, points = self.attrs.get("columns", self.axis_names), batch.points
        if self.attrs["lonlat"]:
            names = self.attrs.get("columns", ["longitude", "latitude"])
            points = to_degrees(points).round(11)
        columns: Columns = {}
        for name, values in zip(names, points.T, strict=True):
            while name in batch.results or name in columns or name in ("source", ""):
                name = f"input_{name}"
            columns[name] = values
        return columns

    def batches(self) -> Iterator[ExportedRows]:
        per_unit, row = f"points_per_{_MEASURES.get(self.attrs['dim'], 'volume')}", 0
        ground = Ground.under(self.attrs, self.box()) if "crs" in self.attrs else None
        for values in self.chunks():
            results = {}
            if (density := values.get("density")) is not None:
                scale = ground.at(values["points"], self.attrs["dim"]) if ground else np.float64(1)
                per_ground = density * (scale * self.attrs["total_weight"])
                results = {"density": density, per_unit: per_ground}
            results |= {name: values[name] for name in ["stderr"] if name in values}
            for name, array in values.items():
                if array.ndim == 1:
                    results[name] = array
                elif name != "points":
                    axes = zip(self.axis_names, array.T, strict=True)
                    results |= {f"{name}_{axis}": column for axis, column in axes}
            yield ExportedRows(row, values["points"], results)
            row += len(values["points"])

    def source_numbers(self, batch: ExportedRows) -> np.ndarray:
        stops = np.cumsum([source.rows for source in self.sources])
        return np.searchsorted(stops, batch.first_row + np.arange(len(batch.points)), side="right")

    def xyz(self, batch: ExportedRows) -> np.ndarray:
        return np.pad(batch.points, ((0, 0), (0, 3 - batch.points.shape[1])))


def _chunks_of(result: xr.Dataset) -> Iterator[Columns]:
    rows = result[[name for name, each in result.items() if each.dims in _ROW_DIMENSIONS]]
    start = 0
    for length in rows.points.chunks[0] if rows.points.chunks else [rows.sizes["point"]]:
        chunk = rows.isel(point=slice(start, start := start + length)).compute()
        for first in range(0, length, _BATCH_ROWS):
            yield {str(name): each.values[first:][:_BATCH_ROWS] for name, each in chunk.items()}
