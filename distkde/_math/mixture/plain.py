"""Plain mixtures of normal laws, by EM, each size grown from the one before.

A faint Cauchy law lies under them. It takes the strays, and keeps the log finite far away.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distkde._math import thresholds
from distkde._math.jit import Floats
from distkde._math.mixture.quadratics import (
    Normals,
    feature_count,
    features_of,
    in_batches,
    log_cauchy,
    to_shares,
)

_MOST_STEPS, _FIRST_STEPS = 200, 6
_SETTLED = 0.005  # a step's gain in log likelihood, for each parameter
_OVERSHOOT = 1.7  # EM's steps are too short, and any factor under 2 still converges
_LEAST_VARIANCE = 1e-10  # below it, the sums of the features have lost their digits


@dataclass(frozen=True)
class Draws:
    places: Floats  # whitened
    weights: Floats  # whose sum is their effective number

    @cached_property
    def batches(self) -> list[tuple[slice, Floats]]:
        return in_batches(self.places)

    @cached_property
    def log_cauchy(self) -> Floats:
        return log_cauchy(self.places)

    @property
    def count(self) -> float:
        return float(self.weights.sum())

    @property
    def dim(self) -> int:
        return self.places.shape[1]


class Plain(NamedTuple):
    normals: Normals
    strays: float  # the draws of the Cauchy law
    log_likelihood: float = -math.inf

    @property
    def size(self) -> int:
        return len(self.normals.counts)

    def shares(self, draws: Draws) -> Iterator[tuple[Floats, Floats, float]]:
        """Yield each batch's features, weights by component (Cauchy's last), and log likelihood."""
        coefficients = self.normals.coefficients()
        for rows, features in draws.batches:
            shares = np.empty((self.size + 1, features.shape[1]))
            np.matmul(coefficients, features, out=shares[:-1])
            shares[-1] = draws.log_cauchy[rows]  # as one draw: with more it would take clusters
            log_likelihood = float(draws.weights[rows] @ to_shares(shares))
            shares *= draws.weights[rows]
            yield features, shares, log_likelihood

    def expected(self, draws: Draws) -> tuple[float, Floats]:
        """Return EM's first half: the log likelihood, and the sums of the features by component."""
        score, sums = 0.0, np.zeros((self.size + 1, feature_count(draws.dim)))
        for features, shares, log_likelihood in self.shares(draws):
            score += log_likelihood
            sums += shares @ features.T
        return score, sums


def growing(draws: Draws, sizes: list[int]) -> Iterator[Plain]:
    """Yield a mixture of each size, or a smaller one where components have too few draws."""
    count, dim = draws.count, draws.dim
    standard = Normals(np.array([count]), np.zeros((1, dim)), np.eye(dim)[None])
    plain = Plain(standard, 1.0)
    for size in sizes:
        yield (plain := settled(_split(plain, draws, size - plain.size), draws))


def settled(plain: Plain, draws: Draws) -> Plain:
    sums = None
    for step in range(_MOST_STEPS):
        score, new = plain.expected(draws)
        gain = score - plain.log_likelihood
        plain = plain._replace(log_likelihood=score)
        enough = _SETTLED * plain.size * feature_count(draws.dim)
        if abs(gain) < enough and (step >= _FIRST_STEPS or plain.size == 1):
            break
        new, strays = new[:-1], max(float(new[-1, 0]), 0.5)
        new = new[new[:, 0] >= min(draws.dim + 2, new[:, 0].max())]
        if sums is not None and len(sums) == len(new) > 1 and gain > 0:
            further = sums + _OVERSHOOT * (new - sums)
            new = further if _is_valid(further, draws.dim) else new
        sums = new
        plain = Plain(steadied(Normals.of_sums(sums, draws.dim)), strays, score)
    return plain


def _is_valid(sums: Floats, dim: int) -> bool:
    if sums[:, 0].min() < dim + 2:
        return False
    return bool(np.linalg.eigvalsh(Normals.of_sums(sums, dim).covariances).min() > 0)


def steadied(normals: Normals) -> Normals:
    """Return the laws, each drawn toward a round one of its volume as if by a few more draws."""
    counts, means, covariances = normals
    dim = means.shape[1]
    variances, axes = np.linalg.eigh(covariances)
    variances = np.maximum(variances, _LEAST_VARIANCE * (1 + variances[:, -1:]))
    typical = np.exp(np.log(variances).mean(axis=1, keepdims=True))
    prior = thresholds.RIDGE * dim
    variances = (counts[:, None] * variances + prior * typical) / (counts[:, None] + prior)
    return Normals(counts, means, (axes * variances[:, None]) @ axes.mT)


def _split(plain: Plain, draws: Draws, more: int) -> Plain:
    """Return a mixture with `more` components, by halving those that are least normal."""
    if more <= 0:
        return plain._replace(log_likelihood=-math.inf)
    batches = list(plain.shares(draws))
    shares = np.hstack([each[:-1] for _, each, _ in batches])
    astray = np.sum([each[-1:] @ features.T for features, each, _ in batches], axis=0)
    halves = [
        _halves(mean, covariance, draws.places, own)
        for (_, mean, covariance), own in zip(zip(*plain.normals, strict=True), shares, strict=True)
    ]
    added = []
    if astray[0, 0] > feature_count(draws.dim):  # enough for a component of their own
        added = [steadied(Normals.of_sums(astray, draws.dim))]
    worst = np.argsort([-misfit for misfit, _ in halves])[: more - len(added)]
    kept = Normals(*(np.delete(each, worst, axis=0) for each in plain.normals))
    parts = zip(kept, *(halves[at][1] for at in worst), *added, strict=True)
    return Plain(Normals(*map(np.concatenate, parts)), plain.strays)


def _halves(
    mean: Floats, covariance: Floats, places: Floats, weights: Floats
) -> tuple[float, Normals]:
    """Return a χ² of a component's misfit, and its parts on either side of the best cut.

    That is across the direction of its skew, or that in which it is flattest, or else between its
    core and its tails. The first two are found as by Móri, Rohatgi and Székely (1994).
    """
    rows, dim = np.flatnonzero(weights > 1e-3 * weights.max()), len(mean)
    places, weights, count = places[rows], weights[rows], weights.sum()
    own = (places - mean) @ np.linalg.inv(np.linalg.cholesky(covariance)).T
    squares = np.square(own).sum(axis=1)
    skew = (weights * (squares - dim - 2)) @ own / count
    excess, axes = np.linalg.eigh((own.T * (weights * squares)) @ own / count)
    excess -= dim + 2
    cuts = [
        (skew @ skew / (2 * dim + 4), own @ skew > 0),
        (min(excess[0], 0) ** 2 / (4 * dim + 20), own @ axes[:, 0] > 0),
        (max(excess.sum(), 0) ** 2 / (8 * dim * (dim + 2)), squares > dim),
    ]
    misfit, is_beyond = max(cuts, key=lambda cut: cut[0])
    # Each half keeps a little of the other side, so that neither is degenerate.
    sides = np.where([is_beyond, ~is_beyond], 0.95, 0.05) * weights
    return count * misfit, steadied(Normals.of_sums(sides @ features_of(places).T, dim))
