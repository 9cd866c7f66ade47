"""The vertices of a PLY file. plyfile is not used because it loads ASCII files whole."""

import io
import itertools
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any, NamedTuple

import numpy as np

from distkde._errors import EmptyInputError
from distkde._io.readers.arrays import array_schema
from distkde._io.readers.base import Schema, Span, decoding
from distkde._io.readers.records import RecordReader
from distkde._io.readers.text.reader import TextReader

_LONGEST_HEADER = 2**20
_BLOCK_BYTES = 2**20
_ENDS_EARLY = "it ends before all that its header promises"
_BYTE_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_CLASSIC_TYPES = {
    "char": "int8",
    "uchar": "uint8",
    "short": "int16",
    "ushort": "uint16",
    "int": "int32",
    "uint": "uint32",
    "float": "float32",
    "double": "float64",
}


class _Property(NamedTuple):
    name: str
    dtype: np.dtype  # This is the type of the value, or that of a list's length.
    item_bytes: int = 0  # Each item of a list has so many bytes. It is 0 for a single value.


class _Element(NamedTuple):
    name: str
    length: int
    properties: list[_Property]

    @property
    def has_lists(self) -> bool:
        return any(each.item_bytes for each in self.properties)

    @property
    def least_bytes(self) -> int:
        """Return the size of a binary record whose lists are empty."""
        return sum(each.dtype.itemsize for each in self.properties)


def _property(words: list[str]) -> _Property:
    types = [np.dtype(_CLASSIC_TYPES.get(kind, kind)) for kind in words[:-1] if kind != "list"]
    if len(words) == 2 and len(types) == 1:
        return _Property(words[1], types[0])
    if len(words) == 4 and words[0] == "list" and len(types) == 2 and types[0].kind in "iu":
        return _Property(words[3], types[0], types[1].itemsize)
    raise ValueError(f"its header has the property {' '.join(words)!r:.60}")


def _read_header(file: IO[bytes]) -> tuple[str, list[_Element], int]:
    """Return the format, the elements, and the number of the header's lines."""
    if file.readline(8).strip().removeprefix(b"\xef\xbb\xbf") != b"ply":
        raise ValueError("it does not start with 'ply'")
    form, elements, lines = "", [], 1
    while (line := file.readline(_LONGEST_HEADER)) and file.tell() < _LONGEST_HEADER:
        lines += 1
        match line.decode("latin-1").split():
            case ["format", name, _] if name in _BYTE_ORDERS:
                form = name
            case ["element", name, count] if count.isdecimal():
                elements.append(_Element(name, int(count), []))
            case ["property", *words] if "vertex" not in [each.name for each in elements[:-1]]:
                elements[-1].properties.append(_property(words))
            case ["end_header"] if form:
                return form, elements, lines
            case [] | ["comment" | "obj_info" | "property", *_]:
                pass
            case _:
                raise ValueError(f"line {lines} of its header is {line[:60]!r}")
    raise ValueError("its header does not end")


def _skip_lines(file: IO[bytes], records: int) -> int:
    """Pass over so many records of text, and return their lines. Blank lines hold none."""
    lines = 0
    while records and (line := file.readline()):
        lines, records = lines + 1, records - bool(line.strip())
    return lines


@dataclass
class PlyReader(RecordReader):
    vertices: Any = None
    form: str = ""

    def schema(self) -> Schema:
        with self.open() as file, decoding(self.name, "PLY"):
            self.form, elements, lines = _read_header(file)
            if "vertex" not in (names := [element.name for element in elements]):
                raise EmptyInputError(f"{self.name} has no vertices, so no points")
            *before, vertices = elements[: names.index("vertex") + 1]
            for element in before:
                if self.form == "ascii":
                    lines += _skip_lines(file, element.length if element.properties else 0)
                elif element.has_lists:
                    deque(self._without_lists(file, element), maxlen=0)
                else:
                    file.seek(element.length * element.least_bytes, io.SEEK_CUR)
            scalars = [each[:2] for each in vertices.properties if not each.item_bytes]
            self.dtype = np.dtype(scalars).newbyteorder(_BYTE_ORDERS[self.form])  # type: ignore[arg-type]
            self.vertices, self.offset, self.is_streamed = vertices, file.tell(), vertices.has_lists
        is_last = not any(each.length for each in elements[len(before) + 1 :])
        if self.form != "ascii":
            is_exact = is_last and not vertices.has_lists
            self.require_rows(self.offset, vertices.length, vertices.least_bytes, is_exact)
            return array_schema((vertices.length,), self.dtype, self.name)
        self.require_rows(self.offset, vertices.length, 2 * len(vertices.properties) - 1)
        text = (
            _ListTextReader(self.name, vertices=vertices)
            if vertices.has_lists
            else TextReader(self.name)
        )
        return self.text_schema(text, lines, vertices.length, is_last)

    def records(self, file: IO[bytes], span: Span, batch_rows: int) -> Iterator[np.ndarray]:
        if not self.vertices.has_lists:
            yield from super().records(file, span, batch_rows)
            return
        records = self._without_lists(io.BufferedReader(file, _BLOCK_BYTES), self.vertices)  # type: ignore[type-var]
        while data := b"".join(itertools.islice(records, batch_rows)):
            yield np.frombuffer(data, self.dtype)

    def _without_lists(self, file: IO[bytes], element: _Element) -> Iterator[bytes]:
        """Yield the bytes of each binary record of an element, stepping over its lists."""
        order: Any = "big" if self.form == "binary_big_endian" else "little"
        steps = [
            (each.dtype.itemsize, each.item_bytes, each.dtype.kind == "i")
            for each in element.properties
        ]
        for _ in range(element.length):
            record = b""
            for size, item_bytes, is_signed in steps:
                if len(data := file.read(size)) < size:
                    raise EOFError(_ENDS_EARLY)
                if not item_bytes:
                    record += data
                elif (length := int.from_bytes(data, order, signed=is_signed)) < 0:
                    raise ValueError("a list has a negative length")
                else:
                    file.seek(length * item_bytes, io.SEEK_CUR)
            yield record
        if file.tell() > self.size():
            raise EOFError(_ENDS_EARLY)


@dataclass
class _ListTextReader(TextReader):
    """ASCII records with lists. The columns are the other properties."""

    vertices: Any = None

    def _parse_plain(self, *_: Any) -> None:
        """Return nothing, since Arrow cannot parse rows whose length varies."""

    def _parse_row(self, cells: list[str], columns: list[int]) -> list[float]:
        at, scalars = 0, []
        for each in self.vertices.properties:
            if not each.item_bytes:
                scalars += cells[at : at + 1]
            elif at < len(cells):
                if not cells[at].isdecimal():
                    raise ValueError(f"has {cells[at]!r:.40} as the length of a list")
                at += int(cells[at])
            at += 1
        if at != len(cells):
            raise ValueError(
                f"has {len(cells)} fields where its properties need {at}; the file is cut off "
                "(truncated) or damaged"
            )
        return super()._parse_row(scalars, columns)
