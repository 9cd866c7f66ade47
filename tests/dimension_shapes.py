"""Clouds whose dimension is plain to the eye: by name, the dimension and how to draw them."""

import numpy as np
import shapes
from hard_shapes import tight_helix
from high_shapes import blobs, sheet
from usual_shapes import USUAL


def _of(shape, *arguments):
    return lambda rng: shape(*arguments, seed=rng.integers(1000))[0]


def hot_spots(rng, count, towns, d=2, spread=0.03):
    town = rng.choice(towns, count, p=rng.dirichlet(np.ones(towns)))
    widths = spread * rng.lognormal(0, 0.7, (count, 1))
    return rng.random((towns, d))[town] + widths * rng.normal(size=(count, d))


def on_streets(rng, count, blocks, jitter=0.0):
    """Denser toward the centre of a grid."""
    places = rng.normal(0, blocks / 4, (count, 2))
    across = np.arange(count), rng.integers(2, size=count)
    places[across] = places[across].round()
    return 150 * places + rng.normal(0, jitter, (count, 2))


def at_addresses(rng):
    """A few of them hold most of the events."""
    return hot_spots(rng, 900, 6)[np.minimum(rng.zipf(1.3, 6000), rng.integers(900, size=6000))]


def clusters_of_clusters(rng):
    places = rng.random((5, 2))
    for level in range(1, 6):
        places = places.repeat(4, axis=0)
        places += rng.normal(0, 0.3**level, places.shape)
    return places


def circle(rng, count, noise):
    angle = rng.uniform(0, 2 * np.pi, count)
    return np.c_[np.cos(angle), np.sin(angle)] + rng.normal(0, noise, (count, 2))


def drive(rng):
    heading = np.cumsum(np.cumsum(rng.normal(0, 2e-4, 6000)).clip(-0.01, 0.01))
    return np.cumsum(np.c_[np.cos(heading), np.sin(heading)], axis=0) + rng.normal(
        0, 0.3, (6000, 2)
    )


def terrain(rng, count, noise=0.0):
    x, y = rng.uniform(0, 100, (2, count))
    return np.c_[x, y, 3 * np.sin(x / 15) * np.cos(y / 20) + rng.normal(0, noise, count)]


DIMENSIONS = {
    "hot spots": (2, lambda rng: hot_spots(rng, 1500, 12)),
    "three tight towns": (2, lambda rng: hot_spots(rng, 3000, 3, spread=0.003)),
    "many villages": (2, lambda rng: hot_spots(rng, 6000, 200, spread=0.002)),
    "few events": (2, lambda rng: hot_spots(rng, 120, 4)),
    "streets": (2, lambda rng: on_streets(rng, 6000, 30)),
    "busy streets": (2, lambda rng: on_streets(rng, 20_000, 24, 4)),
    "addresses": (2, at_addresses),
    "clusters of clusters": (2, clusters_of_clusters),
    "clusters of three sizes": (2, _of(USUAL["clusters of three sizes"])),
    "tripod scan": (2, _of(USUAL["tripod scan"])),
    "Cauchy": (2, lambda rng: rng.standard_cauchy((4000, 2))),
    "lognormal": (2, lambda rng: rng.lognormal(0, 1.5, (3000, 2))),
    "correlated": (2, lambda rng: rng.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], 2000)),
    "thirty points": (2, lambda rng: rng.normal(size=(30, 2))),
    "rounded": (2, lambda rng: rng.normal(size=(5000, 2)).round(1)),
    "coarsely rounded": (2, lambda rng: rng.normal(0, 2, (5000, 2)).round()),
    "rounded hot spots": (2, lambda rng: hot_spots(rng, 4000, 8).round(2)),
    "circle": (1, lambda rng: circle(rng, 1000, 0)),
    "noisy circle": (1, lambda rng: circle(rng, 2000, 0.02)),
    "small circle": (1, lambda rng: circle(rng, 60, 0)),
    "rounded circle": (1, lambda rng: circle(rng, 5000, 0).round(2)),
    "drive": (1, drive),
    "helix": (1, _of(shapes.helix)),
    "tight helix": (1, _of(tight_helix)),
    "sparse helix": (1, _of(shapes.helix, 200)),
    "sphere": (2, _of(shapes.sphere, 3000)),
    "small sphere": (2, _of(shapes.sphere, 150)),
    "swiss roll": (2, _of(shapes.swiss_roll, 2000)),
    "torus": (2, _of(shapes.torus, 4000)),
    "rough terrain": (2, lambda rng: terrain(rng, 20_000, 0.3)),
    "hot spots on a slope": (2, lambda rng: shapes.turned_into(hot_spots(rng, 2000, 10), 3)),
    "ball": (3, _of(shapes.ball, 3000)),
    "clusters in space": (3, lambda rng: hot_spots(rng, 4000, 10, 3)),
    "heavy tails in space": (3, lambda rng: rng.standard_t(2, (3000, 3))),
    "fifty points in space": (3, lambda rng: rng.normal(size=(50, 3))),
    "five normal columns": (5, lambda rng: rng.normal(size=(3000, 5))),
    "ten normal columns": (10, lambda rng: rng.normal(size=(2000, 10))),
    "blobs in ten columns": (10, _of(blobs, 10)),
    "unevenly noisy sheet": (2, _of(sheet, (0.005, 0.04))),
    "a ball in 12 columns": (
        3,
        lambda rng: shapes.turned_into(_of(shapes.ball, 3000)(rng), 12),
    ),
}
