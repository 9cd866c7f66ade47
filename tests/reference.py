"""The estimator written straight from its definition: one query at a time, over all points."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import erf, gammainccinv

DENSITIES = ("density_standard", "density_corrected", "density_cut", "density")


def dense_estimate(points, query=None, *, weights=None, leave_one_out=False, rows=None, **settings):
    points = np.asarray(points, float).reshape(len(points), -1)
    weights = np.ones(len(points)) if weights is None else np.asarray(weights, float)
    at = points if query is None else np.asarray(query, float).reshape(len(query), -1)
    n_eff = weights.sum() ** 2 / (weights**2).sum()
    results = []
    for row in range(len(at)) if rows is None else rows:
        w = np.where(np.arange(len(points)) == row, 0, weights) if leave_one_out else weights
        results.append(one_query(points, w, at[row], w.sum(), n_eff, query is None, **settings))
    return {name: np.array([result[name] for result in results]) for name in results[0]}


def one_query(
    points, w, x, total, n_eff, is_point, *, bandwidth, dim, ratio=2.0, tangent=True, tol=1e-6
):
    h, m, r, d = bandwidth, dim, ratio, len(x)
    u = (points - x) / h
    length = np.linalg.norm(u, axis=1)
    volume = (np.sqrt(np.pi) * h) ** m
    Z = total * volume
    R = np.sqrt(gammainccinv(m / 2, tol))
    k = w * np.exp(-(length**2)) * (length <= R)
    g = w * np.exp(-(length**2) / r**2) * (length <= r * R)

    def result(densities, spread, t, eta, inside):
        return dict(
            zip(DENSITIES, densities, strict=True),
            stderr=np.sqrt(densities[-1] * spread / (n_eff * volume)),
            boundary_distance=t * h,
            boundary_direction=eta,
            inside=inside,
        )

    S0 = k.sum()
    if S0 == 0:
        return result([0.0] * 4, 0, np.nan, np.full(d, np.nan), is_point)
    v = k @ u / S0
    if tangent and m < d:
        basis = np.linalg.eigh((u.T * k) @ u / S0 - np.outer(v, v))[1][:, -m:]
        v = basis @ (basis.T @ v)
    t = boundary_distance(np.linalg.norm(v))
    if t >= R:
        return result([S0 / Z] * 4, 2 ** (-m / 2), R, np.zeros(d), True)

    eta = -v / np.linalg.norm(v)
    if not (is_point or np.any((length <= 1) & (u @ eta >= 0) & (w > 0))):
        return result([S0 / Z, 0.0, 0.0, 0.0], 0, t, eta, False)
    a, b = (1 + erf(t)) / 2, (1 + erf(t / r)) / 2
    f1 = k[u @ eta <= t].sum() / (Z * a)
    f2 = g[u @ eta <= t].sum() / (Z * r**m * b)
    rho = np.exp(-(t**2) * (1 - 1 / r**2)) * b / (a * r)
    density = max((f1 - rho * f2) / (1 - rho), f1 / 4)

    def overlap(s):
        return s ** (-m / 2) * (1 + erf(t * np.sqrt(s))) / 2

    A, B = 1 / (a * (1 - rho)), -rho / (b * r**m * (1 - rho))
    spread = A**2 * overlap(2) + 2 * A * B * overlap(1 + 1 / r**2) + B**2 * overlap(2 / r**2)
    return result([S0 / Z, S0 / (Z * a), f1, density], spread, t, eta, True)


def boundary_distance(offset_length):
    if offset_length == 0:
        return np.inf
    log_c = -np.log(np.sqrt(np.pi) * offset_length)
    if log_c <= 0:
        return 0.0
    return brentq(lambda t: np.log1p(erf(t)) + t**2 - log_c, 0, 30, xtol=1e-15, rtol=1e-15)
