"""Parquet, a few row groups at a time."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distkde._io.readers.base import Reader, Rows, Schema, Span, as_columns, decoding
from distkde._io.readers.columns import role


@dataclass
class ParquetReader(Reader):
    fields: list[str] = field(default_factory=list)
    group_starts: list[int] = field(default_factory=list)  # in rows, and then the end

    def schema(self) -> Schema:
        with self.open() as file, decoding(self.name, "Parquet"):
            parquet = pq.ParquetFile(file)
            stored = parquet.schema_arrow
            index = (stored.pandas_metadata or {}).get("index_columns", [])
            fields = [each for each in stored if each.name not in index or role(each.name)]
            self.fields = [each.name for each in fields]
            groups = map(parquet.metadata.row_group, range(parquet.num_row_groups))
            self.group_starts = [0, *itertools.accumulate(each.num_rows for each in groups)]
            kinds = (pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal)
            return Schema(
                len(fields),
                self.fields,
                parquet.metadata.num_rows,
                is_numeric=[any(kind(each.type) for kind in kinds) for each in fields],
                single_precision=[i for i, each in enumerate(fields) if each.type == pa.float32()],
            )

    def spans(self, schema: Schema, batch_rows: int) -> list[Span]:
        """Ranges of row groups."""
        groups = len(self.group_starts) - 1
        step = max(1, batch_rows * groups // max(schema.rows or 0, 1))
        return [(first, min(first + step, groups)) for first in range(0, groups, step)]

    def rows_in(self, span: Span) -> int | None:
        return self.group_starts[span[1]] - self.group_starts[span[0]]

    def read(self, span: Span, columns: list[int], batch_rows: int) -> Iterator[Rows]:
        names = [self.fields[index] for index in columns]
        with self.open() as file, decoding(self.name, "Parquet"):
            parquet = pq.ParquetFile(file, buffer_size=2**20, pre_buffer=False)
            row = self.group_starts[span[0]]
            for batch in parquet.iter_batches(batch_rows, range(*span), names, use_threads=False):
                floats = [batch.column(name).cast(pa.float64(), safe=False) for name in names]
                yield self.numbered(as_columns([np.asarray(each) for each in floats]), row)
                row += len(batch)
            if row != self.group_starts[span[1]]:
                raise EOFError("it does not hold the rows that its metadata promises")
