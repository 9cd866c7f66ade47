"""Project, but do not run, jobs on billions of points of the disk, on 400 threads.

    python benchmarks/projection.py

Tasks and bytes follow from the plan of such a job. What a task costs the scheduler, what a point
costs a core, and the client's planning are measured here.
"""

import math
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
from common import print_machine, print_table, write_cloud
from distributed import Client, LocalCluster

import distkde
from distkde._io.readers.inputs import batch_rows
from distkde._job import costs
from distkde._job.batches import Batch
from distkde._job.model import index_bytes
from distkde._job.rows import RowLayout
from distkde._job.streamed.tables import in_groups
from distkde._log import duration, size
from distkde._math.measuring.pilot import _POINTS_PER_SQUARED_GROUP
from distkde._math.spatial.boxes import BoxTree
from distkde._math.spatial.partition import default_block_size, find_splits, sample_ranks
from distkde._math.spatial.tree import as_records
from distkde._runtime.cluster import LARGEST_BUNDLE, bundle_size, open_executor
from distkde._runtime.executor import Executor
from distkde._runtime.in_memory import MemoryStorage
from distkde._runtime.objects import Objects
from distkde._runtime.progress import Progress
from distkde._runtime.shuffle import Shuffle
from distkde._variables import BY_ESTIMATOR, POINTS

AXES, THREADS, STORAGE_RATE = 2, 400, 10e9
WIDTH = RowLayout((*BY_ESTIMATOR["paper"], POINTS), AXES).dtype.itemsize
SLIM_WIDTH = RowLayout((BY_ESTIMATOR["likelihood"][0], POINTS), AXES).dtype.itemsize
# Of the default, as counted on 20 million points. The index is read less often in a larger cloud.
TUNING_ROUNDS, INDEX_READS, CELL_BYTES = 23, 12, 10
INPUT_BYTES, BATCH_BYTES = 8 * AXES, 8 * (AXES + 1)
HASHED_BY_TASK, FIELD_TASKS = 2**27, 60
BATCH = Batch(
    Objects(MemoryStorage()), "_distkde/work/0123456789abcdef/batches/0-0", 0, 0, 0, [0.0] * 4
)


class Plan(NamedTuple):
    stages: list[int]  # the pieces of work in each
    moved: float  # bytes, read or written
    disk: float
    planning: float = 0


def streamed(count: int) -> Plan:
    """For `density` alone, in float32."""
    batches, result = -(-count // batch_rows(AXES)), INPUT_BYTES + 4
    groups = len(in_groups([BATCH._replace(valid=batch_rows(AXES))] * batches, THREADS))
    hashes, chunks = count * INPUT_BYTES // HASHED_BY_TASK, count // costs.chunk_rows(1)
    return Plan(
        [hashes, batches, groups, groups // 7, FIELD_TASKS, chunks],
        count * (2 * INPUT_BYTES + 3 * BATCH_BYTES + result),
        count * (BATCH_BYTES + result),
    )


def indexed(count: int, width: int = WIDTH) -> Plan:
    """For all variables of the paper's estimator."""
    blocks = -(-count // default_block_size(count, AXES))
    batches, chunks = (-(-count // rows) for rows in (batch_rows(AXES), costs.chunk_rows(width)))
    there, back = Shuffle.levels_for(blocks), Shuffle.levels_for(chunks)
    regrouping = [batches] * (there - 1) + [2 * chunks] * (back - 1)
    shuffled = 8 * there * (AXES + 2) + back * width
    index, result = index_bytes(count, AXES), width
    # Hash; read, sample and partition; index, cells and estimate; write.
    stages = [count * INPUT_BYTES // HASHED_BY_TASK, *[batches] * 3, *[blocks] * 3, chunks]
    return Plan(
        stages + regrouping,
        count * (2 * INPUT_BYTES + 3 * BATCH_BYTES + 2 * shuffled + result) + 3 * index,
        index + count * (width + result),
        planning_seconds(count, blocks),
    )


def default(count: int) -> Plan:
    """With no settings, for `density` alone."""
    plan, blocks = indexed(count, SLIM_WIDTH), -(-count // default_block_size(count, AXES))
    groups = min(math.isqrt(count // _POINTS_PER_SQUARED_GROUP), 400)
    # Bricks and the check, beside the volumes; then tuning, over blocks and at places.
    stages = [blocks] * 2 + [max(4 * THREADS, blocks // 32)] * 2 + [groups] * TUNING_ROUNDS
    cells, reads = count * CELL_BYTES, INDEX_READS * index_bytes(count, AXES)
    return plan._replace(
        stages=plan.stages + stages, moved=plan.moved + reads + 3 * cells, disk=plan.disk + cells
    )


def serial_seconds() -> tuple[float, float]:
    """Of the default: what more threads cannot shorten, and the core-seconds for one more point.

    The first is the client's own time between stages, and a task's time in each round at places.
    """
    run, found = Executor.run, {}

    def timed_run(self: Executor, stage: str, tasks: Iterator[object], count: int) -> list[object]:
        nonlocal serial
        started, cpu = time.perf_counter(), time.process_time()
        results = run(self, stage, tasks, count)
        serial -= time.perf_counter() - started
        if count and stage.startswith("tune") and stage not in ("tune-heaps", "tune-dimension"):
            serial += (time.process_time() - cpu) / count
        return results

    for count in (1_000_000, 8_000_000, 32_000_000):
        with tempfile.TemporaryDirectory() as folder, mock.patch.object(Executor, "run", timed_run):
            write_cloud(cloud := Path(folder, "cloud.npy"), count)
            serial, started = -time.perf_counter(), time.process_time()
            distkde.estimate(cloud, store=f"{folder}/out.zarr", variables="density")
            found[count] = time.process_time() - started
            serial += time.perf_counter()
    return serial, (found[32_000_000] - found[8_000_000]) / 24_000_000


def planning_seconds(count: int, blocks: int) -> float:
    """The client's time to cut a cloud into blocks, and to list every block's neighbours."""
    started = time.perf_counter()
    points = np.random.default_rng(0).random((len(sample_ranks(count, blocks, AXES)[1]), AXES))
    records = as_records(points)
    owners = find_splits(records, blocks)(records)
    ordered = records[np.argsort(owners), :AXES]
    starts = np.searchsorted(np.sort(owners), np.arange(blocks))
    boxes = np.hstack([np.minimum.reduceat(ordered, starts), np.maximum.reduceat(ordered, starts)])
    tree = BoxTree(boxes)
    for box in boxes:
        tree.within(box, blocks**-0.5)
    return time.perf_counter() - started


def scheduler_seconds() -> tuple[float, float]:
    """The CPU time of the client and the scheduler: for a task, and for each piece in it."""
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    found = []
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster),
        open_executor(Progress()) as executor,
    ):
        for pieces in (1, 1, LARGEST_BUNDLE):
            executor._bundle_size = lambda _, pieces=pieces: pieces
            calls = [
                partial(list, BATCH._replace(first_row=at)[1:6]) for at in range(1000 * pieces)
            ]
            started = time.process_time()
            executor.map("nothing", calls)
            found.append((time.process_time() - started) / 1000)
    return found[1], (found[2] - found[1]) / (LARGEST_BUNDLE - 1)


def core_seconds(**settings: object) -> float:
    """For one more point, on threads."""
    found = {}
    for count in (1_000_000, 15_000_000, 45_000_000):
        with tempfile.TemporaryDirectory() as folder:
            write_cloud(cloud := Path(folder, "cloud.npy"), count)
            started = time.process_time()
            distkde.estimate(cloud, store=f"{folder}/out.zarr", bandwidth=0.02, dim=2, **settings)
            found[count] = time.process_time() - started
    return (found[45_000_000] - found[15_000_000]) / 30_000_000


def rows() -> Iterator[tuple[str, ...]]:
    per_task, per_piece = scheduler_seconds()
    serial, of_default = serial_seconds()
    routes = {
        streamed: core_seconds(variables="density", dtype="float32"),
        indexed: core_seconds(strategy="blocked"),
        default: of_default,
    }
    for route, per_point in routes.items():
        for count in (10**9, 10**10, 10**11):
            plan = route(count)
            tasks = sum(-(-each // bundle_size(each, THREADS)) for each in plan.stages)
            scheduler = tasks * per_task + sum(plan.stages) * per_piece
            alone = plan.planning + serial * (route is default)
            spread = max(scheduler, count * per_point / THREADS, plan.moved / STORAGE_RATE)
            yield (
                f"{route.__name__}, {count // 10**9} billion",
                f"{tasks:,}",
                duration(scheduler),
                f"{duration(alone)} ({alone / (alone + spread):.0%})" if alone else "",
                duration(count * per_point / THREADS),
                duration(plan.moved / STORAGE_RATE),
                size(plan.disk),
            )
    print(f"\nThe scheduler: {1e3 * per_task:.1f} ms a task, and {1e3 * per_piece:.3f} ms a piece")
    print("Core-seconds for a million points:", *(f"{1e6 * each:.2f}" for each in routes.values()))


if __name__ == "__main__":
    print_machine()
    header = ("Job", "Tasks", "Scheduler", "Serial (share)", "Cores", "Storage", "Peak disk")
    print_table(header, rows())
