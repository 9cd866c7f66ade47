"""PLY records with list properties, which vary in length. The lists are stepped over."""

from dataclasses import dataclass, field
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distkde._io.readers.base import as_columns
from distkde._io.readers.text.reader import TextReader
from distkde._math.jit import Floats, Ints, jit, signed

_BLOCK_BYTES = 2**20


class Property(NamedTuple):
    name: str
    dtype: np.dtype  # of the value, or of a list's length
    item_bytes: int = 0  # of a list


def read_scalars(
    file: IO[bytes], properties: list[Property], is_big_endian: bool, count: int
) -> np.ndarray:
    """The bytes of `count` binary records without their lists. The file is left after them."""
    sizes = np.array([each.dtype.itemsize for each in properties], np.int64)
    item_sizes = np.array([each.item_bytes for each in properties], np.int64)
    is_signed = np.array([each.dtype.kind == "i" for each in properties])
    scalars = np.empty(count * sizes[item_sizes == 0].sum(), np.uint8)
    done, written, wanted = 0, 0, count * len(properties)
    while done < wanted:
        start, block = file.tell(), np.frombuffer(file.read(_BLOCK_BYTES), np.uint8)
        used, done, written = _copy_scalars(
            block, sizes, item_sizes, is_signed, is_big_endian, done, wanted, scalars, written
        )
        if used < 0:
            raise ValueError("a list has a negative length")
        # A list may end far beyond the block, so look for its last byte.
        if not used or not (file.seek(start + used - 1) >= 0 and file.read(1)):
            raise EOFError("it ends before all that its header promises")
    return scalars


@jit
def _copy_scalars(
    block: np.ndarray,
    sizes: Ints,
    item_sizes: Ints,
    is_signed: np.ndarray,
    is_big_endian: bool,
    done: int,
    wanted: int,
    scalars: np.ndarray,
    written: int,
) -> tuple[int, int, int]:
    """Go on from `done` properties. Returns the bytes used, and the new `done` and `written`."""
    at, index = 0, done % len(sizes)
    while done < wanted and at + sizes[index] <= len(block):
        size = sizes[index]
        if item_sizes[index]:
            length = 0
            for byte in range(size):
                place = byte if is_big_endian else size - 1 - byte
                length = length << 8 | signed(block[at + place])
            if (is_signed[index] and length >> (8 * size - 1)) or length >> 40:
                return -1, done, written
            at += length * item_sizes[index]
        else:
            for byte in range(size):
                scalars[written + byte] = block[at + byte]
            written += size
        at, done = at + size, done + 1
        index = index + 1 if index + 1 < len(sizes) else 0
    return at, done, written


@dataclass
class ListTextReader(TextReader):
    """ASCII records. The columns are the properties that are not lists."""

    is_list: list[bool] = field(default_factory=list)

    def _parse_plain(self, block: bytes, columns: list[int]) -> Floats | None:
        try:
            lines = pa.array(block.split(b"\n")[:-1], pa.binary()).cast(pa.string())
            rows = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
            bounds = rows.offsets.to_numpy().astype(np.int64)
            at, ends, places = bounds[:-1], bounds[1:], []
            for is_list in self.is_list:
                if (at >= ends).any():
                    return None
                if is_list:
                    at = at + rows.values.take(at).cast(pa.uint32()).to_numpy()
                else:
                    places.append(at)
                at = at + 1
            if (at != ends).any():
                return None
            cells = [rows.values.take(places[index]) for index in columns]
            return as_columns([each.cast(pa.float64()).to_numpy() for each in cells])
        except pa.ArrowInvalid:
            return None

    def _parse_row(self, cells: list[str], columns: list[int]) -> list[float]:
        at, scalars = 0, []
        for is_list in self.is_list:
            if not is_list:
                scalars += cells[at : at + 1]
            elif at < len(cells):
                if not cells[at].isdecimal():
                    raise ValueError(f"has {cells[at]!r:.40} as the length of a list")
                at += int(cells[at])
            at += 1
        if at != len(cells):
            raise ValueError(
                f"has {len(cells)} fields where its properties need {at}; the file is cut off "
                "(truncated) or damaged"
            )
        return super()._parse_row(scalars, columns)
