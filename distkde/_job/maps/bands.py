"""Which bands a map has, and their values in a tile."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import exprel

from distkde._job.maps.raster import COUNT, DENSITY, STDERR
from distkde._math.jit import Floats


@dataclass(frozen=True)
class Content:
    by: str | None
    groups: dict[str, int]  # the points that have each value of that column
    has_counts: bool

    def units(self, of_density: str) -> dict[str, str]:
        """Return the unit of each band, by its name."""
        endings = self._endings or [""]
        units = {f"density{each}": of_density for each in endings}
        if not self.groups:
            units["stderr"] = of_density
        if len(self.groups) == 2:
            units |= {"log_ratio": "1", "log_ratio_stderr": "1"}
        return units | {f"count{each}": "points per cell" for each in endings if self.has_counts}

    @property
    def _endings(self) -> list[str]:
        """Return the endings of the groups' bands, in letters that every format takes in a name."""
        plain = ["_" + re.sub(r"[^\w.+-]+", "_", each).strip("_")[:40] for each in self.groups]
        if len({each.casefold() for each in plain}) == len(plain):
            return plain
        return [f"_{number}{each}" for number, each in enumerate(plain, 1)]

    @property
    def attributes(self) -> dict[str, Any]:
        if not (values := list(self.groups)):
            return {}
        about = {"by": self.by, "values": values, "points_by_value": list(self.groups.values())}
        return about | ({"ratio_of": f"{values[1]} over {values[0]}"} if len(values) == 2 else {})

    def values(self, per_area: float, layers: Sequence[Floats]) -> np.ndarray:
        """Return the whole density and then the bands, from the layers of all and each group."""
        whole, *groups = layers
        for each in layers:
            each[:COUNT] *= per_area
        shown = _with_zeros(layers)[1:] if groups else [whole]
        bands = [each[DENSITY] for each in shown] + [whole[STDERR]] * (not groups)
        if len(groups) == 2:
            bands += _log_ratio(*groups)
        bands += [each[COUNT] for each in shown] * self.has_counts
        return np.array([whole[DENSITY], *bands], np.float32)


def _with_zeros(layers: Sequence[Floats]) -> list[Floats]:
    """Return the layers with the density 0 where one group has no points and others have."""
    has_data = ~np.isnan(layers).all(axis=0)
    return [np.where(has_data, np.nan_to_num(each), np.nan) for each in layers]


def _log_ratio(first: Floats, second: Floats) -> list[Floats]:
    """Return the log of the second density over the first, and its standard error.

    No point is in both. It is NaN where either has no density. The delta method is too sure where
    a group has hardly any points, so the ratio is no surer than the difference (Miettinen, 1976).
    """
    is_known = (first[DENSITY] > 0) & (second[DENSITY] > 0)
    first, second = (np.where(is_known, each, np.nan) for each in (first, second))
    ratio = np.log(second[DENSITY]) - np.log(first[DENSITY])
    by_delta = np.hypot(first[STDERR] / first[DENSITY], second[STDERR] / second[DENSITY])
    logarithmic_mean = np.maximum(first[DENSITY], second[DENSITY]) * exprel(-abs(ratio))
    return [ratio, np.maximum(by_delta, np.hypot(first[STDERR], second[STDERR]) / logarithmic_mean)]
