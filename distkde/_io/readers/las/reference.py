"""What a LAS file's WKT and GeoTIFF keys say together about its coordinates."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

from pyproj import CRS
from pyproj.exceptions import ProjError

from distkde._io import crs as systems
from distkde._io.globe import is_angular
from distkde._io.readers.las.geotiff import DIRECTORY, DOUBLES, GeoKeys
from distkde._io.readers.las.records import decoded
from distkde._io.units import unit_label

WKT = 2112


class Reference(NamedTuple):
    crs: str | None
    vertical_crs: str | None  # which `crs` cannot always hold: keys may state only z's unit
    unit: str | None
    is_geographic: bool
    doubts: list[str]  # to be warned of


def reference(name: str, payloads: Mapping[int, bytes], wkt_holds: bool) -> Reference:
    """`payloads` are the projection records by number, and `wkt_holds` is the header's WKT bit."""
    doubts = []

    def understood(parse: Callable[[], CRS | None], source: str) -> CRS | None:
        try:
            return parse()
        except ProjError as error:
            doubts.append(
                f"the CRS of {name} in its {source} cannot be understood, and is ignored: "
                f"{error!s:.200}"
            )
            return None

    text = decoded(payloads.get(WKT, b""))
    crs = understood(lambda: CRS.from_wkt(text), "WKT") if text.strip() else None
    directory = b"" if crs and wkt_holds else payloads.get(DIRECTORY, b"")
    keys = GeoKeys(directory, payloads.get(DOUBLES, b""))
    keyed = understood(keys.horizontal, "GeoTIFF keys")
    is_unit_guessed = crs is None and keys.is_user_defined and keys.unit is None
    if crs is None:
        crs = keyed
        if crs and not crs.is_geographic and keys.has_unknown_unit:
            doubts.append(f"the linear unit key of {name} names no known unit, and is ignored")
    elif (corrected := _corrected(crs, keyed, keys)) is not crs:
        doubts.append(
            f"the WKT of {name} ({crs.name}) disagrees with its GeoTIFF keys ({corrected.name}); "
            "the keys hold, as its header says"
        )
        crs = corrected

    is_geographic = is_angular(crs) if crs else keys.is_geographic
    unit = None if is_geographic else keys.unit
    if crs and crs.axis_info and not is_geographic and not is_unit_guessed:
        unit = systems.linear_unit(crs.axis_info[0].unit_name, systems.unit_size(crs))
    label = unit_label(unit["conversion_factor"]) if unit else None
    own, heights = systems.vertical_part(crs) if crs else None, keys.vertical(unit)
    if heights is None or (own and systems.same_vertical(own, heights)):
        heights = own
    is_mixed = bool(unit and heights and unit_label(systems.unit_size(heights)) != label)
    if unit and heights and is_mixed:
        doubts.append(
            f"{name} has x and y in {unit['name']} but z in {heights.axis_info[0].unit_name}; "
            "distances mix the two"
        )
    vertical = heights.to_wkt() if label and heights else None
    if crs is None:
        return Reference(None, vertical, label, is_geographic, doubts)
    is_worth_recording = heights is not None and (is_mixed or _is_above_a_geoid(heights))
    if heights and heights is not own and is_worth_recording and not crs.is_geocentric:
        crs = understood(partial(_compound, crs, heights), "vertical keys") or crs
    text = crs.to_wkt() if crs.srs.startswith("{") else crs.srs
    return Reference(text, vertical, label, is_geographic, doubts)


def _corrected(written: CRS, keyed: CRS | None, keys: GeoKeys) -> CRS:
    """Without the WKT bit the keys hold. WKT that agrees with them is the fuller account."""
    plane = systems.horizontal_part(written)
    if keyed is None or keyed.geodetic_crs is None:
        return systems.in_unit(written, keys.unit) if keys.unit and plane.is_projected else written
    if keys.is_user_defined and keys.unit is None:
        return written
    return written if systems.same_horizontal(written, keyed) else keyed


def _is_above_a_geoid(heights: CRS) -> bool:
    return systems.has_known_datum(heights) and not heights.name.startswith("Ellipsoid")


def _compound(crs: CRS, heights: CRS) -> CRS:
    plane = systems.horizontal_part(crs) if systems.vertical_part(crs) else crs
    if plane.srs.startswith("EPSG:") and heights.srs.startswith("EPSG:"):
        return CRS(f"{plane.srs}+{heights.srs.removeprefix('EPSG:')}")
    parts = [plane.to_json_dict(), heights.to_json_dict()]
    return CRS(
        {"type": "CompoundCRS", "name": f"{plane.name} + {heights.name}", "components": parts}
    )
