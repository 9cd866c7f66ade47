"""Letting `Dataset.to_netcdf` write a result, whose attributes hold booleans and lists.

NetCDF has neither, and xarray offers no hook to encode a Dataset's own attributes. The released
attributes must keep their types, and a subclass would fail `xarray.testing` beside a plain Dataset.
So the method itself is wrapped. It passes every other Dataset through untouched.
"""

import functools
import json
from typing import Any

import numpy as np
import xarray as xr

from distkde._files.locations import short_names

_MARKS_OF_A_RESULT = {"lonlat", "n_points", "total_weight", "block_size"}


def _encoded(value: Any) -> Any:
    if isinstance(value, bool):
        return np.int8(value)
    # SciPy's writer would round a float to single precision, and classic NetCDF has no int64.
    if isinstance(value, float) or (isinstance(value, int) and abs(value) >= 2**31):
        return np.float64(value)
    is_numbers = isinstance(value, list) and all(isinstance(each, int | float) for each in value)
    if value is None or (isinstance(value, list | dict) and not is_numbers):
        return json.dumps(value)
    return value


def netcdf_attributes(attrs: dict[Any, Any]) -> dict[Any, Any]:
    return {name: _encoded(value) for name, value in attrs.items()}


def _without_folders(attrs: dict[Any, Any]) -> dict[Any, Any]:
    """Return the attributes without the inputs' folders, which may name a user or a client."""
    attrs = dict(attrs)
    if isinstance(sources := attrs.get("sources"), list):
        names = short_names([each["name"] for each in sources])
        attrs["sources"] = [each | {"name": n} for each, n in zip(sources, names, strict=True)]
    if isinstance(attrs.get("fitted_to"), list):
        attrs["fitted_to"] = short_names(attrs["fitted_to"])
    return attrs


@functools.cache
def allow_netcdf() -> None:
    write = xr.Dataset.to_netcdf

    @functools.wraps(write)
    def to_netcdf(dataset: xr.Dataset, *arguments: Any, **options: Any) -> Any:
        if dataset.attrs.keys() >= _MARKS_OF_A_RESULT:
            dataset = dataset.assign_attrs(netcdf_attributes(_without_folders(dataset.attrs)))
        return write(dataset, *arguments, **options)

    xr.Dataset.to_netcdf = to_netcdf  # type: ignore[method-assign,assignment]
