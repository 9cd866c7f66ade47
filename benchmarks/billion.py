"""A billion generated points of the disk, to a store, on two workers of 1 GB.

    python benchmarks/billion.py [--points 1000000000] [--folder DIR] [--no-settings]

It needs 44 bytes of disk a point, or 130 with no settings, and removes everything afterwards.
"""

import argparse
import logging
import os
import shutil
import sys
import tempfile
import threading
import time
from collections import Counter
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import psutil
import zarr
from common import disk_part, print_machine, print_table
from distributed import Client, LocalCluster

import distkde

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from reference import dense_estimate

BANDWIDTH, CHUNK = 0.02, 2**19
RADII = (0, 0.5, 0.9, 0.98, 0.995, 1)


def generated(count: int) -> da.Array:
    def part(block_info: dict) -> np.ndarray:
        (start, stop), _ = block_info[None]["array-location"]
        return disk_part(stop - start, start)

    chunks = da.core.normalize_chunks((CHUNK, 2), (count, 2))
    return da.map_blocks(part, chunks=chunks, meta=np.empty((0, 2)), dtype=float)


def watch(folder: Path, peaks: Counter, is_over: threading.Event) -> None:
    free = shutil.disk_usage(folder).free
    while not is_over.wait(0.5):
        peaks["disk"] = max(peaks["disk"], free - shutil.disk_usage(folder).free)
        for each in (psutil.Process(), *psutil.Process().children()):
            peaks[each.pid] = max(peaks[each.pid], each.memory_info().rss)


def differences(store: Path) -> dict[str, str]:
    """From the dense reference, at the rows of the first chunk that are nearest to RADII."""
    group = zarr.open_group(store, mode="r")
    points, first = da.from_zarr(group["points"]), group["points"][:CHUNK]
    rows = [int(np.abs(np.linalg.norm(first, axis=1) - radius).argmin()) for radius in RADII]

    def near(chunk: np.ndarray, x: float, y: float) -> np.ndarray:
        strip = chunk[np.abs(chunk[:, 0] - x) < 7.5 * BANDWIDTH]
        return strip[np.hypot(strip[:, 0] - x, strip[:, 1] - y) < 7.5 * BANDWIDTH]

    chunks = points.to_delayed().ravel()
    parts = [[dask.delayed(near)(chunk, *first[row]) for chunk in chunks] for row in rows]
    found = []
    for row, own in zip(rows, dask.compute(*parts, scheduler="threads"), strict=True):
        around = np.vstack(own)
        at = np.flatnonzero((around == first[row]).all(axis=1))
        expected = dense_estimate(around, rows=at, bandwidth=BANDWIDTH, dim=2)
        found.append(group["density"][row] * len(points) / len(around) / expected["density"][0] - 1)
    return {f"From the reference, at radii {RADII}": ", ".join(f"{each:+.3%}" for each in found)}


def errors(store: Path) -> dict[str, str]:
    """Against the true density, at all the points."""
    group = zarr.open_group(store, mode="r")
    radii = da.sqrt((da.from_zarr(group["points"]) ** 2).sum(axis=1))
    error = da.from_zarr(group["density"]) / (2 / (3 * np.pi) * (2 - radii**2)) - 1
    rim = da.where(radii > 0.999, error, np.nan)
    sizes = abs(error).mean(), da.nanmean(abs(rim)), da.nanmean(rim), (abs(error) > 0.01).mean()
    found = dask.compute(*sizes, abs(error).max(), scheduler="threads")
    names = "Mean error", "In the outer 0.1%", "Its bias there", "Points off by 1%", "The worst"
    chosen = {name: group.attrs[name] for name in ("neighbours", "estimated_error", "mass")}
    return {name: f"{each:.4%}" for name, each in zip(names, found, strict=True)} | {
        "Chosen": str(chosen)
    }


def measure(count: int, folder: Path, has_settings: bool) -> dict[str, str]:
    store, peaks, is_over = folder / "out.zarr", Counter(), threading.Event()
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="1GB", **local) as cluster,
        Client(cluster) as client,
    ):
        workers = set(client.run(os.getpid).values())
        watcher = threading.Thread(target=watch, args=(folder, peaks, is_over))
        watcher.start()
        started, cpu = time.perf_counter(), time.process_time()
        try:
            given = {"bandwidth": BANDWIDTH, "dim": 2} if has_settings else {}
            distkde.estimate(
                generated(count), variables="density", dtype="float32", store=store, **given
            )
        finally:
            seconds, cpu = time.perf_counter() - started, time.process_time() - cpu
            is_over.set()
            watcher.join()
        restarts = len(workers - set(client.run(os.getpid).values()))
        prefixes = cluster.scheduler.task_prefixes.items()
        busy = {name: each.all_durations.get("compute", 0) for name, each in prefixes}
    stored = sum(path.stat().st_size for path in store.rglob("*") if path.is_file())
    accuracy = differences(store) if has_settings else errors(store)
    return {
        "Time": f"{seconds:.0f} s",
        "Worker seconds": ", ".join(
            f"{name} {each:.0f}" for name, each in busy.items() if each > 1
        ),
        "Worker peak": f"{max(peaks[each] for each in workers) / 1e6:.0f} MB; {restarts} restarts",
        "Client and scheduler": f"{peaks[os.getpid()] / 1e6:.0f} MB; {cpu:.0f} s of CPU",
        "Disk": f"{peaks['disk'] / 1e9:.1f} GB at the peak, {stored / 1e9:.1f} GB at the end",
        **accuracy,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=1_000_000_000)
    parser.add_argument("--folder", type=Path, default=Path(tempfile.gettempdir()))
    parser.add_argument("--no-settings", action="store_true", help="the default estimator")
    flags = parser.parse_args()
    logging.getLogger("distkde").addHandler(logging.StreamHandler())
    logging.getLogger("distkde").setLevel(logging.INFO)
    print_machine()
    with tempfile.TemporaryDirectory(dir=flags.folder) as scratch:
        found = measure(flags.points, Path(scratch), not flags.no_settings)
        print_table((f"{flags.points:,} points", ""), found.items())
