"""The estimate at many places: for each, its radius, its bandwidth and its fit."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from distkde._math import thresholds
from distkde._math.fitting import everywhere, on_support, smoothing
from distkde._math.fitting.scratch import Limits, Scratch, empty_scratch, leave_out
from distkde._math.fitting.smoothing import EVERYWHERE, RADIUS_ONLY, Rule, Smoothing
from distkde._math.jit import Axes, Bools, Floats, Ints, Table, axes_of, flag, helper, inline, jit
from distkde._math.spatial import cells
from distkde._math.spatial.cloud import Cloud
from distkde._math.spatial.moments import MOST_CELL_AXES
from distkde._math.spatial.paging import OVERVIEW, page
from distkde._math.spatial.radius import radius_holding, surely_holds
from distkde._math.spatial.scan import FULL, MISSING, Scan, empty_scan, turn_to
from distkde._math.spatial.tangent import log_off_manifold
from distkde._math.spatial.terms import Search, Span, Terms, empty_terms, gather_terms

_FIRST_CAPACITY, _MEMBERS_PER_TERM = 2048, 16
# Above three dimensions, a kernel of fewer neighbours has hardly any cell in it.
_MOST_SCANNED = 2**14
FIT = np.dtype(
    [
        ("log_density", float),  # of weight per unit volume
        ("variance", float),  # of that log
        ("bandwidth", float),
        ("distance", float),  # see `neighbour_distance`
        ("reach", float),  # points further away have no effect
        ("thickness", float),  # the mean square offset from the tangent space, in bandwidths
        ("excess", float),  # the place's own offset from that, over the most that is usual
        # Where the fit takes the nearest site for background: the log of its excess over that.
        ("overshoot", float),
    ]
)


@dataclass(frozen=True)
class Fitter:
    cloud: Cloud
    dim: int
    typical_weight: float
    merges_copies: bool
    sites_per_neighbour: float  # see `Search`
    copies: float  # by which the variance grows
    cell_limits: tuple[float, float]  # see `Search`
    faint2: float  # likewise
    limits: Limits
    depths: Callable[[Floats], Floats] | None = None  # of places behind an edge
    gives_distances: bool = False  # also where the fit has no need of them

    def at(self, places: Floats, smoothing: Smoothing, left_out: Floats | None = None) -> Table:
        """Return a `FIT` for each place, without the weight that is `left_out` there."""
        own = np.zeros(len(places)) if left_out is None else left_out
        is_new = np.ones(len(places), bool)  # identical queries come together, and share a fit
        is_new[1:] = (places[1:] != places[:-1]).any(axis=1) | (own[1:] != own[:-1])
        places = places[is_new]
        return self.by_rules(places, smoothing.at(places), own[is_new])[np.cumsum(is_new) - 1]

    def draw_weights(self, site_weights: Floats) -> Floats:
        """Return what is held out at each site: all of it, unless rounding has tied its rows."""
        is_rounded = self.limits.least_bandwidth > 0 and not self.merges_copies
        return site_weights.clip(max=self.typical_weight) if is_rounded else site_weights

    def by_rules(self, places: Floats, rules: Table, left_out: Floats) -> Table:
        places, (count, d) = np.ascontiguousarray(places), places.shape
        out, weights = (
            np.zeros(count, FIT),
            (self.typical_weight, self.merges_copies, self.sites_per_neighbour),
        )
        if self.depths:
            rules["depth"] = self.depths(places)
        has_cells = self.dim <= 3 or rules["neighbours"].max(initial=0) > _MOST_SCANNED
        scans = d > MOST_CELL_AXES or not has_cells
        size, fewest = self.cell_limits
        capacity, arrays = _FIRST_CAPACITY, _empty_arrays(d, self.dim, scans, _FIRST_CAPACITY)

        def attempt(pages: Ints, rows: Ints) -> Bools:
            nonlocal capacity, arrays
            is_done, start = np.zeros(len(rows), bool), 0
            while True:
                scan, terms, scratch = arrays
                search = Search(pages, self.dim, *weights, size, fewest, scans, self.faint2, scan)
                known = (
                    axes_of(d),
                    search,
                    self.limits,
                    places,
                    rules,
                    left_out,
                    self.gives_distances,
                )
                start += _fit_all(*known, rows[start:], terms, scratch, out, is_done[start:])
                if start == len(rows):
                    return is_done
                capacity *= 2
                arrays = _empty_arrays(d, self.dim, scans, capacity)

        self.cloud.run(count, attempt)
        out["variance"] *= self.copies
        return out


def _empty_arrays(d: int, dim: int, scans: bool, capacity: int) -> tuple[Scan, Terms, Scratch]:
    length = capacity + 8  # so that the rows do not all fall in the same cache sets
    scan = empty_scan(d, _MEMBERS_PER_TERM * capacity + 8 if scans else 0)
    return scan, empty_terms(d, length), empty_scratch(d, dim, length)


@jit
def _fit_all(
    axes: Axes,
    search: Search,
    limits: Limits,
    places: Floats,
    rules: Table,
    left_out: Floats,
    gives_distances: bool,
    rows: Ints,
    terms: Terms,
    scratch: Scratch,
    out: Table,
    is_done: Bools,
) -> int:
    """Fit at those rows, and return how many of them it came through before `terms` was full."""
    per_neighbour, per_distance = 0.0, 1 / smoothing.neighbour_distance(1.0, search.dim)
    for at in range(len(rows)):
        x, own, given, fit = places[rows[at]], left_out[rows[at]], rules[rows[at]], out[rows[at]]
        rule = _as_rule(given)
        if search.scans:
            turn_to(search.scan, places, rows, at)
        radius, growth = rule.mean_radius * per_distance, rule.neighbours ** (1 / search.dim)
        if rule.adaptivity or rule.order < 0 or gives_distances:
            radius = _find_radius(axes, search, x, rule.neighbours, own, per_neighbour * growth)
        status = MISSING if radius == MISSING else 0
        fit["distance"], fit["reach"] = radius / per_distance, radius
        if status != MISSING and rule.order != RADIUS_ONLY:
            h = _bandwidth(axes, search, x, rule, given, own, fit)
            status = MISSING
            if h != MISSING:
                status = _fit(
                    axes, search, limits, x, rule, h, own, given["depth"], terms, scratch, fit
                )
        if status == FULL:
            return at
        if status == MISSING and search.scans:  # the next rows would search long, and miss it too
            break
        is_done[at], per_neighbour = (
            status != MISSING,
            radius / growth if radius > 0 else per_neighbour,
        )
    return len(rows)


@inline
def _as_rule(given: Any) -> Rule:
    order, neighbours, adaptivity = given["order"], given["neighbours"], given["adaptivity"]
    return Rule(order, neighbours, adaptivity, given["mean_radius"], given["curvature"])


@inline
def _fewest_sites(search: Search, own: float) -> float:
    """Return how many sites a radius must hold.

    A site that is left out does not count, and a tiny cloud has few.
    """
    sites = page(search.pages, OVERVIEW).moments[0, cells.SITES]
    if own > 0:
        return min(thresholds.FEWEST_SITES + 1, 0.7 * sites + 0.3)
    return min(thresholds.FEWEST_SITES, 0.7 * sites)


@helper
def _find_radius(
    axes: Axes, search: Search, x: Floats, neighbours: float, own: float, guess: float
) -> float:
    """Return the radius that holds so many neighbours, or MISSING."""
    whole = page(search.pages, OVERVIEW).moments[0]
    if search.sites_per_neighbour:
        sites = min(
            neighbours * search.sites_per_neighbour, thresholds.LARGEST_SHARE * whole[cells.SITES]
        )
        return radius_holding(
            axes, search, x, max(sites, _fewest_sites(search, own)), flag(True), guess
        )[0]
    others = whole[cells.MASS] - own
    weight = own + min(neighbours * search.typical_weight, thresholds.LARGEST_SHARE * others)
    fewest = _fewest_sites(search, own)
    radius, sites = radius_holding(axes, search, x, weight, flag(False), guess)
    if radius != MISSING and sites < fewest:
        radius, _ = radius_holding(axes, search, x, fewest, flag(True), max(guess, radius))
    return radius


@inline
def _bandwidth(
    axes: Axes, search: Search, x: Floats, rule: Rule, given: Any, own: float, fit: Any
) -> float:
    """Return the rule's bandwidth, or less where the place is narrowed, or MISSING."""
    dim, h = search.dim, smoothing.bandwidth(rule, fit["distance"], search.dim)
    per_distance, count = (
        smoothing.bandwidths_per_distance(rule.order, dim),
        given["narrowed_count"],
    )
    if per_distance * given["narrowed_distance"] >= h:
        return h
    # That spares a search among single points, which may have to be loaded.
    radius = given["narrowed_distance"] / smoothing.neighbour_distance(1.0, dim)
    weight = own + count * search.typical_weight
    if surely_holds(axes, search, x, radius, weight, _fewest_sites(search, own)):
        return per_distance * given["narrowed_distance"]
    guess = fit["reach"] * min(count / rule.neighbours, 1.0) ** (1 / dim)
    radius = _find_radius(axes, search, x, count, own, guess)
    if radius == MISSING:
        return MISSING
    distance = max(smoothing.neighbour_distance(radius, dim), given["narrowed_distance"])
    return min(h, per_distance * distance)


@inline
def _fit(
    axes: Axes,
    search: Search,
    limits: Limits,
    x: Floats,
    rule: Rule,
    h: float,
    own: float,
    depth: float,
    terms: Terms,
    scratch: Scratch,
    fit: Any,
) -> int:
    """Fill in `fit`, and return 0, MISSING or FULL.

    It starts again if the kernel holds too few sites, and once if a constant fits badly.
    """
    dim, radius, fewest = search.dim, fit["reach"], _fewest_sites(search, own)
    is_everywhere, scale = rule.order == EVERYWHERE, smoothing.neighbour_distance(1.0, dim)
    span = Span(everywhere.reach(dim), math.inf)
    if not is_everywhere:
        span = Span(on_support.REACH, on_support.COARSE)
    h_per_radius = smoothing.bandwidths_per_distance(rule.order, dim) * scale
    may_widen = not is_everywhere and rule.adaptivity != 1
    may_narrow = rule.order == 0 and rule.curvature > 0
    while True:
        h = max(h, limits.least_bandwidth)
        count = gather_terms(axes, search, x, h, span, own > 0, terms)
        if count in (MISSING, FULL):
            return count
        fit["bandwidth"], fit["reach"] = h, max(fit["reach"], span.reach * h)
        if may_widen and _sites_within(terms, count, 1 / h_per_radius) < fewest:
            least, _ = radius_holding(axes, search, x, fewest, flag(True), radius)
            if least == MISSING:
                return MISSING
            h, may_widen = max(h, h_per_radius * least), False
            continue
        if own > 0:
            leave_out(terms, count, own / search.typical_weight)
        if is_everywhere:
            log_density, variance, fit["thickness"], fit["excess"] = everywhere.fit(
                axes, terms, count, x, h, dim, rule.curvature, depth, limits, scratch
            )
            break
        log_density, variance, misfit, fit["overshoot"] = on_support.fit(
            axes, terms, count, x, h, dim, rule.order, limits.background_cap, scratch
        )
        narrowing = (1 + (misfit / thresholds.SURE_Z**2) ** 2) ** 0.25 - limits.spared_narrowing
        if not may_narrow or narrowing < 1.001:
            break
        h, may_widen, may_narrow = h / min(narrowing, thresholds.MOST_NARROWING), True, False

    log_density -= dim * math.log(h)
    if is_everywhere:
        if limits.falls_off:  # before the tail, which alone is sure to fall all the way
            log_density += log_off_manifold(fit["excess"], dim)
        held = rule.neighbours
        if search.sites_per_neighbour:
            held *= search.sites_per_neighbour * _mean_weight(terms, count)
        log_density, variance = everywhere.add_tail(
            log_density, variance, radius, rule.mean_radius / scale, held, dim
        )
    fit["log_density"], fit["variance"] = log_density + math.log(search.typical_weight), variance
    return 0


@inline
def _mean_weight(terms: Terms, count: int) -> float:
    """Return the mean weight of the sites in a kernel, or 1 if it holds none."""
    weight = sites = 1e-300
    for index in range(count):
        weight, sites = weight + terms.weight[index], sites + terms.sites[index]
    return weight / sites


@inline
def _sites_within(terms: Terms, count: int, radius: float) -> float:
    """Return the sites within the radius, counted as `radius_holding` does."""
    sites = 0.0
    for index in range(count):
        sites += terms.sites[index] * max(1 - terms.distance2[index] / radius**2, 0)
    return sites
