"""Stages of tasks that resume where they were interrupted."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress
from typing import Any

from distkde._errors import DamagedStoreError
from distkde._files.storage import Storage
from distkde._runtime.executor import Executor
from distkde._runtime.tasks import Task
from distkde._store.frames import read_document, write_document
from distkde._store.manifest import WORK

_CURRENT_STAGE = f"{WORK}/stage.json"
# Takes the number and the result of a task that was done before. If true, it is done again.
Check = Callable[[int, Any], Any]


@dataclass
class Stages:
    """These are the stages of one piece of work, which `scope` names.

    A task ends by storing its result, and only those without such a checkpoint are run.
    """

    executor: Executor
    scope: str
    storage: Storage
    latest: Sequence[int] = field(default=(), init=False)  # the tasks that the latest stage ran

    def key(self, name: str) -> str:
        """Return the key of a temporary object of this work."""
        return f"{WORK}/{self.scope}/{name}"

    def left(self, stage: str, count: int) -> list[int]:
        """Return the numbers of a stage's tasks that have no checkpoint."""
        return sorted(set(range(count)) - _finished(self.storage, self.key(f"receipts/{stage}")))

    def run(
        self, stage: str, count: int, task: Callable[[int], Task], is_spoilt: Check | None = None
    ) -> list[Any]:
        """Return the results of task(0) to task(count - 1)."""
        if self.storage.is_in_process:  # No later job could find its checkpoints.
            return self.executor.run(stage, map(task, range(count)), count)
        folder = self.key(f"receipts/{stage}")
        done = sorted(_finished(self.storage, folder))
        with ThreadPoolExecutor(8) as pool:
            read = pool.map(lambda at: read_document(self.storage, f"{folder}/{at}"), done)
            results = dict(zip(done, read, strict=True))
        if is_spoilt:
            checks = [partial(is_spoilt, *each) for each in results.items()]
            for index in compress(done, self.executor.map("verify", checks)):
                del results[index]
        self.latest = left = [index for index in range(count) if index not in results]
        if left:
            current = {"stage": stage, "folder": folder, "tasks": count}
            write_document(self.storage, _CURRENT_STAGE, current)
        tasks = (
            replace(each, call=partial(_record, self.storage, f"{folder}/{index}", each.call))
            for index, each in zip(left, map(task, left), strict=True)
        )
        results.update(zip(left, self.executor.run(stage, tasks, len(left)), strict=True))
        return [results[index] for index in range(count)]

    def map(self, name: str, calls: Sequence[Callable[[], Any]], level: str = "") -> list[Any]:
        """Return the results of the calls. `level` tells apart stages of one name."""
        stage = f"{name}-{level}" if level else name
        return self.run(stage, len(calls), lambda index: Task(name, calls[index]))


def _finished(storage: Storage, folder: str) -> set[int]:
    return {int(name) for name in storage.names(folder) if name.isdecimal()}


def _record(storage: Storage, key: str, call: Callable[..., Any], *arguments: Any) -> Any:
    result = call(*arguments)
    write_document(storage, key, result)
    return result


def current_stage(storage: Storage) -> dict[str, Any] | None:
    """Return the name of the stage that a store's job began last, and how far it has come."""
    try:
        stage = read_document(storage, _CURRENT_STAGE)
    except DamagedStoreError:
        return None
    return {
        "stage": stage["stage"],
        "done": len(_finished(storage, stage["folder"])),
        "tasks": stage["tasks"],
    }
