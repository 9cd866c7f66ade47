"""The first sweep over the points: a table of their bins, and a sample."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from distkde._job.batches import Batch, ranks_by_batch
from distkde._math.jit import Floats, Ints
from distkde._math.streaming import bins
from distkde._math.streaming.bins import Grid, TooManyBinsError
from distkde._runtime.checkpoints import Stages
from distkde._runtime.guard import stop_if_asked
from distkde._runtime.objects import Objects
from distkde._runtime.tasks import Task

# A task writes a whole table, so it takes as many rows as it can, short of keeping others idle.
_TASK_ROWS = 2**25
_FAN_IN = 8


def in_groups(batches: Sequence[Batch], threads: int) -> list[slice]:
    rounds = -(-sum(each.valid for each in batches) // (_TASK_ROWS * threads))
    count = min(rounds * threads, len(batches))
    return [
        slice(at * len(batches) // count, (at + 1) * len(batches) // count) for at in range(count)
    ]


def tabulate(
    batches: Sequence[Batch],
    groups: Sequence[slice],
    grid: Grid,
    most: int,
    sampled: int,
    stages: Stages,
) -> tuple[str, Floats] | None:
    """Return the table's key and `sampled` random records, or None with over `most` bins."""
    objects, rng = batches[0].objects, np.random.default_rng(0)
    ranks = np.sort(rng.choice(sum(each.valid for each in batches), sampled, replace=False))
    own, keys = ranks_by_batch(batches, ranks), [stages.key(f"0/{at}") for at in range(len(groups))]

    def task(at: int) -> Task:
        pairs = list(zip(batches[groups[at]], own[groups[at]], strict=True))
        return Task("bins", partial(_tabulate, pairs, grid, most, objects, keys[at]))

    if not all(stages.run("bins", len(groups), task)):
        return None
    sample = np.vstack([objects.read(f"{key}-sample")[0] for key in keys])
    while len(keys) > 1:
        runs = [keys[at : at + _FAN_IN] for at in range(0, len(keys), _FAN_IN)]
        keys = [stages.key(f"{len(keys)}/{at}") for at in range(len(runs))]
        calls = [
            partial(_merge, run, grid, most, objects, key)
            for run, key in zip(runs, keys, strict=True)
        ]
        if not all(stages.map("merge-bins", calls, str(len(runs)))):
            return None
    return keys[0], rng.permutation(sample)


def _tabulate(
    pairs: Sequence[tuple[Batch, Ints]], grid: Grid, most: int, objects: Objects, key: str
) -> bool:
    sample = []

    def read() -> Iterator[Floats]:
        for batch, ranks in pairs:
            stop_if_asked()
            sample.append(batch.pick(ranks, rows := batch.read()))
            yield rows

    with suppress(TooManyBinsError):
        objects.write(key, [bins.tabulate(read(), grid, most)])
        objects.write(f"{key}-sample", [np.vstack(sample)])
        return True
    return False


def _merge(keys: Sequence[str], grid: Grid, most: int, objects: Objects, key: str) -> bool:
    with suppress(TooManyBinsError):
        objects.write(key, [bins.merge((objects.read(each)[0] for each in keys), grid, most)])
        return True
    return False
