"""Moving rows to numbered destinations through storage.

Each task writes one file, a *run*, of slices in order of destination. With many destinations the
rows pass through several levels, each of bounded fan-out, so that files and slices both grow in
proportion to the data. Unlike Dask's own shuffle, this one survives the loss of any worker.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from distkde._files.storage import Storage
from distkde._math.jit import Floats, Ints
from distkde._math.spatial.partition import consecutive_runs, group_by
from distkde._runtime.checkpoints import Stages
from distkde._store.frames import CHECKSUM_BYTES, checked, checksum, damaged

MOST_FAN_OUT = 1024
_ROWS = 2  # A slice is a run, an offset, and this number.


@dataclass(frozen=True)
class Shuffle:
    storage: Storage
    folder: str
    width: int
    destinations: int
    route: Callable[[Floats], Ints]  # It gives the destination of each row.
    levels: int

    @staticmethod
    def levels_for(destinations: int) -> int:
        return next(n for n in range(1, 64) if MOST_FAN_OUT**n >= destinations)

    @property
    def fan_out(self) -> int:
        guess = math.floor(self.destinations ** (1 / self.levels))
        return next(n for n in (guess, guess + 1, guess + 2) if n**self.levels >= self.destinations)

    def send(self, run: int, rows: Floats, level: int = 0) -> list[int]:
        """Write a run, and return the number of rows in each slice."""
        buckets = self.route(rows)
        if self.levels > 1:
            buckets = buckets // self.fan_out ** (self.levels - 1 - level) % self.fan_out
        slices = group_by(rows, buckets, self.fan_out)
        parts = [part for each in slices if len(each) for part in (each.ravel(), checksum(each))]
        self.storage.write(f"{self.folder}/{level}-{run}", parts)
        return [len(each) for each in slices]

    def receive(self, slices: Ints, level: int | None = None) -> Iterator[Floats]:
        level = self.levels - 1 if level is None else level
        ranges = [
            (f"{self.folder}/{level}-{run}", offset, self._bytes(rows))
            for run, offset, rows in slices.tolist()
        ]
        try:
            for (key, _, _), data in zip(ranges, self.storage.read_ranges(ranges), strict=True):
                yield checked(self.storage, key, data).view(np.float64).reshape(-1, self.width)
        except FileNotFoundError:
            raise damaged(self.storage, self.folder, "missing a file") from None

    def receive_all(self, slices: Ints, level: int | None = None) -> Floats:
        """Return the rows of those slices as one array."""
        rows, filled = np.empty((slices[:, _ROWS].sum(), self.width)), 0
        for part in self.receive(slices, level):
            rows[filled : filled + len(part)] = part
            filled += len(part)
        return rows

    def deliver(self, counts: Sequence[list[int]], stages: Stages, task_rows: int) -> list[Ints]:
        """Return the slices of each destination, given what `send` returned for each run."""
        buckets = self._slices(counts, 0)
        for level in range(1, self.levels):
            tasks = [
                [each[part] for part in consecutive_runs(each[:, _ROWS], task_rows)]
                for each in buckets
            ]
            flat = [slices for group in tasks for slices in group]
            calls = [partial(self._forward, run, each, level) for run, each in enumerate(flat)]
            counts = stages.map("regroup", calls, str(level))
            first, buckets = 0, []
            for group in tasks:
                buckets += self._slices(counts[first : first + len(group)], first)
                first += len(group)
        return buckets[: self.destinations]

    def _forward(self, run: int, slices: Ints, level: int) -> list[int]:
        return self.send(run, self.receive_all(slices, level - 1), level)

    def _bytes(self, rows: Any) -> Any:
        return rows * self.width * 8 + CHECKSUM_BYTES * (rows > 0)

    def _slices(self, counts: Sequence[list[int]], first_run: int) -> list[Ints]:
        """Return for each bucket the run, the offset and the number of rows of its slices."""
        rows = np.array(counts, np.int64).reshape(-1, self.fan_out)
        offsets = np.cumsum(self._bytes(rows), axis=1) - self._bytes(rows)
        filled = (np.flatnonzero(column) for column in rows.T)
        return [
            np.column_stack([first_run + runs, offsets[runs, bucket], rows[runs, bucket]])
            for bucket, runs in enumerate(filled)
        ]
