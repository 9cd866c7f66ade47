"""Our whole corrected estimate against peers' uncorrected ones, in memory and warm.

    python benchmarks/speed.py [CLOUD.laz]

With a file, also times the default estimator on it, and whole processes.
"""

import math
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np
from common import best_time, print_machine, print_table
from scipy.spatial import cKDTree
from sklearn.neighbors import KernelDensity

import distkde

PEER_QUERIES = 1000


def scikit_learn(points: np.ndarray, bandwidth: float, rtol: float) -> float:
    """The fit, plus the time of 1,000 queries extrapolated to all the points."""
    model = KernelDensity(bandwidth=bandwidth / math.sqrt(2), rtol=rtol)
    fit = best_time(lambda: model.fit(points), 1)
    return (
        fit
        + best_time(lambda: model.score_samples(points[:PEER_QUERIES]), 1)
        * len(points)
        / PEER_QUERIES
    )


def turned_surface(count: int, axes: int) -> np.ndarray:
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(axes, axes))).Q
    return distkde.datasets.hemisphere(count).points @ rotation[:3]


def curved_surface(count: int, axes: int) -> np.ndarray:
    """The disk, bent through random waves so that it spans all the axes, at about its own scale."""
    rng = np.random.default_rng(0)
    phases = distkde.datasets.disk(count).points @ rng.normal(scale=3, size=(2, axes // 2))
    return np.hstack([np.cos(phases), np.sin(phases)]) / (3 * math.sqrt(axes // 2))


def against_peers() -> Iterator[tuple[str, ...]]:
    small, large = (distkde.datasets.disk(count).points for count in (100_000, 1_000_000))
    for name, points, bandwidth, method, rtol in (
        ("100k disk", small, 0.05, "exact", 1e-6),
        ("1M disk", large, 0.005, "exact", 1e-6),
        ("50k hemisphere turned into R^100", turned_surface(50_000, 100), 0.05, "exact", 1e-6),
        ("50k disk bent through all of R^100", curved_surface(50_000, 100), 0.05, "exact", 1e-6),
        ("1M disk", large, 0.05, "fast", 1e-3),
    ):
        run = partial(distkde.estimate, bandwidth=bandwidth, dim=2, method=method)
        run(points, points[:100])
        ours = best_time(partial(run, points), 1 if points.shape[1] > 3 else 4)
        peer = scikit_learn(points, bandwidth, rtol)
        work = f"{name}, h = {bandwidth}, {method}"
        yield (
            work,
            f"{ours:.2f} s",
            f"scikit-learn, rtol {rtol:g}: {peer:,.0f} s",
            f"{peer / ours:,.1f}× faster",
        )


def default_estimator(clouds: list[str]) -> Iterator[tuple[str, ...]]:
    named = {"1M disk": distkde.datasets.disk(1_000_000).points}
    named |= {Path(each).name: distkde.read(each).compute() for each in clouds}
    for name, points in named.items():
        ours = best_time(partial(distkde.estimate, points))
        peer = best_time(lambda points=points: cKDTree(points).query(points, 32, workers=-1), 2)
        yield (
            f"{name}, no settings",
            f"{ours:.1f} s",
            f"cKDTree, 32 neighbours: {peer:.1f} s",
            f"{ours / peer:.1f}× its time",
        )


def whole_processes(cloud: str) -> Iterator[tuple[str, str]]:
    def command(*words: str) -> None:
        subprocess.run([sys.executable, "-m", "distkde", *words], check=True, capture_output=True)

    def run(*flags: str) -> None:
        with tempfile.TemporaryDirectory() as folder:
            command("run", cloud, "-o", f"{folder}/out.zarr", *flags)

    yield "`distkde --help`", f"{best_time(partial(command, '--help')):.2f} s"
    given = ("--bandwidth", "2", "--dim", "2")
    for flags in ((), given, (*given, "--workers", "2")):
        yield (
            f"`distkde run {' '.join([Path(cloud).name, *flags])}`",
            f"{best_time(partial(run, *flags), 2):.1f} s",
        )


if __name__ == "__main__":
    print_machine()
    header = ("Work", "distkde", "Peer", "Ratio")
    print_table(header, chain(default_estimator(sys.argv[1:]), against_peers()))
    if sys.argv[1:]:
        print_table(("Process", "Time"), whole_processes(sys.argv[1]))
