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

_INDEX_ROWS = 2**20


def stored_inputs(storage: Storage, snapshot: Snapshot, segments: list[Segment]) -> list[Input]:
    """They carry their fingerprints, so they are read only if their index cannot be reused."""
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
        crs, unit = _labels(source) if snapshot.format_version == 1 else (source.crs, source.unit)
        if snapshot.format_version < 6:
            crs, unit = _as_now_read(replace(source, crs=crs, unit=unit), snapshot, storage.root)
        labels: dict[str, Any] = {"crs": crs, "unit": "km" if snapshot.options.lonlat else unit}
        parts = [Part(reader) for reader in readers]
        inputs.append(Input(**vars(source) | labels, parts=parts, expected_rows=source.rows))
        start = stop
    return inputs


def from_above(stored: Input) -> Input:
    parts = [replace(each, batches=partial(_without_height, each.batches)) for each in stored.parts]
    return replace(stored, ambient_dim=2, columns=stored.columns[:2], box=None, parts=parts)


def _without_height(batches: Callable[[], Iterable[Floats]]) -> Iterator[Floats]:
    return (np.delete(batch, 2, axis=1) for batch in batches())


def _labels(source: Source) -> tuple[str | None, str | None]:
    """Format 1 missed the unit keys of LAS, so a file that is still there is asked again."""
    if extension(source.name) in ("las", "laz") and open_storage(source.name).exists(""):
        with suppress(InputError), ignoring_warnings():
            schema = reader_for(source.name, ReadOptions()).schema()
            is_relabelled = (schema.crs, schema.unit) != (source.crs, source.unit)
            if is_relabelled and file_fingerprint(source.name) == source.content:
                return schema.crs, schema.unit
    return source.crs, source.unit


def _as_now_read(source: Source, snapshot: Snapshot, store: str) -> tuple[str | None, str | None]:
    """Until format 6 every globe was the Earth, and any columns of a scan had its CRS and unit."""
    names = [each.lower() for each in source.columns]
    if snapshot.options.lonlat and source.crs:
        from distkde._io.globe import Globe

        if (globe := Globe.of(source.crs)).radius or globe.angular_unit:
            warn(
                f"{store} took {source.name} for degrees on the Earth, which its CRS contradicts. "
                "Make it anew from its inputs, with --overwrite (overwrite=True)."
            )
    elif extension(source.name) in ("las", "laz", "e57"):
        crs = source.crs if names[:2] == ["x", "y"] else None
        return crs, source.unit if set(names) <= set("xyz") else None
    return source.crs, source.unit


def _read(
    results: Results, chunk: int, checksums: dict[str, int], start: int, stop: int
) -> Iterator[Floats]:
    points = results.read(results.named("points"), chunk, checksums["points"])
    has_weights = "weight" in checksums
    weights = (
        results.read(results.named("weight"), chunk, checksums["weight"])
        if has_weights
        else np.ones(len(points))
    )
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
    """Slower than from a result, since any block may hold some of these rows."""
    rows = np.full((stop - start, source.ambient_dim + 1), np.nan)
    try:
        _, first, last = BlockTable(*read_matrices(storage, table_key(segment.id))).extents.T
        for block in np.flatnonzero((first < stop) & (last >= start)).tolist():
            records = read_matrices(storage, block_key(segment.id, block))[0]
            records = records[(records[:, ROW] >= start) & (records[:, ROW] < stop)]
            theirs = segment.geometry.outward(records[:, :ROW], np.array(source.box or ()))
            rows[records[:, ROW].astype(np.int64) - start] = theirs
    except DamagedStoreError:
        raise InputError(
            f"the index of {storage.root} is damaged, and is its only copy of {source.name}. Run "
            "again from the original inputs."
        ) from None
    yield rows
