"""A site's volume: its Voronoi region in the tangent space, cut to its neighbours' padded hull.

Lengths here are in *radii*: the distance to the farthest of those neighbours is 1.
"""

import math
from typing import NamedTuple

import numpy as np

from distkde._math import thresholds
from distkde._math.jit import Floats, Ints, Table, helper, jit
from distkde._math.jit.algebra import inner, norm
from distkde._math.spatial.outline import MOST_EDGES, gather_edges
from distkde._math.spatial.tangent import leading_axes
from distkde._math.volumes import hull, in_area
from distkde._math.volumes.hull import Known, Shapes
from distkde._math.volumes.polytopes import (
    LIMIT,
    farthest,
    intersect,
    measure,
    start_box,
)

SITE = np.dtype(
    [
        ("weight", float),
        ("volume", float),
        ("radius", float),  # infinite if the cloud has too few sites
        ("room", float),  # for how many points, in the largest empty ball that touches it
        ("on_edge", bool),
        ("is_uncut", bool),  # all of its region lies in the support
        ("misses_axis", bool),  # its neighbours do, so that it needs more
    ]
)


class Probes(NamedTuple):
    """Queries to be placed against the support, each by its nearest site."""

    spans: Ints  # by site: its first query, and the one after its last
    offsets: Floats  # from the site
    shares: Floats  # to be filled in: how much of the offset lies within the support


def measure_sites(
    around: Floats, places: Floats, dim: int, known: Known, void_room: float, probes: Probes
) -> Table:
    """Return a `SITE` for each place.

    `around` is as `nearest_others` gives it, and is overwritten.
    """
    count, neighbours, d = around.shape
    most = 48 * neighbours + 128 + 2 * d  # corners; `intersect` stops before it would overrun them
    frame = map(np.zeros, [(neighbours + 1, 3), (dim, d), (d, d), d, most])
    polytopes = *np.zeros((3, most, 4)), *np.zeros((2, most, 4), np.int64)
    shapes = Shapes._make([*frame, *polytopes, np.empty((MOST_EDGES, 4)), np.zeros((3, 4))])
    out = np.zeros(count, SITE)
    _measure_all(around, np.ascontiguousarray(places), probes, dim, known, void_room, shapes, out)
    return out


@jit
def _measure_all(
    around: Floats,
    places: Floats,
    probes: Probes,
    dim: int,
    known: Known,
    void_room: float,
    shapes: Shapes,
    out: Table,
) -> None:
    flat, planes, region, links = shapes.flat, shapes.planes, shapes.region, shapes.region_links
    for index in range(len(around)):
        place, offsets, site, count = places[index], around[index], out[index], around.shape[1]
        while count and math.isnan(offsets[count - 1, 0]):
            count -= 1
        radius = _flatten(place, offsets, count, shapes)
        step = hull.longest_step(known.steps, shapes.axes) / radius
        twins = _set_bisectors(flat, count, planes)
        corners = start_box(region, links, dim, 2.0 + step / 2)
        corners = intersect(region, links, corners, dim, planes, count)
        whole = part = measure(region, links, corners, dim)
        faces = 0  # of the hull, which is needless where all of the region lies inside it
        site["room"] = count * farthest(region, corners, dim) ** dim
        is_by_void, edges = site["room"] > void_room, shapes.edges[:0]
        if len(known.outline.links):
            reach = max(thresholds.NEAR_BOUND, farthest(region, corners, dim))
            near = place, shapes.axes, radius, reach, in_area.DETAIL, shapes.edges
            edges = shapes.edges[: gather_edges(known.outline, *near)]
        if dim == 1 or is_by_void or not hull.surrounds(flat, count, dim, region, corners):
            faces = hull.padded_hull(count, dim, place, radius, known, shapes)
            in_area.reach_outline(faces, edges, planes)
            cuts = hull.add_bounds(faces, place, radius, known.bounds, shapes)
            corners = intersect(region, links, corners, dim, planes, cuts)
            if is_by_void:
                faces = _add_voids(faces, count, dim, void_room, corners, shapes)
                corners = intersect(region, links, corners, dim, planes, faces)
            part = measure(region, links, corners, dim)
        if len(edges):
            part *= in_area.share_within(corners, part, edges, shapes)

        is_isolated = norm(offsets[0]) >= thresholds.ISOLATED * radius
        has_all, is_coarse = count == len(offsets), step >= 1
        site["volume"], site["radius"] = part * radius**dim / twins, radius if has_all else math.inf
        # The hull takes most of the region of an edge site, and nearly all if steps are coarse.
        is_cut = part < whole * (thresholds.FEW if is_coarse else thresholds.MOST)
        site["on_edge"] = is_isolated or is_by_void or is_cut
        site["is_uncut"] = part == whole and not site["on_edge"]
        # A coarse step of rounding says how far the next row of sites is, so that needs no search.
        if has_all and not is_isolated and not is_coarse:
            site["misses_axis"] = _roundness(flat, count, dim) < thresholds.LEAST_ROUNDNESS

        first, stop = probes.spans[index, 0], probes.spans[index, 1]
        if first == stop:
            continue
        # Half a spacing is added, since a flat surface has no thickness.
        thickness = _thickness(offsets, count, shapes.axes) + radius / 2 / count ** (1 / dim)
        for query in range(first, stop):
            offset = probes.offsets[query]
            if not faces and norm(offset) > radius / 2:
                faces = hull.padded_hull(count, dim, place, radius, known, shapes)
                in_area.reach_outline(faces, edges, planes)
            off_surface = _height(offset, shapes.axes) / thickness
            probes.shares[query] = 1 / max(_beyond(offset, radius, faces, shapes), off_surface)


@helper
def _flatten(place: Floats, offsets: Floats, count: int, shapes: Shapes) -> float:
    """Make neighbours into offsets, and project them on the tangent space. Returns the radius."""
    flat, axes, scatter, sums = shapes.flat, shapes.axes, shapes.scatter, shapes.vector
    dim, d = axes.shape
    for axis in range(d):
        for index in range(count):
            offsets[index, axis] -= place[axis]
    radius = norm(offsets[count - 1])
    per_radius = 1 / radius
    if dim < d:
        for axis in range(d):
            sums[axis] = offsets[:count, axis].sum()
            for other in range(axis + 1):
                product = -sums[axis] * sums[other] / (count + 1)
                for index in range(count):
                    product += offsets[index, axis] * offsets[index, other]
                scatter[axis, other] = scatter[other, axis] = product * per_radius * per_radius
    leading_axes(scatter, dim, axes, sums)
    for row in range(dim):
        for index in range(count + 1):
            flat[index, row] = 0
        for axis in range(d):  # The long loop is innermost, where it runs much faster.
            factor = axes[row, axis] * per_radius
            for index in range(count * (factor != 0)):
                flat[index, row] += offsets[index, axis] * factor
    return radius


@helper
def _set_bisectors(flat: Floats, count: int, planes: Floats) -> int:
    """Set the planes half way to the neighbours, and return how many sites share the region.

    Sites do so if they differ only off the tangent space.
    """
    twins = 1
    for index in range(count):
        square = flat[index, 0] ** 2 + flat[index, 1] ** 2 + flat[index, 2] ** 2
        for axis in range(3):
            planes[index, axis] = flat[index, axis]
        planes[index, LIMIT] = square / 2
        if square < 1e-18:
            planes[index, LIMIT], twins = 1.0, twins + 1
    return twins


@helper
def _add_voids(
    faces: int, count: int, dim: int, void_room: float, corners: int, shapes: Shapes
) -> int:
    """Add a plane toward each void after the first `faces`, and return the number of all.

    A corner of the region is the centre of an empty ball. If that has so much room, the support
    ends half way to the nearest ball that has not.
    """
    planes, limit = shapes.planes, (void_room / count) ** (1 / dim) / 2
    for index in range(corners):
        corner = shapes.region[index]
        length = math.sqrt(inner(corner, corner, dim))
        if length > 2 * limit:
            for axis in range(3):
                planes[faces, axis] = corner[axis] / length if axis < dim else 0.0
            planes[faces, LIMIT], faces = limit, faces + 1
    return faces


@helper
def _roundness(flat: Floats, count: int, dim: int) -> float:
    """Return det / (trace / dim)^dim of the scatter: 1 if it is round, 0 if it lacks an axis."""
    x = y = z = xx = yy = zz = xy = xz = yz = 0.0
    for index in range(count):
        a, b, c = flat[index, 0], flat[index, 1], flat[index, 2]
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
    """Return the height of an offset above the tangent space."""
    dim, d = axes.shape
    if dim == d:
        return 0.0
    rest2 = norm(offset) ** 2
    for row in range(dim):
        rest2 -= inner(offset, axes[row], d) ** 2
    return math.sqrt(max(rest2, 0.0))


@helper
def _thickness(offsets: Floats, count: int, axes: Floats) -> float:
    most = 0.0
    for index in range(count):
        most = max(most, _height(offsets[index], axes))
    return most


@helper
def _beyond(offset: Floats, radius: float, faces: int, shapes: Shapes) -> float:
    """Return how many times as far as the hull the offset reaches, and at least 1."""
    (dim, d), along, excess = shapes.axes.shape, shapes.vector, 1.0
    for row in range(dim):
        along[row] = inner(offset, shapes.axes[row], d) / radius
    for face in range(faces):
        excess = max(excess, inner(shapes.planes[face], along, dim) / shapes.planes[face, LIMIT])
    return excess
