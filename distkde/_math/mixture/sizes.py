"""Choosing the number of components."""

from collections.abc import Callable, Iterable
from typing import TypeVar

from distkde._math.mixture.model import Mixture
from distkde._math.mixture.plain import Plain, growing
from distkde._math.mixture.quadratics import feature_count
from distkde._math.mixture.sample import Sample
from distkde._math.selection import thresholds

_Fit = TypeVar("_Fit")


def sizes_up_to(most: float) -> list[int]:
    return [size for size in thresholds.MIXTURE_SIZES if size <= most]


def best_of(fits: Iterable[_Fit], loss: Callable[[_Fit], float]) -> tuple[_Fit, list[_Fit]]:
    """And all that were made. They grow, and are made only while that helps."""
    made: list[_Fit] = []
    for fit in fits:
        made.append(fit)
        best = min(range(len(made)), key=lambda at: loss(made[at]))
        if len(made) - best > thresholds.FUTILE_SIZES:
            break
    return made[best], made


def plain_mixtures(sample: Sample, most: float, is_given: bool) -> tuple[Mixture, list[Plain]]:
    """The best with at most so many components, or that with just so many; and its rivals."""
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
