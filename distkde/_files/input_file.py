"""An input as a file object, which fetches little more than it is asked for."""

import io
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from distkde._errors import StorageError
from distkde._files.failures import naming
from distkde._files.locations import is_url, open_storage
from distkde._files.retry import is_storage_failure
from distkde._files.storage import Storage

# Larger reads go straight through. s3fs's own files fetch 50 MB for the smallest.
_READ_AHEAD = 2**15


def file_size(path: str) -> int:
    if (size := open_storage(path).seekable().size("")) is None:
        raise StorageError(f"{path} is gone")
    return size


@contextmanager
def open_input(path: str) -> Iterator[IO[bytes]]:
    """Give a file object. A failure of the storage stays one, whatever a decoder makes of it."""
    raw = _Ranges(open_storage(path).seekable(), file_size(path))
    try:
        yield io.BufferedReader(raw, _READ_AHEAD)
    except Exception:
        if not raw.failure:
            raise
    if raw.failure:
        raise raw.failure


@contextmanager
def local_copy(paths: Sequence[str], always: bool = False) -> Iterator[str]:
    """Give a local path of the first of some files. If it is a copy, the others lie beside it."""
    if not (always or is_url(paths[0])):
        yield paths[0]
        return
    with tempfile.TemporaryDirectory(prefix="distkde-") as folder:
        copies = [Path(folder, f"input{Path(path).suffix}") for path in paths]
        for path, copy in zip(paths, copies, strict=True):
            with open_input(path) as source, naming(str(copy)), copy.open("wb") as target:
                shutil.copyfileobj(source, target, 2**23)
        yield str(copies[0])


class _Ranges(io.RawIOBase):
    def __init__(self, storage: Storage, size: int) -> None:
        self._storage, self._size, self._position = storage, size, 0
        self.failure: Exception | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if (position := offset + (0, self._position, self._size)[whence]) < 0:
            raise ValueError("an offset points before the start of the file")
        self._position = position
        return position

    def readall(self) -> bytes:
        return self.read(max(self._size - self._position, 0)) or b""

    def readinto(self, buffer: Any) -> int:
        wanted = memoryview(buffer).cast("B")[: max(self._size - self._position, 0)]
        if self.failure:
            raise self.failure
        try:
            if len(wanted):
                self._storage.read_into("", self._position, wanted)
        except Exception as error:
            self.failure = error
            if is_storage_failure(error) and not isinstance(error, StorageError):
                self.failure = StorageError(f"{self._storage.root} could not be read: {error}")
            raise self.failure from None
        self._position += len(wanted)
        return len(wanted)
