"""The draws that a mixture is fitted to, and the number of components that they bear out."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from distkde._math import thresholds
from distkde._math.hashing import ranks_of
from distkde._math.jit import Floats
from distkde._math.measuring.pilot import Pilot
from distkde._math.mixture.frame import Frame, frame_of
from distkde._math.mixture.model import Mixture
from distkde._math.mixture.plain import Draws, Plain, growing
from distkde._math.mixture.quadratics import feature_count
from distkde._math.spatial.blocks import Blocks
from distkde._math.spatial.tree import WEIGHT

_MOST_SITES, _MOST_VALUES = 2**16, 2**22
_Fit = TypeVar("_Fit")


class Sample(NamedTuple):
    frame: Frame
    draws: Draws  # in random order
    draw_weight: float  # of the whole cloud, for each of them


def most_sites(dim: int, ambient_dim: int) -> int:
    return min(_MOST_SITES, _MOST_VALUES // max(feature_count(dim), ambient_dim))


def sample_of(pilot: Pilot, dim: int, merges_copies: bool) -> Sample | None:
    """Return the draws to which a mixture is fitted, or None unless the points lie in a flat."""
    if not frame_of(pilot.sites, np.ones(len(pilot.sites)), dim):  # which needs no pass over all
        return None
    count, totals = most_sites(dim, pilot.blocks.ambient_dim), pilot.blocks.totals
    _, weights, places = pilot.lowest_sites(count, _by_rank, pilot.blocks)
    weights = weights / totals.typical_weight
    # A rounded value stands for its whole step. Components would shrink onto the values.
    places = places + pilot.steps * np.random.default_rng(0).uniform(-0.5, 0.5, places.shape)
    if merges_copies:
        weights *= weights.sum() / (weights @ weights)
    if not (frame := frame_of(places, weights, dim)):
        return None
    return Sample(frame, Draws(frame.inward(places), weights), totals.weight / weights.sum())


def _by_rank(blocks: Blocks) -> Iterator[Floats]:
    for tree in blocks:
        records = tree.records[tree.records[:, WEIGHT] > 0]
        yield np.c_[ranks_of(records[:, :WEIGHT]), records[:, WEIGHT], records[:, :WEIGHT]]


def sizes_up_to(most: float) -> list[int]:
    """Return the numbers of components that are tried: 1, 2, 3, 4, 6, 8, 11 and so on."""
    steps = np.arange(2 * np.log2(thresholds.MOST_COMPONENTS) + 1)
    return [
        size for size in np.unique(np.round(2 ** (steps / 2)).astype(int)).tolist() if size <= most
    ]


def best_of(fits: Iterable[_Fit], loss: Callable[[_Fit], float]) -> tuple[_Fit, list[_Fit]]:
    """Return the fit with the least loss, and all that were made.

    They grow, and are made only while that helps.
    """
    made: list[_Fit] = []
    for fit in fits:
        made.append(fit)
        best = min(range(len(made)), key=lambda at: loss(made[at]))
        if len(made) - best > thresholds.FUTILE_SIZES:
            break
    return made[best], made


def plain_mixtures(sample: Sample, most: float, is_given: bool) -> tuple[Mixture, list[Plain]]:
    """Return the best mixture of at most `most` components, and its rivals.

    If that `is_given`, it has just so many.
    """
    draws = sample.draws
    price = thresholds.PRICE_OF_A_PARAMETER * feature_count(draws.dim)
    if is_given:
        rivals = list(growing(draws, [*sizes_up_to(most - 1), int(most)]))[-1:]
        best = rivals[0]
    else:
        fits = growing(draws, sizes_up_to(most))
        best, rivals = best_of(fits, lambda each: price * each.size - each.log_likelihood)
    normals = best.normals
    return Mixture(
        sample.frame, normals.coefficients(), normals, best.strays, sample.draw_weight
    ), rivals
