"""A site's volume: its Voronoi cell in the tangent space, cut to its neighbours' padded hull.

Lengths here are in units of the distance to the farthest of those neighbours.
"""

import math
from typing import NamedTuple

import numpy as np

from distkde._math.jit import Floats, Ints, helper, jit
from distkde._math.jit.algebra import leading_axes
from distkde._math.likelihood.volumes.hull import (
    Known,
    Shapes,
    add_bounds,
    longest_step,
    norm,
    padded_hull,
    surrounds,
)
from distkde._math.likelihood.volumes.polytopes import LIMIT, intersect, measure, start_box

# Columns of what is found of a site.
VOLUME, ON_EDGE, NEEDS_MORE, RADIUS = range(4)
# Neighbours span all axes if det / (trace / m)^m of their scatter exceeds this.
_LEAST_SPAN = 0.45
# Among evenly spread sites, one in a million has no neighbour this near.
_ISOLATED = 0.6


class Probes(NamedTuple):
    """Queries to be placed against the support, each by its nearest site."""

    spans: Ints  # by site: its first query, and the one after its last
    offsets: Floats  # from the site
    shares: Floats  # to be filled in: how much of the offset lies within the support


def measure_sites(around: Floats, places: Floats, dim: int, known: Known, probes: Probes) -> Floats:
    """`around` is as `nearest_others` gives it, and is overwritten."""
    count, neighbours, d = around.shape
    room = 48 * neighbours + 128 + 2 * d  # a clip at most quadruples the corners that a plane adds
    corners, links = np.zeros((3, room, 4)), np.zeros((2, room, 4), np.int64)
    sites, axes, scatter = map(np.zeros, ((neighbours + 1, 3), (dim, d), (d + 1, d)))
    planes, cell, polar = corners
    scratch = Shapes(sites, axes, scatter, planes, cell, links[0], polar, links[1])
    out = np.zeros((count, RADIUS + 1))
    _measure_all(around, places, probes, dim, known, scratch, out)
    return out


@jit
def _measure_all(
    around: Floats,
    places: Floats,
    probes: Probes,
    dim: int,
    known: Known,
    scratch: Shapes,
    out: Floats,
) -> None:
    sites, _, _, planes, cell, links, _, _ = scratch
    for site in range(len(around)):
        own, count = around[site], around.shape[1]
        while count and math.isnan(own[count - 1, 0]):
            count -= 1
        for index in range(count):
            for axis in range(places.shape[1]):
                own[index, axis] -= places[site, axis]
        radius = _project(own, count, dim, scratch)
        twins = 1
        for index in range(count):
            square = sites[index, 0] ** 2 + sites[index, 1] ** 2 + sites[index, 2] ** 2
            is_twin = square < 1e-18  # sites that differ only off the tangent space share a cell
            twins += is_twin
            for axis in range(3):
                planes[index, axis] = sites[index, axis]
            planes[index, LIMIT] = 1.0 if is_twin else square / 2
        step = longest_step(known.steps, scratch.axes) / radius
        corners = start_box(cell, links, dim, 2.0 + step / 2)
        corners = intersect(cell, links, corners, dim, planes, count)
        whole = part = measure(cell, links, corners, dim)
        faces = 0  # where the whole cell lies in the hull, and so any query that is in the cell
        if dim == 1 or not surrounds(sites, count, dim, cell, corners):
            faces = padded_hull(count, dim, places[site], radius, known, scratch)
            cuts = add_bounds(faces, places[site], radius, known.bounds, scratch)
            part = measure(cell, links, intersect(cell, links, corners, dim, planes, cuts), dim)
        is_isolated = norm(own[0]) >= _ISOLATED * radius
        is_thin = (
            _span(sites, count, dim) < _LEAST_SPAN and step < 1
        )  # a known step needs no search
        out[site, VOLUME] = part * radius**dim / twins
        out[site, ON_EDGE] = is_isolated or part < whole / (2 if step < 1 else 8)
        out[site, NEEDS_MORE] = count == len(own) and is_thin and not is_isolated
        out[site, RADIUS] = radius if count == len(own) else math.inf
        thickness = -1.0
        for query in range(probes.spans[site, 0], probes.spans[site, 1]):
            offset = probes.offsets[query]
            if not faces and norm(offset) > radius / 2:
                faces = padded_hull(count, dim, places[site], radius, known, scratch)
            if thickness < 0:  # half a spacing more, since a flat surface has none
                thickness = _thickness(own, count, scratch.axes) + radius / 2 / count ** (1 / dim)
            off_surface = _height(offset, scratch.axes) / thickness
            probes.shares[query] = 1 / max(_beyond(offset, radius, faces, scratch), off_surface)


@helper
def _project(offsets: Floats, count: int, dim: int, scratch: Shapes) -> float:
    """Put the neighbours in the tangent space. Returns the distance to the farthest."""
    sites, axes, scatter, d = scratch.sites, scratch.axes, scratch.scatter, offsets.shape[1]
    radius = norm(offsets[count - 1])
    per_radius, sums = 1 / radius, scatter[d]
    for axis in range(d if dim < d else 0):
        sums[axis] = 0
        for index in range(count):
            sums[axis] += offsets[index, axis]
        for other in range(axis + 1):
            product = -sums[axis] * sums[other] / (count + 1)
            for index in range(count):
                product += offsets[index, axis] * offsets[index, other]
            scatter[axis, other] = scatter[other, axis] = product * per_radius * per_radius
    leading_axes(scatter, d, dim, axes, sums)
    for row in range(dim):
        for index in range(count):
            along = offsets[index, row] if dim == d else 0.0
            for axis in range(d if dim < d else 0):
                along += offsets[index, axis] * axes[row, axis]
            sites[index, row] = along * per_radius
        sites[count, row] = 0
    return radius


@helper
def _span(sites: Floats, count: int, dim: int) -> float:
    """1 for round neighbourhoods, and 0 for those that miss an axis."""
    x = y = z = xx = yy = zz = xy = xz = yz = 0.0
    for index in range(count):
        a, b, c = sites[index, 0], sites[index, 1], sites[index, 2]
        x, y, z, xx, yy, zz = x + a, y + b, z + c, xx + a * a, yy + b * b, zz + c * c
        xy, xz, yz = xy + a * b, xz + a * c, yz + b * c
    share = 1 / (count + 1)
    xx, yy, zz = xx - x * x * share, yy - y * y * share, zz - z * z * share
    xy, xz, yz = xy - x * y * share, xz - x * z * share, yz - y * z * share
    if dim < 3:
        return 1.0 if dim == 1 else 4 * (xx * yy - xy * xy) / (xx + yy) ** 2
    determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    return 27 * determinant / (xx + yy + zz) ** 3


@helper
def _height(offset: Floats, axes: Floats) -> float:
    """Above the tangent space."""
    dim, d = axes.shape
    rest2 = norm(offset) ** 2 * (dim < d)
    for row in range(dim if dim < d else 0):
        along = 0.0
        for axis in range(d):
            along += offset[axis] * axes[row, axis]
        rest2 -= along * along
    return math.sqrt(max(rest2, 0.0))


@helper
def _thickness(offsets: Floats, count: int, axes: Floats) -> float:
    most = 0.0
    for index in range(count):
        most = max(most, _height(offsets[index], axes))
    return most


@helper
def _beyond(offset: Floats, radius: float, faces: int, scratch: Shapes) -> float:
    """How many times as far as the hull the offset reaches, and at least 1."""
    axes, planes, excess = scratch.axes, scratch.planes, 1.0
    x = y = z = 0.0
    for row in range(len(axes)):
        along = 0.0
        for axis in range(len(offset)):
            along += offset[axis] * axes[row, axis] / radius
        x, y, z = x + along * (row == 0), y + along * (row == 1), z + along * (row == 2)
    for face in range(faces):
        height = planes[face, 0] * x + planes[face, 1] * y + planes[face, 2] * z
        excess = max(excess, height / planes[face, LIMIT])
    return excess
