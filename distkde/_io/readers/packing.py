"""Arrays labelled by the CF conventions, as xarray writes them: packed, masked or transposed."""

import base64
import re
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from distkde._errors import InputError

ATTRIBUTES = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
_POINT_DIMENSION = re.compile(r"(n_?)?(points?|pts|samples?|obs|observations?|vertex|vertices)")
_AXIS_DIMENSION = re.compile(r"ax[ie]s|xyz?|coord(inate)?s?|components?|features?")


@dataclass(frozen=True)
class Packing:
    stored: np.dtype  # what the stored bits mean, which _Unsigned changes
    missing: tuple[Any, ...]
    scale: float
    offset: float

    @property
    def is_scaled(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    @property
    def dtype(self) -> np.dtype:
        # Single precision stays so, to be warned about if it is too coarse.
        return self.stored if self.stored.kind == "f" and not self.is_scaled else np.dtype(float)

    def unpack(self, block: Any) -> np.ndarray:
        """Not left to xarray, which unpacks to the type of the scale, even float32 or int."""
        stored = np.asarray(block).astype(self.stored, copy=False)
        values = stored.astype(self.dtype)
        if self.is_scaled:
            values *= self.scale
            values += self.offset
        for each in self.missing:
            values[stored == each] = np.nan
        return values


class UnpackedArray:
    """A lazy view with points as rows, which is sliced as NumPy's and Zarr's arrays are."""

    _PASSED_ON = ("size", "store", "nchunks", "nchunks_initialized", "fill_value")

    def __init__(self, array: Any, packing: Packing | None, is_transposed: bool) -> None:
        self._array, self._packing, self._is_transposed = array, packing, is_transposed
        order = -1 if is_transposed else 1
        self.shape, self.ndim = array.shape[::order], array.ndim
        self.chunks = (getattr(array, "chunks", None) or array.shape)[::order]
        self.dtype = packing.dtype if packing else array.dtype

    def __getattr__(self, name: str) -> Any:
        if name not in self._PASSED_ON:
            raise AttributeError(name)
        return getattr(self._array, name)

    def __getitem__(self, key: Any) -> np.ndarray:
        if self._is_transposed:
            rows, columns = (
                (*key, slice(None))[:2] if isinstance(key, tuple) else (key, slice(None))
            )
            block = self._array[columns, rows].T
        else:
            block = self._array[key]
        return self._packing.unpack(block) if self._packing else block


def unpack_zarr(array: Any, name: str) -> Any:
    attributes = dict(array.attrs)
    dimensions = getattr(array.metadata, "dimension_names", None)
    if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attributes:
        # Only here does fill_value stand for _FillValue. Elsewhere it is usually a valid 0.
        dimensions = attributes["_ARRAY_DIMENSIONS"]
        attributes.setdefault("_FillValue", array.fill_value)
    return unpack(array, attributes, dimensions or (), name)


def unpack(array: Any, attributes: Mapping[str, Any], dimensions: Sequence[Any], name: str) -> Any:
    """The array itself if its labels change nothing."""
    packing, is_turned = _packing(array.dtype, attributes, name), is_transposed(dimensions)
    if not packing and not is_turned:
        return array
    if not hasattr(array, "map_blocks"):
        return UnpackedArray(array, packing, is_turned)
    array = array.T if is_turned else array
    return array.map_blocks(packing.unpack, dtype=packing.dtype) if packing else array


def is_transposed(dimensions: Sequence[Any]) -> bool:
    def likeness_to_points(dimension: Any) -> int:
        word = str(dimension).lower()
        return bool(_POINT_DIMENSION.fullmatch(word)) - bool(_AXIS_DIMENSION.fullmatch(word))

    if len(dimensions) != 2:
        return False
    return likeness_to_points(dimensions[1]) > likeness_to_points(dimensions[0])


def _packing(dtype: np.dtype, attributes: Mapping[str, Any], name: str) -> Packing | None:
    if dtype.kind not in "fiu":
        return None
    stored = dtype
    unsigned = "".join(map(_text, np.ravel(attributes.get("_Unsigned", "")).tolist()))
    kind = {"true": "u", "false": "i"}.get(unsigned.lower(), dtype.kind)
    if dtype.kind in "iu" and kind != dtype.kind:
        stored = np.dtype(f"{kind}{dtype.itemsize}")

    def numbers(key: str) -> list[Any]:
        given = attributes.get(key)
        try:
            return [] if given is None else [_number(each) for each in np.ravel(given).tolist()]
        except (TypeError, ValueError, struct.error):
            raise InputError(f"{name}: its {key} is {given!r:.40}, which is no number") from None

    def factor(key: str, default: float) -> float:
        found = numbers(key) or [default]
        if len(found) > 1 or not np.isfinite(found[0]):
            raise InputError(f"{name}: its {key} must be one finite number, not {found!r:.60}")
        return float(found[0])

    missing = [each for each in numbers("_FillValue") + numbers("missing_value") if each == each]
    if stored != dtype:  # the marks may be written with either sign
        span, least = 2 ** (8 * dtype.itemsize), int(np.iinfo(stored).min)
        missing = [(each - least) % span + least for each in missing if abs(each) < span]
    packing = Packing(stored, tuple(missing), factor("scale_factor", 1), factor("add_offset", 0))
    return packing if missing or packing.is_scaled or stored != dtype else None


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _number(value: Any) -> int | float:
    if isinstance(value, str) and value.endswith("="):  # a float's _FillValue in format 3
        return struct.unpack("<d", base64.standard_b64decode(value))[0]
    return value if isinstance(value, int) else float(value)
