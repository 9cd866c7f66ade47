"""The settings that define an estimate, and the constants that follow from them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

from scipy.special import gammainccinv

from distkde._errors import InputError

# exp(-u²) leaves the range of float64 just past this.
_LARGEST_SQUARED_RADIUS = 700.0
# And that of float32 just past this.
_LARGEST_IN_SINGLES = 70.0
# In bandwidths.
CELL_DIAMETER = 0.55
# From so many bandwidths on, the wide kernel is so faint that cells may grow with their distance.
FAINT, _FAINT_IF_NARROW = 2.5, 1.5
_MOST_MOMENTS = 2**21  # in one batch of queries


class Scales(NamedTuple):
    """What compiled loops need of a kernel. Lengths are in the units of the points."""

    bandwidth: float
    decay: float  # the kernel is 2 ** (decay * squared distance)
    wide_decay: float
    reach2: float
    wide_reach2: float
    ratio: float
    cell: float  # the diameter of one close by
    faint: float = FAINT  # in bandwidths


@dataclass(frozen=True)
class Kernel:
    bandwidth: float
    dim: int
    ratio: float = 2.0
    tangent: bool = True
    tol: float = 1e-6
    method: str = "exact"
    fineness: float = 1.0  # Its cells are so many times smaller than usual.

    # If not, `density` is `density_cut`, and the wide kernel is summed no further than the narrow.
    extrapolates: ClassVar[bool] = True

    @property
    def is_fast(self) -> bool:
        return self.method == "fast"

    @cached_property
    def radius(self) -> float:
        """Return where the kernel is truncated, in bandwidths."""
        return math.sqrt(gammainccinv(self.dim / 2, self.tol))

    @property
    def reach(self) -> float:
        """Return the distance beyond which a point has no effect on a query."""
        return math.sqrt(self.scales.wide_reach2)

    @property
    def volume(self) -> float:
        """Return the kernel's integral over the manifold."""
        return (math.sqrt(math.pi) * self.bandwidth) ** self.dim

    @property
    def cell_diameter(self) -> float:
        return CELL_DIAMETER * self.bandwidth / self.fineness

    @cached_property
    def scales(self) -> Scales:
        return self._scales(self.bandwidth, _LARGEST_SQUARED_RADIUS)

    @cached_property
    def unit_scales(self) -> Scales:
        """Return the scales in bandwidths, for single precision."""
        return self._scales(1.0, _LARGEST_IN_SINGLES)

    def _scales(self, bandwidth: float, most: float) -> Scales:
        decay = -math.log2(math.e) / bandwidth**2
        reach2, widening = min(self.radius**2, most) * bandwidth**2, self.ratio**2
        cell = self.cell_diameter / self.bandwidth * bandwidth
        wide2, faint = (
            (reach2 * widening, FAINT) if self.extrapolates else (reach2, _FAINT_IF_NARROW)
        )
        return Scales(bandwidth, decay, decay / widening, reach2, wide2, self.ratio, cell, faint)

    def check_volume(self) -> None:
        if abs(self.dim * math.log10(math.sqrt(math.pi) * self.bandwidth)) > 250:
            raise InputError(
                f"densities for bandwidth {self.bandwidth:g} in {self.dim} dimensions are beyond "
                "the range of float64; rescale the points"
            )

    def projects(self, ambient_dim: int) -> bool:
        return self.tangent and self.dim < ambient_dim

    def moment_count(self, ambient_dim: int) -> int:
        """Return the number of sums in the first pass:

        S0, S1 and, for the tangent projection, S2.
        """
        return 1 + ambient_dim + (ambient_dim**2 if self.projects(ambient_dim) else 0)

    def batch_size(self, ambient_dim: int) -> int:
        return max(1, _MOST_MOMENTS // self.moment_count(ambient_dim))
