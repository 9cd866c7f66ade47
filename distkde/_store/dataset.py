"""Results as xarray Datasets."""

import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from distkde._files.storage import Storage
from distkde._store.manifest import Revision
from distkde._store.results import Results, dtype
from distkde._store.variables import dimensions, result_attributes, variable_attributes


def as_dataset(revision: Revision, arrays: dict[str, Any]) -> xr.Dataset:
    variables = {
        name: (dimensions(name), array, variable_attributes(revision, name))
        for name, array in arrays.items()
    }
    return xr.Dataset(variables, attrs=result_attributes(revision))


@dataclass(frozen=True)
class _ChunkReader:
    results: Results
    name: str
    checksums: Sequence[int]

    def __call__(self, block_id: tuple[int, ...]) -> np.ndarray:
        return self.results.read(self.name, block_id[0], self.checksums[block_id[0]])


def open_dataset(storage: Storage, revision: Revision) -> xr.Dataset:
    """Lazy arrays that raise at a missing or damaged chunk, where Zarr would give fill values."""
    results, arrays = Results.of(storage, revision), {}
    lengths = tuple(stop - start for start, stop in map(results.span, range(revision.chunks)))
    for name in results.names:
        trailing = results.shape(name, 0)[1:]
        arrays[name] = da.map_blocks(
            _ChunkReader(results, name, revision.checksums[name]),
            chunks=(lengths, *((length,) for length in trailing)),
            meta=np.empty((0, *trailing), dtype(name)),
            dtype=dtype(name),
            name=f"open-{name}-{uuid.uuid4().hex}",
        )
    dataset = as_dataset(revision, arrays)
    dataset.encoding["source"] = storage.root
    return dataset


def stream_rows(
    storage: Storage, revision: Revision, names: Sequence[str], rows: int
) -> Iterator[dict[str, np.ndarray]]:
    """Some variables, in order, at most `rows` at a time."""
    results = Results.of(storage, revision)
    for chunk in range(revision.chunks):
        values = {
            name: results.read(name, chunk, revision.checksums[name][chunk]) for name in names
        }
        for start in range(0, len(values[names[0]]), rows):
            yield {name: column[start : start + rows] for name, column in values.items()}
