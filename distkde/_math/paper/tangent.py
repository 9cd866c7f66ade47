"""Projecting the mean offset on the tangent space."""

import numpy as np

from distkde._math.jit import Floats

# In squared bandwidths. Directions whose variances differ by less cannot be told apart.
_TIE = 1e-12
_ITERATE_FROM_AXES = 16
_SPARE_DIRECTIONS = 3
_MOST_ITERATIONS = 8


def project(offsets: Floats, covariances: Floats, dim: int) -> Floats:
    """Keep of each offset its part along the `dim` leading eigenvectors of its covariance."""
    projected = np.empty_like(offsets)
    left = np.arange(len(offsets))
    if offsets.shape[1] >= max(_ITERATE_FROM_AXES, 3 * (dim + _SPARE_DIRECTIONS)):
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
    """Subspace iteration, far cheaper than all eigenvectors. Returns the rows left unsettled."""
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
