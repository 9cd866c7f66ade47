"""Reading inputs into batches of checked rows, and drawing the samples that later stages need."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from distkde._errors import InputError
from distkde._io.readers.cleaning import valid_rows
from distkde._io.readers.inputs import Input
from distkde._io.readers.parts import Part
from distkde._io.study_area import OUTSIDE
from distkde._job import coordinates
from distkde._job.workspace import Workspace
from distkde._math.geometry import Geometry
from distkde._math.jit import Floats, Ints
from distkde._math.spatial.boxes import enclosing
from distkde._math.spatial.partition import Splits, default_block_size, find_splits, sample_ranks
from distkde._math.spatial.tree import ROW
from distkde._math.totals import Totals
from distkde._runtime.checkpoints import Stages
from distkde._runtime.executor import Executor
from distkde._runtime.guard import stop_if_asked
from distkde._runtime.objects import Objects
from distkde._runtime.tasks import Task
from distkde._store.manifest import Segment, Source

Description = dict[str, Any]  # of a batch, as JSON can hold it


class Batch(NamedTuple):
    objects: Objects
    key: str
    first_row: int
    rows: int
    valid: int
    box: list[float]
    geometry: Geometry = Geometry()

    def read(self) -> Floats:
        return self.objects.read(self.key)[0]

    def records(self) -> Floats:
        return self.geometry.inward(as_records(self.read(), self.first_row))

    def pick(self, ranks: Ints) -> Floats:
        """The records of some of the valid rows."""
        return self.picked(self.read(), ranks)

    def picked(self, batch: Floats, ranks: Ints) -> Floats:
        rows = ranks if self.valid == len(batch) else np.flatnonzero(~np.isnan(batch[:, 0]))[ranks]
        return self.geometry.inward(np.column_stack([batch[rows], self.first_row + rows]))


@dataclass
class Unindexed:
    """A segment that has been read."""

    segment: Segment
    stages: Stages
    batches: list[Batch]
    executor: Executor

    @property
    def sample(self) -> Floats:
        return self._drawn[0]

    @property
    def splits(self) -> Splits:
        return self._drawn[1]

    @cached_property
    def _drawn(self) -> tuple[Floats, Splits]:
        d = self.segment.sources[0].ambient_dim + len(self.segment.geometry.circles)
        return _sample(self.batches, self.segment.blocks, d, self.executor)


Cloud = list[Segment | Unindexed]


def read(
    inputs: Sequence[Input], role: str, workspace: Workspace, geometry: Geometry | None = None
) -> Cloud:
    """Inputs that the workspace has indexed before are not read. Queries come with a geometry."""
    cloud: Cloud = []
    first_row = 0
    for segment, own in workspace.segments_for(inputs, role, geometry):
        if not segment.blocks:
            segment = replace(segment, first_row=first_row)
            segment = (role == "points" and workspace.carried(segment, own)) or segment
        if segment.blocks:
            cloud.append(segment)
        else:
            cloud.append(unindexed := read_segment(segment, own, geometry, workspace))
            segment = unindexed.segment
        first_row, geometry = first_row + segment.rows, segment.geometry
    return cloud


def read_segment(
    segment: Segment, inputs: Sequence[Input], geometry: Geometry | None, workspace: Workspace
) -> Unindexed:
    parts = [part for each in inputs for part in each.parts]
    # Work is resumed only if the same content comes in the same parts.
    stages = workspace.stages(segment.id, [part.rows for part in parts])
    unread = [part for part in parts if part.staged is None]

    def task(number: int) -> Task:
        return reading_task(unread[number], workspace.objects, stages.key(f"batches/{number}"))

    described = iter(stages.run("read", len(unread), task))
    sources: list[Source] = []
    batches, totals = [], Totals()
    by_input = [[one for p in each.parts for one in p.staged or next(described)] for each in inputs]
    _refuse_outside(inputs, by_input)
    for each, descriptions in zip(inputs, by_input, strict=True):
        first_row = segment.first_row + sum(source.rows for source in sources)
        source, own, weights = _take_stock(each, descriptions, first_row, workspace.objects)
        sources.append(source)
        batches += own
        totals += weights
    _require_points(inputs[0], sources, totals, bool(workspace.spec.options.within))

    d = inputs[0].ambient_dim
    if geometry is None:
        sample = partial(_pilot_sample, batches, d, workspace.executor)
        geometry = coordinates.settle(workspace.spec, d, batches, sample, workspace.executor)
    batches, d = [each._replace(geometry=geometry) for each in batches], d + len(geometry.circles)
    size = segment.block_size or default_block_size(segment.first_row + totals.count, d)
    blocks = -(-totals.count // size)
    segment = Segment(segment.id, segment.first_row, sources, size, blocks, totals, geometry)
    return Unindexed(segment, stages, batches, workspace.executor)


def reading_task(part: Part, objects: Objects, key: str) -> Task:
    return Task(
        "read", partial(keep_batches, objects, key, part.batches), part.needs, part.on_client
    )


def keep_batches(
    objects: Objects, key: str, batches: Callable[..., Iterable[Floats]], *needs: Any
) -> list[Description]:
    """Decode once. Later stages read the copy, which is fast and cannot change under them."""
    descriptions = []
    for index, batch in enumerate(batches(*needs)):
        stop_if_asked()
        objects.write(f"{key}-{index}", [batch])
        descriptions.append({"key": f"{key}-{index}", **_describe(batch)})
    return descriptions


def as_records(batch: Floats, first_row: int) -> Floats:
    """The valid rows, numbered."""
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


def _refuse_outside(inputs: Sequence[Input], by_input: Sequence[Sequence[Description]]) -> None:
    counts = [sum(one.get("outside", 0) for one in each) for each in by_input]
    if not (count := sum(counts)):
        return
    names = [each.name for each, own in zip(inputs, counts, strict=True) if own]
    where = names[0] + f" and {len(names) - 1} more inputs" * (len(names) > 1)
    if not any(one["box"] for each in by_input for one in each):
        raise InputError(
            f"all {count:,} rows of {where} lie outside the study area. Check that both have the "
            "right CRS (--crs, crs=), and that x or longitude comes first."
        )
    raise InputError(
        f"{count:,} row{'s' * (count > 1)} of {where} lie{'s' * (count == 1)} outside the study "
        "area. Widen that, or leave such rows out with --drop-invalid (drop_invalid=True)."
    )


def _take_stock(
    each: Input, descriptions: Sequence[Description], first_row: int, objects: Objects
) -> tuple[Source, list[Batch], Totals]:
    rows, batches, boxes, totals = 0, [], [], Totals()
    for description in descriptions:
        if description["box"]:
            own = Totals(*description["totals"])
            key, length, box = (description[name] for name in ("key", "rows", "box"))
            batches.append(Batch(objects, key, first_row + rows, length, own.count, box))
            boxes.append(description["box"])
            totals += own
        rows += description["rows"]
    each.warn_of_left_out(rows - totals.count)
    whole = enclosing(np.array(boxes)).tolist() if boxes else None
    return replace(each.source, rows=rows, box=whole), batches, totals


def _require_points(
    first: Input, sources: Sequence[Source], totals: Totals, has_area: bool
) -> None:
    if totals.count:
        return
    if has_area and any(source.rows for source in sources):
        raise InputError(f"{first.name} has no valid points within the study area; check the CRS")
    if any(source.rows for source in sources):
        raise InputError(f"{first.name} is empty: it has no points that are valid and not withheld")
    chosen = " (that are valid, and of the chosen --classes and --returns)"
    raise InputError(
        f"{first.name} is empty: it has no points{chosen if first.expected_rows else ''}"
    )


def ranks_by_batch(batches: Sequence[Batch], ranks: Ints) -> list[Ints]:
    """From ascending ranks among all valid rows, those within each batch."""
    starts = np.cumsum([0, *(batch.valid for batch in batches)])
    shares = np.split(ranks, np.searchsorted(ranks, starts[1:-1]))
    return [share - start for share, start in zip(shares, starts, strict=False)]


def _picked(batches: Sequence[Batch], ranks: Ints, executor: Executor) -> Floats:
    pairs = zip(batches, ranks_by_batch(batches, ranks), strict=True)
    calls = [partial(batch.pick, own) for batch, own in pairs if len(own)]
    return np.vstack(executor.map("sample", calls))


def _pilot_sample(batches: Sequence[Batch], ambient_dim: int, executor: Executor) -> Floats:
    ranks = sample_ranks(sum(batch.valid for batch in batches), 1, ambient_dim)[0]
    return _picked(batches, np.sort(ranks), executor)[ranks.argsort().argsort()]


def _sample(
    batches: Sequence[Batch], blocks: int, ambient_dim: int, executor: Executor
) -> tuple[Floats, Splits]:
    """The pilot sample, and the cuts into blocks."""
    count = sum(batch.valid for batch in batches)
    for_pilot, for_splits = sample_ranks(count, blocks, ambient_dim)
    ranks = np.union1d(for_pilot, for_splits)
    records = _picked(batches, ranks, executor)
    splits = find_splits(records[np.searchsorted(ranks, for_splits)], blocks)
    return records[np.searchsorted(ranks, for_pilot)], splits
