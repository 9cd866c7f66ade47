"""The paper's three examples, at its sizes and bandwidths, over ten seeds.

    python benchmarks/paper.py [FOLDER]

Prints the table of docs/accuracy.md, and draws its figures into FOLDER (default: docs/images).
"""

import sys
from collections.abc import Callable
from pathlib import Path

import pandas as pd
from common import print_table, rms
from matplotlib import pyplot as plt

from distkde import datasets, estimate

SEEDS = 10
ESTIMATORS = ("density_standard", "density_corrected", "density_cut", "density")
# Per example: the position to plot against, and the strip of points that is plotted.
EXAMPLES = {
    "disk": (datasets.disk, "radius", "sqrt(x**2 + y**2)", "x == x"),
    "half-plane Gaussian": (
        datasets.half_plane,
        "x, for |y| < 0.5",
        "x",
        "abs(y) < 0.5 and x < 2.5",
    ),
    "hemisphere": (
        datasets.hemisphere,
        "y along an arm, for |x| < 0.08",
        "abs(y)",
        "abs(x) < 0.08",
    ),
}


def run(make: Callable[..., datasets.Sample]) -> tuple[pd.DataFrame, float]:
    frames = []
    for seed in range(SEEDS):
        sample = make(seed=seed)
        result = estimate(sample.points, bandwidth=sample.bandwidth, dim=sample.dim, method="exact")
        x, y = sample.points.T[:2]
        frame = result[[*ESTIMATORS, "boundary_distance"]].to_pandas()
        frames.append(
            frame.assign(
                seed=seed, x=x, y=y, true=sample.density, distance=sample.boundary_distance
            )
        )
    return pd.concat(frames, ignore_index=True), sample.bandwidth


def table_row(name: str, frame: pd.DataFrame, bandwidth: float) -> list[str]:
    means = frame[frame.distance < bandwidth / 2].groupby("seed").mean()
    biases = [means[each] / means.true - 1 for each in ESTIMATORS]
    errors = [
        rms(frame[each] - frame.true) / rms(frame.true) for each in (ESTIMATORS[0], ESTIMATORS[-1])
    ]
    cells = [f"{bias.mean():+.3f} ± {bias.sem():.3f}" for bias in biases]
    return [f"{name}, h = {bandwidth:.3g}", *cells, "{:.1%} → {:.1%}".format(*errors)]


def draw_figures(runs: dict[str, tuple[pd.DataFrame, float]], path: Path) -> None:
    figure, axes = plt.subplots(2, 3, figsize=(13, 7.5), layout="constrained")
    for (name, (frame, h)), top, bottom in zip(runs.items(), *axes, strict=True):
        _, label, position, strip = EXAMPLES[name]
        near = frame[(frame.seed == 0) & (frame.distance < 3 * h)]
        top.plot(near.distance / h, near.boundary_distance / h, ".", markersize=1.5, alpha=0.5)
        top.plot([0, 3], [0, 3], "k")
        top.set(
            title=f"{name}, h = {h:.3g}",
            xlabel="true distance / h",
            ylabel="recovered distance / h",
            ylim=(-0.05, 3),
        )
        shown = frame.query(strip).assign(
            position=lambda rows, formula=position: rows.eval(formula)
        )
        means = shown.groupby(pd.cut(shown.position, 30), observed=True).mean()
        bottom.plot(means.position, means.true, "k", linewidth=2, label="true")
        for each in ESTIMATORS:
            bottom.plot(means.position, means[each], label=each)
        bottom.set(xlabel=label, ylabel=f"mean of {SEEDS} seeds")
    axes[1, 0].legend()
    figure.savefig(path, dpi=80)


def draw_headline(path: Path) -> None:
    sample = datasets.hemisphere(200_000)
    result = estimate(sample.points)
    panels = {
        "True density": sample.density,
        "Ordinary KDE": result.density_standard,
        "distkde": result.density,
    }
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.7), layout="compressed")
    for ax, (title, values) in zip(axes, panels.items(), strict=True):
        dots = ax.scatter(*sample.points.T[:2], c=values, s=1.5, linewidths=0, vmin=0.2, vmax=0.75)
        ax.set(title=title, aspect="equal")
        ax.set_axis_off()
    figure.colorbar(dots, ax=axes, label="density (per unit area)")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parents[1] / "docs/images"
    folder.mkdir(parents=True, exist_ok=True)
    runs = {name: run(make) for name, (make, *_) in EXAMPLES.items()}
    header = ["Example", *(f"`{each}`" for each in ESTIMATORS), "Rms error everywhere"]
    print_table(header, (table_row(name, *each) for name, each in runs.items()))
    draw_figures(runs, folder / "paper.png")
    draw_headline(folder / "hemisphere.png")
