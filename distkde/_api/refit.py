"""The model behind a result, for a picture that is filled between the points."""

import os
from dataclasses import fields
from typing import Any

import numpy as np
import xarray as xr

from distkde._api.density import Density, fit, fit_with
from distkde._errors import DistKDEWarning, InputError
from distkde._files.locations import open_storage
from distkde._io.study_area import shape_of
from distkde._math.geometry import to_degrees
from distkde._process import ignoring_warnings
from distkde._runtime.progress import default_progress
from distkde._settings import Settings
from distkde._store.attributes import model_attributes
from distkde._store.manifest import Source, load_result

# With more, the mean in each pixel is as good a picture, and much quicker.
_MOST_REFITTED = 1_000_000
_COMPARED, _TOLERATED = 200, 0.1


def plane_model_of(result: Any) -> Density | None:
    """Return the model behind a result, if it is that of a plane and is quick to have."""
    is_whole = _is_whole(result)
    if is_whole and not _is_plane(result.attrs, result.points.shape[1]):
        return None
    if isinstance(
        store := result.encoding.get("source") if is_whole else result, str | os.PathLike
    ):
        stored = load_result(open_storage(store))
        is_slow = stored.is_streamed and stored.rows > _MOST_REFITTED
        is_plane = _is_plane(model_attributes(stored), stored.ambient_dim)
        if is_slow or stored.query_segments or not is_plane:
            return None
    return model_of(result)


def _is_plane(attrs: dict[str, Any], ambient_dim: int) -> bool:
    return attrs.get("dim") == 2 and (ambient_dim == 2 or bool(attrs.get("lonlat")))


def model_of(result: Any) -> Density | None:
    """Return the model behind a result, or None unless that is its own at all its points."""
    if isinstance(result, Density):
        return result
    if isinstance(result, str | os.PathLike):
        return fit(result)
    if not _is_whole(result):
        return None
    if "source" in result.encoding:
        model: Density | None = fit(result.encoding["source"])
    else:
        model = _refitted(result) if len(result.points) <= _MOST_REFITTED else None
    return model if model and _agrees(model, result) else None


def _is_whole(result: Any) -> bool:
    """Return whether it is a Dataset that has the density at every one of its points."""
    if not isinstance(result, xr.Dataset) or not {"points", "density"} <= set(result):
        return False
    rows = sum(each["rows"] for each in result.attrs.get("sources", ()))
    return result.points.shape[:-1] == (rows,) and "fitted_to" not in result.attrs


def _places(result: xr.Dataset) -> np.ndarray:
    points = result.points.to_numpy()
    return to_degrees(points) if result.attrs["lonlat"] else points


def _refitted(result: xr.Dataset) -> Density | None:
    """Return a model of the result's points, with the settings that its attributes show."""
    names = {each.name for each in fields(Settings)} - {"leave_one_out", "strategy"}
    names |= {"lonlat", "scale", "period", "bounds"}
    if "narrowed_share" in result.attrs or result.attrs.get("mixture"):  # numbers do not say all
        names -= {"neighbours", "adaptivity", "bandwidth"}
    settings = {name: value for name, value in result.attrs.items() if name in names}
    settings |= {"drop_invalid": True, "chain": result.attrs.get("chain", False)}
    if (geometry := result.encoding.get("geometry")) and geometry.dim:  # It was chosen, not given.
        settings.pop("scale", None)
    if "study_area" in result.attrs:
        if "within" not in result.encoding:
            return None
        settings["within"] = shape_of(result.encoding["within"])
    like = Source(
        "", "", 0, radius=result.attrs.get("globe_radius"), times=result.attrs.get("time_units")
    )
    weights = result.weight.to_numpy() if "weight" in result else None
    try:
        with ignoring_warnings(DistKDEWarning):
            known = settings, default_progress(), like, geometry
            return fit_with(_places(result), None, weights, False, *known)
    except InputError:  # the attributes have been changed
        return None


def _agrees(model: Density, result: xr.Dataset) -> bool:
    """Return whether the model gives the result's densities, which the user may have replaced."""
    some = result[["points", "density"]].isel(point=slice(0, _COMPARED)).dropna("point")
    if not some.sizes["point"]:
        return True
    theirs, ours = some.density.to_numpy(), model.at(_places(some)).density.to_numpy()
    return bool(np.median(np.abs(theirs - ours)) <= _TOLERATED * np.median(ours))
