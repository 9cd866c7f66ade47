"""Parquet and GeoParquet, a few row groups at a time."""

import itertools
import json
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow.parquet as pq

from distkde._errors import InputError
from distkde._io.readers import features
from distkde._io.readers.base import Reader, Rows, Schema, Span, as_columns, decoding
from distkde._io.readers.columns import role


@dataclass
class ParquetReader(Reader):
    fields: list[str] = field(default_factory=list)
    group_starts: list[int] = field(default_factory=list)  # in rows, and then the end
    geometry: str | None = None  # the field whose coordinates follow the others as columns

    def schema(self) -> Schema:
        with self.open() as file, decoding(self.name, "Parquet"):
            parquet = pq.ParquetFile(file)
            stored = parquet.schema_arrow
            index = (stored.pandas_metadata or {}).get("index_columns", [])
            fields = [each for each in stored if each.name not in index or role(each.name)]
            self.fields = [each.name for each in fields]
            groups = map(parquet.metadata.row_group, range(parquet.num_row_groups))
            self.group_starts = [0, *itertools.accumulate(each.num_rows for each in groups)]
            schema = features.table_schema(fields, parquet.metadata.num_rows)
            if (geo := (parquet.metadata.metadata or {}).get(b"geo")) and schema.rows:
                return self._with_geometry(schema, parquet, json.loads(geo))
            return schema

    def _with_geometry(self, schema: Schema, parquet: Any, geo: dict[str, Any]) -> Schema:
        """Columns that are named as coordinates stay those, as in any other Parquet file."""
        column, roles = geo["primary_column"], [role(name) for name in self.fields]
        crs = geo["columns"][column].get("crs", "OGC:CRS84")
        head = next(parquet.iter_batches(features.HEAD_ROWS, use_threads=False))
        pairs = (("x", "y"), ("easting", "northing"), ("lon", "lat"))
        named = next((pair for pair in pairs if set(pair) <= set(roles)), ())
        try:
            places = features.one_point_each(head.column(column), self.name, 0)
        except InputError:
            if named:
                return schema
            raise
        own = [features.as_floats(head, self.fields[roles.index(each)]) for each in named]
        located = replace(schema)
        if named and np.array_equal(as_columns(own), places[:, :2], equal_nan=True):
            features.add_crs(located, places, crs, self.name)
            return schema if located.contradiction else located
        if named and named != ("lon", "lat"):
            return schema
        self.geometry = column
        features.add_geometry(located, places, crs, self.name)
        return schema if named and located.is_geographic else located

    def spans(self, schema: Schema, batch_rows: int) -> list[Span]:
        """Ranges of row groups."""
        groups = len(self.group_starts) - 1
        step = max(1, batch_rows * groups // max(schema.rows or 0, 1))
        return [(first, min(first + step, groups)) for first in range(0, groups, step)]

    def rows_in(self, span: Span) -> int | None:
        return self.group_starts[span[1]] - self.group_starts[span[0]]

    def read(self, span: Span, columns: list[int], batch_rows: int) -> Iterator[Rows]:
        names = [self.fields[index] for index in columns if index < len(self.fields)]
        has_geometry = len(names) < len(columns)
        names += [str(self.geometry)] * has_geometry
        with self.open() as file, decoding(self.name, "Parquet"):
            parquet = pq.ParquetFile(file, buffer_size=2**20, pre_buffer=False)
            row = self.group_starts[span[0]]
            for batch in parquet.iter_batches(batch_rows, range(*span), names, use_threads=False):
                places = None
                if has_geometry:
                    places = features.one_point_each(batch.column(self.geometry), self.name, row)
                yield self.numbered(features.pick(batch, self.fields, places, columns), row)
                row += len(batch)
            if row != self.group_starts[span[1]]:
                raise EOFError("it does not hold the rows that its metadata promises")
