"""Progress bars for a terminal or a notebook, and plain lines for a log."""

import html
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

Advance = Callable[[int], None]
# Work that ends sooner shows nothing.
_QUIET_SECONDS = 1.0


class Progress:
    """Shows nothing."""

    @contextmanager
    def stage(self, name: str, total: int) -> Iterator[Advance]:
        yield lambda count: None


class LogProgress(Progress):
    _SECONDS_BETWEEN_LINES = 15

    @contextmanager
    def stage(self, name: str, total: int) -> Iterator[Advance]:
        started = reported = time.monotonic()
        done = 0

        def advance(count: int) -> None:
            nonlocal done, reported
            done, now = done + count, time.monotonic()
            if done == total or now - reported > self._SECONDS_BETWEEN_LINES:
                print(
                    f"{name}: {done}/{total} in {now - started:.1f} s", file=sys.stderr, flush=True
                )
                reported = now

        yield advance


class TerminalProgress(Progress):
    def __init__(self, quiet_seconds: float = _QUIET_SECONDS) -> None:
        self._visible_from = time.monotonic() + quiet_seconds

    @contextmanager
    def stage(self, name: str, total: int) -> Iterator[Advance]:
        from rich import progress
        from rich.console import Console

        bar = progress.Progress(
            progress.TextColumn("{task.description:<14}"),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeElapsedColumn(),
            console=Console(stderr=True),
            redirect_stdout=False,
        )
        task = bar.add_task(name, total=total)

        def advance(count: int) -> None:
            bar.advance(task, count)
            if time.monotonic() >= self._visible_from:
                bar.start()

        try:
            advance(0)
            yield advance
        finally:
            if bar.live.is_started:
                bar.stop()


class NotebookProgress(Progress):
    """One output that is updated in place. It needs no widgets."""

    def __init__(self) -> None:
        self._next_update = time.monotonic() + _QUIET_SECONDS
        self._stages: list[tuple[str, int, int, float]] = []
        self._display: Any = None

    @contextmanager
    def stage(self, name: str, total: int) -> Iterator[Advance]:
        started = time.monotonic()
        self._stages.append((name, 0, total, 0.0))

        def advance(count: int) -> None:
            self._stages[-1] = (
                name,
                self._stages[-1][1] + count,
                total,
                time.monotonic() - started,
            )
            if time.monotonic() >= self._next_update:
                self._show()

        try:
            advance(0)
            yield advance
        finally:
            if self._display:
                self._show()

    def _show(self) -> None:
        from IPython.display import HTML, display

        rows = "".join(
            f"<tr><td>{html.escape(name)}</td>"
            f'<td><progress value="{done}" max="{total}"></progress></td>'
            f"<td>{done}/{total}</td><td>{seconds:.1f} s</td></tr>"
            for name, done, total, seconds in self._stages
        )
        table = HTML(f"<table>{rows}</table>")
        if self._display:
            self._display.update(table)
        else:
            self._display = display(table, display_id=True)
        self._next_update = time.monotonic() + 0.25


def default_progress() -> Progress:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel"):
        return NotebookProgress()
    return TerminalProgress() if sys.stderr and sys.stderr.isatty() else Progress()
