"""Which blocks are within reach of each other, without comparing all pairs."""

import numpy as np

from distkde._math.jit import Floats, Ints, inline, jit, signed
from distkde._math.spatial.tree import NEXT, ROW, START, as_records, build_tree, gap2, is_leaf

# Rounding must never drop a block that a pair-by-pair test would reach.
_MARGIN = 1 + 1e-9


class BoxTree:
    def __init__(self, boxes: Floats) -> None:
        d = boxes.shape[1] // 2
        if not len(boxes):  # one box that nothing reaches
            boxes = np.repeat([[1e150, -1e150]], d, axis=1)
        tree = build_tree(as_records((boxes[:, :d] + boxes[:, d:]) / 2), leaf_size=1)
        self.links = tree.links
        self.numbers = tree.records[tree.links[:, START], ROW].astype(np.int64)
        self.boxes = boxes[self.numbers]
        _enclose_upward(self.boxes, self.links)

    def within(self, box: Floats, reach: float) -> Ints:
        """Return the boxes at most `reach` from `box`, in ascending order."""
        found = np.empty(len(self.links), np.int64)
        return np.sort(self.numbers[found[: self._search(box, reach, found)]])

    def any_within(self, box: Floats, reach: float) -> bool:
        return self._search(box, reach, np.empty(1, np.int64)) > 0

    def _search(self, box: Floats, reach: float, found: Ints) -> int:
        return _search(self.boxes, self.links, box[None], (reach * _MARGIN) ** 2, found)


def enclosing(boxes: Floats) -> Floats:
    d = boxes.shape[1] // 2
    return np.concatenate([boxes[:, :d].min(axis=0), boxes[:, d:].max(axis=0)])


@inline
def enclose_children(boxes: Floats, links: Ints, node: int) -> None:
    d, left, right = boxes.shape[1] // 2, node + 1, links[node + 1, NEXT]
    for axis in range(d):
        boxes[node, axis] = min(boxes[left, axis], boxes[right, axis])
        boxes[node, d + axis] = max(boxes[left, d + axis], boxes[right, d + axis])


@jit
def _enclose_upward(boxes: Floats, links: Ints) -> None:
    for node in range(len(links) - 1, -1, -1):
        if not is_leaf(links, node):
            enclose_children(boxes, links, node)


@jit
def _search(boxes: Floats, links: Ints, box: Floats, reach2: float, found: Ints) -> int:
    axes = box[0, : box.shape[1] // 2]
    node = count = signed(0)
    while node < len(links) and count < len(found):
        is_near = gap2(axes, boxes, node, box, signed(0)) <= reach2
        if is_near and is_leaf(links, node):
            found[count] = node
            count += 1
        node = node + 1 if is_near else links[node, NEXT]
    return count
