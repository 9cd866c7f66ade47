"""The footprint and the contours, as polygons that are traced tile by tile and then joined."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import contourpy
import numpy as np

from distkde._extras import require
from distkde._io.shapes import polygons_in, split_at_antimeridian
from distkde._job.maps import layout, tiles
from distkde._job.maps.field import Field
from distkde._job.maps.survey import Survey
from distkde._math.spatial.lattice import Lattice, Window
from distkde._runtime.executor import Executor

# Of the mass, which stands in for the footprint of a density that has no edge.
FOOTPRINT_SHARE = 0.99
SUPPORT = 0.0  # as a level
_TILE_EDGE = 512
_STAIRS, _WIGGLES = 0.5, 0.2  # in pixels; what is simplified away
# Of a void with room for 16 points, the points around it leave this much. Less comes by chance.
_LEAST_VOID = 5


def footprint_level(field: Field, survey: Survey) -> float:
    if field.has_edge or field.area_box:
        return SUPPORT
    return float(survey.levels(np.array(FOOTPRINT_SHARE)))


def outlines(
    field: Field, survey: Survey, levels: Sequence[float], executor: Executor, within: Any = None
) -> list[Any]:
    """Return for each level the valid polygons where the density is above it, `within` an area."""
    if within is None:
        return _outlines(field, survey, levels, executor)
    wanted = [level for level in levels if level or not field.fills_area]
    shapes = _outlines(field, survey, wanted, executor) if wanted else []
    traced = dict(zip(wanted, shapes, strict=True))
    return [
        polygons_in(traced[level].intersection(within)) if level in traced else within
        for level in levels
    ]


def _outlines(
    field: Field, survey: Survey, levels: Sequence[float], executor: Executor
) -> list[Any]:
    shapely = require("shapely", "a footprint or a contour")
    if survey.is_scattered:
        own = (replace(survey, parts=box[None]) for box in survey.parts)
        by_part = [_outlines(replace(field, area_box=None), each, levels, executor) for each in own]
        return [polygons_in(shapely.union_all(each)) for each in zip(*by_part, strict=True)]
    lattice = layout.outline_lattice(field, survey)
    calls = [
        partial(_trace, tiles.near(field, lattice, window), lattice, window, levels)
        for window in lattice.windows(_TILE_EDGE)
    ]
    frame, joined = shapely.box(-0.5, -0.5, *np.subtract(lattice.counts, 0.5)), []
    pixels_apart = layout.point_spacing(field, survey, 0.5) / tiles.pixel_width(field, lattice)
    least_void = _LEAST_VOID * pixels_apart**2 if np.isfinite(pixels_apart) else 0
    at_heaps = lattice.pixels_of(field.outward(field.heaps)).T
    heaps = shapely.box(*at_heaps - 0.6, *at_heaps + 0.6)
    by_level = zip(*executor.map("outline", calls), strict=True)
    for level, pieces in zip(levels, by_level, strict=True):
        shape = shapely.union_all(np.concatenate(pieces)).intersection(frame)
        shape = _filled(polygons_in(shape), 0 if level else least_void)
        shape = shape.simplify(_WIGGLES if level else _STAIRS)
        if level:  # A heap is above any level, and has no area, so it gets that of a pixel.
            shape = shapely.union_all([shape, *heaps]) & frame
        joined.append(polygons_in(shapely.transform(shape, lattice.places)))
    return [split_at_antimeridian(each) if field.is_globe else each for each in joined]


def _trace(field: Field, lattice: Lattice, window: Window, levels: Sequence[float]) -> list[Any]:
    """Return the polygons of one tile in pixel numbers, so that neighbouring tiles meet exactly."""
    shapely = require("shapely", "a footprint or a contour")
    tile = tiles.tile_of(field, lattice, window, ["density"] * any(levels), floor=min(levels) / 2)
    # Each has its upper border, and only the first its lower one.
    kept = tuple(slice(each.start > 0, None) for each in window[::-1])
    x, y = (np.arange(each.start - (each.start == 0), each.stop + 1) for each in window)
    traced = []
    for level in levels:
        heights = tile.values["density"] / level if level else 2.0 * tile.is_inside
        tracer = contourpy.contour_generator(x, y, heights[kept], fill_type="OuterOffset")
        rings = zip(*tracer.filled(1, np.inf), strict=True)
        parts = (np.split(corners, starts[1:-1]) for corners, starts in rings)
        shapes = np.array([shapely.Polygon(shell, holes) for shell, *holes in parts], object)
        traced.append(shapely.make_valid(shapes, method="structure", keep_collapsed=False))
    return traced


def _filled(shape: Any, least: float) -> Any:
    """Return the shape without the holes whose area is under `least`."""
    import shapely

    if not least or shape.is_empty:
        return shape
    filled = []
    for each in shapely.get_parts(shape):
        holes = [ring for ring in each.interiors if shapely.Polygon(ring).area > least]
        filled.append(shapely.Polygon(each.exterior, holes))
    return shapely.union_all(filled)


def count_voids(field: Field, survey: Survey, footprint: Any, area: Any, executor: Executor) -> int:
    """Return the number of holes among the points. Those of a study area are not the survey's."""
    import shapely

    if area and not field.has_edge:
        return 0
    if field.likelihood and field.fills_area:  # So its footprint is the area, and shows none.
        own = field.with_last(replace(field.likelihood, fringe=0.0))
        (footprint,) = _outlines(own, survey, [SUPPORT], executor)
    holes = [
        shapely.Polygon(ring) for each in shapely.get_parts(footprint) for ring in each.interiors
    ]
    return sum(not area or (each & area).area > each.area / 2 for each in holes)
