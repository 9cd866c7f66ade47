"""Trying rules of smoothing on the whole cloud, at a few places of the pilot sample."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np

from distkde._math import thresholds
from distkde._math.choosing import audit
from distkde._math.fitting.smoothing import EVERYWHERE, RADIUS_ONLY, Rule
from distkde._math.jit import Floats, Table
from distkde._math.likelihood import preparation
from distkde._math.likelihood.model import LikelihoodModel
from distkde._math.measuring.mass import TUNING_SEED, Mass, Quadrature
from distkde._math.measuring.pilot import Pilot
from distkde._math.spatial.blocks import Blocks
from distkde._math.spatial.cloud import Cloud
from distkde._math.spatial.moments import MOST_CELL_AXES
from distkde._math.volumes import bricks
from distkde._math.volumes.support import usual_neighbours
from distkde._settings import Settings

PLACES, _HELD_OUT_PLACES = 400, 1024
_PLACES_PER_KERNEL = 3


class Candidate(NamedTuple):
    """A model that could be chosen."""

    model: LikelihoodModel
    cells: Blocks  # on which it is tried
    error: float  # the mean relative error at fresh points, as estimated

    def is_far_behind(self, rivals: Sequence["Candidate"]) -> bool:
        """Return whether it has many times the error of a rival.

        If it is likelier all the same, it only follows the lines along which a scanner or rounding
        has put the points.
        """
        return any(thresholds.FEW * self.error > each.error for each in rivals)


@dataclass(frozen=True)
class Trials:
    """The measurements by which candidates are ranked. Each is a round of tasks, and is kept."""

    settings: Settings
    pilot: Pilot
    known: LikelihoodModel  # It has all that is chosen before the smoothing.
    cells: Blocks
    points: float  # their effective number
    fewest_neighbours: float  # above 0 if the points are known to show no finer detail
    stride: int = 1  # among the places
    _measured: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls, settings: Settings, pilot: Pilot, known: LikelihoodModel, uses_floor: bool = False
    ) -> Self:
        """Return the trials on the cells of `known`, which are made if they are not there yet."""
        cells, fewest = pilot.prepare(known), 0.0
        totals = preparation.totals_of(cells)
        if known.merges_copies:
            dispersion = known.dispersion * _unevenness(
                _weights_at(pilot, cells, pilot.places(PLACES))
            )
            known = replace(known, typical_weight=totals.typical_weight, dispersion=dispersion)
        if not pilot.bounds:  # With those, the user has said how far the support may reach.
            known = replace(known, largest_volume=largest_volume(pilot, known, cells, pilot.blocks))
        has_floor = uses_floor and known.has_bricks
        if has_floor and preparation.evenness_of(cells).shows_no_detail(totals.count):
            fewest = bricks.fewest_neighbours(known.dim)
        return cls(settings, pilot, known, cells, totals.weight / known.typical_weight, fewest)

    @cached_property
    def places(self) -> Floats:
        """Return the places of the trials: fewer if every kernel holds much of the cloud."""
        worth = _PLACES_PER_KERNEL * self.points / max(self.fewest_neighbours, 1e-9)
        return self.pilot.places(int(np.clip(worth, PLACES / 3, PLACES)))[:: self.stride]

    @property
    def most_neighbours(self) -> float:
        """Return the largest count to try. With many axes there are no cells, so it is less.

        Above three dimensions a fit needs more neighbours, however many axes there are.
        """
        d = self.cells.ambient_dim
        affordable = (
            math.inf
            if d <= MOST_CELL_AXES
            else max(2**15 / d, 512 if self.known.dim <= 3 else 2048)
        )
        return min(thresholds.MOST_NEIGHBOURS_SHARE * self.points, affordable)

    def model(self, rule: Rule) -> LikelihoodModel:
        """Return the model that smooths by `rule`. Any volumes stay, since a result has them."""
        form = "everywhere" if rule.order == EVERYWHERE else "found"
        ruled = replace(self.known, **rule._asdict(), support=form)
        if ruled.dim > 3:
            return ruled
        return replace(ruled, checked_points=self.points, narrows=self.settings.is_smoothing_open)

    def fits(self, rules: Sequence[Rule], leave_out: bool = False) -> Table:
        """Return a `FIT` for each rule and place."""
        table = np.concatenate([each.at(self.places[:1]) for each in rules])
        own = self._weights_at(self.places) if leave_out else np.zeros(len(self.places))
        call = partial(_fit, self.known, self.cells, table)
        return self.pilot.at_places("tune-neighbours", self.places, call, own).T

    def mean_radii(self, counts: Sequence[float], leave_out: bool = False) -> dict[float, float]:
        """Return the `mean_radius` of a rule, for each count of neighbours."""
        found = self.fits([Rule(RADIUS_ONLY, count, 1, 1) for count in counts], leave_out)
        means = np.exp(np.log(found["distance"]).mean(axis=1))
        return dict(zip(counts, means.tolist(), strict=True))

    def held_out(self, candidate: Candidate) -> Table:
        """Return a `HELD_OUT` at more places than the other trials have, as a few may decide."""
        places = self.pilot.places(_HELD_OUT_PLACES)
        return self._once("held out", candidate, partial(self.held_out_at, candidate, places))

    def held_out_at(self, candidate: Candidate, places: Floats) -> Table:
        call = partial(_held_out, _as_tried(candidate), candidate.cells)
        return self.pilot.at_places("tune-form", places, call, self._weights_at(places))

    def knows_mass(self, candidate: Candidate) -> bool:
        return audit.knows_mass(self.pilot, candidate.model)

    def mass(self, candidate: Candidate) -> Mass:
        """Return its mass. If that is not known, it is taken to be at least 1."""
        if not (self.known.volume_neighbours or self.knows_mass(candidate)):
            return Mass(1.0, 0.0)
        model = _as_tried(candidate)
        measure = partial(audit.mass_of, self.pilot, model, candidate.cells, self._quadrature)
        value, stderr = self._once("mass", candidate, measure)
        return Mass(max(value or 1.0, not self.knows_mass(candidate)), stderr)

    def score(self, candidate: Candidate) -> float:
        """Return its mean log density at held-out points, after dividing by its mass."""
        logs = self.held_out(candidate)["log_density"]
        return float(logs.mean()) - math.log(self.mass(candidate).value)

    def miss(self, candidate: Candidate) -> float:
        """Return by how many tolerances its mass differs from 1. Within one, that is 1."""
        value, stderr = self.mass(candidate)
        allowed = thresholds.NEGLIGIBLE if self.known.dim <= 3 else thresholds.SLIGHT
        return max(abs(value - 1) / (allowed + stderr + 1 / self.points), 1.0)

    @cached_property
    def _quadrature(self) -> Quadrature:
        return audit.quadrature_for(self.pilot, self.known, self.cells, TUNING_SEED)

    def _once(self, name: str, candidate: Candidate, measure: Callable[[], Any]) -> Any:
        if (
            key := (name, candidate.model.rule, candidate.model.mixture_share)
        ) not in self._measured:
            self._measured[key] = measure()
        return self._measured[key]

    def _weights_at(self, places: Floats) -> Floats:
        """Return the weights of the sites there. Finding them reads every block, so it is kept."""
        if (key := places.tobytes()) not in self._measured:
            self._measured[key] = _weights_at(self.pilot, self.cells, places)
        return self._measured[key]


def largest_volume(
    pilot: Pilot, known: LikelihoodModel, cells: Blocks, blocks: Blocks
) -> float | None:
    """Return the largest volume that a whole neighbourhood of the sites in those blocks reach."""
    rank = min(
        known.volume_neighbours,
        usual_neighbours(known.dim),
        math.ceil(thresholds.FEW * preparation.totals_of(cells).count),
    )
    keys = pilot.lowest_sites(rank, partial(_by_volume, cells), blocks)[0] if rank else np.empty(0)
    return -float(keys[-1]) if 0 < len(keys) == rank else None


def _by_volume(cells: Blocks, blocks: Blocks) -> Iterator[Floats]:
    for points in preparation.measured_points(cells, blocks):
        yield np.c_[-points["volume"] / points["share"], points["volume"], points["place"]]


def _as_tried(candidate: Candidate) -> LikelihoodModel:
    """Return its model as it is tried. Only the cells of a found support have been checked."""
    model = candidate.model
    return replace(model, narrows=model.narrows and model.support == "found")


def _unevenness(weights: Floats) -> float:
    """Return Σw³ Σw / (Σw²)² for the weights of the sites, which is 1 if they are equal.

    A region that happens to miss the heavy sites seems both too light and too sure of that. So the
    check takes its variance as this much larger.
    """
    weights = weights / (weights.max() or 1)
    return float(np.mean(weights**2) / weights.mean() ** 2) if np.ptp(weights) else 1.0


def _weights_at(pilot: Pilot, cells: Blocks, places: Floats) -> Floats:
    """Return the weight of the site at each place. Plain points need no search for that."""
    totals, sampled = preparation.totals_of(cells), {each.tobytes() for each in pilot.sites}
    are_alike = totals.squared_weight == totals.weight == totals.count == pilot.blocks.totals.count
    if are_alike and all(each.tobytes() in sampled for each in places):
        return np.ones(len(places))
    return pilot.measure_around("tune-sites", places, _site_weights)


def _site_weights(cloud: Cloud, places: Floats) -> Floats:
    return cloud.nearest_others(places, 1).own_weight


def _held_out(model: LikelihoodModel, cells: Blocks, places: Floats, weights: Floats) -> Table:
    return model.blend(cells, is_rough=True).held_out(places, weights)


def _fit(known: LikelihoodModel, cells: Blocks, rules: Table, places: Floats, own: Floats) -> Table:
    repeated, own = (np.repeat(each, len(rules), axis=0) for each in (places, own))
    fits = known.fitter(cells).by_rules(repeated, np.tile(rules, len(places)), own)
    return fits.reshape(len(places), -1)
