"""export."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from distkde._api.calls import Location, public_call
from distkde._io.writers.export import write


@public_call
def export(
    result: xr.Dataset | Location,
    path: Location,
    *,
    overwrite: bool = False,
    source: Location | Sequence[Location] = (),
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Write a result for other programs, a chunk at a time.

    Parameters
    ----------
    result
        What `estimate` or `Density.at` gave, or some of its rows; or a store's path.
    path
        Its extension gives the format: .csv, .parquet, .ply, .las or .laz.
    overwrite
        Replace an existing file, but never an input.
    source
        Where the LAS inputs of a store have moved to.
    storage_options
        For the file system of any URL among these, such as credentials. See `read`.

    Examples
    --------
    >>> import distkde, numpy as np
    >>> result = distkde.estimate(distkde.datasets.disk(2000).points, variables="density")
    >>> distkde.export(result, "disk.csv")
    >>> np.genfromtxt("disk.csv", delimiter=",", names=True).dtype.names
    ('x', 'y', 'density', 'points_per_area')
    """
    write(result, path, overwrite, source if isinstance(source, list | tuple) else [source])
