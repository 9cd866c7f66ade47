"""Arrays, and the files that hold one array: .npy, Zarr and MATLAB."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from distkde._errors import InputError
from distkde._files.locations import open_storage
from distkde._files.retry import retried
from distkde._files.s3 import ObjectStorage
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
from distkde._math.jit import Floats
from distkde._times import TIME_UNITS, as_seconds, is_time, seconds


def _is_numeric(dtype: Any) -> bool:
    return getattr(dtype, "kind", "O") in "fiuMm"


def table_schema(names: list[str] | None, dtypes: list[Any], rows: int) -> Schema:
    """Return the schema of columns that each have their own type."""
    return Schema(
        len(dtypes),
        names,
        rows,
        "array" if names is None else "table",
        list(map(_is_numeric, dtypes)),
        [at for at, each in enumerate(dtypes) if _is_single(each)],
        times={at: TIME_UNITS[each.kind] for at, each in enumerate(dtypes) if each.kind in "Mm"},
    )


def _is_single(dtype: Any) -> bool:
    return getattr(dtype, "kind", "O") == "f" and dtype.itemsize < 8


def array_schema(shape: tuple[int, ...], dtype: np.dtype, name: str) -> Schema:
    if dtype.names and len(shape) == 1:
        return table_schema(list(dtype.names), [dtype[each] for each in dtype.names], shape[0])
    if len(shape) not in (1, 2):
        raise InputError(
            f"{name} must have shape (points, coordinates) or (points,), not {shape}"
            + f". {CHAINS_HINT}" * (len(shape) == 3)
        )
    if not _is_numeric(dtype):
        raise InputError(f"{name} must hold real numbers, not {dtype}")
    width = shape[1] if len(shape) == 2 else 1
    single = range(width) if _is_single(dtype) else ()
    times = dict.fromkeys(range(width), TIME_UNITS[dtype.kind]) if dtype.kind in "Mm" else {}
    return Schema(width, None, shape[0], "array", single_precision=single, times=times)


def pick_columns(block: Any, columns: list[int]) -> Floats:
    """Return some columns or fields of an array as floats, with NaN for what is masked."""
    if block.dtype.names:
        return as_columns([_unmasked(block[block.dtype.names[index]]) for index in columns])
    block = _unmasked(block)[:, None] if block.ndim == 1 else _unmasked(block)
    is_all = columns == list(range(block.shape[1]))
    return np.asarray(block if is_all else block[:, columns], np.float64)


def _unmasked(values: Any) -> np.ndarray:
    values = seconds(values) if values.dtype.kind in "Mm" else values
    is_masked = np.ma.is_masked(values)
    return np.asarray(np.ma.filled(values.astype(float), np.nan) if is_masked else values)


def as_array(values: Any, name: str) -> Any:
    """Return an array of numbers. What has a NumPy dtype and slicing stays as it is, and lazy.

    Zarr's and xarray's arrays are unpacked as their attributes say.
    """
    if type(values).__module__.startswith("scipy.sparse"):
        raise InputError(f"{name} is a sparse matrix, which is not supported; pass a dense array")
    if type(values).__module__.startswith("xarray") and hasattr(values, "dtype"):
        values = unpack(values.data, values.attrs, values.dims, name)
    elif type(values).__module__.startswith("zarr") and hasattr(values, "dtype"):
        values = unpack_zarr(values, name)
    elif type(values).__module__.startswith("pandas") and values.dtype.kind in "fiu":
        values = values.to_numpy(float, na_value=np.nan)
    elif hasattr(values, "to_dask_array"):
        values = values.to_dask_array()
    if not isinstance(getattr(values, "dtype", None), np.dtype) or values.dtype.kind in "Ob":
        try:
            values = _numbers_or_times(values)
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(
                f"{name} must be a rectangular array of numbers, or a path: {error}"
            ) from None
    if hasattr(values, "compute_chunk_sizes") and np.isnan(values.shape).any():
        values = values.copy().compute_chunk_sizes()
    return values


def _numbers_or_times(values: Any) -> np.ndarray:
    """Return a column of times as NumPy's, and all else as floats, with any times in seconds."""
    if (array := np.asarray(values)).dtype.kind != "O":
        return array if array.dtype.kind in "Mm" else np.asarray(values, float)
    if array.ndim == 1 and any(map(is_time, array)):
        import pyarrow as pa

        return pa.array(array, from_pandas=True).to_numpy(zero_copy_only=False)
    return np.asarray(np.frompyfunc(as_seconds, 1, 1)(array), float)


@dataclass
class ArrayReader(Reader):
    array: Any = None

    def schema(self) -> Schema:
        schema = array_schema(self.array.shape, self.array.dtype, self.name)
        return replace(schema, unwritten="rows" * hasattr(self.array, "fillvalue"))  # It is h5py's.

    def read(self, span: Span, columns: list[int], batch_rows: int) -> Iterator[Rows]:
        block = np.asanyarray(self.array[span[0] : span[1]])
        yield self.numbered(pick_columns(block, columns), span[0])


@dataclass
class ZarrReader(ArrayReader):
    is_opened_here: bool = False

    def __getstate__(self) -> dict[str, Any]:
        """Leave out an array that is opened by name, since its store may hold credentials."""
        return vars(self) | ({"array": None} if self.is_opened_here else {})

    @retried
    def schema(self) -> Schema:
        if self.array is None:
            with decoding(self.name, "Zarr"):
                self.array, self.is_opened_here = unpack_zarr(self._open(), self.name), True
        if self.array.size:
            declared = math.prod(self.array.shape) * self.array.dtype.itemsize
            written = declared * self.array.nchunks_initialized / self.array.nchunks
            refuse_absurd(self.name, declared, written, MOST_PACKED)
        is_holed = self.array.nchunks_initialized < self.array.nchunks
        unwritten = (
            "values" if is_holed and self.array.chunks[1:] < self.array.shape[1:] else "rows"
        )
        return replace(super().schema(), unwritten=unwritten * (not np.any(self.array.fill_value)))

    def _open(self) -> Any:
        import zarr

        storage = open_storage(self.name)
        place: Any = Path(self.name)  # Zarr would take a string with "::" for a chain of URLs.
        if isinstance(storage, ObjectStorage):
            files = storage.connect(asynchronous=True)
            place = zarr.storage.FsspecStore(files, True, self.name.partition("://")[2])
        version: Any = 3 if storage.exists("zarr.json") else 2
        node = zarr.open(place, mode="r", zarr_format=version)
        if isinstance(node, zarr.Array):
            return node
        if "points" not in (arrays := dict(node.arrays())) and len(arrays) != 1:
            raise InputError(
                f"{self.name} is a Zarr group with the arrays {sorted(arrays)}; add one's name to "
                "the path"
            )
        return arrays.get("points", next(iter(arrays.values())))

    def read(self, span: Span, columns: list[int], batch_rows: int) -> Iterator[Rows]:
        read = super().read
        with decoding(self.name, "Zarr"):
            if self.array is None:
                self.array = unpack_zarr(retried(self._open)(), self.name)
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


class NpyArray:
    """An array in NumPy's format, whose rows are read by seeking.

    The pages of a memory map would count against a worker's limit. A compressed file is quick only
    if it is read in order, so each column in Fortran's order has a file object of its own.
    """

    def __init__(self, open_file: Callable[[], IO[bytes]]) -> None:
        self._files = defaultdict[int, IO[bytes]](open_file)
        if np.lib.format.read_magic(file := self._files[0]) == (1, 0):
            self.shape, self._is_fortran, self.dtype = np.lib.format.read_array_header_1_0(file)
        else:
            self.shape, self._is_fortran, self.dtype = np.lib.format.read_array_header_2_0(file)
        self.offset, self._width = file.tell(), math.prod(self.shape[1:])
        self.row_bytes = self._width * self.dtype.itemsize

    def __getitem__(self, rows: slice) -> np.ndarray:
        count, width = rows.stop - rows.start, self._width
        if not self._is_fortran:
            return self._values(0, rows.start * width, count * width).reshape(-1, *self.shape[1:])
        starts = (column * self.shape[0] + rows.start for column in range(width))
        return np.column_stack([self._values(*each, count) for each in enumerate(starts)])

    def _values(self, cursor: int, first: int, count: int) -> np.ndarray:
        self._files[cursor].seek(self.offset + first * self.dtype.itemsize)
        data = self._files[cursor].read(count * self.dtype.itemsize)
        return np.frombuffer(data, self.dtype, count)


@dataclass
class NpyReader(Reader):
    def schema(self) -> Schema:
        with self.open() as file, decoding(self.name, "a NumPy array"):
            array = NpyArray(lambda: file)
        schema = array_schema(array.shape, array.dtype, self.name)
        if array.dtype.hasobject:
            raise InputError(f"{self.name} holds Python objects; save an array of numbers")
        self.require_rows(array.offset, array.shape[0], array.row_bytes, is_last=True)
        return schema

    def read(self, span: Span, columns: list[int], batch_rows: int) -> Iterator[Rows]:
        with self.open() as file, decoding(self.name, "a NumPy array"):
            block = NpyArray(lambda: file)[slice(*span)]
        yield self.numbered(pick_columns(block, columns), span[0])
