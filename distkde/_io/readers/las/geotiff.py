"""The CRS and units that GeoTIFF keys state."""

import functools
import hashlib
import math
import struct
from contextlib import suppress
from typing import Any

from pyproj import CRS
from pyproj.crs import BoundCRS, CoordinateOperation, Datum, Ellipsoid, PrimeMeridian
from pyproj.crs.coordinate_operation import ToWGS84Transformation
from pyproj.database import get_units_map
from pyproj.exceptions import CRSError

from distkde._io.crs import has_known_datum, in_unit, linear_unit, vertical_crs
from distkde._io.readers.las.projections import conversion

DIRECTORY, DOUBLES = 34735, 34736
_MODEL, _GEOGRAPHIC_MODEL = 1024, 2
_GEODETIC, _DATUM, _MERIDIAN, _AXIS_UNIT, _ANGULAR_UNIT = 2048, 2050, 2051, 2052, 2054
_ELLIPSOID, _MAJOR_AXIS, _MINOR_AXIS, _INVERSE_FLATTENING = 2056, 2057, 2058, 2059
_AZIMUTH_UNIT, _MERIDIAN_LONGITUDE, _TO_WGS84 = 2060, 2061, 2062
_PROJECTED, _PROJECTION, _METHOD, _LINEAR_UNIT = 3072, 3074, 3075, 3076
_PARAMETERS = range(3078, 3097)
_VERTICAL, _VERTICAL_DATUM, _VERTICAL_UNIT = 4096, 4098, 4099
_USER_DEFINED = 32767
# GeoTIFF 1.0 named ellipsoids and datums where a vertical CRS now stands.
_OLD_ELLIPSOIDS, _OLD_DATUMS = range(5001, 5036), range(5101, 5107)
_METRE = linear_unit("metre", 1.0)


@functools.cache
def _unit_sizes(category: str) -> dict[int, tuple[str, float]]:
    units = get_units_map("EPSG", category, allow_deprecated=True).values()
    return {int(each.code): (each.name, each.conv_factor) for each in units if each.conv_factor}


def _axes(subtype: str, unit: Any, *axes: tuple[str, str, str]) -> dict[str, Any]:
    listed = [
        {"name": name, "abbreviation": short, "direction": direction, "unit": unit}
        for name, short, direction in axes
    ]
    return {"subtype": subtype, "axis": listed}


def _plane(unit: dict[str, Any]) -> dict[str, Any]:
    return _axes("Cartesian", unit, ("Easting", "E", "east"), ("Northing", "N", "north"))


class GeoKeys:
    """The keys that hold numbers. Citations are free text, and define nothing."""

    def __init__(self, directory: bytes, doubles: bytes) -> None:
        numbers = struct.unpack_from(f"<{len(doubles) // 8}d", doubles)
        self.values: dict[int, Any] = {}
        self.has_missing_numbers = False
        entries = directory[8 : len(directory) // 8 * 8]
        for key, location, count, value in struct.iter_unpack("<4H", entries):
            if location == 0 and value:
                self.values[key] = value
            elif location == DOUBLES and count:
                held = numbers[value : value + count]
                if len(held) < count or not all(map(math.isfinite, held)):
                    self.has_missing_numbers = True
                else:
                    self.values[key] = held if key == _TO_WGS84 else held[0]

    @property
    def is_geographic(self) -> bool:
        return self.values.get(_MODEL) == _GEOGRAPHIC_MODEL

    @property
    def unit(self) -> dict[str, Any] | None:
        """Of x and y."""
        return self._linear_unit(_LINEAR_UNIT)

    @property
    def has_unknown_unit(self) -> bool:
        return _LINEAR_UNIT in self.values and self.unit is None

    @property
    def is_user_defined(self) -> bool:
        return not self._code(_PROJECTED) and self._has_projection

    @property
    def _has_projection(self) -> bool:
        return bool(self._code(_PROJECTION) or {_METHOD, *_PARAMETERS} & self.values.keys())

    def _code(self, key: int) -> int | None:
        code = self.values.get(key, 0)
        return int(code) if 1024 <= code < _USER_DEFINED else None

    def _unit(self, key: int, category: str) -> tuple[str, float] | None:
        # A user-defined unit's size is in the next key. The vertical unit has no such key.
        size = self.values.get(key + 1, 0)
        if self.values.get(key, _USER_DEFINED) == _USER_DEFINED and size > 0:
            return f"units of {size:.10g} {'m' if category == 'linear' else 'rad'}", size
        return _unit_sizes(category).get(self.values.get(key, 0))

    def _linear_unit(self, key: int) -> dict[str, Any] | None:
        unit = self._unit(key, "linear")
        return linear_unit(*unit) if unit else None

    def _degrees(self, key: int) -> float:
        if key not in self.values:
            return 1.0 if key == _ANGULAR_UNIT else self._degrees(_ANGULAR_UNIT)
        is_coded = key == _ANGULAR_UNIT or self._code(key)
        if not (is_coded and (unit := self._unit(key, "angular"))):
            raise CRSError(f"{self.values[key]} is no angular unit")
        return round(math.degrees(unit[1]), 13)

    def horizontal(self) -> CRS | None:
        if code := self._code(_PROJECTED):
            crs = CRS.from_epsg(code)
            if crs.is_geographic:
                return crs if self.is_geographic else None
            return in_unit(crs, self.unit) if self.unit else crs
        if self._has_projection and not self.is_geographic:
            if self.has_missing_numbers:
                raise CRSError("GeoTIFF keys point to parameters that the file does not hold")
            with suppress(CRSError):
                if projected := self._projected():
                    return self._with_shift(projected)
            return self._unnamed_plane()
        geodetic = self._geodetic() if self.is_geographic or self._code(_GEODETIC) else None
        # Beneath an unstated projection, the geographic CRS is not that of the coordinates.
        if geodetic is None or (geodetic.is_geographic and not self.is_geographic):
            return None
        return self._with_shift(geodetic)

    def _projected(self) -> CRS | None:
        unit, base = self.unit or _METRE, self._geodetic()
        if code := self._code(_PROJECTION):
            operation: Any = CoordinateOperation.from_epsg(code).to_json_dict()
        else:
            angles = (self._degrees(_ANGULAR_UNIT), self._degrees(_AZIMUTH_UNIT))
            operation = conversion(self.values, *angles, unit["conversion_factor"])
        if base is None or not base.is_geographic or operation is None or "method" not in operation:
            return None
        method = operation["name"] if code else operation["method"]["name"]
        return CRS(
            {
                "type": "ProjectedCRS",
                "name": f"{base.name} / {method}",
                "base_crs": base.to_json_dict(),
                "conversion": operation,
                "coordinate_system": _plane(unit),
            }
        )

    def _unnamed_plane(self) -> CRS:
        """A local CRS that equals only that of the same keys, and claims no place on the globe."""
        defining = [
            (key, [f"{each + 0.0:.11g}" for each in (value if key == _TO_WGS84 else [value])])
            for key, value in sorted(self.values.items())
            if (_GEODETIC <= key <= _TO_WGS84 or _PROJECTION <= key <= _PARAMETERS[-1])
            and (value != _USER_DEFINED or key in _PARAMETERS)
        ]
        name = f"GeoTIFF projection {hashlib.sha256(repr(defining).encode()).hexdigest()[:16]}"
        return CRS(
            {
                "type": "EngineeringCRS",
                "name": name,
                "datum": {"type": "EngineeringDatum", "name": name},
                "coordinate_system": _plane(self.unit or _METRE),
            }
        )

    def _geodetic(self) -> CRS | None:
        if code := self._code(_GEODETIC):
            return CRS.from_epsg(code)
        if code := self._code(_DATUM):
            datum = Datum.from_epsg(code).to_json_dict()
        elif ellipsoid := self._ellipsoid():
            datum = {"type": "GeodeticReferenceFrame", "name": "unknown", "ellipsoid": ellipsoid}
            if code := self._code(_MERIDIAN):
                datum["prime_meridian"] = PrimeMeridian.from_epsg(code).to_json_dict()
            elif longitude := self.values.get(_MERIDIAN_LONGITUDE):
                longitude *= self._degrees(_ANGULAR_UNIT)
                datum["prime_meridian"] = {"name": "unknown", "longitude": longitude}
        else:
            return None
        axes = (("Latitude", "lat", "north"), ("Longitude", "lon", "east"))
        return CRS(
            {
                "type": "GeographicCRS",
                "name": datum["name"],
                "datum_ensemble" if datum["type"] == "DatumEnsemble" else "datum": datum,
                "coordinate_system": _axes("ellipsoidal", "degree", *axes),
            }
        )

    def _ellipsoid(self) -> dict[str, Any] | None:
        if code := self._code(_ELLIPSOID):
            return Ellipsoid.from_epsg(code).to_json_dict()
        if _MAJOR_AXIS not in self.values:
            return None
        metres = (self._linear_unit(_AXIS_UNIT) or _METRE)["conversion_factor"]
        major = self.values[_MAJOR_AXIS]
        if inverse := self.values.get(_INVERSE_FLATTENING):
            shape = {"inverse_flattening": inverse}
        else:
            shape = {"semi_minor_axis": self.values.get(_MINOR_AXIS, major) * metres}
        return {"name": "unknown", "semi_major_axis": major * metres, **shape}

    def _with_shift(self, crs: CRS) -> CRS:
        shift = self.values.get(_TO_WGS84)
        if has_known_datum(crs) or not isinstance(shift, tuple) or len(shift) not in (3, 7):
            return crs
        bound = BoundCRS(crs, "EPSG:4326", ToWGS84Transformation(crs.geodetic_crs, *shift))
        return CRS(bound.to_json_dict())

    def vertical(self, usual_unit: dict[str, Any] | None) -> CRS | None:
        """`usual_unit` serves a datum that comes without one."""
        code, stated = self._code(_VERTICAL) or 0, self._linear_unit(_VERTICAL_UNIT)
        unit = stated or usual_unit or _METRE
        if code in _OLD_ELLIPSOIDS:
            return vertical_crs("Ellipsoid", unit)
        if code and code not in _OLD_DATUMS:
            with suppress(CRSError):
                crs = CRS.from_epsg(code)
                if crs.is_vertical and not crs.is_compound:
                    return in_unit(crs, stated) if stated else crs
                if crs.is_geographic and len(crs.axis_info) == 3:
                    return vertical_crs("Ellipsoid", stated or _METRE)
        for datum_code in filter(None, (code, self._code(_VERTICAL_DATUM))):
            with suppress(CRSError):
                if "Vertical" in (datum := Datum.from_epsg(datum_code)).type_name:
                    return vertical_crs(datum.name, unit)
        if code:
            return vertical_crs(f"GeoTIFF vertical code {code}", unit)
        return vertical_crs("unknown", stated) if stated else None
