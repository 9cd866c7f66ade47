"""What the attributes of a result or a model give a picture to say."""

import re
from collections.abc import Sequence
from typing import Any

from distkde._variables import BY_ESTIMATOR

_POWERS = {1: "", 2: "²", 3: "³"}
_MEASURES = {1: "length", 2: "area", 3: "volume"}


def is_density(name: str) -> bool:
    return name.startswith("density") or name == "stderr"


class Labels:
    def __init__(self, attrs: dict[str, Any], names: Sequence[str]) -> None:
        self.attrs, self.names = attrs, names  # These variables are shown.
        self.unit = attrs.get("length_unit")

    def describe(self) -> str:
        """Return a subtitle, with the smoothing of the estimators whose variables are shown."""
        attrs = self.attrs
        unit = "(scaled)" if "scale" in attrs else self.unit or ""
        own = {each.name for each in BY_ESTIMATOR["likelihood"] if "neighbours" in attrs}
        parts = [f"{attrs['n_points']:,} points"]
        if set(self.names) - own:
            parts.append(f"bandwidth {attrs['bandwidth']:.3g} {unit}".strip())
        if set(self.names) & own:
            parts.append(f"{attrs['neighbours']:,.0f} neighbours")
        return ", ".join(parts)

    def axis_name(self, axis: int) -> str:
        is_named = not self.attrs.get("lonlat") and self.attrs.get("columns")
        names = self.attrs["columns"] if is_named else "xyz"
        has_unit = re.search(rf"[(\[_ ]{re.escape(self.unit or '')}[)\]]?$", names[axis])
        return (names[axis] if has_unit else self.with_unit(names[axis])).replace("$", r"\$")

    @property
    def plane_names(self) -> list[str]:
        if self.attrs.get("lonlat"):
            return ["longitude (°)", "latitude (°)"]
        return [self.axis_name(0), self.axis_name(1)]

    def with_inner_unit(self, label: str) -> str:
        return f"{label} (scaled)" if "scale" in self.attrs else self.with_unit(label)

    def with_unit(self, label: str) -> str:
        return f"{label} ({self.unit})" if self.unit else label

    def scale_of(self, name: str) -> tuple[float, str]:
        """Return a variable's factor and label. In a known unit, densities are points per unit."""
        dim = self.attrs["dim"]
        power = _POWERS.get(dim, f"^{dim}")
        others = {
            "log_density": "log of the density",
            "local_bandwidth": self.with_inner_unit("bandwidth"),
            "volume": _MEASURES.get(dim, "") + (f" ({self.unit}{power})" if self.unit else ""),
            "on_edge": "share of points on the edge",
        }
        if name in others:
            return 1.0, others[name]
        if self.unit:
            return self.attrs["total_weight"], f"points per {self.unit}{power}"
        return 1.0, f"density (per unit {_MEASURES.get(dim, 'volume')})"
