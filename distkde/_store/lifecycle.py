"""The moves of a store between its states. A kill between any two lines leaves it resumable."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from distkde._errors import InputError
from distkde._files.storage import Storage
from distkde._store import publishing
from distkde._store.manifest import (
    CELLS,
    FORMAT_VERSION,
    INDEX,
    MANIFEST,
    PRIVATE,
    WORK,
    Manifest,
    Snapshot,
    StoredSpec,
    check_version,
    is_store,
)
from distkde._variables import known_names


def require_ours_or_empty(storage: Storage) -> None:
    if is_store(storage):
        check_version(storage)
    elif storage.exists("") or storage.names("") not in ([], [PRIVATE]):
        raise InputError(
            f"{storage.root} exists and is not a distkde store, so it is never replaced, even with "
            "--overwrite. Choose another output."
        )
    elif not storage.can_be_created():
        raise InputError(
            f"{storage.root} cannot be created: its bucket does not exist, or its folder is not "
            "writable"
        )


def remove_empty_folders(storage: Storage, root_too: bool) -> None:
    for folder in (INDEX, WORK, CELLS, PRIVATE):
        storage.tidy(folder)
    if root_too:
        storage.tidy("")


def begin(storage: Storage, manifest: Manifest) -> None:
    """Record the job under way. An earlier result stays as it is."""
    if not manifest.result:
        publishing.mark_incomplete(storage, sorted(known_names()))
    manifest.save(storage)


def drop_other_work(storage: Storage, scopes: Sequence[str]) -> None:
    for name in storage.names(WORK):
        if name not in scopes and "." not in name:
            storage.delete_folder(f"{WORK}/{name}")


def commit(
    storage: Storage, old: Snapshot | None, new: Snapshot, pending: StoredSpec | None = None
) -> Snapshot:
    """Publish the new result and return it. It takes over when the manifest is saved."""
    new = replace(
        new,
        dropped=[name for name in old.names if name not in new.names] if old else [],
        user_attributes=publishing.user_attributes(storage, old) if old else {},
        format_version=FORMAT_VERSION,
        lacks=[],
        has_unchecked_labels=False,
    )
    Manifest(new, pending).save(storage)
    _show(storage, new, pending)
    return new


def finish_commit(storage: Storage, result: Snapshot, pending: StoredSpec | None) -> Snapshot:
    """Do what a killed commit left undone, and replace lost metadata."""
    added = publishing.user_attributes(storage, result)
    is_recorded, result = added == result.user_attributes, replace(result, user_attributes=added)
    if not is_recorded and publishing.unpublished(storage, result):
        return commit(storage, result, result, pending)
    _show(storage, result, pending)
    return result


def _show(storage: Storage, result: Snapshot, pending: StoredSpec | None) -> None:
    publishing.publish(storage, result)
    if not pending:  # else the spare slot holds its chunks
        publishing.retire_other_chunks(storage, result)
        _keep_only(storage, CELLS, {each.rpartition("/")[2] for each in result.cells_folders})
        _keep_only(storage, INDEX, {segment.id for segment in result.all_segments})
        storage.delete_folder(WORK)
        kept = [f"{parent}/{name}" for parent in (INDEX, CELLS) for name in storage.names(parent)]
        for folder in ("", PRIVATE, *kept):
            storage.delete_partials(folder)


def _keep_only(storage: Storage, folder: str, names: set[str]) -> None:
    for name in set(storage.names(folder)) - names:
        # The marker first, so that half a segment is never taken for a whole one.
        storage.delete([f"{folder}/{name}/{marker}.json" for marker in ("layer", "cells")])
        storage.delete_folder(f"{folder}/{name}")


@contextmanager
def undone_on_bad_input(storage: Storage, stop_tasks: Callable[[], None]) -> Iterator[None]:
    """Restore the store if the job is refused. Any other failure leaves work to resume."""
    before = {folder: set(storage.names(folder)) for folder in (INDEX, CELLS, WORK)}
    # As bytes, so that a refused job does not migrate the store either.
    manifest = storage.read(MANIFEST) if storage.exists(MANIFEST) else None
    try:
        yield
    except InputError:
        stop_tasks()
        for folder, names in before.items():
            _keep_only(storage, folder, names)
        if manifest is not None:
            storage.write(MANIFEST, [manifest], durable=True)
        elif not before[INDEX]:
            storage.delete([MANIFEST, "zarr.json", f"{PRIVATE}/zarr.json"])
        raise
