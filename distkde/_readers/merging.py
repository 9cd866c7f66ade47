"""Whether several inputs can be one cloud."""

from collections.abc import Sequence
from typing import Any

from distkde._errors import InputError
from distkde._log import warn


def check_alike(inputs: Sequence[Any]) -> None:
    """Refuse to merge inputs, or stored sources, whose coordinates mean different things."""
    first = inputs[0]
    for other in inputs[1:]:
        if other.ambient_dim != first.ambient_dim:
            raise InputError(
                f"{other.name} has dimension {other.ambient_dim} but {first.name} has dimension "
                f"{first.ambient_dim}; both need the same number of coordinates"
            )
        ours, theirs = ([name.casefold() for name in each.columns] for each in (first, other))
        if ours != theirs and sorted(ours) == sorted(theirs):
            raise InputError(
                f"{first.name} and {other.name} have their columns in different orders; choose one "
                "with --columns"
            )
    located = {each.crs: each for each in inputs if each.crs}
    if len(located) > 1:
        from pyproj import CRS

        (crs, one), *others = ((CRS(text), each) for text, each in located.items())
        for other_crs, other in others:
            if not crs.equals(other_crs, ignore_axis_order=True):
                raise InputError(
                    f"{one.name} and {other.name} have different CRS ({crs.name}; "
                    f"{other_crs.name}). Reproject them to one, or join the arrays from "
                    "distkde.read yourself."
                )


def warn_of_unknown_crs(inputs: Sequence[Any]) -> None:
    unknown = [each.name for each in inputs if not each.crs]
    if 0 < len(unknown) < len(inputs):
        warn(f"{unknown[0]} has no CRS, and is taken to share that of the other inputs")
