"""Finding what is missing or damaged in a store."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

from distkde._errors import DamagedStoreError
from distkde._files.storage import Storage
from distkde._runtime.executor import Executor
from distkde._store.frames import read_document, read_matrices
from distkde._store.index import data_keys, segment_key
from distkde._store.manifest import Segment, Snapshot
from distkde._store.results import Results, chunk_checksums

_KEYS_PER_TASK = 16


class Damage(NamedTuple):
    chunks: Sequence[int] = ()
    segments: Sequence[str] = ()
    keys: Sequence[str] = ()


def find_damage(
    storage: Storage, result: Snapshot | None, segments: Sequence[Segment], executor: Executor
) -> Damage:
    """Read every chunk of the result and every block of the segments, and return what fails."""
    checks = [
        partial(bad_chunks, Results.of(storage, result), chunk, chunk_checksums(result, chunk))
        for chunk in range(result.chunks if result else 0)
        if result
    ]
    by_chunk = executor.map("verify", checks)
    owners = {
        key: each.id
        for each in segments
        if each.blocks
        for key in (segment_key(each.id), *data_keys(each))
    }
    of_index = damaged_keys(storage, list(owners), executor)
    return Damage(
        [chunk for chunk, keys in enumerate(by_chunk) if keys],
        sorted({owners[key] for key in of_index}),
        list(chain(*by_chunk, of_index)),
    )


def damaged_keys(storage: Storage, keys: Sequence[str], executor: Executor) -> list[str]:
    """Return the keys of those matrices and documents that cannot be read."""
    groups = (keys[at : at + _KEYS_PER_TASK] for at in range(0, len(keys), _KEYS_PER_TASK))
    return list(chain(*executor.map("verify", [partial(_bad_keys, storage, g) for g in groups])))


def bad_chunks(results: Results, chunk: int, checksums: dict[str, int]) -> list[str]:
    """Return the keys of the variables' chunks of that number that cannot be read."""
    return [
        results.key(each, chunk)
        for each in results.variables
        if _fails(results.read, each, chunk, checksums[each.name])
    ]


def _bad_keys(storage: Storage, keys: Sequence[str]) -> list[str]:
    return [
        key
        for key in keys
        if _fails(read_document if key.endswith(".json") else read_matrices, storage, key)
    ]


def _fails(read: Callable[..., Any], *arguments: Any) -> bool:
    try:
        read(*arguments)
    except DamagedStoreError:
        return True
    return False
