"""Whatever the user passes as points, as inputs that a pipeline can read in parts."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from distkde._errors import EmptyInputError, InputError
from distkde._io.readers.arrays import ArrayReader, ZarrReader, as_array, pick_columns
from distkde._io.readers.base import Reader, Rows, Schema, Span, row_ranges
from distkde._io.readers.chains import in_rows
from distkde._io.readers.cleaning import Cleaner
from distkde._io.readers.columns import select, warn_of_chains
from distkde._io.readers.files import is_paths, reader_for
from distkde._io.readers.fingerprints import combine, file_hashers
from distkde._io.readers.folders import expand
from distkde._io.readers.given_crs import assign_crs
from distkde._io.readers.labels import Labelled, read_labelled
from distkde._io.readers.merging import check_one_cloud
from distkde._io.readers.parts import Part, batch_lengths
from distkde._log import log
from distkde._math.hashing import hash_batch
from distkde._math.jit import Floats
from distkde._math.spatial.tree import record_width
from distkde._settings import ReadOptions
from distkde._store.manifest import Source

_OF_EXPORTS = ("density_standard", "points_per_length", "points_per_area", "points_per_volume")
_ROUND_ENOUGH = 0.01  # as a flattening; the Earth has 0.003, and Mars 0.006


@dataclass(kw_only=True)
class Input(Source):
    """This is a source with the means to read it. Its fingerprint is empty until it is known."""

    parts: list[Part]
    expected_rows: int | None = None
    file_hashers: list[Callable[[], int]] | None = None
    weights_hash: str = ""  # of an array of weights that came with a file
    is_export: bool = False
    is_on_globe: bool = False
    left_out: str = ""  # what its NaN rows are
    is_single_precision: bool = False
    taken: str = ""
    path: str | None = None  # if workers read it
    # A Dask array, and what makes batches of a block of it, given that block's first row.
    lazy: tuple[Any, Callable[..., list[Floats]]] | None = None
    labelled: Sequence[Callable[[], Iterator[Labelled]]] = ()  # by part, if a column groups them
    index: Any = None  # of a frame
    by_chain: tuple[int, ...] = ()  # the first two lengths of the shape, if draws came by chain

    @property
    def source(self) -> Source:
        return Source(**{each.name: getattr(self, each.name) for each in fields(Source)})


def batch_rows(width: int) -> int:
    return max(min(2**19, 2**21 // record_width(width)), 1)


def open_inputs(
    points: Any,
    options: ReadOptions,
    weights: Any = None,
    name: str = "points",
    output: str | None = None,
    like: Source | None = None,
) -> list[Input]:
    """Return the inputs of an array or of paths. `weights` is an array; `options` name a column.

    Queries and appended points are read `like` a source, whose options apply where they can.
    """
    if is_paths(points):
        return open_files(expand(points, output), options, weights, like)
    points, by_chain = in_rows(points)
    if by_chain and np.shape(weights) == by_chain:
        weights = np.ravel(weights)
    if by_chain and not options.columns and hasattr(points, "columns"):  # All are parameters.
        options = replace(options, columns=[each for each in points if each != options.weights])
    is_named = hasattr(points, "rolling") and isinstance(getattr(points, "name", None), str)
    if hasattr(points, "to_frame") and (
        is_named or hasattr(points, "crs") or hasattr(points, "dask")
    ):
        points = points.to_frame()
    if any(hasattr(type(points), each) for each in ("columns", "data_vars")):
        from distkde._io.readers.frames import open_frame  # That imports Arrow.

        wanted = [*(options.columns or ()), *(like.columns if like else ())]
        reader, index = open_frame(points, name, wanted)
    else:
        array, index = as_array(points, name), points.index if hasattr(points, "iloc") else None
        reader = (ZarrReader if hasattr(array, "nchunks_initialized") else ArrayReader)(name, array)
    theirs = weights.index if hasattr(weights, "iloc") and index is not None else None
    if theirs is not None and theirs.isin(index).all() and not theirs.equals(index):
        raise InputError(
            f"the weights have another index than {name}. Align them with reindex, or pass "
            "weights.to_numpy() to take them by position."
        )
    return [replace(_open(reader, options, weights, like), index=index, by_chain=by_chain)]


def open_files(
    paths: Sequence[str], options: ReadOptions, weights: Any, like: Source | None
) -> list[Input]:
    """Return the inputs of paths that are no globs or folders."""
    by_column = options if weights is None else replace(options, weights=None)
    inputs: list[Input] = []
    for path in paths:
        try:
            inputs.append(_open(reader_for(path, options), by_column, None, like, *inputs[:1]))
        except EmptyInputError:
            if path == paths[-1] and not inputs:
                raise
            log.info("%s is empty", path)
    if globe := next((each for each in inputs if each.radius), None):
        inputs = [  # those with no CRS share the globe of the others
            each
            if each.crs
            else _open(reader_for(each.name, options), by_column, None, like, globe)
            for each in inputs
        ]
    check_one_cloud(inputs)
    more = f" and {len(inputs) - 1} more" if len(inputs) > 1 else ""
    log.info("Input: %s%s, taking %s", inputs[0].name, more, inputs[0].taken)
    return inputs if weights is None else _weighted(inputs, weights, options.drop_invalid)


def _weighted(inputs: list[Input], weights: Any, drop_invalid: bool) -> list[Input]:
    """Return the files with an array of weights. The client holds that, so it reads them too."""
    lengths = iter(batch_lengths([part for each in inputs for part in each.parts]))
    counts = [[sum(next(lengths)) for _ in each.parts] for each in inputs]
    weights = _checked_weights(weights, sum(map(sum, counts)))
    cleaner = Cleaner("weights", has_weights=True, lonlat=False, drop_invalid=drop_invalid)
    weighted, row = [], 0
    for each, rows in zip(inputs, counts, strict=True):
        parts, hashes, first = [], [], row
        for part, count in zip(each.parts, rows, strict=True):
            own = weights[row : row + count]
            batches = partial(_attach, part, own, row, cleaner)
            parts.append(replace(part, batches=batches, on_client=True, rows=count))
            hashes.append(hash_batch(np.array(own, float)[:, None], row - first))
            row += count
        weighted.append(
            replace(
                each,
                parts=parts,
                expected_rows=sum(rows),
                is_weighted=True,
                weights_hash=combine(hashes),
            )
        )
    return weighted


def _attach(part: Part, weights: Any, first_row: int, cleaner: Cleaner) -> Iterator[Floats]:
    done = 0
    for batch in part.batches():
        own = weights[done : done + len(batch)]
        rows = Rows(batch[:, :-1], partial(_row_number, first_row + done), np.isnan(batch[:, 0]))
        yield cleaner(_with_weights(rows, own))
        done += len(batch)


def _open(
    reader: Reader,
    options: ReadOptions,
    weights: Any,
    like: Source | None,
    first: Source | None = None,
) -> Input:
    inherited = like is not None
    for option in () if inherited else (*options.las_filters, *["layer"] * bool(options.layer)):
        if not hasattr(reader, option):
            kinds = (
                "files of layers, sheets or arrays" if option == "layer" else "LAS and LAZ files"
            )
            raise InputError(f"--{option} applies to {kinds}, and {reader.name} is not one")
    schema = reader.schema()
    if options.crs is not None and not (inherited and schema.crs and not schema.contradiction):
        assign_crs(schema, options.crs, reader.name)
    if inherited and _holds_only_coordinates(schema, options):
        options = replace(options, columns=None)
    is_export = any(name.endswith(_OF_EXPORTS) for name in schema.names or ())
    if inherited and is_export:  # It has a row of NaN for each one left out, and its own weights.
        own = "weight" if options.weights is not None and "weight" in (schema.names or ()) else None
        options = replace(options, drop_invalid=True, weights=own)
    if weights is not None:
        options = replace(options, weights=None)
    if schema.rows == 0 and schema.convention == "array":
        schema.width = max(schema.width, 1)
    selection = select(schema, options, reader.name, like, first)
    options = replace(options, lonlat=selection.is_on_globe)
    columns = selection.coordinates + ([] if selection.weight is None else [selection.weight])
    reader.use_columns(columns)
    is_weighted = weights is not None or selection.weight is not None
    if not inherited:  # else it is checked against the points
        options = options.for_columns(selection.labels, len(selection.coordinates))
        warn_of_chains(schema, len(selection.coordinates), reader.name)
    crs, angular_unit = schema.crs if selection.has_crs else None, None
    radius = next((each.radius for each in (first, like) if each and each.radius), None)
    if options.lonlat and schema.crs and not schema.contradiction:
        crs, radius, angular_unit = _globe_of(schema, selection.has_crs, reader.name)
    checks = options.lonlat, options.drop_invalid, options.bounds
    units = radius, angular_unit, selection.conversion
    is_bare = type(reader) is ArrayReader
    cleaner = Cleaner(reader.name, is_weighted, *checks, *units, schema.unwritten, is_bare)
    is_file = not (isinstance(reader, ArrayReader) or schema.is_frame)
    array = getattr(reader, "array", None)
    if weights is not None:
        weights = _checked_weights(weights, schema.rows)
    labelled = []
    if selection.by is not None:
        step, with_labels = batch_rows(len(columns)), [*columns, selection.by]
        spans = reader.spans(schema, step)
        labelled = [partial(read_labelled, reader, s, with_labels, step, cleaner) for s in spans]
    return Input(
        reader.name,
        "",
        len(selection.coordinates) + options.lonlat,
        parts=_parts(reader, schema, columns, cleaner, weights, is_file),
        labelled=labelled,
        expected_rows=schema.rows,
        file_hashers=file_hashers(*reader.files) if is_file else None,
        lazy=(array, partial(_clean_block, columns, cleaner)) if _is_dask(array) else None,
        is_weighted=is_weighted,
        is_single_precision=not options.lonlat
        and any(i in schema.single_precision for i in selection.coordinates),
        columns=selection.labels,
        taken=selection.describe(),
        path=reader.name
        if is_file or (isinstance(reader, ZarrReader) and reader.is_opened_here)
        else None,
        is_export=is_export,
        is_on_globe=options.lonlat,
        conversion=selection.conversion,
        left_out=" or ".join(filter(None, (schema.left_out, "invalid" * options.drop_invalid))),
        crs=crs,
        vertical_crs=schema.vertical_crs if selection.has_height else None,
        radius=radius,
        angular_unit=angular_unit,
        unit=None if selection.times else "km" if options.lonlat else selection.unit,
        times=selection.times,
    )


def _globe_of(
    schema: Schema, has_crs: bool, name: str
) -> tuple[str | None, float | None, float | None]:
    """Return the CRS, radius and angular unit. Other columns than the CRS's share its body."""
    from distkde._io.globe import Globe

    globe = Globe.of(str(schema.crs))
    if globe.flattening > _ROUND_ENOUGH:
        raise InputError(
            f"{name} lies on a body that is flattened by {globe.flattening:.1%}, so the areas of a "
            "sphere would be wrong. Project the points, or give the CRS of a sphere (--crs, crs=)."
        )
    if has_crs and schema.is_geographic:
        return globe.crs, globe.radius, globe.angular_unit
    return globe.crs if globe.radius else None, globe.radius, None


def _holds_only_coordinates(schema: Schema, options: ReadOptions) -> bool:
    """Return whether an unnamed table is just as wide as the columns chosen from a wider one."""
    columns = [str(each) for each in options.columns or ()]
    can_apply = all(each.isdecimal() and int(each) < schema.width for each in columns)
    return not schema.names and schema.width == len(columns) and not can_apply


def _checked_weights(weights: Any, rows: int | None) -> Any:
    weights = as_array(weights, "weights")
    if weights.shape != (rows,) or weights.dtype.kind not in "fiu":
        raise InputError(
            f"weights must be one number per point, shape ({rows},), not {weights.dtype} of "
            f"shape {weights.shape}"
        )
    return weights


def _is_dask(array: Any) -> bool:
    return hasattr(array, "to_delayed")


def _is_shared(array: Any) -> bool:
    """Return whether a worker can read the array without the client."""
    if hasattr(array, "nchunks_initialized"):
        return type(array.store).__name__ in ("LocalStore", "FsspecStore", "ObjectStore")
    return _is_dask(array)


def _parts(
    reader: Reader,
    schema: Schema,
    columns: list[int],
    cleaner: Cleaner,
    weights: Any,
    is_file: bool,
) -> list[Part]:
    step = batch_rows(schema.width if schema.convention == "array" else len(columns))
    array = getattr(reader, "array", None)
    is_shared = is_file or (_is_shared(array) and (weights is None or _is_shared(weights)))
    if is_shared and not is_file and (_is_dask(array) or _is_dask(weights)):
        return _dask_parts(array, weights, columns, cleaner, step)
    if schema.rows is not None and not is_shared:
        step = min(step, max(-(-schema.rows // 8), 2**15))
    spans = reader.spans(schema, step)
    return [
        Part(
            partial(_read_span, reader, span, columns, step, cleaner, weights),
            on_client=not is_shared,
            first_row=span[0],
            rows=reader.rows_in(span),
        )
        for span in spans
    ]


def _read_span(
    reader: Reader, span: Span, columns: list[int], step: int, cleaner: Cleaner, weights: Any
) -> Iterator[Floats]:
    for rows in reader.read(span, columns, step):
        yield cleaner(_with_weights(rows, None if weights is None else weights[span[0] : span[1]]))


def _with_weights(rows: Rows, weights: Any) -> Rows:
    if weights is None:
        return rows
    return rows._replace(values=np.hstack([rows.values, pick_columns(np.asanyarray(weights), [0])]))


def _dask_parts(
    array: Any, weights: Any, columns: list[int], cleaner: Cleaner, step: int
) -> list[Part]:
    import dask.array as da

    array = da.asarray(array)
    # Only ever split or join neighbours, so that rechunking needs no shuffle.
    lengths = [
        stop - start for length in array.chunks[0] for start, stop in row_ranges(length, step)
    ]
    if not lengths:
        return []
    arrays = [array] if weights is None else [array, da.asarray(weights)]
    blocks = [
        each.rechunk((tuple(lengths), -1)[: each.ndim], method="tasks").to_delayed().ravel()
        for each in arrays
    ]
    starts = np.cumsum([0, *lengths]).tolist()
    return [
        Part(partial(_clean_block, columns, cleaner, start), needs, first_row=start, rows=length)
        for start, length, needs in zip(starts, lengths, zip(*blocks, strict=True), strict=False)
    ]


def _clean_block(
    columns: list[int], cleaner: Cleaner, first_row: int, block: Any, weights: Any = None
) -> list[Floats]:
    rows = Rows(pick_columns(block, columns), partial(_row_number, first_row))
    return [cleaner(_with_weights(rows, weights))]


def _row_number(first_row: int, index: int) -> str:
    return f"row {first_row + index}"
