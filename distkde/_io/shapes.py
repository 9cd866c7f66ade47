"""Polygons: mending them, measuring them, and moving them to another CRS or onto the globe."""

from typing import Any

import numpy as np

from distkde._errors import InputError
from distkde._log import log
from distkde._math.jit import Floats

_PIECES_ACROSS = 1000


def polygons_in(shape: Any) -> Any:
    """Return a shape as valid polygons, without the lines and points that cutting leaves."""
    import shapely

    parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(shape)))
    polygons = [each for each in parts if each.geom_type == "Polygon" and not each.is_empty]
    return polygons[0] if len(polygons) == 1 else shapely.MultiPolygon(polygons)


def split_at_antimeridian(shape: Any) -> Any:
    import shapely
    from shapely.affinity import translate

    if not (shape.bounds[0] < -180 or shape.bounds[2] > 180):
        return shape
    world = shapely.box(-180, -90, 180, 90)
    parts = [polygons_in(translate(shape, turn).intersection(world)) for turn in (0, -360, 360)]
    return polygons_in(shapely.union_all(parts))


def area_of(shape: Any, radius: float | None) -> float:
    """Return the area of a shape: in the plane, or in km² on a globe of that radius."""
    import shapely

    def equal_area(degrees: Floats) -> Floats:
        lon, lat = np.radians(degrees.T)
        return np.column_stack([lon, np.sin(lat)])

    if radius is None:
        return shape.area
    return radius**2 * shapely.transform(shape.segmentize(0.5), equal_area).area


def on_globe(shape: Any, name: str) -> tuple[Any, list[float]]:
    """Return the shape within ±180°, and its box, which runs past 180° if that is narrower."""
    import shapely

    if (np.abs(shape.bounds) > [360, 90, 360, 90]).any():
        raise InputError(
            f"the points are on the globe, but {name} is not in degrees of longitude and latitude, "
            "and has no CRS that says what it is in"
        )
    shape = split_at_antimeridian(shape)
    boxes = shapely.bounds(shapely.get_parts(shape))
    onward = boxes + (boxes[:, :1] < 0) * [360, 0, 360, 0]
    options = [[*each[:, :2].min(axis=0), *each[:, 2:].max(axis=0)] for each in (boxes, onward)]
    return shape, list(map(float, min(options, key=lambda box: round(box[2] - box[0], 6))))


def in_pieces(shape: Any, across: int) -> Any:
    """Return the shape with sides so short that they stay in place when it is reprojected."""
    width = np.ptp(np.reshape(shape.bounds, (2, 2)), axis=0).max()
    return shape if shape.is_empty else shape.segmentize(width / across)


def in_crs(shape: Any, declared: Any, wanted: Any, lonlat: bool, name: str) -> Any:
    import shapely
    from pyproj import CRS, Transformer
    from pyproj.exceptions import ProjError

    from distkde._io.crs import horizontal_part, same_horizontal

    theirs, ours = (horizontal_part(CRS.from_user_input(each)) for each in (declared, wanted))
    if theirs.name.lower().startswith("undefined") or same_horizontal(theirs, ours):
        return shape
    if theirs.is_geographic and (np.abs(shape.bounds) > [400, 100, 400, 100]).any():
        log.info("%s is not in the degrees that it declares, so it gets the points' CRS", name)
        return shape
    refusal = f"{name} cannot be brought from {theirs.name} to the points' CRS, {ours.name}"
    try:
        transformer = Transformer.from_crs(theirs, ours, always_xy=True)
    except ProjError:
        raise InputError(refusal) from None
    moved = shapely.transform(
        in_pieces(shape, _PIECES_ACROSS), transformer.transform, interleaved=False
    )
    if not np.isfinite(shapely.get_coordinates(moved)).all():
        raise InputError(f"{refusal}: a part of it lies beyond that")
    if not lonlat:
        return polygons_in(moved)
    parts = (list(map(_enclosed, shapely.get_rings(each))) for each in shapely.get_parts(moved))
    whole = [
        shell.difference(shapely.union_all(holes)) if holes else shell for shell, *holes in parts
    ]
    return polygons_in(shapely.union_all(whole))


def _enclosed(ring: Any) -> Any:
    """Return what a ring in degrees encloses. It may cross the antimeridian or circle a pole."""
    import shapely

    corners = shapely.get_coordinates(ring)
    corners[:, 0] = np.unwrap(corners[:, 0], period=360)
    if abs(corners[-1, 0] - corners[0, 0]) > 180:
        pole = np.copysign(90, corners[:, 1].mean())
        corners = np.vstack([corners, [corners[-1, 0], pole], [corners[0, 0], pole]])
    return split_at_antimeridian(polygons_in(shapely.Polygon(corners)))
