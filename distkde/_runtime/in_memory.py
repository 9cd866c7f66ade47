"""Storage in memory: that of this process, or the scheduler's.

The scheduler's serves small jobs whose workers share no disk with the client. Unlike a worker's
memory, it survives the loss of any worker.
"""

import sys
import uuid
import weakref
from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from distkde._errors import InputError
from distkde._files.storage import Bytes, Range, Storage
from distkde._log import size
from distkde._runtime.memory import available_memory

_MOST_BYTES, _SHARE_OF_MEMORY = 1e9, 1 / 4  # These limit what one job may keep in the scheduler.
_REMEDY = (
    "Name a place that the client and all workers share, as in dask.config.set({'distkde.scratch': "
    "'s3://bucket/scratch'}) or with DASK_DISTKDE__SCRATCH, or give a store there (-o, store=)."
)


@dataclass
class _Folder:
    """This holds the objects of one storage. The scheduler calls its methods one at a time."""

    client: str = ""
    free: float = np.inf
    objects: dict[str, Bytes] = field(default_factory=dict)

    def write(self, key: str, data: Bytes) -> bool:
        if (growth := len(data) - len(self.objects.get(key, ()))) > self.free:
            return False
        self.objects[key], self.free = data, self.free - growth
        return True

    def read(self, ranges: Sequence[Range]) -> list[Bytes | None]:
        return [
            self.objects[key][start : start + length] if key in self.objects else None
            for key, start, length in ranges
        ]

    def size(self, key: str) -> int | None:
        return len(self.objects[key]) if key in self.objects else None

    def sizes(self, prefix: str) -> dict[str, int]:
        held = self.objects.copy()  # Other threads may be writing.
        return {key: len(data) for key, data in held.items() if key.startswith(prefix)}

    def delete(self, keys: Sequence[str]) -> None:
        self.free += sum(len(self.objects.pop(key, ())) for key in keys)

    def free_bytes(self) -> float:
        return self.free


@dataclass(frozen=True)
class MemoryStorage(Storage):
    """The threads of one process share this. What it reads is no copy, and must not be changed."""

    root: str = field(default_factory=lambda: f"memory-{uuid.uuid4().hex}")
    _folder: _Folder = field(default_factory=_Folder, compare=False, repr=False)

    is_in_process = True

    def _ask(self, method: str, *arguments: Any) -> Any:
        return getattr(self._folder, method)(*arguments)

    def write(self, key: str, parts: Sequence[Any], durable: bool = False) -> None:
        data = np.concatenate([np.frombuffer(each, np.uint8) for each in (b"", *parts)])
        if not self._ask("write", key, data):
            raise InputError(
                "the workers share no disk with the client, and the job has outgrown the "
                f"scheduler's memory. {_REMEDY}"
            )

    def move_in(self, key: str, file: Path) -> None:
        self.write(key, [file.read_bytes()])

    def read(self, key: str) -> Bytes:
        return next(self.read_ranges([(key, 0, sys.maxsize)]))

    def read_ranges(self, ranges: Sequence[Range]) -> Iterator[Bytes]:
        for (key, _, _), data in zip(ranges, self._ask("read", ranges), strict=True):
            if data is None:
                raise FileNotFoundError(self.path(key))
            yield data

    def read_into(self, key: str, offset: int, buffer: memoryview) -> None:
        buffer[:] = next(self.read_ranges([(key, offset, len(buffer))])).data

    def size(self, key: str) -> int | None:
        return self._ask("size", key)

    def is_folder(self, key: str) -> bool:
        return bool(self.sizes(key))

    def entries(self, folder: str) -> dict[str, bool]:
        names = (key.removeprefix(f"{folder}/").partition("/") for key in self.sizes(folder))
        return {name: bool(slash) for name, slash, _ in names}

    def sizes(self, folder: str) -> dict[str, int]:
        return self._ask("sizes", f"{folder}/" if folder else "")

    def delete(self, keys: Sequence[str]) -> None:
        self._ask("delete", list(keys))

    def delete_folder(self, folder: str) -> None:
        self.delete(list(self.sizes(folder)))

    def can_be_created(self) -> bool:
        return True

    def free_bytes(self) -> float:
        return available_memory()

    def lack_of_room(self, needed: float) -> str:
        return (
            f"this job needs about {size(needed)} of memory, and {size(self.free_bytes())} is "
            "available. Pass store= to run it out of core."
        )


# Both are by root. The clients are known where they were made, and the folders in the scheduler.
_clients: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()
_folders: dict[str, _Folder] = {}


class ClusterMemory(MemoryStorage):
    """Its folder lies in the scheduler."""

    is_in_process = False

    @classmethod
    def create(cls, client: Any) -> "ClusterMemory":
        storage = cls()
        client.run_on_scheduler(_create, storage.root, client.id)
        _clients[storage.root] = client
        return storage

    def _ask(self, method: str, *arguments: Any) -> Any:
        client = _clients.get(self.root) or sys.modules["distributed"].get_client()
        # Arrays may arrive read-only or unaligned, and their copies are neither.
        return deepcopy(client.run_on_scheduler(_call, self.root, method, *arguments))

    def delete_folder(self, folder: str) -> None:
        if folder:
            super().delete_folder(folder)
        elif (client := _clients.get(self.root)) and client.status == "running":
            client.run_on_scheduler(_drop, self.root)

    def free_bytes(self) -> float:
        return self._ask("free_bytes")

    def lack_of_room(self, needed: float) -> str:
        return (
            f"the workers share no disk with the client, and the job needs about {size(needed)}, "
            f"of which the scheduler's memory can take {size(self.free_bytes())}. {_REMEDY}"
        )


def _create(root: str, client: str, dask_scheduler: Any) -> None:
    """Make a folder in the scheduler, and drop those of clients that have gone."""
    for name in [n for n, own in _folders.items() if own.client not in dask_scheduler.clients]:
        _drop(name)
    _folders[root] = _Folder(client, min(_MOST_BYTES, _SHARE_OF_MEMORY * available_memory()))


def _drop(root: str) -> None:
    _folders.pop(root, None)


def _call(root: str, method: str, *arguments: Any) -> Any:
    return getattr(_folders.get(root) or _Folder(free=0), method)(*arguments)
