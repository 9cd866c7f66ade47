"""A site's region against the edges of a study area. The site is at the origin."""

import math

from distkde._math import thresholds
from distkde._math.jit import Floats, helper
from distkde._math.spatial.outline import share_left
from distkde._math.volumes.hull import Shapes
from distkde._math.volumes.polytopes import LIMIT, farthest, intersect, measure

DETAIL = 0.03  # in radii: a tenth of the points' spacing
# A region is sure to be the site's own only so far. Further on, it might take from another shore.
_BEYOND = 0.5


@helper
def reach_outline(faces: int, edges: Floats, planes: Floats) -> None:
    """Move a face of the hull past the outline, if that is near and straight ahead."""
    for face in planes[:faces]:
        nearest = math.inf
        for edge in edges:
            before = face[0] * edge[1] - face[1] * edge[0]
            after = face[0] * edge[3] - face[1] * edge[2]
            if before <= 0 < after:
                ahead = (edge[0] * edge[3] - edge[1] * edge[2]) / (after - before)
                nearest = min(nearest, ahead) if ahead > -DETAIL else nearest
        if nearest < thresholds.NEAR_BOUND:
            face[LIMIT] = max(face[LIMIT], nearest + _BEYOND)


@helper
def share_within(corners: int, area: float, edges: Floats, shapes: Shapes) -> float:
    """Return the share of the site's region that lies within the outline."""
    region, part, links, sides = shapes.region, shapes.polar, shapes.polar_links, shapes.shadow
    reach2, hidden = farthest(region, corners, 2) ** 2, 0.0
    for edge in edges:
        ax, ay, bx, by = edge[0], edge[1], edge[2], edge[3]
        cross, length2 = ax * by - ay * bx, (bx - ax) ** 2 + (by - ay) ** 2
        share = min(max((ax * (ax - bx) + ay * (ay - by)) / (length2 + 1e-300), 0.0), 1.0)
        if (ax + share * (bx - ax)) ** 2 + (ay + share * (by - ay)) ** 2 >= reach2 or not cross:
            continue
        sign = 1.0 if cross > 0 else -1.0
        sides[0, 0], sides[0, 1], sides[0, LIMIT] = sign * (ay - by), sign * (bx - ax), -abs(cross)
        sides[1, 0], sides[1, 1] = sign * ay, -sign * ax
        sides[2, 0], sides[2, 1] = -sign * by, sign * bx
        for corner in range(corners):
            part[corner, 0], part[corner, 1] = region[corner, 0], region[corner, 1]
        hidden += sign * measure(part, links, intersect(part, links, corners, 2, sides, 3), 2)
    return share_left(hidden / area)
