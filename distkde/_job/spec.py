"""From the user's arguments to a checked order, and from an order to its result."""

import shutil
import tempfile
import time
import uuid
import weakref
from dataclasses import replace
from numbers import Integral
from typing import Any

import dask
import xarray as xr

from distkde._errors import InputError
from distkde._files.local import LocalStorage
from distkde._files.locations import open_storage
from distkde._files.storage import Storage
from distkde._io.readers.files import expand, is_paths, is_zarr
from distkde._io.readers.inputs import Input, open_files, open_inputs
from distkde._io.readers.merging import check_alike, check_one_cloud, warn_of_unknown_crs
from distkde._job.stored.inputs import stored_inputs
from distkde._job.stored.reconcile import JobSpec
from distkde._job.stored.workspace import run_job
from distkde._job.workspace import run_in_memory
from distkde._log import warn
from distkde._runtime.executor import ClusterExecutor, Executor, one_blas_thread, open_executor
from distkde._runtime.progress import Progress
from distkde._settings import AUTO, UNCHECKED, ReadOptions, Settings
from distkde._store.dataset import open_dataset
from distkde._store.lifecycle import require_ours_or_empty
from distkde._store.manifest import Manifest, Snapshot, is_store, load_result

# A result without a store of its own is loaded if it is smaller than this.
_LOADED_BYTES = 2**28


def split_weights(weights: Any, options: ReadOptions) -> tuple[Any, ReadOptions]:
    """An array of weights, or options that name their column."""
    if isinstance(weights, str | Integral):
        return None, replace(options, weights=weights if isinstance(weights, str) else int(weights))
    return weights, options


def _as_store(points: Any) -> tuple[Storage, Snapshot] | None:
    if isinstance(points, list | tuple) and len(points) == 1:
        (points,) = points
    if isinstance(points, xr.Dataset):
        raise InputError(
            "a Dataset is not a cloud; pass its 'points' variable, or its store's path"
        )
    if isinstance(points, list | tuple) or not is_paths(points):
        return None
    storage = open_storage(points)
    return (storage, load_result(storage)) if is_store(storage) else None


def _open_points(
    points: Any, options: ReadOptions, weights: Any, output: str | None, is_append: bool
) -> list[Input]:
    """As `open_inputs`, but a store among the paths gives the cloud that it was made from."""
    name = "the new array" if is_append else "points"
    paths = expand(points, output) if is_paths(points) else []
    stores = {path: found for path in paths if is_zarr(path) and (found := _as_store(path))}
    if not stores:
        if paths:
            return open_files(paths, options, weights, is_append)
        return open_inputs(points, options, weights, name, output, is_append)
    inputs = []
    for path in paths:
        if path not in stores:
            inputs += open_files([path], options, None, is_append)
            continue
        storage, stored = stores[path]
        is_alike = (stored.options.lonlat, stored.options.classes) == (
            options.lonlat,
            options.classes,
        )
        if stored.query_segments or not is_alike or weights is not None:
            raise InputError(
                f"the store {path} can join other points only if it was evaluated at its own "
                "points, agrees with them in --lonlat and --classes, and no array of weights is "
                "given"
            )
        inputs += stored_inputs(storage, stored, stored.segments)
    check_one_cloud(inputs)
    return inputs


def _counts_withheld_unasked(storage: Storage) -> bool:
    result = Manifest.load(storage).result
    return result is not None and result.options.keep_withheld == UNCHECKED


def new_order(
    points: Any,
    query: Any,
    weights: Any,
    settings: Settings,
    options: ReadOptions,
    output: Storage | None = None,
    overwrite: bool = False,
) -> JobSpec:
    """Reads only headers, so that most bad input is refused before a cluster is used."""
    if output:
        require_ours_or_empty(output)
    weights, options = split_weights(weights, options)
    root = output.root if output else None
    if output and not overwrite and _counts_withheld_unasked(output):
        options = replace(options, keep_withheld=UNCHECKED)
    if donor := _as_store(points):
        storage, stored = donor
        if weights is not None or any(
            value is not None and value is not False and value != getattr(stored.options, name)
            for name, value in vars(options).items()
        ):
            raise InputError(
                f"the points in {storage.root} keep their weights and reading options; give none"
            )
        inputs, options = stored_inputs(storage, stored, stored.segments), stored.options
    else:
        inputs = _open_points(points, options, weights, root, is_append=False)
        warn_of_unknown_crs(inputs)
    queries = []
    if query is not None:
        if settings.leave_one_out:
            raise InputError("leave_one_out applies at the points themselves, so it takes no query")
        for_queries = replace(options, weights=None, classes=None, keep_withheld=True)
        queries = open_inputs(query, for_queries, name="the query", output=root, inherited=True)
        check_alike([inputs[0], *queries])
    for group in (inputs, queries):
        _require_points(group)
    if options.lonlat and settings.dim == AUTO:
        settings = replace(settings, dim=2)
    settings.check_against(inputs[0].ambient_dim)
    return JobSpec(settings, options, inputs, queries, overwrite, donor=donor)


def appending_order(storage: Storage, points: Any, weights: Any) -> JobSpec:
    stored = load_result(storage)
    weights, options = split_weights(weights, stored.options)
    inputs = _open_points(points, options, weights, storage.root, is_append=True)
    _require_points(inputs)
    together = [*stored_inputs(storage, stored, stored.segments), *inputs]
    if export := next((each.name for each in inputs if each.is_export), None):
        warn(f"{export} is an export of distkde; if of this store, its points now count twice")
    check_alike(together)
    warn_of_unknown_crs(together)
    return JobSpec(stored.settings, stored.options, inputs, is_append=True)


def _require_points(inputs: list[Input]) -> None:
    if inputs and all(each.expected_rows == 0 for each in inputs):
        raise InputError(f"{inputs[0].name} is empty: it has no points")


def runs_in_memory(order: JobSpec, executor: Executor) -> bool:
    return not isinstance(executor, ClusterExecutor) and all(each.on_client for each in order.parts)


def scratch_storage() -> Storage:
    """A folder that is removed once nothing in this process refers to it."""
    folder = tempfile.mkdtemp(prefix="distkde-", dir=dask.config.get("temporary-directory", None))
    storage = LocalStorage(folder)
    weakref.finalize(storage, shutil.rmtree, folder, ignore_errors=True)
    return storage


def skip_fingerprints(order: JobSpec) -> None:
    """Nothing is ever resumed from a scratch store."""
    for each in order.inputs + order.queries:
        each.fingerprint = each.fingerprint or uuid.uuid4().hex


def fulfil(order: JobSpec, output: Storage | None, progress: Progress) -> xr.Dataset:
    started = time.perf_counter()
    with (
        open_executor(progress, order.parts) as executor,
        one_blas_thread(order.inputs[0].ambient_dim),
    ):
        if not output and runs_in_memory(order, executor):
            dataset = run_in_memory(
                order.inputs, order.queries, order.settings, order.options, executor
            )
        else:
            if not output:
                skip_fingerprints(order)
            storage = output or scratch_storage()
            result, computed = run_job(storage, order, executor)
            dataset = open_dataset(storage, result)
            dataset.encoding.update(blocks_total=result.blocks, blocks_computed=computed)
    if not output and dataset.nbytes < _LOADED_BYTES:
        dataset.load(scheduler="threads").encoding.pop("source", None)
    dataset.encoding["seconds"] = time.perf_counter() - started
    return dataset
