"""Naming the place and the cause when a write fails."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def naming(path: str) -> Iterator[None]:
    """Give this path to the system's errors, which have none or that of a temporary file."""
    try:
        yield
    except OSError as error:
        if error.errno is not None:
            error.filename = path
            del error.filename2
        raise
