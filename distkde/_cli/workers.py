"""How the processes of local workers start. This imports nothing heavy."""

import ctypes
import multiprocessing
import os
import platform
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing import forkserver, resource_tracker

METHOD = "forkserver" if sys.platform == "linux" else "spawn"
# By default, glibc hands every freed array back to the system, and faults in the next anew. Each
# setting has its number for `mallopt`, and its bytes.
_MALLOC = {"TRIM_THRESHOLD": (-1, 2**27), "TOP_PAD": (-2, 2**26), "MMAP_THRESHOLD": (-3, 2**25)}
ENVIRONMENT = {
    **{f"MALLOC_{name}_": str(size) for name, (_, size) in _MALLOC.items() if name != "TOP_PAD"},
    **dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"),
}


def keep_freed_memory() -> None:
    """Give this process, which has started already, the allocator's settings."""
    if platform.libc_ver()[0] == "glibc":
        for setting in _MALLOC.values():
            ctypes.CDLL(None).mallopt(*setting)


def start_fork_server() -> None:
    """Start the process that workers are forked from. It does their imports, once for all."""
    os.environ.update(ENVIRONMENT)
    multiprocessing.set_forkserver_preload(["distributed", "distkde._cli.commands"])
    with interrupts_held():
        forkserver.ensure_running()


@contextmanager
def interrupts_held() -> Iterator[None]:
    """Keep Ctrl-C from new processes, so that it reaches only the client, which stops them."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # Starting it later would lift the mask.
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)
