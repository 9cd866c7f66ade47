"""Clustered events on an island, in the form of `shapes`.

The parents of the Thomas process and the field of the Cox process are drawn once. Given those, the
events are independent and their density is known.
"""

from functools import cache, partial

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc


def coast_at(angles):
    """Its distance from the centre. It has bays within bays, and lies within ±1."""
    waves = np.arange(2, 40)
    phases = np.random.default_rng(1).uniform(0, 2 * np.pi, len(waves))
    series = np.r_[0, 0, np.exp(1j * phases) / waves**1.3]  # of cosines, summed by Horner's rule
    return 0.68 + 0.3 * np.polyval(series[::-1], np.exp(1j * angles)).real


def on_island(places):
    return np.hypot(*places.T) < coast_at(np.arctan2(places[:, 1], places[:, 0]))


def coast(corners=2000):
    """Those of a polygon that holds the island."""
    angles = np.linspace(0, 2 * np.pi, corners, endpoint=False)
    return (coast_at(angles) + 1e-3)[:, None] * np.c_[np.cos(angles), np.sin(angles)]


def thomas(parents, spread, background, places):
    centres = np.random.default_rng(parents).uniform(-1, 1, (parents, 2))
    bumps = np.exp(-cdist(places, centres, "sqeuclidean") / (2 * spread**2))
    return background / 4 + (1 - background) * bumps.mean(axis=1) / (2 * np.pi * spread**2)


def log_gaussian_cox(length, deviation, places):
    """The field is a sum of random waves, with a Matérn covariance of smoothness 3/2."""
    rng, count = np.random.default_rng(2), 150
    frequencies = rng.normal(size=(2, count)) / np.sqrt(rng.chisquare(3, count) / 3) / length
    waves = np.cos(places @ frequencies + rng.uniform(0, 2 * np.pi, count))
    return np.exp(deviation * np.sqrt(2 / count) * waves.sum(axis=1))


@cache
def _candidates(intensity):
    """Places so close together that drawing among them is drawing from the intensity."""
    places = 2 * qmc.Sobol(2, seed=0).random_base2(20) - 1
    places = places[on_island(places)]
    heights = np.concatenate(list(map(intensity, np.array_split(places, 20))))
    return places, heights / heights.sum(), 4 * heights.sum() / 2**20


def events(intensity, n, seed=0):
    rng, (places, shares, total) = np.random.default_rng(seed), _candidates(intensity)
    points = rng.choice(places, 2 * n, p=shares) + rng.uniform(-1, 1, (2 * n, 2)) / 2**10
    points = points[on_island(points)][:n]
    return points, intensity(points) / total, 2


CLUSTERED = {
    "Thomas, tight": partial(events, partial(thomas, 60, 0.015, 0.1), 4000),
    "Thomas, loose": partial(events, partial(thomas, 40, 0.06, 0), 4000),
    "Thomas, 400 events": partial(events, partial(thomas, 30, 0.04, 0.2), 400),
    "Cox, smooth": partial(events, partial(log_gaussian_cox, 0.3, 1.2), 4000),
    "Cox, rough": partial(events, partial(log_gaussian_cox, 0.08, 1.5), 8000),
}
