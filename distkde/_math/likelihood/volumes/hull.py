"""The padded hull of a site's neighbours, as planes in its tangent space. Lengths are in radii."""

import math
from typing import NamedTuple

from distkde._math.jit import Floats, Ints, helper
from distkde._math.likelihood.volumes.polytopes import LIMIT, intersect, start_box

# By dimension: the hull of K random points falls so many radii / K short of their edge.
MARGINS = (1.0, 2.0, 3.5)
_NEAR_BOUND = 2.0
_LINE_WIDTH = 0.05  # of a scan line, at most


class Known(NamedTuple):
    bounds: Floats  # the lower ones, and the upper ones
    steps: Floats  # to which the coordinates are rounded, or 0
    marks: Floats  # one of the rounded values of each, or NaN


class Shapes(NamedTuple):
    sites: Floats  # in the tangent space: the neighbours, and then the site itself
    axes: Floats
    scatter: Floats  # with a spare row
    planes: Floats
    cell: Floats
    cell_links: Ints
    polar: Floats
    polar_links: Ints


@helper
def norm(vector: Floats) -> float:
    square = 0.0
    for axis in range(len(vector)):
        square += vector[axis] ** 2
    return math.sqrt(square)


@helper
def surrounds(sites: Floats, count: int, dim: int, corners: Floats, corner_count: int) -> bool:
    """Whether each corner has a neighbour in every orthant, and so lies in the hull."""
    for corner in range(corner_count):
        seen, x, y, z = 0, corners[corner, 0], corners[corner, 1], corners[corner, 2]
        for index in range(count):
            orthant = (sites[index, 0] > x) + 2 * (sites[index, 1] > y) + 4 * (sites[index, 2] > z)
            seen |= 1 << orthant
        if seen != (1 << (1 << dim)) - 1:
            return False
    return True


@helper
def padded_hull(
    count: int, dim: int, site: Floats, radius: float, known: Known, scratch: Shapes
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
    margin = MARGINS[dim - 1] / (2 if dim == 1 and longest_step(known.steps, scratch.axes) else 1)
    pad = min(max(margin / count, math.sqrt(closest2) / 2), 0.5)
    for index in range(count + 1):  # the corners of the polar body are the faces of the hull
        plane = planes[count - index]
        plane[0], plane[1], plane[2] = sites[index, 0] - x, sites[index, 1] - y, sites[index, 2] - z
        plane[LIMIT] = 1
    faces = start_box(polar, links, dim, 1e5)
    faces = intersect(polar, links, faces, dim, planes, count + 1) if dim > 1 else 0
    for face in range(faces):
        plane, length = planes[face], norm(polar[face, :3])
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


@helper
def _pad(planes: Floats, faces: int, least: float, count: int, scratch: Shapes) -> None:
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


@helper
def _sweep(face: Floats, site: Floats, radius: float, known: Known, axes: Floats) -> float:
    """How far a face moves: by half of each rounding step, and past any bound that is near."""
    total = 0.0
    for axis in range(len(site)):
        along = 0.0
        for row in range(len(axes)):
            along += face[row] * axes[row, axis]
        step = known.steps[axis]
        total += abs(along) * step / (2 * radius)
        if abs(along) > 1 - 1e-9 and step > 0 and not math.isnan(known.marks[axis]):
            # A stray value that is not rounded lies in some step already.
            beyond = along * (site[axis] - known.marks[axis]) + face[LIMIT] * radius
            total -= (beyond - step * math.floor(beyond / step + 0.5)) / radius
        gap = (
            known.bounds[1, axis] - site[axis] if along > 0 else site[axis] - known.bounds[0, axis]
        )
        total += 2 * abs(along) * (gap < _NEAR_BOUND * radius * _in_tangent_space(axes, axis))
    return total


@helper
def _in_tangent_space(axes: Floats, axis: int) -> float:
    """The length there of a coordinate's unit vector."""
    square = 0.0
    for row in range(len(axes)):
        square += axes[row, axis] ** 2
    return math.sqrt(square)


@helper
def longest_step(steps: Floats, axes: Floats) -> float:
    longest = 0.0
    for axis in range(len(steps)):
        longest = max(longest, steps[axis] * _in_tangent_space(axes, axis))
    return longest


@helper
def add_bounds(count: int, site: Floats, radius: float, bounds: Floats, scratch: Shapes) -> int:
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


@helper
def _step_to_next_line(sites: Floats, count: int, face: Floats) -> float:
    """The width of the empty band behind a face along which many sites lie, or else 0."""
    along, step = 0, 1.0
    for index in range(count):
        depth = face[LIMIT] - face[0] * sites[index, 0]
        depth -= face[1] * sites[index, 1] + face[2] * sites[index, 2]
        along += depth < _LINE_WIDTH
        step = min(step, depth if depth >= _LINE_WIDTH else 1.0)
    return step if 8 * along > count and 4 * _LINE_WIDTH < step < 1 else 0.0
