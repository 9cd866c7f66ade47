"""Storage on a file system."""

import os
import shutil
import stat
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from distkde._errors import StorageError
from distkde._files.failures import naming
from distkde._files.retry import retried
from distkde._files.storage import PARTIAL, Bytes, Range, Storage


class LocalStorage(Storage):
    @contextmanager
    def _replacing(self, key: str) -> Iterator[Path]:
        """A new name, which takes the key's place if all goes well."""
        path = Path(self.root, key)
        partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}{PARTIAL}")
        try:
            with naming(str(path)):
                path.parent.mkdir(parents=True, exist_ok=True)
                yield partial
                partial.replace(path)
        finally:
            with suppress(FileNotFoundError, NotADirectoryError):
                partial.unlink()

    @retried
    def write(self, key: str, parts: Sequence[Any], durable: bool = False) -> None:
        with self._replacing(key) as partial, partial.open("wb", buffering=2**18) as file:
            file.writelines(parts)
            if durable:
                file.flush()
                os.fsync(file.fileno())

    def move_in(self, key: str, file: Path) -> None:
        file.replace(self.path(key))

    def copy_from(self, other: Storage, source: str, key: str) -> None:
        # Objects are replaced, never edited, so two stores can share a file.
        try:
            with self._replacing(key) as partial:
                partial.hardlink_to(other.path(source))
        except OSError:
            super().copy_from(other, source, key)

    def read(self, key: str) -> Bytes:
        return self._read(key, 0, None)

    def read_ranges(self, ranges: Sequence[Range]) -> Iterator[Bytes]:
        return (self._read(*each) for each in ranges)

    @retried
    def _read(self, key: str, offset: int, length: int | None) -> Bytes:
        with open(self.path(key), "rb") as file:  # noqa: PTH123 (Path doubles a small read)
            data = np.empty(os.fstat(file.fileno()).st_size if length is None else length, np.uint8)
            file.seek(offset)
            return data[: file.readinto(data.data)]

    @retried
    def read_into(self, key: str, offset: int, buffer: memoryview) -> None:
        with Path(self.root, key).open("rb") as file:
            file.seek(offset)
            if file.readinto(buffer) < len(buffer):
                raise StorageError(f"{self.path(key)} became shorter while it was being read")

    @retried
    def _status(self, key: str) -> os.stat_result | None:
        try:
            return Path(self.root, key).stat()
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            if getattr(error, "winerror", None) == 123:  # a name, such as *, that none can have
                return None
            raise

    def size(self, key: str) -> int | None:
        status = self._status(key)
        return status.st_size if status and not stat.S_ISDIR(status.st_mode) else None

    def is_folder(self, key: str) -> bool:
        status = self._status(key)
        return bool(status and stat.S_ISDIR(status.st_mode))

    @retried
    def entries(self, folder: str) -> dict[str, bool]:
        try:
            with os.scandir(self.path(folder)) as found:
                return {each.name: each.is_dir(follow_symlinks=False) for each in found}
        except (FileNotFoundError, NotADirectoryError):
            return {}

    def sizes(self, folder: str) -> dict[str, int]:
        found: dict[str, int] = {}
        for name, is_folder in self.entries(folder).items():
            key = f"{folder}/{name}" if folder else name
            if is_folder:
                found |= self.sizes(key)
            elif (size := self.size(key)) is not None:
                found[key] = size
        return found

    @retried
    def delete(self, keys: Sequence[str]) -> None:
        for key in keys:
            with suppress(FileNotFoundError, NotADirectoryError):
                Path(self.root, key).unlink()

    @retried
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
