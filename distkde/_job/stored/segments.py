"""The index segments that a store has for some inputs, or can copy from another store."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial

import numpy as np

from distkde._files.storage import Storage
from distkde._io.readers.inputs import Input
from distkde._job.spec import JobSpec
from distkde._job.stored.changes import match, reusable_segments
from distkde._math.geometry import Geometry
from distkde._math.jit import Ints
from distkde._math.totals import Totals
from distkde._runtime.executor import Executor
from distkde._store.frames import damaged, digest, read_matrices
from distkde._store.index import data_keys, load_segment, origins_key, save_segment
from distkde._store.manifest import Segment, Snapshot, Source, sources_of

_KEYS_PER_TASK = 64


def group_inputs(
    inputs: Sequence[Input],
    role: str,
    geometry: Geometry | None,
    spec: JobSpec,
    snapshots: Sequence[Snapshot],
) -> list[tuple[Segment, Sequence[Input]]]:
    """Return the inputs in the snapshots' segments, and the rest in a new one with no blocks."""
    size = spec.settings.block_size
    candidates = [
        segment
        for each in snapshots
        if each.options == spec.options
        and geometry in (None, each.geometry, each.geometry.of_queries)
        if geometry is not None or suits(each, spec)
        for segment in (each.segments if role == "points" else each.query_segments)
        if not spec.overwrite or size in (None, segment.block_size)
    ]
    groups: list[tuple[Segment, Sequence[Input]]] = []
    start = 0
    reusable = reusable_segments(candidates, inputs)
    if spec.overwrite and geometry is None and _is_measured(spec, reusable):
        reusable = [each for each in reusable[:1] if len(each.sources) == len(inputs)]
    for segment in reusable:
        groups.append((segment, inputs[start : (start := start + len(segment.sources))]))
    if rest := inputs[start:]:
        earlier, own = ([each.identity for each in group] for group in (inputs[:start], rest))
        known = asdict(groups[0][0].geometry if groups else geometry or Geometry())
        is_examined = not groups and geometry is None and spec.maps_columns
        name = digest([role, earlier, own, asdict(spec.options), size, known, is_examined])
        groups.append((Segment(name, 0, [], size or 0, 0, Totals()), rest))
    return groups


def suits(stored: Snapshot, spec: JobSpec) -> bool:
    """Return whether the job may keep a stored geometry.

    One that starts afresh may not if it would map the columns and they were never examined, or if
    they were mapped and it would not do so.
    """
    if spec.reuses_parameters or spec.options.scale or not (spec.overwrite or spec.source):
        return True
    return stored.segments[0].is_examined if spec.maps_columns else not stored.geometry.maps_table


def _is_measured(spec: JobSpec, segments: Sequence[Segment]) -> bool:
    """Return whether their geometry comes from the points, and so changes with those."""
    scale, is_mapped = spec.options.scale, any(each.geometry.maps_table for each in segments)
    return (isinstance(scale, str) if scale else is_mapped) and not spec.reuses_parameters


def left_over(old: Snapshot | None, spec: JobSpec, in_use: Sequence[Segment]) -> list[Segment]:
    """Return the earlier segments of points that the job drops, if their blocks would suit it."""
    if not old or not spec.overwrite or old.is_streamed or old.options != spec.options:
        return []
    dropped = _without(old.segments, in_use)
    fits = all(spec.settings.block_size in (None, each.block_size) for each in dropped)
    return dropped if fits and suits(old, spec) and not _is_measured(spec, dropped) else []


def _without(segments: Sequence[Segment], others: Sequence[Segment]) -> list[Segment]:
    return [each for each in segments if each.id not in {other.id for other in others}]


def with_only(segments: Sequence[Segment], inputs: Sequence[Input]) -> list[Segment]:
    """Return the segments, with no box for each source that no input gives unchanged."""
    positions = iter(match(sources_of(list(segments)), inputs))

    def shown(source: Source) -> Source:
        return source if next(positions) is not None else replace(source, box=None)

    return [replace(each, sources=list(map(shown, each.sources))) for each in segments]


def origins(old: Sequence[Segment], new: Sequence[Segment], storage: Storage) -> Ints:
    """Return for each block of the new segments its number among the old ones, or −1."""
    starts = np.cumsum([0, *(each.blocks for each in old)])
    numbers = {each.id: np.arange(*starts[at : at + 2]) for at, each in enumerate(old)}
    dropped, found = _without(old, new), [np.empty(0, np.int64)]
    for segment in new:
        if any(each.id == segment.id and each.is_carried == segment.is_carried for each in old):
            own = numbers[segment.id]
            found.append(own if len(own) == segment.blocks else np.full(segment.blocks, -1))
        elif segment.is_carried and storage.exists(key := origins_key(segment.id, dropped)):
            among = np.concatenate([*(numbers[each.id] for each in dropped), [-1]])
            found.append(among[read_matrices(storage, key)[0][:, 0]])
        else:
            found.append(np.full(segment.blocks, -1))
    return np.concatenate(found)


def relabelled(segment: Segment, inputs: Sequence[Input]) -> Segment:
    """Return the segment with the names, CRS and units that its inputs now have."""
    sources = [
        replace(source, name=each.name, crs=each.crs, unit=each.unit)
        for source, each in zip(segment.sources, inputs, strict=True)
    ]
    return replace(segment, sources=sources)


def copy_segment(
    segment_id: str, source: Storage, target: Storage, executor: Executor
) -> Segment | None:
    """Copy a segment of another store, and return it. On one file system that takes no space."""
    if segment := load_segment(source, segment_id):
        keys = data_keys(segment)
        groups = (keys[at : at + _KEYS_PER_TASK] for at in range(0, len(keys), _KEYS_PER_TASK))
        executor.map("copy-index", [partial(_copy_keys, source, target, each) for each in groups])
        save_segment(target, segment)
    return segment


def _copy_keys(source: Storage, target: Storage, keys: Sequence[str]) -> None:
    for key in keys:
        try:
            target.copy_from(source, key, key)
        except FileNotFoundError:
            raise damaged(source, key, "missing") from None
