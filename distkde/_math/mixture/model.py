"""A fitted mixture: its values, their variance, and how it ends beyond the points."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from distkde._math import thresholds
from distkde._math.jit import Bools, Floats
from distkde._math.mixture.frame import Frame
from distkde._math.mixture.hull import steps_to_hull
from distkde._math.mixture.quadratics import Normals, features_of, log_cauchy, to_shares
from distkde._math.spatial.cloud import Cloud
from distkde._math.spatial.tangent import log_off_manifold

_BATCH_VALUES, _FAR = 2**19, 1e9
_WIDE_SHARE, _WIDENING = 0.15, 2.5  # of the dummies, and of their covariance


class Fade(NamedTuple):
    """At a gap beyond the hull, the density falls by exp(−rate · gap^power · intensity^slope).

    The intensity is that on the hull: where few points are to be expected, a gap says little.
    """

    log_rate: float
    power: float
    slope: float

    def log_at(self, gaps: Floats, log_intensity: Floats) -> Floats:
        powers = self.log_rate + self.power * np.log(gaps + 1e-300) + self.slope * log_intensity
        return np.where(gaps > 0, -np.exp(np.minimum(powers, 100)), 0)


class Fits(NamedTuple):
    log_density: Floats  # of weight per unit volume
    variance: Floats  # of that log
    bandwidth: Floats  # of the kernel that is as wide as the components there
    falloff: Floats  # the part of the log that is due to lying beyond the hull, or off the flat
    is_inside: Bools


@dataclass(frozen=True)
class Mixture:
    frame: Frame
    coefficients: Floats  # of the log of the draws per unit volume of the frame
    normals: Normals  # the components' moments, and the draws that determine them
    strays: float  # see `Plain`
    draw_weight: float
    fade: Fade | None = None  # if it has an edge

    @property
    def document(self) -> dict[str, Any]:
        """Return it as it is stored. The names are part of the format."""
        arrays = self.frame._asdict() | self.normals._asdict() | {"coefficients": self.coefficients}
        numbers = {"strays": self.strays, "draw_weight": self.draw_weight, "fade": self.fade}
        return {name: np.asarray(each).tolist() for name, each in (arrays | numbers).items()}

    @classmethod
    def parse(cls, stored: dict[str, Any]) -> Self:
        return cls(
            Frame(np.array(stored["centre"]), np.array(stored["axes"]), stored["thickness"]),
            np.array(stored["coefficients"]),
            Normals._make(np.array(stored[name]) for name in Normals._fields),
            stored["strays"],
            stored["draw_weight"],
            stored["fade"] and Fade(*stored["fade"]),
        )

    @property
    def dim(self) -> int:
        return len(self.frame.axes)

    @property
    def noise(self) -> float:
        """Return the mean relative error that it has even if the law is such a mixture."""
        variance = self.coefficients.size / self.normals.counts.sum()
        return thresholds.MEAN_ABSOLUTE_Z * math.sqrt(variance)

    @property
    def log_unit(self) -> float:
        """Return the log of the factor from draws per volume of the frame to weight per volume."""
        return math.log(self.draw_weight) - self.frame.log_volume

    def dummies(self, count: int, seed: int) -> Floats:
        """Return places in the frame that lie about as the points do, but with wider tails."""
        return self._law_of_dummies(count).draw(count, seed)

    def log_dummies(self, count: int, whitened: Floats) -> Floats:
        """Return the log of the number of dummies per unit volume."""
        return log_intensity(self._law_of_dummies(count).coefficients(), whitened)

    def _law_of_dummies(self, count: int) -> Normals:
        counts, means, covariances = self.normals
        shares = np.outer([1 - _WIDE_SHARE, _WIDE_SHARE], counts / counts.sum()).ravel()
        covariances = np.r_[covariances, _WIDENING * covariances]
        return Normals(count * shares, np.r_[means, means], covariances)

    def at(self, places: Floats, steps: Floats | None = None) -> Fits:
        """Return its values at the places.

        `steps` lead to the hull, and without them all places are taken to be in it.
        """
        whitened = self.frame.inward(places)
        is_far = abs(whitened).max(axis=1) > _FAR  # there a quadratic is all rounding errors
        near = np.where(is_far[:, None], 0, whitened)
        parts = [self._in_frame(each) for each in _batches(near, self.coefficients.shape[1])]
        logs, variance, width = map(np.concatenate, zip(*parts, strict=True))
        falloff, is_inside = np.zeros(len(places)), np.ones(len(places), bool)
        if self.fade and steps is not None:
            on_hull = log_intensity(self.coefficients, near + steps * ~is_far[:, None])
            falloff = self.fade.log_at(np.linalg.norm(steps, axis=1), on_hull)
            logs, is_inside = np.minimum(logs, on_hull), falloff > math.log(thresholds.RARE)
            is_inside &= ~is_far
        logs[is_far] = -np.inf
        tail = math.log(self.strays) + log_cauchy(whitened)
        logs, faded = np.logaddexp(logs, tail), np.logaddexp(logs + falloff, tail)
        variance = 1 - np.expm1(tail - logs) * (np.minimum(variance, 1) - 1)
        if self.frame.thickness:
            excess = np.linalg.norm(self.frame.offsets(places), axis=1) / self.frame.thickness
            faded += log_off_manifold(excess, self.dim)
            is_inside &= excess < thresholds.OFF_MANIFOLD
        bandwidth = math.sqrt(2) * np.exp(width + self.frame.log_volume / self.dim)
        return Fits(faded + self.log_unit, variance, bandwidth, faded - logs, is_inside)

    def _in_frame(self, whitened: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the log intensity, its variance, and the log of the components' width.

        A normal law that is fitted to n draws has the variance (1 + (D⁴ + dim) / 2) / n in its log,
        at Mahalanobis' distance D. The mean of that is its parameters over n.
        """
        features, (counts, _, covariances) = features_of(whitened), self.normals
        shares = self.coefficients @ features
        logs = to_shares(shares)
        leverage = 1 + (np.square(self.normals.distances2() @ features) + self.dim) / 2
        widths = np.linalg.slogdet(covariances).logabsdet / (2 * self.dim)
        return logs, (1 / counts) @ (shares * leverage), widths @ shares


def log_intensity(coefficients: Floats, whitened: Floats) -> Floats:
    batches = _batches(whitened, coefficients.shape[1])
    return np.concatenate([to_shares(coefficients @ features_of(each)) for each in batches])


def steps_in_cloud(frame: Frame, holds_own: bool, cloud: Cloud, places: Floats) -> Floats:
    """Return the steps, in the frame, to the hull of the nearest sites.

    A site at the place itself counts only if `holds_own`.
    """
    count, parts = thresholds.HULL_NEIGHBOURS * len(frame.axes), []
    for batch in _batches(places, count * places.shape[1]):
        around, own_weight = cloud.nearest_others(batch, count)
        around = np.where(np.isnan(around), around[:, :1], around)
        parts.append(steps_to_hull(frame.inward(around) - frame.inward(batch)[:, None]))
        parts[-1][holds_own & (own_weight > 0)] = 0
    return np.concatenate(parts)


def _batches(places: Floats, values_each: int) -> list[Floats]:
    return np.array_split(places, len(places) * values_each // _BATCH_VALUES + 1)
