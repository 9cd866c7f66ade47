"""Batches: the checked rows of an input, as a job keeps them once they are decoded."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from distkde._io.readers.cleaning import valid_rows
from distkde._io.study_area import OUTSIDE
from distkde._math.jit import Floats, Ints
from distkde._math.spatial.tree import ROW
from distkde._math.totals import Totals
from distkde._runtime.guard import stop_if_asked
from distkde._runtime.objects import Objects

Description = dict[str, Any]  # of a batch, as JSON can hold it


class Batch(NamedTuple):
    objects: Objects
    key: str
    first_row: int
    rows: int
    valid: int
    box: list[float]

    def read(self) -> Floats:
        return self.objects.read(self.key)[0]

    def records(self) -> Floats:
        return as_records(self.read(), self.first_row)

    def pick(self, ranks: Ints | range, values: Floats | None = None) -> Floats:
        """Return the records of some of the valid rows. `values` spares reading them again."""
        batch = self.read() if values is None else values
        rows = ranks if self.valid == len(batch) else np.flatnonzero(~np.isnan(batch[:, 0]))[ranks]
        return np.column_stack([batch[rows], np.add(self.first_row, rows)])


def keep_batches(
    objects: Objects, key: str, batches: Callable[..., Iterable[Floats]], *needs: Any
) -> list[Description]:
    """Decode and keep the batches, and return their descriptions.

    Later stages read the copy, which is fast and cannot change under them.
    """
    descriptions = []
    for index, batch in enumerate(batches(*needs)):
        stop_if_asked()
        objects.write(f"{key}-{index}", [batch])
        descriptions.append({"key": f"{key}-{index}", **_describe(batch)})
    return descriptions


def take_stock(
    by_input: Sequence[Sequence[Description]], row: int, objects: Objects
) -> tuple[list[Batch], Totals]:
    """Return the batches that hold points, numbered from this row on, and their totals."""
    batches, totals = [], Totals()
    for descriptions in by_input:
        own = Totals()
        for each in descriptions:
            if (part := Totals(*each["totals"])).count:
                batches.append(
                    Batch(objects, each["key"], row, each["rows"], part.count, each["box"])
                )
            row, own = row + each["rows"], own + part
        totals += own
    return batches, totals


def ranks_by_batch(batches: Sequence[Batch], ranks: Ints) -> list[Ints]:
    """Return the ranks within each batch, given ascending ranks among all valid rows."""
    starts = np.cumsum([0, *(batch.valid for batch in batches)])
    shares = np.split(ranks, np.searchsorted(ranks, starts[1:-1]))
    return [share - start for share, start in zip(shares, starts, strict=False)]


def as_records(batch: Floats, first_row: int) -> Floats:
    """Return the valid rows, each with its number."""
    records = np.empty((len(batch), batch.shape[1] + 1))
    for column in range(batch.shape[1]):
        records[:, column] = batch[:, column]
    records[:, ROW] = np.arange(first_row, first_row + len(batch))
    return valid_rows(records)


def _describe(batch: Floats) -> Description:
    *axes, weights = valid_rows(batch).T
    totals = Totals.of(weights)
    box = [float(end(axis)) for end in (np.min, np.max) for axis in axes] if totals.count else None
    described = {"rows": len(batch), "totals": [*vars(totals).values()], "box": box}
    if totals.count < len(batch):
        described["outside"] = int(np.count_nonzero(batch[:, -1] == OUTSIDE))
    return described
