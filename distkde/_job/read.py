"""A cloud before and after it is cut into blocks, whether it lies in a store or in memory."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distkde._errors import InputError
from distkde._io.readers.cleaning import valid_rows
from distkde._io.readers.inputs import Input
from distkde._math.boxes import enclosing
from distkde._math.jit import Floats, Ints
from distkde._math.partition import PILOT_POINTS, Splits, find_splits, sample_ranks
from distkde._math.totals import Totals
from distkde._math.tree import ROW, Tree
from distkde._runtime.executor import Executor
from distkde._runtime.guard import stop_if_asked
from distkde._store.index import MemoryShelf, Shelf, Table, block_key
from distkde._store.manifest import Segment, Source


class Batch(NamedTuple):
    load: Callable[[], Floats]
    first_row: int
    valid: int

    def records(self) -> Floats:
        batch = self.load()
        records = np.empty((len(batch), batch.shape[1] + 1))
        for column in range(batch.shape[1]):
            records[:, column] = batch[:, column]
        records[:, ROW] = np.arange(self.first_row, self.first_row + len(batch))
        return records if self.valid == len(batch) else valid_rows(records)

    def pick(self, ranks: Ints) -> Floats:
        """The records of some of the valid rows."""
        batch = self.load()
        rows = ranks if self.valid == len(batch) else np.flatnonzero(~np.isnan(batch[:, 0]))[ranks]
        return np.column_stack([batch[rows], self.first_row + rows])


def describe_batch(batch: Floats) -> dict[str, Any]:
    valid = valid_rows(batch)
    totals, axes = Totals.of(valid[:, -1]), valid.T[:-1]
    box = [float(end(axis)) for end in (np.min, np.max) for axis in axes] if len(valid) else None
    return {
        "rows": len(batch),
        "totals": [totals.count, totals.weight, totals.squared_weight],
        "box": box,
    }


def as_source(each: Input) -> Source:
    return Source(
        each.name,
        each.fingerprint or "",
        each.ambient_dim,
        each.is_weighted,
        each.columns,
        each.crs,
        each.unit,
        vertical_crs=each.vertical_crs,
    )


def take_stock(
    inputs: Sequence[Input],
    parts: Sequence[Sequence[dict[str, Any]]],
    loader: Callable[[int, int], Callable[[], Floats]],
    first_row: int,
) -> tuple[list[Source], list[Batch], Totals]:
    """From `describe_batch` of every batch of every part, once all are read."""
    sources, batches, totals, numbered = [], [], Totals(), enumerate(parts)
    for each in inputs:
        source, boxes, before = as_source(each), [], totals.count
        for _ in each.parts:
            part, descriptions = next(numbered)
            for index, description in enumerate(descriptions):
                if description["box"]:
                    boxes.append(description["box"])
                    totals += Totals(*description["totals"])
                    batches.append(
                        Batch(
                            loader(part, index),
                            first_row + source.rows,
                            description["totals"][0],
                        )
                    )
                source.rows += description["rows"]
        source.box = enclosing(np.array(boxes)).tolist() if boxes else None
        each.warn_of_left_out(source.rows - (totals.count - before))
        sources.append(source)
        first_row += source.rows
    if not totals.count:
        rows = sum(source.rows for source in sources)
        raise InputError(
            f"{inputs[0].name} is empty: it has no points"
            + (
                " that are valid and not withheld"
                if rows
                else " (of the chosen --classes)" * bool(inputs[0].expected_rows)
            )
        )
    return sources, batches, totals


def check_weights(totals: Totals) -> None:
    if not totals.weight > 0:
        raise InputError("all weights are zero; at least one must be positive")
    if not totals.squared_weight > 0:
        raise InputError("the weights are too small to square in float64; rescale them")


def survey(
    batches: Sequence[Batch], blocks: int, ambient_dim: int, executor: Executor
) -> tuple[Floats, Splits]:
    """Records to tune on, and the cuts into blocks."""
    starts = np.cumsum([0, *(batch.valid for batch in batches)])
    pilots, sampled = sample_ranks(int(starts[-1]), blocks, ambient_dim)
    ranks = np.union1d(pilots, sampled)
    shares = np.split(ranks, np.searchsorted(ranks, starts[1:-1]))
    calls = [
        partial(batch.pick, share - start)
        for batch, share, start in zip(batches, shares, starts, strict=False)
        if len(share)
    ]
    records = np.vstack(executor.map("sample", calls))
    return records[np.searchsorted(ranks, pilots)], find_splits(
        records[np.searchsorted(ranks, sampled)], blocks
    )


def describe_block(tree: Tree) -> dict[str, Any]:
    rows = tree.records[:, ROW]
    return {"box": tree.boxes[0].tolist(), "extent": [len(rows), int(rows.min()), int(rows.max())]}


def as_table(blocks: Sequence[dict[str, Any]], pilots: Floats) -> Table:
    return Table(
        np.array([each["box"] for each in blocks]),
        np.array([each["extent"] for each in blocks]),
        pilots,
    )


@dataclass(frozen=True)
class Trees:
    """Some trees, loaded one at a time each time they are iterated."""

    shelf: Shelf | MemoryShelf
    keys: Sequence[str]

    def __iter__(self) -> Iterator[Tree]:
        for key in self.keys:
            stop_if_asked()
            yield self.shelf.get(key)


@dataclass(frozen=True)
class Blocks:
    """An indexed cloud."""

    keys: list[str]
    boxes: Floats
    counts: Ints
    sample: Floats
    totals: Totals

    @property
    def ambient_dim(self) -> int:
        return self.boxes.shape[1] // 2

    @classmethod
    def of(cls, segments: Sequence[Segment], tables: dict[str, Table]) -> "Blocks":
        totals = sum((segment.totals for segment in segments), Totals())
        parts = [tables[segment.id] for segment in segments]
        shares = [-(-PILOT_POINTS * segment.totals.count // totals.count) for segment in segments]
        sample = np.vstack([part.sample[:share] for part, share in zip(parts, shares, strict=True)])
        return cls(
            [
                block_key(segment.id, block)
                for segment in segments
                for block in range(segment.blocks)
            ],
            np.vstack([part.boxes for part in parts]),
            np.concatenate([part.extents[:, 0] for part in parts]),
            np.random.default_rng(0).permutation(sample),
            totals,
        )
