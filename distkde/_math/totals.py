"""A cloud's total weight, and how results follow it when the cloud changes."""

from dataclasses import dataclass

import numpy as np

from distkde._math.jit import Floats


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
        """Return the weight by which a sum of weights is divided to give effective points."""
        return self.squared_weight / self.weight

    def factors(self, left_out: Floats | float = 0.0) -> dict[str, Floats]:
        """Return what multiplies an estimator's values, by `Variable.rescales_as`."""
        weight = np.asarray(self.weight - left_out)
        # With nothing else in the cloud the sums are 0, and any finite factor serves.
        density = 1 / np.where(weight > 0, weight, 1.0)
        return {"density": density, "stderr": np.sqrt(density * self.typical_weight / self.weight)}
