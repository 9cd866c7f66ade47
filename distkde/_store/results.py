"""The result arrays of a store.

Zarr has two spellings of chunk keys, `c/0` and `c.0`. They serve as two *slots*: a new result is
written into the spare one while the old stays readable, and publishing switches the metadata.

Chunks are raw values and a CRC32C. They are written directly, since the array they belong to
must not exist for readers until it is whole.
"""

import json
from dataclasses import dataclass
from typing import Any

import google_crc32c
import numpy as np

from distkde._errors import DamagedStoreError
from distkde._files.storage import Storage
from distkde._store.frames import read_object
from distkde._store.manifest import FORMAT_VERSION, PRIVATE, Revision
from distkde._store.variables import (
    MEANINGS,
    VECTORS,
    dimensions,
    result_attributes,
    variable_attributes,
    variable_names,
)

_SEPARATORS = ("/", ".")


@dataclass(frozen=True)
class Results:
    """Where the chunks of one revision lie. Small enough to travel with every task."""

    storage: Storage
    names: tuple[str, ...]
    rows: int
    chunk_rows: int
    ambient_dim: int
    slot: int

    @classmethod
    def of(cls, storage: Storage, revision: Revision) -> "Results":
        names = tuple(variable_names(revision))
        return cls(
            storage, names, revision.rows, revision.chunk_rows, revision.ambient_dim, revision.slot
        )

    def key(self, name: str, chunk: int) -> str:
        position = ["c", str(chunk), "0"] if name in VECTORS else ["c", str(chunk)]
        return f"{name}/{_SEPARATORS[self.slot].join(position)}"

    def shape(self, name: str, rows: int) -> tuple[int, ...]:
        return (rows, self.ambient_dim) if name in VECTORS else (rows,)

    def span(self, chunk: int) -> tuple[int, int]:
        return chunk * self.chunk_rows, min((chunk + 1) * self.chunk_rows, self.rows)

    def blank(self, name: str) -> np.ndarray:
        return np.full(self.shape(name, self.chunk_rows), fill_value(name), dtype(name))

    def write(self, name: str, chunk: int, values: np.ndarray) -> int:
        """Write a chunk of full size, and return its checksum."""
        data = np.ascontiguousarray(values, dtype(name)).reshape(-1).view(np.uint8)
        crc = _crc(data)
        self.storage.write(self.key(name, chunk), [data, crc.to_bytes(4, "little")])
        return crc

    def read(self, name: str, chunk: int, expected: int) -> np.ndarray:
        key = self.key(name, chunk)
        try:
            data = read_object(self.storage, key)
        except DamagedStoreError:
            data = np.empty(0, np.uint8)
        if data[-4:].tobytes() != expected.to_bytes(4, "little") or _crc(data[:-4]) != expected:
            raise DamagedStoreError(
                f"{self.storage.root}/{key} is missing or damaged. If the store was updated since "
                "this result was opened, open it again; otherwise rerun its command to repair it."
            )
        start, stop = self.span(chunk)
        return (
            data[:-4].view(dtype(name)).reshape(self.shape(name, self.chunk_rows))[: stop - start]
        )


def dtype(name: str) -> np.dtype:
    return np.dtype(bool if name == "inside" else "<f8")


def fill_value(name: str) -> Any:
    return False if name == "inside" else np.nan


def _crc(data: np.ndarray) -> int:
    return int(google_crc32c.value(data))


def chunk_checksums(revision: Revision, chunk: int) -> dict[str, int]:
    return {name: values[chunk] for name, values in revision.checksums.items()}


def _group(attributes: dict[str, Any]) -> bytes:
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return json.dumps(group, indent=2, allow_nan=False).encode()


def _metadata(storage: Storage, revision: Revision) -> dict[str, bytes]:
    """The Zarr metadata of a revision, in the order of publishing: `density` is the last array."""
    results, documents = Results.of(storage, revision), {f"{PRIVATE}/zarr.json": _group({})}
    for name in reversed(results.names):
        array = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": results.shape(name, results.rows),
            "data_type": dtype(name).name,
            "chunk_grid": {
                "name": "regular",
                "configuration": {"chunk_shape": results.shape(name, results.chunk_rows)},
            },
            "chunk_key_encoding": {
                "name": "default",
                "configuration": {"separator": _SEPARATORS[revision.slot]},
            },
            "fill_value": False if name == "inside" else "NaN",
            "codecs": [
                {"name": "bytes", "configuration": {"endian": "little"}},
                {"name": "crc32c"},
            ],
            "dimension_names": dimensions(name),
            "attributes": variable_attributes(revision, name),
        }
        documents[f"{name}/zarr.json"] = json.dumps(array, indent=2).encode()
    return documents | {"zarr.json": _group(result_attributes(revision))}


def unpublished(storage: Storage, revision: Revision) -> list[str]:
    """The metadata objects that do not describe this revision. Users may add attributes."""
    stale = []
    for key, text in _metadata(storage, revision).items():
        wanted = json.loads(text)
        try:
            found = json.loads(storage.read(key).tobytes())
            is_current = wanted.pop("attributes").items() <= found["attributes"].items()
            is_current = is_current and wanted.items() <= found.items()
        except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
            is_current = False
        if not is_current:
            stale.append(key)
    return stale


def mark_incomplete(storage: Storage) -> None:
    """Hide every array from readers."""
    storage.delete(["density/zarr.json"])
    storage.write(f"{PRIVATE}/zarr.json", [_group({})])  # first, since it marks the store as ours
    storage.write("zarr.json", [_group({"state": "incomplete", "format_version": FORMAT_VERSION})])
    storage.delete([f"{name}/zarr.json" for name in MEANINGS])


def publish(storage: Storage, revision: Revision) -> None:
    """Show this revision to Zarr readers. At no moment do they see arrays of two revisions."""
    stale = unpublished(storage, revision)
    if stale and stale != ["zarr.json"]:
        mark_incomplete(storage)
    for key, text in _metadata(storage, revision).items():
        if stale and (stale != ["zarr.json"] or key == "zarr.json"):
            storage.write(key, [text], durable=True)


def delete_other_chunks(storage: Storage, revision: Revision) -> None:
    results = Results.of(storage, revision)
    kept = {results.key(name, chunk) for name in results.names for chunk in range(revision.chunks)}
    kept |= {f"{name}/zarr.json" for name in results.names}
    for name in MEANINGS:
        if name not in revision.checksums:
            storage.delete_folder(name)
            continue
        if revision.slot == 1:
            storage.delete_folder(f"{name}/c")
        storage.delete([key for key in storage.sizes(name) if key not in kept])
