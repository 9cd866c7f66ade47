"""Moving rows to numbered destinations through storage.

Each task writes one file, a *run*, of slices in order of destination. With many destinations the
rows pass through several levels, each of bounded fan-out, so that files and slices both grow in
proportion to the data. Unlike Dask's own shuffle, this one survives the loss of any worker.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from distkde._files.storage import Storage
from distkde._math.jit import Ints
from distkde._math.spatial.partition import consecutive_runs, group_by
from distkde._runtime.checkpoints import Stages
from distkde._store.frames import CHECKSUM_BYTES, checked, checksum, damaged

MOST_FAN_OUT = 1024
_ROWS = 2  # A slice is a run, an offset, and this number.


@dataclass(frozen=True)
class Shuffle:
    storage: Storage
    folder: str
    row: np.dtype
    destinations: int
    route: Callable[[Any], Ints]  # It gives the destination of each row.
    levels: int

    @staticmethod
    def levels_for(destinations: int) -> int:
        return next(n for n in range(1, 64) if MOST_FAN_OUT**n >= destinations)

    @property
    def fan_out(self) -> int:
        guess = math.floor(self.destinations ** (1 / self.levels))
        return next(n for n in (guess, guess + 1, guess + 2) if n**self.levels >= self.destinations)

    def send(self, run: int, rows: np.ndarray, level: int = 0) -> list[int]:
        """Write a run, and return the number of rows in each slice."""
        buckets = self.route(rows)
        if self.levels > 1:
            buckets = buckets // self.fan_out ** (self.levels - 1 - level) % self.fan_out
        slices = group_by(rows, buckets, self.fan_out)
        filled = (each.ravel().view(np.uint8) for each in slices if len(each))
        parts = [part for each in filled for part in (each, checksum(each))]
        self.storage.write(f"{self.folder}/{level}-{run}", parts)
        return [len(each) for each in slices]

    def receive(self, slices: Ints, level: int | None = None) -> np.ndarray:
        """Return the rows of those slices as one array."""
        level = self.levels - 1 if level is None else level
        keys = [f"{self.folder}/{level}-{run}" for run in slices[:, 0].tolist()]
        ranges = zip(
            keys, slices[:, 1].tolist(), self._bytes(slices[:, _ROWS]).tolist(), strict=True
        )
        try:
            parts = map(partial(checked, self.storage), keys, self.storage.read_ranges([*ranges]))
            return np.frombuffer(np.concatenate([np.empty(0, np.uint8), *parts]), self.row)
        except FileNotFoundError:
            raise damaged(self.storage, self.folder, "missing a file") from None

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
        return self.send(run, self.receive(slices, level - 1), level)

    def _bytes(self, rows: Any) -> Any:
        return rows * self.row.itemsize + CHECKSUM_BYTES * (rows > 0)

    def _slices(self, counts: Sequence[list[int]], first_run: int) -> list[Ints]:
        """Return for each bucket the run, the offset and the number of rows of its slices."""
        rows = np.array(counts, np.int64).reshape(-1, self.fan_out)
        offsets = np.cumsum(self._bytes(rows), axis=1) - self._bytes(rows)
        filled = (np.flatnonzero(column) for column in rows.T)
        return [
            np.column_stack([first_run + runs, offsets[runs, bucket], rows[runs, bucket]])
            for bucket, runs in enumerate(filled)
        ]
