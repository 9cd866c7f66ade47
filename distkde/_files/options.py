"""The options for the file system of a URL, such as credentials. They are never stored or shown.

They hold for one call, and travel with its tasks.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from distkde._errors import InputError


class StorageOptions(dict[str, Any]):
    def __repr__(self) -> str:
        return "<storage options>"


class Url(str):
    """Where a result lies, with what it takes to open it again."""

    options: StorageOptions


_current: ContextVar[StorageOptions] = ContextVar("storage_options")


def current_options() -> StorageOptions:
    return _current.get(StorageOptions())


@contextmanager
def using(options: Any) -> Iterator[None]:
    """With None, those in force stay."""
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
