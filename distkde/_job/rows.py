"""A result as rows of floats, to be sent anywhere: the variables, then the query's record."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from distkde._math.estimator import Values
from distkde._math.jit import Floats, Ints
from distkde._math.spatial import tree
from distkde._variables import POINTS, WEIGHT, Variable

# Columns are written this many rows at a time, which stay in the processor's cache.
CACHED_ROWS = 4096


@dataclass(frozen=True)
class RowLayout:
    variables: tuple[Variable, ...]
    ambient_dim: int

    @cached_property
    def _computed(self) -> dict[Variable, int | slice]:
        columns: dict[Variable, int | slice] = {}
        start = 0
        for each in self.variables:
            if each not in (POINTS, WEIGHT):
                stop = start + (self.ambient_dim if each.is_vector else 1)
                columns[each], start = slice(start, stop) if each.is_vector else start, stop
        return columns

    @cached_property
    def _record(self) -> int:
        """Return the column at which the query's record starts."""
        return sum(self.ambient_dim if each.is_vector else 1 for each in self._computed)

    @cached_property
    def names(self) -> frozenset[str]:
        """Return the names of the variables that are computed."""
        return frozenset(each.name for each in self._computed)

    @property
    def width(self) -> int:
        return self._record + tree.record_width(self.ambient_dim)

    def rows(
        self, values: Values, records: Floats, factors: dict[str, Floats], are_points: bool
    ) -> Floats:
        rows = np.empty((len(records), self.width))
        for start in range(0, len(rows), CACHED_ROWS):
            run = slice(start, start + CACHED_ROWS)
            own = {kind: each[run] if each.ndim else each for kind, each in factors.items()}
            rows[run, self._record :] = records[run]
            for each, column in self._computed.items():
                rows[run, column] = each.rescaled(values[each.name][run], own)
        for each, column in self._computed.items():
            each.require_range(rows[:, column], are_points)
        return rows

    def column(self, rows: Any, variable: Variable) -> Any:
        """Return a variable from a NumPy or Dask array of rows. For a flag, NaN gives False."""
        own = {POINTS: slice(self._record, tree.WEIGHT), WEIGHT: self.width + tree.WEIGHT}
        values = rows[..., (self._computed | own)[variable]]
        return values > 0 if variable.dtype == "bool" else values.astype(variable.dtype, copy=False)

    def arrays(self, rows: Any) -> dict[str, Any]:
        return {each.name: self.column(rows, each) for each in self.variables}


def row_numbers(rows: Floats) -> Ints:
    return rows[:, tree.ROW].astype(np.int64)


def put_in_place(ordered: Floats, rows: Floats, first_row: int = 0) -> None:
    # Viewed as one item each, the rows are copied whole.
    item = np.dtype((np.void, ordered.strides[0]))
    ordered.view(item)[:, 0][row_numbers(rows) - first_row] = rows.view(item)[:, 0]
