"""What it costs a streamed job to count once the points that are in two inputs.

python benchmarks/repeats.py
"""

import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import print_machine, print_table

import distkde

POINTS, FILES = 20_000_000, 10


def seconds(clouds: list[np.ndarray], folder: Path) -> float:
    """Return the best of three runs from these files to a store."""
    paths, times = [folder / f"{at}.npy" for at in range(len(clouds))], []
    for path, cloud in zip(paths, clouds, strict=True):
        np.save(path, cloud)
    for _ in range(3):
        started, store = time.perf_counter(), folder / "out.zarr"
        settings = {"bandwidth": 0.02, "dim": 2, "variables": "density", "dtype": "float32"}
        result = distkde.estimate(paths, store=store, **settings)
        times.append(time.perf_counter() - started)
        assert result.n_points == POINTS
        shutil.rmtree(store)
    return min(times)


def rows(folder: Path) -> Iterator[tuple[str, ...]]:
    points = np.random.default_rng(0).random((POINTS, 2))

    def strips(buffer: float) -> list[np.ndarray]:
        offsets = (points[:, 0] * FILES - at - 0.5 for at in range(FILES))
        return [points[np.abs(each) < 0.5 + buffer] for each in offsets]

    whole = seconds([points], folder)
    for name, clouds in (
        ("tiles that do not overlap", strips(0)),
        ("files over the same ground", np.array_split(points, FILES)),
        ("tiles with buffers of 5%", strips(0.05)),
    ):
        taken = seconds(clouds, folder)
        yield f"{FILES} {name}", f"{taken:.1f} s", f"{taken / whole:.2f}"


if __name__ == "__main__":
    print_machine()
    with tempfile.TemporaryDirectory() as scratch:
        print_table(("20M points in", "Time", "Over that of one file"), rows(Path(scratch)))
