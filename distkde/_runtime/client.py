"""Finding the client of a cluster, and what its workers can see."""

import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from distkde._errors import StorageError
from distkde._files.locations import open_storage
from distkde._files.options import Carried


def current_client() -> Any:
    # Without the import there can be no client, and importing takes a while.
    if "distributed" in sys.modules:
        with suppress(ValueError):
            client = sys.modules["distributed"].Client.current()
            # One that failed to connect stays current for as long as its traceback lives.
            return client if client.status == "running" else None
    return None


def is_in_task() -> bool:
    if "distributed" in sys.modules:
        with suppress(ValueError):
            return bool(sys.modules["distributed"].get_worker())
    return False


def unseen(client: Any, paths: Sequence[str]) -> tuple[str, str] | None:
    """Return a worker and one of the paths that it cannot see, if there is any."""
    if client.asynchronous:  # it cannot be waited for
        return None
    for worker, answer in client.run(Carried(_first_unseen), paths, on_error="return").items():
        if isinstance(answer, StorageError):
            raise StorageError(f"on worker {worker}, {answer}")
        if isinstance(answer, str):
            return worker, answer
    return None


def _first_unseen(paths: Sequence[str]) -> str | None:
    for path in paths:
        try:
            if not (open_storage(path).exists("") or open_storage(path).is_folder("")):
                return path
        except StorageError:
            raise
        except Exception as error:
            return f"{path} ({error})"
    return None
