"""Storage on S3.

s3fs brings the session and moves the bytes. Its listing and deleting are not used: they read keys
as patterns, look above the root, where a role may not, and drop the errors of single keys.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from distkde._errors import InputError, LockLostError, StorageError
from distkde._files.retry import is_storage_failure, retried
from distkde._files.storage import Bytes, Range, Storage

_Method = TypeVar("_Method", bound=Callable[..., Any])
_CONCURRENT_RANGES = 32
CONCURRENT_DELETES = 16
_KEYS_PER_DELETE = 1000


class About(NamedTuple):
    size: int
    version: str
    is_packed: bool = False  # The service keeps it compressed, and sends it only whole.


# A page has the objects by name, and in a shallow listing the prefixes of the folders.
Page = tuple[dict[str, About], list[str]]


def request(method: _Method) -> _Method:
    """Retry a method, and turn its last failure into an error that names the place and pickles."""

    @functools.wraps(method)
    def attempt(storage: "ObjectStorage", *arguments: Any, **options: Any) -> Any:
        try:
            return retried(method)(storage, *arguments, **options)
        except (FileNotFoundError, StorageError):
            raise
        except Exception as error:
            if isinstance(error, TypeError) and "keyword" in str(error) and storage.options:
                raise InputError(
                    f"{storage.service} does not take these storage_options: {error}"
                ) from None
            if not (isinstance(error, OSError) or is_storage_failure(error)):
                raise
            # The next call then finds renewed credentials.
            storage.connect().clear_instance_cache()
            reason = str(error).rstrip(".") or type(error).__name__
            raise StorageError(f"{storage.service} failed at {storage.root}: {reason}") from error

    return cast(_Method, attempt)


class ObjectStorage(Storage):
    service = "S3"

    def connect(self, **more: Any) -> Any:
        import fsspec

        try:
            # With cached listings, objects that others wrote since would look absent.
            return fsspec.filesystem("s3", **self.options | more | {"use_listings_cache": False})
        except ImportError:
            raise InputError("s3:// needs the s3 extra: install distkde[s3], or s3fs") from None

    @property
    def _bucket(self) -> str:
        return self.root.split("/")[2]

    def _name(self, key: str) -> str:
        """Return the name that an object has within the bucket."""
        return self.path(key).partition("://")[2].partition("/")[2]

    def _call(self, method: str, **parameters: Any) -> dict[str, Any]:
        files = self.connect()
        return files.call_s3(method, Bucket=self._bucket, **files.req_kw, **parameters)

    @request
    def write(self, key: str, parts: Sequence[Any], durable: bool = False) -> None:
        if self.guard:
            self._change(key, b"".join(parts))
        else:
            self.connect().pipe_file(self.path(key), b"".join(parts))

    def _change(self, key: str, data: bytes | None) -> None:
        """Write an object under the guard, or with no data delete it.

        The version is read before the lock is checked, so it is older than anything that a later
        writer does. The service refuses the request if the object has changed since.
        """
        assert self.guard
        version = self.version(key)
        self.require_lock()
        is_record = key == self.guard.record
        # If the answer to an earlier attempt was lost, the object already holds this data.
        if is_record and version != self.guard.version and self._content(key, version) != data:
            raise LockLostError(f"another writer has changed {self.root}, so this job was stopped")
        try:
            if data is not None:
                version = self._put_if(key, data, version)
            elif version:
                self._delete_if(key, version)
        except (FileExistsError, FileNotFoundError) as error:
            raise ConnectionError(f"{key} changed while it was being replaced") from error
        if is_record:
            self.guard.version = None if data is None else version

    def _content(self, key: str, version: str | None) -> bytes | None:
        return self.read(key).tobytes() if version else None

    def _put_if(self, key: str, data: bytes, version: str | None) -> str:
        condition = {"IfMatch": version} if version else {"IfNoneMatch": "*"}
        return self._call("put_object", Key=self._name(key), Body=data, **condition)["ETag"]

    def _delete_if(self, key: str, version: str) -> None:
        self._call("delete_object", Key=self._name(key), IfMatch=version)

    @request
    def move_in(self, key: str, file: Path) -> None:
        self.connect().put_file(str(file), self.path(key))

    @request
    def read(self, key: str) -> Bytes:
        try:
            data = self.connect().cat_file(self.path(key))
        except PermissionError:
            if self._listed(key) is None:
                raise FileNotFoundError(self.path(key)) from None
            raise
        return np.frombuffer(bytearray(data), np.uint8)

    def read_ranges(self, ranges: Sequence[Range]) -> Iterator[Bytes]:
        for first in range(0, len(ranges), _CONCURRENT_RANGES):
            yield from self._read_together(ranges[first : first + _CONCURRENT_RANGES])

    @request
    def _read_together(self, ranges: Sequence[Range]) -> list[Bytes]:
        answers = self.connect().cat_ranges(
            [self.path(key) for key, _, _ in ranges],
            [offset for _, offset, _ in ranges],
            [offset + length for _, offset, length in ranges],
        )
        for answer in answers:
            if isinstance(answer, Exception):
                raise answer
        return [np.frombuffer(answer, np.uint8) for answer in answers]

    @request
    def read_into(self, key: str, offset: int, buffer: memoryview) -> None:
        data = self.connect().cat_file(self.path(key), start=offset, end=offset + len(buffer))
        if len(data) != len(buffer):
            raise ConnectionError(f"{len(data):,} of {len(buffer):,} bytes arrived")
        buffer[:] = data

    def size(self, key: str) -> int | None:
        return found.size if (found := self._about(key)) else None

    def version(self, key: str) -> str | None:
        return found.version if (found := self._about(key)) else None

    @request
    def _about(self, key: str) -> About | None:
        try:
            return self._head(key) if self._name(key) else None
        except FileNotFoundError:
            return None
        except PermissionError:
            # A role that is limited to a prefix is told "forbidden" of what does not exist.
            try:
                return self._listed(key)
            except PermissionError:
                self._first(self._prefix(key))  # It may still own the folder of this name.
                return None

    def _head(self, key: str) -> About:
        found = self._call("head_object", Key=self._name(key))
        return About(int(found["ContentLength"]), found["ETag"])

    def _listed(self, key: str) -> About | None:
        return self._first(self._name(key)).get(self._name(key))

    def _prefix(self, folder: str) -> str:
        return f"{self._name(folder).rstrip('/')}/".lstrip("/")

    def _first(self, prefix: str) -> dict[str, About]:
        """Return the first object whose name starts so. Empty pages may come before it."""
        return next((found for found, _ in self._pages(prefix, False, 1) if found), {})

    def _pages(self, prefix: str, is_shallow: bool, length: int = 1000) -> Iterator[Page]:
        asked = {"Prefix": prefix, "MaxKeys": length} | ({"Delimiter": "/"} if is_shallow else {})
        while True:
            page = self._call("list_objects_v2", **asked)
            objects = page.get("Contents", ())
            found = {each["Key"]: About(each["Size"], each.get("ETag", "")) for each in objects}
            yield found, [each["Prefix"] for each in page.get("CommonPrefixes", ())]
            if not page.get("IsTruncated"):
                return
            asked["ContinuationToken"] = page["NextContinuationToken"]

    def _listing(self, folder: str, is_shallow: bool, length: int = 1000) -> Iterator[Page]:
        with suppress(FileNotFoundError):  # There is no such bucket.
            yield from self._pages(self._prefix(folder), is_shallow, length)

    @request
    def is_folder(self, key: str) -> bool:
        return any(objects for objects, _ in self._listing(key, is_shallow=False, length=1))

    @request
    def entries(self, folder: str) -> dict[str, bool]:
        start = len(self._prefix(folder))
        found: dict[str, bool] = {}
        for objects, prefixes in self._listing(folder, is_shallow=True):
            found |= {name[start:]: False for name in objects}
            found |= {prefix[start:-1]: True for prefix in prefixes}
        found.pop("", None)  # Some tools mark an empty folder with this.
        return found

    @request
    def sizes(self, folder: str) -> dict[str, int]:
        start = len(self._prefix(""))
        pages = self._listing(folder, is_shallow=False)
        return {name[start:]: each.size for objects, _ in pages for name, each in objects.items()}

    def delete(self, keys: Sequence[str]) -> None:
        if self.guard:
            with ThreadPoolExecutor(CONCURRENT_DELETES) as pool:
                list(pool.map(self._delete_guarded, keys))
        else:
            self._delete_all(keys)

    @request
    def _delete_guarded(self, key: str) -> None:
        self._change(key, None)

    def _delete_all(self, keys: Sequence[str]) -> None:
        for first in range(0, len(keys), _KEYS_PER_DELETE):
            self.require_lock()
            self._delete_together(keys[first : first + _KEYS_PER_DELETE])

    @request
    def _delete_together(self, keys: Sequence[str]) -> None:
        objects = [{"Key": self._name(key)} for key in keys]
        answer = self._call("delete_objects", Delete={"Objects": objects, "Quiet": True})
        # The request succeeds even if every key in it fails.
        if failed := [each for each in answer.get("Errors", ()) if each["Code"] != "NoSuchKey"]:
            raise StorageError(
                f"S3 did not delete {len(failed)} objects of {self.root}, such as "
                f"{failed[0]['Key']} ({failed[0]['Code']})"
            )

    def delete_folder(self, folder: str) -> None:
        """Delete what the folder holds now. A later writer's new objects are not among that."""
        self._delete_all(list(self.sizes(folder)))

    @request
    def can_be_created(self) -> bool:
        try:
            self._first(self._prefix(""))
        except FileNotFoundError:
            return False
        return True
