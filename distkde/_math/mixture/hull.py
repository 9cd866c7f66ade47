"""The way from a place to the convex hull of its neighbours, in any dimension.

It is a small non-negative least squares (Lawson and Hanson, 1974). SciPy's holds the GIL, and a
call of it costs more than all of this.
"""

import math
from typing import NamedTuple

import numpy as np

from distkde._math import thresholds
from distkde._math.jit import Bools, Floats, Ints, Singles, helper, inline, jit, unsigned
from distkde._math.jit.algebra import factorise, solve
from distkde._math.jit.simd import DOUBLES, SINGLES, if_at_most, load, store, total, zeros

_TOUCHING = 1e-12  # a squared distance, in radii of the neighbourhood
_THINNING = 8  # of the points that set a radius


class _Work(NamedTuple):
    offsets: Floats  # by axis and neighbour, in radii
    pulls: Floats  # by neighbour
    corners: Ints  # the neighbours that are in use
    shares: Floats  # theirs
    wanted: Floats  # the best shares, if they could be negative
    gram: Floats
    step: Floats


def _work(dim: int, most: int) -> _Work:
    most += DOUBLES  # for the last vector
    shares, wanted, step = np.zeros((3, dim + 1))
    corners, gram = np.zeros(dim + 1, np.int64), np.zeros((dim + 1, dim + 1))
    return _Work(np.zeros((dim, most)), np.zeros(most), corners, shares, wanted, gram, step)


def steps_to_hull(offsets: Floats) -> Floats:
    """Return the step to the nearest place in each hull, from offsets by place and neighbour."""
    count, neighbours, dim = offsets.shape
    steps = np.zeros((count, dim))
    _all_steps(np.ascontiguousarray(offsets), _work(dim, neighbours), steps)
    return steps


def are_surrounded(points: Floats, places: Floats) -> Bools:
    """Return which places lie in the hull of about their nearest other points.

    In these dimensions a search without a tree is the quicker one.
    """
    (count, dim), found = points.shape, np.zeros(len(places), bool)
    by_axis = np.full((dim, -(-count // SINGLES) * SINGLES), 1e18, np.float32)
    by_axis[:, :count] = points.T
    nearest = np.zeros(min(thresholds.HULL_NEIGHBOURS * dim, count // 2) // _THINNING + 1)
    squares, work = np.zeros(by_axis.shape[1], np.float32), _work(dim, count)
    _surround(by_axis, np.ascontiguousarray(places, np.float32), squares, nearest, work, found)
    return found


@jit
def _all_steps(offsets: Floats, work: _Work, steps: Floats) -> None:
    count, dim = offsets.shape[1:]
    for at in range(len(offsets)):
        radius2 = 0.0
        for index in range(count):
            square = 0.0
            for axis in range(dim):
                square += offsets[at, index, axis] ** 2
            radius2 = max(radius2, square)
        radius = math.sqrt(radius2)
        for index in range(count):
            for axis in range(dim):
                work.offsets[axis, index] = offsets[at, index, axis] / radius
        if radius > 0 and not _reaches(work, count):
            for axis in range(dim):
                steps[at, axis] = work.step[axis] * radius


@jit
def _surround(
    points: Singles, places: Singles, squares: Singles, nearest: Floats, work: _Work, found: Bools
) -> None:
    dim, length = points.shape
    for at in range(len(places)):
        for start in range(0, length, SINGLES):
            summed = zeros(squares)
            for axis in range(dim):
                offset = load(points[axis], start) - places[at, axis]
                summed += offset * offset
            store(squares, start, summed)
        radius2, count = _radius2(squares, nearest), 0
        radius = math.sqrt(radius2)
        for start in range(0, length, SINGLES):
            some = load(squares, start)
            if total(if_at_most(some, radius2, some)) == 0:
                continue
            for index in range(unsigned(start), unsigned(start + SINGLES)):
                if squares[index] <= radius2 and squares[index] > 0:
                    for axis in range(dim):
                        offset_along = points[axis, index] - places[at, axis]
                        work.offsets[axis, count] = offset_along / radius
                    count += 1
        found[at] = _reaches(work, count)


@inline
def _radius2(squares: Singles, nearest: Floats) -> float:
    """Return the squared radius that fills `nearest` from the first, random, points."""
    for at in range(len(nearest)):
        nearest[at] = math.inf
    limit = math.inf
    for index in range(unsigned(len(squares) // _THINNING)):
        square = squares[index]
        if square < limit and square > 0:
            at = len(nearest) - 1
            while at and nearest[at - 1] > square:
                nearest[at] = nearest[at - 1]
                at -= 1
            nearest[at] = square
            limit = nearest[-1]
    return limit


@helper
def _reaches(work: _Work, count: int) -> bool:
    """Return whether the hull holds the origin. If not, `step` is the nearest place in it."""
    offsets, pulls, step = work.offsets, work.pulls, work.step
    dim, used, weight = len(offsets), 0, 0.0
    for axis in range(dim):
        step[axis] = 0
    for _ in range(10 * dim if count else 0):
        for start in range(0, count, DOUBLES):
            pull = zeros(pulls) + (1 - weight)
            for axis in range(dim):
                pull -= load(offsets[axis], start) * step[axis]
            store(pulls, start, pull)
        best, strongest = 0, -math.inf
        for index in range(count):
            if pulls[index] > strongest:
                best, strongest = index, pulls[index]
        if strongest < _TOUCHING or used > dim:
            break
        work.corners[used], work.shares[used] = best, 0.0
        used, weight, gap2 = _balance(work, used + 1), 0.0, 0.0
        for corner in range(used):
            weight += work.shares[corner]
        for axis in range(dim):
            step[axis] = 0
            for corner in range(used):
                step[axis] += work.shares[corner] * offsets[axis, work.corners[corner]]
            gap2 += step[axis] ** 2
        if gap2 < _TOUCHING:
            return True
    for axis in range(dim):
        step[axis] /= weight
    return False


@inline
def _balance(work: _Work, used: int) -> int:
    """Find the corners' best shares, drop any that are negative, and return how many stay."""
    offsets, corners, shares, wanted = work.offsets, work.corners, work.shares, work.wanted
    while True:
        for row in range(used):
            wanted[row] = 1
            for column in range(row + 1):
                product = 1.0
                for axis in range(len(offsets)):
                    product += offsets[axis, corners[row]] * offsets[axis, corners[column]]
                work.gram[row, column] = product
        factorise(work.gram, used)
        solve(work.gram, used, wanted)
        way, first = 1.0, -1
        for row in range(used):
            if wanted[row] < 0 and shares[row] < way * (shares[row] - wanted[row]):
                way, first = shares[row] / (shares[row] - wanted[row]), row
        for row in range(used):
            shares[row] += way * (wanted[row] - shares[row])
        if first < 0:
            return used
        used -= 1
        corners[first], shares[first] = corners[used], shares[used]
