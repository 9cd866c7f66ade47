"""Local workers are forked from a copy of this process, so that none repeats its imports.

multiprocessing's own fork server would be a new interpreter, and import everything once more.
Forking a worker directly is unsafe, since by then the scheduler's threads run.
"""

import ctypes
import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing import forkserver, resource_tracker, util

import dask

# By default, workers hand every freed array back to the system, and fault in the next anew.
# Each entry is glibc's variable, its number for mallopt, and the bytes.
ALLOCATOR = (("MALLOC_TRIM_THRESHOLD_", -1, 2**27), ("MALLOC_MMAP_THRESHOLD_", -3, 2**25))


@contextmanager
def forked_workers() -> Iterator[None]:
    """Enter before any input is opened: readers start threads, which a copy would wait for."""
    server = _start() if sys.platform == "linux" else None
    if server is None:
        yield
        return
    try:
        with dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}):
            yield
    finally:
        with suppress(ChildProcessError):  # it has died, and multiprocessing has replaced it
            if not os.waitpid(server, os.WNOHANG)[0]:
                os.kill(server, signal.SIGKILL)
                os.waitpid(server, 0)


def _start() -> int | None:
    import distributed  # noqa: F401
    from numba.core.registry import cpu_target

    cpu_target.target_context.refresh()  # as the first kernel of each worker would
    if threading.active_count() > 1:
        return None
    resource_tracker.ensure_running()
    servers, spawn = [], util.spawnv_passfds

    def fork(_python: object, words: Sequence[str], passed: Sequence[int]) -> int:
        servers.append(os.fork() or _serve(words, passed))
        return servers[0]

    gc.freeze()  # or a collection in a worker would copy every page
    util.spawnv_passfds = fork  # type: ignore[assignment]
    try:
        with suppress(OSError):  # a temporary folder in which no socket can be made
            forkserver.ensure_running()
    finally:
        util.spawnv_passfds = spawn
    return next(iter(servers), None)


def _serve(words: Sequence[str], passed: Sequence[int]) -> int:
    """Do what a new interpreter would with those words, and with only those files open."""
    try:
        from threadpoolctl import threadpool_limits

        # Ctrl-C reaches only the client, which stops its workers in order.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        null, kept = os.open(os.devnull, os.O_RDWR), {1, 2, *passed, resource_tracker.getfd()}
        for each in set(map(int, os.listdir("/proc/self/fd"))) - kept:  # noqa: PTH208
            os.dup2(null, each)  # not closed, since an object may still own the number
        threadpool_limits(1)
        if set_option := getattr(ctypes.CDLL(None), "mallopt", None):
            for _, option, size in ALLOCATOR:
                set_option(option, size)
        code, *sys.argv[1:] = words[words.index("-c") + 1 :]
        exec(code, {})
    finally:
        os._exit(0)
