"""From a file to a store on two workers of 1 GB each: time, peak memory, and correctness.

    python benchmarks/scale.py [--points 100000000] [--folder DIR] [CASE ...]

The largest case needs 300 bytes of disk a point. Everything is removed afterwards.
"""

import argparse
import json
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import zarr
from common import PART, disk_part, print_machine, print_table, watch, write_cloud

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from reference import dense_estimate

CHECKED_ROWS = 6


def clustered(count: int, seed: int) -> np.ndarray:
    """90% of the points in 0.1% of the area."""
    points = disk_part(count, seed)
    points[np.arange(count) % 10 > 0] *= np.sqrt(0.001)
    return points


class Case(NamedTuple):
    share: float  # of --points
    flags: str
    make: Callable[[int, int], np.ndarray] = disk_part
    workers: int = 2


CASES = {
    "default-small": Case(0.03, ""),
    "default": Case(0.3, ""),
    "streamed": Case(1, "--bandwidth 0.02 --dim 2"),
    "streamed-one-worker": Case(1, "--bandwidth 0.02 --dim 2", workers=1),
    "indexed": Case(1, "--bandwidth 0.02 --dim 2 --strategy blocked"),
    "clustered": Case(0.1, "--bandwidth 0.002 --dim 2", clustered),
    "wide": Case(0.1, "--bandwidth 0.3 --dim 2 --strategy blocked"),
    "exact": Case(0.1, "--bandwidth 0.001 --dim 2 --method exact"),
    "exact-one-worker": Case(0.1, "--bandwidth 0.001 --dim 2 --method exact", workers=1),
}


def largest_difference(cloud: Path, store: Path, bandwidth: float, variable: str) -> float:
    """From the paper's dense reference, at random rows and at the outermost of many."""
    points = np.load(cloud, mmap_mode="r")
    rows = np.random.default_rng(0).choice(len(points), 2000, replace=False)
    rows = rows[np.argsort(np.linalg.norm(points[rows], axis=1))]
    rows = [*rows[:: 2 * len(rows) // CHECKED_ROWS], *rows[-CHECKED_ROWS // 2 :]]
    density, differences = zarr.open_group(store, mode="r")[variable], []
    for row in rows:
        (x, y), reach = points[row], 7.5 * bandwidth
        parts = (points[start : start + PART] for start in range(0, len(points), PART))
        strips = (part[np.abs(part[:, 0] - x) < reach] for part in parts)
        near = np.vstack([strip[np.abs(strip[:, 1] - y) < reach] for strip in strips])
        expected = dense_estimate(near, points[[row]], bandwidth=bandwidth, dim=2)[variable][0]
        differences.append(abs(density[row] / (expected * len(near) / len(points)) - 1))
    return max(differences)


def measure(name: str, points: int, folder: Path, stages: list[str]) -> tuple[str, ...]:
    case = CASES[name]
    count = round(case.share * points)
    if shutil.disk_usage(folder).free < (needed := (300 if case.flags else 500) * count):
        sys.exit(f"{name} needs {needed / 1e9:.0f} GB free in {folder}")
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        cloud, store, log = (Path(scratch, each) for each in ("cloud.npy", "out.zarr", "log"))
        write_cloud(cloud, count, case.make)
        flags = f"{case.flags} --workers {case.workers} --memory-limit 1GB --json".split()
        command = [sys.executable, "-m", "distkde", "run", str(cloud), "-o", str(store), *flags]
        printed, seconds, workers, client = watch(command, log)
        report = json.loads(printed)
        times = re.findall(r"^([\w-]+): (\d+)/\2 in ([\d.]+) s", log.read_text(), re.MULTILINE)
        stages.append(f"{name}: " + ", ".join(f"{stage} {took}" for stage, _, took in times))
        stages += [line for line in log.read_text().splitlines() if "warning" in line.lower()]
        if name == "streamed":
            _, took, _, peak = watch(
                [*command[:3], "plot", str(store), "-o", f"{scratch}/map.png"], log
            )
            stages.append(f"distkde plot of it: {took:.0f} s, {peak / 1e6:.0f} MB")
        variable = "density" if report["estimator"] == "paper" else "density_cut"
        return (
            name,
            f"{count / 1e6:g}M",
            f"{report['bandwidth']:.3g}, {report['method']}",
            f"{report['seconds']:.0f} s ({seconds:.0f} s)",
            f"{max(workers.values()) / 1e6:.0f} MB",
            f"{client / 1e6:.0f} MB",
            # The process from which workers are forked is as large as an idle one.
            str(sum(peak > 1e8 for peak in workers.values()) - case.workers - 1),
            f"{largest_difference(cloud, store, report['bandwidth'], variable):.1e}",
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), metavar="CASE")
    parser.add_argument("--points", type=int, default=100_000_000)
    parser.add_argument("--folder", type=Path, default=Path(tempfile.gettempdir()))
    flags, stages = parser.parse_args(), []

    def rows() -> Iterator[tuple[str, ...]]:
        return (measure(name, flags.points, flags.folder, stages) for name in flags.cases)

    print_machine()
    header = "Case|Points|h, method|Job (process)|Worker peak|Client peak|Restarts|From reference"
    print_table(header.split("|"), rows())
    print("Seconds by stage", *stages, sep="\n")


if __name__ == "__main__":
    main()
