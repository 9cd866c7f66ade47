"""A progress bar for each stage."""

import io
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from distkde._process import ignoring_warnings

Advance = Callable[[int], Any]
# Work that ends sooner shows nothing.
_QUIET_SECONDS = 1.0


class Progress:
    """With tqdm's options, its bars. Without, nothing is shown."""

    def __init__(self, quiet_seconds: float = 0, **options: Any) -> None:
        self._visible_from, self._options = time.monotonic() + quiet_seconds, options

    @contextmanager
    def stage(self, name: str, total: int) -> Iterator[Advance]:
        if not self._options:
            yield lambda count: None
            return
        with ignoring_warnings():  # that a notebook without widgets gets text
            from tqdm.auto import tqdm
        delay = max(self._visible_from - time.monotonic(), 0)
        with tqdm(desc=name, total=total, delay=delay, **self._options) as bar:
            yield bar.update


class _Lines(io.TextIOBase):
    """For a log: a line for each state of a bar that has moved."""

    _last = ""

    def write(self, text: str) -> int:
        if (line := text.strip()) and line != self._last and ": 0/" not in line:
            print(line, file=sys.stderr, flush=True)
            self._last = line
        return len(text)


def _bar_options() -> dict[str, Any]:
    """On a terminal that reports no size, tqdm would draw nothing."""
    with suppress(OSError, ValueError, AttributeError):
        if not all(os.get_terminal_size(sys.stderr.fileno())):
            return {"unit": "task", "ncols": 80, "nrows": 24}
    return {"unit": "task"}


def command_progress() -> Progress:
    if sys.stderr.isatty():
        return Progress(**_bar_options())
    layout = "{desc}: {n}/{total} in {elapsed_s:.1f} s"
    return Progress(file=_Lines(), bar_format=layout, mininterval=15, maxinterval=60)


def default_progress() -> Progress:
    """Bars in a notebook or a terminal, and none in a script's log."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    is_watched = hasattr(shell, "kernel") or (sys.stderr and sys.stderr.isatty())
    return Progress(_QUIET_SECONDS, **_bar_options()) if is_watched else Progress()
