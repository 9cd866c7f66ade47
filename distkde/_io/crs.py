"""Taking a CRS apart, and telling whether two spellings mean the same one."""

import math
import re
from contextlib import suppress
from typing import Any

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

_CENTIMETRE = 0.01
_AROUND_ORIGIN = np.array([-3e5, 5e4, 3e5])  # Places are compared so many metres from the origin.
_UNIT_ROUNDING = 3e-7  # The two common feet differ by 2e-6.
_UNKNOWN = re.compile(r"^(d_)?(unknown|unnamed|not[ _]specified|user[ _-]?defined|$)", re.I)


def unbound(crs: CRS) -> CRS:
    return crs.source_crs if crs.is_bound and crs.source_crs else crs


def horizontal_part(crs: CRS) -> CRS:
    crs = unbound(crs)
    if crs.is_compound:
        return unbound(crs.sub_crs_list[0])
    return crs.to_2d() if _has_ellipsoidal_height(crs) else crs


def vertical_part(crs: CRS) -> CRS | None:
    crs = unbound(crs)
    if _has_ellipsoidal_height(crs):
        axis = crs.axis_info[2]
        return vertical_crs("Ellipsoid", linear_unit(axis.unit_name, axis.unit_conversion_factor))
    return next((unbound(each) for each in crs.sub_crs_list if each.is_vertical), None)


def _has_ellipsoidal_height(crs: CRS) -> bool:
    is_3d = not crs.is_compound and len(crs.axis_info) == 3
    return is_3d and (crs.is_geographic or crs.is_projected)


def linear_unit(name: str, metres: float) -> dict[str, Any]:
    return {"type": "LinearUnit", "name": name, "conversion_factor": metres}


def vertical_crs(datum: str, unit: dict[str, Any]) -> CRS:
    axis = {"name": "Height", "abbreviation": "H", "direction": "up", "unit": unit}
    return CRS(
        {
            "type": "VerticalCRS",
            "name": f"{datum} height ({unit['name']})",
            "datum": {"type": "VerticalReferenceFrame", "name": datum},
            "coordinate_system": {"subtype": "vertical", "axis": [axis]},
        }
    )


def unit_size(crs: CRS) -> float:
    """Return the unit in metres or radians. Unlike its name, that is the same in any dialect."""
    return crs.axis_info[0].unit_conversion_factor


def same_size(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=_UNIT_ROUNDING)


def in_unit(crs: CRS, unit: dict[str, Any]) -> CRS:
    """Return a CRS with the same origin and directions, which counts in another unit."""
    if same_size(unit_size(crs), unit["conversion_factor"]):
        return crs
    whole = part = crs.to_json_dict()
    while True:
        # An authority's code would tell other programs to use the authority's unit.
        part.pop("id", None)
        part.pop("ids", None)
        if "coordinate_system" in part:
            break
        part = part["source_crs"] if "source_crs" in part else part["components"][0]
    part["name"] += f" in {unit['name']}"
    part["coordinate_system"].pop("id", None)
    for axis in part["coordinate_system"]["axis"]:
        axis["unit"] = unit
    return CRS(whole)


def has_known_datum(crs: CRS) -> bool:
    return crs.datum is not None and not _UNKNOWN.match(crs.datum.name)


def same_vertical(one: CRS, other: CRS) -> bool:
    """Return whether two CRS of heights agree. An unknown datum is taken to be the other's."""
    return (
        same_size(unit_size(one), unit_size(other))
        and one.axis_info[0].direction == other.axis_info[0].direction
        and (not (has_known_datum(one) and has_known_datum(other)) or _same_datum(one, other))
    )


def same_horizontal(one: CRS, other: CRS) -> bool:
    first, second = horizontal_part(one), horizontal_part(other)
    if first.geodetic_crs is None or second.geodetic_crs is None:
        return first.equals(second, ignore_axis_order=True)
    if has_known_datum(first) and has_known_datum(second):
        is_identical = first.equals(second, ignore_axis_order=True)
        return is_identical or (_same_datum(first, second) and same_grid(first, second))
    # An unnamed datum is told from another only by its ellipsoid and its shift to WGS 84.
    shifts = [shift for each in (one, other) if (shift := _shift_to_wgs84(each))]
    return same_grid(first, second) and (len(shifts) < 2 or np.allclose(shifts[0], shifts[1]))


def _shift_to_wgs84(crs: CRS) -> list[float] | None:
    if not crs.is_bound and crs.is_compound:
        crs = crs.sub_crs_list[0]
    shift = crs.coordinate_operation.towgs84 if crs.is_bound and crs.coordinate_operation else None
    return [*shift, 0, 0, 0, 0][:7] if shift else None


def _same_datum(one: CRS, other: CRS) -> bool:
    return one.datum == other.datum or bool(_datum_names(one) & _datum_names(other))


def _datum_names(crs: CRS) -> set[str]:
    """Return the datum's name as the CRS spells it, and as its code does today."""
    spellings = [crs]
    for each in (crs, crs.geodetic_crs or crs):
        declared = each.to_json_dict().get("id")
        code = (declared["authority"], declared["code"]) if declared else each.to_authority()
        with suppress(ProjError):
            spellings += [CRS.from_authority(*code)] if code else []
    names = (each.datum.name.lower() for each in spellings if each.datum)
    return {re.sub(r"^d_|ensemble$|[\W_]", "", name) for name in names}


def same_grid(one: CRS, other: CRS) -> bool:
    """Return whether two horizontal CRS give a place the same coordinates, if they share a datum.

    One projection has many sets of parameters, so places are converted and compared.
    """
    if one.equals(other, ignore_axis_order=True):
        return True
    if one.is_projected != other.is_projected or not (one.ellipsoid and other.ellipsoid):
        return False
    if abs(one.ellipsoid.semi_minor_metre - other.ellipsoid.semi_minor_metre) > _CENTIMETRE:
        return False
    # In degrees, the way along the equator stands for a length.
    metres = unit_size(one) * (1 if one.is_projected else one.ellipsoid.semi_major_metre)
    parameters: Any = one.coordinate_operation.params if one.coordinate_operation else []
    origin = (
        next((p.value * p.unit_conversion_factor for p in parameters if word in p.name.lower()), 0)
        for word in ("easting", "northing")
    )
    places = np.reshape(np.meshgrid(*(each + _AROUND_ORIGIN for each in origin)), (2, -1)) / metres
    try:
        moved = Transformer.from_crs(one, other, always_xy=True).transform(*places)
    except ProjError:
        return False
    errors = np.abs(moved - places)[np.isfinite(moved)] * metres
    return bool(len(errors) and errors.max() < _CENTIMETRE)


def compound(crs: CRS, heights: CRS) -> CRS:
    """Return the CRS with these heights in place of any that it has."""
    plane = horizontal_part(crs) if vertical_part(crs) else crs
    if plane.srs.startswith("EPSG:") and heights.srs.startswith("EPSG:"):
        return CRS(f"{plane.srs}+{heights.srs.removeprefix('EPSG:')}")
    parts = [plane.to_json_dict(), heights.to_json_dict()]
    return CRS(
        {"type": "CompoundCRS", "name": f"{plane.name} + {heights.name}", "components": parts}
    )
