"""What a file system and an object store both offer: whole-object writes and ranged reads."""

import socket
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distkde._errors import LockLostError
from distkde._files.options import StorageOptions
from distkde._log import size as shown_size

Bytes = NDArray[np.uint8]
Range = tuple[str, int, int]  # key, offset, length
PARTIAL = ".partial"  # ends the name of an object that is still being written


@dataclass
class Guard:
    """What a writer must hold for its changes to take effect."""

    lock: str  # The key of its lock, which a writer that takes over deletes.
    record: str  # The key of the object that must not change behind the writer's back.
    version: str | None  # The version of that object that the writer saw or wrote last.


@dataclass(frozen=True)
class Storage(ABC):
    """Objects under a root. Reading a missing one raises FileNotFoundError.

    With a guard, no write or deletion overrides the work of a writer that has since taken the lock,
    however long the request was under way.
    """

    root: str
    options: StorageOptions = field(default_factory=StorageOptions, compare=False, repr=False)
    guard: Guard | None = field(default=None, compare=False, repr=False)

    is_in_process = False  # If so, no other process sees it, and nothing in it can be damaged.

    def guarded_by(self, lock: str, record: str) -> "Storage":
        """Return the same place, for a writer that has just taken this lock."""
        return replace(self, guard=Guard(lock, record, self.version(record)))

    def require_lock(self) -> None:
        if self.guard and not self.exists(self.guard.lock):
            raise LockLostError(
                f"{socket.gethostname()} cannot see this job's lock in {self.root}: either that "
                "path is not shared with it, or another writer has taken over the store"
            )

    def version(self, key: str) -> str | None:
        """Return the tag that conditional requests know an object by, if the storage has such."""
        return None

    def path(self, key: str) -> str:
        return f"{self.root.rstrip('/')}/{key}" if key else self.root

    @abstractmethod
    def write(self, key: str, parts: Sequence[Any], durable: bool = False) -> None:
        """Replace an object with the joined buffers, all at once or not at all."""

    @abstractmethod
    def move_in(self, key: str, file: Path) -> None:
        """Replace an object likewise, with a local file that is no longer needed."""

    @abstractmethod
    def read(self, key: str) -> Bytes:
        """Return the bytes of an object, as a writable array."""

    @abstractmethod
    def read_ranges(self, ranges: Sequence[Range]) -> Iterator[Bytes]: ...

    @abstractmethod
    def read_into(self, key: str, offset: int, buffer: memoryview) -> None:
        """Fill the buffer from an object that is known to be long enough."""

    @abstractmethod
    def size(self, key: str) -> int | None:
        """Return the size of an object, or None if there is no such object."""

    def seekable(self) -> "Storage":
        """Return the object at the root in a form whose size is true, and that is read by range."""
        return self

    def exists(self, key: str) -> bool:
        return self.size(key) is not None

    @abstractmethod
    def is_folder(self, key: str) -> bool: ...

    @abstractmethod
    def entries(self, folder: str) -> dict[str, bool]:
        """Return the names directly in a folder, and whether each is a folder of its own."""

    def names(self, folder: str) -> list[str]:
        return sorted(self.entries(folder))

    @abstractmethod
    def sizes(self, folder: str) -> dict[str, int]:
        """Return the size of every object at any depth in a folder, by key."""

    @abstractmethod
    def delete(self, keys: Sequence[str]) -> None: ...

    def delete_partials(self, folder: str) -> None:
        """Delete what a killed writer left half written, directly in this folder."""
        for name in self.names(folder):
            if name.endswith(PARTIAL):
                self.delete_folder(f"{folder}/{name}" if folder else name)

    @abstractmethod
    def delete_folder(self, folder: str) -> None: ...

    @abstractmethod
    def can_be_created(self) -> bool: ...

    def tidy(self, folder: str) -> None:  # noqa: B027
        """Remove a folder if it is empty."""

    def free_bytes(self) -> float:
        return float("inf")

    def lack_of_room(self, needed: float) -> str:
        """Return the message for a job that needs so many bytes, and finds fewer."""
        return (
            f"the job needs about {shown_size(needed)} of disk space at {self.root}, where "
            f"{shown_size(self.free_bytes())} is free. Make room, or put the store (-o, store=) on "
            "a larger disk or on s3://."
        )

    def copy_from(self, other: "Storage", source: str, key: str) -> None:
        self.write(key, [other.read(source)])
