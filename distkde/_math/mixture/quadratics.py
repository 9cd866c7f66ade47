"""Log-quadratics as rows of coefficients, and the normal laws that some of them are."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from distkde._math.jit import Floats, Ints, jit
from distkde._math.jit.simd import DOUBLES, LOG2_E, clip, exp2_to_1e15, load, store, zeros

_CACHED_VALUES = 2**16


@cache
def _pairs(dim: int) -> tuple[Ints, Ints]:
    first, second = np.triu_indices(dim)
    return first, second


def feature_count(dim: int) -> int:
    return (dim + 1) * (dim + 2) // 2


def features_of(places: Floats) -> Floats:
    """Return by feature and place: 1, the coordinates, and their products in pairs."""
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
    whole = logs.shape[1] - logs.shape[1] % DOUBLES
    largest, sums = np.empty((2, whole + DOUBLES))
    _to_shares(logs, largest, sums)
    if rest := logs.shape[1] - whole:
        last = np.zeros((len(logs), DOUBLES))
        last[:, :rest] = logs[:, whole:]
        _to_shares(last, largest[whole:], sums[whole:])
        logs[:, whole:] = last[:, :rest]
    return largest[: logs.shape[1]] + np.log(sums[: logs.shape[1]])


@jit
def _to_shares(logs: Floats, largest: Floats, sums: Floats) -> None:
    """Do the work of `to_shares`, as far as the places fill whole vectors."""
    for at in range(0, logs.shape[1] - DOUBLES + 1, DOUBLES):
        top, summed = load(logs[0], at), zeros(sums)
        for row in range(1, len(logs)):
            top = clip(load(logs[row], at), top, math.inf)
        for row in range(len(logs)):  # clipped, since subnormal numbers are very slow
            share = exp2_to_1e15(clip(load(logs[row], at) - top, -100.0, 0.0) * LOG2_E)
            store(logs[row], at, share)
            summed += share
        store(largest, at, top)
        store(sums, at, summed)
        per_sum = 1.0 / summed
        for row in range(len(logs)):
            store(logs[row], at, load(logs[row], at) * per_sum)


def in_batches(places: Floats) -> list[tuple[slice, Floats]]:
    """Return rows of the places with their features, in batches that fit the processor's cache."""
    size = max(_CACHED_VALUES // feature_count(places.shape[1]) // DOUBLES, 16) * DOUBLES
    batches = (slice(start, start + size) for start in range(0, len(places), size))
    return [(rows, features_of(places[rows])) for rows in batches]


def log_cauchy(places: Floats) -> Floats:
    power = (places.shape[1] + 1) / 2
    return math.lgamma(power) - power * np.log(math.pi * (1 + np.square(places).sum(axis=1)))


class Normals(NamedTuple):
    counts: Floats  # of the draws that each has
    means: Floats
    covariances: Floats

    @classmethod
    def of_sums(cls, sums: Floats, dim: int) -> "Normals":
        """Return the laws that have those sums of the features, by component."""
        counts, (first, second) = sums[:, 0], _pairs(dim)
        means, squares = sums[:, 1 : 1 + dim] / counts[:, None], np.empty((len(sums), dim, dim))
        squares[:, first, second] = squares[:, second, first] = sums[:, 1 + dim :] / counts[:, None]
        return cls(counts, means, squares - means[:, :, None] * means[:, None, :])

    def distances2(self) -> Floats:
        """Return the coefficients of the square of Mahalanobis' distance."""
        precisions, (first, second) = np.linalg.inv(self.covariances), _pairs(self.means.shape[1])
        pulls = np.einsum("cij,cj->ci", precisions, self.means)
        products = precisions[:, first, second] * np.where(first == second, 1, 2)
        return np.column_stack([(pulls * self.means).sum(axis=1), -2 * pulls, products])

    def coefficients(self) -> Floats:
        """Return the coefficients of the log of the draws per unit volume."""
        coefficients = self.distances2() / -2
        log_volumes = np.linalg.slogdet(2 * math.pi * self.covariances).logabsdet / 2
        coefficients[:, 0] += np.log(self.counts) - log_volumes
        return coefficients

    def draw(self, count: int, seed: int) -> Floats:
        """Return draws, those of each component from a run of Sobol's sequence.

        That is more even than chance.
        """
        from scipy.stats import qmc  # which takes half a second

        ranks, dim = (np.arange(count) + 0.5) / count * self.counts.sum(), self.means.shape[1]
        own = np.searchsorted(np.cumsum(self.counts), ranks)
        uniform = qmc.Sobol(dim, seed=seed).random_base2((count - 1).bit_length())[:count]
        places = ndtri(uniform + 2.0**-31)  # the middle of its step, and so never 0
        for at, root in enumerate(np.linalg.cholesky(self.covariances)):
            places[own == at] = self.means[at] + places[own == at] @ root.T
        return places
