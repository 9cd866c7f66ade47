"""Writing a chunk of results in input order, from fresh rows and from rescaled old ones."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from distkde._job.evaluate import rows_of
from distkde._job.stored.changes import ReusedRange
from distkde._math.jit import Floats, Ints
from distkde._math.paper.kernel import Kernel
from distkde._math.totals import Totals
from distkde._runtime.shuffle import Shuffle
from distkde._store.attributes import table_column
from distkde._store.lock import Lock
from distkde._store.results import Results
from distkde._variables import WEIGHT, Variable

_GROUP_ROWS = 2**14


@dataclass(frozen=True)
class ChunkOf:
    chunk_rows: int

    def __call__(self, table: Floats) -> Ints:
        return rows_of(table) // self.chunk_rows


@dataclass(frozen=True)
class Earlier:
    """What one chunk takes over from the previous result."""

    results: Results
    totals: Totals
    reused: Sequence[ReusedRange]
    checksums: dict[int, dict[str, int]]  # of the old chunks


def reused_by_chunk(
    reused: Sequence[ReusedRange], chunk_rows: int, chunks: int
) -> list[list[ReusedRange]]:
    by_chunk: list[list[ReusedRange]] = [[] for _ in range(chunks)]
    for start, old_start, rows in reused:
        while rows:
            taken = min(rows, chunk_rows - start % chunk_rows)
            by_chunk[start // chunk_rows].append(ReusedRange(start, old_start, taken))
            start, old_start, rows = start + taken, old_start + taken, rows - taken
    return by_chunk


@dataclass(frozen=True)
class Assembler:
    results: Results
    shuffle: Shuffle
    kernel: Kernel
    totals: Totals
    lock: Lock

    def __call__(self, chunk: int, slices: Ints, earlier: Earlier | None) -> dict[str, int]:
        """Returns each variable's checksum."""
        first_row, _ = self.results.span(chunk)
        if earlier and not len(slices) and self._is_one_old_chunk(chunk, earlier):
            return self._rescale_chunk(chunk, earlier)
        values = {each: self.results.blank(each) for each in self.results.variables}
        if earlier:
            self._carry_over(values, first_row, earlier)
        for table in _grouped(self.shuffle.receive(slices)):
            rows = rows_of(table) - first_row
            for each, array in values.items():
                _put_rows(array, rows, table_column(table, each.name, self.results.ambient_dim))
        self.lock.check()
        return {each.name: self.results.write(each, chunk, array) for each, array in values.items()}

    def _factors(self, earlier: Earlier, old_chunk: int) -> dict[str, Floats]:
        own: Floats | float = 1.0
        if self.kernel.leave_one_out and WEIGHT in earlier.results.variables:
            own = earlier.results.read(WEIGHT, old_chunk, earlier.checksums[old_chunk]["weight"])
        new, old = (totals.factors(self.kernel, own) for totals in (self.totals, earlier.totals))
        return {"density": new[0] / old[0], "stderr": new[1] / old[1]}

    def _is_one_old_chunk(self, chunk: int, earlier: Earlier) -> bool:
        old, size = earlier.results, self.results.chunk_rows
        is_alike = (old.chunk_rows, old.variables) == (size, self.results.variables)
        is_in_place = all(carry.start == carry.old_start for carry in earlier.reused)
        return is_alike and is_in_place and sum(carry.rows for carry in earlier.reused) == size

    def _rescale_chunk(self, chunk: int, earlier: Earlier) -> dict[str, int]:
        """Far from any change, densities are rescaled and the other variables are not rewritten."""
        old, checksums = earlier.results, dict(earlier.checksums[chunk])
        factors = self._factors(earlier, chunk)
        self.lock.check()
        for each in old.variables:
            values = old.read(each, chunk, checksums[each.name])
            if each.rescales_as:
                values *= factors[each.rescales_as]
                checksums[each.name] = self.results.write(each, chunk, values)
            else:
                old.storage.copy_from(
                    old.storage, old.key(each, chunk), self.results.key(each, chunk)
                )
        return checksums

    def _carry_over(
        self, values: dict[Variable, np.ndarray], first_row: int, earlier: Earlier
    ) -> None:
        old = earlier.results
        for old_chunk, group in groupby(
            earlier.reused, lambda each: each.old_start // old.chunk_rows
        ):
            factors, reused = self._factors(earlier, old_chunk), list(group)
            for each, array in values.items():
                if each.name in (checksums := earlier.checksums[old_chunk]):
                    before = old.read(each, old_chunk, checksums[each.name])
                else:  # the first weights have arrived
                    before = np.ones(old.chunk_rows)
                if each.rescales_as:
                    before *= factors[each.rescales_as]
                for start, old_start, rows in reused:
                    array[start - first_row :][:rows] = before[old_start % old.chunk_rows :][:rows]


def _put_rows(array: np.ndarray, rows: Ints, values: np.ndarray) -> None:
    # NumPy scatters a column at a time much faster than short rows.
    if array.ndim == 2 and array.shape[1] <= 4:
        for axis in range(array.shape[1]):
            array[:, axis][rows] = values[:, axis]
    else:
        array[rows] = values


def _grouped(tables: Iterable[Floats]) -> Iterator[Floats]:
    """Join small tables, to spread the cost of a NumPy call."""
    held, rows = [], 0
    for table in tables:
        held.append(table)
        rows += len(table)
        if rows >= _GROUP_ROWS:
            yield table if len(held) == 1 else np.vstack(held)
            held, rows = [], 0
    if held:
        yield np.vstack(held)
