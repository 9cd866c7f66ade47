"""What the public calls share: the types of their arguments, and what is done around their work."""

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypeVar, cast

from distkde._files.options import using

Location = str | os.PathLike[str]
Columns = str | Sequence[str | int] | None
Lengths = float | Sequence[float | None] | Mapping[str, Any] | None
Scale = Lengths | Literal["auto", "std", "covariance", "warp"]
Bounds = Sequence[Any] | Mapping[str, Any] | None
Returns = Literal["first", "last"] | None

_Function = TypeVar("_Function", bound=Callable[..., Any])


def public_call(function: _Function) -> _Function:
    """Wrap a function so that it uses its `storage_options`, and an interrupt's error is short."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        options = keywords.get("storage_options")
        try:
            with using(_options_of(*arguments[:1]) if options is None else options):
                return function(*arguments, **keywords)
        except KeyboardInterrupt:
            pass
        resumes = keywords.get("store") is not None or function.__name__ == "append"
        advice = "; finished work is kept, and the same call resumes it" if resumes else ""
        raise KeyboardInterrupt(f"distkde.{function.__qualname__} was stopped{advice}")

    return cast(_Function, call)


def _options_of(subject: Any = None) -> Any:
    """Return the storage options with which a model or a result was made."""
    if isinstance(encoding := getattr(subject, "encoding", None), dict):
        return getattr(encoding.get("source"), "options", None)
    return vars(subject).get("_storage_options") if hasattr(subject, "__dict__") else None
