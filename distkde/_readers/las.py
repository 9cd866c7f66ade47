"""LAS, LAZ and COPC. Only the header's scale, offset, count and CRS are used, never its bounds."""

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import laspy
import lazrs
import numpy as np

from distkde._errors import InputError
from distkde._log import warn
from distkde._readers.base import Part, Reader, Rows, Schema, as_columns, decoding, row_ranges

_USUAL_CHUNK = 50_000
_UNITS = {"metre": "m", "meter": "m", "foot": "ft", "us survey foot": "ft"}
_MODEL_TYPE_KEY, _GEOGRAPHIC_MODEL = 1024, 2


def _compression(header: Any) -> bytes:
    return header.vlrs.get("LasZipVlr")[0].record_data


@dataclass
class LasReader(Reader):
    classes: list[int] | None = None
    fields: list[str] = field(default_factory=list)
    # Per chunk, its first point and first byte, if chunks vary in size as COPC's do.
    chunk_starts: np.ndarray | None = None

    @contextmanager
    def opened(self) -> Iterator[Any]:
        with self.open() as file, decoding(self.name, "LAS or LAZ"):
            self._check_record_count(file.read(104))
            file.seek(0)
            with laspy.open(file, closefd=False, laz_backend=laspy.LazBackend.LazrsParallel) as las:
                yield las

    def _check_record_count(self, header: bytes) -> None:
        """laspy would try to read billions of variable-length records if told to."""
        points_start, records = (int.from_bytes(header[at : at + 4], "little") for at in (96, 100))
        if header[:4] == b"LASF" and (54 * records > points_start or points_start > self.size()):
            raise InputError(f"{self.name} is cut off (truncated), or its header is damaged")

    def schema(self) -> Schema:
        with self.opened() as las:
            header, count = las.header, las.header.point_count
            if not header.are_points_compressed:
                self.require_bytes(
                    header.offset_to_point_data + count * header.point_format.size, count
                )
            elif count and lazrs.LazVlr(_compression(header)).uses_variable_size_chunks():
                self._read_chunk_table(header)
            elif count:
                self._require_last_point(las)
        dimensions = header.point_format.dimensions
        self.fields = ["x", "y", "z", *(each.name for each in dimensions if each.num_elements == 1)]
        del self.fields[3:6]  # the unscaled X, Y and Z
        schema = Schema(len(self.fields), self.fields, count)
        self._describe_crs(header, schema)
        return schema

    def _read_chunk_table(self, header: Any) -> None:
        with self.open() as file:
            file.seek(header.offset_to_point_data)
            table = lazrs.read_chunk_table(file, lazrs.LazVlr(_compression(header)))
        self.chunk_starts = np.cumsum([(0, header.offset_to_point_data + 8), *table], axis=0)
        if (held := self.chunk_starts[-1, 0]) != header.point_count:
            raise EOFError(
                f"its header promises {header.point_count:,} points, and it holds {held:,}"
            )

    def _read_chunks(self, header: Any, part: Part) -> Any:
        """lazrs lands on the wrong point when it seeks among chunks of varying size."""
        assert self.chunk_starts is not None
        first, last = np.searchsorted(self.chunk_starts[:, 0], part)
        starts = self.chunk_starts[first : last + 1]
        with self.open() as file:
            file.seek(starts[0, 1])
            data = file.read(starts[-1, 1] - starts[0, 1])
        points = laspy.ScaleAwarePointRecord.zeros(part[1] - part[0], header=header)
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
        schema.is_geographic = any(
            (key.id, key.value_offset) == (_MODEL_TYPE_KEY, _GEOGRAPHIC_MODEL)
            for record in header.vlrs.get("GeoKeyDirectoryVlr")
            for key in record.geo_keys
        )
        try:
            crs = header.parse_crs()
        except Exception as error:
            warn(f"the CRS of {self.name} cannot be understood, and is ignored: {error!s:.200}")
            return
        if crs is None:
            return
        # A custom projection in GeoTIFF keys parses as the geographic CRS beneath it.
        has_keys, has_text = (
            header.vlrs.get(kind) for kind in ("GeoKeyDirectoryVlr", "WktCoordinateSystemVlr")
        )
        if crs.is_geographic and has_keys and not has_text and not schema.is_geographic:
            return
        schema.crs, schema.is_geographic = crs.srs, crs.is_geographic
        units = [axis.unit_name for axis in crs.axis_info]
        schema.unit = _UNITS.get(units[0].lower()) if units else None
        if schema.unit and len({_UNITS.get(unit.lower()) for unit in units}) > 1:
            warn(
                f"{self.name} has x and y in {units[0]} but z in {units[-1]}; distances mix the two"
            )

    def parts(self, schema: Schema, batch_rows: int) -> list[Part]:
        assert schema.rows is not None
        if self.chunk_starts is not None:
            starts = self.chunk_starts[:, 0]
            step = min(batch_rows, max(schema.rows // 4, _USUAL_CHUNK))
            firsts = starts[np.unique(starts // step, return_index=True)[1]].tolist()
            return list(itertools.pairwise(sorted({*firsts, schema.rows})))
        chunks = min(batch_rows // _USUAL_CHUNK, math.ceil(schema.rows / 4 / _USUAL_CHUNK))
        return row_ranges(schema.rows, chunks * _USUAL_CHUNK or batch_rows)

    def kept(self, points: Any) -> np.ndarray:
        if self.classes is None:
            return np.arange(len(points))
        return np.flatnonzero(np.isin(np.asarray(points.classification), self.classes))

    def rows_in(self, part: Part) -> int | None:
        return None if self.classes else super().rows_in(part)

    def read(self, part: Part, columns: list[int], batch_rows: int) -> Iterator[Rows]:
        start, stop = part
        with self.opened() as las:
            if self.chunk_starts is None:
                las.seek(start)
                points = las.read_points(stop - start)
            else:
                points = self._read_chunks(las.header, part)
            if len(points) != stop - start:
                raise EOFError(f"it ends at point {start + len(points):,}")
        kept = self.kept(points)
        values = as_columns([np.asarray(points[self.fields[index]]) for index in columns])
        yield Rows(
            values if self.classes is None else values[kept], lambda at: f"row {start + kept[at]}"
        )
