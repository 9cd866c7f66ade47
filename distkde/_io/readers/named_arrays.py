"""Files of named arrays, such as .npz: the points are one array, or one for each column."""

import math
import zipfile
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from distkde._io.readers.arrays import array_schema, npy_header, pick_columns
from distkde._io.readers.axis_names import names_a_place, role
from distkde._io.readers.base import (
    MOST_PACKED,
    Reader,
    Rows,
    Schema,
    Span,
    choose_layer,
    decoding,
    refuse_absurd,
    row_ranges,
)
from distkde._log import warn


@dataclass
class NamedArrays(Reader):
    layer: str | None = None
    columns: list[str] = field(default_factory=list)  # if each is an array of its own

    @abstractmethod
    def _opened(self) -> AbstractContextManager[dict[str, Any]]:
        """By name, lazy arrays that can be sliced by rows."""

    @abstractmethod
    def _check(self, chosen: list[Any]) -> None:
        """That the file holds what these arrays declare."""

    def schema(self) -> Schema:
        with self._opened() as arrays:
            usable = {
                name: each
                for name, each in arrays.items()
                if len(each.shape) in (1, 2) and (each.dtype.names or each.dtype.kind in "fiu")
            }
            tables = _tables(usable)
            # Beside a table or a matrix, a lone vector holds labels or weights.
            wide = [n for n, each in usable.items() if len(each.shape) > 1 or each.dtype.names]
            likely = ["points"] if "points" in wide else [*tables, *wide] or list(usable)
            asked = self.layer and (self.layer.strip("/") or "/")
            chosen = choose_layer(
                self.name, "array", [*tables, *usable] if asked else likely, asked
            )
            self.layer, self.columns = chosen, tables.get(chosen, [])
            self._check([arrays[each] for each in self.columns or [chosen]])
            if not self.columns:
                return array_schema(usable[chosen].shape, usable[chosen].dtype, self.name)
            self._warn_of_uneven(usable)
            dtype = np.dtype(
                [(each.rpartition("/")[2], usable[each].dtype) for each in self.columns]
            )
            return array_schema(usable[self.columns[0]].shape, dtype, self.name)

    def _warn_of_uneven(self, arrays: dict[str, Any]) -> None:
        for name, array in arrays.items():
            group, _, own = name.rpartition("/")
            is_beside = (group or "/") == self.layer and name not in self.columns
            if is_beside and len(array.shape) == 1 and role(own):
                warn(
                    f"{self.name}: {name!r} is no coordinate, since it has {array.shape[0]:,} "
                    f"values and {self.columns[0]!r} has {arrays[self.columns[0]].shape[0]:,}"
                )

    def read(self, span: Span, columns: list[int], batch_rows: int) -> Iterator[Rows]:
        with self._opened() as arrays:
            for start, stop in row_ranges(span[1] - span[0], batch_rows):
                rows = slice(span[0] + start, span[0] + stop)
                if self.columns:
                    own = (pick_columns(arrays[self.columns[at]][rows], [0]) for at in columns)
                    yield self.numbered(np.hstack(list(own)), rows.start)
                else:
                    block = arrays[str(self.layer)][rows]
                    yield self.numbered(pick_columns(block, columns), rows.start)


def _tables(arrays: dict[str, Any]) -> dict[str, list[str]]:
    """By group, the vectors of one length among which coordinates are named."""
    groups: dict[tuple[str, int], list[str]] = {}
    for name, each in arrays.items():
        if len(each.shape) == 1 and not each.dtype.names:
            groups.setdefault((name.rpartition("/")[0] or "/", each.shape[0]), []).append(name)
    return {
        group: names
        for (group, _), names in groups.items()
        if names_a_place([name.rpartition("/")[2] for name in names])
    }


class _Member:
    """An array in an archive. A compressed one is quick only if it is read in order."""

    def __init__(self, archive: zipfile.ZipFile, name: str) -> None:
        self._open = partial(archive.open, name)
        self._files = {0: self._open()}
        self.shape, self._is_fortran, self.dtype = npy_header(self._files[0])
        self._offset, self._entry = self._files[0].tell(), archive.getinfo(name)

    def check(self, name: str) -> None:
        declared = math.prod(self.shape) * self.dtype.itemsize
        refuse_absurd(name, declared, self._entry.compress_size, MOST_PACKED)
        if self._offset + declared > self._entry.file_size:
            raise EOFError(f"{self._entry.filename} is shorter than its shape {self.shape}")

    def __getitem__(self, rows: slice) -> np.ndarray:
        count, width = rows.stop - rows.start, int(np.prod(self.shape[1:]))
        if not self._is_fortran:
            return self._values(0, rows.start * width, count * width).reshape(-1, *self.shape[1:])
        starts = (column * self.shape[0] + rows.start for column in range(width))
        return np.column_stack([self._values(*each, count) for each in enumerate(starts)])

    def _values(self, cursor: int, first: int, count: int) -> np.ndarray:
        if cursor not in self._files:
            self._files[cursor] = self._open()
        file, size = self._files[cursor], self.dtype.itemsize
        file.seek(self._offset + first * size)
        return np.frombuffer(file.read(count * size), self.dtype, count)


@dataclass
class NpzReader(NamedArrays):
    @contextmanager
    def _opened(self) -> Iterator[dict[str, Any]]:
        with self.open() as file, decoding(self.name, "npz"), zipfile.ZipFile(file) as archive:
            names = (name for name in archive.namelist() if name.endswith(".npy"))
            yield {name.removesuffix(".npy"): _Member(archive, name) for name in names}

    def _check(self, chosen: list[Any]) -> None:
        for each in chosen:
            each.check(self.name)

    def spans(self, schema: Schema, batch_rows: int) -> list[Span]:
        return [(0, schema.rows)] if schema.rows else []
