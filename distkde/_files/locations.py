"""Paths and URLs, as every worker can use them."""

import os
from pathlib import Path
from typing import Any

import fsspec

from distkde._errors import InputError


def is_url(location: str) -> bool:
    return "://" in location


def locate(location: Any) -> str:
    """An absolute path, or a URL that is safe to store and to print."""
    if not isinstance(location, str | os.PathLike) or not os.fspath(location):
        raise InputError(
            f"expected a path or a URL, not {type(location).__name__} {location!r:.60}"
        )
    text = str(os.fspath(location)).removeprefix("file://")
    if not is_url(text):
        return os.path.abspath(Path(text).expanduser())  # noqa: PTH100 (keeps symbolic links)
    scheme, _, rest = text.partition("://")
    if "@" in rest.partition("/")[0] or ("?" in rest and "=" in rest.partition("?")[2]):
        raise InputError(
            f"a {scheme}:// URL must not hold credentials or options; give them to the client and "
            "the workers in the environment or an AWS profile"
        )
    filesystem(text)
    return text.rstrip("/")


def filesystem(location: str) -> fsspec.AbstractFileSystem:
    if not is_url(location):
        return fsspec.filesystem("file")
    scheme = location.partition("://")[0]
    if scheme != "s3":
        raise InputError(f"{scheme}:// is not supported; use a path or an s3:// URL")
    try:
        # With cached listings, objects that others wrote since would look absent.
        return fsspec.filesystem(scheme, use_listings_cache=False)
    except ImportError:
        raise InputError("s3:// needs the s3 extra: install distkde[s3], or s3fs") from None
