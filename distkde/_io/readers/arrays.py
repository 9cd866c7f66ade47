"""Arrays and data frames, and the files that hold one array: .npy, Zarr and MATLAB."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from distkde._errors import InputError
from distkde._files.locations import is_url, open_storage
from distkde._files.retry import retried
from distkde._io.readers.base import (
    CHAINS_HINT,
    MOST_PACKED,
    Reader,
    Rows,
    Schema,
    Span,
    as_columns,
    decoding,
    refuse_absurd,
)
from distkde._io.readers.packing import unpack, unpack_zarr
from distkde._log import warn
from distkde._math.jit import Floats


def _is_numeric(dtype: Any) -> bool:
    return getattr(dtype, "kind", "O") in "fiu"


def is_single(dtype: Any) -> bool:
    return getattr(dtype, "kind", "O") == "f" and dtype.itemsize < 8


def array_schema(shape: tuple[int, ...], dtype: np.dtype, name: str) -> Schema:
    if dtype.names and len(shape) == 1:
        fields = [dtype[field] for field in dtype.names]
        return Schema(
            len(fields),
            list(dtype.names),
            shape[0],
            is_numeric=[_is_numeric(field) for field in fields],
            single_precision=[index for index, field in enumerate(fields) if is_single(field)],
        )
    if len(shape) not in (1, 2):
        raise InputError(
            f"{name} must have shape (points, coordinates) or (points,), not {shape}"
            + f". {CHAINS_HINT}" * (len(shape) == 3)
        )
    if not _is_numeric(dtype):
        raise InputError(f"{name} must hold real numbers, not {dtype}")
    width = shape[1] if len(shape) == 2 else 1
    single = range(width) if is_single(dtype) else ()
    return Schema(width, None, shape[0], "array", single_precision=single)


def pick_columns(block: Any, columns: list[int]) -> Floats:
    if block.dtype.names:
        return as_columns([block[block.dtype.names[index]] for index in columns])
    if np.ma.isMaskedArray(block):
        block = np.ma.filled(block.astype(float), np.nan)
    block = np.asarray(block)
    block = block[:, None] if block.ndim == 1 else block
    is_all = columns == list(range(block.shape[1]))
    return np.asarray(block if is_all else block[:, columns], np.float64)


def as_array(values: Any, name: str) -> Any:
    """Anything with a NumPy dtype and slicing stays as it is, and so stays lazy.

    Zarr's and xarray's arrays are unpacked as their attributes say.
    """
    if type(values).__module__.startswith("scipy.sparse"):
        raise InputError(f"{name} is a sparse matrix, which is not supported; pass a dense array")
    if type(values).__module__.startswith("xarray") and hasattr(values, "dtype"):
        values = unpack(values.data, values.attrs, values.dims, name)
    elif type(values).__module__.startswith("zarr") and hasattr(values, "dtype"):
        values = unpack_zarr(values, name)
    elif type(values).__module__.startswith("pandas") and _is_numeric(values.dtype):
        values = values.to_numpy(float, na_value=np.nan)
    if not isinstance(getattr(values, "dtype", None), np.dtype) or values.dtype.kind in "Ob":
        try:
            values = np.asarray(values, float)
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(
                f"{name} must be a rectangular array of numbers, or a path: {error}"
            ) from None
    if hasattr(values, "compute_chunk_sizes") and np.isnan(values.shape).any():
        values = values.copy().compute_chunk_sizes()
    return values


@dataclass
class ArrayReader(Reader):
    array: Any = None

    def schema(self) -> Schema:
        return array_schema(self.array.shape, self.array.dtype, self.name)

    def read(self, span: Span, columns: list[int], batch_rows: int) -> Iterator[Rows]:
        block = self.array[span[0] : span[1]]
        block = block if isinstance(block, np.ndarray) else np.asarray(block)
        yield self.numbered(pick_columns(block, columns), span[0])


@dataclass
class ZarrReader(ArrayReader):
    is_opened_here: bool = False

    @retried
    def schema(self) -> Schema:
        if self.array is None:
            with decoding(self.name, "Zarr"):
                self.array, self.is_opened_here = unpack_zarr(self._open(), self.name), True
        if self.array.size and (absent := self.array.nchunks - self.array.nchunks_initialized) > 0:
            declared = math.prod(self.array.shape) * self.array.dtype.itemsize
            written = declared * self.array.nchunks_initialized / self.array.nchunks
            refuse_absurd(self.name, declared, written, MOST_PACKED)
            warn(
                f"{self.name} lacks {absent} of its chunks, whose values read as "
                f"{self.array.fill_value}"
            )
        return super().schema()

    def _open(self) -> Any:
        import zarr

        # Zarr would take a string with "::" in it for a chain of URLs.
        place = self.name if is_url(self.name) else Path(self.name)
        storage = open_storage(self.name)
        options = {**storage.options, "use_listings_cache": False} if is_url(self.name) else None
        version: Any = 3 if storage.exists("zarr.json") else 2
        node = zarr.open(place, mode="r", zarr_format=version, storage_options=options)
        if isinstance(node, zarr.Array):
            return node
        arrays = dict(node.arrays())
        if "points" in arrays or len(arrays) == 1:
            return arrays.get("points", next(iter(arrays.values())))
        raise InputError(
            f"{self.name} is a Zarr group with the arrays {sorted(arrays)}; add one's name to the "
            "path"
        )

    def read(self, span: Span, columns: list[int], batch_rows: int) -> Iterator[Rows]:
        read = super().read
        with decoding(self.name, "Zarr"):
            yield from retried(lambda: list(read(span, columns, batch_rows)))()


@dataclass
class MatlabReader(ArrayReader):
    def schema(self) -> Schema:
        from scipy.io import loadmat

        with self.open() as file, decoding(self.name, "a MATLAB file before version 7.3"):
            content = loadmat(file)
        matrices = {
            key: each
            for key, each in content.items()
            if isinstance(each, np.ndarray) and each.size > 1
        }
        if len(matrices) != 1:
            raise InputError(
                f"{self.name} holds the matrices {sorted(matrices)}; save the points alone, or "
                "pass them as an array"
            )
        (self.array,) = matrices.values()
        return super().schema()


def npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the type."""
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


@dataclass
class NpyReader(Reader):
    """Read by seeking: the pages of a memory map would count against a worker's limit."""

    offset: int = 0
    shape: tuple[int, ...] = ()
    dtype: Any = None
    is_fortran: bool = False

    def schema(self) -> Schema:
        with self.open() as file, decoding(self.name, "a NumPy array"):
            self.shape, self.is_fortran, self.dtype = npy_header(file)
            self.offset = file.tell()
        schema = array_schema(self.shape, self.dtype, self.name)
        if self.dtype.hasobject:
            raise InputError(f"{self.name} holds Python objects; save an array of numbers")
        self.require_bytes(
            self.offset + self.shape[0] * self._row_values * self.dtype.itemsize, self.shape[0]
        )
        return schema

    @property
    def _row_values(self) -> int:
        return self.shape[1] if len(self.shape) == 2 else 1

    def read(self, span: Span, columns: list[int], batch_rows: int) -> Iterator[Rows]:
        (start, stop), width = span, self._row_values
        with self.open() as file, decoding(self.name, "a NumPy array"):

            def values(first: int, count: int) -> np.ndarray:
                file.seek(self.offset + first * self.dtype.itemsize)
                return np.frombuffer(file.read(count * self.dtype.itemsize), self.dtype, count)

            if self.is_fortran and width > 1:
                block = as_columns(
                    [values(each * self.shape[0] + start, stop - start) for each in columns]
                )
            else:
                rows = values(start * width, (stop - start) * width).reshape(-1, *self.shape[1:])
                block = pick_columns(rows, columns)
        yield self.numbered(block, start)


@dataclass
class FrameReader(Reader):
    frame: Any = None

    def schema(self) -> Schema:
        names, dtypes = [str(name) for name in self.frame.columns], list(self.frame.dtypes)
        is_named = list(self.frame.columns) != list(range(len(names)))
        return Schema(
            len(names),
            names if is_named else None,
            len(self.frame),
            "table" if is_named else "array",
            [_is_numeric(dtype) for dtype in dtypes],
            [index for index, dtype in enumerate(dtypes) if is_single(dtype)],
        )

    def read(self, span: Span, columns: list[int], batch_rows: int) -> Iterator[Rows]:
        block = self.frame.iloc[span[0] : span[1], columns]
        yield self.numbered(block.to_numpy(float, na_value=np.nan), span[0])
