"""A result as flat, named columns."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from distkde._files.storage import Storage
from distkde._io.readers.cleaning import to_degrees
from distkde._store.dataset import stream_rows
from distkde._store.manifest import Snapshot, Source, sources_of

Columns = dict[str, np.ndarray]
_BATCH_ROWS = 2**16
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
        """Without dropped rows, for formats that cannot hold a missing coordinate."""
        return self.take(~np.isnan(self.points[:, 0]))


@dataclass(frozen=True)
class Exported:
    storage: Storage
    snapshot: Snapshot

    @property
    def sources(self) -> list[Source]:
        return sources_of(self.snapshot.evaluated)

    @property
    def axis_names(self) -> list[str]:
        d = self.snapshot.ambient_dim
        return list("xyz"[:d]) if d <= 3 else [f"x{axis}" for axis in range(d)]

    def coordinates(self, batch: ExportedRows) -> Columns:
        """Under their original names, and in degrees if they came in degrees."""
        names, points = self.sources[0].columns or self.axis_names, batch.points
        if self.snapshot.options.lonlat:
            names, points = (
                self.sources[0].columns or ["longitude", "latitude"],
                to_degrees(points).round(11),
            )
        columns: Columns = {}
        for name, values in zip(names, points.T, strict=True):
            while name in batch.results or name in columns or name in ("source", ""):
                name = f"input_{name}"
            columns[name] = values
        return columns

    def batches(self) -> Iterator[ExportedRows]:
        snapshot, row = self.snapshot, 0
        per_unit = f"points_per_{_MEASURES.get(snapshot.choice.kernel.dim, 'volume')}"
        for values in stream_rows(self.storage, snapshot, _BATCH_ROWS):
            results = {
                "density": values["density"],
                per_unit: values["density"] * snapshot.totals.weight,
                "stderr": values["stderr"],
            }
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
