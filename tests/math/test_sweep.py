"""The search in one pass over the blocks, against a plain sort."""

from functools import partial, reduce

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from distkde._math.spatial.sweep import nearest_in, nearest_of
from distkde._math.spatial.tree import as_records, build_tree


def by_sorting(place, sites, count):
    sites = np.unique(sites, axis=0)  # which puts equally distant ones in the order of coordinates
    squares = np.square(sites - place).sum(axis=1)
    nearest = sites[squares > 0][np.argsort(squares[squares > 0], kind="stable")[:count]]
    return np.r_[nearest, np.full((count - len(nearest), len(place)), np.nan)]


@pytest.mark.parametrize("count", [1, 30, 700])
@pytest.mark.parametrize("kind", ["distinct", "copied", "on a lattice"])
def test_copies_ties_and_weightless_rows_in_any_blocks(kind, count, rng):
    points = rng.random((600, 7))
    points = np.floor(3 * points) if kind == "on a lattice" else points
    points = points[rng.integers(100, size=600)] if kind == "copied" else points
    weights, places = 1.0 * (rng.random(600) > 0.2), np.r_[points[:20], points[:3] + 0.5]
    trees = [build_tree(each) for each in np.array_split(as_records(points, weights), 6)]
    expected = [by_sorting(place, points[weights > 0], count) for place in places]
    assert_array_equal(nearest_in(places, count, trees), expected)
    parts = (nearest_in(places, count, trees[at : at + 2]) for at in (4, 0, 2))
    assert_array_equal(reduce(partial(nearest_of, places), parts), expected)
