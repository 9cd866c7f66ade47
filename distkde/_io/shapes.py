"""Polygons: mending them, and measuring them."""

from typing import Any

import numpy as np

from distkde._math.jit import Floats


def polygons_in(shape: Any) -> Any:
    """Valid, and without the lines and points that cutting leaves."""
    import shapely

    parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(shape)))
    polygons = [each for each in parts if each.geom_type == "Polygon" and not each.is_empty]
    return polygons[0] if len(polygons) == 1 else shapely.MultiPolygon(polygons)


def split_at_antimeridian(shape: Any) -> Any:
    import shapely
    from shapely.affinity import translate

    if not shape.bounds[2] > 180:
        return shape
    world = shapely.box(-180, -90, 180, 90)
    halves = [polygons_in(translate(shape, -turn).intersection(world)) for turn in (0, 360)]
    return polygons_in(shapely.union_all(halves))


def area_of(shape: Any, radius: float | None) -> float:
    """On a globe of that radius, in km²."""
    import shapely

    def equal_area(degrees: Floats) -> Floats:
        lon, lat = np.radians(degrees.T)
        return np.column_stack([lon, np.sin(lat)])

    if radius is None:
        return shape.area
    return radius**2 * shapely.transform(shape.segmentize(0.5), equal_area).area
