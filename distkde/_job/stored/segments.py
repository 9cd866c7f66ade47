"""The index segments that a store has for some inputs, or can copy from another store."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial

from distkde._files.storage import Storage
from distkde._io.readers.inputs import Input
from distkde._job.spec import JobSpec
from distkde._job.stored.changes import reusable_segments
from distkde._math.geometry import Geometry
from distkde._math.totals import Totals
from distkde._runtime.executor import Executor
from distkde._store.frames import damaged, digest
from distkde._store.index import data_keys, load_segment, save_segment
from distkde._store.manifest import Segment, Snapshot

_KEYS_PER_TASK = 64


def group_inputs(
    inputs: Sequence[Input],
    role: str,
    geometry: Geometry | None,
    spec: JobSpec,
    snapshots: Sequence[Snapshot],
) -> list[tuple[Segment, Sequence[Input]]]:
    """First as the snapshots have grouped them. The rest form a new segment, with no blocks."""
    size = spec.settings.block_size
    candidates = [
        segment
        for each in snapshots
        if each.options == spec.options and geometry in (None, each.geometry)
        for segment in (each.segments if role == "points" else each.query_segments)
        if not spec.overwrite or size in (None, segment.block_size)
        if geometry or not segment.geometry.whitening or spec.options.scale or spec.may_whiten
    ]
    groups: list[tuple[Segment, Sequence[Input]]] = []
    start = 0
    reusable = reusable_segments(candidates, inputs)
    is_measured = isinstance(spec.options.scale, str) or any(
        each.geometry.whitening for each in reusable
    )
    is_measured &= not spec.reuses_parameters
    if spec.overwrite and geometry is None and is_measured:  # it is found anew
        reusable = [each for each in reusable[:1] if len(each.sources) == len(inputs)]
    for segment in reusable:
        groups.append((segment, inputs[start : (start := start + len(segment.sources))]))
    if rest := inputs[start:]:
        earlier, own = ([each.identity for each in group] for group in (inputs[:start], rest))
        known = asdict(groups[0][0].geometry if groups else geometry or Geometry())
        if not known["whitening"]:  # so that the names of older formats stay
            del known["whitening"]
        if not groups and geometry is None and spec.may_whiten:
            known["may_whiten"] = True
        name = digest([role, earlier, own, asdict(spec.options), size, known])
        groups.append((Segment(name, 0, [], size or 0, 0, Totals()), rest))
    return groups


def relabelled(segment: Segment, inputs: Sequence[Input]) -> Segment:
    """With the places where its inputs now are, and their units as they are now read."""
    sources = [
        replace(source, name=each.name, crs=each.crs, unit=each.unit)
        for source, each in zip(segment.sources, inputs, strict=True)
    ]
    return replace(segment, sources=sources)


def copy_segment(
    segment_id: str, source: Storage, target: Storage, executor: Executor
) -> Segment | None:
    """The copy makes the target whole by itself. On one file system it takes no space."""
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
