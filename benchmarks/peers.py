"""Against the quickest things that a user might do instead, none of which corrects for an edge.

    python benchmarks/peers.py [CLOUD.laz]

Each pair takes turns, so that both see the same load on the machine, and each keeps its best time.
"""

import json
import math
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np
import psutil
from common import best_time, print_machine, print_table, write_cloud
from KDEpy import FFTKDE
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial import cKDTree

import distkde

GRID = 384
SLIM = "--variables density --dtype float32"
HISTOGRAM = """
import sys
import dask.array as da, numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates

points = da.from_array(np.load(sys.argv[1], mmap_mode="r"), (1_000_000, 2), name=False)
counts = da.histogramdd(points, bins=(1024, 1024), range=[(-1, 1)] * 2)[0].compute()
field = gaussian_filter(counts, 0.02 / 2**0.5 * 512, mode="constant") * 512**2 / len(points)

def at(chunk):
    return map_coordinates(field, (chunk.T + 1) * 512 - 0.5, order=1).astype("float32")

points.map_blocks(at, drop_axis=1, dtype="float32").to_zarr(sys.argv[2])
"""
Measure = Callable[[], float]


def compared(work: str, ours: Measure, peer: str, theirs: Measure, turns: int) -> tuple[str, ...]:
    own, other = np.min([(ours(), theirs()) for _ in range(turns)], axis=0)
    return work, f"{own:.2f} s", f"{peer}: {other:.2f} s", f"{own / other:.2f}"


def timed(action: Callable[..., object], *arguments: object, **options: object) -> Measure:
    return partial(best_time, partial(action, *arguments, **options), 1)


def kdepy(points: np.ndarray, bandwidth: float) -> None:
    grid, values = FFTKDE(bw=bandwidth / math.sqrt(2)).fit(points).evaluate(GRID)
    RegularGridInterpolator((grid[::GRID, 0], grid[:GRID, 1]), values.reshape(GRID, GRID))(points)


def count_within(points: np.ndarray, radius: float) -> None:
    cKDTree(points).query_ball_point(points, radius, return_length=True, workers=-1)


def in_memory(clouds: list[str]) -> Iterator[tuple[str, ...]]:
    disk = distkde.datasets.disk(1_000_000).points
    for name, variables in (("`density` alone", ["density"]), ("all variables", None)):
        ours = timed(distkde.estimate, disk, bandwidth=0.05, dim=2, variables=variables)
        yield compared(f"1M disk, h = 0.05, {name}", ours, "KDEpy", timed(kdepy, disk, 0.05), 7)
    for cloud in clouds:
        points = distkde.read(cloud).compute()
        ours = timed(distkde.estimate, points, bandwidth=2, dim=2)
        theirs = timed(count_within, points, 2 * math.sqrt(2))
        yield compared(f"{Path(cloud).name}, h = 2", ours, "cKDTree", theirs, 3)


def processes(folder: Path) -> Iterator[tuple[str, ...]]:
    cloud, store = folder / "cloud.npy", folder / "out.zarr"

    def python(*words: object) -> bytes:
        return subprocess.run(
            [sys.executable, *map(str, words)], check=True, capture_output=True
        ).stdout

    def run(flags: str) -> dict[str, float]:
        words = ("-m", "distkde", "run", cloud, "-o", store, "--json", *flags.split())
        return json.loads(python(*words))

    def afresh(measure: Measure) -> Measure:
        def measured() -> float:
            shutil.rmtree(store, ignore_errors=True)
            return measure()

        return measured

    def cpu_seconds(flags: str) -> float:
        """Return the whole machine's, since workers are not waited for by the command."""
        before = psutil.cpu_times()
        run(flags)
        after = psutil.cpu_times()
        return after.user + after.system - before.user - before.system

    write_cloud(cloud, 20_000_000)
    given = "--bandwidth 0.02 --dim 2"
    ours, theirs = timed(run, f"{given} {SLIM}"), timed(python, "-c", HISTOGRAM, cloud, store)
    yield compared("20M disk to a store", afresh(ours), "a Dask histogram", afresh(theirs), 3)
    two, one = (lambda n=n: run(f"{given} --workers {n}")["seconds"] for n in (2, 1))
    yield compared("20M disk, the job on one worker", afresh(one), "on two", afresh(two), 3)

    write_cloud(cloud, 10_000_000)
    for name, flags in (("streamed", given), ("indexed", "--bandwidth 0.004 --dim 2")):
        ours, theirs = (partial(cpu_seconds, flags + more) for more in (" --workers 2", ""))
        work = f"10M disk, {name}, CPU time on two workers"
        yield compared(work, afresh(ours), "on threads", afresh(theirs), 2)


if __name__ == "__main__":
    print_machine()
    with tempfile.TemporaryDirectory() as scratch:
        rows = chain(in_memory(sys.argv[1:]), processes(Path(scratch)))
        print_table(("Work", "distkde", "Peer", "Ratio"), rows)
