"""A sample of a curved cloud, over which distances to the edge are carried along the manifold."""

import numpy as np
import scipy
from scipy.spatial import cKDTree

from distkde._math.edges.neighbourhoods import Neighbourhoods, lengths_of, unit
from distkde._math.jit import Floats, Ints, Table
from distkde._math.volumes.support import ball_volume

_ROUGHNESS = 1  # A landmark serves if the search can see none that is twice as near.
_IN_A_BALL = 5  # neighbours: balls of so many cover nearly all, and meet none but neighbours'


def landmark_type(d: int) -> np.dtype:
    """Return the type of a landmark. The order of its fields is part of the stored format."""
    return np.dtype(
        [
            ("place", float, (d,)),
            ("direction", float, (d,)),
            ("distance", float),  # infinite if no path leads to an edge
            ("reach", float),  # of its neighbourhood, within which a chord is as good as a path
            ("dummy", float, (d,)),  # a place near it, for integrals over the manifold
            ("volume", float),  # that this stands for
        ]
    )


def measured(places: Floats, rows: Ints, near: Neighbourhoods, chords: Floats) -> Table:
    """Return the landmarks at those places, from their `chords` to the rim.

    Paths are the shortest over the neighbours (Dijkstra, 1959). Their steps are measured in the
    tangent space, so that noise across the manifold does not lengthen them.
    """
    found, (count, neighbours) = np.empty(len(places), landmark_type(places.shape[1])), rows.shape
    lengths, dim = near.lengths, near.axes.shape[1]
    found["place"], found["reach"] = places, lengths.max(axis=1)
    starts = np.flatnonzero(chords < found["reach"])
    # A last node stands for the edge.
    steps = np.r_[lengths.ravel(), chords[starts]] + 1e-300
    ends = np.r_[rows.ravel(), starts], np.r_[np.arange(count + 1) * neighbours, len(steps)]
    # SciPy's older searches take no wider numbers.
    graph = scipy.sparse.csr_array((steps, *map(np.int32, ends)), (count + 1,) * 2)
    paths = scipy.sparse.csgraph.dijkstra(graph, False, count)[:-1]
    terms = np.dstack(
        [np.ones(rows.shape), near.offsets / (found["reach"] + 1e-300)[:, None, None]]
    )
    known = terms.mT @ np.nan_to_num(paths, posinf=0)[rows, None]
    slopes = np.linalg.solve(terms.mT @ terms + 1e-9 * np.eye(dim + 1), known)[:, 1:, 0]
    found["distance"], found["direction"] = paths, -unit(np.einsum("ni,nid->nd", slopes, near.axes))
    found["dummy"], found["volume"] = _dummies(places, rows, near)
    return found


def _dummies(places: Floats, rows: Ints, near: Neighbourhoods) -> tuple[Floats, Floats]:
    """Return a random place in a small ball around each landmark, and the volume it stands for.

    The balls cover the manifold, and where several overlap they share the volume.
    """
    rng, (count, dim, _) = np.random.default_rng(0), near.axes.shape
    radii = near.lengths[:, :_IN_A_BALL].max(axis=1)
    steps = unit(rng.normal(size=(count, dim))) * (radii * rng.random(count) ** (1 / dim))[:, None]
    balls = 1 + np.count_nonzero(lengths_of(near.offsets - steps[:, None]) < radii[rows], axis=1)
    moves = np.einsum("ni,nid->nd", steps, near.axes) + lengths_of(steps)[:, None] ** 2 * near.bend
    return places + moves, ball_volume(dim, 1) * radii**dim / balls


def follow(landmarks: Table, places: Floats, distances: Floats, directions: Floats) -> None:
    """Replace the chords that are too long to follow the manifold by the landmarks' paths."""
    if len(rows := np.flatnonzero(distances > landmarks["reach"].min(initial=np.inf))):
        tree = cKDTree(landmarks["place"], balanced_tree=False)
        found = tree.query(places.take(rows, 0), eps=_ROUGHNESS)[1]
        is_far = distances[rows] > landmarks["reach"][found]
        rows, nearest = rows[is_far], landmarks.take(found[is_far])
        gained = np.einsum("nd,nd->n", places[rows] - nearest["place"], nearest["direction"])
        distances[rows] = np.maximum(nearest["distance"] - gained, distances[rows])
        directions[rows] = nearest["direction"]
