"""A known study area, in the plane or on the globe."""

from typing import NamedTuple

import numpy as np

from distkde._math.geometry import to_degrees
from distkde._math.jit import Bools, Floats
from distkde._math.spatial.outline import encloses, nearest_on
from distkde._math.spatial.tree import Tree

_ROUNDING = 1e-12  # of the coordinates' size


class StudyArea(NamedTuple):
    outline: Tree
    plan: Tree  # the same, or for the globe in degrees, within ±180

    def contains(self, places: Floats) -> Bools:
        """Return which places lie in it. The outline belongs to it."""
        flat = to_degrees(places) if places.shape[1] == 3 else places
        found = encloses(self.plan, flat)
        slack = _ROUNDING * np.abs(self.plan.boxes[0]).max()
        found[~found] = ~np.isnan(nearest_on(self.plan, flat[~found], slack)[:, 0])
        if places.shape[1] == 3 and (rows := ~found & (abs(flat[:, 0]) >= 180 - slack)).any():
            found[rows] = ~np.isnan(nearest_on(self.plan, flat[rows] * [-1, 1], slack)[:, 0])
        return found

    def clip(self, places: Floats) -> Floats:
        """Return the nearest place within it, for each of the places."""
        clipped, is_beyond = places.copy(), ~self.contains(places)
        clipped[is_beyond] = nearest_on(self.outline, places[is_beyond])
        return clipped

    def may_cut(self, boxes: Floats) -> Bools:
        """Return whether the outline comes within the ball around each box."""
        low, high = np.split(boxes, 2, axis=1)
        centres, radii = (low + high) / 2, np.linalg.norm(high - low, axis=1) / 2
        nearest = nearest_on(self.outline, centres, radii.max(initial=0))
        return np.linalg.norm(nearest - centres, axis=1) <= radii
