"""Hashing a job's inputs, by which a store knows them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distkde._io.readers.fingerprints import combine
from distkde._io.readers.inputs import Input
from distkde._io.study_area import OUTSIDE
from distkde._job.batches import Description, keep_batches
from distkde._math.hashing import hash_batch
from distkde._runtime.executor import Executor
from distkde._runtime.objects import Objects
from distkde._runtime.tasks import Task
from distkde._store.manifest import STAGED


def fingerprint(inputs: Sequence[Input], objects: Objects, executor: Executor) -> None:
    """Give each input its fingerprint. A Dask array may be costly, so it is kept once computed."""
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
    """Return tasks that each give a hash, and the description of any batches that they keep."""
    if each.file_hashers:
        return [Task("fingerprint", partial(_hash_file, hasher)) for hasher in each.file_hashers]
    return [
        Task(
            "fingerprint",
            partial(_hash_values, part.batches, part.first_row, objects, f"{folder}/{number}"),
            part.needs,
            part.on_client,
        )
        for number, part in enumerate(each.parts)
    ]


def _hash_file(hasher: Callable[[], int]) -> tuple[int, None]:
    return hasher(), None


def _hash_values(
    batches: Callable[..., Any], first_row: int, objects: Objects, key: str, *needs: Any
) -> tuple[int, list[Description] | None]:
    (batch,) = batches(*needs)
    # The mark of a row outside the study area is no part of the content.
    is_outside = batch[:, -1:] == OUTSIDE
    content = np.where(is_outside, np.nan, batch) if is_outside.any() else batch
    staged = keep_batches(objects, key, lambda: [batch]) if needs else None
    return hash_batch(content, first_row), staged
