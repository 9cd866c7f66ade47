"""Paths and URLs, as every worker can use them."""

import itertools
import os
import re
from collections.abc import Sequence
from typing import Any

from distkde._errors import InputError
from distkde._files.gcs import GoogleStorage
from distkde._files.local import LocalStorage
from distkde._files.options import current_options
from distkde._files.s3 import ObjectStorage
from distkde._files.storage import Storage

_SCHEMES = {"s3": ObjectStorage, "gs": GoogleStorage}
# This matches user@, key:secret@ even if the secret has slashes, and ?option=value.
_WITH_SECRETS = re.compile(r"[^/]*@|[^/]*:.*@|.*\?.*=", re.DOTALL)


def is_url(location: str) -> bool:
    return "://" in location


def locate(location: Any) -> str:
    """Return an absolute path with forward slashes, or a URL that is safe to store and to print."""
    if not isinstance(location, str | os.PathLike) or not os.fspath(location):
        kind = "an empty text" if isinstance(location, str) else type(location).__name__
        raise InputError(f"expected a path or a URL, not {kind}")
    text = str(os.fspath(location)).removeprefix("file://")
    if not is_url(text):
        absolute = os.path.abspath(os.path.expanduser(text))  # noqa: PTH100, PTH111 (keeps links)
        return absolute.replace(os.path.sep, "/")
    scheme, _, rest = text.partition("://")
    if _WITH_SECRETS.match(rest):
        raise InputError(
            f"a {scheme}:// URL must not hold credentials or options; give them as storage_options "
            "(--storage-options), or to the client and the workers in the environment"
        )
    if scheme not in _SCHEMES:
        raise InputError(f"{scheme}:// is not supported; use a path, or an s3:// or gs:// URL")
    _SCHEMES[scheme](text, current_options()).connect()
    return text.rstrip("/")


def open_storage(location: Any) -> Storage:
    """Return what lies at a location. The key "" is that file, and other keys lie under it."""
    root = locate(location)
    if not is_url(root):
        return LocalStorage(root)
    return _SCHEMES[root.partition("://")[0]](root, current_options())


def is_within(path: str, folder: str) -> bool:
    """Return whether a path is that folder or lies in it, however the two are spelt."""
    inner, outer = (
        each if is_url(each) else os.path.normcase(os.path.realpath(each)).replace(os.path.sep, "/")
        for each in (path, folder)
    )
    return f"{inner}/".startswith(f"{outer}/")


def short_names(paths: Sequence[str]) -> list[str]:
    """Return the file names, with only as many of their folders as it takes to tell them apart."""
    for depth in itertools.count(1):
        tails = ["/".join(path.split("/")[-depth:]) for path in paths]
        if len(set(tails)) == len(set(paths)):
            break
    return tails
