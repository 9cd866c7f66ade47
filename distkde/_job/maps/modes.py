"""The peaks of a density that stand clear of its noise, and the mass of each one's basin.

Each point of a sample climbs to its highest neighbour, which gives candidates. One that does not
rise clearly above its pass to a higher one joins that (Chazal, Guibas, Oudot and Skraba, 2013).
"""

from functools import partial

import numpy as np
from scipy.spatial import cKDTree

from distkde._job.maps.field import Field
from distkde._job.maps.probability import values_at
from distkde._math import thresholds
from distkde._math.jit import Bools, Floats, Ints
from distkde._math.measuring.flatness import distinct_places
from distkde._math.spatial.blocks import Blocks
from distkde._math.spatial.tree import WEIGHT
from distkde._runtime.executor import Executor

_NEIGHBOURS, _WAYPOINTS, _NEAREST_PEAKS = 16, 24, 4
# A peak is moved to the best of so many random steps, for so many rounds, whose steps shrink.
_STEPS, _ROUNDS, _SHRINKING = 32, 10, 0.7


def modes(field: Field, sample: Floats, executor: Executor) -> tuple[Floats, Floats, Floats]:
    """Return the places of the peaks, their `values_at`, and their masses. The highest is first."""
    ours = distinct_places(sample[sample[:, WEIGHT] > 0])
    values = values_at(field, field.outward(ours), executor)
    order = np.argsort(-values[0], kind="stable")
    ours, values, tree = ours[order], values[:, order], cKDTree(ours[order])
    distances, around = tree.query(ours, range(1, min(_NEIGHBOURS, len(ours)) + 1))
    basins = around.min(axis=1)  # The highest come first, so that is the highest neighbour.
    while (basins != basins[basins]).any():
        basins = basins[basins]
    is_empty = _lacks_weight(field, sample, ours, values[0])
    for peak in np.unique(basins)[:0:-1]:
        higher, (density, stderr) = _pass_from(peak, basins, around, ours, values, field, executor)
        noise = thresholds.SURE_Z * np.hypot(values[1, peak], stderr)
        if is_empty[peak] or values[0, peak] - density < noise:
            basins[basins == peak] = higher
    peaks, basins = np.unique(basins, return_inverse=True)
    places, tops = _climbed(field, ours[peaks], distances[peaks, -1], executor)
    calls = [partial(_weights, each, ours, basins) for each in field.points.groups(1)]
    masses = np.sum(executor.map("weigh", calls), axis=0) / field.points.totals.weight
    order = np.argsort(-tops[0])
    return places[order], tops[:, order], masses[order]


def _lacks_weight(field: Field, sample: Floats, ours: Floats, density: Floats) -> Bools:
    """Return where the rows weigh far less for that density than they do at the first place.

    Where weights fall by decades within one kernel the fit cannot follow, and its ripples are no
    peaks.
    """
    if not (field.likelihood and field.likelihood.sites_per_neighbour):
        return np.zeros(len(ours), bool)
    distances, around = cKDTree(sample[:, :WEIGHT]).query(ours, _NEIGHBOURS)
    slopes = field.geometry.slopes(field.outward(ours)).prod(axis=1)
    expected = density / slopes * distances[:, -1] ** field.likelihood.dim
    there = sample[around, WEIGHT].sum(axis=1)
    return thresholds.WEIGHT_DECADES * there * expected[0] < expected * there[0]


def _pass_from(
    peak: int,
    basins: Ints,
    around: Ints,
    ours: Floats,
    values: Floats,
    field: Field,
    executor: Executor,
) -> tuple[int, Floats]:
    """Return the higher peak that is reached with the least descent, and the values at that pass.

    The way leads from neighbour to neighbour, or, since points are sparse in many dimensions,
    along a straight line.
    """
    higher = np.unique(basins[basins < peak])
    higher = higher[np.argsort(np.linalg.norm(ours[higher] - ours[peak], axis=1))[:_NEAREST_PEAKS]]
    lines = np.linspace(ours[peak], ours[higher], _WAYPOINTS, axis=1).reshape(-1, ours.shape[1])
    along = values_at(field, field.outward(lines), executor).reshape(2, len(higher), -1)
    passes = along[:, np.arange(len(higher)), along[0].argmin(axis=1)]
    rows, columns = np.nonzero((basins == peak)[:, None] & (basins[around] < peak))
    others = around[rows, columns]
    passes = np.hstack([passes, values[:, np.maximum(rows, others)]])
    best = passes[0].argmax()
    return int(np.r_[higher, basins[others]][best]), passes[:, best]


def _climbed(
    field: Field, ours: Floats, reaches: Floats, executor: Executor
) -> tuple[Floats, Floats]:
    """Return the highest place near each of those, in the user's coordinates, and its values."""
    rng, (count, d) = np.random.default_rng(0), ours.shape
    for size in _SHRINKING ** np.arange(_ROUNDS) / np.sqrt(d):
        steps = rng.normal(0, size, (count, _STEPS, d)) * (np.arange(_STEPS) > 0)[:, None]
        places = field.outward((ours[:, None] + reaches[:, None, None] * steps).reshape(-1, d))
        values = values_at(field, places, executor)
        best = values[0].reshape(count, -1).argmax(axis=1) + _STEPS * np.arange(count)
        ours = field.inward(places[best])
    return places[best], values[:, best]


def _weights(blocks: Blocks, sample: Floats, basins: Ints) -> Floats:
    """Return a block's weight in each basin. A point is in that of the nearest sampled one."""
    (tree,) = blocks
    nearest = (
        cKDTree(sample).query(tree.records[:, :WEIGHT])[1]
        if basins.any()
        else [0] * len(tree.records)
    )
    return np.bincount(basins[nearest], tree.records[:, WEIGHT], basins.max() + 1).astype(float)
