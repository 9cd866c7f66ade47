"""Pictures of the clouds of known density: a sheet for each group, and thumbnails for tables."""

import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tests"))
sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "benchmarks"))
import shapes
from clustered_shapes import CLUSTERED
from hard_shapes import HARD
from high_shapes import CURVED, FLAT
from unseen_shapes import NO_MIXTURES, UNSEEN
from usual_shapes import PLANAR_MIXTURES, USUAL

GROUPS = {
    "usual": USUAL,
    "hard": {each.__name__.replace("_", " "): each for each in HARD},
    "mixtures": PLANAR_MIXTURES,
    "flat": FLAT,
    "curved": CURVED,
    "other": NO_MIXTURES,
    "clustered": CLUSTERED,
    "unseen": UNSEEN,
}
OF_THE_PAPERS_TUNING = (
    "disk half_plane hemisphere square annulus sphere ball swiss_roll helix exponential bumps "
    "ripples triangle ell cylinder torus beta"
)
OBLIQUE = np.array([[0.9, -0.15], [0.4, 0.35], [0, 0.9]])


def draw(ax: Axes, points: np.ndarray, density: np.ndarray, size: float) -> None:
    """A line as its density; three coordinates from a slant; more along two principal axes."""
    points, density = points.reshape(len(points), -1)[:2500], density[:2500]
    if (axes := points.shape[1]) == 1:
        points = np.c_[points, density]
    elif axes == 3:
        points = points @ OBLIQUE
    elif axes > 3:
        points = points @ np.linalg.svd(points - points.mean(axis=0), full_matrices=False).Vh[:2].T
    ranks = np.argsort(np.argsort(density)) if np.ptp(density) else density
    ax.scatter(*points.T, c=ranks, s=size, linewidths=0)
    low, high = np.quantile(points, [0.002, 0.998], axis=0)
    margin = (high - low) / 15 + 1e-9
    ax.set(
        xlim=(low[0] - margin[0], high[0] + margin[0]),
        ylim=(low[1] - margin[1], high[1] + margin[1]),
    )
    ax.set_axis_off()


Path("clouds").mkdir(exist_ok=True)
for group, clouds in GROUPS.items():
    rows = -(-len(clouds) // 5)
    figure = plt.figure(figsize=(9, 1.7 * rows), layout="constrained")
    for at, (name, cloud) in enumerate(clouds.items(), 1):
        ax = figure.add_subplot(rows, 5, at)
        draw(ax, *cloud()[:2], 2)
        ax.set_title(name, fontsize=10)
    figure.savefig(f"clouds/group-{group}.png", dpi=75)
    plt.close(figure)

named = {name: getattr(shapes, name) for name in OF_THE_PAPERS_TUNING.split()}
for name, cloud in (named | FLAT).items():
    figure = plt.figure(figsize=(0.6, 0.6))
    draw(figure.add_axes((0, 0, 1, 1)), *cloud()[:2], 0.6)
    figure.savefig(f"clouds/{re.sub('[^a-z0-9]+', '-', name.lower())}.png", dpi=80)
    plt.close(figure)
