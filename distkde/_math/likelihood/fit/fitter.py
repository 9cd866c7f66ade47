"""The estimate at many places: for each, its radius, its bandwidth and its fit."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from distkde._math.jit import Axes, Bools, Floats, Ints, Table, axes_of, flag, inline, jit
from distkde._math.likelihood import smoothing
from distkde._math.likelihood.fit import everywhere, on_support
from distkde._math.likelihood.fit.scratch import Scratch, empty_scratch, leave_out
from distkde._math.likelihood.smoothing import EVERYWHERE, RADIUS_ONLY, Rule, Smoothing
from distkde._math.selection import thresholds
from distkde._math.spatial import cells
from distkde._math.spatial.cloud import Cloud
from distkde._math.spatial.paging import OVERVIEW, page
from distkde._math.spatial.terms import (
    FULL,
    MISSING,
    Search,
    Terms,
    empty_terms,
    gather_terms,
    radius_holding,
)

FIT = np.dtype(
    [
        ("log_density", float),  # of weight per unit volume
        ("variance", float),  # of that log
        ("bandwidth", float),
        ("distance", float),  # see `neighbour_distance`
        ("thickness", float),  # the mean square offset from the tangent space, in bandwidths
        ("reach", float),  # points further away have no effect
    ]
)


class Limits(NamedTuple):
    bounds: Floats  # the lower ones, and the upper ones
    least_bandwidth: float
    background_cap: float


@dataclass(frozen=True)
class Fitter:
    cloud: Cloud
    dim: int
    typical_weight: float
    copies: float
    cell_limits: tuple[float, float]  # the last two fields of `Search`
    limits: Limits

    def at(self, places: Floats, smoothing: Smoothing, left_out: Floats | None = None) -> Table:
        """A `FIT` for each place, without the weight that is `left_out` there."""
        own = np.zeros(len(places)) if left_out is None else left_out
        is_new = np.ones(len(places), bool)  # identical queries come together, and share a fit
        is_new[1:] = (places[1:] != places[:-1]).any(axis=1) | (own[1:] != own[:-1])
        places = places[is_new]
        return self.by_rules(places, smoothing.at(places), own[is_new])[np.cumsum(is_new) - 1]

    def by_rules(self, places: Floats, rules: Table, left_out: Floats) -> Table:
        places, (count, d) = np.ascontiguousarray(places), places.shape
        out, capacity = np.zeros(count, FIT), 2048

        def attempt(pages: Ints, rows: Ints) -> Bools:
            nonlocal capacity
            search = Search(pages, self.dim, self.typical_weight, *self.cell_limits)
            known = axes_of(d), search, self.limits, places, rules, left_out
            is_done, start = np.zeros(len(rows), bool), 0
            while True:
                length = capacity + 8  # so that the rows do not all fall in the same cache sets
                arrays = empty_terms(d, length), empty_scratch(d, self.dim, length)
                start += _fit_all(*known, rows[start:], *arrays, out, is_done[start:])
                if start == len(rows):
                    return is_done
                capacity *= 2

        self.cloud.run(count, attempt)
        out["variance"] *= self.copies
        return out


@jit
def _fit_all(
    axes: Axes,
    search: Search,
    limits: Limits,
    places: Floats,
    rules: Table,
    left_out: Floats,
    rows: Ints,
    terms: Terms,
    scratch: Scratch,
    out: Table,
    is_done: Bools,
) -> int:
    """Returns how many of the rows it came through before `terms` was full."""
    guess, per_distance = 0.0, 1 / smoothing.neighbour_distance(1.0, search.dim)
    for at in range(len(rows)):
        x, own, given, fit = places[rows[at]], left_out[rows[at]], rules[rows[at]], out[rows[at]]
        rule = Rule(given["order"], given["neighbours"], given["adaptivity"], given["mean_radius"])
        status = _find_radius(axes, search, x, rule.neighbours, own, guess, fit)
        if status != MISSING and rule.order != RADIUS_ONLY:
            status = _fit(axes, search, limits, x, rule, own, terms, scratch, fit)
        if status == FULL:
            return at
        is_done[at], guess = status != MISSING, fit["distance"] * per_distance
    return len(rows)


@inline
def _fewest_sites(search: Search, own: float) -> float:
    """That a radius must hold. A site that is left out does not count, and a tiny cloud has few."""
    sites = page(search.pages, OVERVIEW).moments[0, cells.SITES]
    if own > 0:
        return min(thresholds.FEWEST_SITES + 1, 0.7 * sites + 0.3)
    return min(thresholds.FEWEST_SITES, 0.7 * sites)


@inline
def _find_radius(
    axes: Axes, search: Search, x: Floats, neighbours: float, own: float, guess: float, fit: Any
) -> int:
    """Set the fit's `reach` to the radius that holds the neighbours, and its `distance`."""
    others = page(search.pages, OVERVIEW).moments[0, cells.MASS] - own
    weight = own + min(neighbours * search.typical_weight, thresholds.LARGEST_SHARE * others)
    fewest = _fewest_sites(search, own)
    radius, sites = radius_holding(axes, search, x, weight, flag(False), guess)
    if radius != MISSING and sites < fewest:
        radius, _ = radius_holding(axes, search, x, fewest, flag(True), max(guess, radius))
    if radius == MISSING:
        return MISSING
    fit["distance"], fit["reach"] = smoothing.neighbour_distance(radius, search.dim), radius
    return 0


@inline
def _fit(
    axes: Axes,
    search: Search,
    limits: Limits,
    x: Floats,
    rule: Rule,
    own: float,
    terms: Terms,
    scratch: Scratch,
    fit: Any,
) -> int:
    """It starts again if the kernel holds too few sites, and once if a constant fits badly."""
    dim, radius, fewest = search.dim, fit["reach"], _fewest_sites(search, own)
    is_everywhere, scale = rule.order == EVERYWHERE, smoothing.neighbour_distance(1.0, dim)
    reach = everywhere.reach(dim) if is_everywhere else on_support.REACH
    h_per_radius = smoothing.bandwidths_per_distance(rule.order, dim) * scale
    h = smoothing.bandwidth(rule, fit["distance"], dim)
    may_widen, may_narrow = not is_everywhere and rule.adaptivity != 1, rule.order == 0
    while True:
        h = max(h, limits.least_bandwidth)
        count = gather_terms(axes, search, x, h, reach, own > 0, terms)
        if count in (MISSING, FULL):
            return count
        fit["bandwidth"], fit["reach"] = h, max(fit["reach"], reach * h)
        if may_widen and _sites_within(terms, count, 1 / h_per_radius) < fewest:
            least, _ = radius_holding(axes, search, x, fewest, flag(True), radius)
            if least == MISSING:
                return MISSING
            h, may_widen = max(h, h_per_radius * least), False
            continue
        if own > 0:
            leave_out(terms, count, own / search.typical_weight)
        if is_everywhere:
            log_density, variance, fit["thickness"] = everywhere.fit(
                terms, count, x, h, dim, limits.bounds, scratch
            )
            break
        log_density, variance, misfit = on_support.fit(
            terms, count, x, h, dim, rule.order, limits.background_cap, scratch
        )
        narrowing = (1 + (misfit / thresholds.NARROWING_Z**2) ** 2) ** 0.25
        if not may_narrow or narrowing < 1.001:
            break
        h, may_widen, may_narrow = h / min(narrowing, thresholds.MOST_NARROWING), True, False

    log_density -= dim * math.log(h)
    if is_everywhere:
        log_density, variance = everywhere.add_tail(
            log_density, variance, radius, rule.mean_radius / scale, rule.neighbours, dim
        )
    fit["log_density"], fit["variance"] = log_density + math.log(search.typical_weight), variance
    return 0


@inline
def _sites_within(terms: Terms, count: int, radius: float) -> float:
    """Counted as `radius_holding` does."""
    sites = 0.0
    for index in range(count):
        sites += terms.sites[index] * max(1 - terms.distance2[index] / radius**2, 0)
    return sites
