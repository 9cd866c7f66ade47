"""Bringing coordinates into one unit, as their names or their CRS declare them."""

import re
from typing import NamedTuple

from distkde._io.readers.axis_names import MENTIONS_HEIGHT, height_rank, names_a_place, words_of
from distkde._io.readers.base import Schema
from distkde._io.units import metres_in, unit_label
from distkde._store.manifest import Source

_METRE = "met(?:er|re)s?"
_METRES = {
    f"m|{_METRE}": 1.0,
    f"km|kilo{_METRE}": 1e3,
    f"dm|deci{_METRE}": 0.1,
    f"cm|centi{_METRE}": 1e-2,
    f"mm|milli{_METRE}": 1e-3,
    f"[uµμ]m|microns?|micro{_METRE}": 1e-6,
    f"nm|nano{_METRE}": 1e-9,
    "us[ _]?(?:survey[ _])?(?:ft|feet|foot)|ft[ _]?us|sft": 1200 / 3937,
    "i?ft|feet|foot": 0.3048,
    "yd|yards?": 0.9144,
    "fathoms?": 1.8288,
    r"in(?=\W*$)|inch(?:es)?": 0.0254,
    "mi|miles?": 1609.344,
}
# A unit is a word of its own and never the first of a name, or it follows the letter of an axis.
_UNIT = re.compile(
    rf"(?:(?<=[(\[_ /])|(?<=^[xyz]))(?:({')|('.join(_METRES)}))(?![^\W_]|/)", re.IGNORECASE
)


class Lengths(NamedTuple):
    labels: list[str]  # They name the units that the columns are in once they are converted.
    unit: str | None  # This is known only if it holds for every coordinate.
    factors: list[float]


def in_one_unit(
    labels: list[str], unit: str | None, like: Source | None, is_scaled: bool
) -> Lengths:
    """Convert the columns whose names give a unit.

    They take the units of the input that they are read `like`. Failing that, the coordinates of a
    place take the `unit` of its CRS or that of the first, unless the user has scaled them.
    """
    own = list(map(_metres_named, labels))
    is_place = names_a_place(labels[:2])
    are_lengths = [is_place and (at < 2 or _is_height(each)) for at, each in enumerate(labels)]
    if like and len(like.columns) in (0, len(labels)):
        usual = metres_in(like.unit) if like.unit else None
        wanted = [_metres_named(each) or usual for each in like.columns or [""] * len(labels)]
    else:
        usual = None if is_scaled else metres_in(unit) if unit else own[0]
        wanted = [usual if each else None for each in are_lengths]
    converted, units = Lengths(list(labels), unit, [1.0] * len(labels)), set()
    for at, (ours, theirs) in enumerate(zip(own, wanted, strict=True)):
        if ours and theirs and (factor := _factor(ours, theirs)) != 1:
            converted.labels[at] = _UNIT.sub(unit_label(theirs).strip("()"), labels[at])
            converted.factors[at] = factor
        units.add(unit_label(theirs or ours) if ours and are_lengths[at] else None)
    return converted._replace(unit=unit or (units.pop() if len(units) == 1 else None))


def _is_height(label: str) -> bool:
    bare = _UNIT.sub("", label)
    return bool(MENTIONS_HEIGHT.search(words_of(bare))) or height_rank(label) is not None


def _metres_named(label: str) -> float | None:
    found = _UNIT.search(label)
    return list(_METRES.values())[found.lastindex - 1] if found and found.lastindex else None


def _factor(ours: float, theirs: float) -> float:
    return 1.0 if unit_label(ours) == unit_label(theirs) else ours / theirs


def level_heights(schema: Schema) -> float:
    """Give the schema's heights the unit of its x and y, and return the factor that does so."""
    if not (schema.unit and (stated := schema.vertical_crs or schema.crs)):
        return 1.0
    from pyproj import CRS

    from distkde._io import crs as systems

    heights = CRS(stated) if schema.vertical_crs else systems.vertical_part(CRS(stated))
    plane = CRS(schema.crs) if schema.crs else None
    metres = systems.unit_size(plane) if plane and plane.axis_info else metres_in(schema.unit)
    if not heights or (factor := _factor(systems.unit_size(heights), metres)) == 1:
        return 1.0
    heights = systems.in_unit(heights, systems.linear_unit(schema.unit, metres))
    schema.vertical_crs = heights.to_wkt()
    schema.crs = systems.compound(plane, heights).to_wkt() if plane else None
    return factor
