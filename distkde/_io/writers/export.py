"""Checking where an export goes, and putting it there whole."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from distkde._errors import InputError
from distkde._files.locations import is_url, locate, open_storage
from distkde._io.readers.files import expand
from distkde._io.readers.fingerprints import file_fingerprint
from distkde._io.writers import tables
from distkde._io.writers.columns import Exported
from distkde._store.manifest import Source

_WRITERS = {".csv": tables.write_csv, ".parquet": tables.write_parquet, ".ply": tables.write_ply}


def write(result: Any, output: Any, overwrite: bool, moved: Sequence[Any]) -> int:
    """Returns the number of rows that the sources have."""
    if isinstance(result, xr.Dataset):
        exported = Exported.of_dataset(result)
    else:
        exported = Exported.of_store(open_storage(result))
    target = locate(output)
    suffix = Path(target).suffix.lower()
    if suffix not in (*_WRITERS, ".las", ".laz"):
        raise InputError(f"{target}: the extension must be .csv, .parquet, .ply, .las or .laz")
    if suffix in (".ply", ".las", ".laz") and (d := exported.ambient_dim) > 3:
        raise InputError(
            f"{suffix} holds three coordinates, and the points have {d}; export to .csv or .parquet"
        )
    _check_target(target, exported.inputs, overwrite)
    with tempfile.TemporaryDirectory(
        prefix=".distkde-", dir=None if is_url(target) else Path(target).parent
    ) as folder:
        draft = Path(folder, f"export{suffix}")
        if suffix in _WRITERS:
            _WRITERS[suffix](exported, draft)
        else:
            from distkde._io.writers.las import write_las

            write_las(exported, draft, suffix == ".laz", expand(list(moved)))
        open_storage(target).move_in("", draft)
    return sum(source.rows for source in exported.sources)


def _check_target(target: str, sources: Sequence[Source], overwrite: bool) -> None:
    place = open_storage(target)
    if not is_url(target) and not Path(target).parent.is_dir():
        raise InputError(f"the folder {Path(target).parent} does not exist")
    if not place.exists(""):
        if place.is_folder(""):
            raise InputError(f"{target} is a folder")
        return
    is_named = Path(target).resolve() in {Path(source.name).resolve() for source in sources}
    if is_named or file_fingerprint(target) in {source.content for source in sources}:
        raise InputError(
            f"{target} is an input of this result, and is never overwritten; choose another name"
        )
    if not overwrite:
        raise InputError(f"{target} already exists; use --overwrite (overwrite=True) to replace it")
