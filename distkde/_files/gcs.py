"""Storage on Google Cloud. gcsfs moves the bytes, and as on S3 the listings are our own."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from distkde._errors import InputError
from distkde._files.s3 import ObjectStorage, request

_CONCURRENT_DELETES = 16


class GoogleStorage(ObjectStorage):
    service = "Google Cloud Storage"

    def connect(self) -> Any:
        try:
            from gcsfs.core import GCSFileSystem
        except ImportError:
            raise InputError("gs:// needs the gcs extra: install distkde[gcs], or gcsfs") from None
        return GCSFileSystem(**{**self.options, "use_listings_cache": False})

    def _object(self, method: str, key: str) -> Any:
        return self.connect().call(
            method, "b/{}/o/{}", self._bucket, self._name(key), json_out=method == "GET"
        )

    @request
    def size(self, key: str) -> int | None:
        with suppress(FileNotFoundError):
            return int(self._object("GET", key)["size"]) if self._name(key) else None
        return None

    def _listed_size(self, key: str) -> int | None:
        return self.size(key)

    def _list(self, folder: str, **parameters: Any) -> dict[str, Any]:
        prefix = self._prefix(folder)
        return self.connect().call(
            "GET", "b/{}/o", self._bucket, json_out=True, prefix=prefix, **parameters
        )

    def _first_object(self, folder: str) -> list[Any]:
        return self._list(folder, maxResults=1).get("items", [])

    def _pages(self, folder: str, is_shallow: bool) -> Iterator[tuple[dict[str, int], list[str]]]:
        parameters = {"delimiter": "/"} if is_shallow else {}
        with suppress(FileNotFoundError):  # no such bucket
            while True:
                page = self._list(folder, **parameters)
                sizes = {each["name"]: int(each["size"]) for each in page.get("items", ())}
                yield sizes, page.get("prefixes", [])
                if "nextPageToken" not in page:
                    return
                parameters["pageToken"] = page["nextPageToken"]

    def _delete_together(self, keys: Sequence[str]) -> None:
        with ThreadPoolExecutor(_CONCURRENT_DELETES) as pool:
            list(pool.map(self._delete, keys))

    @request
    def _delete(self, key: str) -> None:
        with suppress(FileNotFoundError):
            self._object("DELETE", key)
