"""The user's coordinates to ours, and back."""

import numpy as np

from distkde._math.jit import Floats

EARTH_RADIUS_KM = 6371.0088


def to_globe(degrees: Floats) -> Floats:
    """From longitude and latitude to three coordinates, in km."""
    lon, lat = np.radians(degrees.T)
    unit = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return EARTH_RADIUS_KM * np.column_stack(unit)


def to_degrees(points: Floats) -> Floats:
    """Longitude and latitude of points on the globe."""
    x, y, z = points.T
    return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))
