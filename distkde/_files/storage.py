"""Whole-object writes and ranged reads, on a file system or an object store."""

import errno
import functools
import os
import random
import shutil
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray

from distkde._files.locations import filesystem, is_url, locate

Bytes = NDArray[np.uint8]
Range = tuple[str, int, int]  # key, offset, length
_P = ParamSpec("_P")
_R = TypeVar("_R")

PARTIAL = ".partial"
_ATTEMPTS = 6
_FIRST_PAUSE = 0.1
_LASTING = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.ENAMETOOLONG}
_LASTING_KINDS = (
    FileNotFoundError,
    FileExistsError,
    PermissionError,
    NotADirectoryError,
    IsADirectoryError,
)


def _is_transient(error: Exception) -> bool:
    if isinstance(error, OSError):
        return not isinstance(error, _LASTING_KINDS) and error.errno not in _LASTING
    names = " ".join(kind.__name__ for kind in type(error).__mro__)
    return any(word in names for word in ("Connection", "Timeout", "Payload", "HTTPClient"))


def _retried(action: Callable[_P, _R]) -> Callable[_P, _R]:
    @functools.wraps(action)
    def attempt(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        for failures in range(_ATTEMPTS - 1):
            try:
                return action(*args, **kwargs)
            except Exception as error:
                if not _is_transient(error):
                    raise
                time.sleep(_FIRST_PAUSE * 2**failures * random.uniform(0.5, 1))
        return action(*args, **kwargs)

    return attempt


@dataclass(frozen=True)
class Storage(ABC):
    """Objects under a root. Reading a missing one raises FileNotFoundError."""

    root: str

    @abstractmethod
    def write(self, key: str, parts: Sequence[Any], durable: bool = False) -> None:
        """Replace an object with the joined buffers, all at once or not at all."""

    @abstractmethod
    def read(self, key: str) -> Bytes:
        """A writable array."""

    @abstractmethod
    def read_ranges(self, ranges: Sequence[Range]) -> Iterator[Bytes]: ...

    @abstractmethod
    def exists(self, key: str) -> bool: ...

    @abstractmethod
    def names(self, folder: str) -> list[str]:
        """What is directly in a folder."""

    @abstractmethod
    def keys(self, folder: str) -> list[str]:
        """Every object at any depth in a folder."""

    @abstractmethod
    def delete(self, keys: Sequence[str]) -> None: ...

    @abstractmethod
    def delete_folder(self, folder: str) -> None: ...

    @abstractmethod
    def can_be_created(self) -> bool: ...

    def tidy(self, folder: str) -> None:  # noqa: B027
        """Remove a folder if it is empty."""

    def free_bytes(self) -> float:
        return float("inf")

    def copy_from(self, other: "Storage", source: str, key: str) -> None:
        self.write(key, [other.read(source)])


class LocalStorage(Storage):
    @_retried
    def write(self, key: str, parts: Sequence[Any], durable: bool = False) -> None:
        path = Path(self.root, key)
        partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}{PARTIAL}")
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb", buffering=2**18) as file:
                file.writelines(parts)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            partial.replace(path)
        except BaseException:
            partial.unlink(missing_ok=True)
            raise

    def read(self, key: str) -> Bytes:
        return self._read(key, 0, None)

    def read_ranges(self, ranges: Sequence[Range]) -> Iterator[Bytes]:
        return (self._read(*each) for each in ranges)

    @_retried
    def _read(self, key: str, offset: int, length: int | None) -> Bytes:
        with open(f"{self.root}/{key}", "rb") as file:  # noqa: PTH123 (Path doubles a small read)
            data = np.empty(os.fstat(file.fileno()).st_size if length is None else length, np.uint8)
            file.seek(offset)
            return data[: file.readinto(data.data)]

    @_retried
    def exists(self, key: str) -> bool:
        return Path(self.root, key).is_file()

    @_retried
    def names(self, folder: str) -> list[str]:
        try:
            return sorted(path.name for path in Path(self.root, folder).iterdir())
        except (FileNotFoundError, NotADirectoryError):
            return []

    def keys(self, folder: str) -> list[str]:
        files = (path for path in Path(self.root, folder).rglob("*") if path.is_file())
        return [path.relative_to(self.root).as_posix() for path in files]

    @_retried
    def delete(self, keys: Sequence[str]) -> None:
        for key in keys:
            Path(self.root, key).unlink(missing_ok=True)

    @_retried
    def delete_folder(self, folder: str) -> None:
        if (path := Path(self.root, folder)).is_file():
            path.unlink()
        while path.exists():
            with suppress(FileNotFoundError):
                shutil.rmtree(path)

    def tidy(self, folder: str) -> None:
        with suppress(OSError):
            Path(self.root, folder).rmdir()

    def _nearest_existing(self) -> Path:
        return next(path for path in (Path(self.root), *Path(self.root).parents) if path.exists())

    def can_be_created(self) -> bool:
        return self._nearest_existing().is_dir() and os.access(self._nearest_existing(), os.W_OK)

    def free_bytes(self) -> float:
        return shutil.disk_usage(self._nearest_existing()).free

    def copy_from(self, other: Storage, source: str, key: str) -> None:
        # Objects are replaced, never edited, so two stores can share a file.
        path = Path(self.root, key)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.hardlink_to(Path(other.root, source))
        except OSError:
            super().copy_from(other, source, key)


class ObjectStorage(Storage):
    _CONCURRENT_RANGES = 32

    def _path(self, key: str) -> str:
        return filesystem(self.root)._strip_protocol(f"{self.root}/{key}")

    @_retried
    def write(self, key: str, parts: Sequence[Any], durable: bool = False) -> None:
        filesystem(self.root).pipe_file(self._path(key), b"".join(parts))

    @_retried
    def read(self, key: str) -> Bytes:
        return np.frombuffer(bytearray(filesystem(self.root).cat_file(self._path(key))), np.uint8)

    def read_ranges(self, ranges: Sequence[Range]) -> Iterator[Bytes]:
        for first in range(0, len(ranges), self._CONCURRENT_RANGES):
            yield from self._read_together(ranges[first : first + self._CONCURRENT_RANGES])

    @_retried
    def _read_together(self, ranges: Sequence[Range]) -> list[Bytes]:
        answers = filesystem(self.root).cat_ranges(
            [self._path(key) for key, _, _ in ranges],
            [offset for _, offset, _ in ranges],
            [offset + length for _, offset, length in ranges],
        )
        for answer in answers:
            if isinstance(answer, Exception):
                raise answer
        return [np.frombuffer(answer, np.uint8) for answer in answers]

    @_retried
    def exists(self, key: str) -> bool:
        # fsspec's own `isfile` answers False to any error, a transient one included.
        try:
            return bool(filesystem(self.root).info(self._path(key))["type"] == "file")
        except FileNotFoundError:
            return False

    @_retried
    def names(self, folder: str) -> list[str]:
        try:
            paths = filesystem(self.root).ls(self._path(folder), detail=False)
        except FileNotFoundError:
            return []
        return sorted(path.rstrip("/").rpartition("/")[2] for path in paths)

    @_retried
    def keys(self, folder: str) -> list[str]:
        start = len(self._path("").rstrip("/")) + 1
        return [path[start:] for path in filesystem(self.root).find(self._path(folder))]

    @_retried
    def delete(self, keys: Sequence[str]) -> None:
        if keys:
            with suppress(FileNotFoundError):
                filesystem(self.root).rm([self._path(key) for key in keys])

    def delete_folder(self, folder: str) -> None:
        self.delete(self.keys(folder))

    def can_be_created(self) -> bool:
        return bool(filesystem(self.root).exists(self._path("").partition("/")[0]))


def open_storage(location: Any) -> Storage:
    root = locate(location)
    return ObjectStorage(root) if is_url(root) else LocalStorage(root)
