"""Room for what a job or a model needs for a while, where all who work on it can see it."""

import asyncio
import tempfile
import threading
import uuid
import weakref
from contextlib import suppress
from dataclasses import replace
from typing import Any

import dask

from distkde._files.local import LocalStorage
from distkde._files.locations import open_storage
from distkde._files.storage import Storage
from distkde._runtime.client import unseen
from distkde._runtime.in_memory import ClusterMemory

# Less is not worth the many requests that a bucket takes.
_SMALL_BYTES = 64e6


def scratch_storage(client: Any = None, needed_bytes: float = 0) -> Storage:
    """Return temporary storage, which is emptied once nothing in this process refers to it."""
    shared = dask.config.get("distkde.scratch", None)
    if client and shared and needed_bytes > _SMALL_BYTES:
        return _for_now(open_storage(f"{str(shared).rstrip('/')}/distkde-{uuid.uuid4().hex}"))
    folder = tempfile.mkdtemp(prefix="distkde-", dir=dask.config.get("temporary-directory", None))
    local = _for_now(LocalStorage(folder))
    if not client or client.asynchronous:
        return local
    # Of workers that have yet to join, nothing is known.
    is_unknown = needed_bytes <= _SMALL_BYTES and not client.nthreads()
    is_private = is_unknown or unseen(client, [folder])
    return _for_now(ClusterMemory.create(client)) if is_private else local


def _for_now(storage: Storage) -> Storage:
    weakref.finalize(storage, _discard, replace(storage))
    return storage


def _discard(storage: Storage) -> None:
    """Empty the storage, on another thread if this one runs the event loop that it waits for."""
    if not isinstance(storage, LocalStorage):
        with suppress(RuntimeError):
            asyncio.get_running_loop()
            threading.Thread(target=_discard, args=(storage,)).start()
            return
    with suppress(Exception):  # nobody is left to tell
        storage.delete_folder("")
