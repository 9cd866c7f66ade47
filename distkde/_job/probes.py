"""Whether the stored results of a block still hold, though a change is within their reach.

On even ground a kernel holds much of the cloud, so any change reaches everywhere, but faintly. The
new estimate at a few of the block's points is compared with what is stored, so that small changes
cannot add up unseen.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distkde._math import thresholds
from distkde._math.estimator import Values
from distkde._math.jit import Floats, Ints
from distkde._math.spatial.tree import ROW, WEIGHT, Tree, build_tree
from distkde._store.results import Results

_SPREAD, _NEAREST_CHANGES = 24, 8


@dataclass(frozen=True)
class Probes:
    """These are the probes of one block."""

    stored: Results
    weight: float  # of the cloud, then
    reused: Ints  # where runs of its rows start, now and then
    changes: Floats  # the nearest boxes

    @staticmethod
    def nearest(box: Floats, changes: Floats) -> Floats:
        (low, high), (starts, ends) = np.split(box, 2), np.split(changes, 2, axis=1)
        gaps = np.linalg.norm(np.maximum(np.maximum(starts - high, low - ends), 0), axis=1)
        return changes[np.argsort(gaps, kind="stable")[:_NEAREST_CHANGES]]

    def among(self, block: Tree) -> Tree:
        """Return points from all over the block, and those nearest to each change."""
        places = block.records[:, :WEIGHT]
        rows = np.linspace(0, len(places) - 1, _SPREAD).astype(np.int64).tolist()
        for box in self.changes:
            gaps = places - places.clip(*np.split(box, 2))
            rows.append(int(np.einsum("ij,ij->i", gaps, gaps).argmin()))
        return build_tree(block.records[np.unique(rows)])

    def agree(self, records: Floats, by_estimator: Sequence[Values]) -> bool:
        """Return whether fresh values, in weight per volume of the user's, match the stored."""
        rows = records[:, ROW].astype(np.int64)
        starts, old_starts = self.reused[np.searchsorted(self.reused[:, 0], rows, "right") - 1].T
        givers = {name: values for values in by_estimator for name in values}
        compared = [
            each for each in self.stored.variables if each.rescales_as and each.name != "stderr"
        ]
        if len({id(givers[each.name]) for each in compared}) < len(by_estimator):
            return False  # nothing that is stored would show a change in one of them
        for each in compared:
            values, old = givers[each.name], self.stored.at_rows(each, old_starts + rows - starts)
            with np.errstate(all="ignore"):  # what is not finite does not agree
                if each.rescales_as == "log":
                    change = values[each.name] - old - np.log(self.weight)
                else:
                    change = (values[each.name] - old * self.weight) / values["density"]
                allowed = thresholds.SLIGHT_CHANGE * values["stderr"] / values["density"]
            if not (abs(change) <= allowed).all():
                return False
        return True
