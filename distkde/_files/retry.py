"""Trying again when storage fails."""

import errno
import functools
import random
import time
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from distkde._errors import StorageError
from distkde._files.failures import NO_ROOM

_P = ParamSpec("_P")
_R = TypeVar("_R")

_ATTEMPTS = 6
_FIRST_PAUSE = 0.1
_LASTING = {*NO_ROOM, errno.EROFS, errno.ENAMETOOLONG}
_LASTING_KINDS = (FileNotFoundError, FileExistsError, NotADirectoryError, IsADirectoryError)
_NETWORK_LIBRARIES = ("botocore", "aiobotocore", "aiohttp", "gcsfs", "google.auth", "requests")


def is_storage_failure(error: BaseException) -> bool:
    """Return whether a disk or a service failed. A decoder's OSError has no error number."""
    if isinstance(error, StorageError | PermissionError | ConnectionError | TimeoutError):
        return True
    causes = (error, error.__cause__)
    if any(type(each).__module__.startswith(_NETWORK_LIBRARIES) for each in causes):
        return True
    return isinstance(error, OSError) and error.errno is not None


def _may_pass(error: Exception) -> bool:
    if isinstance(error, _LASTING_KINDS) or getattr(error, "errno", None) in _LASTING:
        return False
    if isinstance(error, PermissionError):
        return error.errno is None  # S3 answers so to an expired token, which may be renewed.
    return is_storage_failure(error)


def retried(action: Callable[_P, _R]) -> Callable[_P, _R]:
    @functools.wraps(action)
    def attempt(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        for failures in range(_ATTEMPTS - 1):
            try:
                return action(*args, **kwargs)
            except Exception as error:
                if not _may_pass(error):
                    raise
                time.sleep(_FIRST_PAUSE * 2**failures * random.uniform(0.5, 1))
        return action(*args, **kwargs)

    return attempt
