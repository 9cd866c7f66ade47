"""The header text and variable-length records of an export, which laspy would garble or refuse."""

import struct
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import laspy
from pyproj import CRS
from pyproj.exceptions import CRSError

from distkde._errors import InputError
from distkde._io.crs import same_horizontal
from distkde._io.readers.base import decoding
from distkde._io.readers.las import records as layout
from distkde._io.readers.las.extra_bytes import ExtraField, fitted
from distkde._io.readers.las.reader import LasReader
from distkde._io.readers.las.records import Record
from distkde._io.readers.las.reference import WKT
from distkde._log import log

_COPY_BYTES = 1 << 24
_LONGEST_SHORT = 65535
_TEXT_AT, _TEXT_BYTES = 26, 64  # These bytes name the system and the software.
_KEY_RECORDS = (34735, 34736, 34737)
# These describe the source's own layout: its COPC tree, its chunks and its spatial index.
_STALE_USERS = (b"copc", b"laszip encoded")
_SPATIAL_INDEX = (b"LAStools", 30)


class Held(NamedTuple):
    user: bytes
    number: int
    description: bytes
    payload: bytes


class Records:
    """Short records are held whole. Extended ones may be huge, and are copied from their source."""

    def __init__(self) -> None:
        self.text = b""
        self.short: list[Held] = []
        self.extended: list[tuple[LasReader, Record]] = []

    def take_from(self, readers: Sequence[LasReader], headers: Sequence[Any], header: Any) -> None:
        first = readers[0]
        with first.open() as file:
            file.seek(_TEXT_AT)
            self.text = file.read(_TEXT_BYTES)
        rewritten = (layout.EXTRA_BYTES, layout.WAVEFORMS, _SPATIAL_INDEX)
        self._take(
            first,
            [
                each
                for each in first.records or ()
                if each.user not in (*_STALE_USERS, layout.PROJECTION)
                and each.kind not in rewritten
            ],
        )
        self._take_crs(readers, headers, header)
        self._take_waveforms(readers, headers[0], header)

    def _take(self, reader: LasReader, records: Sequence[Record]) -> None:
        self.extended += [(reader, each) for each in records if each.is_extended]
        with reader.open() as file:
            self.short += [
                Held(*each.kind, each.description, each.payload(file))
                for each in records
                if not each.is_extended
            ]

    def _take_crs(self, readers: Sequence[LasReader], headers: Sequence[Any], header: Any) -> None:
        """Take the CRS of the first source that has one, which the others were taken to share."""
        stated = [reader.schema().crs for reader in readers]
        index = next((index for index, crs in enumerate(stated) if crs), 0)
        reader, own, crs = readers[index], headers[index], stated[index]
        records = [each for each in reader.records or () if each.user == layout.PROJECTION]
        has_wkt = own.global_encoding.wkt and any(each.number == WKT for each in records)
        needs_wkt = header.point_format.id >= 6
        header.global_encoding.wkt = needs_wkt or (has_wkt and header.version.minor >= 4)
        # Keys whose projection is not understood here say more than WKT made from them would.
        if crs and header.global_encoding.wkt and (has_wkt or CRS(crs).geodetic_crs):
            self.add_crs(crs)
            records = [each for each in records if each.number not in (WKT, *_KEY_RECORDS)]
        # An older first source leaves no room for the extended records of a later one.
        self._take(reader, [each._replace(is_extended=False) for each in records])

    def _take_waveforms(self, readers: Sequence[LasReader], source: Any, header: Any) -> None:
        reader, start = readers[0], source.start_of_waveform_data_packet_record
        found = [each for each in reader.records or () if each.kind == layout.WAVEFORMS]
        if not found and not start:
            return
        if not found:  # LAS 1.3 has only the header's pointer.
            with reader.open() as file, suppress(ValueError):
                found = list(layout.walk(file, start, reader.size(), 1, is_extended=True))
        if found and found[0].number == layout.WAVEFORMS[1] and len(readers) == 1:
            self.extended.append((reader, found[0]._replace(user=layout.WAVEFORMS[0])))
            return
        header.global_encoding.waveform_data_packets_internal = False
        reason = "one file cannot hold those of several" if len(readers) > 1 else "they are damaged"
        log.info(f"The waveforms of {reader.name} are left out: {reason}")

    def add_crs(self, text: str) -> None:
        """Add a CRS as WKT 1, which LAS 1.4 prescribes, unless only WKT 2 can express it."""
        if not text.lstrip().startswith(("PROJCS", "GEOGCS", "GEOCCS", "COMPD_CS", "LOCAL_CS")):
            crs = CRS(text)
            text = _wkt_1(crs) or crs.to_wkt()
        payload = text.encode() + b"\0"
        self.short.append(Held(layout.PROJECTION, WKT, b"OGC coordinate system WKT", payload))

    def add_fields(self, fields: Sequence[ExtraField]) -> None:
        payload = b"".join(each.packed() for each in fields)
        if len(payload) > _LONGEST_SHORT:
            raise InputError(f"LAS cannot describe {len(fields)} extra fields; export to Parquet")
        self.short.append(Held(*layout.EXTRA_BYTES, b"Extra Bytes Record", payload))

    def unnamed(self) -> list[Any]:
        """Return the short records without their names, for laspy to write. `finish` names them."""
        return [laspy.VLR("", each.number, "", each.payload) for each in self.short]

    def finish(self, path: Path, has_extended_count: bool) -> None:
        """Give the file that laspy wrote its text, its records' names, and extended records."""
        with path.open("r+b") as file:
            written = layout.list_records(file, path.stat().st_size)
            ours = [each for each in written if each.kind != layout.COMPRESSION]
            for place, record in zip(ours, self.short, strict=True):
                file.seek(place.start - layout.SHORT.size)
                file.write(_head(layout.SHORT, record, place.length))
            file.seek(_TEXT_AT)
            file.write(self.text)
            start = file.seek(0, 2)
            for reader, extended in self.extended:
                if extended.kind == layout.WAVEFORMS:
                    _put(file, layout.WAVEFORMS_AT, struct.pack("<Q", file.tell()))
                file.write(_head(layout.EXTENDED, extended, extended.length))
                _copy(reader, extended, file)
            if self.extended and has_extended_count:
                _put(file, layout.EXTENDED_AT, struct.pack("<QI", start, len(self.extended)))


def _wkt_1(crs: CRS) -> str | None:
    with suppress(CRSError):
        text = crs.to_wkt("WKT1_GDAL", output_axis_rule=True)
        if same_horizontal(crs, CRS(text)):
            return text
    log.info(f"WKT 1 cannot express {crs.name}, so it is written as WKT 2")
    return None


def _head(shape: struct.Struct, record: Held | Record, length: int) -> bytes:
    # Readers decode the id to look it up, so it must be valid UTF-8.
    user = fitted(layout.decoded(record.user), 16)
    return shape.pack(user, record.number, length, record.description)


def _put(file: IO[bytes], at: int, data: bytes) -> None:
    position = file.tell()
    file.seek(at)
    file.write(data)
    file.seek(position)


def _copy(reader: LasReader, record: Record, target: IO[bytes]) -> None:
    with reader.open() as file:
        file.seek(record.start)
        for done in range(0, record.length, _COPY_BYTES):
            with decoding(reader.name, "LAS or LAZ"):
                data = file.read(min(_COPY_BYTES, record.length - done))
            target.write(data)
