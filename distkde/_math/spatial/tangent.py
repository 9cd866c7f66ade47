"""Tangent spaces, as the leading principal axes of a neighbourhood (local PCA)."""

import math
from typing import Any

import numpy as np

from distkde._math.jit import Axes, Floats, axes_of, helper, in_both, inline, jit
from distkde._math.jit.algebra import inner, norm

# In squared bandwidths. Directions whose variances differ by less cannot be told apart.
_TIE = 1e-12
_ITERATE_FROM_AXES = 16
_SPARE_DIRECTIONS = 3
_MOST_ITERATIONS = 8
_MOST_ROTATED_AXES = 4


def tangent_axes(offsets: Floats, dim: int) -> Floats:
    """Return `dim` orthonormal rows for each place, from offsets by place and neighbour."""
    centred = offsets - offsets.mean(axis=1, keepdims=True)
    return np.linalg.svd(centred, full_matrices=False).Vh[:, :dim]


@helper
def leading_axes(scatter: Floats, count: int, axes: Floats, image: Floats) -> None:
    """Set `count` leading axes of a scatter matrix, by orthogonal iteration in compiled code.

    It stops once they capture as much variance as they will, since a fit needs no more.
    """
    d, trace, captured = len(scatter), 0.0, 0.0
    for axis in range(d):
        trace += scatter[axis, axis]
        for row in range(count):
            axes[row, axis] = axis == row
            if count < d:  # an oblique start, so that no lattice is orthogonal to it
                axes[row, axis] += 1 / (1.37 + 1.618 * axis + 0.77 * row * row)
    if count == d:
        return
    shift = 1e-7 * trace + 1e-150  # keeps the rank full
    for _ in range(40):
        before, captured = captured, 0.0
        for row in range(count):
            for axis in range(d):
                image[axis] = shift * axes[row, axis] + inner(scatter[axis], axes[row], d)
            captured += inner(image, axes[row], d)
            for earlier in range(row):
                along = inner(image, axes[earlier], d)
                for axis in range(d):
                    image[axis] -= along * axes[earlier, axis]
            length = norm(image[:d])
            for axis in range(d):
                axes[row, axis] = image[axis] / length
        if abs(captured - before) <= 1e-7 * trace:
            break


@jit
def all_leading_axes(scatters: Floats, axes: Floats, image: Floats) -> None:
    for index in range(len(scatters)):
        leading_axes(scatters[index], axes.shape[1], axes[index], image)


def project(offsets: Floats, covariances: Floats, dim: int) -> Floats:
    """Keep of each offset its part along the `dim` leading eigenvectors of its covariance.

    This is exact but for rounding, as the paper's boundary needs. It may overwrite the covariances.
    """
    projected = np.empty_like(offsets)
    if (d := offsets.shape[1]) <= _MOST_ROTATED_AXES:
        _project_by_rotation(axes_of(d), offsets, covariances, dim, np.empty((d, d)), projected)
        return projected
    left = np.arange(len(offsets))
    if d >= max(_ITERATE_FROM_AXES, 3 * (dim + _SPARE_DIRECTIONS)):
        left = _project_by_iteration(offsets, covariances, dim, projected)
    variances, directions = np.linalg.eigh(covariances[left])
    # Choosing among tied directions would make the result depend on rounding.
    is_tangent = variances >= variances[:, [-dim]] - _TIE
    projected[left] = _onto(offsets[left], directions * is_tangent[:, None, :])
    return projected


def _onto(offsets: Floats, basis: Floats) -> Floats:
    return np.einsum("nij,nj->ni", basis, np.einsum("nij,ni->nj", basis, offsets))


def _project_by_iteration(
    offsets: Floats, covariances: Floats, dim: int, projected: Floats
) -> np.ndarray:
    """Project by subspace iteration, and return the rows that it left unsettled.

    It is far cheaper than all eigenvectors.
    """
    left = np.arange(len(offsets))
    start = np.random.default_rng(0).normal(size=(offsets.shape[1], dim + _SPARE_DIRECTIONS))
    image = covariances @ start
    for _ in range(_MOST_ITERATIONS):
        basis = np.linalg.qr(covariances @ image).Q
        image = covariances @ basis
        variances, turns = np.linalg.eigh(basis.mT @ image)
        leading = basis @ turns[:, :, -dim:]
        residual = image @ turns[:, :, -dim:] - leading * variances[:, None, -dim:]
        gap = variances[:, -dim] - variances[:, -dim - 1]
        is_settled = (np.abs(residual).max(axis=(1, 2)) < 1e-13 * gap) & (gap > _TIE)
        projected[left[is_settled]] = _onto(offsets[left[is_settled]], leading[is_settled])
        if is_settled.any():
            left, covariances, image = (part[~is_settled] for part in (left, covariances, image))
        if not len(left):
            break
    return left


@inline
def _rotate(d: int, matrix: Floats, directions: Floats, first: int, second: int) -> bool:
    """Make one entry 0 by Jacobi's rotation. Return False if it was as good as that already."""
    entry, one, other = matrix[first, second], matrix[first, first], matrix[second, second]
    if abs(entry) <= 1e-16 * (abs(one) + abs(other)) + 1e-100:
        return False
    gap = other - one
    slope = 2 * entry / (gap + math.copysign(math.sqrt(gap * gap + 4 * entry * entry), gap))
    cosine = 1 / math.sqrt(1 + slope * slope)
    sine = slope * cosine
    for axis in range(d):
        a, b = directions[first, axis], directions[second, axis]
        directions[first, axis] = cosine * a - sine * b
        directions[second, axis] = sine * a + cosine * b
        a, b = matrix[first, axis], matrix[second, axis]
        if axis != first and axis != second:
            matrix[first, axis] = matrix[axis, first] = cosine * a - sine * b
            matrix[second, axis] = matrix[axis, second] = sine * a + cosine * b
    matrix[first, first], matrix[second, second] = one - slope * entry, other + slope * entry
    matrix[first, second] = matrix[second, first] = 0
    return True


@jit
def _project_by_rotation(
    axes: Axes, offsets: Floats, covariances: Floats, dim: int, directions: Floats, out: Floats
) -> None:
    """Project by Jacobi's method.

    With few axes, a call of LAPACK costs several times as much as the work.
    """
    d = len(axes)
    for index in range(len(offsets)):
        matrix = covariances[index]
        for axis in range(d):
            out[index, axis] = 0
            for other in range(d):
                directions[axis, other] = axis == other
        for _ in range(2 * _MOST_ITERATIONS):
            has_turned = False
            for second in range(d):
                for first in range(second):
                    has_turned |= _rotate(d, matrix, directions, first, second)
            if not has_turned:
                break
        for row in range(d):
            larger = 0
            for axis in range(d):
                larger += matrix[axis, axis] - _TIE > matrix[row, row]
            if larger < dim:
                along = inner(directions[row], offsets[index], d)
                for axis in range(d):
                    out[index, axis] += along * directions[row, axis]


@in_both
def log_off_manifold(excess: Any, dim: int) -> Any:
    """Return the log of the fall at `excess` times the distance that holds nearly all points."""
    return -(dim + 1) * np.log(np.hypot(1.0, 2 * np.maximum(excess - 1, 0.0))) * 2
