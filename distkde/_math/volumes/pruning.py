"""Blocks whose inner bricks are stored without their points, which the index has anyway."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from distkde._math.jit import Axes, Bools, Floats, Ints, axes_of, inline, jit, signed
from distkde._math.spatial import cells
from distkde._math.spatial.blocks import TreeSource
from distkde._math.spatial.cells import BRICK, MASS, SITES, VOLUME
from distkde._math.spatial.cloud import Cloud
from distkde._math.spatial.neighbours import Neighbours
from distkde._math.spatial.paging import IS_LOADED, OVERVIEW, block_at, page, want
from distkde._math.spatial.tree import NEXT, START, STOP, Tree, are_leaves, point_gap2
from distkde._math.volumes import bricks

# In the key of a whole block, between those of its pruned tree and of its points.
_AND = "+"


def rows_in(block: Tree, nodes: Ints) -> Bools:
    return _spanned(len(block.records), block.links[nodes, START], block.links[nodes, STOP])


def _spanned(count: int, starts: Ints, stops: Ints) -> Bools:
    """Return which of `count` rows lie in the spans, which are in order and do not overlap."""
    ends = np.r_[0, np.c_[starts, stops].ravel(), count]
    return np.repeat(np.arange(len(ends) - 1) % 2 == 1, np.diff(ends))


def inner_bricks(tree: Tree) -> Ints:
    """Return the nodes that the inner bricks have in the whole block."""
    marks = tree.links[:, BRICK:].ravel()
    return marks[marks > 0] - 1


def shares_of_rooms(block: Tree) -> tuple[Floats, Floats]:
    """Return each row's part of the room of its leaf, and its part of its site's weight."""
    division, leaves = bricks.divide(block), np.flatnonzero(are_leaves(block.links))
    sizes = block.links[leaves, STOP] - block.links[leaves, START]
    volumes = np.repeat(division.volumes[leaves] / division.sites[leaves], sizes)
    return volumes * division.shares, division.shares


def filled(block: Tree, inner: Ints, others: Floats, merges_copies: bool) -> Tree:
    """Return a block's cells with its inner bricks' points.

    `others` are the records outside those.
    """
    records = cells.with_volumes(
        block.records, *shares_of_rooms(block), np.zeros(len(block.records))
    )
    records[np.flatnonzero(~rows_in(block, inner))] = others
    links = np.column_stack([block.links, np.zeros(len(block.links), np.int64)])
    links[inner, BRICK] = inner + 1
    return cells.measured(records, block.boxes, links, merges_copies)


def pruned(whole: Tree) -> Tree:
    links, inner = whole.links, inner_bricks(whole)
    kept = np.flatnonzero(~_spanned(len(links), inner + 1, links[inner, NEXT]))
    own, rows = links.take(kept, 0), np.flatnonzero(~rows_in(whole, inner))
    own[:, NEXT] = np.searchsorted(kept, own[:, NEXT])
    own[:, :NEXT] = np.searchsorted(rows, own[:, :NEXT])
    return Tree(whole.records[rows], whole.boxes.take(kept, 0), own, whole.moments.take(kept, 0))


@dataclass(frozen=True)
class _Refilling:
    cells: TreeSource
    points: TreeSource
    merges_copies: bool

    def get(self, key: str, keep: bool = True) -> Tree:
        own, _, of_points = key.partition(_AND)
        tree = self.cells.get(own, keep)
        if not of_points or not len(inner := inner_bricks(tree)):
            return tree
        return filled(self.points.get(of_points, keep), inner, tree.records, self.merges_copies)

    def read(self, key: str) -> Tree:
        return self.get(key, keep=False)


@dataclass(frozen=True)
class _Pairs(Sequence[str]):
    of_cells: Sequence[str]
    of_points: Sequence[str]

    def __len__(self) -> int:
        return len(self.of_cells)

    def __getitem__(self, index: Any) -> Any:
        return f"{self.of_cells[index]}{_AND}{self.of_points[index]}"


class BrickCloud(Cloud):
    """Its last level of detail is made when it is needed. Neighbours are sought in the index."""

    def __init__(self, stored: Cloud, points: Cloud, merges_copies: bool) -> None:
        source = _Refilling(stored.source, points.source, merges_copies)
        whole = _Pairs(stored.levels[-1], points.levels[-1])
        super().__init__(source, stored.overview, [*stored.levels, whole])
        self.points = points

    def nearest_others(self, places: Floats, count: int) -> Neighbours:
        return self.points.nearest_others(places, count)

    def nearest_site(self, places: Floats) -> Floats:
        return self.points.nearest_site(places)

    def inner_density(self, places: Floats) -> Floats:
        places, found = np.ascontiguousarray(places), np.zeros(len(places))

        def attempt(pages: Ints, rows: Ints) -> Bools:
            _find_inner(axes_of(places.shape[1]), pages, places, rows, found)
            return found[rows] >= 0

        self.run(len(places), attempt)
        return found


@inline
def _is_near(axes: Axes, tree: Tree, node: int, x: Floats) -> bool:
    """Return whether x is within a spacing of a node's sites. An inner brick's margin is wider."""
    gap2, cell = point_gap2(axes, tree.boxes, node, x), tree.moments[node]
    return gap2 ** len(axes) * cell[SITES] ** 2 < cell[VOLUME] ** 2


@jit
def _find_inner(axes: Axes, pages: Ints, places: Floats, rows: Ints, found: Floats) -> None:
    """Find the density of any inner brick at each place, or −1 if a block is missing."""
    overview = page(pages, OVERVIEW)
    for row in rows:
        x, outer, found[row] = places[row], signed(0), 0.0
        while outer < len(overview.links) and found[row] == 0:
            is_near, after = _is_near(axes, overview, outer, x), overview.links[outer, NEXT]
            if is_near and after == outer + 1:
                found[row] = _inner_density(axes, pages, block_at(overview, outer), x)
            outer = outer + 1 if is_near else after


@inline
def _inner_density(axes: Axes, pages: Ints, block: int, x: Floats) -> float:
    tree, node, is_missing = page(pages, block), signed(0), not pages[block, IS_LOADED]
    while not is_missing and node < len(tree.links) and tree.links.shape[1] > BRICK:
        links, is_near = tree.links[node], _is_near(axes, tree, node, x)
        if is_near and links[BRICK]:
            return tree.moments[node, MASS] / tree.moments[node, VOLUME]
        is_missing = is_near and links[NEXT] == node + 1 and links[START] == links[STOP]
        node = node + 1 if is_near else links[NEXT]
    if is_missing:
        want(pages, block)
    return -1.0 if is_missing else 0.0
