"""Real data, whose density is unknown, scored at points that the estimate has not seen."""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from density_peers import Problem, gaussian_kdes
from scipy.spatial import KDTree
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score

import distkde
from distkde._math.geometry import EARTH_RADIUS_KM, to_degrees

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import yardstick

MOST_POINTS = 25_000


def real_points(path: str) -> list[str]:
    """The mean log density at a random tenth, after dividing by the mass; per km² on the globe.

    The Gaussian KDEs get the settings that score best on that very tenth.
    """
    places = distkde.read(path).compute()
    is_globe = np.allclose(np.linalg.norm(places, axis=1), EARTH_RADIUS_KM)
    places = places if is_globe else places[:, :2]
    places = np.random.default_rng(0).permutation(places)[:MOST_POINTS]
    new, known = np.split(places, [len(places) // 10])
    model = distkde.fit(to_degrees(known) if is_globe else known, lonlat=is_globe)
    found = model.at(to_degrees(new) if is_globe else new)
    if is_globe:  # over cells of equal area
        lon, z = np.meshgrid(np.linspace(-180, 180, 1500, False), np.linspace(-1, 1, 1001)[1::2])
        grid = np.column_stack([lon.ravel(), np.degrees(np.arcsin(z.ravel()))])
        mass = float(model.at(grid).density.mean()) * 4 * np.pi * EARTH_RADIUS_KM**2
    else:
        mass = yardstick.mass(lambda each: model.at(each).density.values, known)[0]
    problem = Problem(known, None, 2, np.arange(0), new)
    scores = [
        np.log(gaussian_kdes(problem, new, adaptivity)).mean(axis=1).max()
        for adaptivity in (0, 0.5, 0.75, 1)
    ]
    return [
        Path(path).stem,
        model.attrs["support"],
        f"{float(found.log_density.mean()) - np.log(mass):.2f}",
        f"{mass:.3f}",
        f"{np.mean(found.density.values == 0):.1%}",
        f"{scores[0]:.2f}",
        f"{max(scores):.2f}",
    ]


def novel_digits() -> Iterator[list[str]]:
    images, digits = load_digits(return_X_y=True)
    is_held_out, areas = np.random.default_rng(0).random(len(digits)) < 0.3, []
    for digit in range(10):
        known, new = images[~is_held_out & (digits != digit)], images[is_held_out]
        novelty = (
            -distkde.BoundaryKDE().fit(known).score_samples(new),
            KDTree(known).query(new, [5])[0],
        )
        areas.append([roc_auc_score(digits[is_held_out] == digit, each) for each in novelty])
    for name, own in zip(("distkde", "fifth neighbour"), np.transpose(areas), strict=True):
        yield [name, f"{own.mean():.3f}", f"{own.min():.3f}"]
