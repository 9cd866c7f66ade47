"""Hashing a job's inputs, by which a store knows them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from distkde._io.readers.fingerprints import combine
from distkde._io.readers.inputs import Input
from distkde._io.readers.parts import Part
from distkde._job.read import Description, keep_batches
from distkde._math.hashing import hash_batch
from distkde._runtime.executor import Executor
from distkde._runtime.objects import Objects
from distkde._runtime.tasks import Task
from distkde._store.manifest import STAGED


def fingerprint(inputs: Sequence[Input], objects: Objects, executor: Executor) -> None:
    """Fill in those that are not known. A Dask array is kept as it is hashed: it may be costly."""
    groups = {
        position: _tasks(each, objects, f"{STAGED}/{position}")
        for position, each in enumerate(inputs)
        if not each.fingerprint
    }
    flat = [task for group in groups.values() for task in group]
    answers = iter(executor.run("fingerprint", flat, len(flat)))
    for position, group in groups.items():
        each, own = inputs[position], [next(answers) for _ in group]
        each.fingerprint = combine(value for value, _ in own) + each.weights_hash
        if not each.file_hashers:
            pairs = zip(each.parts, own, strict=True)
            each.parts = [replace(part, staged=staged) for part, (_, staged) in pairs]


def _tasks(each: Input, objects: Objects, folder: str) -> list[Task]:
    if each.file_hashers:
        return [Task("fingerprint", partial(_hash_file, hasher)) for hasher in each.file_hashers]
    return [
        _hashing_task(part, objects, f"{folder}/{number}" if part.needs else None)
        for number, part in enumerate(each.parts)
    ]


def _hashing_task(part: Part, objects: Objects, key: str | None) -> Task:
    call = partial(_hash_values, part.batches, part.first_row, objects, key)
    return Task("fingerprint", call, part.needs, part.on_client)


def _hash_file(hasher: Callable[[], int]) -> tuple[int, None]:
    return hasher(), None


def _hash_values(
    batches: Callable[..., Any], first_row: int, objects: Objects, key: str | None, *needs: Any
) -> tuple[int, list[Description] | None]:
    (batch,) = batches(*needs)
    return hash_batch(batch, first_row), keep_batches(
        objects, key, lambda: [batch]
    ) if key else None
