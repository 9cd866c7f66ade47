"""The chunks of a store's result arrays.

Zarr has two spellings of chunk keys, `c/0` and `c.0`. They serve as two *slots*: a new result is
written into the spare one while the old stays readable, and publishing switches the metadata.

Chunks are raw values and a CRC32C. They are written directly, since the array they belong to
must not exist for readers until it is whole.
"""

from contextlib import suppress
from dataclasses import dataclass

import google_crc32c
import numpy as np

from distkde._errors import DamagedStoreError
from distkde._files.storage import Storage
from distkde._store.manifest import Snapshot
from distkde._variables import Variable

SEPARATORS = ("/", ".")


@dataclass(frozen=True)
class Results:
    """This says where the chunks of one snapshot lie, and is small enough for every task."""

    storage: Storage
    variables: tuple[Variable, ...]
    rows: int
    chunk_rows: int
    ambient_dim: int
    slot: int

    @classmethod
    def of(cls, storage: Storage, snapshot: Snapshot) -> "Results":
        layout = snapshot.rows, snapshot.chunk_rows, snapshot.ambient_dim, snapshot.slot
        return cls(storage, tuple(snapshot.variables), *layout)

    def key(self, variable: Variable, chunk: int) -> str:
        position = ["c", str(chunk), "0"] if variable.is_vector else ["c", str(chunk)]
        return f"{variable.name}/{SEPARATORS[self.slot].join(position)}"

    def shape(self, variable: Variable, rows: int) -> tuple[int, ...]:
        return (rows, self.ambient_dim) if variable.is_vector else (rows,)

    def span(self, chunk: int) -> tuple[int, int]:
        return chunk * self.chunk_rows, min((chunk + 1) * self.chunk_rows, self.rows)

    def blank(self, variable: Variable) -> np.ndarray:
        return np.full(self.shape(variable, self.chunk_rows), variable.fill_value, variable.dtype)

    def write(
        self, variable: Variable, chunk: int, values: np.ndarray, durable: bool = False
    ) -> int:
        """Write a chunk of full size, and return its checksum."""
        data = np.ascontiguousarray(values, _stored_type(variable)).reshape(-1).view(np.uint8)
        crc = _crc(data)
        self.storage.write(self.key(variable, chunk), [data, crc.to_bytes(4, "little")], durable)
        return crc

    def read(self, variable: Variable, chunk: int, expected: int) -> np.ndarray:
        """Return the values of a chunk, which must have the `expected` checksum."""
        key = self.key(variable, chunk)
        try:
            data = self.storage.read(key)
        except FileNotFoundError:
            data = np.empty(0, np.uint8)
        if data[-4:].tobytes() != expected.to_bytes(4, "little") or _crc(data[:-4]) != expected:
            raise DamagedStoreError(
                f"{self.storage.root}/{key} is missing or damaged. If the store was updated since "
                "this result was opened, open it again; otherwise rerun its command to repair it."
            )
        start, stop = self.span(chunk)
        values = data[:-4].view(_stored_type(variable))
        return values.reshape(self.shape(variable, self.chunk_rows))[: stop - start]

    def at_rows(self, variable: Variable, rows: np.ndarray) -> np.ndarray:
        """Return the values at some rows without a check of their chunks, or NaN if one is gone."""
        kind, found = _stored_type(variable), np.full(len(rows), np.nan)
        ranges = [
            (self.key(variable, chunk), row * kind.itemsize, kind.itemsize)
            for chunk, row in (divmod(each, self.chunk_rows) for each in rows.tolist())
        ]
        with suppress(FileNotFoundError, ValueError):
            found[:] = np.concatenate(list(self.storage.read_ranges(ranges))).view(kind)
        return found


def _stored_type(variable: Variable) -> np.dtype:
    return np.dtype(variable.dtype).newbyteorder("<")


def _crc(data: np.ndarray) -> int:
    return int(google_crc32c.value(data))


def chunk_checksums(snapshot: Snapshot, chunk: int) -> dict[str, int]:
    return {name: values[chunk] for name, values in snapshot.checksums.items()}
