"""What a file system and an object store both offer: whole-object writes and ranged reads."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distkde._files.options import StorageOptions
from distkde._log import size as shown_size

Bytes = NDArray[np.uint8]
Range = tuple[str, int, int]  # key, offset, length
PARTIAL = ".partial"  # ends the name of an object that is still being written


@dataclass(frozen=True)
class Storage(ABC):
    """Objects under a root. Reading a missing one raises FileNotFoundError."""

    root: str
    options: StorageOptions = field(default_factory=StorageOptions, compare=False, repr=False)

    def path(self, key: str) -> str:
        return f"{self.root.rstrip('/')}/{key}" if key else self.root

    @abstractmethod
    def write(self, key: str, parts: Sequence[Any], durable: bool = False) -> None:
        """Replace an object with the joined buffers, all at once or not at all."""

    @abstractmethod
    def move_in(self, key: str, file: Path) -> None:
        """The same, from a local file that is no longer needed."""

    @abstractmethod
    def read(self, key: str) -> Bytes:
        """A writable array."""

    @abstractmethod
    def read_ranges(self, ranges: Sequence[Range]) -> Iterator[Bytes]: ...

    @abstractmethod
    def read_into(self, key: str, offset: int, buffer: memoryview) -> None:
        """Fill the buffer from an object that is known to be long enough."""

    @abstractmethod
    def size(self, key: str) -> int | None:
        """None if there is no such object."""

    def exists(self, key: str) -> bool:
        return self.size(key) is not None

    @abstractmethod
    def is_folder(self, key: str) -> bool: ...

    @abstractmethod
    def entries(self, folder: str) -> dict[str, bool]:
        """What is directly in a folder, and whether each is a folder of its own."""

    def names(self, folder: str) -> list[str]:
        return sorted(self.entries(folder))

    @abstractmethod
    def sizes(self, folder: str) -> dict[str, int]:
        """Every object at any depth in a folder, by key."""

    @abstractmethod
    def delete(self, keys: Sequence[str]) -> None: ...

    def delete_partials(self, folder: str) -> None:
        """What a killed writer left half written, directly in this folder."""
        names = [name for name in self.names(folder) if name.endswith(PARTIAL)]
        self.delete([f"{folder}/{name}" if folder else name for name in names])

    @abstractmethod
    def delete_folder(self, folder: str) -> None: ...

    @abstractmethod
    def can_be_created(self) -> bool: ...

    def tidy(self, folder: str) -> None:  # noqa: B027
        """Remove a folder if it is empty."""

    def free_bytes(self) -> float:
        return float("inf")

    def lack_of_room(self, needed: float) -> str:
        """The message for a job that needs so many bytes, and finds fewer."""
        return (
            f"the job needs about {shown_size(needed)} of disk space at {self.root}, where "
            f"{shown_size(self.free_bytes())} is free. Make room, or put the store (-o, store=) on "
            "a larger disk or on s3://."
        )

    def copy_from(self, other: "Storage", source: str, key: str) -> None:
        self.write(key, [other.read(source)])
