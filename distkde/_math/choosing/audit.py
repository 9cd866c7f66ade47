"""Measuring a model against its points: its mass, and how many of them lie where it misfits."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from distkde._math.hashing import ranks_of
from distkde._math.jit import Floats
from distkde._math.likelihood import checking, preparation
from distkde._math.likelihood.model import LikelihoodModel
from distkde._math.measuring.mass import (
    AUDIT_SEED,
    PRECISE,
    Audit,
    Mass,
    Quadrature,
    Size,
    quadrature,
)
from distkde._math.measuring.pilot import Pilot
from distkde._math.mixture import check
from distkde._math.mixture.model import Mixture
from distkde._math.spatial.blocks import Blocks

_WHERE_FITS_ARE_COSTLY = Size(places=512, kernels=512)
_SITES = (4096, 8192)  # for a manifold's mass, in tuning and in the audit
_LANDMARKS = (1024, 2048)  # likewise, above three dimensions
# For the audit of a mixture: if each needs a local fit, only a hull, or no neighbours at all.
_FITTED_DUMMIES, _HULL_DUMMIES, _PLAIN_DUMMIES = 2**12, 2**14, 2**16


def audit(pilot: Pilot, model: LikelihoodModel) -> Audit:
    """Return what is measured of the final estimate. The fast method is precise enough for it."""
    cells = pilot.blocks if model.is_mixture_alone else pilot.prepare(model)
    model, mass = replace(model, method="fast"), None
    if model.mixture and model.dim > 3:
        dummies = _HULL_DUMMIES if model.is_mixture_alone else _FITTED_DUMMIES
        if model.is_mixture_alone and model.support != "found":
            dummies, cells = _PLAIN_DUMMIES, cells.take([])
        density = partial(_density, model, cells)
        return check.audit(pilot, Mixture.parse(model.mixture), density, dummies)
    if knows_mass(pilot, model):
        mass = mass_of(pilot, model, cells, quadrature_for(pilot, model, cells, AUDIT_SEED))
    if not model.checked_points:
        return Audit(mass)
    misfit, narrowed = checking.shares(cells, pilot.whole_sample)
    return Audit(mass, misfit, narrowed if model.narrows else None)


def knows_mass(pilot: Pilot, model: LikelihoodModel) -> bool:
    """Return whether all of its mass can be measured. On a manifold that takes a known edge."""
    return model.support == "found" or model.corrects_by_edge or pilot.fills_its_space(model.dim)


def mass_of(pilot: Pilot, model: LikelihoodModel, cells: Blocks, rule: Quadrature) -> Mass:
    """Return the integral of the model by that rule, with its heaps, as a share of the weight."""
    density = _density if pilot.fills_its_space(model.dim) or model.dim > 3 else _density_at_sites
    mass = rule.integral(pilot.at_places("tune-mass", rule.places, partial(density, model, cells)))
    total = pilot.whole.totals.weight
    return Mass((mass.value + pilot.heap_weight) / total, mass.stderr / total)


def quadrature_for(pilot: Pilot, model: LikelihoodModel, cells: Blocks, seed: int) -> Quadrature:
    """Return places and volumes that cover all of space, or on a manifold its support.

    There each site stands for its volume, over its chance to be drawn. This is priority sampling
    (Duffield, Lund and Thorup, 2007). Half goes by weight and half by sites, since a light site
    has as much volume as any.
    """
    if pilot.fills_its_space(model.dim):
        size = PRECISE if model.dim <= 3 else _WHERE_FITS_ARE_COSTLY
        return quadrature(
            pilot.weighty, pilot.circles, pilot.is_globe, seed, size, pilot.steps.max()
        )
    if model.corrects_by_edge:
        sites = model.open_edge(cells).landmarks
        some = sites[np.argsort(ranks_of(sites["place"], seed))[: _LANDMARKS[seed == AUDIT_SEED]]]
        return Quadrature(some["dummy"], some["volume"] * len(sites) / max(len(some), 1))
    draws, count = preparation.totals_of(cells), pilot.affordable(_SITES[seed == AUDIT_SEED])
    by_priority = partial(_by_priority, cells, draws.weight / draws.count, seed)
    keys, volumes, places = pilot.lowest_sites(count + 1, by_priority, pilot.blocks)
    if len(keys) <= count:
        return Quadrature(places, volumes, drawn_share=1.0)
    sizes = ranks_of(places[:count], seed) / keys[:count]
    chances = np.minimum(sizes * keys[count], 1)
    # The sum of all sizes is known, which takes out the noise of the last key.
    scale = 2 * draws.weight / (sizes / chances).sum()
    return Quadrature(places[:count], scale * volumes[:count] / chances, count / draws.count)


def _by_priority(cells: Blocks, mean_weight: float, seed: int, blocks: Blocks) -> Iterator[Floats]:
    for points in preparation.measured_points(cells, blocks):
        sizes = points["weight"] / points["share"] + mean_weight
        yield np.c_[ranks_of(points["place"], seed) / sizes, points["volume"], points["place"]]


def _density(model: LikelihoodModel, cells: Blocks, places: Floats) -> Floats:
    fits, is_inside = model.blend(cells, is_rough=True).at(places)
    with np.errstate(over="ignore"):
        return np.where(is_inside, np.exp(fits["log_density"]), 0)


def _density_at_sites(model: LikelihoodModel, cells: Blocks, places: Floats) -> Floats:
    return np.exp(model.surface(cells, is_rough=True).fits_at(places)["log_density"])
