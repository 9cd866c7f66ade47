"""The Point Cloud Library's PCD: ASCII, binary, or compressed."""

import codecs
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from distkde._errors import InputError
from distkde._extras import require
from distkde._io.readers.arrays import array_schema
from distkde._io.readers.base import Rows, Schema, Span, decoding, row_ranges
from distkde._io.readers.records import RecordReader
from distkde._io.readers.text.layout import LONGEST_LINE
from distkde._io.readers.text.reader import TextReader

_MOST_HEADER_LINES = 200
_MOST_FIELDS = 2**16


@dataclass
class PcdReader(RecordReader):
    """It reads an organised cloud as an image, in which NaN marks a pixel with no return."""

    header: Any = None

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
            if not {"x", "y"} <= set(map(str.lower, header.fields)):
                raise InputError(
                    f"{self.name} has no fields x and y, but {', '.join(header.fields)}"
                )
            self.dtype, count = header.build_dtype(), header.points
            schema = array_schema((count,), self.dtype, self.name)
            if header.data.value == "ascii":
                schema = self.text_schema(TextReader(self.name), lines, count, is_last=True)
            elif header.data.value == "binary":
                self.require_rows(self.offset, count, self.dtype.itemsize, is_last=True)
        schema.left_out = "pixels with no return" * (header.height > 1)
        return schema

    def spans(self, schema: Schema, batch_rows: int) -> list[Span]:
        """Return the spans. Compressed points have one, since they are unpacked as a whole."""
        is_binary = self.header.data.value == "binary"
        step = batch_rows if is_binary else self.header.points
        return super().spans(schema, step) if schema.rows else []

    def read(self, span: Span, columns: list[int], batch_rows: int) -> Iterator[Rows]:
        for rows in super().read(span, columns, batch_rows):
            is_missed = np.isnan(rows.values[:, 0])
            yield rows._replace(left_out=is_missed) if self.header.height > 1 else rows

    def records(self, file: IO[bytes], span: Span, batch_rows: int) -> Iterator[np.ndarray]:
        """Yield the records. If they are compressed, they hold one field after another."""
        import lzf

        if self.header.data.value == "binary":
            return super().records(file, span, batch_rows)
        (packed, unpacked), count = struct.unpack("<II", file.read(8)), self.header.points
        if unpacked != count * self.dtype.itemsize or packed > self.size():
            raise ValueError(f"it promises {count:,} points in {packed:,} bytes, which it lacks")
        data = np.frombuffer(lzf.decompress(file.read(packed), unpacked), np.uint8, unpacked)
        # pypcd4 would part the values of a field that has several.
        sizes = np.multiply(self.header.size, self.header.count)
        fields = np.split(data, count * np.cumsum(sizes)[:-1])
        points = np.hstack([each.reshape(count, -1) for each in fields]).view(self.dtype)[:, 0]
        return (points[start:stop] for start, stop in row_ranges(count, batch_rows))


def _read_header(file: IO[bytes]) -> tuple[list[str], int]:
    """Return the header's entries, with those that older versions leave out, and its lines."""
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
