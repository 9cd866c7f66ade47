"""What a job will take, the method and strategy that follow, and jobs that are refused."""

import math
from dataclasses import dataclass

import dask
import numpy as np
from scipy.spatial.distance import pdist

from distkde._errors import InputError
from distkde._log import duration, log, size, warn
from distkde._math.jit import Floats
from distkde._math.paper.cells import MOST_CELL_AXES
from distkde._math.paper.kernel import Kernel
from distkde._settings import AUTO
from distkde._store.attributes import table_width

CACHE_BYTES = 48e6
_IDLE_WORKER_BYTES = 250e6
_BROADCAST_SHARE = 0.2
# Rough costs on one core, for choosing and for forecasts.
_SECONDS_PER_PAIR = 2e-9
_SECONDS_PER_POINT = 1.5e-6
_CELLS_IN_REACH = 3000
_BREAK_EVEN_NEIGHBOURS = 4000
_CROWDED = 20_000
_LONG_SECONDS = 5


@dataclass(frozen=True)
class Resources:
    threads: int
    threads_per_worker: int
    worker_memory: float
    more_workers: float = 0  # that may yet join

    @property
    def most_threads(self) -> float:
        return self.threads + self.more_workers * self.threads_per_worker


@dataclass(frozen=True)
class Workload:
    ambient_dim: int
    points: int
    queries: int
    block_size: int
    neighbours: float = 0.0  # within reach of a query, on average

    def pairs(self, method: str) -> float:
        if method == "exact":
            return self.queries * self.neighbours
        # Where points are crowded, most queries are interpolated and sum nothing.
        summing = min(max(_CROWDED / max(self.neighbours, 1), 0.1), 1)
        cells = _CELLS_IN_REACH * 2 ** max(self.ambient_dim - 2, 0)
        return self.queries * summing * min(self.neighbours, cells)

    def seconds(self, method: str, resources: Resources) -> float:
        kernel = self.pairs(method) * _SECONDS_PER_PAIR * (1 + self.ambient_dim / 8)
        return (kernel + self.queries * _SECONDS_PER_POINT) / resources.most_threads

    @property
    def index_bytes(self) -> float:
        return index_bytes(self.points, self.ambient_dim)

    def worker_bytes(self, resources: Resources, held: float = CACHE_BYTES) -> float:
        rows = max(
            min(self.block_size, self.queries) * 5,
            min(chunk_rows(self.ambient_dim), self.queries) * 2,
        )
        task = 8 * table_width(self.ambient_dim) * rows
        return _IDLE_WORKER_BYTES + held + resources.threads_per_worker * task


def chunk_rows(ambient_dim: int) -> int:
    """Rows in a chunk of results."""
    return min(2**19, 2**23 // table_width(ambient_dim))


def index_bytes(count: int, ambient_dim: int) -> float:
    return count * (8 * (ambient_dim + 2) + 0.2 * (16 * ambient_dim + 24))


def disk_bytes(indexed: int, computed: int, rows: int, ambient_dim: int) -> float:
    """The most that a job adds to the disk at one time."""
    shuffled = 8 * table_width(ambient_dim) * computed
    results = 8 * (table_width(ambient_dim) - 2) * rows
    return index_bytes(indexed, ambient_dim) + shuffled + results


def mean_neighbours(sample: Floats, count: int, reach: float) -> float:
    """From a random sample of records. It errs upward where the sample is too thin to tell."""
    distances = pdist(sample[: 512 if count < 2e6 else None, :-2])
    return count * min((np.count_nonzero(distances <= reach) + 1) / max(len(distances), 1), 1)


def choose_method(asked: str, work: Workload) -> str:
    if work.ambient_dim > MOST_CELL_AXES:
        if asked == "fast":
            warn(
                f"the fast method takes at most {MOST_CELL_AXES} coordinates, so the exact one is "
                "used"
            )
        return "exact"
    if asked != AUTO:
        return asked
    # A job of a blink is not worth approximating.
    is_faster = work.neighbours > _BREAK_EVEN_NEIGHBOURS and work.pairs("exact") > 2e8
    method = "fast" if is_faster else "exact"
    log.info("Method: %s (about %s points within reach of each)", method, f"{work.neighbours:,.0f}")
    return method


def choose_strategy(asked: str, work: Workload, resources: Resources) -> str:
    if asked != AUTO:
        return asked
    fits = work.index_bytes <= _BROADCAST_SHARE * resources.worker_memory
    fits = fits and work.worker_bytes(resources, work.index_bytes) <= 0.7 * resources.worker_memory
    strategy = "broadcast" if fits else "blocked"
    log.info(
        "Strategy: %s (an index of %s, and %s a worker)",
        strategy,
        size(work.index_bytes),
        size(resources.worker_memory),
    )
    return strategy


def check_time(work: Workload, method: str, resources: Resources) -> None:
    seconds = work.seconds(method, resources)
    most_hours = float(dask.config.get("distkde.max-hours", 24))
    if method == "exact" and seconds > 3600 * most_hours:
        cheaper = "--method fast (method='fast'), " if work.ambient_dim <= MOST_CELL_AXES else ""
        raise InputError(
            f"the exact method would sum {work.pairs(method):.1e} pairs and take about "
            f"{duration(seconds)} on {resources.most_threads:.0f} threads. Use {cheaper}a smaller "
            "bandwidth or more workers, or set DASK_DISTKDE__MAX_HOURS to allow it."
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


def check_disk(needed: float, free: float, location: str) -> None:
    if needed > free:
        raise InputError(
            f"the job needs about {size(needed)} of disk space at {location}, where {size(free)} "
            "is free. Make room, or put the store (-o, store=) on a larger disk or on s3://."
        )


def check_volume(kernel: Kernel) -> None:
    if abs(kernel.dim * math.log10(math.sqrt(math.pi) * kernel.bandwidth)) > 250:
        raise InputError(
            f"densities for bandwidth {kernel.bandwidth:g} in {kernel.dim} dimensions are beyond "
            "the range of float64; rescale the points"
        )


def announce(work: Workload, method: str, resources: Resources, held: float, disk: float) -> None:
    if (seconds := work.seconds(method, resources)) > _LONG_SECONDS:
        log.info(
            "Expected: %.1e kernel terms, about %s on %d threads; %s of memory a worker; %s of "
            "disk",
            work.pairs(method),
            duration(seconds),
            resources.most_threads,
            size(work.worker_bytes(resources, held)),
            size(disk),
        )


def check_memory_limit(limit: float) -> None:
    if limit < 1.3 * _IDLE_WORKER_BYTES:
        raise InputError(
            f"a worker cannot run in {size(limit)} of memory: it needs about "
            f"{size(_IDLE_WORKER_BYTES)} before any work. Raise --memory-limit; 1GB is enough for "
            "any number of points."
        )
