"""From paths, globs and folders to the files that hold points."""

import itertools
import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from distkde._errors import InputError, NoPointsError
from distkde._files.input_file import open_input
from distkde._files.locations import is_url, is_within, locate, open_storage
from distkde._files.patterns import matches
from distkde._files.storage import Storage
from distkde._io.readers.axis_names import names_a_place
from distkde._io.readers.files import (
    READERS,
    extension,
    is_point_cloud,
    is_zarr,
    reader_for,
)
from distkde._log import log
from distkde._settings import ReadOptions
from distkde._store.manifest import is_store

# In a folder, files of these kinds are often notes, settings or an index of the tiles.
_NOTES = ("txt", "dat")
_CONTAINERS = ("gpkg", "geojson", "shp", "geoparquet", "h5", "hdf5", "hdf", "npz", "xlsx", "xlsm")
_DOUBTFUL = (*_NOTES, "mat", "json", *_CONTAINERS)
_FEWEST_ROWS = 10  # Fewer unnamed rows in such a file are an extent, a version or a calibration.
_UNSUPPORTED = ("feather", "arrow", "xls", "ods", "fgb", "geojsonl")
_ARCHIVE = re.compile(r"\.(gz|bz2|xz|zst|zip|7z)$", re.IGNORECASE)
_HIDDEN = re.compile(r"(^|/)(_|\.(?!zarray$|zgroup$))")
_ZARR_METADATA = ("/zarr.json", "/.zarray", "/.zgroup")
_LAS_ENDING = re.compile(r"(\.copc)?\.la[sz]$", re.IGNORECASE)
_SAME_EXTENT = 0.02  # A copy may be saved in centimetres.


def expand(paths: Any, output: str | None = None) -> list[str]:
    """Return each file once, in the order given. Globs and folders are sorted, less `output`."""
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
    # A file may be reached both through a link and directly.
    by_file: dict[str, str] = {}
    for path in found:
        by_file.setdefault(path if is_url(path) else os.path.realpath(path), path)
    return list(by_file.values())


def _outside(paths: Sequence[str], output: str | None) -> list[str]:
    return [path for path in paths if not (output and is_within(path, output))]


def _without_copies(paths: list[str]) -> list[str]:
    """Keep one of a.laz, a.las and the a.copc.laz that QGIS leaves, if their headers agree."""
    tiles: dict[str, list[str]] = {}
    copies = set()
    for path in sorted(filter(_LAS_ENDING.search, paths), key=len):
        kept = tiles.setdefault(_LAS_ENDING.sub("", path), [])
        if same := [
            each for each in kept if np.allclose(_summary(each), _summary(path), 0, _SAME_EXTENT)
        ]:
            log.info("%s is left out as a copy of %s", path, same[0])
            copies.add(path)
        kept.append(path)
    return [path for path in paths if path not in copies]


def _summary(path: str) -> list[float]:
    from distkde._io.readers.las.reader import LasReader

    with LasReader(path).opened() as las:
        return [las.header.point_count, *las.header.mins, *las.header.maxs]


def _point_files(folder: str, output: str | None) -> list[str]:
    """Return the files at any depth that hold points."""
    files, zarrs = (_outside(each, output) for each in _contents(open_storage(folder)))
    known = list(filter(_is_known, files))
    has_scans = any(map(is_point_cloud, known))
    verdicts = {path: _holds_points(path, has_scans) for path in known}
    verdicts |= {path: _is_zarr_of_points(path) for path in zarrs}
    kinds = {extension(path) for path, verdict in verdicts.items() if verdict}
    chosen = [
        path
        for path, verdict in sorted(verdicts.items())
        if verdict or (verdict is None and (extension(path) in kinds or not kinds))
    ]
    # If nothing holds points, opening what might have says why not.
    if not (chosen := chosen or [path for path in known if extension(path) != "json"]):
        raise InputError(f"the folder {folder} has no point files, so no points")
    if others := sorted({*files, *zarrs} - set(chosen)):
        log.info("Left out as no point file: %s (%d in all)", others[0], len(others))
    return chosen


def _contents(storage: Storage) -> tuple[list[str], list[str]]:
    """Return the paths of a folder's files, and those of its Zarr arrays and groups."""
    sizes = {key: size for key, size in storage.sizes("").items() if not _HIDDEN.search(key)}
    nodes = {key.rpartition("/")[0] for key in sizes if key.endswith(_ZARR_METADATA)}
    files, zarrs = [], set()
    for key, size in sorted(sizes.items()):
        if not size and (_is_known(key) or not re.search(r"\.[a-zA-Z]+$", key)):
            storage.entries(key)  # This refuses a link that leads nowhere.
        folders = itertools.accumulate(key.split("/"), "{}/{}".format)
        if node := next((each for each in folders if each in nodes), None):
            zarrs.add(storage.path(node))
        else:
            files.append(storage.path(key))
    return files, sorted(zarrs)


def _is_known(path: str) -> bool:
    """Return whether a file may hold points, even in a form that will have to be refused."""
    return extension(_ARCHIVE.sub("", path)) in (*READERS, *_UNSUPPORTED)


def _is_zarr_of_points(path: str) -> bool:
    """Return False for a result, and for a group of several arrays without one called `points`."""
    storage = open_storage(path)
    if is_store(storage) or storage.is_folder("density"):
        return False
    names = [name for name, is_folder in storage.entries("").items() if is_folder]
    return "points" in names or len(names) < 2 or storage.exists(".zarray")


def _holds_points(path: str, is_beside_scans: bool) -> bool | None:
    """Return None for a few unnamed numbers, which are points only among files of their kind.

    A damaged file counts as one with points, so that it is refused when it is opened.
    """
    if (kind := extension(path)) not in _DOUBTFUL:
        return True
    try:
        if kind == "json":
            with open_input(path) as file:
                if b'"Feature' not in file.read(2**12):
                    return False
        schema = reader_for(path, ReadOptions()).schema()
    except InputError as error:
        return not isinstance(error, NoPointsError)
    if schema.geometry or names_a_place(schema.names or ()):
        # Beside scans, a layer with no heights is the index of their tiles.
        return not (is_beside_scans and len(schema.geometry) == 2)
    is_numeric = 2 * np.isfinite(schema.head).sum(axis=0) > len(schema.head)
    if kind in _NOTES and not (is_numeric.all() or is_numeric.sum() > 1):
        return False
    return (schema.rows or len(schema.head)) >= _FEWEST_ROWS or None
