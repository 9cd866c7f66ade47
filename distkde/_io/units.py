"""Units of length, as a result's attribute `length_unit` spells them."""

import math
import re

_METRES = {"m": 1.0, "ft": 0.3048, "yd": 0.9144, "km": 1000.0, "cm": 0.01, "mm": 0.001}
_SAME_LABEL = 1e-4  # every survey's foot is a foot to a density


def unit_label(metres: float) -> str:
    for label, size in _METRES.items():
        if math.isclose(metres, size, rel_tol=_SAME_LABEL):
            return label
    return f"({metres:.6g} m)"


def as_metres(text: str) -> float | None:
    """Return the length that a text such as "100m" or "2.5 km" gives, if it is one."""
    match = re.fullmatch(rf"(\d+\.?\d*|\.\d+) *({'|'.join(_METRES)})", text.strip())
    return float(match[1]) * _METRES[match[2]] if match else None


def metres_in(label: str) -> float:
    return _METRES.get(label) or float(label.strip("( m)"))
