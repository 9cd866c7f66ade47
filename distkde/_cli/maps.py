"""The command `map`: from points to a raster, a footprint and contours."""

import json
import time
import warnings
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distkde._api.density import Density, fit_spec
from distkde._cli import reports, shared
from distkde._cli.cluster import connected
from distkde._cli.map_outputs import PERCENTILES, Outputs, Preview, write_picture
from distkde._errors import DistKDEWarning, InputError
from distkde._io.georeference import Georeference
from distkde._io.ground import Ground
from distkde._io.shapes import area_of
from distkde._io.units import metres_in
from distkde._io.writers.drafts import Drafts
from distkde._io.writers.polygons import write_polygons
from distkde._io.writers.rasters import WRITERS, Bands
from distkde._job import advice, start
from distkde._job.maps import layout, outlines
from distkde._job.maps.bands import Content
from distkde._job.maps.groups import count_groups, rasters_of_groups, usual_share
from distkde._job.maps.raster import Raster, swept
from distkde._job.maps.survey import Survey
from distkde._job.spec import JobSpec, new_spec
from distkde._log import warn
from distkde._math.estimators import ESTIMATORS, estimators_for
from distkde._math.geometry import EARTH_RADIUS_KM
from distkde._math.spatial.lattice import refuse_too_many
from distkde._runtime.executor import Executor
from distkde._runtime.progress import Progress
from distkde._settings import AUTO, ReadOptions, Settings
from distkde._store.attributes import label_attributes
from distkde._store.manifest import representative

CONTOUR_SHARES = (0.5, 0.68, 0.9, 0.95)
_DOUBTFUL_BALANCE = 0.05


def make_map(flags: Namespace) -> None:
    started, outputs = time.perf_counter(), Outputs.of(flags)
    spec = _plane_spec(flags)
    labels, shares = representative(spec.inputs), _contour_shares(flags, outputs)
    radius = (labels.radius or EARTH_RADIUS_KM) if spec.options.lonlat else None
    spacing = (
        None if flags.spacing is None else layout.as_spacing(flags.spacing, 2, radius, labels.unit)
    )
    outputs.check([*spec.inputs, *shared.side_inputs(flags)], flags.inputs, flags.overwrite)
    outputs.rehearse(label_attributes(labels), radius)
    with connected(flags) as progress, progress.job("raster"), Drafts() as drafts:
        groups = count_groups(spec, progress) if flags.by is not None else {}
        content = Content(flags.by, groups, flags.counts)
        room = outputs.room(len(content.units("")))
        spec.raster = None if spacing is None else (spacing, *room)
        model = _fit(spec, progress, usual_share(groups))
        field, survey = model._field(), model._survey(progress)
        spec = replace(spec, settings=model._model.settings) if groups else spec
        lattice = layout.lattice_for(field, lambda: survey, flags.spacing).north_up()
        refuse_too_many(np.ptp(lattice.box(lattice.whole), axis=0), np.abs(lattice.steps), *room)
        where = Georeference.of(lattice, model.attrs)
        _warn_of_distances(survey)
        whole = Raster(field, lattice, 1 + len(groups))
        with (
            rasters_of_groups(spec, groups, whole, progress) as parts,
            start.executor_for(field.points, progress) as executor,
        ):
            rasters = [whole.balanced(model._audited_mass or 1, executor)]
            rasters += [each.balanced(1, executor) for each in parts]
            # Only its own fit knows which of a group's rows repeat those of another input.
            counts = (each.weightless or each.field.points.totals.count for each in parts)
            content = replace(content, groups=dict(zip(groups, counts, strict=True)))
            report = _write(model, rasters, content, shares, where, outputs, drafts, executor)
        drafts.put_in_place()
    report = outputs.paths | report | {"seconds": time.perf_counter() - started}
    print(json.dumps(report) if flags.json else reports.describe_map(report))


def _contour_shares(flags: Namespace, outputs: Outputs) -> tuple[float, ...]:
    is_drawn = outputs.is_picture and flags.by is None
    if flags.shares and not (flags.contours or is_drawn):
        raise InputError("--shares chooses the contours; give --contours with a file for them")
    if flags.counts and outputs.is_picture:
        raise InputError("--counts adds a band, which a picture lacks; write a .tif, .nc or .zarr")
    return tuple(flags.shares or CONTOUR_SHARES * bool(flags.contours))


def _fit(spec: JobSpec, progress: Progress, share: float) -> Density:
    """Return the model to map. Only its own error is warned of, and not that of a first fit."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the estimated error", DistKDEWarning)
        model = fit_spec(spec, None, progress)
    model._plane("a map")
    model = model._steadied(spec, progress, share)
    advice.warn_of_error(
        model.attrs.get("estimated_error", 0), ESTIMATORS[model.attrs["estimator"]]
    )
    return model


def _plane_spec(flags: Namespace) -> JobSpec:
    settings = Settings.among(vars(flags))
    options = ReadOptions.among(vars(flags), "weights")
    if settings.dim not in (AUTO, 2):
        raise InputError(f"a map has dimension 2, not {settings.dim}; leave out --dim")
    settings, options = replace(settings, dim=2), replace(options, plan_view=True)
    if flags.by is not None and estimators_for(settings)[-1].name == "likelihood":
        # A mixture would smooth each group in its own way.
        settings = replace(settings, mixture=0)
    spec = new_spec(flags.inputs, None, shared.weights(flags), settings, options)
    if not spec.source:  # With these variables, no other estimator is tuned.
        spec = replace(spec, settings=replace(spec.settings, variables=["density", "stderr"]))
    if spec.ambient_dim != 2 and not spec.options.lonlat:
        raise InputError(f"a map needs two coordinates, and the points have {spec.ambient_dim}")
    return spec


def _area_unit(attrs: dict[str, Any]) -> tuple[str, float]:
    """Return the name of the unit of area, and how many of it the points' unit squared is."""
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
    """Return the map's percentiles. Those of scattered parts come from the survey, not cells."""
    if not survey.is_scattered:
        return preview.percentiles()
    found = per_area * survey.by_area(np.divide(PERCENTILES, 100))
    return dict(zip(map(str, PERCENTILES), found.tolist(), strict=True))


def _write(
    model: Density,
    rasters: list[Raster],
    content: Content,
    shares: tuple[float, ...],
    where: Georeference,
    outputs: Outputs,
    drafts: Drafts,
    executor: Executor,
) -> dict[str, Any]:
    """Write the map's files, and return its report.

    The first raster is that of all points, and any others are those of the groups.
    """
    attrs, survey, lattice, raster = model.attrs, model._survey(), where.lattice, rasters[0]
    area_unit, area_factor = _area_unit(attrs)
    unit, preview = f"points per {area_unit or 'unit area'}", Preview(lattice)
    if abs(raster.factor - 1) > _DOUBTFUL_BALANCE and raster.counted_share < 0.9:
        warn(
            f"the estimate had to be multiplied by {raster.factor:.2f} to add up to the points, so "
            "it fits them poorly at this spacing. Try a finer one, or other settings."
        )
    levels = survey.levels(np.array(shares)).tolist()
    ground = Ground.under(attrs, lattice.box(lattice.whole))
    # One figure for the whole map has the projection's scale at the middle of the points.
    middle = float(ground.at(np.median(survey.places, axis=0)[None])[0]) if ground else 1.0
    per_area = attrs["total_weight"] * middle / area_factor
    shown_levels = [level * per_area for level in levels]

    paths, units = outputs.paths, content.units(unit)
    are_densities = np.array([unit, *units.values()]) == unit
    has_panels = bool(content.groups) and outputs.is_picture
    panels = {name: Preview(lattice, len(units)) for name in units if has_panels}

    def tiles() -> Iterator[Any]:
        for window, values in swept(rasters, partial(content.values, 1 / area_factor), executor):
            if ground:
                values[are_densities] *= ground.in_cells(lattice.centres(window))
            preview.add(window, values[0])
            for panel, own in zip(panels.values(), values[1:], strict=False):
                panel.add(window, own)
            yield window, values[1:]

    bands = Bands(where, units, attrs | content.attributes, tiles())
    with drafts.writing(paths["output"]) as draft:
        if draft.suffix in WRITERS:
            WRITERS[draft.suffix](bands, draft)
        else:
            drawn = dict(zip(shares, shown_levels, strict=True))
            write_picture(bands, preview, panels, drawn, draft)

    traced = [outlines.footprint_level(raster.field, survey), *levels * ("contours" in paths)]
    footprint, *contours = outlines.outlines(
        raster.field, survey, traced, executor, model._study_area
    )
    measure = ground.area if ground else partial(area_of, radius=lattice.radius)
    area, *areas = (area_factor * measure(each) for each in (footprint, *contours))
    voids = outlines.count_voids(raster.field, survey, footprint, model._study_area, executor)
    if "footprint" in paths:
        fields: Any = {"area": [area], "voids": [voids]}
        with drafts.writing(paths["footprint"]) as draft:
            write_polygons(draft, "footprint", [footprint], fields, where.crs)
    if contours:  # The widest comes first, so that the others are drawn over it.
        fields = {"share": shares[::-1], "density": shown_levels[::-1], "area": areas[::-1]}
        with drafts.writing(paths["contours"]) as draft:
            write_polygons(draft, "contours", contours[::-1], fields, where.crs)
    if ground and model._study_area:
        attrs["study_area"] = ground.area(model._study_area)
    return (
        attrs
        | content.attributes
        | {
            "bands": list(units),
            "shape": list(bands.shape),
            "spacing": np.abs(lattice.steps).tolist(),
            "unit": unit,
            "area": area,
            "area_unit": area_unit or None,
            "voids": voids,
            "percentiles": _percentiles(survey, preview, per_area),
            "balance": raster.factor,
            "counted_share": max(raster.counted_share, 0),
        }
    )
