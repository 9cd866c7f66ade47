"""Convex polygons and polyhedra, clipped exactly and in place.

Corners and planes have three coordinates, whatever the dimension, and one more column. The corners
of a polyhedron have three links each, to their neighbours, and a last column for scratch.
"""

import math

import numpy as np

from distkde._math.jit import Floats, Ints, helper, inline
from distkde._math.jit.algebra import inner

HEIGHT = LIMIT = 3  # of a corner above the plane at hand; of a plane along its normal
_GONE = 3  # This column of the links lists the corners that the plane cuts off.
_CUBE = np.array([[x, y, z] for z in (-1.0, 1.0) for x, y in ((-1, -1), (1, -1), (1, 1), (-1, 1))])
_CUBE_LINKS = np.array(
    [[1, 4, 3], [2, 5, 0], [3, 6, 1], [0, 7, 2], [7, 0, 5], [4, 1, 6], [5, 2, 7], [6, 3, 4]]
)


@helper
def start_box(corners: Floats, links: Ints, dim: int, size: float) -> int:
    """Begin with a cube, or below three dimensions a square. Return the number of corners."""
    for v in range(8):
        for a in range(3):
            corners[v, a], links[v, a] = _CUBE[v, a] * size, _CUBE_LINKS[v, a]
        if dim < 3:
            corners[v, 2] = 0
    return 8 if dim == 3 else 4


@helper
def _clip_polygon(corners: Floats, count: int) -> int:
    """Keep the part whose `HEIGHT` is not positive (Sutherland and Hodgman, 1974)."""
    end, u = count, count - 1
    for v in range(count):
        if (corners[u, HEIGHT] > 0) != (corners[v, HEIGHT] > 0):
            t = corners[u, HEIGHT] / (corners[u, HEIGHT] - corners[v, HEIGHT])
            for a in range(2):
                corners[end, a] = corners[u, a] + t * (corners[v, a] - corners[u, a])
            end += 1
        corners[end, 0], corners[end, 1] = corners[v, 0], corners[v, 1]
        end, u = end + (corners[v, HEIGHT] <= 0), v
    for v in range(end - count):
        corners[v, 0], corners[v, 1] = corners[count + v, 0], corners[count + v, 1]
    return end - count


@inline
def _side(links: Ints, v: int, u: int) -> int:
    """Return which of the links of v leads to u."""
    return (links[v, 1] == u) + 2 * (links[v, 2] == u)


@inline
def _turn(links: Ints, u: int, v: int) -> int:
    """Return the corner that follows u and v around a face."""
    return links[v, (links[v, 0] == u) + 2 * (links[v, 1] == u)]


@helper
def _clip_polyhedron(corners: Floats, links: Ints, count: int) -> int:
    """Clip a polyhedron likewise. This goes by links and signs alone, so ties cannot break it."""
    end, gone = count, 0
    for v in range(count):
        links[gone, _GONE], gone = v, gone + (corners[v, HEIGHT] > 0)
    for edge in range(3 * gone):
        # A new corner is made on every edge, but only counts if the plane crosses that.
        v = links[edge // 3, _GONE]
        u = links[v, edge % 3]
        t = corners[u, HEIGHT] / (corners[u, HEIGHT] - corners[v, HEIGHT])
        for a in range(3):
            corners[end, a] = corners[u, a] + t * (corners[v, a] - corners[u, a])
        links[end, 0], links[end, 1], end = u, v, end + (corners[u, HEIGHT] <= 0)
    for new in range(count, end):
        links[links[new, 0], _side(links, links[new, 0], links[new, 1])] = new
    for new in range(count, end):  # link the new corners around the new face
        u, v = new, links[new, 0]
        while v < count:
            u, v = v, _turn(links, u, v)
        links[new, 2], links[v, 1] = v, new
    for at in range(gone - 1, -1, -1):  # the last corners take the places of those that are gone
        v, end = links[at, _GONE], end - 1
        for a in range(3 * (v < end)):
            u = links[v, a] = links[end, a]
            corners[v, a], links[u, _side(links, u, end)] = corners[end, a], v
    return end


@helper
def intersect(corners: Floats, links: Ints, count: int, dim: int, planes: Floats, n: int) -> int:
    """Cut by n half-spaces, each a normal and a limit. Return the number of corners left."""
    for j in range(n):
        x, y, z, limit, top = planes[j, 0], planes[j, 1], planes[j, 2], planes[j, LIMIT], 0.0
        for v in range(count):
            corners[v, HEIGHT] = x * corners[v, 0] + y * corners[v, 1] + z * corners[v, 2] - limit
            top = max(top, corners[v, HEIGHT])
        if top > 1e-9 * limit and 4 * count < len(corners):
            if dim < 3:
                count = _clip_polygon(corners, count)
            else:
                count = _clip_polyhedron(corners, links, count)
    return count


@helper
def measure(corners: Floats, links: Ints, count: int, dim: int) -> float:
    """Return the length, the area by the shoelace formula, or the volume as a sum of tetrahedra."""
    total = 0.0
    for u in range(count):
        if dim == 1:  # a line is held as a strip
            for v in range(count):
                total = max(total, corners[u, 0] - corners[v, 0])
        elif dim == 2:
            v = u - 1 if u else count - 1
            total += (corners[v, 0] * corners[u, 1] - corners[v, 1] * corners[u, 0]) / 2
        else:
            for side in range(3):
                total += _cone_over_face(corners, links, u, links[u, side])
    return abs(total)


@helper
def farthest(corners: Floats, count: int, dim: int) -> float:
    most = 0.0
    for corner in range(count):
        most = max(most, inner(corners[corner], corners[corner], dim))
    return math.sqrt(most)


@inline
def _cone_over_face(corners: Floats, links: Ints, u: int, v: int) -> float:
    """Return the signed volume of the cone over a face.

    So that it counts once, that is 0 unless u is the face's first corner.
    """
    w, volume = _turn(links, u, v), 0.0
    while v > u and w > u:
        for a in range(3):
            b, c = (a + 1) % 3, (a + 2) % 3
            cross = corners[v, b] * corners[w, c] - corners[v, c] * corners[w, b]
            volume += corners[u, a] * cross / 6
        v, w = w, _turn(links, v, w)
    return volume if w == u else 0.0
