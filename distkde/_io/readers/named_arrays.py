"""Files of named arrays, such as .npz: the points are one array, or one for each column."""

import zipfile
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from distkde._io.readers.arrays import NpyArray, array_schema, pick_columns
from distkde._io.readers.axis_names import names_a_coordinate, names_a_place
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


@dataclass
class NamedArrays(Reader):
    layer: str | None = None
    columns: list[str] = field(default_factory=list)  # They are given if each is an array.

    @abstractmethod
    def _opened(self) -> AbstractContextManager[dict[str, Any]]:
        """Give the arrays by name. They are lazy, and can be sliced by rows."""

    @abstractmethod
    def _check(self, chosen: dict[str, Any]) -> None:
        """Check that the file holds what these arrays declare."""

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
            self._check({each: arrays[each] for each in self.columns or [chosen]})
            if not self.columns:
                return array_schema(usable[chosen].shape, usable[chosen].dtype, self.name)
            dtype = np.dtype(
                [(each.rpartition("/")[2], usable[each].dtype) for each in self.columns]
            )
            schema = array_schema(usable[self.columns[0]].shape, dtype, self.name)
            return replace(schema, doubt=self._uneven_coordinate(usable))

    def _uneven_coordinate(self, arrays: dict[str, Any]) -> str:
        """Return a complaint if a coordinate beside the chosen vectors has another length."""
        for name, array in arrays.items():
            group, _, own = name.rpartition("/")
            is_beside = (group or "/") == self.layer and name not in self.columns
            if is_beside and len(array.shape) == 1 and names_a_coordinate(own):
                return (
                    f"{name!r} is named as a coordinate, but it has {array.shape[0]:,} values and "
                    f"{self.columns[0]!r} has {arrays[self.columns[0]].shape[0]:,}"
                )
        return ""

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
    """Return for each group its vectors of one length, if their names include a place."""
    groups: dict[tuple[str, int], list[str]] = {}
    for name, each in arrays.items():
        if len(each.shape) == 1 and not each.dtype.names:
            groups.setdefault((name.rpartition("/")[0] or "/", each.shape[0]), []).append(name)
    return {
        group: names
        for (group, _), names in groups.items()
        if names_a_place([name.rpartition("/")[2] for name in names])
    }


@dataclass
class NpzReader(NamedArrays):
    @contextmanager
    def _opened(self) -> Iterator[dict[str, Any]]:
        with self.open() as file, decoding(self.name, "npz"), zipfile.ZipFile(file) as archive:
            names = (name for name in archive.namelist() if name.endswith(".npy"))
            yield {
                name.removesuffix(".npy"): NpyArray(partial(archive.open, name)) for name in names
            }

    def _check(self, chosen: dict[str, Any]) -> None:
        with self.open() as file, zipfile.ZipFile(file) as archive:
            for name, array in chosen.items():
                entry, declared = archive.getinfo(f"{name}.npy"), array.shape[0] * array.row_bytes
                refuse_absurd(self.name, declared, entry.compress_size, MOST_PACKED)
                if array.offset + declared > entry.file_size:
                    raise EOFError(f"{entry.filename} is shorter than its shape {array.shape}")

    def spans(self, schema: Schema, batch_rows: int) -> list[Span]:
        return [(0, schema.rows)] if schema.rows else []
