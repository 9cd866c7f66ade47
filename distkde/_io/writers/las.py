"""LAS and LAZ: the original points where there are any, with results as extra dimensions."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import laspy
import numpy as np
from laspy.point import dims
from pyproj import CRS

from distkde._errors import InputError
from distkde._files.locations import open_storage
from distkde._io.crs import horizontal_part
from distkde._io.globe import Globe
from distkde._io.readers.files import extension
from distkde._io.readers.fingerprints import file_fingerprint
from distkde._io.readers.las.extra_bytes import DOUBLE, HAS_NO_DATA, UNSIGNED_BYTE, ExtraField
from distkde._io.readers.las.reader import LasReader
from distkde._io.writers.columns import Exported, ExportedRows
from distkde._io.writers.las_records import Records
from distkde._log import log
from distkde._math.geometry import EARTH_RADIUS_KM, to_degrees, to_globe
from distkde._store.manifest import Source

_READ_POINTS = 200_000


def write_las(exported: Exported, path: Path, compress: bool, moved: Sequence[str]) -> None:
    first, records = next(exported.batches()), Records()
    points: Iterator[Any]
    if readers := _original_readers(exported, moved):
        header = _common_header(readers, records)
        fields = _with_results(_common_fields(readers), first)
        points = (_merged(*pair, header) for pair in _side_by_side(exported, readers))
    else:
        header = _new_header(exported, records)
        fields = _with_results([], first)
        points = _new_points(exported, header)
    for field in fields:
        field.add_to(header.point_format)
    records.add_fields(fields)
    header.vlrs.extend(records.unnamed())
    with laspy.open(path, mode="w", header=header, do_compress=compress) as writer:
        for record in points:
            writer.write_points(record)
    records.finish(path, has_extended_count=header.version.minor >= 4)


def _original_readers(exported: Exported, moved: Sequence[str]) -> list[LasReader]:
    """Return readers of the LAS files whose points the rows are, or none if they are not."""
    sources, is_las = exported.sources, lambda source: extension(source.name) in ("las", "laz")
    if sources and all(is_las(each) and not each.skipped for each in sources):
        if sources[0].fingerprint:
            return [LasReader(name, **exported.las_filters) for name in _locate(sources, moved)]
        readers = [LasReader(source.name, **exported.las_filters) for source in sources]
        if _hold_the_rows(readers, exported):
            return readers
    if sources and sources[0].fingerprint:
        return []
    if las := next(filter(is_las, sources or exported.inputs), None):
        log.info(
            f"The rows are not just those of {las.name} as it now is, so its fields are not kept"
        )
    return []


def _hold_the_rows(readers: Sequence[LasReader], exported: Exported) -> bool:
    """Return whether the files have the x and y of the rows, for want of a fingerprint."""
    if not all(open_storage(reader.name).exists("") for reader in readers):
        return False
    rows, radius, degrees = 0, exported.attrs.get("globe_radius", EARTH_RADIUS_KM), 1.0
    if exported.attrs["lonlat"] and (crs := readers[0].schema().crs):
        degrees = Globe.of(crs).angular_unit or 1.0
    for points, batch in _side_by_side(exported, readers):
        ours, theirs = batch.points[:, :2], np.column_stack([points.x, points.y])
        if exported.attrs["lonlat"]:
            ours, theirs = batch.points, to_globe(theirs * degrees, radius)
        if ours.shape != theirs.shape or (np.abs(ours - theirs) > 0).any():
            return False
        rows += len(points)
    return rows == sum(source.rows for source in exported.sources)


def _locate(sources: Sequence[Source], moved: Sequence[str]) -> list[str]:
    """Return the path of each source: its own, or that of a moved file with its content."""
    found = {file_fingerprint(path): path for path in moved}
    for source in sources:
        if source.content not in found:
            exists = open_storage(source.name).exists("")
            if not exists or file_fingerprint(source.name) != source.content:
                raise InputError(
                    f"the original fields are in {source.name}, which has "
                    f"{'changed' if exists else 'gone'} since the run. Give its new place with "
                    "--source, or export to another format."
                )
    return [found.get(source.content, source.name) for source in sources]


def _common_header(readers: Sequence[LasReader], records: Records) -> Any:
    headers = []
    for reader in readers:
        with reader.opened() as las:
            headers.append(las.header)
    first = headers[0]
    for reader, other in zip(readers, headers, strict=True):
        theirs, ours = other.point_format, first.point_format
        if theirs.dtype() != ours.dtype() or theirs != ours:
            raise InputError(
                f"{readers[0].name} and {reader.name} have different point formats, so one LAS "
                "file cannot keep the fields of both; export to Parquet, CSV or PLY"
            )
    header = _header_like(first)
    records.take_from(readers, headers, header)
    header.scales = np.min([each.scales for each in headers], axis=0)
    steps = (
        np.array([[each.scales, each.offsets - header.offsets] for each in headers]) / header.scales
    )
    if np.abs(steps - steps.round()).max() > 1e-3:
        log.info("The sources' scales or offsets differ, so coordinates move by up to half a step")
    return header


def _header_like(source: Any) -> Any:
    version, point_format = str(source.version), source.point_format.id
    # LAS 1.0 cannot be written, nor a point format that is newer than its file's version.
    if point_format not in dims.VERSION_TO_POINT_FMT.get(version, ()):
        version = dims.preferred_file_version_for_point_format(point_format)
    header = laspy.LasHeader(point_format=point_format, version=version)
    header.uuid, header.creation_date = source.uuid, source.creation_date
    header.offsets, header.gps_time_offset = source.offsets, getattr(source, "gps_time_offset", 0)
    if source.version.minor > 0:  # LAS 1.0 reserves these bytes.
        header.file_source_id = source.file_source_id
        header.global_encoding.value = source.global_encoding.value
    return header


def _common_fields(readers: Sequence[LasReader]) -> list[ExtraField]:
    fields = []
    for alike in zip(*(reader.extras or () for reader in readers), strict=True):
        field = alike[0]
        if len({each.no_data if each.has(HAS_NO_DATA) else None for each in alike}) > 1:
            log.info(f"The sources' no-data values for {field.name} differ, so none is declared")
            field = field.without(HAS_NO_DATA)
        fields.append(field)
    return fields


def _new_header(exported: Exported, records: Records) -> Any:
    header = laspy.LasHeader(point_format=6, version="1.4")
    header.global_encoding.wkt = True  # This point format requires it, CRS or none.
    if exported.attrs["lonlat"]:
        header.scales, header.offsets = np.array([1e-7, 1e-7, 1e-3]), np.zeros(3)
        records.add_crs(horizontal_part(CRS(exported.attrs.get("crs", "EPSG:4326"))).to_wkt())
        return header
    low, high = (np.pad(corner, (0, 3 - len(corner))) for corner in np.split(exported.box(), 2))
    scale = 10.0 ** math.ceil(math.log10(((high - low).max() or 1) / 2e9))
    header.scales, header.offsets = np.full(3, scale), np.round((low + high) / 2 / scale) * scale
    if crs := next((each.crs for each in exported.sources if each.crs), exported.attrs.get("crs")):
        records.add_crs(crs)
    return header


def _with_results(fields: Sequence[ExtraField], batch: ExportedRows) -> list[ExtraField]:
    # A source that is itself an export has its earlier results replaced; its weights are its own.
    held = {field.name for field in fields}
    if replaced := sorted(held & set(batch.results) - {"weight"}):
        log.info(f"The source's dimensions {', '.join(replaced)} are replaced by the new results")
    added = [name for name in batch.results if name not in held or name in replaced]
    return [field for field in fields if field.name not in replaced] + [
        ExtraField(name, UNSIGNED_BYTE if name in ("inside", "on_edge") else DOUBLE)
        for name in added
    ]


def _blank(batch: ExportedRows, header: Any) -> Any:
    record = laspy.ScaleAwarePointRecord.zeros(len(batch.points), header=header)
    for name, values in batch.results.items():
        is_float = record.array[name].dtype.kind == "f"
        record.array[name] = values if is_float else np.nan_to_num(values)
    return record


def _new_points(exported: Exported, header: Any) -> Iterator[Any]:
    for batch in map(ExportedRows.valid, exported.batches()):
        record, xyz = _blank(batch, header), exported.xyz(batch)
        if exported.attrs["lonlat"]:
            xyz = np.pad(to_degrees(xyz), ((0, 0), (0, 1)))
        record.x, record.y, record.z = xyz.T
        record.return_number[:] = record.number_of_returns[:] = 1
        yield record


def _side_by_side(
    exported: Exported, readers: Sequence[LasReader]
) -> Iterator[tuple[Any, ExportedRows]]:
    """Yield equally many of the readers' points and of the rows, until either run out."""
    files = _kept_points(readers)
    points: Any = ()
    for batch in exported.batches():
        while len(batch.points):
            if not len(points) and (points := next(files, None)) is None:
                return
            count = min(len(points), len(batch.points))
            yield points[:count], batch.take(slice(count))
            points, batch = points[count:], batch.take(slice(count, None))


def _kept_points(readers: Sequence[LasReader]) -> Iterator[Any]:
    for reader in readers:
        with reader.opened() as las:
            for points in las.chunk_iterator(_READ_POINTS):
                if len(kept := reader.kept(points)):
                    yield points[kept] if reader.is_filtered else points


def _merged(points: Any, batch: ExportedRows, header: Any) -> Any:
    record = _blank(batch, header)
    for name in points.array.dtype.names:
        if name not in batch.results or name == "weight":
            record.array[name] = points.array[name]
    if (points.scales != header.scales).any() or (points.offsets != header.offsets).any():
        try:
            record.x, record.y, record.z = (
                np.asarray(axis) for axis in (points.x, points.y, points.z)
            )
        except OverflowError:
            raise InputError(
                "the sources are too far apart for one LAS scale and offset; export to Parquet"
            ) from None
    return record
