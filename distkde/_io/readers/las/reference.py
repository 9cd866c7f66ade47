"""What a LAS file's WKT and GeoTIFF keys say together about its coordinates."""

from collections.abc import Callable, Mapping
from functools import partial

from pyproj import CRS
from pyproj.exceptions import ProjError

from distkde._io import crs as systems
from distkde._io.globe import is_angular
from distkde._io.readers.base import Schema
from distkde._io.readers.las.geotiff import DIRECTORY, DOUBLES, GeoKeys
from distkde._io.readers.las.records import decoded
from distkde._io.units import unit_label
from distkde._log import log

WKT = 2112


def describe_crs(schema: Schema, name: str, payloads: Mapping[int, bytes], wkt_holds: bool) -> None:
    """Give a schema its CRS, that of its heights, and its unit.

    `payloads` are the file's projection records by number, and `wkt_holds` is its WKT bit.
    """

    def understood(parse: Callable[[], CRS | None], source: str) -> CRS | None:
        try:
            return parse()
        except ProjError as error:
            log.info(
                f"The CRS of {name} in its {source} cannot be understood, and is ignored: "
                f"{error!s:.200}"
            )
            return None

    text = decoded(payloads.get(WKT, b""))
    crs = understood(lambda: CRS.from_wkt(text), "WKT") if text.strip() else None
    directory = b"" if crs and wkt_holds else payloads.get(DIRECTORY, b"")
    keys = GeoKeys(directory, payloads.get(DOUBLES, b""))
    keyed = understood(keys.horizontal, "GeoTIFF keys")
    is_unit_guessed = crs is None and keys.is_user_defined and keys.unit is None
    if not crs and keyed and not keyed.is_geographic and keys.has_unknown_unit:
        schema.contradiction = "has a GeoTIFF key that names no known unit"
    if crs is None:
        crs = keyed
    elif (corrected := _corrected(crs, keyed, keys)) is not crs:
        log.info(
            f"The WKT of {name} ({crs.name}) disagrees with its GeoTIFF keys ({corrected.name}); "
            "the keys hold, as its header says"
        )
        crs = corrected

    schema.is_geographic = is_angular(crs) if crs else keys.is_geographic
    unit = None if schema.is_geographic else keys.unit
    if crs and crs.axis_info and not schema.is_geographic and not is_unit_guessed:
        unit = systems.linear_unit(crs.axis_info[0].unit_name, systems.unit_size(crs))
    schema.unit = unit_label(unit["conversion_factor"]) if unit else None
    own, heights = systems.vertical_part(crs) if crs else None, keys.vertical(unit)
    if heights is None or (own and systems.same_vertical(own, heights)):
        heights = own
    elif crs and not crs.is_geocentric:
        is_mixed = unit and unit_label(systems.unit_size(heights)) != schema.unit
        is_above_geoid = systems.has_known_datum(heights) and not heights.name.startswith(
            "Ellipsoid"
        )
        if is_mixed or is_above_geoid:
            crs = understood(partial(systems.compound, crs, heights), "vertical keys") or crs
    # The CRS cannot always hold that of the heights, since the keys may state only their unit.
    schema.vertical_crs = heights.to_wkt() if unit and heights else None
    if crs:
        schema.crs = crs.to_wkt() if crs.srs.startswith("{") else crs.srs


def _corrected(written: CRS, keyed: CRS | None, keys: GeoKeys) -> CRS:
    """Return the CRS of a file without the WKT bit: that of the keys, or WKT that agrees."""
    plane = systems.horizontal_part(written)
    if keyed is None or keyed.geodetic_crs is None:
        return systems.in_unit(written, keys.unit) if keys.unit and plane.is_projected else written
    if keys.is_user_defined and keys.unit is None:
        return written
    return written if systems.same_horizontal(written, keyed) else keyed
