"""Histograms of the distances from a few pilots to a whole cloud."""

import math
from collections.abc import Iterable

import numpy as np

from distkde._math.jit import Axes, Floats, axes_of, inline, jit, signed
from distkde._math.spatial.tree import (
    NEXT,
    START,
    STOP,
    WEIGHT,
    Tree,
    diameter2,
    distance2,
    is_leaf,
    point_gap2,
)

BINS_PER_OCTAVE = 8
_SMALLEST_OCTAVE, _OCTAVES = -32, 48  # of distance, relative to the cloud's own scale
BINS = BINS_PER_OCTAVE * _OCTAVES
TIED_WEIGHT, TIED_ROWS, NEAREST = BINS, BINS + 1, BINS + 2


def bin_radii(unit: float) -> Floats:
    return unit * 2.0 ** ((np.arange(BINS) + 0.2) / BINS_PER_OCTAVE + _SMALLEST_OCTAVE)


def measure_distances(pilots: Floats, unit: float, trees: Iterable[Tree]) -> Floats:
    """Return each pilot's weight by bin of distance, then TIED_WEIGHT, TIED_ROWS and NEAREST."""
    found = np.zeros((len(pilots), NEAREST + 1))
    found[:, NEAREST] = np.inf
    places = np.ascontiguousarray(pilots[:, :WEIGHT])
    for tree in trees:
        weight_before = np.concatenate([[0], np.cumsum(tree.records[:, WEIGHT])])
        _measure(axes_of(tree.ambient_dim), places, tree, weight_before, unit, found)
    return found


def merge_distances(one: Floats, other: Floats) -> Floats:
    merged = one + other
    merged[:, NEAREST] = np.minimum(one[:, NEAREST], other[:, NEAREST])
    return merged


@inline
def _count(
    axes: Axes, point: Floats, pilot: Floats, weight: float, rows: int, unit: float, out: Floats
) -> None:
    square = distance2(axes, point, pilot)
    if square == 0:
        out[TIED_WEIGHT] += weight
        out[TIED_ROWS] += rows
    elif weight > 0:
        position = (math.log2(square / unit**2) / 2 - _SMALLEST_OCTAVE) * BINS_PER_OCTAVE
        # Off the bins' edges, where the distances on a lattice would fall.
        out[int(min(max(position + 0.3, 0), BINS - 1))] += weight
        out[NEAREST] = min(out[NEAREST], math.sqrt(square))


@jit
def _measure(
    axes: Axes, places: Floats, tree: Tree, weight_before: Floats, unit: float, found: Floats
) -> None:
    records, boxes, links = tree.records, tree.boxes, tree.links
    for pilot in range(len(places)):
        node, out = signed(0), found[pilot]
        while node < len(links):
            start, stop = links[node, START], links[node, STOP]
            if diameter2(axes, boxes, node) <= 0.5 * point_gap2(axes, boxes, node, places[pilot]):
                # Far away, one member stands for all. It varies with the pilot, so errors cancel.
                member = start + (pilot * 7919 + node * 104729) % (stop - start)
                weight = weight_before[stop] - weight_before[start]
                _count(axes, records[member], places[pilot], weight, stop - start, unit, out)
            elif is_leaf(links, node):
                for member in range(start, stop):
                    weight = records[member, len(axes)]
                    _count(axes, records[member], places[pilot], weight, signed(1), unit, out)
            else:
                node += 1
                continue
            node = links[node, NEXT]
