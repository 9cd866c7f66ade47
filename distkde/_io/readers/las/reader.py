"""LAS, LAZ and COPC. Only the header's scale, offset, count and CRS are used, never its bounds."""

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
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
    surplus_error,
)
from distkde._io.readers.las.extra_bytes import ExtraField, extra_fields
from distkde._io.readers.las.records import (
    EXTRA_BYTES,
    PROJECTION,
    Record,
    WithoutRecords,
    list_records,
)

_USUAL_CHUNK = 50_000
_DECODER_LOOKAHEAD = 8  # A chunk that decodes without so many last bytes holds further points.


def _compression(header: Any) -> bytes:
    return header.vlrs.get("LasZipVlr")[0].record_data


def _points_in(chunk: bytes, expected: int, header: Any) -> int:
    """Return how many points a chunk holds. If that is not as expected, it may be off."""
    size = header.point_format.size
    if len(chunk) < size:  # An empty file may have an empty chunk.
        return 0
    if header.point_format.id > 5:  # These chunks state their count after their first point.
        return int.from_bytes(chunk[size : size + 4], "little")
    for data, count in ((chunk[:-_DECODER_LOOKAHEAD], expected + 1), (chunk, expected)):
        with suppress(lazrs.LazrsError):
            _decompressed(data, [(expected, len(data))], header)
            return count
    return expected - 1


def _decompressed(data: bytes, table: list[tuple[int, int]], header: Any) -> Any:
    """Return the points of some chunks. `table` has the points and the bytes of each."""
    points = laspy.ScaleAwarePointRecord.zeros(sum(count for count, _ in table), header=header)
    lazrs.decompress_points_with_chunk_table(
        data, _compression(header), points.array.view(np.uint8), table
    )
    return points


@dataclass
class LasReader(Reader):
    classes: list[int] | None = None
    keep_withheld: bool | None = None
    returns: str | None = None
    fields: list[str] = field(default_factory=list)
    # A row has the first point and the first byte of a chunk of LAZ. The last row has the end.
    chunk_starts: np.ndarray | None = None
    # Both are found when the file is first opened, so that reading a span does not look again.
    records: list[Record] | None = None
    extras: list[ExtraField] | None = None

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """Give laspy's reader. Its header lists no records; those are in `records`."""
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

    def schema(self) -> Schema:
        with self.opened() as las:
            header, count = las.header, las.header.point_count
            if header.are_points_compressed:
                self._list_chunks(header)
            else:
                start, size = header.offset_to_point_data, header.point_format.size
                later = (header.start_of_first_evlr, header.start_of_waveform_data_packet_record)
                is_last = not any(start <= each < start + (count + 1) * size for each in later)
                self.require_rows(start, count, size, is_last)
        dimensions = header.point_format.dimensions
        self.fields = ["x", "y", "z", *(each.name for each in dimensions if each.num_elements == 1)]
        del self.fields[3:6]  # These are the unscaled X, Y and Z.
        schema = Schema(
            len(self.fields), self.fields, count, left_out=WITHHELD * (not self.keep_withheld)
        )
        schema.axes = {0: 0, 1: 1, 2: 2}
        self._describe_crs(header, schema)
        return schema

    def _list_chunks(self, header: Any) -> None:
        """Find where the chunks of LAZ start, and check that they hold the header's count."""
        layout, count = lazrs.LazVlr(_compression(header)), header.point_count
        with self.open() as file:
            file.seek(header.offset_to_point_data)
            table = lazrs.read_chunk_table(file, layout)
            starts = np.cumsum([(0, header.offset_to_point_data + 8), *table], axis=0)
            if table and not layout.uses_variable_size_chunks():  # The table lists a full chunk.
                file.seek(starts[-2, 1])
                left = int(np.clip(count - starts[-2, 0], 1, layout.chunk_size()))
                starts[-1, 0] = starts[-2, 0] + _points_in(file.read(table[-1][1]), left, header)
        if starts[-1, 0] > count:
            raise surplus_error(self.name, count)
        if starts[-1, 0] < count:
            raise EOFError(f"its header promises {count:,} points, and it holds fewer")
        self.chunk_starts = starts

    def _read_chunks(self, header: Any, span: Span) -> Any:
        """Return the points of a span. lazrs would seek wrongly among chunks of varying size."""
        assert self.chunk_starts is not None
        first, last = np.searchsorted(self.chunk_starts[:, 0], span)
        starts = self.chunk_starts[first : last + 1]
        with self.open() as file:
            file.seek(starts[0, 1])
            data = file.read(starts[-1, 1] - starts[0, 1])
        return _decompressed(data, list(map(tuple, np.diff(starts, axis=0).tolist())), header)

    def _describe_crs(self, header: Any, schema: Schema) -> None:
        """Read the CRS. Of two records the later holds, since a CRS is amended by adding one."""
        listed = [each for each in self.records or () if each.user == PROJECTION]
        with self.open() as file, decoding(self.name, "LAS or LAZ"):
            payloads = {
                e.number: data for e in listed if (data := e.payload(file)) not in (b"", b"\0")
            }
            if payloads:  # Only then is pyproj imported.
                from distkde._io.readers.las.reference import describe_crs

                describe_crs(schema, self.name, payloads, header.global_encoding.wkt)

    def spans(self, schema: Schema, batch_rows: int) -> list[Span]:
        """Return ranges of points. Those of LAZ are whole chunks."""
        rows = schema.rows or 0
        chunks = min(batch_rows // _USUAL_CHUNK, math.ceil(rows / 4 / _USUAL_CHUNK))
        step = chunks * _USUAL_CHUNK or batch_rows
        if self.chunk_starts is None:
            return row_ranges(rows, step)
        starts = self.chunk_starts[:, 0]
        firsts = starts[np.unique(starts // step, return_index=True)[1]].tolist()
        return list(itertools.pairwise(sorted({*firsts, rows})))

    @property
    def is_filtered(self) -> bool:
        return bool(self.classes or self.returns)

    def kept(self, points: Any) -> np.ndarray:
        """Return the positions of the points that are of the chosen classes and returns."""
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
