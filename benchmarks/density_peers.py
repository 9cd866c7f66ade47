"""Other estimators. Each gives its density at some rows of a sample, and at fresh draws."""

import contextlib
import io
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from getdist import MCSamples
from scipy import stats
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from sklearn.mixture import GaussianMixture

import distkde

Densities = tuple[np.ndarray, np.ndarray] | None  # None if the peer cannot take the sample


class Problem(NamedTuple):
    points: np.ndarray
    weights: np.ndarray | None
    dim: int
    rows: np.ndarray  # of the points, at which it is judged
    fresh: np.ndarray

    @property
    def fills_its_space(self) -> bool:
        return self.dim == self.points.shape[1]

    @property
    def queries(self) -> tuple[np.ndarray, np.ndarray]:
        return self.points[self.rows], self.fresh


def scipy(problem: Problem) -> Densities:
    if not problem.fills_its_space:
        return None
    kde = stats.gaussian_kde(problem.points.T, weights=problem.weights)
    return tuple(kde(each.T) for each in problem.queries)


def getdist(problem: Problem) -> Densities:
    if not problem.fills_its_space or problem.dim > 2:
        return None
    names = list("xy"[: problem.dim])
    with contextlib.redirect_stdout(io.StringIO()):
        samples = MCSamples(samples=problem.points, weights=problem.weights, names=names)
    grid = samples.get1DDensity("x") if problem.dim == 1 else samples.get2DDensity("x", "y")
    grid.normalize()
    return tuple(grid.Prob(*each.T) for each in problem.queries)


def gaussian_mixture(problem: Problem) -> Densities:
    """Of the size that BIC prefers. It takes no weights, so it gets a resample of their worth."""
    if not problem.fills_its_space:
        return None
    points, weights = problem.points, problem.weights
    if weights is not None:
        count = round(weights.sum() ** 2 / (weights**2).sum())
        points = np.random.default_rng(0).choice(points, count, p=weights / weights.sum())
    sizes = [size for size in (1, 2, 3, 4, 6, 8, 12, 16, 24, 32) if 10 * size <= len(points)]
    fits = (GaussianMixture(size, random_state=0).fit(points) for size in sizes)
    best = min(fits, key=lambda each: each.bic(points))
    return tuple(np.exp(best.score_samples(each)) for each in problem.queries)


def dadapy(python: str | None, problem: Problem) -> Densities:
    """Told the dimension. It takes neither weights nor repeated rows."""
    has_copies = len(np.unique(problem.points, axis=0)) < len(problem.points)
    if not python or has_copies or problem.weights is not None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "given.npz"), Path(folder, "found.npz")
        np.savez(given, points=problem.points, fresh=problem.fresh, dim=problem.dim)
        script = Path(__file__).with_name("dadapy_peer.py")
        subprocess.run([python, script, given, found], check=True, stdout=subprocess.DEVNULL)
        with np.load(found) as logs:
            return np.exp(logs["at_points"][problem.rows]), np.exp(logs["at_fresh"])


def paper(problem: Problem) -> Densities:
    model = distkde.fit(problem.points, weights=problem.weights, estimator="paper")
    return tuple(model.at(each).density.values for each in problem.queries)


def gaussian_kdes(problem: Problem, queries: np.ndarray, adaptivity: float = 0) -> np.ndarray:
    """By bandwidth and query, for bandwidths from far too narrow to far too wide.

    Each point's bandwidth goes with the distance to its 20th neighbour, to the power `adaptivity`.
    """
    sites = np.unique(problem.points, axis=0)
    spacings = KDTree(sites).query(problem.points, [min(21, len(sites))])[0][:, 0]
    typical = np.median(spacings)
    widths = typical * (spacings / typical) ** adaptivity
    weights = np.ones(len(widths)) if problem.weights is None else problem.weights
    heights = weights / weights.sum() / (np.pi * widths**2) ** (problem.dim / 2)
    squares = (cdist(queries, problem.points, "sqeuclidean") / widths**2).astype(np.float32)
    factors = (2 ** np.arange(-2.5, 6, 1 / 3)).tolist()
    return np.array([np.exp(squares / -(f**2)) @ heights / f**problem.dim for f in factors])
