"""What every task checks before it works, and how a job's running tasks are stopped."""

import os
import signal
import socket
import threading
from collections import Counter, deque
from collections.abc import Callable
from typing import Any

from distkde._errors import InputError
from distkde._files.options import Carried
from distkde._files.storage import Storage
from distkde._version import __version__

_running: Counter[str] = Counter()
_stopped: deque[str] = deque(maxlen=1024)
_registry = threading.Lock()
_this_thread = threading.local()


class StoppedError(RuntimeError):
    pass


class Guarded:
    """This wraps a task's function so that it can stop, which Dask cannot make it do."""

    def __init__(self, call: Callable[..., Any], job: str, locked: Storage | None) -> None:
        self.call, self.job, self.locked, self.version = Carried(call), job, locked, __version__

    def __call__(self, *arguments: Any) -> Any:
        if self.version != __version__:  # a worker that joined after the checks at the start
            raise InputError(other_version(socket.gethostname(), __version__, self.version))
        with _registry:
            _running[self.job] += 1
        try:
            _this_thread.job = self.job
            stop_if_asked()
            if self.locked:
                self.locked.require_lock()
            return self.call(*arguments)
        finally:
            _this_thread.job = None
            with _registry:
                _running[self.job] -= 1


def other_version(worker: str, found: str, wanted: str) -> str:
    return f"{worker} has distkde {found}, but the client has {wanted}; install one version on all"


def leave_interrupts_to(client: tuple[str, int]) -> None:
    """Ignore Ctrl-C in a worker of that client, since it reaches their whole process group."""
    is_child = (socket.gethostname(), os.getppid()) == client
    if is_child and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.SIG_IGN)


def stop_if_asked() -> None:
    with _registry:
        is_stopped = getattr(_this_thread, "job", None) in _stopped
    if is_stopped:
        raise StoppedError("the job was stopped")


def stop(job: str) -> int:
    """Ask a job's tasks in this process to stop, and return how many are still running."""
    with _registry:
        if job not in _stopped:
            _stopped.append(job)
        return _running[job] or _running.pop(job, 0)
