"""The check of a smoothing against the counts in regions of every size.

A region is the kernel around a site that holds so many neighbours. Its weight is counted with the
fit's own kernel, so that slopes, curvature and edges predict nothing false, and the weight that the
estimate expects there is just its density at the centre. That site is not counted.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distkde._math import thresholds
from distkde._math.fitting import smoothing
from distkde._math.fitting.fitter import FIT, Fitter
from distkde._math.fitting.interpolation import interpolate_at
from distkde._math.fitting.smoothing import EVERYWHERE, Rule, Smoothing
from distkde._math.hashing import ranks_of
from distkde._math.jit import Bools, Floats, Ints, Table
from distkde._math.likelihood.narrowing import Narrowed, region_type
from distkde._math.likelihood.screening import are_suspect
from distkde._math.measuring.counts import critical_z, z_scores
from distkde._math.spatial import cells
from distkde._math.spatial.tree import Tree
from distkde._math.volumes.bricks import fewest_neighbours


class Centres(NamedTuple):
    places: Floats
    weights: Floats  # of their sites
    largest: Floats  # each is the centre of the regions of up to so many neighbours
    smallest: Floats  # and from so many

    def take(self, which: Bools) -> "Centres":
        return Centres._make(each[which] for each in self)


class Outcome(NamedTuple):
    regions: Table
    reach: float  # points further from every centre have no effect on it


@dataclass(frozen=True)
class Check:
    fitter: Fitter
    rule: Rule
    points: float  # their effective number, which says how many regions there are
    dispersion: float  # the variance of a count, over that of independent points

    @property
    def counts(self) -> Floats:
        """Return how many neighbours the regions of each size hold."""
        fewest, step = thresholds.SMALLEST_REGION, thresholds.REGION_STEP
        return fewest * step ** np.arange(math.log(max(self.points / fewest, 1), step))

    def centres_in(self, block: Tree) -> tuple[Centres, Ints]:
        """Return the centres of regions, and their rows.

        They are so many that each point lies in a few regions of each size.
        """
        points = cells.points_of(block)
        with np.errstate(invalid="ignore"):  # a row without weight has no share
            weights = points["weight"] / points["share"]
        rate = thresholds.REGIONS_OVER_A_POINT * weights / self.fitter.typical_weight
        largest = rate / np.maximum(ranks_of(points["place"]), 1e-100)
        rows = np.flatnonzero(largest >= thresholds.SMALLEST_REGION)
        if (points["share"][rows] < 1).any():  # Only a site's first row is a centre.
            rows = rows[np.sort(np.unique(largest[rows], return_index=True)[1])]
        smallest = np.zeros(len(rows))
        return Centres(points["place"][rows], weights[rows], largest[rows], smallest), rows

    def run(self, block: Tree, narrows: bool) -> Outcome:
        """Return the regions that fail. If it `narrows` around them, they are checked once more."""
        centres, rows = self.centres_in(block)
        is_large = self.points >= thresholds.LARGE_CLOUD
        slack = is_large * thresholds.SLIGHT / 10
        estimate = interpolate_at(self.fitter, self.rule, centres.places, slack)
        reach = float(estimate["reach"].max(initial=0))
        # Without a support there may be no volumes to screen by.
        if is_large and self.rule.order != EVERYWHERE:
            most, density = fewest_neighbours(self.fitter.dim), np.exp(estimate["log_density"])
            # An excess that four nodes share leaves each of them half of its z-score.
            z = critical_z(self.points, thresholds.SMALLEST_REGION) / 2
            is_suspect = are_suspect(block, rows, density, most, float(z * self.dispersion**0.5))
            centres.smallest[~is_suspect] = most
        failing = self._smallest_failing(centres, estimate)
        # An interpolation depends a little on the block, so what is kept comes from plain fits.
        centres = centres.take(failing > 0)
        centres.smallest.fill(0)
        estimate = self.fitter.at(centres.places, self.rule) if failing.any() else estimate[:0]
        regions = np.zeros(len(estimate), region_type(centres.places.shape[1]))
        regions["place"], regions["misfit_radius"] = centres.places, failing[failing > 0]
        if narrows and len(regions):
            regions["distance"] = self._most_allowed(centres, estimate)
            regions["reach"] = thresholds.MOST_NARROWING * estimate["bandwidth"]
            estimate = self._fits(centres, Narrowed(self.rule, regions))
            regions["misfit_radius"] = self._smallest_failing(centres, estimate, is_narrowed=True)
        return Outcome(regions, reach)

    def residuals(self, sites: Floats, by: Smoothing) -> Floats:
        """Return for each site the z of its worst region, as a share of that at which it fails."""
        weights = self.fitter.cloud.nearest_others(sites, 1).own_weight
        worst = np.zeros(len(sites))
        centres = Centres(sites, weights, worst + np.inf, worst.copy())
        for rows, _, z in self._tests(centres, self._fits(centres, by), isinstance(by, Narrowed)):
            worst[rows] = np.where(abs(z) > abs(worst[rows]), z, worst[rows])
        return worst

    def _fits(self, centres: Centres, by: Smoothing) -> Table:
        # A point among regular ones takes the place of another, and so is no excess.
        left_out = min(self.dispersion, 1) * self.fitter.draw_weights(centres.weights)
        return self.fitter.at(centres.places, by, left_out)

    def _counted(self, centres: Centres, count: float) -> Table:
        """Return a `FIT` from a region of `count` neighbours around each centre."""
        rule = self.rule._replace(neighbours=count, adaptivity=1.0)
        return self._fits(centres, rule) if len(centres.places) else np.empty(0, FIT)

    def _in_kernel(self, estimate: Table) -> Floats:
        """Return the neighbours that the estimate's bandwidth would hold at an adaptivity of 1."""
        dim = self.fitter.dim
        distance = estimate["bandwidth"] / smoothing.bandwidths_per_distance(self.rule.order, dim)
        return self.rule.neighbours * (distance / estimate["distance"]) ** dim

    def _tests(
        self, centres: Centres, estimate: Table, is_narrowed: bool
    ) -> Iterator[tuple[Bools, Table, Floats]]:
        """Yield for each size of region its centres, their fits, and their z over the critical one.

        A region is at most half of the estimate's own kernel.
        """
        largest = np.minimum(centres.largest, self._in_kernel(estimate) / 2)
        smallest = self.counts[:1]
        sizes = [(count, (centres.smallest <= count) & (count <= largest)) for count in self.counts]
        # Only a smaller region can test the smallest, but tied rows have no finer detail.
        if is_narrowed and self.fitter.merges_copies:
            finer = smallest / thresholds.REGION_STEP
            sizes[:0] = [(count, (count <= largest) & (largest < smallest)) for count in finer]
        for count, rows in sizes:
            if rows.any():
                counted = self._counted(centres.take(rows), count)
                z = z_scores(counted, estimate[rows], self.dispersion)
                yield rows, counted, z / critical_z(self.points, count)

    def _smallest_failing(
        self, centres: Centres, estimate: Table, is_narrowed: bool = False
    ) -> Floats:
        """Return for each centre the radius of its smallest failing region, or 0 if all pass."""
        radii = np.zeros(len(estimate))
        for rows, counted, z in self._tests(centres, estimate, is_narrowed):
            radii[rows] = np.where(radii[rows] > 0, radii[rows], (abs(z) > 1) * counted["distance"])
        return radii

    def _most_allowed(self, centres: Centres, estimate: Table) -> Floats:
        """Return the distance to the neighbours at the last count that all smaller ones agree with.

        This is Lepski's method (1990).
        """
        most, counts = self._in_kernel(estimate) / 2, self.counts
        ladder = np.zeros((len(counts), len(estimate)), FIT)
        still_passing, distance = np.ones(len(most), bool), np.zeros(len(most))
        for rung, count in enumerate(counts):
            ladder[rung, still_passing] = self._counted(centres.take(still_passing), count)
            z = z_scores(ladder[:rung, still_passing], ladder[rung, still_passing], self.dispersion)
            still_passing[still_passing] = (abs(z) < thresholds.PASSING_Z).all(axis=0)
            distance[still_passing] = ladder[rung, still_passing]["distance"]
            still_passing &= count * thresholds.REGION_STEP <= most
        return distance
