"""The entry point: messages on stderr, and the exit status."""

import atexit
import gc
import logging
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from distkde._cli.arguments import build_parser
from distkde._errors import DistKDEWarning, InputError
from distkde._files.failures import NO_ROOM
from distkde._files.options import using
from distkde._log import log

DONE, FAILED, BAD_INPUT = 0, 1, 2


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    # Collecting the libraries' objects at exit takes a second, and frees nothing that matters.
    atexit.register(gc.freeze)
    resumes = arguments.command in ("run", "append")
    advice = " Finished work is kept: run the same command again to resume." if resumes else ""
    try:
        with _termination_as_interrupt(), ExitStack() as stack:
            with _without_collecting():
                from distkde._cli import commands, fork_server

            if getattr(arguments, "workers", None):
                stack.enter_context(fork_server.forked_workers())
            stack.enter_context(_messages_on_stderr())
            stack.enter_context(using(getattr(arguments, "storage_options", None)))
            return getattr(commands, arguments.command)(arguments) or DONE
    except InputError as error:
        return _fail(f"error: {error}", BAD_INPUT)
    except KeyboardInterrupt:
        return _fail(f"interrupted.{advice}", FAILED)
    except Exception as error:
        if os.environ.get("DISTKDE_TRACEBACK"):
            raise
        return _fail(f"failed: {_explain(error)}{advice}", FAILED)


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Imports make many objects and no garbage, which the collector would search for in vain."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()


def _fail(message: str, status: int) -> int:
    print(f"distkde: {message}", file=sys.stderr)
    return status


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.errno in NO_ROOM:
        where = f" at {error.filename}" if error.filename else ""
        return (
            f"the disk is full{where}, or a quota or size limit is reached ({error.strerror}). "
            "Make space."
        )
    if type(error).__name__ == "KilledWorker":
        return "workers kept dying on one task, most likely out of memory. Raise --memory-limit."
    if isinstance(error, OSError):
        return f"{str(error).rstrip('.')}."
    return f"{type(error).__name__}: {error} (DISTKDE_TRACEBACK=1 shows where)."


def _write_line(text: str) -> None:
    """Above any progress bar."""
    if "tqdm" in sys.modules:
        sys.modules["tqdm"].tqdm.write(text, sys.stderr)
    else:
        print(text, file=sys.stderr, flush=True)


class _LineHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _write_line(self.format(record))


@contextmanager
def _messages_on_stderr() -> Iterator[None]:
    def show(message: Any, *_: Any, **__: Any) -> None:
        _write_line(f"warning: {message}")

    handler, level = _LineHandler(), log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", DistKDEWarning)
            warnings.showwarning = show
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """Batch systems send SIGTERM before they kill."""
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
