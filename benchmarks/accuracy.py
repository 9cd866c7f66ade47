"""The paper's estimator: its automatic bandwidth against the best, and fast against exact.

python benchmarks/accuracy.py
"""

import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import print_table, rms

from distkde import DistKDEWarning, estimate, tune

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import shapes

# The rule's constants were set on seeds below 4 of the first shapes, and never on the others.
SEEDS = range(10, 15)
SEEN = (
    "disk",
    "half_plane",
    "hemisphere",
    "square",
    "annulus",
    "sphere",
    "ball",
    "swiss_roll",
    "helix",
    "exponential",
    "bumps",
    "ripples",
)
UNSEEN = ("triangle", "ell", "cylinder", "torus", "beta")


def bandwidths() -> Iterator[tuple[str, ...]]:
    for name in (*SEEN, *UNSEEN):
        chosen, best, ratios = [], [], []
        for seed in SEEDS:
            points, density, dim = getattr(shapes, name)(seed=seed)
            grid = tune(points, dim=dim, estimator="paper").bandwidth * 2 ** np.arange(
                -1.5, 2.1, 0.25
            )
            errors = [
                rms(estimate(points, bandwidth=h, dim=dim, method="fast").density - density)
                for h in grid
            ]
            chosen.append(grid[6])
            best.append(grid[np.argmin(errors)])
            ratios.append(errors[6] / min(errors))
        label = name.replace("_", " ") + ("" if name in SEEN else " (unseen)")
        yield (
            label,
            f"{np.median(chosen):.2g}",
            f"{np.median(best):.2g}",
            f"{np.mean(ratios):.2f}",
            f"{max(ratios):.2f}",
        )


def fast_method() -> Iterator[tuple[str, ...]]:
    clustered = shapes.disk(300_000)[0]
    clustered[30_000:] *= np.sqrt(0.001)
    for name, points, dim, h in (
        ("disk", shapes.disk(1_000_000)[0], 2, 0.05),
        ("disk, indexed", shapes.disk(1_000_000)[0], 2, 0.05),
        ("disk", shapes.disk(30_000)[0], 2, 0.4),
        ("square", shapes.square(100_000)[0], 2, 0.1),
        ("hemisphere", shapes.hemisphere(500_000)[0], 2, 0.07),
        ("ball", shapes.ball(200_000)[0], 3, 0.3),
        ("90% in 0.1% of a disk", clustered, 2, 0.01),
    ):
        rng = np.random.default_rng(0)
        strategy = "blocked" if "indexed" in name else "auto"
        fast = estimate(points, bandwidth=h, dim=dim, method="fast", strategy=strategy)
        cells = [f"{name}, {len(points):,} points, h = {h}"]
        for among in (len(points), np.flatnonzero(fast.boundary_distance < h / 2)):
            rows = rng.choice(among, 3000)
            exact = estimate(points, points[rows], bandwidth=h, dim=dim, method="exact")
            difference = fast.density.values[rows] / exact.density.values - 1
            cells += [f"{rms(difference):.2%}", f"{difference.mean():+.3%}"]
        yield tuple(cells)


if __name__ == "__main__":
    warnings.simplefilter("ignore", DistKDEWarning)  # most bandwidths of a sweep are poor
    print_table(("Cloud", "Rms", "Mean", "Rms at the edge", "Mean at the edge"), fast_method())
    print_table(("Shape", "Automatic h", "Best h", "Error ratio, mean", "Worst seed"), bandwidths())
