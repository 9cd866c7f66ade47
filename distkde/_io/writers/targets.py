"""Checking where a file goes."""

import shutil
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from distkde._errors import InputError, StorageError
from distkde._files.failures import NO_ROOM
from distkde._files.locations import is_url, open_storage
from distkde._io.readers.fingerprints import file_fingerprint
from distkde._store.manifest import Source


def check_place(target: str) -> None:
    """Refuse a target whose folder or bucket does not exist, or whose name cannot be written."""
    if is_url(target):
        with suppress(StorageError):  # A role may write a key, and yet list nothing.
            if not open_storage(target).can_be_created():
                raise InputError(f"{target} cannot be written: its bucket does not exist")
        return
    path = Path(target)
    if not path.parent.is_dir():
        raise InputError(f"the folder {path.parent} does not exist")
    try:
        with tempfile.TemporaryDirectory(prefix=".distkde-", dir=path.parent) as folder:
            Path(folder, path.name).touch()
    except OSError as error:
        if error.errno in NO_ROOM:
            raise OSError(error.errno, error.strerror, target) from None
        raise InputError(f"{target} cannot be written: {error.strerror}") from None


def check_target(target: str, sources: Sequence[Source], overwrite: bool) -> None:
    """Refuse a target that cannot be written, is one of the `sources`, or exists unasked."""
    check_place(target)
    place = open_storage(target)
    if not place.exists(""):
        if place.is_folder(""):
            raise InputError(f"{target} is a folder")
        return
    is_named = Path(target).resolve() in {Path(source.name).resolve() for source in sources}
    if is_named or (sources and file_fingerprint(target) in {each.content for each in sources}):
        raise InputError(
            f"{target} is an input of this result, and is never overwritten; choose another name"
        )
    require_leave(target, overwrite)


def require_leave(target: str, overwrite: bool) -> None:
    if not overwrite:
        raise InputError(f"{target} already exists; use --overwrite (overwrite=True) to replace it")


def free_bytes(target: str) -> int:
    """Return the room that is free where the target's draft is written."""
    return shutil.disk_usage(tempfile.gettempdir() if is_url(target) else Path(target).parent).free
