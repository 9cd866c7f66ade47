"""Storage in the scheduler's memory, for small jobs whose workers share no disk with the client.

Unlike a worker's memory, it survives the loss of any worker.
"""

import sys
import uuid
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from distkde._errors import InputError
from distkde._files.storage import Bytes, Range, Storage
from distkde._log import size
from distkde._runtime.memory import available_memory

_MOST_BYTES, _SHARE_OF_MEMORY = 1e9, 1 / 4
_REMEDY = (
    "Name a place that the client and all workers share, as in dask.config.set({'distkde.scratch': "
    "'s3://bucket/scratch'}) or with DASK_DISTKDE__SCRATCH, or give a store there (-o, store=)."
)
_clients: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()  # by root


@dataclass
class _Folder:
    """It lives in the scheduler, which calls its methods one at a time."""

    client: str
    free: float
    objects: dict[str, bytes] = field(default_factory=dict)

    def write(self, key: str, data: bytes) -> bool:
        if (growth := len(data) - len(self.objects.get(key, b""))) > self.free:
            return False
        self.objects[key], self.free = data, self.free - growth
        return True

    def read(self, ranges: Sequence[Range]) -> list[bytes | None]:
        return [
            self.objects[key][start : start + length] if key in self.objects else None
            for key, start, length in ranges
        ]

    def size(self, key: str) -> int | None:
        return len(self.objects[key]) if key in self.objects else None

    def sizes(self, prefix: str) -> dict[str, int]:
        return {key: len(data) for key, data in self.objects.items() if key.startswith(prefix)}

    def delete(self, keys: Sequence[str]) -> None:
        self.free += sum(len(self.objects.pop(key, b"")) for key in keys)

    def free_bytes(self) -> float:
        return self.free


_folders: dict[str, _Folder] = {}


def _create(root: str, client: str, dask_scheduler: Any) -> None:
    """The folders of clients that have gone are dropped first."""
    for name in [
        name for name, own in _folders.items() if own.client not in dask_scheduler.clients
    ]:
        del _folders[name]
    _folders[root] = _Folder(client, min(_MOST_BYTES, _SHARE_OF_MEMORY * available_memory()))


def _drop(root: str) -> None:
    _folders.pop(root, None)


def _call(root: str, method: str, *arguments: Any) -> Any:
    return getattr(_folders.get(root) or _Folder("", 0), method)(*arguments)


class ClusterMemory(Storage):
    @classmethod
    def create(cls, client: Any) -> "ClusterMemory":
        root = f"cluster-memory-{uuid.uuid4().hex}"
        client.run_on_scheduler(_create, root, client.id)
        _clients[root] = client
        return cls(root)

    def _ask(self, method: str, *arguments: Any) -> Any:
        client = _clients.get(self.root) or sys.modules["distributed"].get_client()
        return client.run_on_scheduler(_call, self.root, method, *arguments)

    def write(self, key: str, parts: Sequence[Any], durable: bool = False) -> None:
        if not self._ask("write", key, b"".join(parts)):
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
            yield np.frombuffer(bytearray(data), np.uint8)

    def read_into(self, key: str, offset: int, buffer: memoryview) -> None:
        buffer[:] = next(self.read_ranges([(key, offset, len(buffer))])).data

    def size(self, key: str) -> int | None:
        return self._ask("size", key)

    def is_folder(self, key: str) -> bool:
        return bool(self.sizes(key))

    def entries(self, folder: str) -> dict[str, bool]:
        start = len(folder) + bool(folder)
        names = (key[start:].partition("/") for key in self.sizes(folder))
        return {name: bool(slash) for name, slash, _ in names}

    def sizes(self, folder: str) -> dict[str, int]:
        return self._ask("sizes", f"{folder}/" if folder else "")

    def delete(self, keys: Sequence[str]) -> None:
        self._ask("delete", list(keys))

    def delete_folder(self, folder: str) -> None:
        if folder:
            self.delete(list(self.sizes(folder)))
        elif (client := _clients.get(self.root)) and client.status == "running":
            client.run_on_scheduler(_drop, self.root)

    def can_be_created(self) -> bool:
        return True

    def free_bytes(self) -> float:
        return self._ask("free_bytes")

    def lack_of_room(self, needed: float) -> str:
        return (
            f"the workers share no disk with the client, and the job needs about {size(needed)}, "
            f"of which the scheduler's memory can take {size(self.free_bytes())}. {_REMEDY}"
        )
