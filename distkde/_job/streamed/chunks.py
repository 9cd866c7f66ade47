"""The last sweep over the points: each chunk of rows reads its values off the field."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from distkde._job import costs
from distkde._job.batches import Batch
from distkde._job.model import Index, Model
from distkde._job.streamed.strays import Strays
from distkde._job.streamed.summary import Summary
from distkde._job.update import Changed, Fill, Outcome
from distkde._job.workspace import Workspace
from distkde._math.jit import Floats
from distkde._math.spatial.blocks import Blocks, Keys
from distkde._math.spatial.boxes import enclosing
from distkde._math.streaming import field
from distkde._variables import POINTS, WEIGHT, Variable

_FEWEST_CHUNKS, _FEWEST_ROWS = 6, 2**15


def evaluate(summary: Summary, workspace: Workspace) -> Outcome:
    spec, cells = workspace.spec, summary.cells
    rows = sum(each.rows for each in summary.segments)
    # A power of two seldom changes with an append, so chunks far from it can be kept as they are.
    size = min(
        max(1 << (rows // _FEWEST_CHUNKS).bit_length() - 1, _FEWEST_ROWS), costs.chunk_rows(1)
    )
    starts = np.arange(0, rows, size)
    extents = np.column_stack(
        [np.minimum(size, rows - starts), starts, np.minimum(starts + size, rows) - 1]
    )
    by_chunk: list[list[Batch]] = [[] for _ in starts]
    for batch in summary.batches:
        for chunk in range(batch.first_row // size, -(-(batch.first_row + batch.rows) // size)):
            by_chunk[chunk].append(batch)
    boxes = np.array(
        [enclosing(np.array([each.box for each in own] or cells.boxes)) for own in by_chunk]
    )
    blocks = Blocks(cells.source, Keys((("", len(starts)),)), boxes, extents[:, 0], cells.totals)
    chunks = Index(summary.segments, blocks, extents, summary.sample)

    model = Model(spec.settings, spec.options, summary.parameters, chunks)
    update = workspace.plan(model, chunks, Changed(boxes[:0], boxes[:0]))
    update.needed_work = summary.work
    workspace.check_room(rows * costs.row_bytes(update.snapshot.variables, spec.ambient_dim))
    workspace.begin(update)
    reader = _Reader(
        summary.parameters.estimators[0], cells, summary.field_key, update.layout.names
    )

    def fill(chunk: int) -> Fill:
        own = summary.strays.among(chunk * size, (chunk + 1) * size)
        return partial(reader.fill, by_chunk[chunk], own, chunk * size)

    return workspace.write_in_order(update, fill)


@dataclass(frozen=True)
class _Reader:
    paper: Any
    cells: Blocks
    field_key: str
    wanted: frozenset[str]

    def fill(
        self,
        batches: Sequence[Batch],
        strays: Strays,
        first_row: int,
        values: dict[Variable, np.ndarray],
    ) -> None:
        rows, done = len(values[POINTS]), 0
        for batch in batches:
            start = max(batch.first_row - first_row, 0)
            own = batch.read()[max(first_row - batch.first_row, 0) :][: rows - start]
            _blank(values, slice(done, start))
            done = start + len(own)
            self._read_off(own, {each: array[start:done] for each, array in values.items()})
            if batch.valid < batch.rows:
                _blank(values, start + np.flatnonzero(np.isnan(own[:, 0])))
        _blank(values, slice(done, rows))
        for each in (each for each in values if each.name in strays.values):
            own = each.rescaled(strays.values[each.name], self.cells.totals.factors())
            values[each][strays.rows] = own

    def _read_off(self, batch: Floats, values: dict[Variable, np.ndarray]) -> None:
        for axis, column in enumerate(values.pop(POINTS).T):
            column[:] = batch[:, axis]
        if WEIGHT in values:
            values.pop(WEIGHT)[:] = batch[:, -1]
        fitted = field.Field(*self.cells.source.get(self.field_key))
        factors = self.cells.totals.factors()
        for rows, found in field.read_off(self.paper, fitted, self.cells, batch, self.wanted):
            for each, array in values.items():
                own = each.rescaled(found[each.name], factors)
                array[rows] = each.checked(own, are_points=True)


def _blank(values: dict[Variable, np.ndarray], rows: Any) -> None:
    for each, array in values.items():
        array[rows] = each.fill_value
