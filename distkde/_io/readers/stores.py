"""The points of a finished store, as inputs of another job."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distkde._errors import DamagedStoreError, InputError
from distkde._files.locations import open_storage
from distkde._files.storage import Storage
from distkde._io.readers.axis_names import is_north_first
from distkde._io.readers.files import extension, reader_for
from distkde._io.readers.fingerprints import file_fingerprint
from distkde._io.readers.inputs import Input
from distkde._io.readers.parts import Part
from distkde._log import warn
from distkde._math.jit import Floats
from distkde._math.spatial.tree import ROW
from distkde._process import ignoring_warnings
from distkde._settings import ReadOptions
from distkde._store.frames import read_matrices
from distkde._store.index import BlockTable, block_key, table_key
from distkde._store.manifest import Segment, Snapshot, Source
from distkde._store.results import Results, chunk_checksums
from distkde._variables import POINTS, WEIGHT

_INDEX_ROWS = 2**20


def stored_inputs(storage: Storage, snapshot: Snapshot, segments: list[Segment]) -> list[Input]:
    """Return the segments' sources as inputs, which are read only if their index cannot serve."""
    results, inputs, start = Results.of(storage, snapshot), [], 0
    for segment, source in ((each, source) for each in segments for source in each.sources):
        stop = start + source.rows
        if segments is snapshot.evaluated and snapshot.variables:
            chunks = range(start // results.chunk_rows, -(-stop // results.chunk_rows))
            read = _read if segment.blocks else _read_only_copy
            readers = [
                partial(read, results, chunk, chunk_checksums(snapshot, chunk), start, stop)
                for chunk in chunks
            ]
        else:
            readers = [
                partial(_from_index, storage, segment, source, at, min(at + _INDEX_ROWS, stop))
                for at in range(start, stop, _INDEX_ROWS)
            ]
        if snapshot.has_unchecked_labels:
            source = _as_now_read(source, snapshot.options.lonlat, storage.root)
        on_globe = {"is_on_globe": True, "unit": None if source.times else "km"}
        labels: dict[str, Any] = on_globe if snapshot.options.lonlat else {}
        parts = [Part(reader) for reader in readers]
        inputs.append(Input(**vars(source) | labels, parts=parts, expected_rows=source.rows))
        start = stop
    return inputs


def plan_axes(stored: Source) -> list[int]:
    """Return the positions of east and north among its coordinates."""
    return [1, 0] if is_north_first(stored.columns) else [0, 1]


def from_above(stored: Input) -> Input:
    """Return the input with only its east and north coordinates."""
    axes = plan_axes(stored)
    parts = [replace(each, batches=partial(_on_axes, axes, each.batches)) for each in stored.parts]
    columns = [stored.columns[at] for at in axes if stored.columns]
    return replace(stored, ambient_dim=2, columns=columns, box=None, parts=parts)


def _on_axes(axes: list[int], batches: Callable[[], Iterable[Floats]]) -> Iterator[Floats]:
    return (batch[:, [*axes, -1]] for batch in batches())


def _as_now_read(source: Source, lonlat: bool, store: str) -> Source:
    """Return the source with the CRS and the unit that it would be read with today.

    Early releases missed the unit keys of LAS, so a file that is still there is asked again. They
    also gave any columns of a scan its CRS and unit, and took every globe for the Earth.
    """
    crs, unit, names = source.crs, source.unit, [each.lower() for each in source.columns]
    if extension(source.name) in ("las", "laz") and open_storage(source.name).exists(""):
        with suppress(InputError), ignoring_warnings():
            schema = reader_for(source.name, ReadOptions()).schema()
            is_relabelled = (schema.crs, schema.unit) != (crs, unit)
            if is_relabelled and file_fingerprint(source.name) == source.content:
                crs, unit = schema.crs, schema.unit
    if lonlat and crs:
        from distkde._io.globe import Globe

        if (globe := Globe.of(crs)).radius or globe.angular_unit:
            warn(
                f"{store} took {source.name} for degrees on the Earth, which its CRS contradicts. "
                "Make it anew from its inputs, with --overwrite (overwrite=True)."
            )
    elif extension(source.name) in ("las", "laz", "e57"):
        crs = crs if names[:2] == ["x", "y"] else None
        unit = unit if set(names) <= set("xyz") else None
    return replace(source, crs=crs, unit=unit)


def _read(
    results: Results, chunk: int, checksums: dict[str, int], start: int, stop: int
) -> Iterator[Floats]:
    points = results.read(POINTS, chunk, checksums[POINTS.name])
    weights = np.ones(len(points))
    if WEIGHT.name in checksums:
        weights = results.read(WEIGHT, chunk, checksums[WEIGHT.name])
    first, _ = results.span(chunk)
    yield np.column_stack([points, weights])[max(start - first, 0) : stop - first]


def _read_only_copy(results: Results, *which: Any) -> Iterator[Floats]:
    try:
        yield from _read(results, *which)
    except DamagedStoreError:
        raise InputError(
            f"the points in {results.storage.root} are damaged, and it has no index that holds "
            "them too. Run again from the original inputs."
        ) from None


def _from_index(
    storage: Storage, segment: Segment, source: Source, start: int, stop: int
) -> Iterator[Floats]:
    """Yield those rows from the index. That is slow, since any block may hold some of them."""
    rows = np.full((stop - start, source.ambient_dim + 1), np.nan)
    try:
        _, first, last = BlockTable(*read_matrices(storage, table_key(segment.id))).extents.T
        for block in np.flatnonzero((first < stop) & (last >= start)).tolist():
            ours, _, _, _, *given = read_matrices(storage, block_key(segment.id, block))
            records = (
                given[0] if given else segment.geometry.outward(ours, np.array(source.box or ()))
            )
            records = records[(records[:, ROW] >= start) & (records[:, ROW] < stop)]
            rows[records[:, ROW].astype(np.int64) - start] = records[:, :ROW]
    except DamagedStoreError:
        raise InputError(
            f"the index of {storage.root} is damaged, and is its only copy of {source.name}. Run "
            "again from the original inputs."
        ) from None
    yield rows
