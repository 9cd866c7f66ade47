"""The declaration of the paper's estimator."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from distkde._log import warn
from distkde._math.estimator import IS_ISOLATED, Estimator, Forecast, Pass, Queries, Values
from distkde._math.jit import Floats
from distkde._math.paper import boundary, costs, passes, preparation, shortcuts, strays, tuning
from distkde._math.paper.kernel import Kernel
from distkde._math.spatial.blocks import Blocks, Preparation
from distkde._math.spatial.tree import WEIGHT, Tree
from distkde._settings import AUTO, Settings

if TYPE_CHECKING:
    from distkde._math.selection.pilot import Pilot

# Effective points in a kernel, other than the query itself.
_FEWEST_NEIGHBOURS = 2.0
_ENOUGH_NEIGHBOURS = 30
_MOST_MOMENTS = 2**21


@dataclass(frozen=True)
class Paper(Kernel, Estimator):
    name = "paper"
    passes = (
        Pass("kernel-sums", passes.kernel_sums, "boundary", passes.find_boundary),
        Pass("cut-sums", passes.cut_sums, "extrapolate", passes.extrapolate),
    )

    @classmethod
    def choose(cls, settings: Settings, pilot: "Pilot", queries: int) -> Self:
        chosen = cls.at_unit_bandwidth(settings, pilot.dimension(settings.dim))
        if (bandwidth := settings.bandwidth) == "scaling":
            bandwidth = pilot.scaling.plateau(chosen.dim).bandwidth
        elif bandwidth == AUTO:
            bandwidth = tuning.risk_curve(chosen, pilot).bandwidth
        chosen = replace(chosen, bandwidth=bandwidth)
        chosen.check_volume()
        points, sample = pilot.whole.totals.count, pilot.whole_sample
        method = costs.choose_method(settings.method, chosen, sample, points, queries)
        return replace(chosen, method=method)

    @classmethod
    def at_unit_bandwidth(cls, settings: Settings, dim: int) -> Self:
        return cls(1.0, dim, settings.ratio, settings.tangent, settings.tol)

    @classmethod
    def given(cls, settings: Settings) -> Self | None:
        if settings.method != "exact" or isinstance(settings.bandwidth, str):
            return None
        least = cls.at_unit_bandwidth(settings, 1 if settings.dim == AUTO else settings.dim)
        return replace(least, bandwidth=settings.bandwidth)

    def values(self, queries: Queries, state: boundary.Results, references: Blocks) -> Values:
        counts_itself = queries.are_points and not queries.leave_one_out
        own = counts_itself * queries.records[:, WEIGHT]
        least = own + _FEWEST_NEIGHBOURS * references.totals.typical_weight
        return boundary.by_name(state, self) | {
            IS_ISOLATED: state.columns[:, boundary.STANDARD] < least
        }

    def forecast(self, sample: Floats, points: int, queries: int) -> Forecast:
        return costs.forecast(self, sample, points, queries)

    @property
    def cells_identity(self) -> tuple[float] | None:
        return (self.bandwidth,) if self.is_fast else None

    def prepare(self, points: Blocks, stage: Preparation) -> Blocks:
        return preparation.prepare(points, self.bandwidth, stage)

    def batch_size(self, ambient_dim: int) -> int:
        return max(1, _MOST_MOMENTS // self.moment_count(ambient_dim))

    def evaluate(self, block: Tree, queries: Queries, references: Blocks) -> Values:
        return self.values(
            queries, shortcuts.evaluate(self, block, queries, references), references
        )

    def refined(
        self, values: Values, queries: Queries, references: Blocks, points: Callable[[], Blocks]
    ) -> Values:
        sums = np.where(values["inside"], values["density_standard"] * self.volume, np.inf)
        if self.is_fast and len(rows := strays.find(self, queries, sums, references)):
            own = queries.take(rows)
            better = strays.evaluate(_Finer(**asdict(self)), own, points())
            for name, array in self.values(own, boundary.Results(better), references).items():
                values[name][rows] = array
        return values

    def warn_of_isolation(self, pilot: "Pilot") -> None:
        if pilot.extent and pilot.scaling.neighbours_at(self.bandwidth) < _FEWEST_NEIGHBOURS:
            better = pilot.scaling.bandwidth_for(_ENOUGH_NEIGHBOURS)
            remedy = f"try bandwidth {better:.2g}, or 'auto'"
            warn(
                f"most neighbourhoods hold almost no points at bandwidth {self.bandwidth:.3g}, so "
                "the result is noise; "
                + (remedy if better > self.bandwidth else "there are too few points")
            )


@dataclass(frozen=True)
class _Finer(Paper):
    fineness: float = 1.0

    @property
    def cell_diameter(self) -> float:
        return super().cell_diameter / self.fineness
