"""How a density that is defined on a manifold falls away from it."""

from typing import Any

import numpy as np

from distkde._math.jit import in_both


@in_both
def log_off_manifold(excess: Any, dim: int) -> Any:
    """At so many times the distance within which nearly all the points lie."""
    return -(dim + 1) * np.log(np.hypot(1.0, 2 * np.maximum(excess - 1, 0.0))) * 2
