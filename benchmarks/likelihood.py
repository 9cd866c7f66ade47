"""The default estimator's accuracy with no settings, beside SciPy, GetDist and the paper's.

    python benchmarks/likelihood.py [--events TABLE.csv ...]

A table of events needs columns of longitude and latitude.
"""

import argparse
import contextlib
import io
import logging
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from common import print_table
from getdist import MCSamples
from scipy import stats
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist
from scipy.special import logsumexp
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score

import distkde
from distkde._math.geometry import EARTH_RADIUS_KM, to_degrees

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from hard_shapes import HARD
from usual_shapes import USUAL, relative_error

SEEDS = range(100, 103)  # no constant of the estimator was set on these
PEER_QUERIES = 1000


def getdist(points: np.ndarray) -> np.ndarray:
    with contextlib.redirect_stdout(io.StringIO()):
        samples = MCSamples(samples=points, names=list("xy"[: points.shape[1]]))
    grid = samples.get1DDensity("x") if points.shape[1] == 1 else samples.get2DDensity("x", "y")
    grid.normalize()
    return grid.Prob(*points.T)


def best_kde(points: np.ndarray, density: np.ndarray, dim: int) -> float:
    """The error of ordinary KDE, at the bandwidth that the true density favours."""
    squares = cdist(points[:PEER_QUERIES], points, "sqeuclidean").astype(np.float32)
    spacing = np.sqrt(np.median(np.partition(squares, 8)[:, 8]))
    return min(
        relative_error(
            np.exp(squares / -(h**2)).mean(axis=1) / (np.pi * h**2) ** (dim / 2), density
        )
        for h in (spacing * 2 ** np.arange(-1.5, 7, 1 / 3)).tolist()
    )


def errors(shape: Callable[..., tuple], seed: int) -> list[float]:
    points, density, dim = shape(seed=seed)
    ours, is_flat = distkde.estimate(points), dim == points.shape[1]
    first = slice(PEER_QUERIES)
    scipy = stats.gaussian_kde(points.T)(points[first].T) if is_flat else np.nan
    return [
        relative_error(scipy, density[first]),
        relative_error(getdist(points) if is_flat and dim < 3 else np.nan, density),
        best_kde(points, density[first], dim),
        relative_error(distkde.estimate(points, estimator="paper").density, density),
        relative_error(ours.density, density),
        float((abs(ours.density - density) < 2 * ours.stderr).mean()),
    ]


def known_densities(named: dict[str, Callable[..., tuple]]) -> Iterator[list[str]]:
    def cells(values: np.ndarray) -> list[str]:
        return ["" if np.isnan(value) else f"{100 * value:.1f}" for value in values]

    table = []
    for name, shape in named.items():
        table.append(np.mean([errors(shape, seed) for seed in SEEDS], axis=0))
        yield [name, *cells(table[-1][:-1]), f"{table[-1][-1]:.0%}"]
    yield ["geometric mean", *cells(np.exp(np.log(table).mean(axis=0))[:-1]), ""]


def novel_digits() -> Iterator[list[str]]:
    images, digits = load_digits(return_X_y=True)
    is_held_out, areas = np.random.default_rng(0).random(len(digits)) < 0.3, []
    for digit in range(10):
        known, new = images[~is_held_out & (digits != digit)], images[is_held_out]
        novelty = (
            -distkde.BoundaryKDE().fit(known).score_samples(new),
            cKDTree(known).query(new, [5])[0],
        )
        areas.append([roc_auc_score(digits[is_held_out] == digit, each) for each in novelty])
    for name, own in zip(("distkde", "fifth neighbour"), np.transpose(areas), strict=True):
        yield [name, f"{own.mean():.3f}", f"{own.min():.3f}"]


def held_out(path: str) -> list[str]:
    """The mean log density per km², at a random tenth of the events."""
    places = np.random.default_rng(0).permutation(distkde.read(path, lonlat=True).compute())
    new, known = np.split(places, [len(places) // 10])
    model = distkde.fit(to_degrees(known), lonlat=True)
    squares = cdist(new, known, "sqeuclidean")
    fixed = max(
        logsumexp(squares / -(h**2), axis=1).mean() - np.log(np.pi * h**2 * len(known))
        for h in 2 ** np.arange(4, 11, 0.25)
    )
    # Cells of equal area.
    lon, height = np.meshgrid(np.linspace(-180, 180, 1500, False), np.linspace(-1, 1, 1001)[1::2])
    grid = np.column_stack([lon.ravel(), np.degrees(np.arcsin(height.ravel()))])
    integral = model.at(grid).density.mean() * 4 * np.pi * EARTH_RADIUS_KM**2
    ours = model.at(to_degrees(new)).log_density.mean()
    return [
        Path(path).stem,
        model.attrs["support"],
        f"{ours:.2f}",
        f"{fixed:.2f}",
        f"{integral:.3f}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", nargs="+", default=[], metavar="TABLE")
    tables = parser.parse_args().events
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)  # GetDist's
    header = ("Cloud", "SciPy", "GetDist", "Best KDE", "Paper's", "Default", "Within 2 stderr")
    print_table(header, known_densities(USUAL))
    print_table(header, known_densities({each.__name__.replace("_", " "): each for each in HARD}))
    print_table(("Score", "Mean AUC", "Worst digit"), novel_digits())
    print_table(("Events", "Support", "distkde", "Best KDE", "Integral"), map(held_out, tables))
