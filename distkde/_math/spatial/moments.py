"""Cells: nodes of a tree that are summed as one, by the moments of their points.

A row of moments is a centroid and, if it is longer, the lower triangle of a covariance.
"""

from distkde._math.jit import Axes, Floats, in_both, inline, jit

# A covariance grows with the square of the dimension, so with more axes cells have none.
MOST_CELL_AXES = 12


@in_both
def covariance_entry(d: int, row: int, column: int) -> int:
    high, low = max(row, column), min(row, column)
    return d + high * (high + 1) // 2 + low


@in_both
def moment_count(d: int) -> int:
    return covariance_entry(d, d, 0) if d <= MOST_CELL_AXES else d


@inline
def measure(axes: Axes, records: Floats, weight_column: int, out: Floats) -> float:
    """Set the moments of the records, weighted by that column, and return its sum."""
    d, weight = len(axes), 0.0
    for index in range(len(records)):
        weight += records[index, weight_column]
    per_weight = 1 / weight if weight > 1e-300 else 0.0  # a subnormal's reciprocal is infinite
    for axis in range(d):
        mean = 0.0  # of offsets from a member, which keeps the centroid of identical points exact
        for index in range(len(records)):
            share = records[index, weight_column] * per_weight
            mean += share * (records[index, axis] - records[0, axis])
        out[axis] = records[0, axis] + mean
        if len(out) == d:
            continue
        for other in range(axis + 1):
            mean = 0.0
            for index in range(len(records)):
                share, point = records[index, weight_column] * per_weight, records[index]
                mean += share * (point[axis] - out[axis]) * (point[other] - out[other])
            out[covariance_entry(d, axis, other)] = mean
    return weight


@inline
def pool(axes: Axes, left: Floats, right: Floats, share: float, out: Floats) -> None:
    """Set the moments of two cells together, of which the right one has `share` of the weight.

    C = (1 − s) C_left + s C_right + s (1 − s) δδᵀ, where δ joins the centroids (Chan, Golub and
    LeVeque, 1979).
    """
    d = len(axes)
    for axis in range(d):
        step = right[axis] - left[axis]
        out[axis] = left[axis] + share * step
        if len(out) == d:
            continue
        for other in range(axis + 1):
            at, between = covariance_entry(d, axis, other), step * (right[other] - left[other])
            out[at] = (1 - share) * left[at] + share * right[at] + share * (1 - share) * between


@jit
def pool_nodes(axes: Axes, rows: Floats, parent: int, left: int, right: int) -> None:
    """Pool two nodes into their parent, where a node's row is its weight and its moments."""
    rows[parent, 0] = weight = rows[left, 0] + rows[right, 0]
    share = rows[right, 0] / weight if weight > 0 else 0.0
    pool(axes, rows[left, 1:], rows[right, 1:], share, rows[parent, 1:])
