"""Where distkde says what it chose and found, and how it writes quantities."""

import logging
import sys
import warnings

from distkde._errors import DistKDEWarning

log = logging.getLogger("distkde")


def warn(message: str) -> None:
    """Warn at the line of the caller's code that entered distkde."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(
        ("distkde.", "contextlib")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DistKDEWarning, stacklevel=level)


def duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.1f} s"


def size(count: float) -> str:
    for unit, length in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if count >= length:
            return f"{count / length:,.1f} {unit}"
    return f"{count / 1e3:.0f} kB"
