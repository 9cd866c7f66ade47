"""What is left to do to get a result."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from distkde._job.model import Index
from distkde._job.probes import Probes
from distkde._job.rows import RowLayout
from distkde._math.jit import Floats, Ints
from distkde._runtime.checkpoints import Stages
from distkde._store.manifest import Snapshot
from distkde._variables import Variable

# Puts the values of one chunk of rows into their arrays.
Fill = Callable[[dict[Variable, np.ndarray]], None]


class Outcome(NamedTuple):
    """This is what a job has made. It is no Dataset yet, since xarray is slow to import."""

    snapshot: Snapshot
    blocks_computed: int
    arrays: dict[str, np.ndarray] | None = None  # unless they are stored

    def counts(self, started: float) -> dict[str, float]:
        """Return its blocks, and the seconds since that reading of `time.perf_counter`."""
        return {
            "blocks_total": self.snapshot.blocks,
            "blocks_computed": self.blocks_computed,
            "seconds": time.perf_counter() - started,
        }


class ReusedRange(NamedTuple):
    """This is a run of rows whose old results can be rescaled."""

    start: int
    old_start: int
    rows: int


class Changed(NamedTuple):
    """In these boxes an update has changed what is known of older points."""

    cells: Floats
    smoothing: Floats  # these have the others among them
    distances: Any = None  # It takes a `Boundary` and boxes, and says in which any has changed.


@dataclass
class Update:
    """This is what is left to do for a snapshot. In a first run all blocks are stale."""

    snapshot: Snapshot
    queries: Index
    stages: Stages
    stale: Ints  # blocks of the queries
    reused: list[ReusedRange] = field(default_factory=list)
    # By block of the queries, if an estimator tells: how far its results depend on the points.
    reaches: dict[int, float] = field(default_factory=dict)
    # For the stale blocks whose results may hold all the same, and the blocks for which they did.
    probes: dict[int, Probes] = field(default_factory=dict)
    unchanged: list[int] = field(default_factory=list)
    needed_work: list[Stages] = field(default_factory=list)  # whose objects it still reads

    @property
    def stale_rows(self) -> int:
        return int(self.queries.counts[np.setdiff1d(self.stale, self.unchanged).astype(int)].sum())

    @property
    def layout(self) -> RowLayout:
        return RowLayout(
            tuple(self.snapshot.variables), self.snapshot.ambient_dim, self.snapshot.rows
        )
