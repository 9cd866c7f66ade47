"""Opening whatever is given as points, once, into a value that says what they are."""

import os
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from distkde._errors import EmptyInputError, InputError
from distkde._files.locations import open_storage
from distkde._files.storage import Storage
from distkde._io.readers.axis_names import are_numbered, place_among
from distkde._io.readers.files import is_paths, is_point_cloud, is_zarr
from distkde._io.readers.folders import expand
from distkde._io.readers.inputs import Input, open_files, open_inputs
from distkde._io.readers.merging import (
    check_alike,
    check_names,
    check_one_cloud,
    refuse_unknown_crs,
)
from distkde._io.readers.stores import from_above, plan_axes, stored_inputs
from distkde._io.study_area import kept_within, resolved
from distkde._log import log
from distkde._settings import AUTO, ReadOptions
from distkde._store.manifest import Snapshot, Source, is_store, load_result, representative
from distkde._times import is_time


@dataclass
class Points:
    """These inputs form one cloud. Only their headers have been read."""

    inputs: list[Input]
    options: ReadOptions  # They say whether it is on the globe, and hold any area as a `Within`.
    source: tuple[Storage, Snapshot] | None = None  # a store whose index holds just these inputs

    @property
    def labels(self) -> Source:
        """Return a source with the names of the columns, their unit, their CRS and any globe."""
        return representative(self.inputs)

    @property
    def lengths(self) -> list[int]:
        """Return the coordinates that a CRS, a format or their names show to be a place."""
        first = self.labels
        every = range(3 if self.options.lonlat else first.ambient_dim)
        if self.options.lonlat or first.unit or (is_point_cloud(first.name) and not first.columns):
            return list(every)
        return place_among(first.columns, bool(first.crs))

    @property
    def names_a_table(self) -> bool:
        """Return whether the columns are unlike by their names, which are not just numbered."""
        first = self.labels
        return bool(first.times or (first.columns and not are_numbered(first.columns)))


def open_points(
    given: Any, weights: Any, options: ReadOptions, output: str | None, like: Source | None
) -> Points:
    """Return the points of an array, of files or of a store. `output` is never among them.

    `weights` is an array, or names a column.
    """
    weights, options = _split_weights(weights, options)
    if source := _as_store(given):
        return _of_store(*source, weights, options)
    inputs = _open(given, weights, options, output, like)
    refuse_unknown_crs(inputs)
    first = representative(inputs)
    options = options.for_columns(first.columns, first.ambient_dim)
    options = _with_area(replace(options, lonlat=inputs[0].is_on_globe), first)
    return Points(_require_points(kept_within(inputs, options.within)), options)


def open_appended(
    store: str, stored: Snapshot, held: list[Input], given: Any, weights: Any, crs: Any
) -> list[Input]:
    """Return new inputs for a store, read as those that it holds. An empty file gives none."""
    weights, options = _split_weights(weights, stored.options)
    options = options if crs is None else replace(options, crs=crs)
    try:
        inputs = _open(given, weights, options, store, stored.labels)
    except EmptyInputError as empty:
        log.info("Nothing is added, since %s", empty)
        return []
    if not is_paths(given):  # Unlike an empty tile, an empty array is most likely a mistake.
        _require_points(inputs)
    check_alike([*held, *inputs])
    check_names(stored.labels, inputs)
    if crs is None:
        refuse_unknown_crs([*([each for each in held if each.crs] or held), *inputs])
    return kept_within(inputs, options.within)


def open_queries(
    query: Any, points: Source, options: ReadOptions, output: str | None = None
) -> list[Input]:
    """Return the queries, which are read as the points were, except that none is left out."""
    unfiltered: dict[str, Any] = dict.fromkeys(("weights", "bounds", "classes", "returns", "by"))
    options = replace(options, keep_withheld=True, chain=False, **unfiltered)
    query = _as_rows(query, points.ambient_dim - options.lonlat)
    queries = open_inputs(query, options, name="the query", output=output, like=points)
    check_alike([points, *queries])
    check_names(points, queries)
    return _require_points(queries)


def _as_rows(query: Any, coordinates: int) -> Any:
    """Return a number, or the coordinates of one place, as one row, and all else as it is."""
    if query is None:
        raise InputError("a query is needed; estimate gives the density at the points themselves")
    if isinstance(query, list | tuple):
        is_one = len(query) == coordinates and all(map(_is_number, query))
        return [query] if is_one else query
    if _is_number(query):
        return [[query]]
    is_one = isinstance(query, np.ndarray) and query.shape in ((), (coordinates,))
    return query.reshape(1, -1) if is_one and not query.dtype.names else query


def has_no_rows(query: Any) -> bool:
    if isinstance(query, list | tuple):
        return not query
    rows = next(iter(getattr(query, "shape", ())), None)  # A Dask frame's are not yet known.
    return isinstance(rows, int) and rows == 0


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) or is_time(value)


def _split_weights(weights: Any, options: ReadOptions) -> tuple[Any, ReadOptions]:
    """Return an array of weights, or else None and options that name their column."""
    is_column = isinstance(weights, str | Integral)
    return (None, replace(options, weights=weights)) if is_column else (weights, options)


def _with_area(options: ReadOptions, points: Source) -> ReadOptions:
    if options.within is None:
        return options
    return replace(options, within=resolved(options.within, points, options.lonlat))


def _require_points(inputs: list[Input]) -> list[Input]:
    if all(each.expected_rows == 0 for each in inputs):
        raise InputError(f"{inputs[0].name} is empty: it has no points")
    return inputs


def _as_store(given: Any) -> tuple[Storage, Snapshot] | None:
    """Return the store and its result, if just one store is given."""
    (first,) = given if isinstance(given, list | tuple) and len(given) == 1 else [given]
    is_one = isinstance(first, str | os.PathLike) and is_store(storage := open_storage(first))
    return (storage, load_result(storage)) if is_one else None


def _of_store(storage: Storage, stored: Snapshot, weights: Any, asked: ReadOptions) -> Points:
    """Return a store's points, which for a map are seen from above, with east first."""
    options, inputs = stored.options, stored_inputs(storage, stored, stored.segments)
    asked = asked.for_columns(stored.labels.columns, stored.ambient_dim)
    if weights is not None or any(
        value not in (None, AUTO) and value is not False and value != getattr(options, name)
        for name, value in vars(_with_area(replace(asked, plan_view=False), stored.labels)).items()
    ):
        raise InputError(
            f"the points in {storage.root} keep their weights and reading options; give none"
        )
    axes, d = plan_axes(inputs[0]), stored.ambient_dim
    if not asked.plan_view or options.lonlat or d not in (2, 3) or axes == [*range(d)]:
        return Points(inputs, options, (storage, stored))
    if options.within:
        raise InputError("the store's points and study area have north first; map its inputs")
    known: dict[str, Any] = {
        name: [value[at] for at in axes] if isinstance(value, list) else value
        for name, value in options.of_coordinates.items()
    }
    return Points(list(map(from_above, inputs)), replace(options, plan_view=True, **known))


def _open(
    given: Any, weights: Any, options: ReadOptions, output: str | None, like: Source | None
) -> list[Input]:
    """Return the inputs of an array or of paths. A store among those gives its own inputs."""
    if not is_paths(given):
        name = "the new array" if like else "points"
        return open_inputs(given, options, weights, name, output, like)
    paths = expand(given, output)
    stores = {path: found for path in paths if is_zarr(path) and (found := _as_store(path))}
    if not stores:
        return open_files(paths, options, weights, like)
    inputs = []
    for path in paths:
        if path in stores:
            inputs += _joining(*stores[path], weights, options)
        else:
            inputs += open_files([path], options, None, like)
    check_one_cloud(inputs)
    return inputs


def _joining(storage: Storage, stored: Snapshot, weights: Any, options: ReadOptions) -> list[Input]:
    """Return the inputs of a store that is given together with other points."""
    theirs, ours = ((each.las_filters, each.bounds) for each in (stored.options, options))
    is_unlike = theirs != ours or (options.lonlat and not stored.options.lonlat)
    if stored.query_segments or is_unlike or weights is not None:
        raise InputError(
            f"the store {storage.root} can join other points only if it was evaluated at its own "
            "points, agrees with them in --lonlat, --classes, --returns and --bounds, and no "
            "array of weights is given"
        )
    own = stored_inputs(storage, stored, stored.segments)
    is_flattened = options.plan_view and stored.ambient_dim in (2, 3) and not stored.options.lonlat
    return list(map(from_above, own)) if is_flattened else own
