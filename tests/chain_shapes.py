"""Rows that depend on each other, and weighted draws, each with a known law."""

import numpy as np
from scipy import signal, special, stats

BASINS, BASIN_MASSES, BASIN_WIDTH = (
    np.array([[0, 0], [1, -0.5], [0.3, -0.8]]),
    [1, 1e-2, 1e-4],
    0.08,
)
WELLS = np.array([[-0.558, 1.442], [0.623, 0.028], [-0.050, 0.467]])


def autoregressive(shape, correlation, rng):
    """Chains of shape (chains, draws, parameters) on a standard normal law."""
    noise = rng.normal(size=shape) * np.sqrt(1 - correlation**2)
    start = correlation * rng.normal(size=(shape[0], 1, shape[2]))
    return signal.lfilter([1], [1, -correlation], noise, axis=1, zi=start)[0]


def metropolis(count, step, rng):
    """A chain on the normal law in the plane. It sticks for long if its steps are too wide."""
    states = [rng.normal(size=2)]
    for move, slack in zip(rng.normal(0, step, (count, 2)), rng.exponential(2, count), strict=True):
        here, there = states[-1], states[-1] + move
        states.append(there if there @ there - here @ here < slack else here)
    return np.array(states[1:])


def track(fixes, rng):
    """An animal that is drawn toward its home, rests half of each day, and has a noisy GPS."""
    place, velocity, places = np.zeros(2), np.zeros(2), np.empty((fixes, 2))
    for hour, push in enumerate(rng.normal(0, 150, (fixes, 2))):
        if hour % 24 < 12:
            velocity = 0.7 * velocity + push - place / 250
            place = place + velocity
        places[hour] = place
    return places + rng.normal(0, 10, places.shape)


def log_of_basins(places, masses=BASIN_MASSES, width=BASIN_WIDTH):
    logs = stats.norm.logpdf(places[:, None], BASINS, width).sum(axis=2)
    return special.logsumexp(logs, b=np.divide(masses, sum(masses)), axis=1)


def reweighted_basins(each, rng):
    """So many draws from each basin, half as wide again as it is, and their importance weights."""
    points = rng.normal(BASINS[rng.integers(3, size=3 * each)], 1.5 * BASIN_WIDTH)
    logs = log_of_basins(points) - log_of_basins(points, [1, 1, 1], 1.5 * BASIN_WIDTH)
    return points, np.exp(logs)


def mueller_brown(count, rng, temperature=20):
    """Draws from the potential of Müller and Brown (1979), whose minima are the `WELLS`."""
    places = rng.uniform([-1.7, -0.4], [1.3, 2.2], (100 * count, 2))
    x, y = places[:, :1] - [1, 0, -0.5, -1], places[:, 1:] - [0, 0.5, 1.5, 1]
    powers = x * x * [-1, -1, -6.5, 0.7] + x * y * [0, 0, 11, 0.6] + y * y * [-10, -10, -6.5, 0.7]
    energies = np.exp(powers) @ [-200, -100, -170, 15]
    chances = np.exp((energies.min() - energies) / temperature)
    return places[rng.random(len(places)) < chances][:count]
