"""The vertices of a PLY file. plyfile is not used because it loads ASCII files whole."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np

from distkde._errors import InputError
from distkde._io.readers.arrays import array_schema, pick_columns
from distkde._io.readers.base import Reader, Rows, Schema, Span, decoding
from distkde._io.readers.ply.lists import ListTextReader, Property, read_scalars
from distkde._io.readers.text.layout import Layout
from distkde._io.readers.text.reader import TextReader

_LONGEST_HEADER = 2**20
_RUN_ROWS = 2**16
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


@dataclass
class _Element:
    name: str
    count: int
    properties: list[list[str]] = field(default_factory=list)

    def typed(self) -> list[Property]:
        return [_property(words) for words in self.properties]


def _property(words: list[str]) -> Property:
    types = [np.dtype(_CLASSIC_TYPES.get(kind, kind)) for kind in words[:-1] if kind != "list"]
    if len(words) == 2 and len(types) == 1:
        return Property(words[1], types[0])
    if len(words) == 4 and words[0] == "list" and len(types) == 2 and types[0].kind in "iu":
        return Property(words[3], types[0], types[1].itemsize)
    raise ValueError(f"its header has the property {' '.join(words)!r:.60}")


def _has_lists(properties: list[Property]) -> bool:
    return any(each.item_bytes for each in properties)


def _read_header(file: IO[bytes]) -> tuple[str, list[_Element], int]:
    """The format, the elements, and the number of lines."""
    if file.readline(8).strip().removeprefix(b"\xef\xbb\xbf") != b"ply":
        raise ValueError("it does not start with 'ply'")
    form, elements, lines = "", [], 1
    while (line := file.readline(_LONGEST_HEADER)) and file.tell() < _LONGEST_HEADER:
        lines += 1
        match line.decode("latin-1").split():
            case ["format", name, _] if name in _BYTE_ORDERS:
                form = name
            case ["element", name, count] if count.isdecimal():
                elements.append(_Element(name, int(count)))
            case ["property", *words]:
                elements[-1].properties.append(words)
            case ["end_header"] if form:
                return form, elements, lines
            case [] | ["comment" | "obj_info", *_]:
                pass
            case _:
                raise ValueError(f"line {lines} of its header is {line[:60]!r}")
    raise ValueError("its header does not end")


def _skip_lines(file: IO[bytes], records: int) -> int:
    """Returns how many lines held that many records; blank ones hold none."""
    lines = 0
    while records and (line := file.readline()):
        lines, records = lines + 1, records - bool(line.strip())
    return lines


@dataclass
class PlyReader(Reader):
    offset: int = 0
    dtype: Any = None
    text: TextReader | None = None
    properties: list[Property] = field(default_factory=list)
    is_big_endian: bool = False
    # Where each run of binary vertices starts, if lists make them vary in length.
    run_offsets: list[int] = field(default_factory=list)

    def schema(self) -> Schema:
        with self.open() as file, decoding(self.name, "PLY"):
            form, elements, lines = _read_header(file)
            if "vertex" not in (names := [element.name for element in elements]):
                raise InputError(f"{self.name} has no vertices, so no points")
            *before, vertices = elements[: names.index("vertex") + 1]
            self.properties, self.is_big_endian = vertices.typed(), _BYTE_ORDERS[form] == ">"
            scalars = [(each.name, each.dtype) for each in self.properties if not each.item_bytes]
            self.dtype = np.dtype(scalars).newbyteorder(_BYTE_ORDERS[form])  # type: ignore[arg-type]
            for element in before:
                if form == "ascii":
                    lines += _skip_lines(file, element.count if element.properties else 0)
                else:
                    self._skip_records(file, element)
            self.offset = file.tell()
            row_bytes = sum(each.dtype.itemsize for each in self.properties)
            row_bytes = 2 * len(self.properties) - 1 if form == "ascii" else row_bytes
            self.require_bytes(self.offset + vertices.count * row_bytes, vertices.count)
            is_last = not any(each.count for each in elements[len(before) + 1 :])
            if form != "ascii":
                self.run_offsets = self._skip_records(file, vertices)
                if is_last and not self.run_offsets:
                    self.warn_of_surplus(file.tell(), row_bytes, vertices.count)
        schema = array_schema((vertices.count,), self.dtype, self.name)
        if form == "ascii":
            layout = Layout("utf-8", None, ".", schema.width, lines, most_rows=vertices.count)
            layout.ends_with_its_rows = is_last
            self.text, schema.single_precision = self._text_reader(layout), ()
        return schema

    def _text_reader(self, layout: Layout) -> TextReader:
        if not _has_lists(self.properties):
            return TextReader(self.name, layout=layout)
        is_list = [each.item_bytes > 0 for each in self.properties]
        return ListTextReader(self.name, layout=layout, is_list=is_list)

    def _skip_records(self, file: IO[bytes], element: _Element) -> list[int]:
        """Returns where each run of them starts, if that cannot be calculated."""
        properties, offsets = element.typed(), []
        if not _has_lists(properties):
            file.seek(element.count * sum(each.dtype.itemsize for each in properties), 1)
            return []
        for start in range(0, element.count, _RUN_ROWS):
            offsets.append(file.tell())
            count = min(_RUN_ROWS, element.count - start)
            read_scalars(file, properties, self.is_big_endian, count)
        return offsets

    def spans(self, schema: Schema, batch_rows: int) -> list[Span]:
        return (self.text.spans if self.text else super().spans)(schema, batch_rows)

    def rows_in(self, span: Span) -> int | None:
        return None if self.text else super().rows_in(span)

    def read(self, span: Span, columns: list[int], batch_rows: int) -> Iterator[Rows]:
        if self.text:
            yield from self.text.read(span, columns, batch_rows)
            return
        start, stop = span
        with self.open() as file, decoding(self.name, "PLY"):
            if self.run_offsets:
                run, skipped = divmod(start, _RUN_ROWS)
                file.seek(self.run_offsets[run])
                count = skipped + stop - start
                scalars = read_scalars(file, self.properties, self.is_big_endian, count)
                block = scalars.view(self.dtype)[skipped:]
            else:
                file.seek(self.offset + start * self.dtype.itemsize)
                data = file.read((stop - start) * self.dtype.itemsize)
                block = np.frombuffer(data, self.dtype, stop - start)
        yield self.numbered(pick_columns(block, columns), start)
