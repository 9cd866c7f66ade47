"""How far a job has come: one bar for a person, or a line for each step in a log."""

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
_SECONDS_BETWEEN_LINES = 15
# The steps that a user knows, each with the beginnings of the names of its stages.
_STEPS = {
    "Reading": ("fingerprint", "read"),
    "Indexing": ("partition", "bins"),
    "Choosing the smoothing": ("tune", "bricks", "volumes", "check"),
    "Finding the edge": ("rim", "landmarks"),
    "Estimating": ("estimate", "field", "balance"),
    "Tracing the outlines": ("outline",),
    "Writing": ("write", "export"),
}
# The share of a usual job's time that has passed when a stage ends. Other stages are short.
_DONE_AFTER = {
    "read": 0.06,
    "partition": 0.13,
    "index": 0.2,
    "bins": 0.3,
    "bricks": 0.3,
    "volumes": 0.45,
    "check": 0.6,
    "survey": 0.65,
    "balance": 0.8,
    "estimate": 0.9,
    "raster": 0.95,
    "write-results": 1.0,
}


class Progress:
    """It shows nothing."""

    @contextmanager
    def job(self, last_stage: str | None = None) -> Iterator[None]:
        """A job within a job is part of it."""
        yield

    @contextmanager
    def stage(self, name: str, total: int) -> Iterator[Advance]:
        yield lambda count: None


class _Lines(Progress):
    """It names each step as that first begins, and says how far a long stage has come."""

    def __init__(self) -> None:
        self._begun = {""}

    @contextmanager
    def stage(self, name: str, total: int) -> Iterator[Advance]:
        done, shown = 0, time.monotonic()
        step = next((step for step, stages in _STEPS.items() if name.startswith(stages)), "")
        if step not in self._begun:
            self._begun.add(step)
            print(step, file=sys.stderr, flush=True)

        def advance(count: int) -> None:
            nonlocal done, shown
            done += count
            if time.monotonic() - shown > _SECONDS_BETWEEN_LINES:
                shown = time.monotonic()
                print(f"  {name}: {done} of {total} tasks", file=sys.stderr, flush=True)

        yield advance


class _Bar(Progress):
    """The time left is the stage's, at its pace so far, and that of later ones in proportion."""

    def __init__(self, quiet_seconds: float = 0) -> None:
        self._quiet_seconds, self._is_open = quiet_seconds, False
        self._bar: Any = None

    @contextmanager
    def job(self, last_stage: str | None = None) -> Iterator[None]:
        if self._is_open:
            yield
            return
        self._is_open, self._started = True, time.monotonic()
        self._passed, self._last = 0.0, _DONE_AFTER.get(last_stage or "", 0.0)
        try:
            yield
            if self._bar is not None:
                self._show("done", 1.0, 0)
        finally:
            if self._bar is not None:
                self._bar.close()
            self._is_open, self._bar = False, None

    @contextmanager
    def stage(self, name: str, total: int) -> Iterator[Advance]:
        done, started = 0, time.monotonic()

        def advance(count: int) -> None:
            nonlocal done
            done, now = done + count, time.monotonic()
            if (elapsed := now - self._started) <= self._quiet_seconds:
                return
            left = (now - started) * (total - done) / done
            left += (elapsed + left) * max(self._last / self._passed - 1, 0)
            self._show(name, min(elapsed / (elapsed + left), 0.99), left)

        with self.job():
            self._passed = max(self._passed, _DONE_AFTER.get(name, _DONE_AFTER["read"]))
            if self._bar is not None:
                self._bar.set_description_str(f"{name}:")
            yield advance

    def _show(self, name: str, share: float, left: float) -> None:
        if self._bar is None:
            with ignoring_warnings():  # that a notebook without widgets gets text
                from tqdm.auto import tqdm
            layout = "{desc:<16} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
            self._bar = tqdm(desc=f"{name}:", total=1.0, bar_format=layout, miniters=0, **_size())
            self._bar.start_t -= time.monotonic() - self._started
        bar = self._bar
        bar.set_description_str(f"{name}:", refresh=False)
        bar.set_postfix_str(f"about {bar.format_interval(left + 1)} left" * (share < 1), False)
        bar.update(max(share - bar.n, 0))


def _size() -> dict[str, Any]:
    """Return a size for the bar if the terminal reports none, since tqdm would draw nothing."""
    with suppress(OSError, ValueError, AttributeError):
        if not all(os.get_terminal_size(sys.stderr.fileno())):
            return {"ncols": 80, "nrows": 24}
    return {}


def command_progress() -> Progress:
    return _Bar() if sys.stderr.isatty() else _Lines()


def default_progress() -> Progress:
    """Return a bar for a notebook or a terminal, and nothing visible for a script's log."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    is_watched = hasattr(shell, "kernel") or (sys.stderr and sys.stderr.isatty())
    return _Bar(_QUIET_SECONDS) if is_watched else Progress()
