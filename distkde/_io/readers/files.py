"""The formats of point files, and the reader of each."""

import os
import pkgutil
from dataclasses import fields
from typing import Any

from distkde._errors import InputError
from distkde._files.locations import open_storage
from distkde._io.readers.arrays import ZarrReader
from distkde._io.readers.base import Reader
from distkde._settings import ReadOptions

XYZ = ("xyz", "pts", "asc", "xyzrgb", "xyzn")  # Their first three columns are the coordinates.
_TEXT = ("csv", "tsv", "txt", "tab", "dat", *XYZ)
# A reader is given by name, so that its libraries are imported only when its format is met.
READERS = {
    **dict.fromkeys(("las", "laz"), "las.reader:LasReader"),
    "ply": "ply:PlyReader",
    **dict.fromkeys(("parquet", "pq", "geoparquet"), "parquet:ParquetReader"),
    "npy": "arrays:NpyReader",
    "mat": "arrays:MatlabReader",
    "zarr": "arrays:ZarrReader",
    **dict.fromkeys(_TEXT, "text.reader:TextReader"),
    "e57": "scans.e57:E57Reader",
    "ptx": "scans.ptx:PtxReader",
    "pcd": "scans.pcd:PcdReader",
    **dict.fromkeys(("gpkg", "geojson", "json", "shp"), "vectors:VectorReader"),
    **dict.fromkeys(("h5", "hdf5", "hdf"), "hdf5:Hdf5Reader"),
    "npz": "named_arrays:NpzReader",
    **dict.fromkeys(("xlsx", "xlsm"), "sheets:SheetReader"),
}
_OPTIONS = ("classes", "keep_withheld", "returns", "decimal", "drop_invalid", "layer")


def is_paths(points: Any) -> bool:
    each = points if isinstance(points, list | tuple) else [points]
    return bool(each) and all(isinstance(item, str | os.PathLike) for item in each)


def extension(path: str) -> str:
    name = path.lower().rpartition("/")[2]
    inner = name.removesuffix(".gz").rpartition(".")[2]
    return inner if inner in _TEXT else name.rpartition(".")[2]


def is_point_cloud(path: str) -> bool:
    """Return whether the format of a file is one for places in space."""
    return extension(path) in ("las", "laz", "ply", "e57", "ptx", "pcd", *XYZ)


def is_zarr(path: str) -> bool:
    storage = open_storage(path)
    return not storage.exists("") and any(map(storage.exists, ("zarr.json", ".zarray", ".zgroup")))


def reader_for(path: str, options: ReadOptions) -> Reader:
    """Return the reader of a file or a Zarr folder, with those options that apply to it."""
    if not open_storage(path).exists(""):
        return ZarrReader(path)
    if extension(path) not in READERS:
        known = ", ".join(f".{each}" for each in READERS)
        raise InputError(
            f"{path} has an unsupported format. Known extensions: {known}, and text as .gz"
        )
    kind = pkgutil.resolve_name(f"distkde._io.readers.{READERS[extension(path)]}")
    taken = (each.name for each in fields(kind) if each.name in _OPTIONS)
    return kind(path, **{name: getattr(options, name) for name in taken})
