"""Paths and URLs, as every worker can use them."""

import os
from typing import Any

from distkde._errors import InputError
from distkde._files.gcs import GoogleStorage
from distkde._files.local import LocalStorage
from distkde._files.options import current_options
from distkde._files.s3 import ObjectStorage
from distkde._files.storage import Storage

_SCHEMES = {"s3": ObjectStorage, "gs": GoogleStorage}


def is_url(location: str) -> bool:
    return "://" in location


def locate(location: Any) -> str:
    """An absolute path with forward slashes, or a URL that is safe to store and to print."""
    if not isinstance(location, str | os.PathLike) or not os.fspath(location):
        raise InputError(
            f"expected a path or a URL, not {type(location).__name__} {location!r:.60}"
        )
    text = str(os.fspath(location)).removeprefix("file://")
    if not is_url(text):
        absolute = os.path.abspath(os.path.expanduser(text))  # noqa: PTH100, PTH111 (keeps links)
        return absolute.replace(os.path.sep, "/")
    scheme, _, rest = text.partition("://")
    if "@" in rest.partition("/")[0] or ("?" in rest and "=" in rest.partition("?")[2]):
        raise InputError(
            f"a {scheme}:// URL must not hold credentials or options; give them as storage_options "
            "(--storage-options), or to the client and the workers in the environment"
        )
    if scheme not in _SCHEMES:
        raise InputError(f"{scheme}:// is not supported; use a path, or an s3:// or gs:// URL")
    _SCHEMES[scheme](text, current_options()).connect()
    return text.rstrip("/")


def open_storage(location: Any) -> Storage:
    """What lies at a location: the key "" is that file itself, and other keys lie under it."""
    root = locate(location)
    if not is_url(root):
        return LocalStorage(root)
    return _SCHEMES[root.partition("://")[0]](root, current_options())


def is_within(path: str, folder: str) -> bool:
    """Whether a path is that folder or lies in it, however the two are spelt."""
    inner, outer = (
        each if is_url(each) else os.path.normcase(os.path.realpath(each)).replace(os.path.sep, "/")
        for each in (path, folder)
    )
    return f"{inner}/".startswith(f"{outer}/")
