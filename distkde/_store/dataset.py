"""Results as xarray Datasets."""

import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from distkde._files.storage import Storage
from distkde._store.attributes import result_attributes, variable_attributes
from distkde._store.manifest import Revision
from distkde._store.netcdf import allow_netcdf
from distkde._store.results import Results
from distkde._variables import Variable


def as_dataset(revision: Revision, arrays: dict[str, Any]) -> xr.Dataset:
    allow_netcdf()
    added = revision.user_attributes
    variables = {
        each.name: (
            each.dimensions,
            arrays[each.name],
            added.get(each.name, {}) | variable_attributes(revision, each),
        )
        for each in revision.variables
    }
    return xr.Dataset(variables, attrs=added.get("", {}) | result_attributes(revision))


@dataclass(frozen=True)
class _ChunkReader:
    results: Results
    variable: Variable
    checksums: Sequence[int]

    def __call__(self, block_id: tuple[int, ...]) -> np.ndarray:
        return self.results.read(self.variable, block_id[0], self.checksums[block_id[0]])


def open_dataset(storage: Storage, revision: Revision) -> xr.Dataset:
    """Lazy arrays that raise at a missing or damaged chunk, where Zarr would give fill values."""
    results, arrays = Results.of(storage, revision), {}
    lengths = tuple(stop - start for start, stop in map(results.span, range(revision.chunks)))
    for variable in revision.variables:
        name, trailing = variable.name, results.shape(variable, 0)[1:]
        arrays[name] = da.map_blocks(
            _ChunkReader(results, variable, revision.checksums[name]),
            chunks=(lengths, *((length,) for length in trailing)),
            meta=np.empty((0, *trailing), variable.dtype),
            dtype=variable.dtype,
            name=f"open-{name}-{uuid.uuid4().hex}",
        )
    dataset = as_dataset(revision, arrays)
    dataset.encoding["source"] = storage.root
    return dataset


def stream_rows(storage: Storage, revision: Revision, rows: int) -> Iterator[dict[str, np.ndarray]]:
    """All variables, in order, at most `rows` at a time."""
    results = Results.of(storage, revision)
    for chunk in range(revision.chunks):
        values = {
            each.name: results.read(each, chunk, revision.checksums[each.name][chunk])
            for each in revision.variables
        }
        for start in range(0, len(values["points"]), rows):
            yield {name: column[start : start + rows] for name, column in values.items()}
