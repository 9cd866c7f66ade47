"""How an estimate is judged against a known density."""

import numpy as np
from scipy import special, stats
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

_TAIL = 3  # degrees of freedom of the proposal's kernels, so that it outlasts an estimate's tails


def log_errors(estimate, density):
    """|log estimate − log truth|, with no cap. An estimate of 0 is infinitely wrong."""
    with np.errstate(divide="ignore"):
        return np.abs(np.log(np.maximum(estimate, 0) / density))


def log_error(estimate, density):
    return float(np.mean(log_errors(np.asarray(estimate), density)))


def mass(density_at, points, draws=20_000, seed=0):
    """The integral over all of space, and its standard error, by importance sampling.

    The proposal is a mixture of Student kernels on some of the points. Each is as wide as the
    distance to its fifth neighbour among them, after whitening.
    """
    rng, d = np.random.default_rng(seed), points.shape[1]
    root = np.linalg.cholesky(np.atleast_2d(np.cov(points.T)))
    centres = rng.permutation(np.unique(points, axis=0))[:1000] @ np.linalg.inv(root).T
    widths = KDTree(centres).query(centres, [6])[0][:, 0] / np.sqrt(d)
    kernel = stats.multivariate_t(np.zeros(d), df=_TAIL)
    own = rng.integers(len(centres), size=draws)
    places = centres[own] + widths[own, None] * kernel.rvs(draws, rng).reshape(draws, d)
    log_heights = kernel.logpdf(np.zeros(d)) - d * np.log(widths) - np.log(len(centres))

    def log_proposal(part):
        squares = cdist(part, centres, "sqeuclidean") / widths**2
        return special.logsumexp(log_heights - (_TAIL + d) / 2 * np.log1p(squares / _TAIL), axis=1)

    proposal = np.exp(np.concatenate(list(map(log_proposal, np.array_split(places, 20)))))
    ratios = density_at(places @ root.T) * np.linalg.det(root) / proposal
    return float(ratios.mean()), float(stats.sem(ratios))
