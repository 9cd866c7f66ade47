"""The edge of a cloud as a function of the place: its rim, any bounds, and any study area."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distkde._math.edges import landmarks
from distkde._math.edges.chords import chords
from distkde._math.edges.neighbourhoods import lengths_of, unit
from distkde._math.jit import Floats, Table
from distkde._math.spatial.blocks import Blocks, TreeSource
from distkde._math.spatial.cloud import Cloud
from distkde._math.spatial.outline import nearest_on
from distkde._math.spatial.study_area import StudyArea

# Each has a distance for each place, which is negative beyond the edge, and an outward direction.
Ways = tuple[Floats, Floats]


class Stated(NamedTuple):
    """These are the edges that the user has given."""

    bounds: Floats
    area: StudyArea | None

    def __bool__(self) -> bool:
        return bool(self.area or np.isfinite(self.bounds).any())

    def ways(self, places: Floats) -> Ways:
        if self.area:
            steps, signs = (
                nearest_on(self.area.outline, places) - places,
                self.area.contains(places),
            )
            signs = np.where(signs, 1.0, -1.0)
            return signs * lengths_of(steps), signs[:, None] * unit(steps)
        gaps, axes = np.hstack([places - self.bounds[0], self.bounds[1] - places]), places.shape[1]
        return gaps.min(axis=1), np.r_[-np.eye(axes), np.eye(axes)][gaps.argmin(axis=1)]


@dataclass(frozen=True)
class Edge:
    """Its discs are loaded as they are needed. `preparation.py` says what the keys hold."""

    source: TreeSource
    key: str
    points: Blocks | None = None  # It is needed for any way, and need not have boxes.
    slack: float = 0.0  # see `chords`

    @property
    def keys(self) -> list[str]:
        names = ["points", *self.source.get(self.key).links[:, 0]]
        return [self.key, *(f"{self.key}-{name}" for name in names)]

    @property
    def landmarks(self) -> Table:
        rows, boxes, *_ = self.source.get(self.key)
        return np.ascontiguousarray(rows).view(landmarks.landmark_type(boxes.shape[1] // 2))[:, 0]

    def chords(self, places: Floats) -> Ways:
        """Return the straight ways to the rim."""
        table, (_, overview, *keys) = self.source.get(self.key), self.keys
        distances, directions = chords(places, table.boxes, self.source, keys, self.slack)
        # A place among the points is not beyond the edge, whichever way its disc faces.
        if len(rows := np.flatnonzero(distances < 0)):
            assert self.points is not None
            cloud = Cloud.of_points(self.points, self.source.get(overview))
            gaps = lengths_of(cloud.nearest_site(places[rows]) - places[rows])
            rows = rows[2 * gaps < -distances[rows]]
            distances[rows] *= -1
        return distances, directions

    def depths(self, places: Floats) -> Floats:
        return self.chords(places)[0]

    def ways(self, places: Floats, stated: Stated | None, on_globe: bool) -> Ways:
        """Return the ways along the manifold, to the rim or to a `stated` edge that is nearer."""
        distances, directions = self.chords(places)
        landmarks.follow(self.landmarks, places, distances, directions)
        if stated:
            gaps, normals = stated.ways(places)
            rows = gaps < distances
            distances[rows], directions[rows] = gaps[rows], normals[rows]
        if on_globe:
            up, diameters = unit(places), 2 * lengths_of(places)
            arcs = diameters * np.arcsin(np.clip(distances / diameters, -1, 1))
            distances = np.where(np.isfinite(distances), arcs, distances)
            directions = unit(directions - up * (directions * up).sum(axis=1, keepdims=True))
        return distances, directions
