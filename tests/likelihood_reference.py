"""The likelihood estimator as docs/method.md gives it: slow, plain, and without trees."""

import itertools
import math

import numpy as np
from scipy import stats
from scipy.optimize import brentq
from scipy.spatial import ConvexHull, HalfspaceIntersection


def leading_axes(covariance, count):
    if count == len(covariance):
        return np.eye(count)
    return np.linalg.eigh(covariance)[1][:, ::-1][:, :count]


def measure(normals, limits):
    """Of the polytope of all s with normals · s ≤ limits."""
    if normals.shape[1] == 1:
        ends = limits / normals[:, 0]
        return ends[ends > 0].min() - ends[ends < 0].max()
    halfspaces = np.c_[normals, -limits]
    corners = HalfspaceIntersection(halfspaces, np.zeros(normals.shape[1])).intersections
    return ConvexHull(corners, qhull_options="QJ").volume


def site_volume(offsets, dim):
    """From the offsets of all other sites, nearest first."""
    # With so many, chance puts them all on one side of some site in one cloud of a thousand.
    chances = {k: stats.binom.cdf(dim - 1, k - 1, 0.5) for k in range(8 * 2**dim, 80)}
    first = min(k for k, chance in chances.items() if (len(offsets) + 1) * chance <= 0.001)
    for count in first * 4 ** np.arange((1, 3, 2)[dim - 1]):
        around = np.vstack([offsets[:count], 0 * offsets[0]])
        radius = np.linalg.norm(around[-2])
        s = around @ leading_axes(np.atleast_2d(np.cov(around.T)), dim) / radius
        scatter = np.atleast_2d(np.cov(s.T))
        spans = np.linalg.det(scatter) / (np.trace(scatter) / dim) ** dim >= 0.45
        if spans or np.linalg.norm(offsets[0]) >= 0.6 * radius or len(offsets) < count:
            break
    near = np.vstack([s[:-1][: 8 * dim], s[-1]])
    closest = min(np.linalg.norm(a - b) for a, b in itertools.combinations(near, 2))
    pad = min(max((1, 2, 3.5)[dim - 1] / (len(s) - 1), closest / 2), 0.5)
    outward = np.vstack([np.eye(dim), -np.eye(dim)])
    if dim > 1:
        outward = np.vstack([outward, ConvexHull(s).equations[:, :-1]])
    normals = np.vstack([s[:-1], outward])
    hull = (s @ outward.T).max(axis=0)
    depths = hull - s[:-1] @ outward.T
    steps = np.where(depths < 0.05, 1, depths).min(axis=0)
    is_line = (dim > 1) & ((depths < 0.05).mean(axis=0) > 1 / 8) & (steps > 0.2) & (steps < 1)
    pads = (outward @ outward.T * is_line * steps / 2).max(axis=1, initial=pad)
    limits = np.r_[(s[:-1] ** 2).sum(axis=1) / 2, hull + pads]
    return measure(normals, limits) * radius**dim


def site_volumes(points, has_weight, dim):
    sites, site_of = np.unique(points[has_weight], axis=0, return_inverse=True)
    found, volumes = [], np.zeros(len(points))
    for site in sites:
        order = np.argsort(np.linalg.norm(sites - site, axis=1), kind="stable")
        found.append(site_volume(sites[order[1:]] - site, dim))
    volumes[has_weight] = np.array(found)[site_of]
    return volumes


def radius_holding(distances, amounts, wanted):
    def excess(radius):
        return amounts @ np.maximum(1 - (distances / radius) ** 2, 0) - wanted

    return brentq(excess, 1e-12, 1e3 * distances.max(), xtol=1e-14) if excess(1e-12) < 0 else 0.0


def features(u, order):
    pairs = itertools.combinations_with_replacement(range(u.shape[1]), 2)
    products = [u[:, a] * u[:, b] * (1 if a == b else math.sqrt(2)) for a, b in pairs]
    return np.column_stack([np.ones(len(u)), *[[], [*u.T], [*u.T, *products]][order]])


def kernel(u, reach):
    return np.maximum(np.exp(-(u**2).sum(axis=1)) - math.exp(-(reach**2)), 0)


def covariance(u, weights):
    centred = u - weights @ u / weights.sum()
    return centred.T * weights @ centred / weights.sum()


def fit_on_support(u, w, shares, volume, ratio, dim, order):
    """The log of the weight per unit volume, its variance, and the misfit of a constant."""
    k = kernel(u, 3)
    s = u @ leading_axes(covariance(u, k * w), min(u.shape[1], max(3, dim + 1)))
    phi = features(s, order)
    ridge = np.diag([0] + [0.5 * (k @ (w**2 / shares)) / (k @ w)] * (phi.shape[1] - 1))
    theta = np.linalg.solve(phi.T * k * w @ phi + ridge, phi.T @ (k * w * (np.log(ratio) - 0.15)))
    for _ in range(200):
        mu = volume * np.exp(np.minimum(phi @ theta, 60))
        c = 1 / (1 + (mu / ((10, 7, 5)[dim - 1] * np.maximum(w, shares))) ** 6)
        hessian, score = (
            phi.T * k * c * mu @ phi + ridge,
            phi.T @ (k * c * (w - mu)) - ridge @ theta,
        )
        step = np.linalg.solve(hessian, score)
        size = math.sqrt(abs(step @ score) / (k @ w))
        theta += step / max(size, 1)
        if size < 1e-9:
            break
    variance = ((k * c * w * (phi @ np.linalg.inv(hessian)[0])) ** 2 / shares).sum()

    def slope_z2(k):
        slope = k * (w - volume * (k @ w) / (k @ volume)) @ s
        return slope @ slope / ((k * w) ** 2 / shares @ (u**2).sum(axis=1))

    dropped = 1 - (k * c) @ volume / (k @ volume)
    return theta[0], variance, slope_z2(k * c) + slope_z2(k) * dropped**8 / (dropped**8 + 0.6**8)


def fit_everywhere(u, w, shares, dim, depth):
    k = kernel(u, math.sqrt(7 + dim))
    if not (k * w).any():
        return -np.inf, 1.0

    u, w, shares, k = (each[k * w > 0] for each in (u, w, shares, k))
    s = u @ leading_axes(covariance(u, k * w), dim)
    along, fourth = (s**2).sum(axis=1), (u**2).sum(axis=1) ** 2
    across = np.maximum(fourth**0.5 - along, 0)
    spread, together = covariance(np.c_[fourth, across], k * w)[0]
    intercept = np.average(across - max(together, 0) / max(spread, 1e-12) * fourth, weights=k * w)
    noise = np.minimum(across, max(intercept, 0))
    s = s * np.sqrt(1 + (across - noise) / np.maximum(along, 1e-12))[:, None]
    k = k * (1 + noise + noise**2 / 2)
    trust = 1 / (1 + 2 * dim * ((k * w) ** 2 / shares).sum() / (k @ w) ** 2)

    def log_density(kw):
        mean, spread = kw @ s / kw.sum(), trust * covariance(s, kw) + (1 - trust) / 2 * np.eye(dim)
        tilt = mean @ np.linalg.solve(spread, mean) + np.linalg.slogdet(2 * np.pi * spread)[1]
        return math.log(kw.sum()) - tilt / 2

    y, nudge = log_density(k * w), 1e-6
    influences = [
        (log_density(k * w * (1 + nudge * (np.arange(len(w)) == at))) - y) / nudge
        for at in np.flatnonzero(k * w)
    ]
    # The same fit to a density of 1 that ends at that depth sees a truncated normal law.
    cut = min(depth, 9) * math.sqrt(2)
    mean, spread = stats.truncnorm.stats(-np.inf, cut, scale=math.sqrt(1 / 2))
    spread = trust * spread + (1 - trust) / 2
    uniform = stats.norm.logcdf(cut) - (mean**2 / spread + math.log(2 * spread)) / 2
    return y - uniform, (np.square(influences) / shares).sum()


def estimate(points, queries, weights, rule, dim, left_out=None, known=None, depths=None):
    """At queries on the support. `left_out` has a row of the points for each.

    Volumes are taken from a `known` estimate of the same points. `depths` are those of the
    queries behind an edge.
    """
    order, neighbours, adaptivity, mean_radius = rule[:4]
    _, site_of = np.unique(points, axis=0, return_inverse=True)
    typical = (np.bincount(site_of, weights) ** 2).sum() / weights.sum()
    shares = weights / np.maximum(np.bincount(site_of, weights)[site_of], 1e-300)
    volume = known["volume"] if known else weights
    if order >= 0 and not known:
        volume = shares * site_volumes(points, weights > 0, dim)
    parts = np.where(shares > 0, shares, 1)  # the rows of a site are one draw
    scale, found = (2 / (dim + 2)) ** (1 / dim), []
    for at, x in enumerate(queries):
        w, distances = weights / typical, np.linalg.norm(points - x, axis=1)
        ratio, own = np.divide(w, volume, np.ones(len(w)), where=w > 0), 0
        if left_out is not None:
            w[left_out[at]], own = 0, 1
        least = radius_holding(distances, shares, 4 + own)
        radius = max(radius_holding(distances, w, min(neighbours, 0.75 * w.sum())), least)
        h = mean_radius * (scale * radius / mean_radius) ** adaptivity
        if order < 0:
            h *= math.sqrt(2 / (dim + 2))
            depth = np.inf if depths is None else max(depths[at], 0) / h
            y, variance = fit_everywhere((points - x) / h, w, parts, dim, depth)
            width = mean_radius / scale
            tail = math.log(0.02 * neighbours * math.gamma((dim + 1) / 2) / width**dim)
            tail -= (dim + 1) / 2 * math.log(math.pi * (1 + (radius / width) ** 2))
            y -= dim * math.log(h)
            y, variance = np.logaddexp(y, tail), 1 + (variance - 1) / (1 + np.exp(tail - y))
        else:
            for _ in range(1 if order else 2):
                used = h = max(h, scale * least)
                h *= 0.7
                terms = (points - x) / h, w, parts, volume / h**dim, ratio * h**dim
                y, variance, misfit = fit_on_support(*terms, dim, order)
                y, h = y - dim * math.log(h), used / min((1 + (misfit / 9) ** 2) ** 0.25, 8)
            h = 0.7 * used
        found.append([y + math.log(typical / weights.sum()), math.sqrt(variance), h])
    names = "log_density", "relative_stderr", "local_bandwidth"
    return dict(zip(names, np.transpose(found), strict=True)) | {"volume": volume}
