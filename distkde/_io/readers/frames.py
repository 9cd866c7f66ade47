"""Frames of pandas, GeoPandas, Polars, Arrow and Dask, and xarray's Datasets, all read by name."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from distkde._errors import InputError
from distkde._io.readers import features
from distkde._io.readers.arrays import ArrayReader, as_array
from distkde._io.readers.base import Reader, Rows, Schema, Span, as_columns
from distkde._math.jit import Floats

# The index of a longer Dask frame is not brought to the client.
_MOST_INDEXED_ROWS = 2**24


@dataclass
class FrameReader(Reader):
    table: Any  # It is Arrow's, with a row for each point.
    places: Floats | None = None  # They come from a geometry, and follow the table's columns.
    crs: Any = None

    def schema(self) -> Schema:
        rows = len(self.table if self.places is None else self.places)
        schema = _schema(self.table, rows)
        if self.places is not None:
            head = self.places[: features.HEAD_ROWS]
            features.add_geometry(schema, head, self.crs, self.name)
            features.find_copies(schema, self.table[: len(head)], head)
        return schema

    def read(self, span: Span, columns: list[int], batch_rows: int) -> Iterator[Rows]:
        rows, names = slice(*span), self.table.column_names
        places = None if self.places is None else self.places[rows]
        positions = list(range(len(names)))  # Names may be repeated.
        yield self.numbered(
            features.pick(self.table[rows], positions, places, columns, self.codes), span[0]
        )


@dataclass
class DaskFrameReader(ArrayReader):
    """Its array holds all the frame's columns as floats, with NaN for text."""

    empty: Any = None  # This is a table of the frame's columns, with no rows.

    def schema(self) -> Schema:
        return _schema(self.empty, len(self.array))


def open_frame(frame: Any, name: str, wanted: Sequence[Any]) -> tuple[Reader, Any]:
    """Return a reader and the frame's index, if it has one.

    A level of the index is also a column if its name is `wanted`.
    """
    if hasattr(type(frame), "data_vars"):
        frame = _of_dataset(frame, name)
    elif hasattr(type(frame), "sink_parquet"):  # It is a lazy frame of Polars.
        frame = frame.collect()
    if hasattr(type(frame), "map_partitions"):
        floats = frame.map_partitions(_as_floats, meta=np.empty((0, len(frame.columns))))
        reader = DaskFrameReader(name, as_array(floats, name), _as_table(frame._meta))
        return reader, frame.index.compute() if len(reader.array) <= _MOST_INDEXED_ROWS else None
    if not isinstance(frame, pd.DataFrame):
        table = pa.table(frame)
        return FrameReader(name, table.select(features.without_index(table.schema))), None
    index = frame.index
    if levels := [each for each in index.names if each in wanted and each not in frame.columns]:
        frame = frame.reset_index(levels)
    if (geometry := getattr(frame, "active_geometry_name", None)) not in frame.columns:
        return FrameReader(name, _as_table(frame)), index
    places, owners = features.places_of(frame.geometry.to_numpy(), name, 0)
    table = _as_table(frame.drop(columns=geometry).iloc[owners])
    return FrameReader(name, table, places, frame.crs), index[owners]


def _of_dataset(dataset: Any, name: str) -> pd.DataFrame:
    shapes = {frozenset(each.dims) for each in dataset.data_vars.values()} - {frozenset()}
    if len(shapes) > 1:
        raise InputError(
            f"the variables of {name} have different dimensions, so it is not a cloud. "
            "Select those that form a table; of a result, pass 'points' or its store's path."
        )
    return dataset.drop_vars([n for n, v in dataset.variables.items() if not v.dims]).to_dataframe()


def _schema(table: Any, rows: int) -> Schema:
    schema = replace(features.table_schema(list(table.schema), rows), is_frame=True)
    is_bare = schema.width and schema.names == list(map(str, range(schema.width)))
    return replace(schema, names=None, convention="array") if is_bare else schema


def _as_table(frame: pd.DataFrame) -> Any:
    return pa.table([_as_column(each) for _, each in frame.items()], list(map(str, frame.columns)))


def _as_column(series: pd.Series) -> Any:
    """Return a column as Arrow's. If Arrow does not know its objects, it is text with no values."""
    if isinstance(series.dtype, pd.CategoricalDtype) and series.cat.categories.dtype.kind in "fiu":
        series = series.astype(float)
    try:
        return pa.array(series)
    except (pa.ArrowException, TypeError, ValueError):
        is_numeric = series.dtype.kind in "fiu"  # It may be big-endian, sparse or very long.
        return (
            pa.array(series.to_numpy(float)) if is_numeric else pa.nulls(len(series), pa.string())
        )


def _as_floats(frame: pd.DataFrame) -> Floats:
    table, text = _as_table(frame), np.full(len(frame), np.nan)
    is_numeric = _schema(table, len(frame)).is_numeric or ()
    return as_columns(
        [features.as_floats(table, at) if n else text for at, n in enumerate(is_numeric)]
    )
