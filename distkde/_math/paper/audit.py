"""The check of a bandwidth against the points: its mass, and the counts in narrower kernels."""

from dataclasses import replace

import numpy as np

from distkde._math import thresholds
from distkde._math.jit import Floats, Table
from distkde._math.measuring.counts import COUNTED, critical_z, z_scores
from distkde._math.measuring.mass import AUDIT_SEED, Audit, Size, quadrature
from distkde._math.measuring.pilot import Pilot, drawn_by_weight
from distkde._math.paper.boundary import DENSITY, STDERR
from distkde._math.paper.costs import is_fast_quicker
from distkde._math.paper.kernel import Kernel
from distkde._math.paper.tuning import estimates, in_tree_order
from distkde._math.spatial.tree import WEIGHT, as_records

_CENTRES, _ROUGH = 256, Size(1024, 128)  # few, since the job itself may be very quick
# Its own bias at an edge is nearly this much, so a smaller difference is not held against it.
_OWN_BIAS = thresholds.ALIKE - 1
_SHARES = (1 / 8, 1 / 4, 1 / 2, 1)  # of the bandwidth


def audit(kernel: Kernel, pilot: Pilot) -> Audit | None:
    """Return what is measured of the estimate, or None if the kernel holds too few points.

    It is None on a manifold too: where that is rough, as vegetation is, a narrower kernel rightly
    counts less.
    """
    sample, totals = pilot.whole_sample[pilot.whole_sample[:, WEIGHT] > 0], pilot.whole.totals
    if kernel.dim > 3 or not pilot.fills_its_space(kernel.dim):
        return None
    if len(np.unique(sample[:, :WEIGHT], axis=0)) < thresholds.SMALLEST_REGION:
        return None
    centres = drawn_by_weight(sample, _CENTRES)
    kernels = [replace(kernel, bandwidth=share * kernel.bandwidth) for share in _SHARES]
    asked = in_tree_order(centres, [each.bandwidth for each in kernels])
    rule = quadrature(sample, pilot.circles, pilot.is_globe, AUDIT_SEED, _ROUGH)
    asked += in_tree_order(as_records(rule.places), [kernel.bandwidth], are_points=False)
    is_fast = is_fast_quicker(kernel, sample, totals.count, sum(len(each) for _, each in asked))
    found = estimates(kernel, asked, pilot, pilot.whole, is_fast)
    fits = np.array(list(map(_as_fits, kernels, found)))
    if np.median(fits[-1]["variance"]) * totals.typical_weight > 1 / thresholds.SMALLEST_REGION:
        return None
    share = _misfit_share(fits, totals.typical_weight, totals.weight)
    if share:  # copied rows may explain it, and looking for them takes a pass
        draw_weight = max(pilot.scaling.draw_weight, totals.typical_weight)
        share = _misfit_share(fits, draw_weight, totals.weight)
    mass = rule.integral(found[-1][:, DENSITY] / kernel.volume / totals.weight)
    return Audit(mass, share, slack=_OWN_BIAS)


def _misfit_share(fits: Table, draw_weight: float, weight: float) -> float:
    """Return the share of the centres at which a narrower kernel disagrees with the last one."""
    z = z_scores(fits[:-1], fits[-1], draw_weight, _OWN_BIAS)
    counts = 1 / (draw_weight * fits[:-1]["variance"])
    fails = abs(z) > critical_z(weight / draw_weight, counts)
    return float((fails & (counts >= thresholds.SMALLEST_REGION)).any(axis=0).mean())


def _as_fits(kernel: Kernel, columns: Floats) -> Table:
    """Return the results as `COUNTED`, for draws of unit weight.

    A point's own weight keeps its density above 0.
    """
    density, fits = columns[:, DENSITY], np.empty(len(columns), COUNTED)
    fits["log_density"] = np.log(density / kernel.volume)
    fits["variance"] = np.square(columns[:, STDERR] / density)
    return fits
