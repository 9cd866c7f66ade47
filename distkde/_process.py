"""Borrowing process-wide state, so that jobs on several threads give it back as it was."""

import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any

_lock = threading.Lock()
_blas_limit, _blas_users = ExitStack(), 0


@contextmanager
def ignoring_warnings(category: type[Warning] = Warning) -> Iterator[None]:
    """Ignore warnings on this thread alone, which `catch_warnings` cannot do."""
    threads = {threading.get_ident()}

    class OnThisThread(type):
        def __subclasscheck__(cls, raised: type) -> bool:
            return threading.get_ident() in threads and issubclass(raised, category)

    entry = ("ignore", None, OnThisThread("Ignored", (Warning,), {}), None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        threads.clear()  # another thread may have copied the filters
        with suppress(ValueError):
            filters.remove(entry)


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, from when the first job enters until the last leaves."""
    global _blas_users
    with _lock:
        if not _blas_users:
            # threadpoolctl lets only the thread that set a limit lift it.
            keeper = _blas_limit.enter_context(ThreadPoolExecutor(1))
            limit = keeper.submit(_thread_pools().limit, limits=1, user_api="blas").result()
            _blas_limit.callback(keeper.submit, limit.restore_original_limits)
        _blas_users += 1
    try:
        yield
    finally:
        with _lock:
            _blas_users -= 1
            if not _blas_users:
                _blas_limit.close()
