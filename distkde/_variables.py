"""The variables of a result, one row each. A store keeps its own copy of the rows that it has."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np


@dataclass(frozen=True)
class Variable:
    name: str
    long_name: str
    unit: Literal["density", "length", "volume"] | None = None
    rescales_as: Literal["density", "stderr", "log"] | None = None  # see `Totals.factors`
    dtype: str = "float64"
    is_vector: bool = False  # one value for each coordinate

    @property
    def dimensions(self) -> tuple[str, ...]:
        return ("point", "axis") if self.is_vector else ("point",)

    def rescaled(self, values: Any, factors: dict[str, Any]) -> Any:
        if self.rescales_as == "log":
            return values + np.log(factors["density"])
        return values * factors[self.rescales_as] if self.rescales_as else values


def _density(name: str, kind: str) -> Variable:
    return Variable(name, f"density, {kind}", "density", "density")


BY_ESTIMATOR = {
    "paper": [
        _density("density", "boundary-corrected to second order"),
        _density("density_cut", "cut and normalised"),
        _density("density_corrected", "divided by the kernel's mass inside the boundary"),
        _density("density_standard", "uncorrected"),
        Variable("stderr", "standard error of density", "density", "stderr"),
        Variable("boundary_distance", "distance to the boundary", "length"),
        Variable("boundary_direction", "outward direction to the boundary", is_vector=True),
        Variable("inside", "whether the point is on the support", dtype="bool"),
    ],
    "likelihood": [
        _density("density", "by local likelihood"),
        Variable("stderr", "standard error of density", "density", "density"),
        Variable("inside", "whether the point is on the support", dtype="bool"),
        Variable("log_density", "log of density, continued off the support", rescales_as="log"),
        Variable("local_bandwidth", "bandwidth of the local fit", "length"),
        Variable("volume", "length, area or volume that the point stands for", "volume"),
        Variable("on_edge", "whether the support ends at the point", dtype="bool"),
    ],
}
# Of the query itself.
POINTS = Variable("points", "coordinates", "length", is_vector=True)
WEIGHT = Variable("weight", "weight")


def known_names() -> set[str]:
    return {each.name for group in (*BY_ESTIMATOR.values(), [POINTS, WEIGHT]) for each in group}
