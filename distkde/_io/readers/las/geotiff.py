"""The CRS and the units that the GeoTIFF keys of a LAS file state.

GDAL builds a CRS that the keys spell out. The keys of units and heights are read here, because GDAL
ignores the unit of a file that has no projection, and that of heights which have an EPSG code.
"""

import hashlib
import math
import struct
from contextlib import suppress
from typing import Any

from pyproj import CRS
from pyproj.crs import Datum
from pyproj.database import get_units_map
from pyproj.exceptions import CRSError

from distkde._io.crs import in_unit, linear_unit, unbound, vertical_crs
from distkde._process import ignoring_warnings

DIRECTORY, DOUBLES = 34735, 34736
_MODEL, _PROJECTED_MODEL, _GEOGRAPHIC_MODEL = 1024, 1, 2
_GEODETIC, _DATUM, _ELLIPSOID, _MAJOR_AXIS, _TO_WGS84 = 2048, 2050, 2056, 2057, 2062
_PROJECTED, _PROJECTION, _METHOD, _LINEAR_UNIT = 3072, 3074, 3075, 3076
_PARAMETERS = range(3078, 3097)
_VERTICAL, _VERTICAL_DATUM, _VERTICAL_UNIT = 4096, 4098, 4099
_USER_DEFINED = 32767
# GeoTIFF 1.0 named ellipsoids and datums where a vertical CRS now stands.
_OLD_ELLIPSOIDS, _OLD_DATUMS = range(5001, 5036), range(5101, 5107)
_METRE = linear_unit("metre", 1.0)
_UNITS = {
    int(each.code): linear_unit(each.name, each.conv_factor)
    for each in get_units_map("EPSG", "linear", allow_deprecated=True).values()
}


class GeoKeys:
    """The keys that hold numbers. The others hold free text, which defines nothing."""

    def __init__(self, directory: bytes, doubles: bytes) -> None:
        self._doubles = doubles[: len(doubles) // 8 * 8]
        numbers = struct.unpack(f"<{len(doubles) // 8}d", self._doubles)
        self._entries = {
            key: (location, count, value)
            for key, location, count, value in struct.iter_unpack(
                "<4H", directory[8 : len(directory) // 8 * 8]
            )
            if (location == 0 and value) or (location == DOUBLES and count)
        }
        # Each key has a tuple of numbers. Those that the file does not hold are NaN.
        self._numbers = {
            key: (*numbers[value : value + count], math.nan)[:count] if location else (value,)
            for key, (location, count, value) in self._entries.items()
        }
        self.is_geographic = self._value(_MODEL) == _GEOGRAPHIC_MODEL
        self.unit = self._unit(_LINEAR_UNIT)  # This is the unit of x and y.
        self.is_user_defined = not self._code(_PROJECTED) and bool(
            self._code(_PROJECTION) or {_METHOD, *_PARAMETERS} & self._entries.keys()
        )
        self.has_unknown_unit = any(
            self._value(key) not in (0, _USER_DEFINED, *_UNITS)
            for key in (_LINEAR_UNIT, _VERTICAL_UNIT)
        )

    def _value(self, key: int) -> Any:
        return self._numbers.get(key, (0,))[0]

    def _code(self, key: int) -> int:
        """Return the EPSG code that a key holds, or 0 if it holds none."""
        return int(self._value(key)) if 1024 <= self._value(key) < _USER_DEFINED else 0

    def _unit(self, key: int) -> dict[str, Any] | None:
        """Return the unit that a key names. The size of a user's own unit is in the next key."""
        if self._value(key) in (0, _USER_DEFINED) and (size := self._value(key + 1)) > 0:
            return linear_unit(f"units of {size:.10g} m", size)
        return _UNITS.get(self._value(key))

    def horizontal(self) -> CRS | None:
        """Return the CRS of x and y, or None if the keys do not state one."""
        if self.is_user_defined and not self.is_geographic:
            return self._spelt_out(_PROJECTED_MODEL) or self._unnamed_plane()
        if not (code := self._code(_PROJECTED) or self._code(_GEODETIC)):
            return self._spelt_out(_GEOGRAPHIC_MODEL) if self.is_geographic else None
        if (crs := CRS.from_epsg(code)).is_geographic:
            # Beneath an unstated projection, a geographic CRS is not that of the coordinates.
            return crs if self.is_geographic else None
        return in_unit(crs, self.unit) if self.unit else crs

    def _spelt_out(self, model: int) -> CRS | None:
        """Return the CRS that GDAL builds, or None if the keys give no datum or no known method."""
        import rasterio

        if not all(math.isfinite(each) for held in self._numbers.values() for each in held):
            raise CRSError("GeoTIFF keys point to parameters that the file does not hold")
        if not any(map(self._code, (_GEODETIC, _DATUM, _ELLIPSOID))) and not self._value(
            _MAJOR_AXIS
        ):
            return None
        entries = {_LINEAR_UNIT: (0, 1, 9001)} | self._entries | {_MODEL: (0, 1, model)}
        with (
            ignoring_warnings(UserWarning),  # The image has no place.
            rasterio.MemoryFile(_tiff(entries, self._doubles)) as image,
            image.open(driver="GTiff") as opened,
        ):
            crs = opened.crs and CRS(opened.crs.to_wkt(version="WKT2_2019"))
        if not crs or not (base := crs.geodetic_crs):
            return None
        # GDAL calls them all "unnamed", which would not tell them apart in a message.
        method = getattr(unbound(crs).coordinate_operation, "method_name", "degrees")
        return CRS(crs.to_wkt().replace('CRS["unnamed"', f'CRS["{base.name} / {method}"', 1))

    def _unnamed_plane(self) -> CRS:
        """Return a local CRS that equals only that of the same keys, and has no place on Earth."""
        defining = [
            (key, [f"{each + 0.0:.11g}" for each in numbers])
            for key, numbers in sorted(self._numbers.items())
            if (_GEODETIC <= key <= _TO_WGS84 or _PROJECTION <= key <= _PARAMETERS[-1])
            and (numbers != (_USER_DEFINED,) or key in _PARAMETERS)
        ]
        name = f"GeoTIFF projection {hashlib.sha256(repr(defining).encode()).hexdigest()[:16]}"
        unit = self.unit or _METRE
        return CRS(
            f'ENGCRS["{name}",EDATUM["{name}"],CS[Cartesian,2],AXIS["Easting (E)",east],'
            f'AXIS["Northing (N)",north],LENGTHUNIT["{unit["name"]}",{unit["conversion_factor"]}]]'
        )

    def vertical(self, usual_unit: dict[str, Any] | None) -> CRS | None:
        """Return the CRS of z. A datum that comes without a unit gets `usual_unit`."""
        code, stated = self._code(_VERTICAL), self._unit(_VERTICAL_UNIT)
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


def _tiff(entries: dict[int, tuple[int, int, int]], doubles: bytes) -> bytes:
    """Return a TIFF image of one pixel, which has those of these keys that describe x and y."""
    keys = [struct.pack("<4H", key, *entries[key]) for key in sorted(entries) if key < _VERTICAL]
    directory = struct.pack("<4H", 1, 1, 0, len(keys)) + b"".join(keys)
    data = directory + doubles + bytes(8)  # It follows the 8 bytes of the header.
    # A tag has a number, a type, a count, and a value or an offset. The first four say that the
    # width, the height, the place of the pixel and its length are all 1.
    tags = [
        *((number, 4, 1, 1) for number in (256, 257, 273, 279)),
        (DIRECTORY, 3, len(directory) // 2, 8),
        (DOUBLES, 12, len(doubles) // 8 + 1, 8 + len(directory)),
    ]
    table = struct.pack("<H", len(tags)) + b"".join(struct.pack("<HHII", *each) for each in tags)
    return struct.pack("<2sHI", b"II", 42, 8 + len(data)) + data + table + bytes(4)
