"""A result as rows that can be sent anywhere. Each has its variables, and its number."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from distkde._math.estimator import Values
from distkde._math.jit import Floats, Table
from distkde._math.spatial import tree
from distkde._math.spatial.partition import batches
from distkde._variables import POINTS, WEIGHT, Variable

# Columns are written this many rows at a time, which stay in the processor's cache.
CACHED_ROWS = 4096
NUMBER = "row"


@dataclass(frozen=True)
class RowLayout:
    variables: tuple[Variable, ...]
    ambient_dim: int
    count: int = 2**62  # No row has so high a number.

    @cached_property
    def dtype(self) -> np.dtype:
        """Return the type of a row. It is as small as it can be, since a store writes it twice."""
        columns = [
            (each.name, each.dtype, (self.ambient_dim,) * each.is_vector) for each in self.variables
        ]
        columns.append((NUMBER, np.min_scalar_type(-self.count - 1).name, ()))
        return np.dtype(sorted(columns, key=lambda each: -np.dtype(each[1]).itemsize), align=True)

    @cached_property
    def names(self) -> frozenset[str]:
        """Return the names of the variables that are computed."""
        return frozenset(each.name for each in self.variables if each not in (POINTS, WEIGHT))

    def rows(
        self, values: Values, records: Floats, factors: dict[str, Floats], are_points: bool
    ) -> Table:
        values = values | {"points": records[:, : tree.WEIGHT], "weight": records[:, tree.WEIGHT]}
        columns = {
            each.name: each.checked(each.rescaled(values[each.name], factors), are_points)
            for each in self.variables
        }
        rows = np.zeros(len(records), self.dtype)
        copy_columns(columns | {NUMBER: records[:, tree.ROW]}, rows, len(rows))
        return rows

    def blank(self, count: int) -> Table:
        """Return rows that hold no point."""
        row = np.zeros(1, self.dtype)
        for each in self.variables:
            row[each.name] = each.fill_value
        return row.repeat(count)

    def arrays(self, rows: Any) -> dict[str, Any]:
        """Return the variables, from a NumPy or a Dask array of rows."""
        return {each.name: rows[each.name] for each in self.variables}


def copy_columns(columns: Values, target: Any, count: int) -> None:
    """Copy them by name. NumPy is slow along a short axis, so vectors go an axis at a time."""
    pairs = [
        pair
        for name, column in columns.items()
        for pair in zip(np.atleast_2d(target[name].T), np.atleast_2d(column.T), strict=True)
    ]
    for run, (into, source) in product(batches(count, CACHED_ROWS), pairs):
        into[run] = source[run]


def put_in_place(ordered: Table, rows: Table) -> None:
    item = np.dtype((np.void, ordered.itemsize))  # Viewed so, the rows are copied whole.
    ordered.view(item)[rows[NUMBER]] = rows.view(item)
