"""Turning unnormalised results into densities, and rescaling them when the cloud changes."""

from dataclasses import dataclass

import numpy as np

from distkde._math.jit import Floats, jit
from distkde._math.paper.boundary import STDERR
from distkde._math.paper.kernel import Kernel
from distkde._math.tree import WEIGHT


@dataclass(frozen=True)
class Totals:
    count: int = 0
    weight: float = 0.0
    squared_weight: float = 0.0

    @classmethod
    def of(cls, weights: Floats) -> "Totals":
        return cls(len(weights), float(weights.sum()), float(np.square(weights).sum()))

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(
            self.count + other.count,
            self.weight + other.weight,
            self.squared_weight + other.squared_weight,
        )

    @property
    def typical_weight(self) -> float:
        """A sum of weights divided by this is an effective number of points."""
        return self.squared_weight / self.weight

    def factors(self, kernel: Kernel, own_weights: Floats | float) -> tuple[Floats, Floats]:
        """What multiplies the unnormalised densities, and what the standard error."""
        weight = np.asarray(self.weight - own_weights if kernel.leave_one_out else self.weight)
        # With nothing else in the cloud the sums are 0, and any finite factor serves.
        density = 1 / (np.where(weight > 0, weight, 1.0) * kernel.volume)
        return density, np.sqrt(density) * np.sqrt(
            self.typical_weight / self.weight / kernel.volume
        )

    def tabulate(self, results: Floats, records: Floats, kernel: Kernel) -> Floats:
        """Rows of normalised results, each followed by its record."""
        density, stderr = (
            np.broadcast_to(each, len(records)) for each in self.factors(kernel, records[:, WEIGHT])
        )
        table = np.empty((len(records), results.shape[1] + records.shape[1]))
        _tabulate(results, records, density, stderr, table)
        return table


@jit
def _tabulate(
    results: Floats, records: Floats, density: Floats, stderr: Floats, table: Floats
) -> None:
    width = results.shape[1]
    for row in range(len(table)):
        for column in range(width):
            factor = density[row] if column < STDERR else stderr[row] if column == STDERR else 1.0
            table[row, column] = results[row, column] * factor
        for column in range(records.shape[1]):
            table[row, width + column] = records[row, column]
