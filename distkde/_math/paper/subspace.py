"""Points that were merely turned into many dimensions are summed in the few that they span."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from distkde._math.jit import Floats
from distkde._math.spatial.tree import WEIGHT, Tree, build_tree

_FEWEST_AXES = 8
_SAMPLE = 256
# In bandwidths: a distance from the subspace that only rounding explains.
_ROUNDING = 1e-11


class OutsideSubspaceError(Exception):
    pass


@dataclass(frozen=True)
class Subspace:
    origin: Floats
    basis: Floats  # orthonormal rows
    tolerance: float

    @classmethod
    def spanned_by(cls, block: Tree, bandwidth: float, dim: int) -> "Subspace | None":
        """Return the subspace of the block, or None unless it has far fewer axes than the space."""
        if block.ambient_dim < _FEWEST_AXES:
            return None
        points = block.records[:: len(block.records) // _SAMPLE + 1, :WEIGHT]
        _, lengths, directions = np.linalg.svd(points - points[0], full_matrices=False)
        rank = max(int(np.count_nonzero(lengths > _ROUNDING * bandwidth)), dim)
        if 2 * rank > len(directions):
            return None
        return cls(points[0], directions[:rank], _ROUNDING * bandwidth)

    def records(self, records: Floats) -> Floats:
        offsets = records[:, :WEIGHT] - self.origin
        # Not BLAS, whose rounding depends on a row's position: equal points must stay equal.
        inside = np.einsum("nd,rd->nr", offsets, self.basis)
        if np.abs(inside @ self.basis - offsets).max() > self.tolerance:
            raise OutsideSubspaceError
        return np.hstack([inside, records[:, WEIGHT:]])


@dataclass(frozen=True)
class TreesIn:
    subspace: Subspace
    trees: Iterable[Tree]

    def __iter__(self) -> Iterator[Tree]:
        return (build_tree(self.subspace.records(tree.records)) for tree in self.trees)
