"""The coordinates in which a cloud is round: along its flat, and in units of its spread."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from distkde._math import thresholds
from distkde._math.jit import Floats
from distkde._math.measuring.whitening import central_moments

_COMPARED, _ROUNDING = 2048, 1e-6


class Frame(NamedTuple):
    centre: Floats
    axes: Floats  # a row for each; a step of one along it is this vector
    thickness: float = 0.0  # the distance from the flat within which nearly all points lie

    def inward(self, places: Floats) -> Floats:
        return (places - self.centre) @ np.linalg.pinv(self.axes, rcond=0)

    def outward(self, whitened: Floats) -> Floats:
        return self.centre + whitened @ self.axes

    def offsets(self, places: Floats) -> Floats:
        """Return the offsets of the places from the flat."""
        return places - self.outward(self.inward(places))

    @property
    def log_volume(self) -> float:
        """Return the log of the volume that a unit cube of the frame has."""
        return float(np.log(np.linalg.svd(self.axes, compute_uv=False)).sum())


def frame_of(places: Floats, weights: Floats, dim: int) -> Frame | None:
    """Return the frame of the places, or None unless they fill a flat of `dim` but for noise."""
    centre, spread = central_moments(places, weights)
    units = np.ones(len(centre))
    if dim == len(centre):  # so that columns of unlike units keep their digits
        units = np.sqrt(np.diag(spread)) + 1e-300
    variances, axes = np.linalg.eigh(spread / units / units[:, None])
    if not variances[-dim] > thresholds.LEAST_VARIANCE * variances[-1]:
        return None
    variances, axes = variances[-dim:], axes[:, -dim:]
    if dim == len(centre):  # the symmetric root, which does not turn with noise
        return Frame(centre, (axes * np.sqrt(variances)) @ axes.T * units)
    axes *= np.sign(axes[abs(axes).argmax(axis=0), np.arange(dim)])
    frame = Frame(centre, (axes * np.sqrt(variances)).T)
    some = places[:: -(-len(places) // _COMPARED)]
    whitened, offsets = frame.inward(some), frame.offsets(some)
    # Near in all of space: along the flat alone, the two halves of a sphere would pass for noise.
    spaced = np.c_[whitened, offsets / math.sqrt(variances[0])]
    neighbours = cKDTree(spaced).query(spaced, [2])[1][:, 0]
    thickness, noise = (
        float(np.quantile(np.square(each).sum(axis=1), 0.9))
        for each in (offsets, (offsets - offsets[neighbours]) / 2**0.5)
    )
    least = _ROUNDING**2 * variances[-1]
    if thickness > max(thresholds.BENT * noise, least):
        return None
    farthest = np.quantile(np.square(offsets).sum(axis=1), 0.99, method="higher")
    return frame._replace(thickness=float(max(farthest, least)) ** 0.5)
