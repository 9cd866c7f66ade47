"""From the user's arguments to a checked description of a job. Only headers are read."""

from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

from distkde._errors import InputError
from distkde._files.locations import open_storage
from distkde._files.storage import Storage
from distkde._io.readers.files import expand, is_paths, is_point_cloud, is_zarr
from distkde._io.readers.inputs import Input, open_files, open_inputs
from distkde._io.readers.merging import check_alike, check_one_cloud, warn_of_unknown_crs
from distkde._io.readers.parts import Part
from distkde._io.readers.queries import as_rows
from distkde._io.readers.stores import from_above, stored_inputs
from distkde._io.study_area import kept_within, resolved
from distkde._log import warn
from distkde._math.estimators import estimators_for, variables_for
from distkde._math.paper.estimator import Paper
from distkde._math.paper.streaming.bins import MOST_AXES
from distkde._settings import AUTO, UNCHECKED, ReadOptions, Settings
from distkde._store.lifecycle import require_ours_or_empty
from distkde._store.manifest import (
    Manifest,
    Snapshot,
    Source,
    StoredSpec,
    is_store,
    load_result,
    representative,
)


@dataclass
class JobSpec:
    settings: Settings
    options: ReadOptions
    inputs: list[Input]
    queries: list[Input] = field(default_factory=list)
    overwrite: bool = False
    is_append: bool = False  # `inputs` add to those in the store
    wants_results: bool = True  # if not, a store has them only if it had them before
    source: tuple[Storage, Snapshot] | None = None  # a store whose index holds `inputs`
    reuses_parameters: bool = False  # of that store
    is_model: bool = False  # for `fit`
    raster: tuple[Any, float, str] | None = None  # its spacing, and how many cells fit, and where

    @property
    def ambient_dim(self) -> int:
        return (self.inputs or self.queries)[0].ambient_dim

    @property
    def has_common_unit(self) -> bool:
        """Whether the coordinates are known to be lengths of one kind, or the user has a scale."""
        first, options = self.inputs[0], self.options
        is_spatial = first.unit or first.crs or is_point_cloud(first.name) or options.lonlat
        is_named_so = set(map(str.lower, first.columns)) == set("xyz")
        return bool(options.scale or is_spatial or is_named_so)

    @property
    def may_whiten(self) -> bool:
        """Unasked. Numbers that the user has given would lose their meaning."""
        asked, options = self.settings, self.options
        return (
            not (self.has_common_unit or options.of_coordinates or options.plan_view)
            and not options.within
            and not (asked.paper_options or asked.estimator == Paper.name)
            and asked.is_smoothing_open
            and asked.dim in (AUTO, self.ambient_dim)
        )

    @property
    def parts(self) -> list[Part]:
        return [part for each in self.inputs + self.queries for part in each.parts]

    @property
    def is_on_client(self) -> bool:
        return all(part.on_client for part in self.parts)

    @property
    def may_stream(self) -> bool:
        """Whether the settings allow the route without an index. The points must suit it too."""
        asked = self.settings
        return (
            self.wants_results
            and estimators_for(asked) == [Paper]
            and not isinstance(asked.bandwidth, str)
            and asked.method != "exact"
            and asked.strategy != "blocked"
            and self.ambient_dim <= MOST_AXES
            and not (self.queries or asked.leave_one_out or asked.block_size)
            and not self.options.of_coordinates
        )

    def for_model(self) -> "JobSpec":
        spec = self.over_stored_settings()
        settings = spec.settings.with_outputs_of(self.settings)
        return replace(spec, settings=settings, wants_results=False, is_model=True)

    def over_stored_settings(self) -> "JobSpec":
        """What is not given stays as the source store has it."""
        if not self.source:
            return self
        stored, plain = self.source[1], Settings(dim=2 if self.options.is_surface else AUTO)
        free = {name: getattr(self.settings, name) for name in ("strategy", "leave_one_out")}
        given = {
            name: value
            for name, value in vars(self.settings).items()
            if value not in (getattr(plain, name), stored.parameters.attributes.get(name))
        }
        before = replace(stored.settings, **free)
        settings = replace(before, **given)
        is_same = settings.with_outputs_of(before) == before
        return replace(self, settings=settings, reuses_parameters=is_same)

    def as_stored(self) -> StoredSpec:
        points, queries = ([each.source for each in group] for group in (self.inputs, self.queries))
        return StoredSpec(self.settings, self.options, points, queries)


def new_spec(
    points: Any,
    query: Any,
    weights: Any,
    settings: Settings,
    options: ReadOptions,
    output: Storage | None = None,
    overwrite: bool = False,
    like: Source | None = None,
) -> JobSpec:
    """Most bad input is refused here, before a cluster is used."""
    variables_for(settings)
    if output:
        require_ours_or_empty(output)
        if not overwrite and _counts_withheld_unasked(output):
            options = replace(options, keep_withheld=UNCHECKED)
    weights, options = _split_weights(weights, options)
    root = output.root if output else None
    if source := _as_store(points):
        storage, stored = source
        _refuse_reading_options(storage, stored, weights, _with_area(options, stored.labels))
        inputs, options = stored_inputs(storage, stored, stored.segments), stored.options
    else:
        inputs = _open_points(points, options, weights, root, like)
        warn_of_unknown_crs(inputs)
        options = _with_area(options, representative(inputs))
        inputs = kept_within(inputs, options.within, options.drop_invalid)
    if query is not None and settings.leave_one_out:
        raise InputError("leave_one_out applies at the points themselves, so it takes no query")
    _require_points(inputs)
    queries = [] if query is None else open_queries(query, representative(inputs), options, root)
    if options.is_surface and settings.dim == AUTO:
        settings = replace(settings, dim=2)
    if options.within and settings.dim != 2:
        raise InputError(f"a study area has dimension 2, not {settings.dim}; leave out dim")
    settings.check_against(inputs[0].ambient_dim)
    is_own = source and source[0] == output and not overwrite
    edge = "bounds need" if options.bounds else options.within and "within needs"
    if edge and not is_own and not estimators_for(settings)[-1].takes_bounds:
        raise InputError(
            f"{edge} the likelihood estimator, and these settings ask for the paper's. Leave "
            "out bandwidth, ratio, tangent and tol, or give estimator='likelihood'."
        )
    spec = JobSpec(settings, options, inputs, queries, overwrite, source=source)
    return spec.over_stored_settings() if is_own else spec


def _with_area(options: ReadOptions, points: Source) -> ReadOptions:
    if options.within is None:
        return options
    return replace(options, within=resolved(options.within, points, options.lonlat))


def in_plan_view(spec: JobSpec) -> JobSpec:
    """Of a store's points in space, only x and y. Their model must be fitted anew."""
    if spec.ambient_dim != 3 or spec.options.lonlat:
        return spec
    known: dict[str, Any] = {
        name: value[:2] if isinstance(value, list) else value
        for name, value in spec.options.of_coordinates.items()
    }
    options = replace(spec.options, plan_view=True, **known)
    return replace(spec, options=options, inputs=list(map(from_above, spec.inputs)), source=None)


def appending_spec(storage: Storage, points: Any, weights: Any) -> JobSpec:
    stored = load_result(storage)
    weights, options = _split_weights(weights, stored.options)
    inputs = _open_points(points, options, weights, storage.root, stored.labels)
    inputs = kept_within(inputs, options.within, options.drop_invalid)
    _require_points(inputs)
    if export := next((each.name for each in inputs if each.is_export), None):
        warn(f"{export} is an export of distkde; if of this store, its points now count twice")
    together = [*stored_inputs(storage, stored, stored.segments), *inputs]
    check_alike(together)
    warn_of_unknown_crs(together)
    return JobSpec(stored.settings, stored.options, inputs, is_append=True, wants_results=False)


def open_queries(
    query: Any, points: Source, options: ReadOptions, output: str | None = None
) -> list[Input]:
    """They are read as the points were, but none is left out."""
    options = replace(options, weights=None, keep_withheld=True, bounds=None)
    options = replace(options, classes=None, returns=None, by=None)
    query = as_rows(query, 2 if options.lonlat else points.ambient_dim)
    queries = open_inputs(query, options, name="the query", output=output, like=points)
    check_alike([points, *queries])
    _require_points(queries)
    return queries


def _split_weights(weights: Any, options: ReadOptions) -> tuple[Any, ReadOptions]:
    """An array of weights, or options that name their column."""
    if isinstance(weights, str | Integral):
        return None, replace(options, weights=weights if isinstance(weights, str) else int(weights))
    return weights, options


def _counts_withheld_unasked(storage: Storage) -> bool:
    result = Manifest.load(storage).result
    return result is not None and result.options.keep_withheld == UNCHECKED


def _as_store(points: Any) -> tuple[Storage, Snapshot] | None:
    if isinstance(points, list | tuple) and len(points) == 1:
        (points,) = points
    if hasattr(points, "data_vars"):
        raise InputError(
            "a Dataset is not a cloud; pass its 'points' variable, or its store's path"
        )
    if isinstance(points, list | tuple) or not is_paths(points):
        return None
    storage = open_storage(points)
    return (storage, load_result(storage)) if is_store(storage) else None


def _refuse_reading_options(
    storage: Storage, stored: Snapshot, weights: Any, options: ReadOptions
) -> None:
    if weights is not None or any(
        value is not None and value is not False and value != getattr(stored.options, name)
        for name, value in vars(replace(options, plan_view=False)).items()
    ):
        raise InputError(
            f"the points in {storage.root} keep their weights and reading options; give none"
        )


def _open_points(
    points: Any, options: ReadOptions, weights: Any, output: str | None, like: Source | None
) -> list[Input]:
    """A store among the paths gives the cloud that it was made from."""
    if not is_paths(points):
        name = "the new array" if like else "points"
        return open_inputs(points, options, weights, name, output, like)
    paths = expand(points, output)
    stores = {path: found for path in paths if is_zarr(path) and (found := _as_store(path))}
    if not stores:
        return open_files(paths, options, weights, like)
    inputs = []
    for path in paths:
        if path not in stores:
            inputs += open_files([path], options, None, like)
            continue
        storage, stored = stores[path]
        theirs, ours = (
            (each.lonlat, each.las_filters, each.bounds) for each in (stored.options, options)
        )
        if stored.query_segments or theirs != ours or weights is not None:
            raise InputError(
                f"the store {path} can join other points only if it was evaluated at its own "
                "points, agrees with them in --lonlat, --classes, --returns and --bounds, and no "
                "array of weights is given"
            )
        own = stored_inputs(storage, stored, stored.segments)
        is_flattened = options.plan_view and stored.ambient_dim == 3 and not options.lonlat
        inputs += map(from_above, own) if is_flattened else own
    check_one_cloud(inputs)
    return inputs


def _require_points(inputs: list[Input]) -> None:
    if all(each.expected_rows == 0 for each in inputs):
        raise InputError(f"{inputs[0].name} is empty: it has no points")
