"""The time of the usual jobs, over that of another checkout of distkde.

    python benchmarks/release.py OTHER_CHECKOUT SURVEY.laz [--only NAME ...]

Both need compiled kernels. They take turns, and each keeps its best time. Jobs to a file are whole
processes, and jobs in memory are warm.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import print_machine, print_table, write_cloud

IN_MEMORY = """
import sys, time, warnings, numpy as np, distkde
warnings.simplefilter("ignore")
points = np.random.default_rng(0).random((200_000, 3))
if sys.argv[1:]:
    points = distkde.read(sys.argv[1]).compute()
distkde.estimate(points[:3000])
started = time.perf_counter()
distkde.estimate(points)
print(time.perf_counter() - started)
"""


def jobs(survey: Path) -> dict[str, tuple[str, list[str]]]:
    """Return for each job what it is, and the arguments of Python."""
    run, slim = "-m distkde run disk.npy -o out/disk.zarr", "--variables density --dtype float32"
    mapping = "-o out/map.tif --spacing 1 --returns first --footprint out/footprint.geojson"
    return {
        "all": ("20M points of the disk to a store, no options", run.split()),
        "density": ("The same, `density` in float32", f"{run} {slim}".split()),
        "streamed": (
            "That streamed, at h = 0.02",
            f"{run} {slim} --bandwidth 0.02 --dim 2".split(),
        ),
        "cube": ("200,000 points in a cube, in memory", ["-c", IN_MEMORY]),
        "survey": ("The survey in memory", ["-c", IN_MEMORY, str(survey)]),
        "map": (
            "The survey's map with its footprint",
            ["-m", "distkde", "map", str(survey), *mapping.split()],
        ),
    }


def seconds(checkout: Path, words: list[str], folder: Path) -> float:
    shutil.rmtree(folder / "out", ignore_errors=True)
    (folder / "out").mkdir()
    os.sync()
    environment, started = os.environ | {"PYTHONPATH": str(checkout)}, time.perf_counter()
    done = subprocess.run(
        [sys.executable, *words], cwd=folder, env=environment, check=True, capture_output=True
    )
    return float(done.stdout) if words[0] == "-c" else time.perf_counter() - started


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path)
    parser.add_argument("survey", type=Path)
    parser.add_argument("--only", nargs="+", default=list(jobs(Path())))
    parser.add_argument("--turns", type=int, default=2)
    flags = parser.parse_args()
    checkouts = Path(__file__).resolve().parents[1], flags.other.resolve()
    print_machine()
    with tempfile.TemporaryDirectory() as scratch:
        write_cloud(Path(scratch, "disk.npy"), 20_000_000)

        def row(name: str) -> tuple[str, ...]:
            work, words = jobs(flags.survey.resolve())[name]
            turns = [
                [seconds(each, words, Path(scratch)) for each in checkouts]
                for _ in range(flags.turns)
            ]
            own, other = np.min(turns, axis=0)
            return work, f"{own:.1f} s", f"{other:.1f} s", f"{own / other:.2f}"

        print_table(("Work", "This checkout", "The other", "Ratio"), map(row, flags.only))
