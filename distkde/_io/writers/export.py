"""A result in the format that a path names."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from distkde._errors import InputError
from distkde._files.locations import locate, open_storage
from distkde._io.readers.folders import expand
from distkde._io.writers import tables
from distkde._io.writers.columns import Exported
from distkde._io.writers.drafts import drafted
from distkde._io.writers.targets import check_target

_WRITERS = {".csv": tables.write_csv, ".parquet": tables.write_parquet, ".ply": tables.write_ply}


def write(result: Any, output: Any, overwrite: bool, moved: Sequence[Any]) -> int:
    """Export a result, and return the rows of its sources. LAS sources may have `moved`."""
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
    check_target(target, exported.inputs, overwrite)
    with drafted(target) as draft:
        if suffix in _WRITERS:
            _WRITERS[suffix](exported, draft)
        else:
            from distkde._io.writers.las import write_las

            write_las(exported, draft, suffix == ".laz", expand(list(moved)))
    return sum(source.rows for source in exported.sources)
