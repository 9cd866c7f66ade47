"""The command `map`: from points to a raster, a footprint and contours."""

import json
import math
import time
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from distkde._api.density import Density, fit_spec
from distkde._cli import reports, shared
from distkde._cli.cluster import connected
from distkde._cli.map_outputs import PERCENTILES, Outputs, Preview, write_picture
from distkde._errors import DegreesError, InputError
from distkde._io.georeference import Georeference
from distkde._io.readers.axis_names import is_north_first
from distkde._io.shapes import area_of
from distkde._io.units import metres_in
from distkde._io.writers.drafts import Drafts
from distkde._io.writers.polygons import write_polygons
from distkde._io.writers.rasters import WRITERS, Bands
from distkde._job import start
from distkde._job.maps import layout, outlines
from distkde._job.maps.raster import Raster
from distkde._job.maps.survey import Survey
from distkde._job.spec import JobSpec, in_plan_view, new_spec
from distkde._log import log, warn
from distkde._math.geometry import EARTH_RADIUS_KM
from distkde._math.spatial.lattice import refuse_too_many
from distkde._runtime.executor import Executor
from distkde._settings import AUTO, ReadOptions, Settings
from distkde._store.attributes import label_attributes
from distkde._store.manifest import representative

CONTOUR_SHARES = (0.5, 0.68, 0.9, 0.95)
_DOUBTFUL_BALANCE, _DOUBTFUL_PROJECTION = 0.05, 0.02


def make_map(flags: Namespace) -> None:
    started, outputs = time.perf_counter(), Outputs.of(flags)
    spec = _plane_spec(flags)
    labels = representative(spec.inputs)
    radius = (labels.radius or EARTH_RADIUS_KM) if spec.options.lonlat else None
    spacing = None if flags.spacing is None else layout.as_spacing(flags.spacing, 2, radius)
    outputs.check(spec.inputs, flags.inputs, flags.overwrite)
    outputs.rehearse(label_attributes(labels), radius)
    room = outputs.room()
    spec.raster = None if spacing is None else (spacing, *room)
    with connected(flags) as progress, progress.job("raster"), Drafts() as drafts:
        model = fit_spec(spec, None, progress)
        field, survey = model._plane("a map"), model._survey(progress)
        lattice = layout.lattice_for(field, lambda: survey, spacing).north_up()
        refuse_too_many(np.ptp(lattice.box(lattice.whole), axis=0), np.abs(lattice.steps), *room)
        where = Georeference.of(lattice, model.attrs)
        _warn_of_projection(where)
        _warn_of_distances(survey)
        with start.executor_for(field.points, progress) as executor:
            raster = Raster.balanced(field, lattice, model._audited_mass or 1, executor)
            report = _write(model, raster, where, outputs.paths, drafts, executor)
        drafts.put_in_place()
    report = outputs.paths | model.attrs | report | {"seconds": time.perf_counter() - started}
    print(json.dumps(report) if flags.json else reports.describe_map(report))


def _plane_spec(flags: Namespace) -> JobSpec:
    settings = shared.from_flags(Settings, flags)
    options = shared.from_flags(ReadOptions, flags, "weights")
    if settings.dim not in (AUTO, 2):
        raise InputError(f"a map has dimension 2, not {settings.dim}; leave out --dim")
    settings, options = replace(settings, dim=2), replace(options, plan_view=True)
    try:
        spec = new_spec(flags.inputs, None, shared.weights(flags), settings, options)
    except DegreesError:
        log.info("The coordinates are longitude and latitude, so the map is on the globe")
        options = replace(options, lonlat=True)
        spec = new_spec(flags.inputs, None, shared.weights(flags), settings, options)
    spec = in_plan_view(spec)
    if not spec.source:  # so that no other estimator is tuned
        spec = replace(spec, settings=replace(spec.settings, variables=["density", "stderr"]))
    if spec.ambient_dim != 2 and not spec.options.lonlat:
        raise InputError(f"a map needs two coordinates, and the points have {spec.ambient_dim}")
    if not options.lonlat and is_north_first(columns := spec.inputs[0].columns):
        warn(
            f"the map has {columns[0]!r} across and {columns[1]!r} upward, so it is transposed. "
            "Map the file with --columns in the other order."
        )
    return spec


def _area_unit(attrs: dict[str, Any]) -> tuple[str, float]:
    """Its name, and how many of it the square of the points' unit is."""
    if attrs["lonlat"]:
        return "km²", 1.0
    return ("m²", metres_in(unit) ** 2) if (unit := attrs.get("length_unit")) else ("", 1.0)


def _warn_of_distances(survey: Survey) -> None:
    if count := survey.outliers:
        warn(
            f"{count} stray point{'s lie' if count > 1 else ' lies'} far from all the others, and "
            "outside the map. Check the input for lost positions, such as (0, 0)."
        )
    if survey.is_scattered:
        warn(
            f"the points lie in {len(survey.parts)} parts that are far apart, so the raster is "
            "mostly empty. For finer cells and a picture, map each part by itself."
        )


def _percentiles(survey: Survey, preview: Preview, per_area: float) -> dict[str, float]:
    """The cells of scattered parts are too coarse to give them."""
    if not survey.is_scattered:
        return preview.percentiles()
    found = per_area * survey.by_area(np.divide(PERCENTILES, 100))
    return dict(zip(map(str, PERCENTILES), found.tolist(), strict=True))


def _warn_of_projection(where: Georeference) -> None:
    if not (where.crs and where.crs.is_projected):
        return
    from pyproj import Proj
    from pyproj.exceptions import ProjError

    try:
        projection = Proj(where.crs)
        x, y = where.lattice.box(where.lattice.whole).mean(axis=0)
        stretch = projection.get_factors(*projection(x, y, inverse=True)).areal_scale
    except ProjError:
        return
    if _DOUBTFUL_PROJECTION < abs(stretch - 1) < math.inf:
        warn(
            f"here {where.crs.name} shows areas {stretch:.2f} times as large as they are, and the "
            "map is per area in that projection. Reproject the points for true areas."
        )


def _write(
    model: Density,
    raster: Raster,
    where: Georeference,
    paths: dict[str, str],
    drafts: Drafts,
    executor: Executor,
) -> dict[str, Any]:
    attrs, survey, lattice = model.attrs, model._survey(), where.lattice
    area_unit, area_factor = _area_unit(attrs)
    unit, preview = f"points per {area_unit or 'unit area'}", Preview(lattice)
    if abs(raster.factor - 1) > _DOUBTFUL_BALANCE and raster.counted_share < 0.9:
        warn(
            f"the estimate had to be multiplied by {raster.factor:.2f} to add up to the points, so "
            "it fits them poorly at this spacing. Try a finer one, or other settings."
        )
    shares = CONTOUR_SHARES if "contours" in paths else ()
    levels = survey.levels(np.array(shares)).tolist()
    shown_levels = [level * attrs["total_weight"] / area_factor for level in levels]

    def tiles() -> Iterator[Any]:
        for window, bands in raster.tiles(executor, 1 / area_factor):
            preview.add(window, bands[0])
            yield window, bands

    bands = Bands(where, unit, attrs, tiles())
    with drafts.writing(paths["output"]) as draft:
        if draft.suffix in WRITERS:
            WRITERS[draft.suffix][0](bands, draft)
        else:
            write_picture(bands, preview, dict(zip(shares, shown_levels, strict=True)), draft)

    outermost = outlines.footprint_level(raster.field, survey)
    footprint, *contours = outlines.outlines(raster.field, survey, [outermost, *levels], executor)
    area, *areas = (
        area_factor * area_of(each, lattice.radius) for each in (footprint, *contours)
    )
    voids = outlines.count_holes(footprint)
    if "footprint" in paths:
        fields: Any = {"area": [area], "voids": [voids]}
        with drafts.writing(paths["footprint"]) as draft:
            write_polygons(draft, "footprint", [footprint], fields, where.crs)
    if contours:  # the widest first, so that the others are drawn over it
        fields = {"share": shares[::-1], "density": shown_levels[::-1], "area": areas[::-1]}
        with drafts.writing(paths["contours"]) as draft:
            write_polygons(draft, "contours", contours[::-1], fields, where.crs)
    return {
        "shape": list(bands.shape),
        "spacing": np.abs(lattice.steps).tolist(),
        "unit": unit,
        "area": area,
        "area_unit": area_unit or None,
        "voids": voids,
        "percentiles": _percentiles(survey, preview, attrs["total_weight"] / area_factor),
        "balance": raster.factor,
        "counted_share": max(raster.counted_share, 0),
    }
