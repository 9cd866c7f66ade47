"""What tuning knows of its own choice."""

from typing import NamedTuple

from distkde._math.jit import Floats
from distkde._math.selection import thresholds
from distkde._math.selection.mass import Mass


class Verdict(NamedTuple):
    error: float  # relative, as estimated
    doubt: str = ""


class Audit(NamedTuple):
    """What was measured of the final estimate."""

    mass: Mass | None  # as a share, if it can be measured
    misfit_share: float | None = None  # if the counts were checked
    narrowed_share: float | None = None
    slack: float = thresholds.NOTABLE_MASS  # how far from 1 the mass may be without a warning

    @property
    def attributes(self) -> dict[str, float]:
        """Further digits would be noise, and would depend on the order of the sums."""
        measured = self._asdict() | {"mass": self.mass and self.mass.value, "slack": None}
        return {name: round(value, 5) for name, value in measured.items() if value is not None}


def judge(errors: Floats, chosen: int) -> Verdict:
    """`errors` are estimated for ever more smoothing. A choice of the most is no fault."""
    error = float(errors[chosen])
    if error > thresholds.NOTABLE_ERROR and len(errors) > 3:
        if chosen == 0:
            return Verdict(error, "the density has finer detail than the points can show")
        if errors.max() < thresholds.INDIFFERENCE * errors.min():
            return Verdict(error, "all amounts of smoothing look about as bad")
    if error > thresholds.LARGE_ERROR:
        return Verdict(error, "the points are too few for their detail")
    return Verdict(error)
