"""The points of a finished store, as inputs of another job."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from distkde._errors import InputError
from distkde._files.locations import open_storage
from distkde._files.storage import Storage
from distkde._io.readers.files import extension, reader_for
from distkde._io.readers.fingerprints import file_fingerprint
from distkde._io.readers.inputs import Input
from distkde._io.readers.parts import Part
from distkde._math.jit import Floats
from distkde._settings import ReadOptions
from distkde._store.manifest import Segment, Snapshot, Source, sources_of
from distkde._store.results import Results, chunk_checksums


def stored_inputs(storage: Storage, snapshot: Snapshot, segments: list[Segment]) -> list[Input]:
    """They carry their fingerprints, so they are read only if their index cannot be reused."""
    results, inputs, start = Results.of(storage, snapshot), [], 0
    for source in sources_of(segments):
        stop = start + source.rows
        if segments is snapshot.evaluated and snapshot.variables:
            chunks = range(start // results.chunk_rows, -(-stop // results.chunk_rows))
            readers = [
                partial(_read, results, chunk, chunk_checksums(snapshot, chunk), start, stop)
                for chunk in chunks
            ]
        else:
            readers = [partial(_refuse, storage.root, source.name)]
        crs, unit = _labels(source) if snapshot.format_version == 1 else (source.crs, source.unit)
        labels: dict[str, Any] = {"crs": crs, "unit": "km" if snapshot.options.lonlat else unit}
        parts = [Part(reader) for reader in readers]
        inputs.append(Input(**vars(source) | labels, parts=parts, expected_rows=source.rows))
        start = stop
    return inputs


def _labels(source: Source) -> tuple[str | None, str | None]:
    """Format 1 missed the unit keys of LAS, so a file that is still there is asked again."""
    if extension(source.name) in ("las", "laz") and open_storage(source.name).exists(""):
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            schema = reader_for(source.name, ReadOptions()).schema()
            is_relabelled = (schema.crs, schema.unit) != (source.crs, source.unit)
            if is_relabelled and file_fingerprint(source.name) == source.content:
                return schema.crs, schema.unit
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


def _refuse(location: str, name: str) -> Iterator[Floats]:
    raise InputError(
        f"the index of {location} is damaged or unsuitable, and is its only copy of {name}. Run "
        "again from the original inputs."
    )
