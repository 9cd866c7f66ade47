"""One function per command."""

import io
import json
import time
from argparse import Namespace
from dataclasses import fields

import numpy as np

from distkde._api.tune import tune_spec
from distkde._cli import reports
from distkde._cli.cluster import connected
from distkde._cli.shared import check_picture, save_picture, side_inputs, weights
from distkde._errors import InputError
from distkde._files.locations import locate, open_storage
from distkde._files.storage import Storage
from distkde._io.readers.files import extension
from distkde._io.writers.drafts import drafted
from distkde._io.writers.targets import check_target
from distkde._job import driver, start
from distkde._job.spec import JobSpec, appending_spec, new_spec
from distkde._job.stored.status import store_status
from distkde._log import log
from distkde._runtime.scratch import scratch_storage
from distkde._settings import ReadOptions, Settings
from distkde._store.attributes import result_attributes


def _spec(flags: Namespace, output: Storage | None = None) -> JobSpec:
    settings, options = Settings.among(vars(flags)), ReadOptions.among(vars(flags), "weights")
    query, overwrite = getattr(flags, "query", None), getattr(flags, "overwrite", False)
    return new_spec(flags.inputs, query, weights(flags), settings, options, output, overwrite)


def _execute(spec: JobSpec, storage: Storage, flags: Namespace) -> None:
    with connected(flags) as progress:
        started = time.perf_counter()
        with start.open_workspace(spec, storage, progress) as workspace:
            outcome = workspace.run(driver.estimate)
    result = outcome.snapshot
    report = (
        {"store": storage.root} | result.user_attributes.get("", {}) | result_attributes(result)
    )
    report |= {"rows": result.rows * bool(result.variables)} | outcome.counts(started)
    print(json.dumps(report) if flags.json else reports.describe_run(report))


def run(flags: Namespace) -> None:
    storage = open_storage(flags.output)
    spec = _spec(flags, storage)
    _execute(spec, storage, flags)
    first = spec.inputs[0]
    if extension(first.name) in ("las", "laz") and first.columns == ["x", "y", "z"]:
        log.info(
            "This density is on the 3-D surface, trees and walls included; for points per area in "
            "plan view, use distkde map, or --columns x,y"
        )


def map(flags: Namespace) -> None:
    from distkde._cli.maps import make_map

    make_map(flags)


def append(flags: Namespace) -> None:
    storage = open_storage(flags.store)
    _execute(appending_spec(storage, flags.inputs, weights(flags), flags.crs), storage, flags)


def tune(flags: Namespace) -> None:
    spec = _spec(flags)
    if flags.plot:
        check_picture(flags.plot, flags.overwrite)
    if flags.local:
        check_target(locate(flags.local), [*spec.inputs, *side_inputs(flags)], flags.overwrite)
    with connected(flags) as progress:
        tuning = tune_spec(spec, bool(flags.local), progress)
    if flags.plot:
        save_picture(tuning.plot(), flags.plot)
    if tuning.local_dim is not None:
        np.save(content := io.BytesIO(), tuning.local_dim)  # On a file, NumPy can miss a failure.
        with drafted(locate(flags.local)) as draft:
            draft.write_bytes(content.getbuffer())
    values = {
        field.name: getattr(tuning, field.name)
        for field in fields(tuning)
        if field.name != "local_dim"
    }
    print(
        json.dumps(values, default=np.ndarray.tolist)
        if flags.json
        else reports.describe_tuning(tuning)
    )


def info(flags: Namespace) -> int:
    with connected(flags) as progress:
        status = store_status(open_storage(flags.store), flags.verify, progress)
    print(json.dumps(status) if flags.json else reports.describe_store(status))
    return int(status["state"] == "damaged")


def export(flags: Namespace) -> None:
    from distkde._io.writers.export import write

    rows = write(flags.store, flags.output, flags.overwrite, flags.source)
    print(f"Exported {rows:,} rows to {flags.output}")


def plot(flags: Namespace) -> None:
    check_picture(flags.output, flags.overwrite)
    from distkde import plot as pictures

    if flags.kind in ("map", "3d"):
        figure = pictures.density(
            flags.store, variable=flags.variable, view=flags.kind, contours=flags.contours
        )
    elif flags.contours:
        raise InputError("--contours applies to --kind map")
    else:
        figure = getattr(pictures, flags.kind)(flags.store)
    save_picture(figure, flags.output)
    print(f"Drew {flags.output}")


def compile(flags: Namespace) -> None:
    from distkde._math.warm_up import compile_all

    compile_all()
    print("All kernels are compiled")


def demo(flags: Namespace) -> None:
    from distkde import datasets
    from distkde._job import handover

    sample = datasets.hemisphere(flags.points)
    # The best bandwidth on a surface shrinks as the sixth root of the number of points.
    settings = Settings(sample.bandwidth * (10422 / flags.points) ** (1 / 6), sample.dim)
    storage = open_storage(flags.output) if flags.output else scratch_storage()
    spec = new_spec(sample.points, None, None, settings, ReadOptions(), storage)
    with connected(flags) as progress:
        default = new_spec(sample.points, None, None, Settings(), ReadOptions())
        likelihood = handover.estimate(default, None, progress).compute()
        result = handover.estimate(spec, storage, progress)
    print(reports.describe_demo(sample, result.compute(), likelihood))
    print(
        f"\nThe result is in {storage.root}"
        if flags.output
        else "\nTo keep the result, add -o demo.zarr"
    )
