"""Finding what is missing or damaged in a store."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from distkde._errors import DamagedStoreError
from distkde._files.storage import Storage
from distkde._runtime.executor import Executor
from distkde._store.frames import read_document, read_matrices
from distkde._store.index import data_keys, segment_key
from distkde._store.manifest import Segment, Snapshot
from distkde._store.results import Results, chunk_checksums

_KEYS_PER_TASK = 16


@dataclass
class Damage:
    chunks: list[int] = field(default_factory=list)
    segments: list[str] = field(default_factory=list)
    keys: list[str] = field(default_factory=list)


def find_damage(
    storage: Storage, result: Snapshot | None, segments: Sequence[Segment], executor: Executor
) -> Damage:
    """Reads every chunk of the result and every block of the segments."""
    damage = Damage()
    checks: list[tuple[list[Any], Any, Callable[[], list[str]]]] = []
    for chunk in range(result.chunks) if result else ():
        assert result
        check = partial(
            bad_chunks, Results.of(storage, result), chunk, chunk_checksums(result, chunk)
        )
        checks.append((damage.chunks, chunk, check))
    for segment in (each for each in segments if each.blocks):
        keys = [segment_key(segment.id), *data_keys(segment)]
        for first in range(0, len(keys), _KEYS_PER_TASK):
            checks.append(
                (
                    damage.segments,
                    segment.id,
                    partial(_bad_keys, storage, keys[first : first + _KEYS_PER_TASK]),
                )
            )
    for (found, owner, _), keys in zip(
        checks, executor.map("verify", [each[2] for each in checks]), strict=True
    ):
        damage.keys += keys
        if keys and owner not in found:
            found.append(owner)
    return damage


def _fails(read: Callable[..., Any], *arguments: Any) -> bool:
    try:
        read(*arguments)
    except DamagedStoreError:
        return True
    return False


def bad_chunks(results: Results, chunk: int, checksums: dict[str, int]) -> list[str]:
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


def are_intact(storage: Storage, keys: Sequence[str], executor: Executor) -> bool:
    groups = (keys[at : at + _KEYS_PER_TASK] for at in range(0, len(keys), _KEYS_PER_TASK))
    return not any(executor.map("verify", [partial(_bad_keys, storage, each) for each in groups]))
