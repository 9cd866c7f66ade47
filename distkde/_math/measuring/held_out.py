"""A quick score for a choice of distances: how likely a plain kernel estimate makes the rows."""

import math

import numpy as np
from scipy.spatial.distance import cdist

from distkde._math.geometry import Geometry
from distkde._math.jit import Floats

# So many places of a sample are scored, and each one's kernel follows this neighbour.
COMPARED, NEIGHBOURS = 512, 16


def held_out(geometry: Geometry, places: Floats, dim: int) -> Floats:
    """Return the log density of each place, from an adaptive kernel estimate of the others."""
    ours = geometry.inward(places)
    squares = cdist(ours, ours, "sqeuclidean")
    np.fill_diagonal(squares, np.inf)
    rank = min(NEIGHBOURS, len(ours) - 2)
    reaches = np.partition(squares, rank, axis=1)[:, rank] + 1e-300
    scores = []
    for widths in np.outer([2 / 9, 2 / 3, 2], reaches / dim):
        logs = -squares / widths - dim / 2 * np.log(math.pi * widths)
        largest = logs.max(axis=1, keepdims=True)
        terms = np.exp(np.maximum(logs - largest, -80), dtype=np.float32)
        scores.append(largest[:, 0] + np.log(terms.sum(axis=1) / (len(ours) - 1)))
    log_stretch = math.log(geometry.stretch(places.shape[1] - geometry.on_globe) or 1) + np.log(
        geometry.slopes(places)
    ).sum(axis=1)
    return max(scores, key=np.median) - log_stretch
