"""What tuning knows of its own choice."""

from typing import NamedTuple

from distkde._math.jit import Floats

_LARGE_ERROR = 0.35
# Below this error, it does no harm that the choice is poorly determined.
_NOTABLE_ERROR = 0.15
_FLAT = 1.1


class Verdict(NamedTuple):
    error: float  # relative, as estimated
    doubt: str = ""


def judge(errors: Floats, chosen: int) -> Verdict:
    """`errors` are estimated for ever more smoothing. A choice of the most is no fault."""
    error = float(errors[chosen])
    if error > _NOTABLE_ERROR and len(errors) > 3:
        if chosen == 0:
            return Verdict(error, "the density has finer detail than the points can show")
        if errors.max() < _FLAT * errors.min():
            return Verdict(error, "all amounts of smoothing look about as bad")
    return Verdict(error, "the points are too few for their detail" * (error > _LARGE_ERROR))
