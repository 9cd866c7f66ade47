"""The entry point: messages on stderr, and the exit status."""

import atexit
import gc
import logging
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from distkde._cli import workers
from distkde._cli.arguments import build_parser
from distkde._errors import DistKDEWarning, InputError
from distkde._files.failures import NO_ROOM
from distkde._files.options import using
from distkde._log import log

DONE, FAILED, BAD_INPUT = 0, 1, 2
# Imports make a million objects and no garbage, which Python would search every 700.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    if arguments.command == "demo" and not (arguments.scheduler or arguments.scheduler_file):
        arguments.workers = arguments.workers or 2
    # Collecting the libraries' objects at exit takes a second, and frees nothing that matters.
    atexit.register(gc.freeze)
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    workers.keep_freed_memory()
    resumes = arguments.command in ("run", "append")
    advice = " Finished work is kept: run the same command again to resume." if resumes else ""
    try:
        if getattr(arguments, "workers", None) and workers.METHOD == "forkserver":
            workers.start_fork_server()  # Its imports run while ours do.
        with _as_a_command(), using(getattr(arguments, "storage_options", None)):
            from distkde._cli import commands

            return getattr(commands, arguments.command)(arguments) or DONE
    except InputError as error:
        return _fail(f"error: {error}", BAD_INPUT)
    except KeyboardInterrupt:
        return _fail(f"interrupted.{advice}", FAILED)
    except Exception as error:
        if os.environ.get("DISTKDE_TRACEBACK"):
            raise
        return _fail(f"failed: {_explain(error)}{advice}", FAILED)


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
    """Write to stderr, above any progress bar."""
    from tqdm import tqdm

    tqdm.write(text, sys.stderr)


class _LineHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _write_line(self.format(record))


@contextmanager
def _as_a_command() -> Iterator[None]:
    """Send notes and warnings to stderr, and take the SIGTERM of a batch system for Ctrl-C."""
    handler, level = _LineHandler(), log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings(action="default", category=DistKDEWarning):
            warnings.showwarning = lambda message, *_, **__: _write_line(f"warning: {message}")
            yield
    finally:
        signal.signal(signal.SIGTERM, previous)
        log.removeHandler(handler)
        log.setLevel(level)
