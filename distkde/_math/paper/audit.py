"""The check of a bandwidth against the points: its mass, and the counts in narrower kernels."""

from dataclasses import replace

import numpy as np

from distkde._math.jit import Floats, Table
from distkde._math.paper.boundary import DENSITY, STDERR
from distkde._math.paper.kernel import Kernel
from distkde._math.paper.tuning import estimates, in_tree_order
from distkde._math.selection import thresholds
from distkde._math.selection.counts import COUNTED, critical_z, z_scores
from distkde._math.selection.mass import AUDIT_SEED, quadrature
from distkde._math.selection.pilot import Pilot, drawn_by_weight
from distkde._math.selection.verdict import Audit
from distkde._math.spatial.tree import WEIGHT, as_records

_CENTRES = 400
_NARROWER = (1 / 8, 1 / 4, 1 / 2)  # of the bandwidth


def audit(kernel: Kernel, pilot: Pilot) -> Audit | None:
    """From one visit to the blocks for each pass, at a few thousand places."""
    sample, totals = pilot.whole_sample[pilot.whole_sample[:, WEIGHT] > 0], pilot.whole.totals
    sites = np.unique(sample[:, :WEIGHT], axis=0)
    if kernel.dim > 3 or len(sites) < thresholds.SMALLEST_REGION:
        return None
    centres = drawn_by_weight(sample, _CENTRES)
    kernels = [replace(kernel, bandwidth=share * kernel.bandwidth) for share in (*_NARROWER, 1)]
    asked = [(each.bandwidth, in_tree_order(centres, each.bandwidth)) for each in kernels]
    rule = None
    if pilot.fills_its_space(kernel.dim):
        rule = quadrature(sample, pilot.circles, pilot.is_globe, AUDIT_SEED)
        places = in_tree_order(as_records(rule.places), kernel.bandwidth)
        asked.append((kernel.bandwidth, replace(places, are_points=False)))
    found = estimates(kernel, asked, pilot, pilot.whole)
    *narrower, estimate = map(_as_fits, kernels, found, [totals.typical_weight] * len(kernels))
    is_belied = np.zeros(len(centres), bool)
    for counted in narrower:
        count = 1 / counted["variance"]
        z = z_scores(counted, estimate, least=thresholds.PAPERS_OWN_BIAS)
        critical = critical_z(totals.weight / totals.typical_weight, count)
        is_belied |= (abs(z) > critical) & (count >= thresholds.SMALLEST_REGION)
    mass = rule and rule.integral(found[-1][:, DENSITY] / kernel.volume / totals.weight)
    return Audit(mass, float(is_belied.mean()), slack=thresholds.PAPERS_OWN_BIAS)


def _as_fits(kernel: Kernel, columns: Floats, typical_weight: float) -> Table:
    """As `z_scores` takes them. A point's own weight keeps its density above 0."""
    density, fits = columns[:, DENSITY], np.empty(len(columns), COUNTED)
    fits["log_density"] = np.log(density / kernel.volume)
    fits["variance"] = typical_weight * np.square(columns[:, STDERR] / density)
    return fits
