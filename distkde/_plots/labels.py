"""What the attributes of a result or a model give a picture to say."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes

from distkde._io.readers.axis_names import are_numbered, place_among
from distkde._math.jit import Floats
from distkde._times import TIME_UNITS
from distkde._variables import BY_ESTIMATOR

_TABLE_SIDES = (4, 5)  # These are the height and the width of a table's picture.
_POWERS = {1: "", 2: "²", 3: "³"}
_MEASURES = {1: "length", 2: "area", 3: "volume"}


def is_density(name: str) -> bool:
    return name.startswith("density") or name == "stderr"


class Labels:
    def __init__(self, attrs: dict[str, Any], names: Sequence[str]) -> None:
        self.attrs, self.names = attrs, names  # These variables are shown.
        self.unit = attrs.get("length_unit")

    @property
    def is_table(self) -> bool:
        """Return whether the first two columns share no unit, even after dividing by a scale."""
        attrs, names = self.attrs, self.attrs.get("columns", [])
        is_place = attrs.get("lonlat") or {0, 1} <= set(place_among(names, "crs" in attrs))
        return not is_place and ("warps" in attrs or bool(names and not are_numbered(names)))

    @property
    def units(self) -> Floats | None:
        """Return the lengths that are drawn alike across and upward. A table has none."""
        return None if self.is_table else np.resize(self.attrs.get("scale", 1), 2)

    def aspect_of(self, extent: Floats) -> float:
        """Return the drawn length of a unit upward, over that of one across."""
        across, upward = np.ptp(extent, axis=0) * _TABLE_SIDES if self.units is None else self.units
        return float(across / upward)

    def show_times(self, ax: Axes) -> None:
        """Write dates along each axis that shows instants."""
        for drawn, unit in zip(
            (ax.xaxis, ax.yaxis), self.attrs.get("time_units", ()), strict=False
        ):
            if unit == TIME_UNITS["M"]:
                low, high = np.array(drawn.get_view_interval()) / dates.SEC_PER_DAY
                locator = dates.AutoDateLocator(minticks=3, maxticks=7)
                ticks = locator.tick_values(*dates.num2date([low, high]))
                days = np.array([each for each in ticks if low <= each <= high])
                words = dates.ConciseDateFormatter(locator)
                drawn.set_ticks(days * dates.SEC_PER_DAY, words.format_ticks(days))
                note = f"{words.get_offset()} UTC".strip()
                drawn.set_label_text(f"{drawn.get_label_text()} ({note})")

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
        if "time_units" in self.attrs:
            place = "km² and " if self.attrs["lonlat"] else "unit and " * (dim > 1)
            return 1.0, f"density (per {place}second)"
        return 1.0, f"density (per unit {_MEASURES.get(dim, 'volume')})"
