"""A site's volume: its Voronoi cell in the tangent space, cut to its neighbours' padded hull.

Lengths here are in units of the distance to the farthest of those neighbours.
"""

import math
from typing import NamedTuple

import numpy as np

from distkde._math.jit import Floats, Ints, lean
from distkde._math.likelihood.algebra import leading_axes
from distkde._math.likelihood.polytopes import LIMIT, intersect, measure, start_box

# Columns of what is found of a site.
VOLUME, ON_EDGE, NEEDS_MORE, RADIUS = range(4)
# By dimension: the hull of K random points falls so many radii / K short of their edge.
MARGINS = (1.0, 2.0, 3.5)
# Neighbours span all axes if det / (trace / m)^m of their scatter exceeds this.
_LEAST_SPAN = 0.45
# Among evenly spread sites, one in a million has no neighbour this near.
_ISOLATED = 0.6
_NEAR_BOUND = 2.0
_LINE_WIDTH = 0.05  # of a scan line, at most


class Known(NamedTuple):
    bounds: Floats  # the lower ones, and the upper ones
    steps: Floats  # to which the coordinates are rounded, or 0


class _Scratch(NamedTuple):
    sites: Floats  # in the tangent space: the neighbours, and then the site itself
    axes: Floats
    scatter: Floats  # with a spare row
    planes: Floats
    cell: Floats
    cell_links: Ints
    polar: Floats
    polar_links: Ints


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
    scratch = _Scratch(sites, axes, scatter, planes, cell, links[0], polar, links[1])
    out = np.zeros((count, RADIUS + 1))
    _measure_all(around, places, probes, dim, known, scratch, out)
    return out


@lean
def _measure_all(
    around: Floats,
    places: Floats,
    probes: Probes,
    dim: int,
    known: Known,
    scratch: _Scratch,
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
        step = _longest_step(known.steps, scratch.axes) / radius
        corners = start_box(cell, links, dim, 2.0 + step / 2)
        corners = intersect(cell, links, corners, dim, planes, count)
        whole = part = measure(cell, links, corners, dim)
        faces = 0  # where the whole cell lies in the hull, and so any query that is in the cell
        if dim == 1 or not _surrounds(sites, count, dim, cell, corners):
            faces = _hull(count, dim, places[site], radius, known, scratch)
            cuts = _add_bounds(faces, places[site], radius, known.bounds, scratch)
            part = measure(cell, links, intersect(cell, links, corners, dim, planes, cuts), dim)
        is_isolated = _length(own[0]) >= _ISOLATED * radius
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
            if not faces and _length(offset) > radius / 2:
                faces = _hull(count, dim, places[site], radius, known, scratch)
            if thickness < 0:  # half a spacing more, since a flat surface has none
                thickness = _thickness(own, count, scratch.axes) + radius / 2 / count ** (1 / dim)
            off_surface = _height(offset, scratch.axes) / thickness
            probes.shares[query] = 1 / max(_beyond(offset, radius, faces, scratch), off_surface)


@lean
def _length(vector: Floats) -> float:
    square = 0.0
    for axis in range(len(vector)):
        square += vector[axis] ** 2
    return math.sqrt(square)


@lean
def _project(offsets: Floats, count: int, dim: int, scratch: _Scratch) -> float:
    """Put the neighbours in the tangent space. Returns the distance to the farthest."""
    sites, axes, scatter, d = scratch.sites, scratch.axes, scratch.scatter, offsets.shape[1]
    radius = _length(offsets[count - 1])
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


@lean
def _surrounds(sites: Floats, count: int, dim: int, corners: Floats, corner_count: int) -> bool:
    """Whether each corner has a neighbour in every orthant, and so lies in the hull."""
    for corner in range(corner_count):
        seen, x, y, z = 0, corners[corner, 0], corners[corner, 1], corners[corner, 2]
        for index in range(count):
            orthant = (sites[index, 0] > x) + 2 * (sites[index, 1] > y) + 4 * (sites[index, 2] > z)
            seen |= 1 << orthant
        if seen != (1 << (1 << dim)) - 1:
            return False
    return True


@lean
def _hull(
    count: int, dim: int, site: Floats, radius: float, known: Known, scratch: _Scratch
) -> int:
    """Write the planes of the padded hull, with unit normals. Returns their number."""
    sites, planes, polar, links = scratch.sites, scratch.planes, scratch.polar, scratch.polar_links
    closest2, x, y, z = 1.0, 0.0, 0.0, 0.0
    for index in range(count):
        x, y, z = x + sites[index, 0], y + sites[index, 1], z + sites[index, 2]
    x, y, z = x / (count + 1), y / (count + 1), z / (count + 1)
    for index in range(min(count, 8 * dim)):
        for earlier in range(index + 1):
            other, gap2 = earlier if earlier < index else count, 0.0
            for axis in range(3):
                gap2 += (sites[index, axis] - sites[other, axis]) ** 2
            closest2 = min(closest2, gap2)
    # A lattice ends half a step beyond its last sites.
    margin = MARGINS[dim - 1] / (2 if dim == 1 and _longest_step(known.steps, scratch.axes) else 1)
    pad = min(max(margin / count, math.sqrt(closest2) / 2), 0.5)
    for index in range(count + 1):  # the corners of the polar body are the faces of the hull
        plane = planes[count - index]
        plane[0], plane[1], plane[2] = sites[index, 0] - x, sites[index, 1] - y, sites[index, 2] - z
        plane[LIMIT] = 1
    faces = start_box(polar, links, dim, 1e5)
    faces = intersect(polar, links, faces, dim, planes, count + 1) if dim > 1 else 0
    for face in range(faces):
        plane, length = planes[face], _length(polar[face, :3])
        for axis in range(3):
            plane[axis] = polar[face, axis] / length
        plane[LIMIT] = 1 / length + x * plane[0] + y * plane[1] + z * plane[2]
    for side in range(2 * dim):  # the bounding box blunts the spikes that padding makes
        plane, sign, furthest = planes[faces + side], 1.0 - 2 * (side % 2), 0.0
        for index in range(count):
            furthest = max(furthest, sign * sites[index, side // 2])
        for axis in range(3):
            plane[axis] = sign * (axis == side // 2)
        plane[LIMIT] = furthest
    _pad(planes, faces + 2 * dim, pad, count * (dim > 1), scratch)
    for face in range(faces + 2 * dim):
        swept = _sweep(planes[face], site, radius, known, scratch.axes)
        planes[face, LIMIT] += max(polar[face, 0], swept)
    return faces + 2 * dim


@lean
def _pad(planes: Floats, faces: int, least: float, count: int, scratch: _Scratch) -> None:
    """Into `scratch.polar`. Beyond the last scan line it is half the step between lines."""
    pads = scratch.polar
    for face in range(faces):
        pads[face, 0] = least
    for line in range(faces):
        step = _step_to_next_line(scratch.sites, count, planes[line])
        for face in range(faces if step else 0):
            along = 0.0
            for axis in range(3):
                along += planes[face, axis] * planes[line, axis]
            pads[face, 0] = max(pads[face, 0], along * step / 2)


@lean
def _sweep(face: Floats, site: Floats, radius: float, known: Known, axes: Floats) -> float:
    """How far a face moves: by half of each rounding step, and past any bound that is near."""
    total = 0.0
    for axis in range(len(site)):
        along = 0.0
        for row in range(len(axes)):
            along += face[row] * axes[row, axis]
        total += abs(along) * known.steps[axis] / (2 * radius)
        gap = (
            known.bounds[1, axis] - site[axis] if along > 0 else site[axis] - known.bounds[0, axis]
        )
        total += 2 * abs(along) * (gap < _NEAR_BOUND * radius * _in_tangent_space(axes, axis))
    return total


@lean
def _in_tangent_space(axes: Floats, axis: int) -> float:
    """The length there of a coordinate's unit vector."""
    square = 0.0
    for row in range(len(axes)):
        square += axes[row, axis] ** 2
    return math.sqrt(square)


@lean
def _longest_step(steps: Floats, axes: Floats) -> float:
    longest = 0.0
    for axis in range(len(steps)):
        longest = max(longest, steps[axis] * _in_tangent_space(axes, axis))
    return longest


@lean
def _add_bounds(count: int, site: Floats, radius: float, bounds: Floats, scratch: _Scratch) -> int:
    """After so many planes, those of the bounds. Returns the number of all."""
    planes, axes = scratch.planes, scratch.axes
    for axis in range(len(site)):
        # A bound that the manifold lies along does not end it.
        for side in range(2 if _in_tangent_space(axes, axis) > 0.1 else 0):
            for row in range(3):
                planes[count, row] = (2 * side - 1) * axes[row, axis] if row < len(axes) else 0.0
            gap = (2 * side - 1) * (bounds[side, axis] - site[axis])
            planes[count, LIMIT] = max(gap / radius, 1e-9)
            count += gap < math.inf
    return count


@lean
def _step_to_next_line(sites: Floats, count: int, face: Floats) -> float:
    """The width of the empty band behind a face along which many sites lie, or else 0."""
    along, step = 0, 1.0
    for index in range(count):
        depth = face[LIMIT] - face[0] * sites[index, 0]
        depth -= face[1] * sites[index, 1] + face[2] * sites[index, 2]
        along += depth < _LINE_WIDTH
        step = min(step, depth if depth >= _LINE_WIDTH else 1.0)
    return step if 8 * along > count and 4 * _LINE_WIDTH < step < 1 else 0.0


@lean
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


@lean
def _height(offset: Floats, axes: Floats) -> float:
    """Above the tangent space."""
    dim, d = axes.shape
    rest2 = _length(offset) ** 2 * (dim < d)
    for row in range(dim if dim < d else 0):
        along = 0.0
        for axis in range(d):
            along += offset[axis] * axes[row, axis]
        rest2 -= along * along
    return math.sqrt(max(rest2, 0.0))


@lean
def _thickness(offsets: Floats, count: int, axes: Floats) -> float:
    most = 0.0
    for index in range(count):
        most = max(most, _height(offsets[index], axes))
    return most


@lean
def _beyond(offset: Floats, radius: float, faces: int, scratch: _Scratch) -> float:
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
