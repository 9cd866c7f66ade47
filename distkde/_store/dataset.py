"""Results as xarray Datasets."""

import uuid
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from distkde._files.options import Url
from distkde._files.storage import Storage
from distkde._store.attributes import result_attributes, variable_attributes
from distkde._store.manifest import Snapshot
from distkde._store.netcdf import allow_netcdf
from distkde._store.results import Results
from distkde._variables import Variable


def as_dataset(snapshot: Snapshot, arrays: dict[str, Any]) -> xr.Dataset:
    allow_netcdf()
    added = snapshot.user_attributes
    variables = {
        each.name: (
            each.dimensions,
            arrays[each.name],
            added.get(each.name, {}) | variable_attributes(snapshot, each),
        )
        for each in snapshot.variables
    }
    dataset = xr.Dataset(variables, attrs=added.get("", {}) | result_attributes(snapshot))
    if not snapshot.query_segments:  # for an export to LAS
        dataset.encoding |= snapshot.options.las_filters
    if snapshot.geometry:  # This and the next are for a picture, which fits the model again.
        dataset.encoding["geometry"] = snapshot.geometry
    if snapshot.options.within:
        dataset.encoding["within"] = snapshot.options.within
    return dataset


def _read_chunk(
    results: Results, variable: Variable, checksums: Sequence[int], block_id: tuple[int, ...]
) -> np.ndarray:
    return results.read(variable, block_id[0], checksums[block_id[0]])


def open_dataset(storage: Storage, snapshot: Snapshot) -> xr.Dataset:
    """Return lazy arrays that raise at a missing or damaged chunk, where Zarr would give NaN."""
    results, arrays = Results.of(storage, snapshot), {}
    lengths = tuple(stop - start for start, stop in map(results.span, range(snapshot.chunks)))
    for variable in snapshot.variables:
        name, trailing = variable.name, results.shape(variable, 0)[1:]
        arrays[name] = da.map_blocks(
            partial(_read_chunk, results, variable, snapshot.checksums[name]),
            chunks=(lengths, *((length,) for length in trailing)),
            meta=np.empty((0, *trailing), variable.dtype),
            dtype=variable.dtype,
            name=f"open-{name}-{uuid.uuid4().hex}",
        )
    dataset = as_dataset(snapshot, arrays)
    dataset.encoding["source"] = storage.root
    if storage.options:
        dataset.encoding["source"] = url = Url(storage.root)
        url.options = storage.options
    return dataset


def stream_rows(storage: Storage, snapshot: Snapshot, rows: int) -> Iterator[dict[str, np.ndarray]]:
    """Yield all variables in order, at most `rows` at a time."""
    results = Results.of(storage, snapshot)
    for chunk in range(snapshot.chunks):
        values = {
            each.name: results.read(each, chunk, snapshot.checksums[each.name][chunk])
            for each in snapshot.variables
        }
        for start in range(0, len(values["points"]), rows):
            yield {name: column[start : start + rows] for name, column in values.items()}
