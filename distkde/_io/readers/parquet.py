"""Parquet and GeoParquet, a few row groups at a time."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow.parquet as pq

from distkde._errors import InputError
from distkde._io.readers import features
from distkde._io.readers.axis_names import axis_pairs, height_rank
from distkde._io.readers.base import Reader, Rows, Schema, Span, decoding, numbered_as
from distkde._io.readers.geoparquet import GeometryColumn, geometry_column
from distkde._math.jit import Floats, Ints


@dataclass
class ParquetReader(Reader):
    fields: list[str] = field(default_factory=list)
    group_starts: list[int] = field(default_factory=list)  # The last is the count of rows.
    geometry: GeometryColumn | None = None  # Its coordinates follow the fields as columns.

    def schema(self) -> Schema:
        with self.open() as file, decoding(self.name, "Parquet"):
            parquet = pq.ParquetFile(file)
            fields = list(
                map(parquet.schema_arrow.field, features.without_index(parquet.schema_arrow))
            )
            self.fields = [each.name for each in fields]
            groups = map(parquet.metadata.row_group, range(parquet.num_row_groups))
            self.group_starts = [0, *itertools.accumulate(each.num_rows for each in groups)]
            schema = features.table_schema(fields, parquet.metadata.num_rows)
            if schema.rows and (column := geometry_column(parquet)):
                return self._with_geometry(schema, parquet, column)
            return schema

    def _with_geometry(self, schema: Schema, parquet: Any, column: GeometryColumn) -> Schema:
        """Return the schema with its geometry. Columns named x and y stay the coordinates."""
        head = next(parquet.iter_batches(features.HEAD_ROWS, use_threads=False))
        named = next((each for each in axis_pairs(self.fields) if each.is_plain), None)
        try:
            places, owners = self._points(head, column, 0)
        except InputError:
            if named:
                return schema
            raise
        located = replace(schema, axes={})
        features.find_copies(located, head.take(owners), places)
        if named and [located.axes.get(at) for at in (named.east, named.north)] == [0, 1]:
            # A height beside them is in their unit.
            heights = {
                at: 2 for at, each in enumerate(self.fields) if height_rank(each) is not None
            }
            located.axes = heights | located.axes
            features.add_crs(located, places, column.crs, self.name)
            return schema if located.contradiction else located
        if named and not named.is_degrees:
            east, north = self.fields[named.east], self.fields[named.north]
            return replace(schema, doubt=f"its columns {east} and {north} differ from its geometry")
        features.add_geometry(located, places, column.crs, self.name)
        if named and located.is_geographic:
            return schema
        self.geometry = column
        return located

    def _points(self, batch: Any, column: GeometryColumn, first_row: int) -> tuple[Floats, Ints]:
        shapes = batch.column(column.name)
        places, owners = features.points_of(shapes, self.name, first_row, column.are_multipoints)
        if column.are_single and len(places) > len(batch):
            raise ValueError("it declares single points, and holds multipoints")
        return places, owners

    def use_columns(self, columns: list[int]) -> None:
        if max(columns) < len(self.fields):
            self.geometry = None

    def spans(self, schema: Schema, batch_rows: int) -> list[Span]:
        """Return ranges of row groups."""
        groups = len(self.group_starts) - 1
        step = max(1, batch_rows * groups // max(schema.rows or 0, 1))
        return [(first, min(first + step, groups)) for first in range(0, groups, step)]

    def rows_in(self, span: Span) -> int | None:
        if self.geometry and not self.geometry.are_single:
            return None
        return self.group_starts[span[1]] - self.group_starts[span[0]]

    def read(self, span: Span, columns: list[int], batch_rows: int) -> Iterator[Rows]:
        names = [self.fields[index] for index in columns if index < len(self.fields)]
        names += [self.geometry.name] if self.geometry else []
        with self.open() as file, decoding(self.name, "Parquet"):
            parquet = pq.ParquetFile(file, buffer_size=2**20, pre_buffer=False)
            row = self.group_starts[span[0]]
            for batch in parquet.iter_batches(batch_rows, range(*span), names, use_threads=False):
                if self.geometry:
                    places, owners = self._points(batch, self.geometry, row)
                    values = features.pick(
                        batch.take(owners), self.fields, places, columns, self.codes
                    )
                    yield numbered_as(values, "row", row + owners)
                else:
                    values = features.pick(batch, self.fields, None, columns, self.codes)
                    yield self.numbered(values, row)
                row += len(batch)
            if row != self.group_starts[span[1]]:
                raise EOFError("it does not hold the rows that its metadata promises")
