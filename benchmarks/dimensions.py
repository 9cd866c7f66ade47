"""The default estimator's speed above three dimensions, for `log_density` alone.

    python benchmarks/dimensions.py [--points N] [--only NAME ...] [--stored N] [--picture FILE]

With --stored, so many points in ten dimensions go to a store on two workers of 1 GB.
"""

import argparse
import os
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
from common import best_time, print_machine, print_table
from distributed import Client, LocalCluster
from scipy.spatial import cKDTree

import distkde

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import high_shapes

LAWS = {
    "blobs": ("four normals, 6-D", partial(high_shapes.blobs, 6)),
    "cube": ("a cube, 6-D", high_shapes.cube),
    "bananas": ("bananas, 6-D", high_shapes.bananas),
    "wound": ("wound blobs, 5-D in 30", high_shapes.wound_blobs),
}
SEEDS_PER_CHUNK = 25


def drawn(name: str, count: int) -> np.ndarray:
    seeds = range(-(-count // high_shapes.N))
    return np.vstack([LAWS[name][1](seed=seed)[0] for seed in seeds])[:count]


def against_search(names: list[str], count: int) -> Iterator[tuple[str, ...]]:
    run = partial(distkde.estimate, variables="log_density")
    for name in names:
        points = drawn(name, count)
        small, ours = (best_time(partial(run, each), 1) for each in (points[: count // 10], points))
        peer = best_time(lambda points=points: cKDTree(points).query(points, 100, workers=-1), 3)
        yield LAWS[name][0], f"{ours:.1f} s", f"{ours / peer:.1f}", f"{ours / small:.1f}"


def blobs_chunk(number: np.ndarray) -> np.ndarray:
    seeds = range(number[0] * SEEDS_PER_CHUNK, (number[0] + 1) * SEEDS_PER_CHUNK)
    return np.vstack([high_shapes.blobs(10, seed)[0] for seed in seeds])


def to_a_store(count: int, folder: Path) -> dict[str, str]:
    """The points are written first, so that drawing them is not timed."""
    rows, path = SEEDS_PER_CHUNK * high_shapes.N, folder / "points.zarr"
    numbers = da.arange(-(-count // rows), chunks=1)
    numbers.map_blocks(blobs_chunk, chunks=(rows, 10), new_axis=1, dtype=float).to_zarr(path)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="1GB", **local) as cluster,
        Client(cluster) as client,
    ):
        workers, started = set(client.run(os.getpid).values()), time.perf_counter()
        result = distkde.estimate(path, variables="log_density", store=folder / "out.zarr")
        seconds = time.perf_counter() - started
        restarts = len(workers - set(client.run(os.getpid).values()))
        errors = result.log_density[: high_shapes.N].values - np.log(high_shapes.blobs(10)[1])
    return {
        "Time": f"{seconds:.0f} s, with {restarts} restarts of a worker",
        "Mixture": f"{result.mixture} components, with the share {result.mixture_share:g}",
        "Mean error": f"{abs(errors).mean():.3f}",
    }


def draw_picture(path: str) -> None:
    """Along a line through the centre of a ball in four dimensions."""
    from matplotlib.figure import Figure

    points, density, _ = high_shapes.ball()
    along = np.linspace(-1.4, 1.4, 281)
    line, axes = np.outer(along, [1, 0, 0, 0]), Figure((7, 3.2), layout="constrained").subplots()
    axes.fill_between(along, density[0] * (abs(along) < 1), color="0.87", label="true")
    for label, settings in (
        ("local fit", {"mixture": 0}),
        ("plain mixture", {"support": "everywhere"}),
        ("default", {}),
    ):
        found = distkde.estimate(points, line, variables="density", **settings).density
        axes.plot(along, found, label=label, linewidth=1.3 if settings else 2.5)
    axes.set(xlabel="Distance from the centre, along one axis", ylabel="Density")
    axes.figure.legend(loc="outside upper center", ncols=4, frameon=False)
    axes.figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=50_000)
    parser.add_argument("--only", nargs="*", choices=LAWS, default=[*LAWS], metavar="NAME")
    parser.add_argument("--stored", type=int, metavar="N")
    parser.add_argument("--picture", metavar="FILE")
    flags = parser.parse_args()
    warnings.simplefilter("ignore")
    print_machine()
    distkde.estimate(np.random.default_rng(0).random((300, 4)))  # which loads the kernels
    header = ("Points", "Time", "Over cKDTree's for 100 neighbours", "Over that for a tenth")
    print_table(header, against_search(flags.only, flags.points))
    if flags.stored:
        with tempfile.TemporaryDirectory() as scratch:
            found = to_a_store(flags.stored, Path(scratch))
        print_table((f"{flags.stored:,} points", ""), found.items())
    if flags.picture:
        draw_picture(flags.picture)
