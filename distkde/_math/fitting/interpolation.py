"""The fast method's query side: crowded patches of queries share a few fits.

A patch's probes are some of its own queries, so they lie on the manifold. The least-squares
quadratic through them is used if it misses none of them by much.
"""

import math
from typing import Any

import numpy as np

from distkde._math.fitting.fitter import FIT, Fitter
from distkde._math.fitting.smoothing import Smoothing
from distkde._math.jit import Bools, Floats, Ints, Table, inline, jit
from distkde._math.spatial import patches
from distkde._math.spatial.tangent import all_leading_axes
from distkde._math.spatial.tree import (
    ROW,
    START,
    STOP,
    WEIGHT,
    Tree,
    as_records,
    build_tree,
    distinct_counts,
)

_DIAMETERS = (1.0, 0.5, 0.25, 0.125)  # of patches, in bandwidths, round by round
_PROBES = (5, 9, 15)  # by the number of axes
_QUERIES_PER_PROBE, _FEW = 1.5, 4
_TOLERATED_MISS = 0.08  # of the log density, in standard errors
_TOLERATED_VARIANCE_MISS = 0.05  # of its log


def interpolate_at(fitter: Fitter, smoothing: Smoothing, places: Floats, slack: float = 0) -> Table:
    """Return a `FIT` for each of the places, which may be in any order."""
    fits = np.empty(len(places), FIT)
    if len(places):
        tree = build_tree(as_records(places))
        fits[tree.records[:, ROW].astype(np.int64)] = interpolate(fitter, smoothing, tree, slack)
    return fits


def interpolate(fitter: Fitter, smoothing: Smoothing, block: Tree, slack: float = 0) -> Table:
    """Return a `FIT` for each record of the tree. The log density may be off by the `slack` too."""
    places = np.ascontiguousarray(block.records[:, :WEIGHT])
    (count, d), distinct = places.shape, distinct_counts(block)
    per_patch = _PROBES[min(d, 3) - 1]
    if fitter.dim > 3 or distinct[0] < 4 * per_patch:
        return fitter.at(places, smoothing)
    out, is_left, gaps = np.zeros(count, FIT), np.ones(count, bool), np.empty(count)
    widths = _widths(fitter, smoothing, places[:: patches.RUN], block.boxes[0])
    for diameter in _DIAMETERS:
        fewest = _QUERIES_PER_PROBE * per_patch
        nodes = patches.find(block, distinct, diameter * widths, fewest, is_left)
        if len(nodes):
            probes = np.empty((len(nodes), per_patch), np.int64)
            _spread_probes(places, block.links, nodes, gaps, probes)
            fits = fitter.at(places[probes.ravel()], smoothing).reshape(probes.shape)
            _fill(block, places, nodes, places[probes], fits, slack, out, is_left)
    out[is_left] = fitter.at(places[is_left], smoothing)
    return out


def _widths(fitter: Fitter, smoothing: Smoothing, places: Floats, box: Floats) -> Floats:
    """Return the rough bandwidths at the places.

    A few tell, if those are as wide as half of the box.
    """
    if len(places) > 4 * _FEW:
        least = fitter.at(places[:: len(places) // _FEW + 1], smoothing)["bandwidth"].min()
        if 2 * least > np.linalg.norm(np.subtract(*np.split(box, 2))):
            return np.full(len(places), least)
    return interpolate_at(fitter, smoothing, places, np.inf)["bandwidth"]


def _fill(
    block: Tree,
    places: Floats,
    nodes: Ints,
    probes: Floats,
    fits: Table,
    slack: float,
    out: Table,
    is_left: Bools,
) -> None:
    """Interpolate in those of the patches that are smooth."""
    sides = np.linalg.norm(np.subtract(*np.split(block.boxes[nodes], 2, axis=1)), axis=1)
    origins, d = probes.mean(axis=1), places.shape[1]
    offsets, axes = probes - origins[:, None], np.tile(np.eye(min(d, 3), d), (len(nodes), 1, 1))
    if d > 3:
        all_leading_axes(offsets.mT @ offsets, axes, np.empty(d))
    axes *= (2 / sides)[:, None, None]
    # The variance and the lengths are smoother as logs.
    logs = np.log([fits["variance"] + 1e-300, fits["bandwidth"], fits["distance"]])
    coefficients, misses = _least_squares(
        offsets @ axes.mT, np.dstack([fits["log_density"], *logs])
    )
    is_close = misses[..., 0] < _TOLERATED_MISS * np.exp(np.minimum(logs[0], 0) / 2) + slack
    is_close &= misses[..., 1] < _TOLERATED_VARIANCE_MISS
    is_close &= fits["overshoot"] == 0
    smooth = np.flatnonzero(is_close.all(axis=1) & (sides < 1.5 * fits["bandwidth"].min(axis=1)))
    # A query depends on all that its probes do, and between them a bandwidth may be a little wider.
    reaches = 1.1 * fits["reach"].max(axis=1) + sides
    known: Any = [
        each[smooth] for each in (block.links[nodes], origins, axes, coefficients, reaches)
    ]
    _read_off(places, out, is_left, *known)


@jit
def _read_off(
    places: Floats,
    out: Table,
    is_left: Bools,
    spans: Ints,
    origins: Floats,
    axes: Floats,
    coefficients: Floats,
    reaches: Floats,
) -> None:
    count = axes.shape[1]
    for patch in range(len(spans)):
        origin, along, fields = origins[patch], axes[patch], coefficients[patch]
        for row in range(spans[patch, START], spans[patch, STOP]):
            x = y = z = 0.0
            for axis in range(places.shape[1]):
                offset = places[row, axis] - origin[axis]
                x += along[0, axis] * offset
                y += along[1, axis] * offset if count > 1 else 0.0
                z += along[2, axis] * offset if count > 2 else 0.0
            fit, is_left[row] = out[row], False
            fit["log_density"], fit["reach"] = _quadratic(fields[0], x, y, z), reaches[patch]
            fit["variance"] = math.exp(_quadratic(fields[1], x, y, z))
            fit["bandwidth"] = math.exp(_quadratic(fields[2], x, y, z))
            fit["distance"] = math.exp(_quadratic(fields[3], x, y, z))


@inline
def _quadratic(of: Floats, x: float, y: float, z: float) -> float:
    """Return a quadratic's value, from coefficients in the order of `quadratic_terms`."""
    value = of[0] + x * (of[1] + x * of[2])
    if len(of) > 3:
        value += y * (of[3] + x * of[4] + y * of[5])
    if len(of) > 6:
        value += z * (of[6] + x * of[7] + y * of[8] + z * of[9])
    return value


def _least_squares(positions: Floats, fields: Floats) -> tuple[Floats, Floats]:
    """Return the patches' quadratics by field and term, and their misses by probe and field."""
    terms = patches.quadratic_terms(positions)
    ridge = 1e-6 * np.eye(terms.shape[2])  # on a manifold, some terms depend on the others
    with np.errstate(invalid="ignore"):  # a probe without any density spoils its patch
        changes = fields - fields[:, :1]
        coefficients = np.linalg.solve(terms.mT @ terms + ridge, terms.mT @ changes)
        misses = np.abs(terms @ coefficients - changes)
        coefficients[:, 0] += fields[:, 0]
    return np.ascontiguousarray(coefficients.mT), misses


@jit
def _spread_probes(places: Floats, links: Ints, nodes: Ints, gaps: Floats, probes: Ints) -> None:
    """Pick each patch's probes by farthest-point sampling, among a few hundred of its queries."""
    for patch in range(len(nodes)):
        start, stop = links[nodes[patch], START], links[nodes[patch], STOP]
        stride, last = (stop - start) // 256 + 1, start
        for probe in range(-1, probes.shape[1]):  # the first is the farthest from any one
            farthest, largest = last, -1.0
            if probe >= 0:
                probes[patch, probe] = last
            for index in range(start, stop, stride):
                gap2 = 0.0
                for axis in range(places.shape[1]):
                    gap2 += (places[index, axis] - places[last, axis]) ** 2
                gaps[index] = gap2 if probe <= 0 else min(gaps[index], gap2)
                if gaps[index] > largest:
                    farthest, largest = index, gaps[index]
            last = farthest
