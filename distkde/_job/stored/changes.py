"""Comparing a job with what a store holds: what differs, and what is still valid."""

from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from distkde._errors import InputError
from distkde._job.model import Index
from distkde._job.update import ReusedRange
from distkde._math.jit import Floats
from distkde._settings import AUTO
from distkde._store.frames import digest
from distkde._store.manifest import Segment, Snapshot, Source, StoredSpec, sources_of
from distkde._variables import WEIGHT, Variable

_ANY_WILL_DO = (("method", AUTO), ("estimator", AUTO))


def match(old: Sequence[Source], new: Sequence[Source]) -> list[int | None]:
    """Return, for each old source, the position of a new one that gives the same points.

    A source that left its repeated points to another gives them itself once that one is gone.
    """
    waiting = defaultdict(deque)  # type: ignore[var-annotated]
    for position, source in enumerate(new):
        waiting[source.identity].append(position)
    given = {source.fingerprint for source in new}

    def position_of(source: Source) -> int | None:
        if not (waiting[source.identity] and given >= set(source.repeats or ())):
            return None
        other = new[position := waiting[source.identity].popleft()]
        is_same = (other.repeated, other.repeats) == (source.repeated, source.repeats)
        return position if is_same or not other.rows else None  # It has no rows until it is read.

    return list(map(position_of, old))


def kept_rows(old: Sequence[Source], new: Sequence[Source]) -> int:
    """Return the number of rows in those old sources that are among the new ones."""
    return sum(each.rows for each, at in zip(old, match(old, new), strict=True) if at is not None)


def turnover(old: Sequence[Source], new: Sequence[Source]) -> int:
    """Return the number of rows that came or went."""
    return sum(each.rows for each in (*old, *new)) - 2 * kept_rows(old, new)


def stored_order(old: Sequence[Source], new: Sequence[Source]) -> list[int]:
    """Return positions in `new`: first those that the store holds, in its order, then the rest."""
    held = [position for position in match(old, new) if position is not None]
    return held + sorted(set(range(len(new))) - set(held))


def setting_differences(stored: StoredSpec, asked: StoredSpec) -> list[str]:
    """Return a phrase for each setting that differs, except strategy and block size."""
    was = asdict(stored.settings) | asdict(stored.options)
    now = asdict(asked.settings) | asdict(asked.options)
    chosen = stored.parameters.attributes if stored.parameters else {}

    def shown(name: str, value: Any) -> str:
        if name == "within" and value:
            return f"a polygon ({digest(value)[:6]}) of area {value['area']:.6g}"
        return "all" if name == "variables" and value is None else f"{value!r:.200}"

    return [
        f"{name} is {shown(name, chosen.get(name, was[name]))} in the store and "
        f"{shown(name, value)} now"
        for name, value in now.items()
        if name not in ("strategy", "block_size")
        and value != was[name]
        and value != chosen.get(name, was[name])
        and (name, value) not in _ANY_WILL_DO
    ]


def _input_differences(old: list[Source], new: list[Source], role: str) -> list[str]:
    def what_became_of(source: Source) -> str:
        if same := next((each for each in new if each.fingerprint == source.fingerprint), None):
            if source.skipped or same.identity == source.identity:
                return "shares rows with an input that is no longer given"
            if (same.radius, same.angular_unit) != (source.radius, source.angular_unit):
                return "is now placed on another globe, as its CRS says"
            if same.conversion != source.conversion:
                return "now has coordinates converted to another unit, as it declares"
            return f"is now read with the columns {', '.join(same.columns) or same.ambient_dim}"
        is_named = any(each.name == source.name for each in new)
        return "has changed" if is_named else "is no longer given"

    return [
        f"the {role} {source.name} {what_became_of(source)}"
        for source, position in zip(old, match(old, new), strict=True)
        if position is None
    ]


def refuse_changes(stored: StoredSpec, asked: StoredSpec, location: str) -> None:
    differences = setting_differences(stored, asked)
    differences += _input_differences(stored.points, asked.points, "input")
    differences += _input_differences(stored.queries, asked.queries, "query")
    if asked.queries and not stored.queries:
        differences.append("the store was evaluated at its points, and now a query is given")
    if differences:
        if len(differences) > 6:
            differences[5:] = [f"and {len(differences) - 5} more"]
        raise InputError(
            f"{location} already exists, and this job differs: {'; '.join(differences)}. Use "
            "--overwrite (overwrite=True) to replace it, or choose another output."
        )


def is_same_job(stored: StoredSpec, asked: StoredSpec) -> bool:
    def identities(spec: StoredSpec) -> list[list[tuple]]:
        return [[source.identity for source in group] for group in (spec.points, spec.queries)]

    return identities(stored) == identities(asked) and not setting_differences(stored, asked)


def lost_inputs(stored: StoredSpec, asked: StoredSpec) -> bool:
    return None in match(stored.points, asked.points)


def reusable_segments(candidates: Sequence[Segment], sources: Sequence[Source]) -> list[Segment]:
    """Return existing segments that together index the first of `sources`, in order."""
    segments, row, wanted = [], 0, [source.identity for source in sources]
    for segment in candidates:
        held = [source.identity for source in segment.sources]
        if segment.first_row == row and held == wanted[: len(held)]:
            segments.append(segment)
            row, wanted = row + segment.rows, wanted[len(held) :]
    return segments


def first_rows(sources: Sequence[Source]) -> list[int]:
    return np.cumsum([0, *(source.rows for source in sources)]).tolist()


def _kinds(variables: Sequence[Variable]) -> set[tuple[str, str]]:
    return {(each.name, each.dtype) for each in variables}


def is_comparable(old: Snapshot, new: Snapshot, overwrites: bool) -> bool:
    """Return whether both come from one choice, so that rows far from any change agree."""
    has_followed = not overwrites and old.parameters.made_for == new.parameters.made_for
    return (
        (has_followed or old.parameters.estimators == new.parameters.estimators)
        and len(old.parameters.estimators) == len(new.parameters.estimators)
        and old.settings.leave_one_out == new.settings.leave_one_out
        and old.options == new.options
        and old.geometry == new.geometry
        and _kinds(new.variables) <= _kinds([*old.variables, WEIGHT])
        and old.ambient_dim == new.ambient_dim
        and bool(old.query_segments) == bool(new.query_segments)
    )


def cut_at_chunks(first: int, stop: int, chunk_rows: int) -> Iterator[tuple[int, int]]:
    """Yield the first row and the number of rows of each piece of a range that is in one chunk."""
    while first < stop:
        rows = min(chunk_rows - first % chunk_rows, stop - first)
        yield first, rows
        first += rows


def reused_rows(old: Snapshot, new: Snapshot, damaged_chunks: Sequence[int]) -> list[ReusedRange]:
    """Return the runs of rows with an intact old result. Each run lies in one old chunk."""
    before, after = sources_of(old.evaluated), sources_of(new.evaluated)
    old_starts, starts = first_rows(before), first_rows(after)
    return sorted(
        ReusedRange(starts[position] + first - old_starts[index], first, rows)
        for index, position in enumerate(match(before, after))
        if position is not None
        for first, rows in cut_at_chunks(old_starts[index], old_starts[index + 1], old.chunk_rows)
        if first // old.chunk_rows not in damaged_chunks
    )


def box_of(source: Source, snapshot: Snapshot) -> list[float] | None:
    return source.box and snapshot.geometry.inward_box(source.box)


def boxes_gone(old: Snapshot, sources: Sequence[Source]) -> Floats:
    before, width = sources_of(old.segments), 2 * (old.ambient_dim + len(old.geometry.circles))
    pairs = zip(before, match(before, sources), strict=True)
    boxes = [box for source, at in pairs if at is None and (box := box_of(source, old))]
    return np.reshape(boxes, (-1, width))


def changed_boxes(old: Snapshot, points: Index) -> Floats:
    """Return boxes around the points that came or went."""
    after = sources_of(points.segments)
    changed, kept = boxes_gone(old, after).tolist(), set(match(sources_of(old.segments), after))
    position = block = 0
    for segment in points.segments:
        added = [source for at, source in enumerate(segment.sources, position) if at not in kept]
        position += len(segment.sources)
        is_all_new = segment.blocks and len(added) == len(segment.sources)
        own, block = points.blocks.boxes[block:][: segment.blocks], block + segment.blocks
        changed += own.tolist() if is_all_new else [box_of(source, old) for source in added]
    return np.reshape([box for box in changed if box], (-1, points.blocks.boxes.shape[1]))
