"""The declaration of the paper's estimator."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from distkde._log import log, warn
from distkde._math import thresholds
from distkde._math.estimator import IS_ISOLATED, Forecast, Queries, Values
from distkde._math.jit import Floats
from distkde._math.measuring.mass import Audit
from distkde._math.measuring.pilot import Pilot
from distkde._math.paper import (
    audit,
    boundary,
    costs,
    passes,
    preparation,
    shortcuts,
    strays,
    tuning,
)
from distkde._math.paper.kernel import Kernel
from distkde._math.paper.risk import Risk
from distkde._math.passes import SumsInPasses
from distkde._math.spatial.blocks import Blocks, Preparation
from distkde._math.spatial.tree import WEIGHT, Tree
from distkde._settings import AUTO, Settings
from distkde._variables import BY_ESTIMATOR

_ENOUGH_NEIGHBOURS = 30  # in a kernel of the bandwidth that a warning proposes
# Beside the default its variables serve for comparison, and may err by a small part of their noise.
_FINENESS_BESIDE_ANOTHER = 0.7


def _is_asked(settings: Settings) -> bool:
    return settings.estimator == Paper.name or bool(settings.paper_options)


def is_left_untuned(settings: Settings) -> bool:
    """Return whether its bandwidth need not be tuned, as none of its variables is wanted."""
    own = {each.name for each in BY_ESTIMATOR["likelihood"] + BY_ESTIMATOR["boundary"]}
    return not _is_asked(settings) and own.issuperset(settings.variables or ["all"])


@dataclass(frozen=True)
class Paper(Kernel, SumsInPasses):
    name = "paper"
    passes = passes.PASSES

    @classmethod
    def choose(cls, settings: Settings, pilot: Pilot, queries: int) -> Self:
        chosen = cls.at_unit_bandwidth(settings, pilot.dimension(settings.dim))
        bandwidth = settings.bandwidth
        if bandwidth == "scaling" or (bandwidth == AUTO and is_left_untuned(settings)):
            bandwidth = pilot.scaling.plateau(chosen.dim).bandwidth
        elif bandwidth == AUTO:
            bandwidth = chosen.risk_curve(pilot).bandwidth
        chosen = replace(chosen, bandwidth=bandwidth)
        chosen.check_volume()
        return chosen.followed(settings, pilot, pilot.whole, queries)

    def followed(self, settings: Settings, pilot: Pilot, added: Blocks, queries: int) -> Self:
        points, sample = pilot.whole.totals.count, pilot.whole_sample
        method = costs.choose_method(settings.method, self, sample, points, queries)
        return replace(self, method=method)

    def audit(self, pilot: Pilot) -> Audit | None:
        return audit.audit(self, pilot)

    @classmethod
    def at_unit_bandwidth(cls, settings: Settings, dim: int) -> Self:
        fineness = 1.0 if _is_asked(settings) else _FINENESS_BESIDE_ANOTHER
        return cls(1.0, dim, settings.ratio, settings.tangent, settings.tol, fineness=fineness)

    @classmethod
    def given(cls, settings: Settings) -> Self | None:
        """Return a stand-in for forecasts, if the settings alone say enough."""
        if settings.method != "exact" or isinstance(settings.bandwidth, str):
            return None
        least = cls.at_unit_bandwidth(settings, 1 if settings.dim == AUTO else settings.dim)
        return replace(least, bandwidth=settings.bandwidth)

    def risk_curve(self, pilot: Pilot) -> Risk:
        found = tuning.risk_curve(self, pilot)
        pilot.errors[self.name] = float(np.hypot(found.noise, found.bias).min())
        log.info("Bandwidth: %.4g", found.bandwidth)
        return found

    @property
    def attributes(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if name != "fineness"}

    @property
    def typical_bandwidth(self) -> float:
        return self.bandwidth

    def values(self, queries: Queries, state: boundary.Results, references: Blocks) -> Values:
        counts_itself = queries.are_points and not queries.leave_one_out
        own = queries.records[:, WEIGHT] if counts_itself else 0.0
        least = own + thresholds.FEWEST_SITES * references.totals.typical_weight
        is_isolated = state.columns[:, boundary.STANDARD] < least
        return boundary.by_name(state, self) | {IS_ISOLATED: is_isolated}

    def forecast(self, sample: Floats, points: int, queries: int) -> Forecast:
        return costs.forecast(self, sample, points, queries)

    @property
    def cells_identity(self) -> tuple[float] | None:
        return (self.bandwidth / self.fineness,) if self.is_fast else None

    def prepare(self, points: Blocks, stage: Preparation) -> Blocks:
        return preparation.prepare(points, self.cell_diameter, stage)

    def evaluate(self, block: Tree, queries: Queries, references: Blocks) -> Values:
        results = shortcuts.evaluate(self, block, queries, references)
        return self.values(queries, results, references)

    def refined(
        self, values: Values, queries: Queries, references: Blocks, points: Callable[[], Blocks]
    ) -> Values:
        sums = np.where(values["inside"], values["density_standard"] * self.volume, np.inf)
        if self.is_fast and len(rows := strays.find(self, queries, sums, references)):
            own = queries.take(rows)
            better = strays.evaluate(self, own, points())
            for name, array in self.values(own, boundary.Results(better), references).items():
                values[name][rows] = array
        return values

    def warn_of_isolation(self, pilot: Pilot) -> None:
        fewest = thresholds.FEWEST_SITES
        if pilot.extent and pilot.scaling.neighbours_at(self.bandwidth) < fewest:
            better = pilot.scaling.bandwidth_for(_ENOUGH_NEIGHBOURS)
            remedy = f"try bandwidth {better:.2g}, or 'auto'"
            warn(
                f"most neighbourhoods hold almost no points at bandwidth {self.bandwidth:.3g}, so "
                "the result is noise; "
                + (remedy if better > self.bandwidth else "there are too few points")
            )


@dataclass(frozen=True)
class PaperBeside(Paper):
    """Beside another estimator, which gives `density`, the paper's needs no wide kernel."""

    extrapolates = False
