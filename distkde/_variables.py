"""The variables of a result. A store keeps its own copy of the rows that it has."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Variable:
    name: str
    long_name: str
    unit: Literal["density", "length"] | None = None
    rescales_as: Literal["density", "stderr"] | None = None  # when points are added far away
    dtype: str = "float64"
    is_vector: bool = False  # one value for each coordinate

    @property
    def dimensions(self) -> tuple[str, ...]:
        return ("point", "axis") if self.is_vector else ("point",)


def _density(name: str, kind: str) -> Variable:
    return Variable(name, f"density, {kind}", "density", "density")


WEIGHT = Variable("weight", "weight")
VARIABLES = [
    _density("density", "boundary-corrected to second order"),
    _density("density_cut", "cut and normalised"),
    _density("density_corrected", "divided by the kernel's mass inside the boundary"),
    _density("density_standard", "uncorrected"),
    Variable("stderr", "standard error of density", "density", "stderr"),
    Variable("boundary_distance", "distance to the boundary", "length"),
    Variable("boundary_direction", "outward direction to the boundary", is_vector=True),
    Variable("inside", "whether the point is on the support", dtype="bool"),
    Variable("points", "coordinates", "length", is_vector=True),
]
