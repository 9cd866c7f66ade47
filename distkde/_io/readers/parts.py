"""Parts of an input, and a Dask array over them."""

import operator
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import numpy as np
from dask.delayed import Delayed

from distkde._errors import InputError
from distkde._files.options import Carried
from distkde._math.jit import Floats

_MOST_CHUNK_VALUES = 2**23
_CHANGED = "an input no longer has the rows that were counted in it; read it again"


@dataclass(frozen=True)
class Part:
    """A part of an input that one task reads."""

    batches: Callable[..., Iterable[Floats]]
    needs: tuple[Any, ...] = ()  # The values of these Dask collections are passed to `batches`.
    on_client: bool = False  # The data is in the client's memory, and must not ride in a graph.
    first_row: int = 0  # It is given for arrays, which are fingerprinted by their values.
    rows: int | None = None
    staged: list[dict[str, Any]] | None = None  # These are its batches, if a workspace has them.


def batch_lengths(parts: Sequence[Part]) -> Sequence[list[int]]:
    """Return for each part lengths that add up to its rows. It is read if those are unknown."""
    return dask.compute(
        *(
            [each.rows] if each.rows is not None else _later("count-rows", _count, each)
            for each in parts
        )
    )


def as_dask_array(parts: Sequence[Part], ambient_dim: int) -> Any:
    import dask.array as da

    name, step = f"read-{uuid.uuid4().hex}", max(1, _MOST_CHUNK_VALUES // ambient_dim)
    graph: dict[Any, Any] = {}
    chunks: list[int] = []
    for part, lengths in zip(parts, batch_lengths(parts), strict=True):
        rows = sum(lengths)
        # A part can only be read from its start, so each chunk goes on from the one before.
        earlier: tuple[Any, ...] = ()
        for start in range(0, rows, step):
            key, stop = (f"decode-{name}", len(chunks)), min(start + step, rows)
            graph[key] = (Carried(partial(_next_chunk, part, start, stop, stop == rows)), *earlier)
            graph[name, len(chunks), 0] = (operator.itemgetter(0), key)
            earlier = (key,)
            chunks.append(stop - start)
    if not chunks:
        raise InputError("the input has no points")
    return da.Array(graph, name, (tuple(chunks), (ambient_dim,)), float)


def _later(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    key = f"{name}-{uuid.uuid4().hex}"
    return Delayed(key, {key: (Carried(partial(function, *arguments)),)})


def _count(part: Part) -> list[int]:
    return [len(batch) for batch in part.batches()]


class _Bookmark:
    """Batches that are partly read. They stay in their process: a copy is empty."""

    def __init__(self, *unread: tuple[int, Iterator[Floats], Floats]) -> None:
        self.unread = list(unread)  # It has a batch's first row, the later batches, and that batch.

    def __reduce__(self) -> tuple[Any, ...]:
        return _Bookmark, ()


def _next_chunk(
    part: Part,
    start: int,
    stop: int,
    is_last: bool,
    earlier: tuple[Floats, _Bookmark] | None = None,
) -> tuple[Floats, _Bookmark]:
    if earlier and earlier[1].unread:
        row, batches, batch = earlier[1].unread.pop()
    else:
        row, batches = 0, iter(part.batches())
        batch = _next_batch(batches)
    chunk = np.empty((stop - start, batch.shape[1] - 1))
    while True:
        piece = batch[max(start - row, 0) : stop - row, :-1]
        chunk[max(row - start, 0) :][: len(piece)] = piece
        if row + len(batch) >= stop:
            break
        row, batch = row + len(batch), _next_batch(batches)
    if not is_last:
        return chunk, _Bookmark((row, batches, batch))
    if row + len(batch) + sum(map(len, batches)) > stop:
        raise InputError(_CHANGED)
    return chunk, _Bookmark()


def _next_batch(batches: Iterator[Floats]) -> Floats:
    if (batch := next(batches, None)) is None:
        raise InputError(_CHANGED)
    return batch
