"""Checking where a file goes, and putting it there whole."""

import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from distkde._errors import InputError
from distkde._files.locations import is_url, open_storage
from distkde._io.readers.fingerprints import file_fingerprint
from distkde._store.manifest import Source


def check_target(target: str, sources: Sequence[Source], overwrite: bool) -> None:
    place = open_storage(target)
    if not is_url(target) and not Path(target).parent.is_dir():
        raise InputError(f"the folder {Path(target).parent} does not exist")
    if not place.exists(""):
        if place.is_folder(""):
            raise InputError(f"{target} is a folder")
        return
    is_named = Path(target).resolve() in {Path(source.name).resolve() for source in sources}
    if is_named or file_fingerprint(target) in {source.content for source in sources}:
        raise InputError(
            f"{target} is an input of this result, and is never overwritten; choose another name"
        )
    require_leave(target, overwrite)


def require_leave(target: str, overwrite: bool) -> None:
    if not overwrite:
        raise InputError(f"{target} already exists; use --overwrite (overwrite=True) to replace it")


def free_bytes(target: str) -> int:
    """Where its draft is written."""
    return shutil.disk_usage(tempfile.gettempdir() if is_url(target) else Path(target).parent).free


@contextmanager
def drafted(target: str) -> Iterator[Path]:
    """A path to write to. If all goes well, what is there then replaces the target."""
    with tempfile.TemporaryDirectory(
        prefix=".distkde-", dir=None if is_url(target) else Path(target).parent
    ) as folder:
        yield (draft := Path(folder, f"draft{Path(target).suffix.lower()}"))
        storage = open_storage(target)
        if draft.is_file():
            storage.move_in("", draft)
        elif is_url(target):
            storage.delete_folder("")
            # The root's metadata goes last, so that a part of the group is never taken for it.
            files = (each for each in draft.rglob("*") if each.is_file())
            for file in sorted(files, key=lambda each: -len(each.parts)):
                storage.move_in(file.relative_to(draft).as_posix(), file)
        else:
            if Path(target).exists():
                Path(target).rename(Path(folder, "earlier"))
            draft.rename(target)
