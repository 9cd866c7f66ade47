"""Adding a 1% tile beside 10 million points, against a fresh run on all of them.

python benchmarks/incremental.py
"""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import print_machine, print_table, rms, write_cloud

import distkde

POINTS = 10_000_000
JOBS = {
    "exact, h = 0.001": {"bandwidth": 0.001, "dim": 2, "method": "exact"},
    "fast, h = 0.005": {"bandwidth": 0.005, "dim": 2, "method": "fast", "strategy": "blocked"},
    "streamed, h = 0.02": {"bandwidth": 0.02, "dim": 2},
    "likelihood, 1,000 neighbours": {"neighbours": 1000, "adaptivity": 1, "dim": 2},
}


def square(count: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).random((count, 2))


def rows(folder: Path) -> Iterator[tuple[str, ...]]:
    survey, tile = folder / "survey.npy", folder / "tile.npy"
    write_cloud(survey, POINTS, square)
    np.save(tile, square(POINTS // 100, 99) * 0.1 + [1, 0.4])
    for name, settings in JOBS.items():
        distkde.estimate(survey, store=folder / "updated.zarr", **settings)
        updated = distkde.append(folder / "updated.zarr", tile)
        fresh = distkde.estimate([survey, tile], store=folder / "fresh.zarr", **settings)
        ours, whole = updated.encoding, fresh.encoding
        yield (
            name,
            f"{ours['blocks_computed']} of {ours['blocks_total']} "
            f"({ours['blocks_computed'] / ours['blocks_total']:.1%})",
            f"{ours['seconds']:.1f} s of {whole['seconds']:.1f} s "
            f"({ours['seconds'] / whole['seconds']:.0%})",
            f"{rms((updated.density / fresh.density - 1).to_numpy()):.0e}",
        )
        for store in folder.glob("*.zarr"):
            shutil.rmtree(store)


if __name__ == "__main__":
    print_machine()
    with tempfile.TemporaryDirectory() as scratch:
        header = ("Job", "Blocks", "Time", "Rms difference from fresh")
        print_table(header, rows(Path(scratch)))
