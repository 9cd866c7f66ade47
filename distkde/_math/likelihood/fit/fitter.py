"""The estimate at many places: for each, its radius, its bandwidth and its fit."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distkde._math.jit import (
    Axes,
    Bools,
    Floats,
    Ints,
    axes_of,
    helper,
    in_both,
    inline,
    jit,
    signed,
)
from distkde._math.likelihood.fit import everywhere, on_support
from distkde._math.likelihood.fit.scratch import Scratch, allocate, leave_out
from distkde._math.spatial import cells
from distkde._math.spatial.paging import OVERVIEW, Pager, page
from distkde._math.spatial.terms import (
    BY_SITES,
    BY_WEIGHT,
    DISTANCE2,
    MISSING,
    NO_ROOM,
    SITE_COUNT,
    Cloud,
    Limits,
    Terms,
    gather_terms,
    radius_holding,
    sites_within,
)

# Besides the orders of a polynomial on the support.
EVERYWHERE, RADIUS_ONLY = -1, -2
# Columns of an estimate. The density is in weight per unit volume.
LOG_DENSITY, VARIANCE, BANDWIDTH, RADIUS, THICKNESS, REACH = range(6)
# No radius holds fewer sites, so that heaps and rounded values leave something to fit.
_FEWEST_SITES = 4.0
_MOST_SHARE = 0.75  # of the whole cloud, within a radius
_MOST_NARROWING = 8


class Rule(NamedTuple):
    """How a place gets its bandwidth, and what is fitted there."""

    order: int
    neighbours: float
    adaptivity: float
    mean_radius: float


@dataclass(frozen=True)
class Fitter:
    pager: Pager
    dim: int
    typical_weight: float
    copies: float
    is_fast: bool
    limits: Limits

    def __call__(
        self, places: Floats, rules: Rule | Floats, left_out: Floats | None = None
    ) -> Floats:
        """One rule for all places, or a row for each. `left_out` is weight at each place."""
        places, (count, d) = np.ascontiguousarray(places), places.shape
        table = np.array(rules, float, ndmin=2, order="C")
        own = np.zeros(count) if left_out is None else np.ascontiguousarray(left_out)
        is_new = np.r_[True, (places[1:] != places[:-1]).any(axis=1) | (own[1:] != own[:-1])]
        if len(table) == 1 and not is_new.all():  # identical queries come together
            return self(places[is_new], rules, own[is_new])[np.cumsum(is_new) - 1]
        out, buffers = np.zeros((count, REACH + 1)), [allocate(d, self.dim, 2048)]
        is_coarse = self.is_fast and d <= cells.MOST_CELL_AXES
        cell_size, fewest_in_cell = (0.6, 2.5) if is_coarse else (1 / 16, 64.0)
        if isinstance(rules, Rule) and rules.order == 2 and is_coarse:
            # The more neighbours, the smaller the standard error, and the fewer the fits.
            cell_size *= min(max((1000 / rules.neighbours) ** 0.25, 0.5), 1)

        def attempt(pages: Ints, rows: Ints) -> Bools:
            cloud = Cloud(
                pages, self.dim, self.typical_weight, cell_size, fewest_in_cell, self.limits
            )
            is_done, start = np.zeros(len(rows), bool), 0
            while True:
                known = (axes_of(d), cloud, places, rows[start:], table, own)
                start += _estimate_all(*known, *buffers[0], out, is_done[start:])
                if start == len(rows):
                    return is_done
                buffers[0] = allocate(d, self.dim, 2 * len(buffers[0][0].addresses) // 16 * 16)

        self.pager.run(count, attempt)
        out[:, VARIANCE] *= self.copies
        return out


@in_both
def nearest_neighbour_scale(dim: int) -> float:
    """On even ground, the radius of the smooth count times this holds just so many points."""
    return (2 / (dim + 2)) ** (1 / dim)


@jit
def _estimate_all(
    axes: Axes,
    cloud: Cloud,
    places: Floats,
    rows: Ints,
    rules: Floats,
    left_out: Floats,
    terms: Terms,
    scratch: Scratch,
    out: Floats,
    is_done: Bools,
) -> int:
    """Returns how far it came before the terms outgrew their room."""
    guess = 0.0
    for at in range(len(rows)):
        row = rows[at]
        rule = rules[min(row, len(rules) - 1)]
        rule = Rule(int(rule[0]), rule[1], rule[2], rule[3])
        status = _estimate(
            axes, cloud, places[row], rule, left_out[row], guess, terms, scratch, out[row]
        )
        if status == NO_ROOM:
            return at
        is_done[at], guess = (
            status != MISSING,
            out[row, RADIUS] / nearest_neighbour_scale(cloud.dim),
        )
    return len(rows)


@inline
def _estimate(
    axes: Axes,
    cloud: Cloud,
    x: Floats,
    rule: Rule,
    own: float,
    guess: float,
    terms: Terms,
    scratch: Scratch,
    out: Floats,
) -> int:
    m, sums, root = cloud.dim, scratch.short[0], page(cloud.pages, OVERVIEW).moments[0]
    scale = nearest_neighbour_scale(m)
    amount = min(rule.neighbours * cloud.typical_weight, _MOST_SHARE * (root[cells.MASS] - own))
    fewest = min(_FEWEST_SITES + (own > 0), 0.7 * root[cells.SITES] + 0.3 * (own > 0))
    radius = radius_holding(axes, cloud, x, signed(BY_WEIGHT), own + amount, guess, sums)
    if radius != MISSING and sites_within(sums, radius) < fewest:
        radius = radius_holding(axes, cloud, x, signed(BY_SITES), fewest, max(guess, radius), sums)
    if radius == MISSING:
        return MISSING
    out[RADIUS], out[REACH] = scale * radius, radius
    if rule.order == RADIUS_ONLY:
        return 0

    is_everywhere = rule.order == EVERYWHERE
    factor = math.sqrt(2 / (m + 2)) if is_everywhere else 0.7
    reach = everywhere.reach(m) if is_everywhere else on_support.REACH
    h = factor * rule.mean_radius * (scale * radius / rule.mean_radius) ** rule.adaptivity
    is_widest, is_final = is_everywhere or rule.adaptivity == 1, rule.order != 0
    while True:
        h = max(h, cloud.limits.least_bandwidth)
        count = gather_terms(axes, cloud, x, h, reach, own > 0, terms)
        if count < 0:
            return count
        out[BANDWIDTH], out[REACH] = h, max(out[REACH], reach * h)
        if not is_widest and _sites_within(terms, count, 1 / (factor * scale)) < fewest:
            least = radius_holding(axes, cloud, x, signed(BY_SITES), fewest, radius, sums)
            if least == MISSING:
                return MISSING
            h, is_widest = max(h, factor * scale * least), True
            continue
        leave_out(terms, count if own > 0 else 0, own / cloud.typical_weight)
        if is_everywhere:
            y, variance, out[THICKNESS] = everywhere.fit(
                terms, count, x, h, m, cloud.limits.bounds, scratch
            )
            break
        y, variance, misfit = on_support.fit(
            terms, count, x, h, m, rule.order, cloud.limits.cap, scratch
        )
        narrowing = min((1 + (misfit / 9) ** 2) ** 0.25, _MOST_NARROWING)
        if is_final or narrowing < 1.001:
            break
        h, is_widest, is_final = h / narrowing, False, True

    y -= m * math.log(h)
    if is_everywhere:
        tail = everywhere.log_tail(radius, rule.mean_radius / scale, rule.neighbours, m)
        both = max(y, tail) + math.log1p(math.exp(-abs(y - tail)))
        y, variance = both, 1 + math.exp(y - both) * (variance - 1)
    out[LOG_DENSITY], out[VARIANCE] = y + math.log(cloud.typical_weight), variance
    return 0


@helper
def _sites_within(terms: Terms, count: int, radius: float) -> float:
    summed = 0.0
    for index in range(count):
        summed += terms.rows[SITE_COUNT, index] * max(
            1 - terms.rows[DISTANCE2, index] / radius**2, 0
        )
    return summed
