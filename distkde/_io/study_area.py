"""A study area: from what the user gives, to polygons in the points' own coordinates."""

import base64
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from distkde._errors import InputError
from distkde._extras import require
from distkde._io.readers.files import is_paths
from distkde._io.readers.inputs import Input
from distkde._io.readers.labels import Labelled
from distkde._io.shapes import area_of, in_crs, on_globe, polygons_in
from distkde._log import log
from distkde._math.geometry import EARTH_RADIUS_KM, Geometry, to_globe
from distkde._math.jit import Floats
from distkde._math.spatial.outline import build_outline
from distkde._math.spatial.study_area import StudyArea
from distkde._settings import Within
from distkde._store.manifest import Source

# A row that lies outside has this in place of its weight.
OUTSIDE = -1.0
# An edge is straight in degrees. In pieces this long, it strays from their chords by about 1 m.
_PIECE_DEGREES = 0.05


def resolved(given: Any, points: Source, lonlat: bool, name: str = "within") -> Within:
    """Return an area in the coordinates of the points, as a store keeps it."""
    shapely = require("shapely", name)
    if points.times or (points.ambient_dim != 2 and not lonlat):
        raise InputError(
            f"a polygon needs two coordinates or the globe, and {points.name} has "
            f"{points.ambient_dim}. For a plan view, give --columns x,y (columns=)."
        )
    shape, crs = _as_shape(given, name)
    if crs and (own := points.crs or ("EPSG:4326" if lonlat else None)):
        shape = in_crs(shape, crs, own, lonlat, name)
    elif lonlat and points.angular_unit:
        shape = shapely.transform(shape, lambda corners: corners * points.angular_unit)
    box = list(shape.bounds)
    if lonlat:
        shape, box = on_globe(shape, name)
    size = area_of(shape, (points.radius or EARTH_RADIUS_KM) if lonlat else None)
    text = base64.b64encode(shapely.to_wkb(shape.normalize(), byte_order=1)).decode()
    return Within(wkb=text, area=size, box=box)


def _as_shape(given: Any, name: str) -> tuple[Any, Any]:
    """Return valid polygons, and their CRS if they have one."""
    import shapely

    crs = getattr(given, "crs", None)
    if isinstance(given, shapely.Geometry):
        shapes, crs = [given], int(shapely.get_srid(given))
    elif is_paths(given) and not isinstance(given, list | tuple):
        from distkde._io.readers.vectors import read_polygons

        shapes, crs = read_polygons(given)
    else:
        shapes = getattr(given, "geometry", given)
        shapes = list(shapes) if np.iterable(shapes) else [shapes]
    if absent := [at for at, each in enumerate(shapes) if each is None]:
        raise InputError(
            f"feature {absent[0]} of {name} has no geometry that can be read, so a part of the "
            "area may be missing. Mend or remove that feature."
        )
    if not all(isinstance(each, shapely.Geometry) for each in shapes):
        raise InputError(
            f"{name} must be a shapely polygon, a GeoDataFrame, or the path of a GeoPackage, "
            f"GeoJSON file or Shapefile, not {given!r:.60}"
        )
    parts = shapely.force_2d(shapely.get_parts(shapely.get_parts(np.array(shapes, object))))
    if shapely.is_closed(parts).any():
        raise InputError(f"{name} has a closed line; make a polygon of that, or remove it")
    parts = parts[(shapely.get_dimensions(parts) == 2) & ~shapely.is_empty(parts)]
    if not np.isfinite(shapely.get_coordinates(parts)).all():
        raise InputError(f"{name} has a corner that is missing or not finite")
    if len(faulty := parts[~shapely.is_valid(parts)]):
        log.info("A polygon of %s is repaired: %s", name, shapely.is_valid_reason(faulty[0]))
        parts = shapely.make_valid(parts, method="structure", keep_collapsed=False)
    shape = parts[0] if len(parts) == 1 else shapely.union_all(parts)
    if not shape.area:
        raise InputError(f"{name} holds no polygon, so it has no area")
    return shape if shape.geom_type == "Polygon" else polygons_in(shape), crs


def shape_of(within: Within) -> Any:
    return _parsed(within["wkb"])


@lru_cache(2)
def _parsed(text: str) -> Any:
    return require("shapely", "a study area").from_wkb(base64.b64decode(text))


def study_area(within: Within, radius: float | None, geometry: Geometry | None = None) -> StudyArea:
    """Return the area on a globe of that radius, or else in the plane through a geometry."""
    rings = _rings(within["wkb"])
    plan = build_outline(list(map((geometry or Geometry()).inward, rings)))
    if not radius:
        return StudyArea(plan, plan)
    on_sphere = [to_globe(_in_pieces(each, _PIECE_DEGREES), radius) for each in rings]
    return StudyArea(build_outline(on_sphere), plan)


def _rings(text: str) -> list[Floats]:
    shapely = require("shapely", "a study area")
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(_parsed(text))))
    ends = np.cumsum(shapely.get_num_coordinates(rings))
    return np.split(shapely.get_coordinates(rings), ends[:-1])


def plan_of(within: Within) -> StudyArea:
    """Return the area in its own coordinates, which is enough to tell what it contains."""
    return _plan_of(within["wkb"])


@lru_cache(1)
def _plan_of(text: str) -> StudyArea:
    plan = build_outline(_rings(text))
    return StudyArea(plan, plan)


def _in_pieces(ring: Floats, longest: float) -> Floats:
    pieces = np.ceil(np.abs(np.diff(ring, axis=0)).max(axis=1) / longest).clip(1)
    corners = np.r_[0, np.cumsum(pieces)]
    return np.column_stack(
        [np.interp(np.arange(corners[-1] + 1), corners, each) for each in ring.T]
    )


def kept_within(inputs: Iterable[Input], within: Within | None) -> list[Input]:
    """Return inputs whose rows outside are NaN, with a weight that marks them for counting."""
    if not within:
        return list(inputs)
    area = plan_of(within)
    return [
        replace(
            each,
            parts=[replace(p, batches=partial(_checked, area, p.batches)) for p in each.parts],
            labelled=[partial(_labelled, area, read) for read in each.labelled],
        )
        for each in inputs
    ]


def _checked(
    area: StudyArea, batches: Callable[..., Iterable[Floats]], *needs: Any
) -> Iterator[Floats]:
    return (_marked(area, batch) for batch in batches(*needs))


def _labelled(area: StudyArea, read: Callable[[], Iterator[Labelled]]) -> Iterator[Labelled]:
    return ((_marked(area, batch), numbers, labels) for batch, numbers, labels in read())


def _marked(area: StudyArea, batch: Floats) -> Floats:
    rows = np.flatnonzero(~np.isnan(batch[:, 0]))
    outside, marked = rows[~area.contains(batch[rows, :-1])], batch.copy()
    marked[outside, :-1], marked[outside, -1] = np.nan, OUTSIDE
    return marked
