"""The integral of an estimate, by importance sampling around the points of a sample.

The proposal is a mixture of Student kernels, whose tails outlast an estimate's. Many places are
drawn from it, and an even share of them is kept along a k-d tree, which removes most noise.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from distkde._math import thresholds
from distkde._math.geometry import unrolled
from distkde._math.jit import Floats, Ints
from distkde._math.spatial.tree import ROW, WEIGHT, as_records, build_tree

_NEIGHBOUR, _FREEDOM = 5, 3
# One kernel in so many reaches to a farther neighbour, since an estimate may be smoothed over gaps.
_ONE_WIDE_IN, _FAR_NEIGHBOUR = 6, 40
_DRAWN_PER_KEPT, _PLACES_AT_ONCE = 12, 128
# The places that chose a rule would flatter its mass, so the audit has others.
TUNING_SEED, AUDIT_SEED = 0, 1


class Size(NamedTuple):
    places: int
    kernels: int
    per_record: int = 4  # the most places


PRECISE = Size(4096, 512)


class Mass(NamedTuple):
    value: float
    stderr: float


class Quadrature(NamedTuple):
    places: Floats
    volumes: Floats
    drawn_share: float = 0.0  # of a finite number of places; with all of them there is no noise

    def integral(self, density: Floats) -> Mass:
        """Return the mass.

        Its standard error comes from the differences between neighbouring places.
        """
        parts = density * self.volumes
        variance = max(1 - self.drawn_share, 0) * np.square(np.diff(parts)).sum() / 2
        return Mass(float(parts.sum()), math.sqrt(variance))


def quadrature(
    records: Floats,
    circles: list[list[float]],
    is_globe: bool,
    seed: int,
    size: Size = PRECISE,
    step: float = 0.0,
) -> Quadrature:
    """Return a rule for all of space, or the globe, from kernels around some of the records.

    Half of the kernels go by weight, and half by rows. None is much narrower than the `step` to
    which the points are rounded, since no estimate is.
    """
    count = min(size.places, size.per_record * max(len(records), 64))
    rng, weights = np.random.default_rng(seed), records[:, WEIGHT] + 1e-300
    ranks = np.cumsum(weights / weights.sum() + 1 / len(weights)) / 2
    kernels = min(size.kernels, count)
    rows = np.searchsorted(ranks[:-1], (np.arange(kernels) + 0.5) / kernels)
    centres, shares = np.unique(records[rows, :WEIGHT], axis=0, return_counts=True)
    space = _Globe(centres) if is_globe else _Flat(centres, circles)
    # All of the sample shows finer detail than the centres would.
    sites = np.unique(records[:, :WEIGHT], axis=0)
    ranks = np.minimum([_NEIGHBOUR, _FAR_NEIGHBOUR], len(sites) - 1)
    near, far = np.partition(space.squares(sites).T.copy(), ranks)[:, ranks].T
    squares = np.where(np.arange(len(centres)) % _ONE_WIDE_IN, near, far)
    widths = np.sqrt(np.where(squares > 0, squares, 1) / space.dim)
    widths = np.hypot(widths * (len(sites) / len(centres)) ** (1 / space.dim), step / 2)
    own = np.repeat(np.arange(len(centres)), shares * (count * _DRAWN_PER_KEPT // kernels))
    places = space.moved(own, _student_offsets(len(own), space.dim, rng) * widths[own, None])
    order = build_tree(as_records(places)).records[:, ROW].astype(np.int64)
    places = places[order[_DRAWN_PER_KEPT // 2 :: _DRAWN_PER_KEPT]]
    proposal = _mixture_density(space, places, widths, shares / kernels)
    return Quadrature(places, _DRAWN_PER_KEPT / len(own) / proposal)


class _Flat:
    """Space as the estimate's kernels see it. Circles are laid flat."""

    def __init__(self, centres: Floats, circles: list[list[float]]) -> None:
        self._centres, self._circles = centres, circles
        self.dim = centres.shape[1] - len(circles)

    def squares(self, places: Floats) -> Floats:
        """Return the squared distances, by place and centre."""
        if self._circles:
            around = np.broadcast_to(self._centres, (len(places), *self._centres.shape))
            offsets = unrolled(self._circles, places, around) - places[:, None, : self.dim]
            return np.square(offsets).sum(axis=2)
        return cdist(places, self._centres, "sqeuclidean")

    def moved(self, own: Ints, offsets: Floats) -> Floats:
        """Return those centres, moved. Any that go over half way round a circle are dropped."""
        starts, is_kept = self._centres[own], np.ones(len(own), bool)
        places = starts.copy()
        places[:, : self.dim] += offsets
        for sine, (number, radius) in enumerate(self._circles, self.dim):
            axis = int(number)
            turned = (starts[:, axis] + 1j * starts[:, sine]) * np.exp(
                1j * offsets[:, axis] / radius
            )
            places[:, axis], places[:, sine] = turned.real, turned.imag
            is_kept &= abs(offsets[:, axis]) < math.pi * radius
        return places[is_kept]


class _Globe:
    """In Lambert's projection about a centre, which keeps areas, lengths are chords."""

    dim = 2

    def __init__(self, centres: Floats) -> None:
        self._centres = centres

    def squares(self, places: Floats) -> Floats:
        return cdist(places, self._centres, "sqeuclidean")

    def moved(self, own: Ints, offsets: Floats) -> Floats:
        centres = self._centres
        drop = np.square(offsets).sum(axis=1) / (2 * centres[0] @ centres[0])
        own, offsets, drop = own[drop < 2], offsets[drop < 2], drop[drop < 2, None]
        along = np.einsum("na,nad->nd", offsets, np.linalg.svd(centres[:, None]).Vh[own, 1:])
        return centres[own] * (1 - drop) + along * np.sqrt(1 - drop / 2)


def _student_offsets(count: int, dim: int, rng: np.random.Generator) -> Floats:
    normal = rng.standard_normal((count, dim))
    return normal / np.sqrt(rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)


def _mixture_density(
    space: _Flat | _Globe, places: Floats, widths: Floats, shares: Floats
) -> Floats:
    """Return the density of the Student kernels, a few places at a time to stay in the cache."""
    power = _FREEDOM + space.dim
    log_tops = math.lgamma(power / 2) - math.lgamma(_FREEDOM / 2)
    log_tops -= space.dim * np.log(math.sqrt(_FREEDOM * math.pi) * widths)
    tops, density = shares * np.exp(log_tops), np.empty(len(places))
    for start in range(0, len(places), _PLACES_AT_ONCE):
        some = slice(start, start + _PLACES_AT_ONCE)
        roots = 1 / np.sqrt(1 + space.squares(places[some]) / (_FREEDOM * widths**2))
        kernels = roots.copy()
        for bit in f"{power:b}"[1:]:  # by squaring, which is many times quicker than np.power
            kernels *= kernels * roots if bit == "1" else kernels
        density[some] = kernels @ tops
    return density


class Audit(NamedTuple):
    """What was measured of the final estimate."""

    mass: Mass | None  # as a share, if it can be measured
    misfit_share: float | None = None  # if the counts were checked
    narrowed_share: float | None = None
    slack: float = thresholds.SLIGHT  # how far from 1 the mass may be without a warning

    @property
    def attributes(self) -> dict[str, float]:
        """Return it as attributes.

        Further digits would be noise, and would depend on the order of the sums.
        """
        measured = self._asdict() | {"mass": self.mass and self.mass.value, "slack": None}
        return {name: round(value, 5) for name, value in measured.items() if value is not None}
