"""Stages of tasks, and stages that resume."""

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
    """The stages of one piece of work, which `scope` names. These are run whole, every time."""

    executor: Executor
    scope: str
    latest: Sequence[int] = field(default=(), init=False)  # the tasks that the latest stage ran

    def key(self, name: str) -> str:
        """For a temporary object."""
        return f"{WORK}/{self.scope}/{name}"

    def run(
        self, stage: str, count: int, task: Callable[[int], Task], is_spoilt: Check | None = None
    ) -> list[Any]:
        """The results of task(0) to task(count - 1)."""
        self.latest = range(count)
        return self.executor.run(stage, map(task, range(count)), count)

    def map(self, name: str, calls: Sequence[Callable[[], Any]], level: str = "") -> list[Any]:
        """`level` tells apart stages of one name."""
        stage = f"{name}-{level}" if level else name
        return self.run(stage, len(calls), lambda index: Task(name, calls[index]))

    def left(self, stage: str, count: int) -> list[int]:
        return list(range(count))


@dataclass
class Checkpoints(Stages):
    """A task ends by storing its result, and only those without such a checkpoint are run."""

    storage: Storage

    def run(
        self, stage: str, count: int, task: Callable[[int], Task], is_spoilt: Check | None = None
    ) -> list[Any]:
        folder = self.key(f"receipts/{stage}")
        done = _finished(self.storage, folder)
        results = dict(zip(done, self._read([f"{folder}/{index}" for index in done]), strict=True))
        if is_spoilt:
            checks = [partial(is_spoilt, *each) for each in results.items()]
            for index in compress(done, self.executor.map("verify", checks)):
                del results[index]
        left = [index for index in range(count) if index not in results]
        self.latest = left
        if left:
            write_document(
                self.storage, _CURRENT_STAGE, {"stage": stage, "folder": folder, "tasks": count}
            )

        def recorded(index: int) -> Task:
            plain = task(index)
            return replace(
                plain, call=partial(_record, self.storage, f"{folder}/{index}", plain.call)
            )

        results.update(
            zip(left, self.executor.run(stage, map(recorded, left), len(left)), strict=True)
        )
        return [results[index] for index in range(count)]

    def left(self, stage: str, count: int) -> list[int]:
        return sorted(
            set(range(count)) - set(_finished(self.storage, self.key(f"receipts/{stage}")))
        )

    def _read(self, keys: Sequence[str]) -> list[Any]:
        with ThreadPoolExecutor(8) as pool:
            return list(pool.map(partial(read_document, self.storage), keys))


def _finished(storage: Storage, folder: str) -> list[int]:
    return [int(name) for name in storage.names(folder) if name.isdecimal()]


def _record(storage: Storage, key: str, call: Callable[..., Any], *arguments: Any) -> Any:
    result = call(*arguments)
    write_document(storage, key, result)
    return result


def current_stage(storage: Storage) -> dict[str, Any] | None:
    try:
        stage = read_document(storage, _CURRENT_STAGE)
    except DamagedStoreError:
        return None
    return {
        "stage": stage["stage"],
        "done": len(_finished(storage, stage["folder"])),
        "tasks": stage["tasks"],
    }
