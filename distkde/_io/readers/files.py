"""From paths, globs and folders to readers."""

import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from distkde._errors import InputError
from distkde._files.locations import is_within, locate, open_storage
from distkde._files.patterns import matches
from distkde._io.readers.arrays import MatlabReader, NpyReader, ZarrReader
from distkde._io.readers.base import Reader
from distkde._log import warn
from distkde._settings import ReadOptions

_TEXT = dict.fromkeys(("csv", "tsv", "txt", "tab", "dat"), "table") | dict.fromkeys(
    ("xyz", "pts", "asc", "xyzrgb", "xyzn"), "xyz"
)
_BINARY = ("las", "laz", "ply", "parquet", "pq", "npy", "mat")
_SCANS = ("e57", "ptx", "pcd")
_VECTORS = ("gpkg", "geojson", "shp")
_ARRAYS = ("h5", "hdf5", "hdf", "npz")
_CONTAINERS = (*_VECTORS, *_ARRAYS, "xlsx", "xlsm", "geoparquet")
_NOTES = ("txt", "dat", "mat")
_USUAL = tuple(each for each in (*_BINARY, *_TEXT) if each not in _NOTES)
# A folder gives the first of these kinds that it has. Later ones are more often notes, or an index.
_PRECEDENCE = (_USUAL, _SCANS, _NOTES, _CONTAINERS)
_LAS_NAME = re.compile(r"(.*?)(\.copc)?\.la[sz]", re.IGNORECASE)
_SAME_EXTENT = 0.02  # a copy may be saved in centimetres


def is_paths(points: Any) -> bool:
    each = points if isinstance(points, list | tuple) else [points]
    return bool(each) and all(isinstance(item, str | os.PathLike) for item in each)


def extension(path: str) -> str:
    name = path.lower().rpartition("/")[2]
    inner = name.removesuffix(".gz").rpartition(".")[2]
    return inner if inner in _TEXT else name.rpartition(".")[2]


def is_point_cloud(path: str) -> bool:
    """Whether its format is one for places in space."""
    return extension(path) in ("las", "laz", "ply", *_SCANS) or _TEXT.get(extension(path)) == "xyz"


def expand(paths: Any, output: str | None = None) -> list[str]:
    """Each file once, in the order given. Globs and folders are sorted, without `output`."""
    found: list[str] = []
    for given in paths if isinstance(paths, list | tuple) else [paths]:
        path = locate(given)
        if open_storage(path).exists("") or is_zarr(path):
            found.append(path)
        elif open_storage(path).is_folder(""):
            found += _without_copies(_point_files(path, output))
        elif matched := _outside(matches(path), output):
            found += _without_copies(expand(matched, output))
        else:
            raise InputError(f"{path} does not exist: no such file or folder")
    return list(dict.fromkeys(found))


def _outside(paths: Sequence[str], output: str | None) -> list[str]:
    return [path for path in paths if not (output and is_within(path, output))]


def _without_copies(paths: list[str]) -> list[str]:
    """One of a.laz, a.las and the a.copc.laz that QGIS leaves, if their headers agree."""
    tiles: dict[str, list[str]] = {}
    for path in paths:
        if found := _LAS_NAME.fullmatch(path):
            tiles.setdefault(found[1], []).append(path)
    copies = {}
    for names in (sorted(each, key=len) for each in tiles.values() if len(each) > 1):
        summaries = list(map(_summary, names))
        for name, summary in zip(names, summaries, strict=True):
            is_same = np.isclose(summaries, summary, 0, _SAME_EXTENT).all(axis=1)
            if (original := names[is_same.argmax()]) != name and is_same.any():
                copies[name] = original
    if copies:
        copy, original = next(iter(copies.items()))
        more = f", and so are {len(copies) - 1} more such files" * (len(copies) > 1)
        warn(f"{copy} is left out as a copy of {original}{more}; name a file to include it")
    return [path for path in paths if path not in copies]


def _summary(path: str) -> list[float]:
    from distkde._io.readers.las.reader import LasReader

    with LasReader(path).opened() as las:
        return [las.header.point_count, *las.header.mins, *las.header.maxs]


def _point_files(folder: str, output: str | None) -> list[str]:
    def is_wanted(key: str) -> bool:
        parts = key.split("/")
        is_hidden = any(part.startswith((".", "_")) or part.endswith(".zarr") for part in parts)
        return not is_hidden and any(extension(key) in kinds for kinds in _PRECEDENCE)

    storage = open_storage(folder)
    paths = _outside(sorted(map(storage.path, filter(is_wanted, storage.sizes("")))), output)
    if not paths:
        raise InputError(f"the folder {folder} has no point files, so no points")
    groups = [[path for path in paths if extension(path) in kinds] for kinds in _PRECEDENCE]
    chosen = next(filter(None, groups))
    doubtful = groups[1] + groups[2] + groups[3] * (chosen is groups[2])
    if left_out := sorted(set(doubtful) - set(chosen)):
        warn(f"{len(left_out)} files such as {left_out[0]} are left out; name them to include them")
    return chosen


def is_zarr(path: str) -> bool:
    storage = open_storage(path)
    return not storage.exists("") and any(map(storage.exists, ("zarr.json", ".zarray", ".zgroup")))


def reader_for(path: str, options: ReadOptions) -> Reader:
    """The libraries behind a format are imported only when it is met."""
    kind = extension(path)
    if not open_storage(path).exists(""):
        return ZarrReader(path)
    if kind in _TEXT:
        from distkde._io.readers.text.reader import TextReader

        return TextReader(path, _TEXT[kind], options.decimal, options.drop_invalid)
    if kind in ("las", "laz"):
        from distkde._io.readers.las.reader import LasReader

        return LasReader(path, options.classes, bool(options.keep_withheld), options.returns)
    if kind == "ply":
        from distkde._io.readers.ply.reader import PlyReader

        return PlyReader(path)
    if kind in ("parquet", "pq", "geoparquet"):
        from distkde._io.readers.parquet import ParquetReader

        return ParquetReader(path)
    if kind in ("npy", "mat"):
        return NpyReader(path) if kind == "npy" else MatlabReader(path)
    if kind in _SCANS:
        from distkde._io.readers.scans import e57, pcd, ptx

        return {"e57": e57.E57Reader, "pcd": pcd.PcdReader, "ptx": ptx.PtxReader}[kind](path)
    if kind in (*_VECTORS, "json"):
        from distkde._io.readers.vectors import VectorReader

        return VectorReader(path, options.layer, options.drop_invalid)
    if kind in _ARRAYS:
        from distkde._io.readers.hdf5 import Hdf5Reader
        from distkde._io.readers.named_arrays import NpzReader

        if kind == "npz":
            return NpzReader(path, options.layer)
        return Hdf5Reader(path, options.layer, drop_invalid=options.drop_invalid)
    if kind in ("xlsx", "xlsm"):
        from distkde._io.readers.sheets import SheetReader

        return SheetReader(
            path, "table", options.decimal, options.drop_invalid, layer=options.layer
        )
    known = ", ".join(f".{each}" for each in (*_BINARY, "zarr", *_TEXT, *_SCANS, *_CONTAINERS))
    raise InputError(
        f"{path} has an unsupported format. Known extensions: {known}, and text as .gz"
    )
