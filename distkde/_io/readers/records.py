"""Files in which a header is followed by one record for each point, as in PLY and PCD."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from distkde._io.readers.arrays import array_schema, pick_columns
from distkde._io.readers.base import Reader, Rows, Schema, Span, decoding
from distkde._io.readers.files import extension
from distkde._io.readers.text.layout import Layout
from distkde._io.readers.text.reader import TextReader


@dataclass
class RecordReader(Reader):
    dtype: Any = None
    offset: int = 0  # The records start at this byte.
    text: TextReader | None = None  # It reads the records, if they are text.

    def text_schema(self, text: TextReader, lines: int, count: int, is_last: bool) -> Schema:
        """Return the schema of `count` records of text, which follow so many `lines`."""
        schema = array_schema((count,), self.dtype, self.name)
        text.layout = Layout(
            "utf-8", None, ".", schema.width, lines, most_rows=count, ends_with_its_rows=is_last
        )
        self.text, self.is_streamed, schema.single_precision = text, True, ()
        return schema

    def read(self, span: Span, columns: list[int], batch_rows: int) -> Iterator[Rows]:
        if self.text:
            yield from self.text.read(span, columns, batch_rows)
            return
        row = span[0]
        with self.open() as file, decoding(self.name, extension(self.name).upper()):
            file.seek(self.offset + row * self.dtype.itemsize)
            for records in self.records(file, span, batch_rows):
                yield self.numbered(pick_columns(records, columns), row)
                row += len(records)

    def records(self, file: IO[bytes], span: Span, batch_rows: int) -> Iterator[np.ndarray]:
        """Yield the binary records of a span, from a file that stands at the first of them."""
        count = span[1] - span[0]
        yield np.frombuffer(file.read(count * self.dtype.itemsize), self.dtype, count)
