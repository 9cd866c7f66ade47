"""Checking the estimate of a flat cloud against the counts, and measuring its mass, by dummies.

The regions are the nodes of a k-d tree in the mixture's frame. Their weights add over blocks.
"""

from collections.abc import Callable
from functools import partial
from operator import add

import numpy as np
from scipy.special import kl_div

from distkde._math import thresholds
from distkde._math.jit import Floats
from distkde._math.measuring.counts import critical_z
from distkde._math.measuring.mass import AUDIT_SEED, Audit, Mass
from distkde._math.measuring.pilot import Pilot
from distkde._math.mixture.frame import Frame
from distkde._math.mixture.model import Mixture
from distkde._math.spatial.blocks import Blocks
from distkde._math.spatial.partition import Splits, find_splits
from distkde._math.spatial.tree import WEIGHT, as_records

_PILOTS_PER_LEAF = 4


def audit(
    pilot: Pilot, mixture: Mixture, density: Callable[[Floats], Floats], dummies: int
) -> Audit:
    """Return the mass and the misfit of a `density`, which is in weight per unit volume."""
    frame, total = mixture.frame, pilot.blocks.totals.weight
    whitened = mixture.dummies(dummies, AUDIT_SEED)
    volumes = np.exp(frame.log_volume - mixture.log_dummies(dummies, whitened))
    parts = pilot.at_places("tune-mass", frame.outward(whitened), density) * volumes
    whole, heaped = pilot.whole.totals.weight, pilot.heap_weight
    mass = Mass(float(parts.sum() + heaped) / whole, float(parts.std()) * dummies**0.5 / whole)

    most = len(pilot.sites) / _PILOTS_PER_LEAF
    most = min(most, pilot.blocks.totals.count / thresholds.SMALLEST_REGION)
    leaves = 2 ** int(np.log2(max(most, 1)))
    splits = find_splits(as_records(frame.inward(pilot.sites)), leaves)
    counted = pilot.over_blocks("tune-counts", partial(_in_blocks, frame, splits), add)
    # An error in the mass is reported as that, and not in every region again.
    predicted = _by_leaf(splits, whitened, parts * total / (parts.sum() or 1))
    # A mixture that has seen only a sample is as far off as that was.
    unseen = max(
        1 - pilot.rows_per_draw * pilot.blocks.totals.typical_weight / mixture.draw_weight, 0
    )
    is_misfit = _are_misfits(
        counted * [[1], [pilot.rows_per_draw]], predicted, unseen * mixture.noise**2
    )
    return Audit(mass, float(counted[0, is_misfit].sum() / total))


def _in_blocks(frame: Frame, splits: Splits, blocks: Blocks) -> Floats:
    return sum((_of_block(frame, splits, tree.records) for tree in blocks), np.zeros(1))


def _of_block(frame: Frame, splits: Splits, records: Floats) -> Floats:
    """Return a block's sums by leaf. Copies lie side by side in a block, and are one draw."""
    places = records[:, :WEIGHT]
    starts = np.flatnonzero(np.r_[True, (places[1:] != places[:-1]).any(axis=1)])
    weights = np.add.reduceat(records[:, WEIGHT], starts)
    return _by_leaf(splits, frame.inward(places[starts]), weights)


def _by_leaf(splits: Splits, whitened: Floats, weights: Floats) -> Floats:
    """Return for each leaf the sum of the weights, and that of their squares."""
    leaves = splits(as_records(whitened))
    return np.array(
        [np.bincount(leaves, weights**power, len(splits.links) + 1) for power in (1, 2)]
    )


def _are_misfits(counted: Floats, predicted: Floats, own_variance: float) -> np.ndarray:
    """Return which leaves lie in a region that fails, and that holds no smaller one that does."""
    is_misfit, regions = np.zeros(counted.shape[1], bool), counted.shape[1]
    draw_weight = counted[1].sum() / counted[0].sum()
    dummy_weight = predicted[1].sum() / (predicted[0].sum() + 1e-300)
    while regions > 1:
        (there, squares), (expected, dummy_squares) = (
            each.reshape(2, regions, -1).sum(axis=2) + 1e-300 for each in (counted, predicted)
        )
        unit = np.maximum(squares / there, draw_weight) + own_variance * expected
        unit += np.maximum(dummy_squares / expected, dummy_weight)
        z = np.sqrt(2 * np.maximum(kl_div(there, expected + dummy_weight / 2), 0) / unit)
        fails = (z > critical_z(regions, 1)) & (abs(np.log(there / expected)) > thresholds.SLIGHT)
        by_region = is_misfit.reshape(regions, -1)
        by_region[fails & ~by_region.any(axis=1)] = True
        regions //= 2
    return is_misfit
