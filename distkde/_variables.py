"""The variables of a result, one row each. A store keeps its own copy of the rows that it has."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from distkde._errors import InputError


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

    @property
    def fill_value(self) -> Any:
        """Return its value in a row that holds no point."""
        return False if self.dtype == "bool" else np.nan

    def rescaled(self, values: Any, factors: dict[str, Any]) -> Any:
        if self.rescales_as == "log":
            return values + np.log(factors["density"])
        return values * factors[self.rescales_as] if self.rescales_as else values

    def checked(self, values: Any, are_points: bool) -> Any:
        """Return the values if they fit its type. Away from the points, they may be too small."""
        if self.dtype == "float32" and self.unit:
            top, limits = np.fmax.reduce(values, initial=0), np.finfo(np.float32)
            if top > limits.max or (are_points and 0 < top < 1e3 * limits.tiny):
                raise InputError(
                    f"{self.name} reaches {top:.1e}, which is beyond the range of float32. Leave "
                    "out dtype, or rescale the points."
                )
        return values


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
BY_ESTIMATOR["boundary"] = [each for each in BY_ESTIMATOR["paper"] if "boundary_" in each.name]
OF_SITES = ("volume", "on_edge")
# Of the query itself. They keep full precision, since a store may have no other copy.
POINTS = Variable("points", "coordinates", "length", is_vector=True)
WEIGHT = Variable("weight", "weight")


def selected(given: Sequence[Variable], names: Sequence[str] | None, dtype: str) -> list[Variable]:
    """Return those of the `given` variables that are asked for, in that precision."""
    known = list(dict.fromkeys(each.name for each in given))
    if missing := next((name for name in names or () if name not in known), None):
        why = "there is no such variable"
        if missing in OF_SITES and "log_density" in known:
            why = "it exists only at the points themselves, with support='found'"
        elif missing in known_names():
            why = "it needs the likelihood estimator"
        raise InputError(f"variables names {missing!r}, but {why}. Choose from {', '.join(known)}.")
    return [
        replace(each, dtype=dtype) if each.dtype == "float64" else each
        for each in given
        if names is None or each.name in names
    ]


def known_names() -> set[str]:
    return {each.name for group in (*BY_ESTIMATOR.values(), [POINTS, WEIGHT]) for each in group}
