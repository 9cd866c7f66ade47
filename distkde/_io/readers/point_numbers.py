"""Telling a surveyor's leading point number from an x that happens to be whole."""

import re

import numpy as np

from distkde._math.jit import Floats

_NAME = re.compile(
    r"(p|pt|pnt|point|punkt|station|stn)?[ _.-]?(id|no|nr|num|number|name|#)?\.?", re.IGNORECASE
)
_LARGEST_USUAL_GAP = 5


def names_point_number(name: str) -> bool:
    return bool(_NAME.fullmatch(name.strip()))


def starts_with_point_number(head: Floats) -> bool:
    """Return whether the first column numbers these first rows, in which text is NaN."""
    if head.shape[1] < 4:
        return False
    head = head[np.isfinite(head[:, :3]).all(axis=1)]
    first = head[:, 0]
    if len(head) < 2 or (first % 1).any() or first.min() < 0:
        return False
    distinct = len(np.unique(first)) / len(first)
    steps = np.diff(head[:, :3], axis=0)
    usual_step = abs(np.median(steps[:, 0]))
    if (steps[:, 1] == 0).mean() > 0.5:
        # Lines of a grid. An x starts again with each line, and has no other axis stepping by it.
        is_stepping = steps[0, 2] != 0 and np.isclose(steps[:, 2], steps[0, 2]).mean() > 0.9
        has_heights = bool((head[:, 3] % 1 > 0).any())
        has_lines = np.count_nonzero(steps[:, 1]) > 1 and (steps[:, 0] == 1).all()
        return bool(distinct == 1 and (has_lines or (is_stepping and has_heights)))
    if len(np.unique(np.round(head[:, 1] % 1, 6))) > 1:
        # x and y are measured alike, so a whole x does not come with a fractional y.
        return bool(distinct > 0.5 and (len(head) > 2 or usual_step == 1))
    # All whole, as millimetres are. A sorted x that is as dense as a count would repeat values.
    is_in_order = max((steps[:, 0] > 0).mean(), (steps[:, 0] < 0).mean()) > 0.9
    is_dense = usual_step <= _LARGEST_USUAL_GAP and np.median(abs(steps[:, 1])) > 3 * usual_step
    return bool(len(head) > 2 and distinct == 1 and is_in_order and (usual_step == 1 or is_dense))
