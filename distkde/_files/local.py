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

from distkde._errors import InputError, StorageError
from distkde._files.failures import naming
from distkde._files.retry import retried
from distkde._files.storage import PARTIAL, Bytes, Range, Storage


class LocalStorage(Storage):
    def _temporary_name(self, path: Path) -> Path:
        """Return a new name for a file on its way to this path, or away from it.

        Under a guard it lies in a folder beside the lock. A writer that takes over removes that
        folder, so a rename that comes too late fails in the file system itself.
        """
        if not self.guard:
            return path.with_name(f"{path.name}.{uuid.uuid4().hex}{PARTIAL}")
        folder = Path(self.root, self.guard.lock + PARTIAL)
        folder.mkdir(parents=True, exist_ok=True)
        self.require_lock()
        return folder / uuid.uuid4().hex

    @contextmanager
    def _replacing(self, key: str) -> Iterator[Path]:
        """Give a new name, whose file takes the key's place if all goes well."""
        with naming(str(path := Path(self.root, key))):
            partial = self._temporary_name(path)
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                yield partial
                partial.replace(path)
            finally:
                with suppress(FileNotFoundError, NotADirectoryError):
                    partial.unlink()

    def _remove(self, key: str) -> None:
        path = Path(self.root, key)
        if self.guard:
            try:
                path = path.rename(self._temporary_name(path))
            except (FileNotFoundError, NotADirectoryError):
                return
        while path.is_dir():
            with suppress(FileNotFoundError):
                shutil.rmtree(path)
        with suppress(FileNotFoundError, NotADirectoryError):
            path.unlink()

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

    def read_ranges(self, ranges: Sequence[Range]) -> Iterator[Bytes]:
        return (self.read(*each) for each in ranges)

    @retried
    def read(self, key: str, offset: int = 0, length: int | None = None) -> Bytes:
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
            if getattr(error, "winerror", None) == 123:  # No file can have a name such as *.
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
        """List a folder. Links are followed, unless they lead back to a folder on the way here."""
        path = Path(self.root, folder)
        try:
            with os.scandir(path) as found:
                kinds = {each.name: (each.is_dir(), each.is_symlink()) for each in found}
        except (FileNotFoundError, NotADirectoryError):
            if path.is_symlink() and not path.exists():
                raise InputError(
                    f"{path} is a link to {path.readlink()}, which does not exist"
                ) from None
            return {}
        return {
            name: is_folder
            for name, (is_folder, is_link) in kinds.items()
            if not (
                is_folder and is_link and any(map((path / name).samefile, (path, *path.parents)))
            )
        }

    def sizes(self, folder: str) -> dict[str, int]:
        """Return the sizes by key. A link that leads nowhere has the size 0."""
        found: dict[str, int] = {}
        for name, is_folder in self.entries(folder).items():
            key = f"{folder}/{name}" if folder else name
            if is_folder:
                found |= self.sizes(key)
            elif (size := self.size(key)) is not None or Path(self.root, key).is_symlink():
                found[key] = size or 0
        return found

    @retried
    def delete(self, keys: Sequence[str]) -> None:
        for key in keys:
            if not self.is_folder(key):
                self._remove(key)

    @retried
    def delete_folder(self, folder: str) -> None:
        self._remove(folder)

    def tidy(self, folder: str) -> None:
        with suppress(OSError):
            Path(self.root, folder).rmdir()

    def _nearest_existing(self) -> Path:
        return next(path for path in (Path(self.root), *Path(self.root).parents) if path.exists())

    def can_be_created(self) -> bool:
        return self._nearest_existing().is_dir() and os.access(self._nearest_existing(), os.W_OK)

    def free_bytes(self) -> float:
        return shutil.disk_usage(self._nearest_existing()).free
