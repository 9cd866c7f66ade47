"""Taking a store for one job."""

from collections.abc import Iterator
from contextlib import contextmanager

from distkde._files.storage import Storage
from distkde._job import costs
from distkde._job.spec import JobSpec
from distkde._job.stored.workspace import StoreWorkspace
from distkde._runtime.executor import Executor
from distkde._runtime.scratch import scratch_storage
from distkde._store import lifecycle
from distkde._store.lock import hold_lock
from distkde._store.manifest import STAGED


@contextmanager
def open_store(
    spec: JobSpec, output: Storage | None, executor: Executor
) -> Iterator[StoreWorkspace]:
    """Hold the lock on a store that every worker can see, until no task of ours is running."""
    storage = output or scratch_storage(
        executor.client, costs.peak_disk_bytes(spec, spec.may_stream)
    )
    lifecycle.require_ours_or_empty(storage)
    is_new = not storage.is_folder("")
    paths = [each.path for each in spec.inputs + spec.queries if each.path]
    try:
        with hold_lock(storage) as executor.lock:
            try:
                executor.check_access(paths + ([spec.source[0].root] if spec.source else []))
                yield StoreWorkspace(spec, executor, storage, is_scratch=not output)
            finally:
                executor.stop_tasks()
                if executor.lock.is_visible():
                    storage.delete_folder(STAGED)
    finally:
        executor.lock = None
        lifecycle.remove_empty_folders(storage, is_new and bool(output))
