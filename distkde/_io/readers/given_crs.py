"""A CRS that the user gives, in place of any that an input has."""

from typing import Any

from distkde._errors import InputError
from distkde._io.readers.base import Schema
from distkde._io.units import unit_label
from distkde._log import log


def as_crs(given: Any) -> Any:
    from pyproj import CRS
    from pyproj.exceptions import ProjError

    try:
        crs = CRS.from_user_input(given)
    except ProjError:
        raise InputError(
            f"crs must be one that pyproj knows, such as EPSG:25832, not {given!r:.80}"
        ) from None
    if len(crs.axis_info) < 2:
        raise InputError(f"crs must say where x and y lie, and {crs.name} has only heights")
    return crs


def assign_crs(schema: Schema, given: str, name: str) -> None:
    from distkde._io.crs import same_horizontal, unit_size
    from distkde._io.globe import is_angular

    crs = as_crs(given)
    if (
        schema.crs
        and not schema.contradiction
        and not same_horizontal(own := as_crs(schema.crs), crs)
    ):
        log.info(
            f"{name} declares {own.name}, but is taken to be in {crs.name}, as given. Its "
            "coordinates are not converted."
        )
    schema.crs, schema.is_geographic, schema.contradiction = given, is_angular(crs), ""
    schema.unit = None if schema.is_geographic else unit_label(unit_size(crs))


def refuse_mismatch(schema: Schema, coordinates: list[int], name: str) -> None:
    """Refuse coordinates that cannot be in the given CRS, as far as the first rows show."""
    if len(coordinates) not in (2, 3):
        raise InputError(f"a CRS needs two or three coordinates, and {name} has {len(coordinates)}")
    has_head = max(coordinates) < schema.head.shape[1]
    if schema.is_geographic and has_head and (abs(schema.head[:, coordinates[:2]]) > 400).any():
        raise InputError(f"the given CRS is in degrees, but the coordinates of {name} are not")
