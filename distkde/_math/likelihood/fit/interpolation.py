"""The fast method's query side: crowded patches of queries share a few fits.

A patch's probes are some of its own queries, so they lie on the manifold. The least-squares
quadratic through them is used if it misses none of them by much.
"""

import numpy as np

from distkde._math.jit import Floats, Ints, Table, jit
from distkde._math.likelihood.fit.fitter import FIT, Fitter
from distkde._math.likelihood.smoothing import Smoothing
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
_QUERIES_PER_PROBE = 1.5
_TOLERATED_MISS = 0.08  # of the log density, in standard errors
_TOLERATED_VARIANCE_MISS = 0.05  # of its log


def interpolate_at(fitter: Fitter, smoothing: Smoothing, places: Floats) -> Table:
    """A `FIT` for each, in any order."""
    fits = np.empty(len(places), FIT)
    if len(places):
        tree = build_tree(as_records(places))
        fits[tree.records[:, ROW].astype(np.int64)] = interpolate(fitter, smoothing, tree)
    return fits


def interpolate(fitter: Fitter, smoothing: Smoothing, block: Tree) -> Table:
    """A `FIT` for each record of the tree."""
    places = np.ascontiguousarray(block.records[:, :WEIGHT])
    (count, d), distinct = places.shape, distinct_counts(block)
    per_patch = _PROBES[min(d, 3) - 1]
    if fitter.dim > 3 or distinct[0] < 4 * per_patch:
        return fitter.at(places, smoothing)
    out, is_left, gaps = np.zeros(count, FIT), np.ones(count, bool), np.empty(count)
    widths = fitter.at(places[:: patches.RUN], smoothing)["bandwidth"]
    for diameter in _DIAMETERS:
        fewest = _QUERIES_PER_PROBE * per_patch
        nodes = patches.find(block, distinct, diameter * widths, fewest, is_left)
        if len(nodes):
            probes = np.empty((len(nodes), per_patch), np.int64)
            _spread_probes(places, block.links, nodes, gaps, probes)
            fits = fitter.at(places[probes.ravel()], smoothing).reshape(probes.shape)
            is_left[_fill(block, places, nodes, places[probes], fits, out)] = False
    out[is_left] = fitter.at(places[is_left], smoothing)
    return out


def _fill(
    block: Tree, places: Floats, nodes: Ints, probes: Floats, fits: Table, out: Table
) -> Ints:
    """Interpolate in those of the patches that are smooth. Returns the rows that this did."""
    sides = np.linalg.norm(np.subtract(*np.split(block.boxes[nodes], 2, axis=1)), axis=1)
    origins = probes.mean(axis=1)
    offsets = probes - origins[:, None]
    if has_many_axes := places.shape[1] > 3:
        axes = np.empty((len(nodes), 3, places.shape[1]))
        all_leading_axes(offsets.mT @ offsets, axes, np.empty(places.shape[1]))
        offsets = offsets @ axes.mT
    # The variance and the lengths are smoother as logs.
    logs = np.log([fits["variance"] + 1e-300, fits["bandwidth"], fits["distance"]])
    fields = np.dstack([fits["log_density"], *logs])
    coefficients, misses = _least_squares(offsets * (2 / sides)[:, None, None], fields)
    is_close = misses[..., 0] < _TOLERATED_MISS * np.exp(np.minimum(logs[0], 0) / 2)
    is_close &= misses[..., 1] < _TOLERATED_VARIANCE_MISS
    smooth = np.flatnonzero(is_close.all(axis=1) & (sides < 1.5 * fits["bandwidth"].min(axis=1)))

    rows, owners = patches.members(block, nodes[smooth])
    owners = smooth[owners]
    offsets = places[rows] - origins[owners]
    if has_many_axes:
        offsets = np.einsum("nd,nad->na", offsets, axes[owners], order="C")
    cubes = np.outer(sides, np.repeat([-0.5, 0.5], offsets.shape[1]))
    found, columns = np.empty((len(rows), 4)), np.arange(4)
    patches.fill(offsets, owners, patches.Patches(cubes, coefficients), columns, columns, found)
    out["log_density"][rows] = found[:, 0]
    out["variance"][rows], out["bandwidth"][rows], out["distance"][rows] = np.exp(found[:, 1:].T)
    # A query depends on all that its probes do, and between them a bandwidth may be a little wider.
    out["reach"][rows] = (1.1 * fits["reach"].max(axis=1) + sides)[owners]
    return rows


def _least_squares(positions: Floats, fields: Floats) -> tuple[Floats, Floats]:
    """Each patch's quadratics, by field and term; and their misses, by probe and field."""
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
    """Farthest-point sampling, among a few hundred of each patch's queries."""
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
