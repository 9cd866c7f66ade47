"""Clouds whose edge is known. Each gives points, their depths behind it, and outward directions."""

from functools import partial

import numpy as np
import shapely
from scipy import stats


def _turned(rows, axes):
    return rows @ stats.ortho_group.rvs(axes, random_state=3)[: rows.shape[1]]


def _directions(rng, count, dim):
    return stats.uniform_direction(dim).rvs(count, random_state=rng)


def _in_box(places, sides):
    gaps = np.hstack([places, sides - places])
    return gaps.min(axis=1), np.vstack([-np.eye(len(sides)), np.eye(len(sides))])[gaps.argmin(1)]


def shell(dim, inner=0.0, power=0.0, n=8000, seed=0):
    """A ball, with a cavity if it has an `inner` radius. Its density grows as radius^power."""
    rng, exponent = np.random.default_rng(seed), dim + power
    radii, outward = rng.uniform(inner**exponent, 1, n) ** (1 / exponent), _directions(rng, n, dim)
    is_inner = (inner > 0) & (radii - inner < 1 - radii)
    depths = np.where(is_inner, radii - inner, 1 - radii)
    return outward * radii[:, None], depths, np.where(is_inner[:, None], -outward, outward)


def box(dim, n=8000, seed=0):
    points = np.random.default_rng(seed).random((n, dim))
    return points, *_in_box(points, np.ones(dim))


def stepped_ell(n=8000, seed=0):
    """An L, one of whose arms is four times as dense as the rest."""
    rng, outline = np.random.default_rng(seed), shapely.box(0, 0, 2, 2) - shapely.box(1, 1, 2, 2)
    points = rng.random((4 * n, 2)) * 2
    is_kept = rng.random(4 * n) < np.where(points[:, 0] > 1.2, 1, 0.25)
    points = points[is_kept & shapely.contains_xy(outline, *points.T)][:n]
    lines = shapely.shortest_line(shapely.points(points), outline.boundary)
    ways, depths = shapely.get_coordinates(lines)[1::2] - points, shapely.length(lines)
    return points, depths, ways / depths[:, None]


def dome(dim, axes, n=8000, seed=0):
    """Half of a sphere, turned among so many axes."""
    points = _directions(np.random.default_rng(seed), n, dim + 1)
    points[:, -1] = heights = abs(points[:, -1])
    down = (points * heights[:, None] - np.eye(dim + 1)[-1]) / np.sqrt(1 - heights**2)[:, None]
    return _turned(points, axes), np.arcsin(heights), _turned(down, axes)


def swiss_roll(axes=3, noise=0.0, n=8000, seed=0):
    rng, angles = np.random.default_rng(seed), np.linspace(5, 14, 10_000)
    lengths = (angles * np.hypot(1, angles) + np.arcsinh(angles)) / 2
    sides = np.array([np.ptp(lengths), 40])

    def rolled(flat):
        turn = np.interp(flat[:, 0], lengths - lengths[0], angles)
        return _turned(np.c_[turn * np.cos(turn), flat[:, 1], turn * np.sin(turn)], axes)

    depths, outward = _in_box(flat := rng.random((n, 2)) * sides, sides)
    directions = (rolled(flat) - rolled(flat - 1e-4 * outward)) * 1e4
    return rolled(flat) + rng.normal(0, noise, (n, axes)), depths, directions


def holed_scan(jitter=0.1, roughness=0.0, seed=0):
    """A bent grid with a hole and a slit, both five spacings across. It has no directions."""
    rng = np.random.default_rng(seed)
    flat = np.mgrid[:80, :80].reshape(2, -1).T + rng.normal(0.5, jitter, (6400, 2))
    slit = np.hypot(*np.maximum(abs(flat - [55, 40]) - [2.5, 15], 0).T)
    depths = np.minimum(np.hypot(*(flat - HOLE).T) - 2.5, slit)
    flat, depths = flat[depths > 0], depths[depths > 0]
    depths = np.minimum(depths, _in_box(flat, np.full(2, 80))[0].clip(0))
    heights = 3 * np.sin(flat[:, 0] / 20) + rng.normal(0, roughness, len(flat))
    return np.c_[flat, heights], depths, np.full((len(flat), 3), np.nan)


def flat_pebble(n=12_000, seed=0):
    """An ellipsoid whose rim is sharper than the spacing of its points."""
    rng, radii = np.random.default_rng(seed), np.array([1, 0.8, 0.09])
    unit = _directions(rng, 2 * n, 3)
    return (unit * radii)[rng.random(2 * n) < np.linalg.norm(unit / radii, axis=1) * radii[-1]]


def fisher(dim, concentration, n=5000, seed=0):
    law = stats.vonmises_fisher(np.eye(dim + 1)[0], concentration)
    return law.rvs(n, random_state=np.random.default_rng(seed))


def normal(dim, n=3000, seed=0):
    return np.random.default_rng(seed).normal(size=(n, dim))


HOLE = np.array([22.0, 40.0])
WITH_EDGE = {
    "line": partial(box, 1, n=2000),
    "disk": partial(shell, 2),
    "bowl": partial(shell, 2, power=1),
    "ring": partial(shell, 2, inner=0.3),
    "stepped L": stepped_ell,
    "cube": partial(box, 3),
    "ball with a cavity": partial(shell, 3, inner=0.3, n=15_000),
    "ball in 5-D": partial(shell, 5, n=12_000),
    "dome": partial(dome, 2, 3),
    "4-D dome in 20": partial(dome, 4, 20),
    "swiss roll": swiss_roll,
    "noisy swiss roll in 10": partial(swiss_roll, 10, 0.15),
    "scan with holes": holed_scan,
}
WITHOUT_EDGE = {
    "uneven sphere": partial(fisher, 2, 2),
    "uneven 4-sphere": partial(fisher, 4, 4),
    "flat pebble": flat_pebble,
    "normal law": partial(normal, 2),
}


def error_of(distances, depths):
    """Return the mean error as a share of the largest depth. No point counts for more than all."""
    return float(np.fmin(abs(np.asarray(distances) - depths) / depths.max(), 1).mean())


def angle_of(directions, depths, outward):
    """Return the mean error of the directions in the outermost tenth, in degrees."""
    cosines = (np.asarray(directions) * outward).sum(axis=1)[depths < np.quantile(depths, 0.1)]
    return float(np.degrees(np.arccos(cosines.clip(-1, 1))).mean())
