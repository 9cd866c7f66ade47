"""Log-quadratics as rows of coefficients, and the normal laws that some of them are."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from distkde._math.jit import Floats, Ints


@cache
def _pairs(dim: int) -> tuple[Ints, Ints]:
    first, second = np.triu_indices(dim)
    return first, second


def feature_count(dim: int) -> int:
    return (dim + 1) * (dim + 2) // 2


def features_of(places: Floats) -> Floats:
    """By feature and place: 1, the coordinates, and their products in pairs."""
    (count, dim), row = places.shape, 1 + places.shape[1]
    features = np.empty((feature_count(dim), count))
    features[0], features[1:row] = 1, places.T
    for axis in range(1, dim + 1):
        later = features[axis : dim + 1]
        np.multiply(features[axis], later, out=features[row : row + len(later)])
        row += len(later)
    return features


def to_shares(logs: Floats) -> Floats:
    """Turn logs, by component and place, into shares of their sum. Returns the log of that."""
    largest = logs.max(axis=0)
    logs -= largest
    np.exp(np.maximum(logs, -100, out=logs), out=logs)  # subnormal numbers are very slow
    total = logs.sum(axis=0)
    logs /= total
    return largest + np.log(total)


def log_cauchy(places: Floats) -> Floats:
    power = (places.shape[1] + 1) / 2
    return math.lgamma(power) - power * np.log(math.pi * (1 + np.square(places).sum(axis=1)))


class Normals(NamedTuple):
    counts: Floats  # of the draws that each has
    means: Floats
    covariances: Floats

    @classmethod
    def of_sums(cls, sums: Floats, dim: int) -> "Normals":
        """From the sums of the features, by component."""
        counts, (first, second) = sums[:, 0], _pairs(dim)
        means, squares = sums[:, 1 : 1 + dim] / counts[:, None], np.empty((len(sums), dim, dim))
        squares[:, first, second] = squares[:, second, first] = sums[:, 1 + dim :] / counts[:, None]
        return cls(counts, means, squares - means[:, :, None] * means[:, None, :])

    def distances2(self) -> Floats:
        """The coefficients of the square of Mahalanobis' distance."""
        precisions, (first, second) = np.linalg.inv(self.covariances), _pairs(self.means.shape[1])
        pulls = np.einsum("cij,cj->ci", precisions, self.means)
        products = precisions[:, first, second] * np.where(first == second, 1, 2)
        return np.column_stack([(pulls * self.means).sum(axis=1), -2 * pulls, products])

    def coefficients(self) -> Floats:
        """Of the log of the draws per unit volume."""
        coefficients = self.distances2() / -2
        log_volumes = np.linalg.slogdet(2 * math.pi * self.covariances).logabsdet / 2
        coefficients[:, 0] += np.log(self.counts) - log_volumes
        return coefficients

    def draw(self, count: int, seed: int) -> Floats:
        """Each component's come from a run of Sobol's sequence, which is more even than chance."""
        ranks, dim = (np.arange(count) + 0.5) / count * self.counts.sum(), self.means.shape[1]
        own = np.searchsorted(np.cumsum(self.counts), ranks)
        uniform = qmc.Sobol(dim, seed=seed).random_base2((count - 1).bit_length())[:count]
        places = ndtri(uniform + 2.0**-31)  # the middle of its step, and so never 0
        for at, root in enumerate(np.linalg.cholesky(self.covariances)):
            places[own == at] = self.means[at] + places[own == at] @ root.T
        return places
