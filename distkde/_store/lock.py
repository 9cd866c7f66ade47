"""One writer at a time, with no more from the storage than that listings are current.

A writer leaves a file of its own and then looks for others. A rival on this machine is judged by
its process. One elsewhere is alive if it rewrites its file within the lease. A writer that was
taken for dead may only have stalled, so it changes the store through guarded storage.
"""

import json
import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from distkde._errors import InputError
from distkde._files.storage import PARTIAL, Storage
from distkde._log import log
from distkde._store.manifest import LOCKS, MANIFEST

HEARTBEAT_SECONDS = 2.0
LEASE_SECONDS = 20.0
_held_here: set[str] = set()


@contextmanager
def hold_lock(storage: Storage) -> Iterator[Storage]:
    """Take the lock, and give the storage that is guarded by it."""
    key, stopped = f"{LOCKS}/{uuid.uuid4().hex}", threading.Event()
    with ExitStack() as stack:
        _held_here.add(key)
        stack.callback(_release, storage, key)
        _acquire(storage, key)
        guarded = storage.guarded_by(key, MANIFEST)
        heart = threading.Thread(target=_keep_beating, args=(guarded, key, stopped), daemon=True)
        heart.start()
        stack.callback(heart.join)
        stack.callback(stopped.set)
        try:
            yield guarded
        except Exception:
            with suppress(OSError):  # A lost lock explains whatever else then went wrong.
                guarded.require_lock()
            raise


def _release(storage: Storage, key: str) -> None:
    _held_here.discard(key)
    with suppress(OSError):
        storage.delete([key])
        storage.tidy(key + PARTIAL)
        storage.tidy(LOCKS)


def active_writer(storage: Storage) -> str | None:
    """Return who seems to be writing, as far as can be told without waiting."""
    for key, holder in _holders(storage).items():
        is_running = _is_running(key, holder)
        if is_running or (is_running is None and time.time() - holder["time"] < LEASE_SECONDS):
            return _describe(holder)
    return None


def _describe(holder: dict[str, Any]) -> str:
    return f"process {holder['pid']} on {holder['host']}"


def _machine() -> str:
    """Return an identity that tells apart hosts and containers, even if they share a name."""
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {Path('/proc/self/ns/pid').readlink()}"
    return socket.gethostname()


def _beat(storage: Storage, key: str) -> None:
    holder = {
        "host": socket.gethostname(),
        "machine": _machine(),
        "pid": os.getpid(),
        "started": psutil.Process().create_time(),
        "time": time.time(),
    }
    storage.write(key, [json.dumps(holder).encode()])


def _keep_beating(storage: Storage, key: str, stopped: threading.Event) -> None:
    while not stopped.wait(HEARTBEAT_SECONDS):
        with suppress(Exception):  # the job itself reports storage that fails
            _beat(storage, key)


def _holders(storage: Storage) -> dict[str, dict[str, Any]]:
    holders = {}
    for name in storage.names(LOCKS):
        if not name.endswith(PARTIAL):
            with suppress(FileNotFoundError, ValueError):
                holders[f"{LOCKS}/{name}"] = json.loads(storage.read(f"{LOCKS}/{name}").tobytes())
    return holders


def _is_running(key: str, holder: dict[str, Any]) -> bool | None:
    """Return whether the lock's holder is running, or None if that is on another machine."""
    if holder["machine"] != _machine():
        return None
    if holder["pid"] == os.getpid():
        return key in _held_here
    try:
        process = psutil.Process(holder["pid"])
        is_same = abs(process.create_time() - holder["started"]) < 2
        return is_same and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return None


def _is_beating(storage: Storage, key: str, holder: dict[str, Any]) -> bool:
    log.info(
        "The store is locked by %s; waiting up to %d s to see if that is alive",
        _describe(holder),
        LEASE_SECONDS,
    )
    deadline = time.monotonic() + LEASE_SECONDS
    while time.monotonic() < deadline:
        time.sleep(HEARTBEAT_SECONDS / 4)
        if (now := _holders(storage).get(key)) != holder:
            return now is not None
    return False


def _acquire(storage: Storage, own: str) -> None:
    for _ in range(10):
        for key, holder in _holders(storage).items():
            is_running = _is_running(key, holder)
            if is_running or (is_running is None and _is_beating(storage, key, holder)):
                raise InputError(
                    f"{storage.root} is locked: another writer, {_describe(holder)}, is running. "
                    "Wait for it or stop it, then run again."
                )
            storage.delete([key])
        with suppress(FileNotFoundError):  # a writer that is leaving removed the folder
            _beat(storage, own)
        if list(_holders(storage)) == [own]:
            storage.delete_partials(LOCKS)  # This stops what a deposed writer has under way.
            if list(_holders(storage)) == [own]:  # Its last heartbeat may have come first.
                return
        # Two writers arrived together. Both step back, and one returns first.
        storage.delete([own])
        time.sleep(random.uniform(0.05, 0.5))
    raise InputError(f"{storage.root} is locked: other writers keep starting on it")
