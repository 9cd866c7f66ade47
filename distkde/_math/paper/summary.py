"""Summarising a tree for the fast method: small nodes become cells with moments."""

from collections.abc import Sequence

import numpy as np

from distkde._math.jit import Axes, Floats, Ints, axes_of, inline, jit, signed
from distkde._math.paper.gather import CROWDED_SHRINKAGE, MOST_KEPT
from distkde._math.spatial.boxes import enclosing
from distkde._math.spatial.moments import measure, pool_nodes
from distkde._math.spatial.tree import (
    NEXT,
    ROW,
    START,
    STOP,
    Tree,
    as_records,
    build_tree,
    diameter2,
    distinct_counts,
    is_leaf,
    record_width,
)


def summarise(tree: Tree, diameter: float) -> Tree:
    """Return a smaller tree that serves for cells of this diameter and every larger one."""
    axes = axes_of(tree.ambient_dim)
    nodes = len(tree.links)
    out = Tree(
        np.empty_like(tree.records),
        np.empty_like(tree.boxes),
        np.empty_like(tree.links),
        np.empty((nodes, (len(axes) + 1) * (len(axes) + 2) // 2)),
    )
    renumbered = np.empty(nodes + 1, np.int64)
    records, nodes = _prune(axes, tree, distinct_counts(tree), diameter**2, out, renumbered)
    used = out.records[:records], out.boxes[:nodes], out.links[:nodes], out.moments[:nodes]
    return Tree._make(each.copy() for each in used)


def join(summaries: Sequence[Tree]) -> Tree:
    """Return one summary of several, so that small neighbours can be summed as one cell."""
    if len(summaries) == 1:
        return summaries[0]
    d = summaries[0].ambient_dim
    centres = np.array([summary.moments[0, 1 : 1 + d] for summary in summaries])
    order = build_tree(as_records(centres), leaf_size=(len(summaries) + 1) // 2)
    middle = order.links[1, STOP]
    halves = [order.records[:middle, ROW], order.records[middle:, ROW]]
    left, right = (join([summaries[int(index)] for index in half]) for half in halves)
    records, nodes = len(left.records), 1 + len(left.links)
    root = [[0, records + len(right.records), nodes + len(right.links)]]
    box = enclosing(np.array([left.boxes[0], right.boxes[0]]))
    boxes = np.vstack([box, left.boxes, right.boxes])
    shifts = np.array([[0, 0, 1], [records, records, nodes]])
    links = np.vstack([root, left.links + shifts[0], right.links + shifts[1]])
    moments = np.vstack([left.moments[:1], left.moments, right.moments])
    pool_nodes(axes_of(d), moments, 0, 1, nodes)
    return Tree(np.vstack([left.records, right.records]), boxes, links, moments)


@inline
def _keep_distinct(axes: Axes, tree: Tree, distinct: Ints, top: int, out: Floats, kept: int) -> int:
    """Copy the points under `top`, merging each node of identical points into one."""
    d, links, node = len(axes), tree.links, top
    while node < links[top, NEXT]:
        if distinct[node] > 1 and links[node, NEXT] > node + 1:
            node += 1
            continue
        for index in range(links[node, START], links[node, STOP]):
            if distinct[node] == 1 and index > links[node, START]:
                out[kept - 1, d] += tree.records[index, d]
                continue
            for column in range(record_width(d)):
                out[kept, column] = tree.records[index, column]
            kept += 1
        node = links[node, NEXT]
    return kept


@jit
def _prune(
    axes: Axes, tree: Tree, distinct: Ints, limit2: float, out: Tree, renumbered: Ints
) -> tuple[int, int]:
    links = tree.links
    node = count = kept = crowded_until = signed(0)
    while node < len(links):
        renumbered[node] = count
        for column in range(2 * len(axes)):
            out.boxes[count, column] = tree.boxes[node, column]
        out.links[count, START], out.links[count, NEXT] = kept, links[node, NEXT]
        size2 = diameter2(axes, tree.boxes, node)
        if size2 <= limit2 and distinct[node] > MOST_KEPT:
            crowded_until = max(crowded_until, links[node, NEXT])
        is_crowded = node < crowded_until
        if is_leaf(links, node) or size2 <= limit2 * (CROWDED_SHRINKAGE**2 if is_crowded else 1):
            records = tree.records[links[node, START] : links[node, STOP]]
            out.moments[count, 0] = measure(axes, records, len(axes), out.moments[count, 1:])
            if not is_crowded:
                kept = _keep_distinct(axes, tree, distinct, node, out.records, kept)
            node = links[node, NEXT]
        else:
            node += 1
        count += 1
    renumbered[len(links)] = count
    for node in range(count - 1, -1, -1):
        after = out.links[node, NEXT] = renumbered[out.links[node, NEXT]]
        out.links[node, STOP] = out.links[after, START] if after < count else kept
        if after > node + 1:
            pool_nodes(axes, out.moments, node, node + 1, out.links[node + 1, NEXT])
    return kept, count
