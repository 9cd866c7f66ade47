"""Taking a CRS apart, and telling whether two spellings mean the same one."""

import math
import re
from typing import Any

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

_CENTIMETRE = 0.01
_UNIT_ROUNDING = 3e-7  # the two common feet differ by 2e-6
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
    """In metres, or radians. Unlike a unit's name, this is the same in every dialect."""
    return crs.axis_info[0].unit_conversion_factor


def same_size(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=_UNIT_ROUNDING)


def in_unit(crs: CRS, unit: dict[str, Any]) -> CRS:
    """The same origin and directions, counted in another unit."""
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
    """Heights above an unknown datum are taken to share the other's."""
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
        return is_identical or (same_grid(first, second) and _same_datum(first, second))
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
    """Datums get renamed, so the name under the CRS's code today counts too."""
    spellings = [crs]
    for each in (crs, crs.geodetic_crs or crs):
        declared = each.to_json_dict().get("id")
        code = (declared["authority"], declared["code"]) if declared else each.to_authority()
        try:
            spellings += [CRS.from_authority(*code)] if code else []
        except ProjError:
            continue
    names = (each.datum.name.lower() for each in spellings if each.datum)
    return {re.sub(r"^d_|ensemble$|[\W_]", "", name) for name in names}


def same_grid(one: CRS, other: CRS) -> bool:
    """Whether two horizontal CRS give a place the same coordinates, if they share a datum.

    One projection has many sets of parameters, so places are projected and compared.
    """
    if one.equals(other, ignore_axis_order=True):
        return True
    if (
        not (one.ellipsoid and other.ellipsoid)
        or (one.is_projected, one.is_geographic) != (other.is_projected, other.is_geographic)
        or not same_size(unit_size(one), unit_size(other))
        or not np.allclose(_figure(one), _figure(other), rtol=0, atol=_CENTIMETRE)
    ):
        return False
    if not one.is_projected:
        return True
    places = np.concatenate([_places_near_origin(each) for each in (one, other)], axis=1)
    try:
        first, second = (_projected(each, places) for each in (one, other))
    except ProjError:
        return False
    is_mapped = np.isfinite(first) | np.isfinite(second)
    return bool(is_mapped.any() and (abs(first[is_mapped] - second[is_mapped]) < _CENTIMETRE).all())


def _figure(crs: CRS) -> list[float]:
    """The semi-axes, and the way from Greenwich to the prime meridian, in metres."""
    ellipsoid, meridian = crs.ellipsoid, crs.prime_meridian
    assert ellipsoid is not None
    radians = meridian.longitude * float(meridian.unit_conversion_factor) if meridian else 0
    major = ellipsoid.semi_major_metre
    return [major, ellipsoid.semi_minor_metre, major * radians]


def _places_near_origin(crs: CRS) -> np.ndarray:
    assert crs.coordinate_operation is not None
    parameters: list[Any] = list(crs.coordinate_operation.params)
    longitude, latitude = (
        next((p.value * p.unit_conversion_factor for p in parameters if word in p.name.lower()), 0)
        for word in ("longitude", "latitude")
    )
    steps = np.radians([-3, 0.5, 3])
    return np.reshape(
        np.meshgrid(longitude + steps, np.clip(latitude + steps, -1.55, 1.55)), (2, -1)
    )


def _projected(crs: CRS, radians: np.ndarray) -> np.ndarray:
    base = crs.geodetic_crs
    assert base is not None
    longitude, latitude = radians / unit_size(base)
    projection = Transformer.from_crs(base, crs, always_xy=True)
    return np.array(projection.transform(longitude, latitude)) * unit_size(crs)
