"""Segments of an input, and a Dask array over them."""

import itertools
import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import numpy as np
from dask.delayed import Delayed

from distkde._errors import InputError
from distkde._math.jit import Floats

_MOST_CHUNK_VALUES = 2**23


@dataclass(frozen=True)
class Segment:
    """A part of an input that one task reads."""

    batches: Callable[..., Iterable[Floats]]
    needs: tuple[Any, ...] = ()  # Dask collections, whose values are the arguments of `batches`
    on_client: bool = False  # the data is in the client's memory, and must not ride in a graph
    first_row: int = 0  # of arrays, which are fingerprinted by their values
    rows: int | None = None


def batch_lengths(segments: Sequence[Segment]) -> Sequence[list[int]]:
    """Segments of unknown length are read, to count their rows."""
    return dask.compute(
        *(
            [each.rows] if each.rows is not None else _later("count-rows", _count, each)
            for each in segments
        )
    )


def as_dask_array(segments: Sequence[Segment], ambient_dim: int) -> Any:
    import dask.array as da

    chunks = []
    for segment, lengths in zip(segments, batch_lengths(segments), strict=True):
        step = max(1, _MOST_CHUNK_VALUES // ambient_dim // max([*lengths, 1]))
        for first in range(0, len(lengths), step):
            if rows := sum(lengths[first : first + step]):
                last = None if segment.rows is not None else first + step
                chunk = _later("read", _coordinates, segment, first, last)
                chunks.append(da.from_delayed(chunk, (rows, ambient_dim), float))
    if not chunks:
        raise InputError("the input has no points")
    return da.concatenate(chunks)


def _later(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    key = f"{name}-{uuid.uuid4().hex}"
    return Delayed(key, {key: (partial(function, *arguments),)})


def _count(segment: Segment) -> list[int]:
    return [len(batch) for batch in segment.batches()]


def _coordinates(segment: Segment, first: int, last: int | None) -> Floats:
    return np.vstack([batch[:, :-1] for batch in itertools.islice(segment.batches(), first, last)])
