"""What a job will take, the strategy that follows, and jobs that are refused."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import dask
import numpy as np

from distkde._errors import InputError
from distkde._job.model import Index, Model, index_bytes
from distkde._job.read import Unindexed
from distkde._job.rows import RowLayout
from distkde._job.spec import JobSpec
from distkde._job.update import Update
from distkde._job.workspace import Workspace
from distkde._log import duration, log, size
from distkde._math.estimator import Forecast, are_needed
from distkde._math.estimators import estimators_for, variables_for
from distkde._math.geometry import to_degrees
from distkde._math.jit import Floats
from distkde._math.paper.estimator import Paper
from distkde._math.spatial.lattice import refuse_too_many
from distkde._math.spatial.paging import PAGED_BYTES
from distkde._runtime.executor import Resources
from distkde._runtime.objects import CACHE_BYTES
from distkde._settings import AUTO, Settings
from distkde._store.manifest import Parameters, Segment
from distkde._variables import POINTS, WEIGHT, Variable

_IDLE_WORKER_BYTES = 250e6
_BROADCAST_SHARE = 0.2
_LONG_SECONDS = 5


@dataclass(frozen=True)
class Workload:
    ambient_dim: int
    points: int
    queries: int
    block_size: int
    row_bytes: int
    keeps_cells: bool = False

    @classmethod
    def of(
        cls, points: Index, queries: Index, chosen: Parameters, settings: Settings
    ) -> "Workload":
        d, counts = points.blocks.ambient_dim, queries.counts
        keeps_cells = chosen.estimators[-1].keeps_cells and bool(
            chosen.estimators[-1].cells_identity
        )
        return cls(
            d,
            points.blocks.totals.count,
            int(counts.sum()),
            int(counts.max()),
            _bytes_in_row(settings, d),
            keeps_cells,
        )

    @classmethod
    def expected(cls, spec: JobSpec) -> "Workload":
        """Return the workload as the headers show it, before any point is read."""
        points, queries = (
            sum(each.expected_rows or 0 for each in group) for group in (spec.inputs, spec.queries)
        )
        keeps_cells = estimators_for(spec.settings)[-1].keeps_cells
        width = _bytes_in_row(spec.settings, spec.ambient_dim)
        queries = queries if spec.queries else points
        return cls(spec.ambient_dim, points, queries, 0, width, keeps_cells)

    @property
    def index_bytes(self) -> float:
        return float(index_bytes(self.points, self.ambient_dim)) * (3 if self.keeps_cells else 1)

    @property
    def result_bytes(self) -> float:
        return self.row_bytes * self.queries

    def worker_bytes(self, resources: Resources, held: float = CACHE_BYTES) -> float:
        block, chunk = (
            min(rows, self.queries) for rows in (self.block_size, chunk_rows(self.row_bytes))
        )
        task = self.row_bytes * max(6.0 * block, 3 * chunk)
        task += min(PAGED_BYTES, self.index_bytes) if self.keeps_cells else 0
        return _IDLE_WORKER_BYTES + held + resources.threads_per_worker * task


def _bytes_in_row(settings: Settings, d: int) -> int:
    return RowLayout((*variables_for(settings), POINTS), d).dtype.itemsize


def chunk_rows(row_bytes: int) -> int:
    """Return the number of rows in a chunk of results.

    They take under 32 MB, beyond which the C library gets fresh pages for every array.
    """
    return min(2**19, 30_000_000 // row_bytes)


def choose_strategy(asked: str, work: Workload, resources: Resources) -> str:
    if asked != AUTO:
        return asked
    fits = work.index_bytes <= _BROADCAST_SHARE * resources.worker_memory
    fits = fits and work.worker_bytes(resources, work.index_bytes) <= 0.7 * resources.worker_memory
    strategy = "broadcast" if fits else "blocked"
    log.debug(
        "Strategy: %s (an index of %s, and %s a worker)",
        strategy,
        size(work.index_bytes),
        size(resources.worker_memory),
    )
    return strategy


def peak_bytes(spec: JobSpec, is_streamed: bool, is_in_memory: bool = False) -> float:
    """Return the room that a first run takes: its index, its shuffled rows and its results."""
    work = Workload.expected(spec)
    if is_streamed:  # It holds the rows as they were read, and the result.
        held = [POINTS, WEIGHT, POINTS, *variables_for(spec.settings)]
        return work.points * row_bytes(held, spec.ambient_dim)
    if is_in_memory:
        index = (5 / 3 if work.keeps_cells else 3) * work.index_bytes
        return index + work.result_bytes * spec.wants_results
    indexed = replace(work, points=work.points + work.queries) if spec.queries else work
    return indexed.index_bytes + _writing_bytes(work, work.queries) * spec.wants_results


def row_bytes(variables: Sequence[Variable], d: int) -> int:
    return sum(np.dtype(each.dtype).itemsize * (d if each.is_vector else 1) for each in variables)


def _writing_bytes(work: Workload, rows: int) -> float:
    return work.result_bytes + work.row_bytes * rows


def refuse_early(cloud: Sequence[Segment | Unindexed], workspace: Workspace) -> None:
    """Refuse, before the costly shuffle, a job whose sample shows that it cannot be done."""
    spec, resources = workspace.spec, workspace.executor.resources
    is_in_memory = workspace.storage.is_in_process
    if spec.may_stream and isinstance(cloud[0], Unindexed):  # Room was found only for streaming.
        rows = sum(each.segment.rows for each in cloud if isinstance(each, Unindexed))
        held = rows * row_bytes([POINTS, WEIGHT], spec.ambient_dim)
        workspace.check_room(peak_bytes(spec, False, is_in_memory) - held)
    for read in (each for each in cloud if isinstance(each, Unindexed) and each.batches):
        count, block_size = read.segment.totals.count, read.segment.block_size
        work = replace(Workload.expected(spec), points=count, queries=count, block_size=block_size)
        if not is_in_memory:
            check_memory(work, resources)
        if spec.raster:
            refuse_too_many(_sides(read, spec.options.lonlat), *spec.raster)
        stand_in = estimators_for(spec.settings) == [Paper] and Paper.given(spec.settings)
        if stand_in and spec.wants_results and not spec.queries:
            check_time(stand_in.forecast(read.sample, count, count), resources)


def _sides(read: Unindexed, is_globe: bool) -> Floats:
    """Return lengths that the sides of a map of those points have at least."""
    if not is_globe:
        return np.diff(read.segment.box.reshape(2, -1), axis=0)[0]
    lon, lat = to_degrees(read.sample[:, :3]).T
    return np.array([min(np.ptp(lon), np.ptp(lon % 360)), np.ptp(lat)])


def check(model: Model, update: Update, workspace: Workspace) -> None:
    points, resources, chosen = model.points, workspace.executor.resources, model.parameters
    work = Workload.of(points, update.queries, chosen, model.settings)
    work = replace(work, queries=update.stale_rows)
    if work.queries * work.points < 1e9 and model.references:
        return  # forecasting would take longer
    needed = compress(chosen.estimators, are_needed(chosen.estimators, update.layout.names))
    forecasts = [each.forecast(points.sample, work.points, work.queries) for each in needed]
    for forecast in forecasts:
        check_time(forecast, resources)
    disk = 0.0
    if not workspace.storage.is_in_process:
        check_memory(work, resources)
        disk = _writing_bytes(work, update.snapshot.rows if update.snapshot.variables else 0)
        workspace.check_room(disk)
    seconds = sum(each.seconds for each in forecasts) / resources.most_threads
    if seconds > _LONG_SECONDS:
        held = work.index_bytes if chosen.strategy == "broadcast" else CACHE_BYTES
        log.info(
            "Expected: %.1e kernel terms, about %s on %.0f threads; %s of memory a worker; %s of "
            "disk",
            sum(each.terms for each in forecasts),
            duration(seconds),
            resources.most_threads,
            size(work.worker_bytes(resources, held)),
            size(disk),
        )


def check_time(forecast: Forecast, resources: Resources) -> None:
    seconds = forecast.seconds / resources.most_threads
    if forecast.remedy and seconds > 3600 * float(dask.config.get("distkde.max-hours", 24)):
        raise InputError(
            f"the exact method would sum {forecast.terms:.1e} pairs and take about "
            f"{duration(seconds)} on {resources.most_threads:.0f} threads. Use {forecast.remedy} "
            "or more workers, or set DASK_DISTKDE__MAX_HOURS to allow it."
        )


def check_memory(work: Workload, resources: Resources) -> None:
    if (needed := work.worker_bytes(resources)) > resources.worker_memory:
        raise InputError(
            f"a worker of {resources.threads_per_worker} threads needs about {size(needed)} of "
            f"memory but has {size(resources.worker_memory)}. Raise --memory-limit, or lower "
            "--block-size or the threads per worker."
        )


def check_broadcast(broadcast_bytes: float, resources: Resources) -> None:
    if _IDLE_WORKER_BYTES + broadcast_bytes > 0.8 * resources.worker_memory:
        raise InputError(
            f"the broadcast strategy keeps {size(broadcast_bytes)} of reference points in each "
            f"worker, which does not fit in {size(resources.worker_memory)} of memory. Use "
            "--strategy blocked (strategy='blocked')."
        )


def check_memory_limit(limit: float) -> None:
    if limit < 1.3 * _IDLE_WORKER_BYTES:
        raise InputError(
            f"a worker cannot run in {size(limit)} of memory: it needs about "
            f"{size(_IDLE_WORKER_BYTES)} before any work. Raise --memory-limit; 1GB is enough for "
            "any number of points."
        )
