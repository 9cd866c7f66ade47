"""Rows that depend on each other: measuring that as they are read, and thinning them for tuning."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from distkde._io.readers.files import is_point_cloud
from distkde._io.readers.inputs import Input
from distkde._io.readers.labels import Labelled
from distkde._job.batches import Batch, ranks_by_batch
from distkde._job.workspace import Workspace
from distkde._math.hashing import ranks_of
from distkde._math.jit import Floats, Ints
from distkde._math.measuring.chains import rows_per_draw
from distkde._math.spatial.blocks import Blocks
from distkde._math.spatial.tree import ROW
from distkde._settings import AUTO

_MOST_VALUES = 2**18


def measured(inputs: Sequence[Input], batches: Sequence[Batch], workspace: Workspace) -> float:
    """Return how many rows of those inputs are worth one draw.

    It is measured on consecutive rows from the middle, and for a long memory also on rows from all
    over, at even steps.
    """
    first, asked, run = inputs[0], workspace.spec.options.chain, workspace.executor.map
    is_sure = bool(first.by_chain) or asked != AUTO
    if asked is False or not batches or (is_point_cloud(first.name) and not is_sure):
        return 1.0
    place = workspace.spec.lengths if first.times else None  # A time beside it only ever rises.
    axes = place or list(range(first.ambient_dim))
    count, most = sum(each.valid for each in batches), _MOST_VALUES // first.ambient_dim
    if workspace.spec.options.chain_column is not None:
        reads = [read for each in inputs for read in each.labelled]
        return rows_per_draw(*_with_chains(reads, axes, most), True)

    def at(start: int, stop: int, step: int, is_sure: bool) -> float:
        pairs = zip(batches, ranks_by_batch(batches, np.arange(start, stop, step)), strict=True)
        calls = [partial(one.pick, range(of[0], of[-1] + 1, step)) for one, of in pairs if len(of)]
        records = np.vstack(run("sample", calls))
        rows = records[:, ROW].astype(int) - batches[0].first_row
        # Either of an array's first two axes may count the chains; emcee has the draws first.
        readings = np.divmod(rows, first.by_chain[1]) if first.by_chain else [0 * rows]
        return max(rows_per_draw(records[:, axes], each, is_sure) for each in readings)

    near = at(max(count - most, 0) // 2, min((count + most) // 2, count), 1, is_sure)
    if near == 1 or count <= most:
        return near
    # A stride with no small factor meets every one of the chains that take turns.
    stride = next(each for each in itertools.count(count // most + 1) if math.gcd(each, 210) == 1)
    return max(near, (at(0, count, stride, True) - 1) * stride)


def _with_chains(
    reads: Sequence[Callable[[], Iterator[Labelled]]], axes: list[int], most: int
) -> tuple[Floats, Ints]:
    """Return at least the first `most` valid rows, and the number of each one's chain."""
    places, names = [], []
    for batch, numbers, labels in (each for read in reads for each in read()):
        is_valid = ~np.isnan(batch[:, 0])
        places.append(batch[is_valid][:, axes])
        names.append(np.array(labels)[numbers[is_valid]])
        if sum(map(len, places)) >= most:
            break
    return np.vstack(places), np.unique(np.concatenate(names), return_inverse=True)[1]


def one_of_each_run(blocks: Blocks, stride: int) -> Iterator[Floats]:
    """Yield as batches one row from each run of `stride`.

    It is chosen at random, since chains may take turns from row to row.
    """
    for tree in blocks:
        runs, places = np.divmod(tree.records[:, ROW], stride)
        yield tree.records[places == np.floor(stride * ranks_of(runs[:, None])), :ROW]
