"""The rim: small curved discs that lie on the edge, one for each site at which the support ends.

A site alone gives only a rough normal, and lies a random way short of the edge. So each disc is
taken from a surface that is fitted through the sites around it that face alike.
"""

import math

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import betainc

from distkde._math import thresholds
from distkde._math.edges.neighbourhoods import Neighbourhoods, lengths_of, runs_of_sites, unit
from distkde._math.jit import Bools, Floats, Ints, Table
from distkde._math.spatial.cloud import Cloud
from distkde._math.volumes.support import ball_volume

_FITTED_SITES = (1, 24, 96, 128)  # by dimension, and the last for all higher ones
SPAN = 3.0  # in radii: no farther site counts in a fit
_LEAST_COSINE = 0.6  # between the normals of sites that face alike
_RIDGES = 0.1, 0.3  # on the slopes and the curvature of the surface, in sites


def site_type(dim: int, d: int) -> np.dtype:
    """Return the type of a site. The order of its fields is part of the stored format."""
    return np.dtype(
        [
            ("place", float, (d,)),
            ("axes", float, (dim, d)),
            ("normal", float, (d,)),
            ("radius", float),  # of its neighbourhood
            ("thickness", float),  # likewise
            ("thinning", float),  # the log of how much denser the points are a radius further in
        ]
    )


def sites_of(cloud: Cloud, places: Floats, count: int, dim: int) -> Table:
    """Return the sites at those places, which are known to be on the edge."""
    found = [np.empty(0, site_type(dim, places.shape[1]))]
    for run in runs_of_sites(len(places), count, places.shape[1]):
        around = _around(cloud, own := places[run], count)
        near = Neighbourhoods.of(own, around, dim)
        innermost = around[np.arange(len(own)), _heights(near).argmin(axis=1)]
        inner = Neighbourhoods.of(innermost, _around(cloud, innermost, count), dim)
        found.append(_described(own, near, inner.lengths.max(axis=1)))
    return np.concatenate(found)


def _around(cloud: Cloud, places: Floats, count: int) -> Floats:
    around = cloud.nearest_others(places, count).places
    return around[:, ~np.isnan(around[0, :, 0])]  # A tiny cloud has fewer.


def tested_count(dim: int, sites: int) -> int:
    """Return so many neighbours that chance rarely empties any ball of `sites_by_test`."""
    return math.ceil(math.log(sites / thresholds.RARE) / betainc((dim + 1) / 2, 1 / 2, 3 / 4))


def sites_by_test(places: Floats, rows: Ints, near: Neighbourhoods) -> Table:
    """Return the sites that an empty ball touches, which is as wide as their neighbourhood."""
    lengths, heights = near.lengths, _heights(near)
    radii = lengths.max(axis=1)
    inner = radii[np.take_along_axis(rows, heights.argmin(axis=1)[:, None], 1)[:, 0]]
    return _described(places, near, inner)[(2 * radii[:, None] * heights < lengths**2).all(axis=1)]


def _normals(near: Neighbourhoods) -> Floats:
    return -unit(unit(near.offsets).sum(axis=1))


def _heights(near: Neighbourhoods) -> Floats:
    return np.einsum("nki,ni->nk", near.offsets, _normals(near))


def _described(places: Floats, near: Neighbourhoods, inner_radii: Floats) -> Table:
    sites = np.empty(len(places), site_type(dim := near.axes.shape[1], places.shape[1]))
    sites["place"], sites["axes"], sites["thickness"] = places, near.axes, near.thickness
    sites["normal"] = np.einsum("ni,nij->nj", _normals(near), near.axes)
    sites["radius"] = near.lengths.max(axis=1) + 1e-300
    sites["thinning"] = dim * np.log(sites["radius"] / (inner_radii + 1e-300))
    return sites


def discs_of(sites: Table, around: Table, neighbours: int) -> tuple[Floats, Bools]:
    """Return the discs of the sites, and which of them lie in a tail and not on a sharp edge.

    `around` has all sites within their `SPAN`. A disc is its centre, its outward normal, half its
    curvature and its radius. A site that has few others near it is chance, and one in a thick
    neighbourhood is on a fold, so neither gets one.
    """
    dim, d = sites["axes"].shape[1:]
    tree, count = cKDTree(around["place"]), min(_FITTED_SITES[min(dim, 4) - 1], len(around))
    found = np.empty((len(sites), 2 * d + 4))
    for run in runs_of_sites(len(sites), count, d):
        distances, rows = tree.query(sites["place"][run], range(1, count + 1))
        found[run] = _fitted(sites[run], around, rows, distances, neighbours)
    found = found[found[:, -2] < thresholds.FOLD]
    return found[:, :-2], found[:, -1] > math.log(thresholds.TAIL)


def _fitted(sites: Table, around: Table, rows: Ints, distances: Floats, neighbours: int) -> Floats:
    """Return each disc, and then the mean thickness and thinning around it."""
    dim, radius, axes = sites["axes"].shape[1], sites["radius"][:, None], sites["axes"]
    span = np.minimum(1.05 * distances[:, -1:], SPAN * radius) + 1e-300
    taper, normal = np.maximum(1 - (distances / span) ** 2, 0), sites["normal"]
    offsets = (around["place"][rows] - sites["place"][:, None]) @ axes.mT / radius[..., None]
    others, ridge = around["normal"][rows], np.diag([1e-9, *[_RIDGES[0]] * dim, _RIDGES[1]])
    for _ in range(2):
        weights = taper * np.maximum(np.einsum("nkd,nd->nk", others, normal) - _LEAST_COSINE, 1e-9)
        weights /= 1 - _LEAST_COSINE
        outward = np.einsum("nid,nd->ni", axes, normal)
        heights = offsets @ outward[..., None]
        along = offsets - heights * outward[:, None]
        terms = np.dstack([np.ones_like(heights), along, lengths_of(along) ** 2])
        weighted = terms.mT * weights[:, None]
        surface = np.linalg.solve(weighted @ terms + ridge, weighted @ heights)[..., 0]
        normal = np.einsum("ni,nid->nd", unit(outward - surface[:, 1:-1]), axes)
    # Of the neighbours in half a ball, these fill a layer along its flat side, and lie half way in.
    fellows = np.count_nonzero(distances <= radius, axis=1)[:, None]
    layer = fellows / neighbours * ball_volume(dim, 1) / (2 * ball_volume(dim - 1, 1))
    centres = sites["place"] + (surface[:, :1] + thresholds.RIM_PAD * layer) * radius * normal
    thickness, thinning = (
        np.average(around[name][rows], 1, weights) for name in ("thickness", "thinning")
    )
    thickness[fellows[:, 0] < min(2 * dim - 1, 3)] = np.inf
    width = distances[:, : dim + 1][:, -1:].clip(radius / 2, radius)  # which leaves no gaps
    return np.column_stack([centres, normal, surface[:, -1:] / radius, width, thickness, thinning])
