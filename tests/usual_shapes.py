"""Twenty clouds on which the default estimator is judged, in the form of `shapes`."""

from functools import cache, partial

import numpy as np
import shapes
from scipy import stats
from scipy.stats import qmc

_SIZES = {1: 3000, 2: 8000, 3: 15_000}


def _law(law, dim=1, seed=0):
    points = law.rvs(_SIZES[dim], random_state=seed)
    return points.reshape(len(points), -1), law.pdf(points), dim


def _gaussians(*parts, seed=0):
    """Each part is a share, a centre and a standard deviation."""
    rng, dim = np.random.default_rng(seed), len(parts[0][1])
    laws = [(share, stats.multivariate_normal(centre, sigma**2)) for share, centre, sigma in parts]
    counts = rng.multinomial(_SIZES[dim], [share for share, _ in laws])
    drawn = [law.rvs(count, rng) for (_, law), count in zip(laws, counts, strict=True)]
    points = rng.permutation(np.concatenate(drawn)).reshape(-1, dim)
    return points, sum(share * law.pdf(points) for share, law in laws), dim


@cache
def _integral(height, dim):
    return height(*(2 * qmc.Sobol(dim, seed=0).random_base2(20) - 1).T).mean() * 2**dim


def _under(height, dim=2, seed=0):
    """With a density in proportion to `height`, which is at most 1, within ±1."""
    trials = np.random.default_rng(seed).uniform(-1, 1, (20 * _SIZES[dim], dim + 1))
    points = trials[abs(trials[:, dim]) < height(*trials[:, :dim].T), :dim][: _SIZES[dim]]
    return points, height(*points.T) / _integral(height, dim), dim


def _in_unit_box(height):
    return lambda *axes: (np.min(axes, axis=0) > 0) * height(*axes)


def _half_plane(seed=0):
    points, density, dim = shapes.gaussian(8000, seed)
    return points * np.where(points[:, :1] < 0, -1, 1), 2 * density, dim


def _quadrant(seed=0):
    x, y = -np.log(np.random.default_rng(seed).random((2, 8000)))
    return np.c_[x, y], np.exp(-x - y), 2


def _tripod_scan(seed=0):
    turn, reach = np.random.default_rng(seed).random((2, 8000))
    place = 40**reach * np.exp(2j * np.pi * turn)
    return np.c_[place.real, place.imag], 40 ** (-2 * reach) / (2 * np.pi * np.log(40)), 2


def _planar_mixture(number, seed=0):
    """Of 2 to 4 correlated normals, which depend only on the number."""
    fixed, rng, size = np.random.default_rng(number), np.random.default_rng(seed), 2 + number % 3
    covariances = stats.wishart(4, np.eye(2) / 4).rvs(size, fixed) + 0.03 * np.eye(2)
    laws = [stats.multivariate_normal(fixed.normal(0, 1.8, 2), each) for each in covariances]
    shares = fixed.dirichlet([4] * size)
    drawn = np.array([law.rvs(4000, rng) for law in laws])
    points = drawn[rng.choice(size, 4000, p=shares), np.arange(4000)]
    return points, shares @ [law.pdf(points) for law in laws], 2


PLANAR_MIXTURES = {f"mixture {number}": partial(_planar_mixture, number) for number in range(6)}
SMOOTH = {
    "normal, 1-D": partial(_law, stats.norm()),
    "two modes, 1-D": partial(_gaussians, (0.6, [-1], 0.6), (0.4, [1.3], 0.4)),
    "normal, 2-D": partial(shapes.gaussian, 8000),
    "three bumps": partial(
        _gaussians, (0.5, [0, 0], 0.8), (0.3, [2.2, 1], 0.5), (0.2, [-1, 2], 0.6)
    ),
    "normal, 3-D": partial(shapes.gaussian, 15_000, d=3),
    "Fisher, on a sphere": partial(_law, stats.vonmises_fisher([0, 0, 1], 3), 2),
}
USUAL = SMOOTH | {
    "exponential": partial(_law, stats.expon()),
    "cut normal": partial(_law, stats.truncnorm(-0.5, 1.5)),
    "disk": partial(shapes.disk, 8000),
    "ring": partial(_under, lambda x, y: (abs(np.hypot(x, y) - 0.7) < 0.3) * np.exp(0.7 * x - 0.7)),
    "ball": partial(_under, lambda x, y, z: (x * x + y * y + z * z < 1) * np.exp(0.7 * x - 0.7), 3),
    "half plane": _half_plane,
    "square": partial(_under, _in_unit_box(lambda x, y: 2 / 3 + np.sin(4 * x) * np.cos(3 * y) / 3)),
    "ell": partial(_under, _in_unit_box(lambda x, y: ((x < 0.4) | (y < 0.4)) * (x + 1) / 2)),
    "cube": partial(_under, _in_unit_box(lambda x, y, z: (x + 1) / 2), 3),
    "quadrant": _quadrant,
    "hemisphere": partial(shapes.hemisphere, 8000),
    "lognormal": partial(_law, stats.lognorm(1.2)),
    "clusters of three sizes": partial(
        _gaussians, (0.4, [0, 0], 1.5), (0.3, [1, 1], 0.2), (0.3, [-1.5, 0.5], 0.03)
    ),
    "tripod scan": _tripod_scan,
}
