"""The job that fits some of a model's columns."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from distkde._errors import InputError
from distkde._io.readers.inputs import Input
from distkde._io.readers.parts import Part
from distkde._io.readers.stores import stored_inputs
from distkde._job.model import Model
from distkde._job.spec import JobSpec
from distkde._math.geometry import EARTH_RADIUS_KM, to_degrees, to_globe
from distkde._math.jit import Floats
from distkde._runtime.objects import objects_of
from distkde._settings import AUTO, ReadOptions, Settings, in_order
from distkde._store.manifest import rows_per_draw_of


def marginal_spec(model: Model, columns: Any) -> JobSpec:
    """Return it with the weights, the chain and the settings that apply to those columns."""
    stored, options = replace(model.snapshot(), variables=[]), model.options
    labels, storage = stored.labels, objects_of(model.points.blocks).storage
    axes = positions(columns, labels.columns, labels.ambient_dim - options.lonlat)
    is_place = axes[:2] == [0, 1]
    lonlat, is_in_degrees = options.lonlat and is_place, options.lonlat and not is_place

    def chosen(values: Any) -> Any:
        return [values[at] for at in axes] if values and isinstance(values, list) else values

    inputs = stored_inputs(storage, stored, stored.segments)
    radius = (labels.radius or EARTH_RADIUS_KM) * lonlat
    pick, times = partial(_on_axes, axes, options.lonlat, radius), chosen(labels.times)
    source = Input(
        f"the marginal of {labels.name}".replace("/", " "),
        "",
        len(axes) + lonlat,
        any(each.is_weighted for each in inputs),
        chosen(labels.columns),
        labels.crs if is_place else None,
        None if is_in_degrees else labels.unit,
        radius=labels.radius if lonlat else None,
        times=times if times and any(times) else None,
        rows_per_draw=rows_per_draw_of(stored.segments),
        parts=[
            Part(partial(pick, part.batches), on_client=storage.is_in_process)
            for each in inputs
            for part in each.parts
        ],
        expected_rows=sum(each.rows for each in inputs),
        is_on_globe=lonlat,
    )
    known = {name: chosen(value) for name, value in options.of_coordinates.items()}
    if is_in_degrees and 0 in axes:
        known["period"] = [None if at else 360 for at in axes]
    own = ReadOptions(lonlat=lonlat, within=options.within if axes == [0, 1] else None, **known)
    # A bandwidth holds in the same unit. Other settings for smoothing suit only all the dimensions.
    asked, dim = model.settings, 2 if own.is_surface and len(axes) == 2 else AUTO
    attrs = model.parameters.attributes
    smoothing: Any = {"bandwidth": asked.bandwidth, "estimator": attrs["estimator"]}
    is_kept = "neighbours" not in attrs and asked.bandwidth != AUTO and not is_in_degrees
    return JobSpec([source], own, settings=Settings(dim=dim, **smoothing if is_kept else {}))


def positions(columns: Any, names: list[str], count: int) -> list[int]:
    """Return the positions of some of the `count` coordinates, given by those or by `names`."""
    asked = ReadOptions(columns=columns).columns or []
    by_name = in_order(
        {each: each for each in asked if isinstance(each, str)}, names, "columns", None
    )
    axes = [by_name.index(each) if isinstance(each, str) else each for each in asked]
    if not axes or len(set(axes)) < len(axes) or not set(axes) <= set(range(count)):
        raise InputError(f"columns must be different names, or positions from 0 to {count - 1}")
    return axes


def _on_axes(
    axes: list[int], is_in_km: bool, radius: float, batches: Callable[[], Iterable[Floats]]
) -> Iterator[Floats]:
    """Yield those columns and the weight. With a `radius`, the first two stay on the globe."""
    for batch in batches():
        own = (to_degrees(batch) if is_in_km else batch)[:, [*axes, -1]]
        yield to_globe(own, radius) if radius else own
