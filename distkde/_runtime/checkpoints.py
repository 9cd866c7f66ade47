"""Stages that resume. A task ends by storing its return value as a *receipt*."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from distkde._errors import DamagedStoreError
from distkde._files.storage import Storage
from distkde._runtime.executor import Executor, Task
from distkde._store.frames import read_document, write_document
from distkde._store.manifest import WORK

_CURRENT_STAGE = f"{WORK}/stage.json"


@dataclass
class Checkpoints:
    """The temporary files of one piece of work, which `scope` names by all that it depends on."""

    storage: Storage
    executor: Executor
    scope: str
    tasks_run: int = 0  # by the latest stage

    def key(self, name: str) -> str:
        return f"{WORK}/{self.scope}/{name}"

    def run(
        self, stage: str, count: int, task: Callable[[int], Task], resume: bool = True
    ) -> list[Any]:
        """The receipts of task(0) to task(count - 1). Only those without one are run."""
        folder = self.key(f"receipts/{stage}")
        if not resume:
            self.storage.delete_folder(folder)
        done = _finished(self.storage, folder)
        receipts = dict(zip(done, self._read([f"{folder}/{index}" for index in done]), strict=True))
        left = [index for index in range(count) if index not in receipts]
        self.tasks_run = len(left)
        if left:
            write_document(
                self.storage, _CURRENT_STAGE, {"stage": stage, "folder": folder, "tasks": count}
            )

        def recorded(index: int) -> Task:
            plain = task(index)
            return replace(
                plain, call=partial(_record, self.storage, f"{folder}/{index}", plain.call)
            )

        receipts.update(
            zip(left, self.executor.run(stage, map(recorded, left), len(left)), strict=True)
        )
        return [receipts[index] for index in range(count)]

    def left(self, stage: str, count: int) -> list[int]:
        return sorted(
            set(range(count)) - set(_finished(self.storage, self.key(f"receipts/{stage}")))
        )

    def _read(self, keys: Sequence[str]) -> list[Any]:
        with ThreadPoolExecutor(8) as pool:
            return list(pool.map(partial(read_document, self.storage), keys))

    def clear(self, folder: str = "") -> None:
        self.storage.delete_folder(self.key(folder).rstrip("/"))


def _finished(storage: Storage, folder: str) -> list[int]:
    return [int(name) for name in storage.names(folder) if name.isdecimal()]


def _record(storage: Storage, key: str, call: Callable[..., Any], *arguments: Any) -> Any:
    receipt = call(*arguments)
    write_document(storage, key, receipt)
    return receipt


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
