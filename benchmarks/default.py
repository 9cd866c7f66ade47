"""The default, with no settings, against the quickest things that a user might do instead.

    python benchmarks/default.py [--points 20000000]

Each pair takes turns, and each keeps its best time.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import print_machine, print_table, write_cloud
from peers import HISTOGRAM, SLIM, Measure, compared, timed
from scipy.spatial import cKDTree

import distkde


def to_a_store(count: int, folder: Path) -> Iterator[tuple[str, ...]]:
    cloud, store = folder / "cloud.npy", folder / "out.zarr"

    def process(*words: object) -> Measure:
        command = [sys.executable, *map(str, words)]

        def measured() -> float:
            shutil.rmtree(store, ignore_errors=True)
            return timed(subprocess.run, command, check=True, capture_output=True)()

        return measured

    write_cloud(cloud, count)
    peer = process("-c", HISTOGRAM, cloud, store)
    for name, flags, turns in (("`density` in float32", SLIM, 2), ("all variables", "", 1)):
        ours = process("-m", "distkde", "run", cloud, "-o", store, *flags.split())
        yield compared(f"{count / 1e6:g}M disk, {name}", ours, "a Dask histogram", peer, turns)


def in_a_cube() -> Iterator[tuple[str, ...]]:
    points = np.random.default_rng(0).random((200_000, 3))
    peer = timed(lambda: cKDTree(points).query(points, 64, workers=-1))
    for name, variables in (("`density` alone", "density"), ("all variables", None)):
        ours = timed(distkde.estimate, points, variables=variables)
        yield compared(f"200k cube, {name}", ours, "cKDTree, 64 neighbours", peer, 2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=20_000_000)
    print_machine()
    with tempfile.TemporaryDirectory() as scratch:
        rows = [*to_a_store(parser.parse_args().points, Path(scratch)), *in_a_cube()]
        print_table(("Work", "distkde", "Peer", "Ratio"), rows)
