"""The sphere and the angular unit that a CRS gives longitudes and latitudes."""

import math
from typing import NamedTuple

from pyproj import CRS

from distkde._io.crs import horizontal_part, in_unit, same_size, unit_size
from distkde._math.geometry import EARTH_RADIUS_KM

_DEGREE = {"type": "AngularUnit", "name": "degree", "conversion_factor": math.radians(1)}
# The Earth's ellipsoids and spheres are all this near its mean radius, and Venus is 5% smaller.
_SAME_BODY = 0.005


class Globe(NamedTuple):
    crs: str  # It counts in degrees.
    radius: float | None  # It is in km, or None for the Earth.
    angular_unit: float | None  # It is in degrees, or None for the degree.
    flattening: float

    @classmethod
    def of(cls, declared: str) -> "Globe":
        """Return the globe of a CRS, or the one that it was projected from."""
        crs, unit = CRS(declared), None
        if not is_angular(crs) and crs.geodetic_crs:
            crs = crs.geodetic_crs
            declared = crs.to_wkt()
        if is_angular(crs) and not same_size(unit_size(crs), math.radians(1)):
            unit = float(f"{math.degrees(unit_size(crs)):.12g}")
            declared = in_unit(horizontal_part(crs), _DEGREE).to_wkt()
        if not (ellipsoid := horizontal_part(crs).ellipsoid):
            return cls(declared, None, unit, 0.0)
        major, minor = ellipsoid.semi_major_metre, ellipsoid.semi_minor_metre
        radius = round((2 * major + minor) / 3000, 7)
        is_earth = math.isclose(radius, EARTH_RADIUS_KM, rel_tol=_SAME_BODY)
        return cls(declared, None if is_earth else radius, unit, 1 - minor / major)


def is_angular(crs: CRS) -> bool:
    """Return whether x and y are angles. PROJ does not call planetocentric ones geographic."""
    axes = horizontal_part(crs).axis_info
    return crs.is_geographic or (bool(axes) and "itude" in axes[0].name.lower())
