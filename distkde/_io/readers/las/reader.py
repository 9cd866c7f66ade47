"""LAS, LAZ and COPC. Only the header's scale, offset, count and CRS are used, never its bounds."""

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import IO, Any

import laspy
import lazrs
import numpy as np

from distkde._io.readers.base import (
    WITHHELD,
    Reader,
    Rows,
    Schema,
    Span,
    as_columns,
    decoding,
    row_ranges,
)
from distkde._io.readers.las.extra_bytes import ExtraField, extra_fields
from distkde._io.readers.las.records import (
    EXTRA_BYTES,
    PROJECTION,
    Record,
    WithoutRecords,
    list_records,
)
from distkde._log import warn

_USUAL_CHUNK = 50_000


def _compression(header: Any) -> bytes:
    return header.vlrs.get("LasZipVlr")[0].record_data


@dataclass
class LasReader(Reader):
    classes: list[int] | None = None
    keep_withheld: bool = False
    returns: str | None = None
    fields: list[str] = field(default_factory=list)
    # Per chunk, its first point and first byte, if chunks vary in size as COPC's do.
    chunk_starts: np.ndarray | None = None
    # Both are found when the file is first opened, so that reading a span does not look again.
    records: list[Record] | None = None
    extras: list[ExtraField] | None = None

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """laspy's reader. Its header lists no records; those are in `records`."""
        with self.open() as file, decoding(self.name, "LAS or LAZ"):
            if self.records is None:
                self.records = list_records(file, self.size())
            with laspy.open(
                WithoutRecords(file, self.records),
                closefd=False,
                laz_backend=laspy.LazBackend.LazrsParallel,
                read_evlrs=False,
            ) as las:
                self._name_extra_bytes(file, las.header.point_format)
                file.seek(las.header.offset_to_point_data)
                yield las

    def _name_extra_bytes(self, file: IO[bytes], point_format: Any) -> None:
        size = point_format.num_extra_bytes
        point_format.dimensions = list(point_format.standard_dimensions)
        if self.extras is None:
            payloads = [
                each.payload(file) for each in self.records or () if each.kind == EXTRA_BYTES
            ]
            taken = [*point_format.dimension_names, *point_format.dtype().names]
            self.extras = extra_fields(payloads, size, taken)
        for extra in self.extras:
            extra.add_to(point_format)

    def projection_records(self) -> dict[int, bytes]:
        """By number. A later one holds, since an EVLR is how a file's CRS is amended in place."""
        with self.open() as file, decoding(self.name, "LAS or LAZ"):
            listed = [each for each in self.records or () if each.user == PROJECTION]
            payloads = [(each.number, each.payload(file)) for each in listed]
        return {number: data for number, data in payloads if data not in (b"", b"\0")}

    def schema(self) -> Schema:
        with self.opened() as las:
            header, count = las.header, las.header.point_count
            if not header.are_points_compressed:
                self.require_bytes(
                    header.offset_to_point_data + count * header.point_format.size, count
                )
                self._warn_of_uncounted(header)
            elif count and lazrs.LazVlr(_compression(header)).uses_variable_size_chunks():
                self._read_chunk_table(header)
            elif count:
                self._require_last_point(las)
        dimensions = header.point_format.dimensions
        self.fields = ["x", "y", "z", *(each.name for each in dimensions if each.num_elements == 1)]
        del self.fields[3:6]  # the unscaled X, Y and Z
        schema = Schema(
            len(self.fields), self.fields, count, left_out=WITHHELD * (not self.keep_withheld)
        )
        schema.axes = {0: 0, 1: 1, 2: 2}
        self._describe_crs(header, schema)
        return schema

    def _warn_of_uncounted(self, header: Any) -> None:
        later = (header.start_of_first_evlr, header.start_of_waveform_data_packet_record)
        start = header.offset_to_point_data
        end = min(each for each in (*later, self.size()) if each >= start)
        if (held := (end - start) // header.point_format.size) > header.point_count:
            warn(
                f"{self.name} has room for {held:,} points, but its header counts "
                f"{header.point_count:,}, and only those are read. If it is out of date, repair it."
            )

    def _read_chunk_table(self, header: Any) -> None:
        with self.open() as file:
            file.seek(header.offset_to_point_data)
            table = lazrs.read_chunk_table(file, lazrs.LazVlr(_compression(header)))
        self.chunk_starts = np.cumsum([(0, header.offset_to_point_data + 8), *table], axis=0)
        if (held := self.chunk_starts[-1, 0]) != header.point_count:
            raise EOFError(
                f"its header promises {header.point_count:,} points, and it holds {held:,}"
            )

    def _read_chunks(self, header: Any, span: Span) -> Any:
        """lazrs lands on the wrong point when it seeks among chunks of varying size."""
        assert self.chunk_starts is not None
        first, last = np.searchsorted(self.chunk_starts[:, 0], span)
        starts = self.chunk_starts[first : last + 1]
        with self.open() as file:
            file.seek(starts[0, 1])
            data = file.read(starts[-1, 1] - starts[0, 1])
        points = laspy.ScaleAwarePointRecord.zeros(span[1] - span[0], header=header)
        table = [(count, size) for count, size in np.diff(starts, axis=0).tolist()]
        lazrs.decompress_points_with_chunk_table(
            data, _compression(header), points.array.view(np.uint8), table
        )
        return points

    def _require_last_point(self, las: Any) -> None:
        count = las.header.point_count
        with decoding(f"{self.name}, whose header promises {count:,} points,", "LAZ"):
            las.seek(count - 1)
            if len(las.read_points(1)) != 1:
                raise EOFError("it holds fewer")

    def _describe_crs(self, header: Any, schema: Schema) -> None:
        if not (payloads := self.projection_records()):
            return
        from distkde._io.readers.las.reference import reference  # workers need no pyproj

        with decoding(self.name, "LAS or LAZ"):
            found = reference(self.name, payloads, header.global_encoding.wkt)
        schema.crs, schema.vertical_crs, schema.unit, schema.is_geographic, doubts = found
        for doubt in doubts:
            warn(doubt)

    def spans(self, schema: Schema, batch_rows: int) -> list[Span]:
        assert schema.rows is not None
        if self.chunk_starts is not None:
            starts = self.chunk_starts[:, 0]
            step = min(batch_rows, max(schema.rows // 4, _USUAL_CHUNK))
            firsts = starts[np.unique(starts // step, return_index=True)[1]].tolist()
            return list(itertools.pairwise(sorted({*firsts, schema.rows})))
        chunks = min(batch_rows // _USUAL_CHUNK, math.ceil(schema.rows / 4 / _USUAL_CHUNK))
        return row_ranges(schema.rows, chunks * _USUAL_CHUNK or batch_rows)

    @property
    def is_filtered(self) -> bool:
        return bool(self.classes or self.returns)

    def kept(self, points: Any) -> np.ndarray:
        is_kept = np.ones(len(points), bool)
        if self.classes:
            is_kept &= np.isin(np.asarray(points.classification), self.classes)
        # Writers that know nothing of returns leave both numbers at 0: a pulse's only return.
        if self.returns == "first":
            is_kept &= np.asarray(points.return_number) <= 1
        elif self.returns == "last":
            is_kept &= np.asarray(points.return_number) >= np.asarray(points.number_of_returns)
        return np.flatnonzero(is_kept)

    def rows_in(self, span: Span) -> int | None:
        return None if self.is_filtered else super().rows_in(span)

    def read(self, span: Span, columns: list[int], batch_rows: int) -> Iterator[Rows]:
        start, stop = span
        with self.opened() as las:
            if self.chunk_starts is None:
                las.seek(start)
                points = las.read_points(stop - start)
            else:
                points = self._read_chunks(las.header, span)
            if len(points) != stop - start:
                raise EOFError(f"it ends at point {start + len(points):,}")
        kept = self.kept(points)
        values = as_columns([np.asarray(points[self.fields[index]]) for index in columns])
        yield Rows(
            values[kept] if self.is_filtered else values,
            lambda at: f"row {start + kept[at]}",
            None if self.keep_withheld else np.asarray(points.withheld, bool)[kept],
        )
