"""The options for the file system of a URL, such as credentials. They are never stored or shown.

They hold for one call, and travel with its tasks.
"""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from traceback import walk_stack
from typing import Any

from distkde._errors import InputError


class StorageOptions(dict[str, Any]):
    def __repr__(self) -> str:
        return "<storage options>"

    def __reduce__(self) -> tuple[Any, ...]:
        """Keep the options only in the pickles that Dask makes to send a task.

        A lazy result holds them in its graph, and a user's own pickle of it must not.
        """
        modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(sys._getframe(1)))
        pickler = next((each for each in modules if not each.startswith("cloudpickle")), "")
        is_sent = pickler.startswith(("dask.", "distributed.")) or pickler == "copy"
        return StorageOptions, (dict(self) if is_sent else {},)


class Url(str):
    """Where a result lies, with what it takes to open it again."""

    options: StorageOptions


_current: ContextVar[StorageOptions] = ContextVar("storage_options")


def current_options() -> StorageOptions:
    return _current.get(StorageOptions())


@contextmanager
def using(options: Any) -> Iterator[None]:
    """Put these options in force for a block. With None, the present ones stay."""
    if options is not None and not (
        isinstance(options, Mapping) and all(isinstance(name, str) for name in options)
    ):
        raise InputError(
            f"storage_options must be a dict of options by name, not {type(options).__name__}"
        )
    token = _current.set(current_options() if options is None else StorageOptions(options))
    try:
        yield
    finally:
        _current.reset(token)


class Carried:
    """A function that runs, in any thread or process, with the options that are in force now."""

    def __init__(self, call: Callable[..., Any]) -> None:
        self.call, self.options = call, current_options()

    def __call__(self, *arguments: Any) -> Any:
        with using(self.options):
            return self.call(*arguments)
