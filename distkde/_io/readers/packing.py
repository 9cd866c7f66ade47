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
    stored: np.dtype  # This is what the stored bits mean, which _Unsigned changes.
    missing: tuple[Any, ...]
    scale: float
    offset: float
    dtype: np.dtype

    def unpack(self, block: Any) -> np.ndarray:
        """Return decoded values. xarray would give them the type of the scale, even an integer."""
        stored = np.asanyarray(block).astype(self.stored, copy=False)
        values = stored.astype(self.dtype) * self.scale + self.offset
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
        turned = (*np.index_exp[key], slice(None))[1::-1]
        block = self._array[turned].T if self._is_transposed else self._array[key]
        return self._packing.unpack(block) if self._packing else block


def with_fill_missing(attributes: dict[str, Any], fill: Any, dtype: np.dtype) -> dict[str, Any]:
    """Return attributes by which the value of unwritten rows is missing.

    Zero is left alone, and so is any value of a single byte, since those are usual in real data.
    """
    if dtype.kind not in "fiu" or dtype.itemsize == 1 or not fill:
        return attributes
    marks = np.ravel(attributes.get("missing_value", [])).tolist()
    return attributes | {"missing_value": [*marks, fill]}


def unpack_zarr(array: Any, name: str) -> Any:
    attributes = dict(array.attrs)
    dimensions = getattr(array.metadata, "dimension_names", None)
    if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attributes:
        dimensions = attributes["_ARRAY_DIMENSIONS"]
        attributes.setdefault("_FillValue", array.fill_value)  # There it marks even a 0 as missing.
    return unpack(
        array, with_fill_missing(attributes, array.fill_value, array.dtype), dimensions or (), name
    )


def unpack(array: Any, attributes: Mapping[str, Any], dimensions: Sequence[Any], name: str) -> Any:
    """Return a lazy, unpacked view, or the array itself if its labels change nothing."""
    packing, is_turned = _packing(array.dtype, attributes, name), is_transposed(dimensions)
    if not packing and not is_turned:
        return array
    if not hasattr(array, "map_blocks"):
        return UnpackedArray(array, packing, is_turned)
    array = array.T if is_turned else array
    return array.map_blocks(packing.unpack, dtype=packing.dtype) if packing else array


def is_transposed(dimensions: Sequence[Any]) -> bool:
    """Return whether the names of two dimensions say that the points are the second."""
    likeness = [
        bool(_POINT_DIMENSION.fullmatch(word)) - bool(_AXIS_DIMENSION.fullmatch(word))
        for word in (str(each).lower() for each in dimensions)
    ]
    return len(likeness) == 2 and likeness[1] > likeness[0]


def _packing(dtype: np.dtype, attributes: Mapping[str, Any], name: str) -> Packing | None:
    """Return how to decode values of this type, or None if they stay as they are."""
    if dtype.kind not in "fiu":
        return None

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

    scale, offset, stored = factor("scale_factor", 1), factor("add_offset", 0), dtype
    missing = [each for each in numbers("_FillValue") + numbers("missing_value") if each == each]
    unsigned = "".join(np.ravel(attributes.get("_Unsigned", "")).astype(str)).lower()
    if kind := {("i", "true"): "u", ("u", "false"): "i"}.get((dtype.kind, unsigned)):
        stored = np.dtype(f"{kind}{dtype.itemsize}")
        # The marks of missing values may be written with either sign.
        span, least = 2 ** (8 * dtype.itemsize), int(np.iinfo(stored).min)
        missing = [(each - least) % span + least for each in missing if abs(each) < span]
    is_scaled = (scale, offset) != (1, 0)
    # Single precision stays so, to be warned about if it is too coarse.
    unpacked = stored if stored.kind == "f" and not is_scaled else np.dtype(float)
    packing = Packing(stored, tuple(missing), scale, offset, unpacked)
    return packing if missing or is_scaled or kind else None


def _number(value: Any) -> int | float:
    if isinstance(value, str) and value.endswith("="):  # Zarr 3 holds a float's _FillValue so.
        return struct.unpack("<d", base64.standard_b64decode(value))[0]
    return value if isinstance(value, int) else float(value)
