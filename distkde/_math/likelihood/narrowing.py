"""Smoothing that follows a rule, but is narrower around the regions whose counts disagree."""

import math
from dataclasses import dataclass

import numpy as np

from distkde._math import thresholds
from distkde._math.fitting.smoothing import Rule
from distkde._math.jit import Axes, Floats, Table, axes_of, inline, jit
from distkde._math.spatial.tree import (
    NEXT,
    ROW,
    START,
    STOP,
    Tree,
    as_records,
    build_tree,
    distance2,
    is_leaf,
    point_gap2,
)


def region_type(ambient_dim: int) -> np.dtype:
    """Return the type of a region whose count disagrees with the rule.

    The order of its fields is part of the stored format.
    """
    return np.dtype(
        [
            ("place", float, (ambient_dim,)),
            ("distance", float),  # to the most neighbours that the counts there allow
            ("reach", float),  # beyond which it narrows nothing
            ("misfit_radius", float),  # within which the final estimate still misfits, or 0
        ]
    )


@dataclass(frozen=True)
class Narrowed:
    """At s from a region, the distance to the neighbours is at most

        √((distance² + slope² s²) / (1 − s² / reach²))

    So the bandwidth grows with s, and joins that of the rule without a step. Where points are
    sparse, a kernel still holds as many as the smallest region.
    """

    rule: Rule
    regions: Table

    def at(self, places: Floats) -> Table:
        rules = self.rule.at(places)
        if not (len(places) and len(regions := self._reaching(places))):
            return rules
        tree = build_tree(as_records(regions["place"]))
        regions = regions[tree.records[:, ROW].astype(np.int64)]
        tree = tree._replace(moments=np.empty((len(tree.links), 3)))
        slopes = np.full(len(regions), thresholds.NARROWING_SLOPE**2)
        cones = np.c_[regions["distance"] ** 2, slopes, regions["reach"] ** -2.0]
        lowest = np.empty(len(places))
        _find_lowest(axes_of(places.shape[1]), tree, cones, np.ascontiguousarray(places), lowest)
        rules["narrowed_distance"] = np.sqrt(lowest)
        rules["narrowed_count"] = thresholds.SMALLEST_REGION
        return rules

    def _reaching(self, places: Floats) -> Table:
        centres = self.regions["place"]
        gaps = centres - centres.clip(places.min(axis=0), places.max(axis=0))
        return self.regions[np.linalg.norm(gaps, axis=1) < self.regions["reach"]]


@jit
def _find_lowest(axes: Axes, tree: Tree, cones: Floats, places: Floats, lowest: Floats) -> None:
    """Find the lowest of the cones (a + b s²) / (1 − c s²) at each place.

    A node's least a, b and c bound all of its own.
    """
    links, bounds = tree.links, tree.moments
    for node in range(len(links)):
        for column in range(3):
            bounds[node, column] = math.inf
            for index in range(links[node, START], links[node, STOP]):
                bounds[node, column] = min(bounds[node, column], cones[index, column])
    latest = 0
    for query in range(len(places)):
        x, node = places[query], 0
        # The last query's cone is likely to be low here too, and so to rule out most nodes.
        best = _height(cones[latest], distance2(axes, tree.records[latest], x))
        while node < len(links):
            if _height(bounds[node], point_gap2(axes, tree.boxes, node, x)) >= best:
                node = links[node, NEXT]
                continue
            if is_leaf(links, node):
                for index in range(links[node, START], links[node, STOP]):
                    height = _height(cones[index], distance2(axes, tree.records[index], x))
                    if height < best:
                        best, latest = height, index
            node += 1
        lowest[query] = best


@inline
def _height(cone: Floats, square: float) -> float:
    rest = 1 - cone[2] * square
    return (cone[0] + cone[1] * square) / rest if rest > 0 else math.inf
