"""The padded hull of a site's neighbours, as planes in its tangent space. Lengths are in radii."""

import math
from typing import NamedTuple

from distkde._math import thresholds
from distkde._math.jit import Floats, Ints, helper
from distkde._math.jit.algebra import inner, norm
from distkde._math.spatial.tree import Tree
from distkde._math.volumes.polytopes import LIMIT, intersect, start_box


class Known(NamedTuple):
    """This is what is known of each coordinate before any volume is measured."""

    bounds: Floats  # the lower ones, and the upper ones
    steps: Floats  # to which it is rounded, or 0
    origins: Floats  # from which those steps count, or NaN
    outline: Tree  # of a study area


class Shapes(NamedTuple):
    """The arrays that one site is measured in."""

    flat: Floats  # in the tangent space: the neighbours, and then the site itself
    axes: Floats  # of that space
    scatter: Floats
    vector: Floats
    pads: Floats  # by face of the hull
    planes: Floats
    region: Floats  # the corners of the Voronoi region
    polar: Floats  # those of the hull's polar body
    region_links: Ints
    polar_links: Ints
    edges: Floats  # of the outline; see `gather_edges`
    shadow: Floats  # the planes around that of one edge


@helper
def surrounds(flat: Floats, count: int, dim: int, corners: Floats, corner_count: int) -> bool:
    """Return whether each corner has a neighbour in every orthant, and so lies in the hull."""
    for corner in range(corner_count):
        seen, x, y, z = 0, corners[corner, 0], corners[corner, 1], corners[corner, 2]
        index = count
        while seen != (1 << (1 << dim)) - 1:
            if not index:
                return False
            index -= 1  # The farthest come first, since they lie all around the corner.
            seen |= 1 << (flat[index, 0] > x) + 2 * (flat[index, 1] > y) + 4 * (flat[index, 2] > z)
    return True


@helper
def padded_hull(
    count: int, dim: int, site: Floats, radius: float, known: Known, shapes: Shapes
) -> int:
    """Write its planes, with unit normals. Returns their number.

    Random points end short of their support's edge, so each face is moved out by the expected gap.
    """
    flat, planes, pads = shapes.flat, shapes.planes, shapes.pads
    faces = _convex_hull(count, dim, shapes) if dim > 1 else 0
    for side in range(2 * dim):  # the bounding box blunts the spikes that padding makes
        plane, sign = planes[faces], -1.0 if side % 2 else 1.0
        plane[0] = plane[1] = plane[2] = plane[LIMIT] = 0
        plane[side // 2], faces = sign, faces + 1
        for index in range(count):
            plane[LIMIT] = max(plane[LIMIT], sign * flat[index, side // 2])

    pad = thresholds.HULL_PADS[dim - 1] / count
    if dim == 1 and longest_step(known.steps, shapes.axes) > 0:
        pad /= 2
    # A lattice ends half a step beyond its last sites, and a scan half a gap beyond its last line.
    pad = min(max(pad, _least_spacing(flat, count, dim) / 2), 0.5)
    for face in range(faces):
        pads[face] = pad
    for line in range(faces):
        gap = _gap_behind_line(flat, count, planes[line]) if dim > 1 else 0.0
        if gap > 0:
            for face in range(faces):
                pads[face] = max(pads[face], inner(planes[face], planes[line], dim) * gap / 2)
    for face in range(faces):
        known_pad = _known_pad(planes[face], site, radius, known, shapes.axes)
        planes[face, LIMIT] += max(pads[face], known_pad)
    return faces


@helper
def _convex_hull(count: int, dim: int, shapes: Shapes) -> int:
    """Write the planes of the hull, and return their number.

    They are the corners of the polar body {y : (p − centre) · y ≤ 1 for all p}.
    """
    flat, planes, polar, links = shapes.flat, shapes.planes, shapes.polar, shapes.polar_links
    x = y = z = 0.0
    for index in range(count):
        x, y, z = x + flat[index, 0], y + flat[index, 1], z + flat[index, 2]
    x, y, z = x / (count + 1), y / (count + 1), z / (count + 1)
    for index in range(count + 1):
        plane = planes[count - index]  # the farthest first, since they cut the most
        plane[0], plane[1], plane[2] = flat[index, 0] - x, flat[index, 1] - y, flat[index, 2] - z
        plane[LIMIT] = 1
    faces = intersect(polar, links, start_box(polar, links, dim, 1e5), dim, planes, count + 1)
    for face in range(faces):
        plane, length = planes[face], norm(polar[face, :3])
        for axis in range(3):
            plane[axis] = polar[face, axis] / length
        plane[LIMIT] = 1 / length + x * plane[0] + y * plane[1] + z * plane[2]
    return faces


@helper
def _least_spacing(flat: Floats, count: int, dim: int) -> float:
    """Return the least distance among the site and its nearest few neighbours."""
    least2 = 1.0
    for index in range(min(count, 8 * dim)):
        for earlier in range(index + 1):
            other, gap2 = earlier if earlier < index else count, 0.0
            for axis in range(3):
                gap2 += (flat[index, axis] - flat[other, axis]) ** 2
            least2 = min(least2, gap2)
    return math.sqrt(least2)


@helper
def _gap_behind_line(flat: Floats, count: int, face: Floats) -> float:
    """Return the width of the empty band behind any scan line along the face, or else 0."""
    on_line, gap = 0, 1.0
    for index in range(count):
        depth = face[LIMIT] - face[0] * flat[index, 0]
        depth -= face[1] * flat[index, 1] + face[2] * flat[index, 2]
        is_on = depth < thresholds.SLIGHT
        on_line, gap = on_line + is_on, min(gap, 1.0 if is_on else depth)
        if gap <= 4 * thresholds.SLIGHT:
            return 0.0
    return gap if on_line > thresholds.FEW * count and gap < 1 else 0.0


@helper
def _known_pad(face: Floats, site: Floats, radius: float, known: Known, axes: Floats) -> float:
    """Return how far a face moves: by half of each step of rounding, and past any near bound."""
    pad = 0.0
    for axis in range(len(site)):
        along, step = inner(face, axes[:, axis], len(axes)), known.steps[axis]
        pad += abs(along) * step / (2 * radius)
        if abs(along) > 1 - 1e-9 and step > 0 and not math.isnan(known.origins[axis]):
            # If an unrounded value makes the face, the pad counts from the nearest rounded one.
            beyond = along * (site[axis] - known.origins[axis]) + face[LIMIT] * radius
            pad -= (beyond - step * math.floor(beyond / step + 0.5)) / radius
        gap = abs(known.bounds[1 if along > 0 else 0, axis] - site[axis])
        if gap < thresholds.NEAR_BOUND * radius * _in_tangent_space(axes, axis):
            pad += thresholds.NEAR_BOUND * abs(along)
    return pad


@helper
def _in_tangent_space(axes: Floats, axis: int) -> float:
    """Return the length of a coordinate's unit vector in the tangent space."""
    return norm(axes[:, axis])


@helper
def longest_step(steps: Floats, axes: Floats) -> float:
    longest = 0.0
    for axis in range(len(steps)):
        longest = max(longest, steps[axis] * _in_tangent_space(axes, axis))
    return longest


@helper
def add_bounds(count: int, site: Floats, radius: float, bounds: Floats, shapes: Shapes) -> int:
    """Add the planes of the bounds after the first `count`, and return the number of all."""
    planes, axes = shapes.planes, shapes.axes
    for axis in range(len(site)):
        for side, sign in enumerate((-1, 1)):
            gap = sign * (bounds[side, axis] - site[axis])
            # A bound that the manifold lies along does not end it.
            if gap < math.inf and _in_tangent_space(axes, axis) > 0.1:
                for row in range(3):
                    planes[count, row] = sign * axes[row, axis] if row < len(axes) else 0.0
                planes[count, LIMIT] = max(gap / radius, 1e-9)
                count += 1
    return count
