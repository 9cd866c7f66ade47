"""Updates of 10 million points in 16 tiles, against a fresh run on what is there afterwards.

python benchmarks/incremental.py [JOB ...]
"""

import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from common import print_machine, print_table, rms

import distkde

POINTS = 10_000_000
JOBS = {
    "default": {},
    "default-density": {"variables": "density"},
    "neighbours": {"neighbours": 1000, "adaptivity": 1, "dim": 2},
    "exact": {"bandwidth": 0.001, "dim": 2, "method": "exact"},
    "fast": {"bandwidth": 0.005, "dim": 2, "method": "fast", "strategy": "blocked"},
    "streamed": {"bandwidth": 0.02, "dim": 2},
}


def tile(at: int, seed: int, count: int = POINTS // 16) -> np.ndarray:
    return (np.random.default_rng(seed).random((count, 2)) + divmod(at, 4)) / 4


def changes(tiles: Path) -> Iterator[str]:
    np.save(tiles / "16.npy", tile(0, 16, POINTS // 100) * 0.4 + [1, 0.4])
    yield "a 1% tile added at the side"
    np.save(tiles / "05.npy", tile(5, 17, POINTS // 16 + 500))
    yield "an inner tile replaced"
    (tiles / "02.npy").unlink()
    yield "an outer tile removed"


def rows(name: str, folder: Path) -> Iterator[tuple[str, ...]]:
    (tiles := folder / "tiles").mkdir()
    for at in range(16):
        np.save(tiles / f"{at:02}.npy", tile(at, at))
    run = partial(distkde.estimate, tiles, **JOBS[name])
    run(store=folder / "updated.zarr")
    updates = [
        (change, run(store=folder / "updated.zarr", overwrite=True).encoding)
        for change in changes(tiles)
    ]
    updated, fresh = run(store=folder / "updated.zarr"), run(store=folder / "fresh.zarr")
    for change, own in updates:
        done, total = own["blocks_computed"], own["blocks_total"]
        blocks = f"{done} of {total} ({done / total:.0%})"
        yield name, change, blocks, f"{own['seconds']:.1f} s", ""
    apart = rms((updated.density / fresh.density - 1).to_numpy())
    yield (
        name,
        "a fresh run after all three",
        "",
        f"{fresh.encoding['seconds']:.1f} s",
        f"{apart:.0e}",
    )


def all_rows(names: list[str]) -> Iterator[tuple[str, ...]]:
    for name in names:
        with tempfile.TemporaryDirectory() as scratch:
            yield from rows(name, Path(scratch))


if __name__ == "__main__":
    print_machine()
    header = ("Job", "Change", "Blocks", "Time", "Rms difference from fresh")
    print_table(header, all_rows(sys.argv[1:] or list(JOBS)))
