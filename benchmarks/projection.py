"""Plan, but do not run, a job on 3-D points in random order: its tasks, files and planning time.

python benchmarks/projection.py
"""

import time
from collections.abc import Iterator

import numpy as np
from common import print_table

from distkde._files.local import LocalStorage
from distkde._io.readers.inputs import batch_rows
from distkde._job import costs
from distkde._job.model import index_bytes
from distkde._job.rows import RowLayout
from distkde._log import size
from distkde._math.boxes import BoxTree
from distkde._math.partition import default_block_size, find_splits, sample_ranks
from distkde._math.tree import as_records
from distkde._runtime.shuffle import Shuffle
from distkde._variables import BY_ESTIMATOR

AXES = 3
WIDTH = RowLayout(tuple(BY_ESTIMATOR["paper"]), AXES).width


def shuffle_cost(runs: int, destinations: int, task_rows: int, count: int) -> tuple[int, int, int]:
    """Levels, files, and ranged reads."""
    levels = Shuffle.levels_for(destinations)
    fan_out = Shuffle(LocalStorage(""), "", 0, destinations, np.asarray, levels).fan_out
    files = runs + (levels - 1) * -(-count // task_rows)
    return levels, files, files * fan_out


def planning_seconds(count: int, blocks: int) -> float:
    """The client's time to cut a flat survey into blocks, and to list every block's neighbours."""
    started = time.perf_counter()
    points = np.random.default_rng(0).random((len(sample_ranks(count, blocks, AXES)[1]), AXES))
    records = as_records(points * [1, 1, 0])
    owners = find_splits(records, blocks)(records)
    ordered = records[np.argsort(owners), :AXES]
    starts = np.searchsorted(np.sort(owners), np.arange(blocks))
    boxes = np.hstack([np.minimum.reduceat(ordered, starts), np.maximum.reduceat(ordered, starts)])
    tree = BoxTree(boxes)
    for box in boxes:
        tree.within(box, blocks**-0.5)
    return time.perf_counter() - started


def project(count: int) -> dict[str, str]:
    blocks = -(-count // default_block_size(count, AXES))
    batches, chunks = (-(-count // rows) for rows in (batch_rows(AXES), costs.chunk_rows(WIDTH)))
    there = shuffle_cost(batches, blocks, batch_rows(AXES), count)
    back = shuffle_cost(blocks, chunks, costs.chunk_rows(WIDTH) // 2, count)
    # Read and sample; both shuffles; index and cells; write; and three passes of tuning.
    tasks = 2 * batches + there[1] + back[1] + 2 * blocks + chunks + 3 * blocks // 32
    return {
        "Blocks": f"{blocks:,}",
        "Tasks": f"{tasks:,}",
        "Shuffle levels, there and back": f"{there[0]}, {back[0]}",
        "Shuffle files": f"{there[1] + back[1]:,}",
        "Ranged reads, at most": f"{there[2] + back[2]:,}",
        "Bytes shuffled": size(8 * count * (there[0] * (AXES + 2) + back[0] * WIDTH)),
        "Peak disk": size(index_bytes(count, AXES) + 8 * (2 * WIDTH - 2) * count),
        "Planning on the client (measured)": f"{planning_seconds(count, blocks):.1f} s",
    }


def rows() -> Iterator[list[str]]:
    project(10**6)
    columns = [project(count) for count in (10**8, 10**9, 10**10)]
    return ([name, *(column[name] for column in columns)] for name in columns[0])


if __name__ == "__main__":
    print_table(("Points", "100 million", "1 billion", "10 billion"), rows())
