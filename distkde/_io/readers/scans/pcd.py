"""The Point Cloud Library's PCD: ASCII, binary, or compressed."""

import codecs
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from distkde._errors import InputError
from distkde._extras import require
from distkde._io.readers.arrays import array_schema, pick_columns
from distkde._io.readers.base import Reader, Rows, Schema, Span, decoding, row_ranges
from distkde._io.readers.text.layout import LONGEST_LINE, Layout
from distkde._io.readers.text.reader import TextReader

_MOST_HEADER_LINES = 200
_MOST_FIELDS = 2**16


@dataclass
class PcdReader(Reader):
    """An organised cloud is an image, in which NaN marks a pixel with no return."""

    header: Any = None
    offset: int = 0
    text: TextReader | None = None

    def schema(self) -> Schema:
        library = require("pypcd4", f"reading {self.name}")
        with self.open() as file, decoding(self.name, "PCD"):
            entries, lines = _read_header(file)
            self.offset = file.tell()
            self.header = header = library.MetaData.parse_header(entries)
            if not len(header.fields) == len(header.size) == len(header.type) == len(header.count):
                raise ValueError("FIELDS, SIZE, TYPE and COUNT differ in length")
            if sum(header.count) > _MOST_FIELDS:
                raise ValueError(f"it declares {sum(header.count):,} values for each point")
            if header.points != header.width * header.height:
                raise ValueError("POINTS is not WIDTH times HEIGHT")
            dtype, count = header.build_dtype(), header.points
            schema = array_schema((count,), dtype, self.name)
            if self._encoding == "ascii":
                layout = Layout("utf-8", None, ".", schema.width, lines, most_rows=count)
                layout.ends_with_its_rows = True
                self.text, schema.single_precision = TextReader(self.name, layout=layout), ()
            elif self._encoding == "binary":
                self.require_bytes(end := self.offset + count * dtype.itemsize, count)
                self.warn_of_surplus(end, dtype.itemsize, count)
            elif count:
                packed, unpacked = struct.unpack("<II", file.read(8))
                self.require_bytes(self.offset + 8 + packed, count)
                if unpacked != count * dtype.itemsize:
                    raise ValueError(f"it promises {count:,} points, and holds {unpacked:,} bytes")
        if not {"x", "y"} <= set(map(str.lower, header.fields)):
            raise InputError(f"{self.name} has no fields x and y, but {', '.join(header.fields)}")
        schema.left_out = "pixels with no return" * (header.height > 1)
        return schema

    @property
    def _encoding(self) -> str:
        return self.header.data.value

    def spans(self, schema: Schema, batch_rows: int) -> list[Span]:
        if self.text and schema.rows:
            return self.text.spans(schema, batch_rows)
        is_whole = self._encoding != "binary"
        return row_ranges(self.header.points, self.header.points + 1 if is_whole else batch_rows)

    def rows_in(self, span: Span) -> int | None:
        return None if self.text else super().rows_in(span)

    def read(self, span: Span, columns: list[int], batch_rows: int) -> Iterator[Rows]:
        for rows in (self.text.read if self.text else self._read_binary)(span, columns, batch_rows):
            is_missed = np.isnan(rows.values[:, 0])
            yield rows._replace(left_out=is_missed) if self.header.height > 1 else rows

    def _read_binary(self, span: Span, columns: list[int], batch_rows: int) -> Iterator[Rows]:
        (first, last), dtype = span, self.header.build_dtype()
        with self.open() as file, decoding(self.name, "PCD"):
            if self._encoding == "binary":
                file.seek(self.offset + first * dtype.itemsize)
                data = file.read((last - first) * dtype.itemsize)
                points = np.frombuffer(data, dtype, last - first)
            else:
                points = self._decompressed(file)
        for start, stop in row_ranges(last - first, batch_rows):
            yield self.numbered(pick_columns(points[start:stop], columns), first + start)

    def _decompressed(self, file: IO[bytes]) -> np.ndarray:
        """One field after another. pypcd4 would part the values of a field that has several."""
        import lzf

        file.seek(self.offset)
        packed, unpacked = struct.unpack("<II", file.read(8))
        data = np.frombuffer(lzf.decompress(file.read(packed), unpacked), np.uint8, unpacked)
        count, sizes = self.header.points, np.multiply(self.header.size, self.header.count)
        fields = np.split(data, count * np.cumsum(sizes)[:-1])
        rows = np.hstack([each.reshape(count, -1) for each in fields])
        return rows.view(self.header.build_dtype())[:, 0]


def _read_header(file: IO[bytes]) -> tuple[list[str], int]:
    """With what older versions leave out; and the number of its lines."""
    entries: dict[str, list[str]] = {}
    for number in range(1, _MOST_HEADER_LINES):
        line = file.readline(LONGEST_LINE).removeprefix(codecs.BOM_UTF8).decode(errors="replace")
        key, *values = line.split() or ["#"]
        entries[key.upper()] = values
        if key.upper() == "DATA":
            fields = entries.get("FIELDS") or entries.get("COLUMNS", [])
            implied = {"COUNT": ["1"] * len(fields), "WIDTH": entries.get("POINTS", [])}
            entries = implied | entries | {"FIELDS": fields, "VERSION": ["0.7"]}
            entries["DATA"] = [each.lower() for each in values]
            entries["TYPE"] = [each.upper() for each in entries.get("TYPE", [])]
            return [" ".join([key, *values]) for key, values in entries.items()], number
    raise ValueError("its header has no DATA line")
