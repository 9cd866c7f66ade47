"""The fields that a LAS file adds to its point format. laspy reads only their first record."""

import struct
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import laspy
import numpy as np
from laspy.extradims import get_dtype_for_extra_dim

from distkde._io.readers.las.records import decoded

UNDOCUMENTED, UNSIGNED_BYTE, DOUBLE = 0, 1, 10
HAS_NO_DATA = 1
_HAS_RANGE, _HAS_SCALE, _HAS_OFFSET = 2 | 4, 8, 16
_LAYOUT = struct.Struct("<2xBB32s4x24s48x24s24s32s")  # This skips the minimum and the maximum.
_TEXT_BYTES = 32
_LONGEST_UNDOCUMENTED = 7  # laspy takes a length of 8 for the flag of a scale.


class ExtraField(NamedTuple):
    name: str
    data_type: int
    options: int = 0  # These are flags, or the length of undocumented bytes.
    no_data: bytes = b""
    scales: bytes = b""
    offsets: bytes = b""
    description: str = ""

    @property
    def dtype(self) -> np.dtype:
        if self.data_type != UNDOCUMENTED:
            return get_dtype_for_extra_dim(self.data_type)
        return np.dtype("u1" if self.options == 1 else f"{self.options}u1")

    def has(self, flags: int) -> bool:
        return self.data_type != UNDOCUMENTED and bool(self.options & flags)

    def without(self, flags: int) -> "ExtraField":
        return self._replace(options=self.options & ~flags) if self.has(flags) else self

    def add_to(self, point_format: Any) -> None:
        scales = offsets = None
        if self.has(_HAS_SCALE | _HAS_OFFSET):
            count = self.dtype.itemsize // self.dtype.base.itemsize
            scales = (np.frombuffer(self.scales) if self.has(_HAS_SCALE) else np.ones(3))[:count]
            offsets = np.frombuffer(self.offsets) if self.has(_HAS_OFFSET) else np.zeros(3)
            offsets = offsets[:count]
        point_format.add_extra_dimension(
            laspy.ExtraBytesParams(self.name, self.dtype, scales=scales, offsets=offsets)
        )

    def packed(self) -> bytes:
        """Return its description as bytes, without a range, which held only for the old points."""
        name, description = (fitted(each, _TEXT_BYTES) for each in (self.name, self.description))
        options = self.without(_HAS_RANGE).options
        return _LAYOUT.pack(
            self.data_type, options, name, self.no_data, self.scales, self.offsets, description
        )


def fitted(text: str, size: int) -> bytes:
    """Return at most so many bytes of a text in UTF-8, cut between characters."""
    return text.encode()[:size].decode(errors="ignore").encode()


def extra_fields(payloads: Sequence[bytes], size: int, taken: Iterable[str]) -> list[ExtraField]:
    """Return uniquely named fields that fill the `size` extra bytes of a point."""
    fields: list[ExtraField] = []
    for payload in payloads:
        if not size or len(payload) % _LAYOUT.size:
            continue
        names = {each.name for each in fields}
        added = [each for each in _unpacked(payload) if each.name not in names]
        if _size(fields + added) <= size:
            fields += added
        elif not fields:
            raise ValueError(
                f"it describes {_size(added)} extra bytes per point, and its points have {size}"
            )
    while left := size - _size(fields):
        fields.append(ExtraField("ExtraBytes", UNDOCUMENTED, min(left, _LONGEST_UNDOCUMENTED)))
    names = set(taken)
    for index, field in enumerate(fields):
        name, number = field.name, 1
        while not name or name in names:
            number += 1
            name = f"{fitted(field.name, _TEXT_BYTES - 6).decode()}_{number}"
        names.add(name)
        fields[index] = field._replace(name=name)
    return fields


def _unpacked(payload: bytes) -> list[ExtraField]:
    return [
        ExtraField(decoded(name), data_type, options, no_data, scales, offsets, decoded(text))
        for data_type, options, name, no_data, scales, offsets, text in _LAYOUT.iter_unpack(payload)
        if data_type or options
    ]


def _size(fields: Sequence[ExtraField]) -> int:
    return sum(each.dtype.itemsize for each in fields)
