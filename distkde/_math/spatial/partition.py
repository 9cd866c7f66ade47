"""Cutting a cloud into spatial blocks of about equal counts, from a sample of it."""

from typing import NamedTuple

import numpy as np

from distkde._math.jit import Floats, Ints, jit, unsigned
from distkde._math.spatial.tree import ROW, WEIGHT, record_width

PILOT_POINTS = 2048
_SAMPLE_PER_BLOCK = 256
_MOST_SAMPLED_VALUES = 2**24


def default_block_size(count: int, ambient_dim: int) -> int:
    """Return a size that keeps threads busy and updates local, and is small beside a worker."""
    most = min(2**17, 2**20 // record_width(ambient_dim))
    return min(max(-(-count // 256), min(-(-count // 16), 2**15), 1024), most)


def sample_ranks(count: int, blocks: int, ambient_dim: int) -> tuple[Ints, Ints]:
    """Return the points to tune on, which depend on `count` alone, and those that find splits."""
    rng = np.random.default_rng(0)
    pilots = rng.choice(count, min(count, PILOT_POINTS), replace=False)
    per_block = max(
        min(_SAMPLE_PER_BLOCK, _MOST_SAMPLED_VALUES // record_width(ambient_dim) // blocks), 16
    )
    return pilots, rng.choice(count, min(count, per_block * blocks), replace=False)


class Splits(NamedTuple):
    """A binary tree of cuts. A child below zero is the block of that number's complement."""

    places: Floats  # per cut: the coordinate, and the row number that divides points right on it
    links: Ints  # per cut: the axis, the lower child, the upper child

    def __call__(self, records: Floats) -> Ints:
        blocks = np.zeros(len(records), np.int64)
        if len(self.links):
            _descend(records, self.places, self.links, blocks)
        return blocks


def find_splits(sample: Floats, blocks: int) -> Splits:
    """Return the cuts into so many blocks.

    Each gets at least one sampled point, so none is empty.
    """
    splits = Splits(np.empty((blocks - 1, 2)), np.empty((blocks - 1, 3), np.int64))

    def divide(records: Floats, first: int, count: int, cut: int) -> int:
        if count == 1:
            return ~first
        axis = int(np.argmax(records[:, :WEIGHT].std(axis=0)))
        records = records[np.lexsort((records[:, ROW], records[:, axis]))]
        lower = count // 2
        middle = len(records) * lower // count
        splits.places[cut] = records[middle, axis], records[middle, ROW]
        splits.links[cut] = (
            axis,
            divide(records[:middle], first, lower, cut + 1),
            divide(records[middle:], first + lower, count - lower, cut + lower),
        )
        return cut

    divide(sample, 0, blocks, 0)
    return splits


@jit
def _descend(records: Floats, places: Floats, links: Ints, blocks: Ints) -> None:
    # A level at a time over a short run, so that the steps of different points overlap.
    row = records.shape[1] - 1
    for first in range(0, len(records), 256):
        is_moving = True
        while is_moving:
            is_moving = False
            for index in range(unsigned(first), unsigned(min(first + 256, len(records)))):
                if blocks[index] >= 0:
                    cut = unsigned(blocks[index])
                    value, at = records[index, unsigned(links[cut, 0])], places[cut, 0]
                    is_later = records[index, row] >= places[cut, 1]
                    is_upper = (value > at) | ((value == at) & is_later)
                    blocks[index] = links[cut, unsigned(1 + is_upper)]
                    is_moving = True
    for index in range(len(blocks)):
        blocks[index] = ~blocks[index]


def group_by(records: Floats, groups: Ints, count: int) -> list[Floats]:
    """Return the records of each group from 0 to count - 1, in their order."""
    order = np.argsort(groups.astype(np.min_scalar_type(count)), kind="stable")  # a radix sort
    stops = np.cumsum(np.bincount(groups, minlength=count))
    return np.split(records.take(order, axis=0), stops[:-1])


def batches(count: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def consecutive_runs(sizes: Ints, budget: float) -> list[range]:
    """Return runs of consecutive items, each within the budget unless it is a single item."""
    runs, start, held = [], 0, 0
    for index, size in enumerate(sizes.tolist()):
        if held + size > budget and index > start:
            runs.append(range(start, index))
            start, held = index, 0
        held += size
    return [*runs, range(start, len(sizes))] if len(sizes) else []
