"""Whether several inputs can be one cloud."""

import itertools
from collections.abc import Sequence
from typing import Any

from distkde._errors import InputError
from distkde._io.readers.axis_names import place_among

_OR_JOIN = "or join the arrays from distkde.read yourself."


def check_one_cloud(inputs: Sequence[Any]) -> None:
    """Refuse inputs that are given together but cannot be one cloud."""
    if len(kinds := {each.is_on_globe: each.name for each in inputs}) > 1:
        raise InputError(
            f"{kinds[True]} holds longitude and latitude, and {kinds[False]} does not say so. If "
            "both do, give --lonlat (lonlat=True)."
        )
    check_alike(inputs)
    check_names(inputs[0], inputs[1:])
    if 0 < len(exports := [each.name for each in inputs if each.is_export]) < len(inputs):
        raise InputError(
            f"{exports[0]} is an export of distkde among other inputs, so its points would "
            "probably count twice. Move it away, or name the inputs one by one without it."
        )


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
    _check_crs(inputs)
    if moved := next((each for each in inputs if each.radius != first.radius), None):
        raise InputError(
            f"{first.name} and {moved.name} lie on globes of different sizes. If one is in a "
            "store, make that anew from its inputs, with --overwrite (overwrite=True)."
        )
    measured = list({each.unit: each for each in inputs if each.unit}.values())
    if len(measured) > 1:
        one, other = measured[:2]
        raise InputError(
            f"{one.name} and {other.name} are in different units ({one.unit}; {other.unit}). "
            f"Convert them to one, {_OR_JOIN}"
        )


def check_names(first: Any, others: Sequence[Any]) -> None:
    """Refuse inputs whose columns have other names than the `first`, unless both name a place."""
    for other in others:
        ours, theirs = (_meanings(each) for each in (first, other))
        if ours and theirs and ours != theirs:
            raise InputError(
                f"{other.name} has the columns {', '.join(other.columns)}, but {first.name} has "
                f"{', '.join(first.columns)}. If they mean the same, rename them, or pass an array."
            )
        if other.times and other.times != first.times:
            raise InputError(f"{other.name} has times where {first.name} has none of that kind")


def _meanings(source: Any) -> list[str]:
    """Return the names of its columns, with an empty one for each axis of a place."""
    is_globe = source.ambient_dim > len(source.columns)
    place = place_among(source.columns, bool(source.crs) or is_globe)
    return ["" if at in place else name.casefold() for at, name in enumerate(source.columns)]


def _check_crs(inputs: Sequence[Any]) -> None:
    located = {each.crs: each for each in inputs if each.crs}
    stated = {each.vertical_crs: each for each in inputs if each.vertical_crs}
    if not stated and len(located) < 2:
        return
    from pyproj import CRS

    from distkde._io.crs import same_horizontal, same_vertical, vertical_part

    systems = [(each, CRS(text)) for text, each in located.items()]
    heights = [(each, part) for each, crs in systems if (part := vertical_part(crs))]
    heights += [(each, CRS(text)) for text, each in stated.items()]
    # Every pair, since a CRS that leaves something unsaid matches two that differ in it.
    for parts, is_same, aspect in (
        (systems, same_horizontal, ""),
        (heights, same_vertical, " for z"),
    ):
        for (one, crs), (other, other_crs) in itertools.combinations(parts, 2):
            if is_same(crs, other_crs):
                continue
            names = f"{crs.name}; {other_crs.name}"
            if crs.name == other_crs.name:
                names = f"both {crs.name}, with different parameters"
            units = ""
            if one.unit and other.unit and one.unit != other.unit:
                units = f" and different units ({one.unit}; {other.unit})"
            raise InputError(
                f"{one.name} and {other.name} have different CRS{aspect} ({names}){units}. "
                f"Reproject them to one, {_OR_JOIN}"
            )


def refuse_unknown_crs(inputs: Sequence[Any]) -> None:
    """Refuse files of which only some have a CRS.

    An array is in the coordinates of whatever it joins, and on the globe degrees need no CRS.
    """
    files = [each for each in inputs if "/" in each.name and each.expected_rows != 0]
    known = [each.name for each in files if each.crs]
    unknown = [each.name for each in files if not (each.crs or each.is_on_globe)]
    if known and unknown:
        raise InputError(
            f"{unknown[0]} has no CRS, but {known[0]} has one, so their coordinates may mean "
            "different things. If they share it, say so with --crs (crs=)."
        )
