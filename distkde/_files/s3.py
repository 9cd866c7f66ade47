"""Storage on S3.

s3fs brings the session and moves the bytes. Its listing and deleting are not used: they read keys
as patterns, look above the root, where a role may not, and drop the errors of single keys.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from distkde._errors import InputError, StorageError
from distkde._files.retry import is_storage_failure, retried
from distkde._files.storage import Bytes, Range, Storage

_Method = TypeVar("_Method", bound=Callable[..., Any])
_CONCURRENT_RANGES = 32
_KEYS_PER_DELETE = 1000


def request(method: _Method) -> _Method:
    """Retried; and what fails in the end is an error that names the place and can be pickled."""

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
            # So that the next call finds renewed credentials.
            storage.connect().clear_instance_cache()
            reason = str(error).rstrip(".") or type(error).__name__
            raise StorageError(f"{storage.service} failed at {storage.root}: {reason}") from error

    return cast(_Method, attempt)


class ObjectStorage(Storage):
    service = "S3"

    def connect(self) -> Any:
        import fsspec

        try:
            # With cached listings, objects that others wrote since would look absent.
            return fsspec.filesystem("s3", **{**self.options, "use_listings_cache": False})
        except ImportError:
            raise InputError("s3:// needs the s3 extra: install distkde[s3], or s3fs") from None

    @property
    def _bucket(self) -> str:
        return self.root.split("/")[2]

    def _name(self, key: str) -> str:
        """The key within the bucket."""
        return self.path(key).partition("://")[2].partition("/")[2]

    def _call(self, method: str, **parameters: Any) -> dict[str, Any]:
        files = self.connect()
        return files.call_s3(method, Bucket=self._bucket, **files.req_kw, **parameters)

    @request
    def write(self, key: str, parts: Sequence[Any], durable: bool = False) -> None:
        self.connect().pipe_file(self.path(key), b"".join(parts))

    @request
    def move_in(self, key: str, file: Path) -> None:
        self.connect().put_file(str(file), self.path(key))

    @request
    def read(self, key: str) -> Bytes:
        try:
            data = self.connect().cat_file(self.path(key))
        except PermissionError:
            if self._listed_size(key) is None:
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

    @request
    def size(self, key: str) -> int | None:
        if not self._name(key):
            return None
        try:
            return int(self._call("head_object", Key=self._name(key))["ContentLength"])
        except FileNotFoundError:
            return None
        except PermissionError:
            # A role that is limited to a prefix is told "forbidden" of what does not exist.
            try:
                return self._listed_size(key)
            except PermissionError:
                self._first_object(key)  # it may still own the folder of this name
                return None

    def _listed_size(self, key: str) -> int | None:
        page = self._call("list_objects_v2", Prefix=self._name(key), MaxKeys=1)
        found = {each["Key"]: each["Size"] for each in page.get("Contents", ())}
        return found.get(self._name(key))

    def _prefix(self, folder: str) -> str:
        return f"{self._name(folder).rstrip('/')}/".lstrip("/")

    def _first_object(self, folder: str) -> list[Any]:
        page = self._call("list_objects_v2", Prefix=self._prefix(folder), MaxKeys=1)
        return page.get("Contents", [])

    def _pages(self, folder: str, is_shallow: bool) -> Iterator[tuple[dict[str, int], list[str]]]:
        """The sizes of objects by name, and if it is shallow the prefixes of folders."""
        parameters = {"Delimiter": "/"} if is_shallow else {}
        with suppress(FileNotFoundError):  # no such bucket
            while True:
                page = self._call("list_objects_v2", Prefix=self._prefix(folder), **parameters)
                sizes = {each["Key"]: each["Size"] for each in page.get("Contents", ())}
                yield sizes, [each["Prefix"] for each in page.get("CommonPrefixes", ())]
                if not page.get("IsTruncated"):
                    return
                parameters["ContinuationToken"] = page["NextContinuationToken"]

    @request
    def is_folder(self, key: str) -> bool:
        with suppress(FileNotFoundError):
            return bool(self._first_object(key))
        return False

    @request
    def entries(self, folder: str) -> dict[str, bool]:
        start = len(self._prefix(folder))
        found: dict[str, bool] = {}
        for sizes, prefixes in self._pages(folder, is_shallow=True):
            found |= {name[start:]: False for name in sizes}
            found |= {prefix[start:-1]: True for prefix in prefixes}
        found.pop("", None)  # the marker by which some tools show an empty folder
        return found

    @request
    def sizes(self, folder: str) -> dict[str, int]:
        start = len(self._prefix(""))
        pages = self._pages(folder, is_shallow=False)
        return {name[start:]: size for sizes, _ in pages for name, size in sizes.items()}

    def delete(self, keys: Sequence[str]) -> None:
        for first in range(0, len(keys), _KEYS_PER_DELETE):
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
        self.delete(list(self.sizes(folder)))

    @request
    def can_be_created(self) -> bool:
        try:
            self._first_object("")
        except FileNotFoundError:
            return False
        return True
