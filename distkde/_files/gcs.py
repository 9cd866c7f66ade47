"""Storage on Google Cloud. gcsfs moves the bytes, and as on S3 the listings are our own."""

import functools
import json
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from distkde._errors import InputError
from distkde._files.local import LocalStorage
from distkde._files.s3 import CONCURRENT_DELETES, About, ObjectStorage, Page, request
from distkde._files.storage import Storage

_UNPACKED_COPIES = 256  # A process keeps so many, which is more than it has threads.


class GoogleStorage(ObjectStorage):
    service = "Google Cloud Storage"

    def connect(self, **more: Any) -> Any:
        try:
            from distkde._files.gcs_session import Session
        except ImportError:
            raise InputError("gs:// needs the gcs extra: install distkde[gcs], or gcsfs") from None
        return Session(**self.options | more | {"use_listings_cache": False})

    def _object(self, method: str, key: str, **parameters: Any) -> Any:
        place = "b/{}/o/{}", self._bucket, self._name(key)
        return self.connect().call(method, *place, json_out=method == "GET", **parameters)

    def _head(self, key: str) -> About:
        return _about(self._object("GET", key))

    def seekable(self) -> Storage:
        found = self._about("")
        if not (found and found.is_packed):
            return self
        return LocalStorage(f"{_unpacked(self, found.version).name}/object")

    def _put_if(self, key: str, data: bytes, version: str | None) -> str:
        files, boundary = self.connect(), uuid.uuid4().hex
        opening = (
            f"--{boundary}\nContent-Type: application/json; charset=UTF-8\n\n"
            f"{json.dumps({'name': self._name(key)})}\n"
            f"--{boundary}\nContent-Type: application/octet-stream\n\n"
        )
        answer = files.call(
            "POST",
            files.base.replace("/storage/v1/", f"/upload/storage/v1/b/{self._bucket}/o"),
            uploadType="multipart",
            ifGenerationMatch=version or "0",
            headers={"Content-Type": f'multipart/related; boundary="{boundary}"'},
            data=b"".join([opening.encode(), data, f"\n--{boundary}--".encode()]),
            json_out=True,
        )
        return str(answer["generation"])

    def _delete_if(self, key: str, version: str) -> None:
        self._object("DELETE", key, ifGenerationMatch=version)

    def _pages(self, prefix: str, is_shallow: bool, length: int = 1000) -> Iterator[Page]:
        asked = {"prefix": prefix, "maxResults": length} | (
            {"delimiter": "/"} if is_shallow else {}
        )
        while True:
            page = self.connect().call("GET", "b/{}/o", self._bucket, json_out=True, **asked)
            found = {each["name"]: _about(each) for each in page.get("items", ())}
            yield found, page.get("prefixes", [])
            if not page.get("nextPageToken"):
                return
            asked["pageToken"] = page["nextPageToken"]

    def _delete_together(self, keys: Sequence[str]) -> None:
        with ThreadPoolExecutor(CONCURRENT_DELETES) as pool:
            list(pool.map(self._delete, keys))

    @request
    def _delete(self, key: str) -> None:
        with suppress(FileNotFoundError):
            self._object("DELETE", key)


@functools.lru_cache(_UNPACKED_COPIES)
def _unpacked(storage: GoogleStorage, _version: str) -> TemporaryDirectory[str]:
    """Return a folder with the content of an object that is stored with the encoding gzip.

    Such an object lists its packed size, and is sent whole whatever range is asked for.
    """
    folder = TemporaryDirectory(prefix="distkde-")
    Path(folder.name, "object").write_bytes(storage.read("").data)
    return folder


def _about(resource: dict[str, Any]) -> About:
    is_packed = resource.get("contentEncoding") == "gzip"
    return About(int(resource["size"]), str(resource.get("generation")), is_packed)
