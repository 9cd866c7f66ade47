"""Reading inputs into batches of checked rows, and drawing the samples that later stages need."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from distkde._errors import InputError
from distkde._io.readers.inputs import Input
from distkde._job import chains, coordinates
from distkde._job.batches import Batch, Description, keep_batches, ranks_by_batch, take_stock
from distkde._job.repeats.counting import count_once
from distkde._job.workspace import Workspace
from distkde._log import log
from distkde._math.geometry import Geometry
from distkde._math.jit import Floats
from distkde._math.spatial.boxes import enclosing
from distkde._math.spatial.partition import Splits, default_block_size, find_splits, sample_ranks
from distkde._math.totals import Totals
from distkde._runtime.checkpoints import Stages
from distkde._runtime.executor import Executor
from distkde._runtime.tasks import Task
from distkde._store.manifest import Segment, Source


@dataclass
class Unindexed:
    """This segment has been read, and has no blocks yet."""

    segment: Segment
    stages: Stages
    batches: list[Batch]
    executor: Executor

    @cached_property
    def drawn(self) -> tuple[Floats, Splits]:
        """Return the pilot sample, and the cuts into blocks."""
        return _sample(self.batches, self.segment.blocks, self.segment.geometry, self.executor)

    @property
    def sample(self) -> Floats:
        return self.drawn[0]


Cloud = list[Segment | Unindexed]


def read(
    inputs: Sequence[Input], role: str, workspace: Workspace, geometry: Geometry | None = None
) -> Cloud:
    """Return the inputs as segments. Those that the workspace has indexed before are not read.

    Queries come with the `geometry` of their points.
    """
    cloud: Cloud = []
    first_row = 0
    for segment, own in workspace.segments_for(inputs, role, geometry):
        if not segment.blocks:
            segment = replace(segment, first_row=first_row)
            segment = (role == "points" and workspace.carried(segment, own)) or segment
        if segment.blocks:
            cloud.append(segment)
        else:
            cloud.append(unindexed := read_segment(segment, own, geometry, workspace, cloud, role))
            segment = unindexed.segment
        first_row, geometry = first_row + segment.rows, segment.geometry
    return cloud


def read_segment(
    segment: Segment,
    inputs: Sequence[Input],
    geometry: Geometry | None,
    workspace: Workspace,
    earlier: Cloud,
    role: str = "points",
) -> Unindexed:
    """Read inputs that follow the `earlier` ones. They may be empty unless they are the first."""
    parts = [part for each in inputs for part in each.parts]
    # Work is resumed only if the same content comes in the same parts.
    stages = workspace.stages(segment.id, [part.rows for part in parts])
    unread = [part for part in parts if part.staged is None]

    def task(number: int) -> Task:
        part, key = unread[number], stages.key(f"batches/{number}")
        call = partial(keep_batches, workspace.objects, key, part.batches)
        return Task("read", call, part.needs, part.on_client)

    described = iter(stages.run("read", len(unread), task))
    by_input = [[one for p in each.parts for one in p.staged or next(described)] for each in inputs]
    if not workspace.spec.options.drop_invalid:
        _refuse_outside(inputs, by_input)
    sources = [_counted(each, own) for each, own in zip(inputs, by_input, strict=True)]
    batches, totals = take_stock(by_input, segment.first_row, workspace.objects)
    if not earlier:
        _require_points(inputs[0], sources, totals, bool(workspace.spec.options.within))
    # A segment that is read again, because its points were streamed, is known to repeat nothing.
    is_known = segment.sources and not any(each.repeated for each in segment.sources)
    if role == "points" and not is_known:
        unindexed = [each for each in earlier if isinstance(each, Unindexed)]
        sources, replaced = count_once(
            [replace(e.segment, blocks=0) if isinstance(e, Unindexed) else e for e in earlier],
            sources,
            [*(batch for each in unindexed for batch in each.batches), *batches],
            geometry or Geometry(),
            stages.key("once"),
            workspace,
        )
        by_input = [[replaced.get(one["key"], one) for one in each] for each in by_input]
        batches, totals = take_stock(by_input, segment.first_row, workspace.objects)

    if role == "points" and not all(each.rows_per_draw for each in sources):
        # A few rows that are appended to a chain cannot show how long its memory is.
        segments = (each.segment if isinstance(each, Unindexed) else each for each in earlier)
        before = (each.sources[0].rows_per_draw for each in segments)
        memory = max([chains.measured(inputs, batches, workspace), *before])
        memory = segment.sources[0].rows_per_draw if segment.sources else memory  # as in a repair
        sources = [replace(each, rows_per_draw=memory) for each in sources]

    is_first = geometry is None
    if geometry is None:
        draw = partial(_sample, batches, 1, Geometry(), executor := workspace.executor)
        geometry = coordinates.settle(
            workspace.spec, batches, lambda: draw()[0], sources[0].rows_per_draw, executor
        )
    d = inputs[0].ambient_dim + len(geometry.circles)
    size = segment.block_size or default_block_size(segment.first_row + totals.count, d)
    blocks = -(-totals.count // size)
    segment = Segment(segment.id, segment.first_row, sources, size, blocks, totals, geometry)
    segment.is_examined = is_first and workspace.spec.maps_columns
    return Unindexed(segment, stages, batches, workspace.executor)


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


def _counted(each: Input, descriptions: Sequence[Description]) -> Source:
    """Return the input as a source with its rows and box, and log the rows that are left out."""
    rows = sum(one["rows"] for one in descriptions)
    outside = sum(one.get("outside", 0) for one in descriptions)
    invalid = rows - outside - sum(one["totals"][0] for one in descriptions)
    for count, reason in ((invalid, each.left_out), (outside, "outside the study area")):
        if count and reason:
            log.info("%s rows of %s are %s, and are left out", f"{count:,}", each.name, reason)
    boxes = [one["box"] for one in descriptions if one["box"]]
    box = enclosing(np.array(boxes)).tolist() if boxes else None
    return replace(each.source, rows=rows, box=box, outside=each.outside + outside)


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


def _sample(
    batches: Sequence[Batch], blocks: int, geometry: Geometry, executor: Executor
) -> tuple[Floats, Splits]:
    """Return the pilot sample, and the cuts into so many blocks."""
    count = sum(batch.valid for batch in batches)
    ambient_dim = len(batches[0].box) // 2 + len(geometry.circles)
    for_pilot, for_splits = sample_ranks(count, blocks, ambient_dim)
    ranks = np.union1d(for_pilot, for_splits)
    pairs = zip(batches, ranks_by_batch(batches, ranks), strict=True)
    calls = [partial(batch.pick, own) for batch, own in pairs if len(own)]
    records = geometry.placed(np.vstack(executor.map("sample", calls)))
    splits = find_splits(records[np.searchsorted(ranks, for_splits)], blocks)
    return records[np.searchsorted(ranks, for_pilot)], splits
