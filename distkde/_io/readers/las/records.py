"""The variable-length records of a LAS file, as they lie in it.

laspy trusts their counts and lengths, reads every payload, and fails on text that is not UTF-8.
"""

import io
import struct
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

PROJECTION = b"LASF_Projection"
EXTRA_BYTES = (b"LASF_Spec", 4)
COMPRESSION = (b"laszip encoded", 22204)
WAVEFORMS = (b"LASF_Spec", 65535)
SHORT, EXTENDED = struct.Struct("<2x16sHH32s"), struct.Struct("<2x16sHQ32s")
WAVEFORMS_AT, EXTENDED_AT = 227, 235  # The header points to those records here.
_SIZES_AT, _COUNT_AT = 94, 100
_OLDEST_HEADER, _HEADER_1_4 = 227, 375
_MOST_EXTENDED = 100_000  # Real files have a handful.


class Record(NamedTuple):
    user: bytes
    number: int
    description: bytes
    start: int  # The payload starts at this byte.
    length: int
    is_extended: bool

    @property
    def kind(self) -> tuple[bytes, int]:
        return self.user, self.number

    def payload(self, file: IO[bytes]) -> bytes:
        file.seek(self.start)
        return file.read(self.length)


def decoded(text: bytes) -> str:
    text = text.split(b"\0")[0]
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1")


def list_records(file: IO[bytes], size: int) -> list[Record]:
    """Return the records without their payloads. Raise ValueError if they do not fit the file."""
    file.seek(0)
    header = file.read(_HEADER_1_4)
    if header[:4] != b"LASF":
        raise ValueError("it does not start with the signature LASF")
    if len(header) < (_HEADER_1_4 if header[25:26] >= b"\4" else _OLDEST_HEADER):
        raise ValueError("it ends within its header")
    header_size, points_start, count = struct.unpack_from("<HII", header, _SIZES_AT)
    if not _OLDEST_HEADER <= header_size <= points_start <= size:
        raise ValueError(
            f"its header of {header_size:,} bytes puts the points at byte {points_start:,} of "
            f"{size:,}"
        )
    records = list(walk(file, header_size, points_start, count, is_extended=False))
    start, count = struct.unpack_from("<QI", header, EXTENDED_AT) if header[25] >= 4 else (0, 0)
    if count:
        point_format, point_size = struct.unpack_from("<BH", header, 104)
        points = 0 if point_format & 0xC0 else struct.unpack_from("<Q", header, 247)[0]
        if count > _MOST_EXTENDED:
            raise ValueError(f"its header promises {count:,} extended variable-length records")
        if start < points_start + points * point_size:
            raise ValueError(
                f"its extended variable-length records start at byte {start:,}, before the "
                "points end"
            )
        records += walk(file, start, size, count, is_extended=True)
    return records


def walk(file: IO[bytes], at: int, end: int, count: int, is_extended: bool) -> Iterator[Record]:
    """Yield `count` records, which must lie between the bytes `at` and `end`."""
    layout = EXTENDED if is_extended else SHORT
    kind = f"{'extended ' if is_extended else ''}variable-length record"
    if at + count * layout.size > end:
        raise ValueError(f"{count:,} {kind}s do not fit between bytes {at:,} and {end:,}")
    for index in range(1, count + 1):
        file.seek(at)
        user, number, length, description = layout.unpack(file.read(layout.size))
        start, at = at + layout.size, at + layout.size + length
        if at + (count - index) * layout.size > end:
            raise ValueError(
                f"{kind} {index:,} of {count:,} claims {length:,} bytes, which do not fit before "
                f"byte {end:,}"
            )
        yield Record(user.split(b"\0")[0], number, description, start, length, is_extended)


class WithoutRecords(io.RawIOBase):
    """A view of a file that lists no record but the one that decompression needs."""

    def __init__(self, file: IO[bytes], records: list[Record]) -> None:
        file.seek(_SIZES_AT)
        header_size = int.from_bytes(file.read(2), "little")
        file.seek(0)
        self._file, self._head = file, bytearray(file.read(header_size))
        kept = [each for each in records if each.kind == COMPRESSION and not each.is_extended][:1]
        struct.pack_into("<I", self._head, _COUNT_AT, len(kept))
        for record in kept:
            self._head += SHORT.pack(*record.kind, record.length, b"") + record.payload(file)
        file.seek(0)

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        at, target = self._file.tell(), memoryview(buffer).cast("B")
        count = self._file.readinto(target)  # type: ignore[attr-defined]
        replaced = self._head[at : at + count]
        target[: len(replaced)] = replaced
        return count
