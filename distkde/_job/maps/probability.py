"""The share of a model's mass that lies in a region."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from distkde._job.maps.field import Field
from distkde._job.maps.regions import Region
from distkde._job.maps.sampling import draw
from distkde._math.jit import Floats
from distkde._math.likelihood.preparation import heap_weight
from distkde._math.measuring import ties
from distkde._math.measuring.mass import AUDIT_SEED, Size, quadrature
from distkde._math.spatial.tree import WEIGHT, as_records
from distkde._runtime.executor import Executor

_SIZE = Size(places=2**14, kernels=512, per_record=2**14)
# Rounds of that size are added until the integral is this precise: relative, plus absolute.
_MOST_ROUNDS, _RELATIVE, _ABSOLUTE = 8, 0.0015, 1e-5
_FEWEST_CENTRES, _PLACES_PER_TASK, _DRAWS = 512, 2048, 2**17


class Probability(NamedTuple):
    """A share of the mass, and its standard error. `float` of it is the value."""

    value: float
    stderr: float

    def __float__(self) -> float:
        return self.value


def probability(field: Field, sample: Floats, region: Region, executor: Executor) -> Probability:
    if not field.has_volume:
        share = float(
            region.contains(draw(field, _DRAWS, np.random.default_rng(0), executor)).mean()
        )
        return with_stderr(field, share, math.inf, share * (1 - share) / _DRAWS)
    field, region = field.linear, region.warped(field.geometry)
    if field.likelihood:  # An integral needs less precision than the fast method has.
        field = field.with_last(replace(field.likelihood, method="fast"))
    sample = sample[(sample[:, WEIGHT] > 0) & ~ties.is_at(sample[:, :WEIGHT], field.heaps)]
    places, weights = heaps_of(field)
    is_in = region.contains(places)
    atoms, rounds = np.array([weights[is_in].sum(), weights[~is_in].sum()]), []
    centres = _centres_in(field, sample, region), sample
    for seed in range(_MOST_ROUNDS):
        integrate = partial(_integral, field, region, seed, executor)
        rounds.append(list(map(integrate, centres, (True, False))))
        masses, variances, noises = np.mean(rounds, axis=0).T
        (inner, outer), total = masses + atoms, (masses + atoms).sum()
        variance = variances @ np.square([outer, inner]) / len(rounds) / total**4
        if math.sqrt(variance) < _RELATIVE * inner / total + _ABSOLUTE:
            break
    return with_stderr(field, inner / total, math.inf if atoms[0] else noises[0], variance)


def with_stderr(field: Field, share: float, summed: float, variance: float = 0.0) -> Probability:
    """Return the share with its standard error.

    The `variance` is that of the integration, and the points' own has two upper bounds.

    One is that of a plain count, which smoothing lowers. The other is the density's standard error,
    `summed` over the region, as if all of it erred together.
    """
    draws = field.points.totals.weight / field.draw_weight
    of_points = min(share * (1 - share) / draws, summed**2)
    return Probability(float(share), math.sqrt(max(of_points, 0) + variance))


def heaps_of(field: Field) -> tuple[Floats, Floats]:
    """Return the places of the heaps, and their shares of the weight."""
    weights = [heap_weight(heap, field.points.near(np.tile(heap, 2), 0)) for heap in field.heaps]
    return field.outward(field.heaps), np.array(weights) / field.points.totals.weight


def values_at(field: Field, places: Floats, executor: Executor) -> Floats:
    """Return the density and its standard error, as two rows. Near places should be adjacent."""
    starts = range(0, len(places), _PLACES_PER_TASK)
    calls = [partial(_values, field, places[at : at + _PLACES_PER_TASK]) for at in starts]
    return np.hstack([np.empty((2, 0)), *executor.map("integrate", calls)])


def _values(field: Field, places: Floats) -> Floats:
    found = field.at(places)
    return np.array([found["density"], found["stderr"]])


def _centres_in(field: Field, sample: Floats, region: Region) -> Floats:
    """Return the sampled points in the region, and if those are few, others moved into its box."""
    places = field.outward(sample[:, :WEIGHT])
    own = sample[region.contains(places)]
    moved = np.resize(places, (max(_FEWEST_CENTRES - len(own), 0), places.shape[1]))
    side = np.ptp(places, axis=0)
    low = np.maximum(region.box[0], np.minimum(places.min(axis=0), region.box[1]) - side)
    high = np.minimum(region.box[1], np.maximum(places.max(axis=0), region.box[0]) + side)
    spread = low + (high - low) * np.random.default_rng(0).random(moved.shape)
    is_kept = region.are_in_range(moved) & (np.arange(len(moved)) < len(places))[:, None]
    moved = as_records(field.inward(np.where(is_kept, moved, spread)))
    moved[:, WEIGHT] = sample[:, WEIGHT].mean()
    return np.vstack([own, moved])


def _integral(
    field: Field, region: Region, seed: int, executor: Executor, centres: Floats, is_inner: bool
) -> tuple[float, float, float]:
    """Return the mass, its variance and the summed standard error, in the region or outside it."""
    rule = quadrature(centres, field.geometry.circle_radii, field.is_globe, seed, _SIZE)
    rule = rule._replace(volumes=rule.volumes * (field.geometry.stretch(field.coordinates) or 1))
    places, values = field.outward(rule.places), np.zeros((2, len(rule.places)))
    is_counted = region.contains(places) == is_inner
    values[:, is_counted] = values_at(field, places[is_counted], executor)
    mass = rule.integral(values[0])
    return mass.value, mass.stderr**2, rule.integral(values[1]).value


def mass_of(field: Field, sample: Floats) -> float:
    """Return the mass. It is 1 on a manifold other than the globe, where it cannot be measured."""
    field, sample = field.linear, sample[sample[:, WEIGHT] > 0]
    if not field.has_volume or len(sample) < 2:
        return 1.0
    rule = quadrature(sample, field.geometry.circle_radii, field.is_globe, AUDIT_SEED)
    density = field.at(field.outward(rule.places))["density"]
    return rule.integral(density).value * (field.geometry.stretch(field.coordinates) or 1)
