"""Writing files beside their targets, and putting them in place only when all are whole."""

import os
import shutil
import stat
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from distkde._errors import InputError, StorageError
from distkde._files.failures import NO_ROOM, naming
from distkde._files.locations import is_url, open_storage
from distkde._files.storage import Storage

# What GDAL and SQLite add to a file's name. Left beside a new file, they would misdescribe it.
_SIDECARS = (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", "-wal", "-shm", "-journal")
_PROBE_BYTES = 2**22


class UnfinishedWriteError(Exception):
    """A library said nothing, but the file does not hold what it was given."""


class Drafts(ExitStack):
    """Files that are written beside their targets. Those not put in place are gone at the exit."""

    def __init__(self) -> None:
        super().__init__()
        self._whole: dict[str, Path] = {}  # Each finished draft is listed by its target.

    @contextmanager
    def writing(self, target: str) -> Iterator[Path]:
        """Give a path at which to write the file or the folder that is to replace `target`."""
        parent = None if is_url(target) else Path(target).parent
        with naming(target):
            folder = self.enter_context(tempfile.TemporaryDirectory("", ".distkde-", parent))
        draft = Path(folder, f"draft{Path(target).suffix.lower()}")
        try:
            yield draft
            for file in _files_in(draft.parent):  # A network disk may report a failure only now.
                with file.open("ab") as opened:
                    os.fsync(opened.fileno())
        except InputError:
            raise
        except Exception as error:
            if code := _lack_of_room(draft.parent):
                raise OSError(
                    code, os.strerror(code), folder if is_url(target) else target
                ) from error
            if isinstance(error, UnfinishedWriteError):
                raise StorageError(f"{target} could not be written: {error}") from error
            if isinstance(error, OSError) and error.errno and not error.filename:
                error.filename = target
            raise
        self._whole[target] = draft

    def put_in_place(self) -> None:
        for target, draft in self._whole.items():
            with naming(target):
                if not is_url(target) and Path(target).exists():
                    for each in draft.parent.iterdir():
                        _copy_permissions(Path(target), each)
                if draft.is_file():
                    _replace_file(target, draft)
                elif is_url(target):
                    _replace_prefix(open_storage(target), draft)
                else:
                    _replace_folder(Path(target), draft)


@contextmanager
def drafted(target: str) -> Iterator[Path]:
    """Give a path to write to. If all goes well, what is there then replaces the target."""
    with Drafts() as drafts:
        with drafts.writing(target) as draft:
            yield draft
        drafts.put_in_place()


def _copy_permissions(old: Path, new: Path) -> None:
    """Let nobody read the new file or folder who could not read the old one."""
    shutil.copystat(old, new)  # This carries an access list too.
    os.utime(new)
    if (group := old.stat().st_gid) != new.stat().st_gid:
        try:
            shutil.chown(new, group=group)
        except PermissionError:
            new.chmod(new.stat().st_mode & ~stat.S_IRWXG)


def _files_in(folder: Path) -> list[Path]:
    return [each for each in folder.rglob("*") if each.is_file()]


def _lack_of_room(folder: Path) -> int | None:
    """Return the system's error number if the largest draft cannot grow. Libraries hide it."""
    largest = max(_files_in(folder), key=lambda each: each.stat().st_size, default=folder / "probe")
    try:
        with largest.open("ab") as file:
            file.write(bytes(_PROBE_BYTES))
    except OSError as error:
        return error.errno if error.errno in NO_ROOM else None
    return None


def _replace_file(target: str, draft: Path) -> None:
    open_storage(target).move_in("", draft)
    for ending in _SIDECARS:
        sidecar, new = open_storage(target + ending), Path(f"{draft}{ending}")
        if new.exists():
            sidecar.move_in("", new)
        elif _exists(sidecar):
            sidecar.delete([""])


def _exists(sidecar: Storage) -> bool:
    try:
        return sidecar.exists("")
    except OSError:  # The name is too long, or this role on S3 could never have written it.
        return False


def _replace_folder(target: Path, draft: Path) -> None:
    earlier = draft.with_name("earlier")
    try:
        if target.exists():
            target.rename(earlier)
        draft.rename(target)
    finally:
        if earlier.exists() and not target.exists():
            earlier.rename(target)


def _replace_prefix(storage: Storage, draft: Path) -> None:
    """Upload a folder. S3 cannot rename, so an old one stays until the new one lies beside it."""
    old, staged = set(storage.sizes("")), f".distkde-{uuid.uuid4().hex}"
    # The root's metadata goes last, so that a part of the group is never taken for it.
    files = sorted(
        _files_in(draft), key=lambda each: (each == draft / "zarr.json", -len(each.parts))
    )
    by_key = {each.relative_to(draft).as_posix(): each for each in files}
    if old:
        for key, file in by_key.items():
            storage.write(f"{staged}/{key}", [file.read_bytes()])
    try:
        storage.delete(sorted(old))
        for key, file in by_key.items():
            storage.move_in(key, file)
    except OSError as error:
        if old:
            raise StorageError(
                f"{error}. The new map is whole at {storage.path(staged)}"
            ) from error
        raise
    storage.delete_folder(staged)
