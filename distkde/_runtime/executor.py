"""Running tasks on Dask's threads."""

import itertools
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask
import dask.threaded
from dask.system import CPU_COUNT

from distkde._files.storage import Storage
from distkde._runtime import guard
from distkde._runtime.memory import memory_limit
from distkde._runtime.objects import forget
from distkde._runtime.progress import Advance, Progress
from distkde._runtime.tasks import Task, ancestors, as_graph, bundled, unbundled

# Tasks are built and submitted this many at a time, so that no graph grows with the cloud.
WINDOW = 128
_SECONDS_TO_STOP = 30


@dataclass(frozen=True)
class Resources:
    threads: int
    threads_per_worker: int
    worker_memory: float
    more_workers: float = 0  # that may yet join

    @property
    def most_threads(self) -> float:
        return self.threads + self.more_workers * self.threads_per_worker


class Executor:
    """It runs tasks on threads of this process."""

    client: Any = None

    def __init__(self, progress: Progress, threads: int = CPU_COUNT) -> None:
        self.progress = progress
        self.locked: Storage | None = None  # This is the store whose lock the job holds.
        self.job = uuid.uuid4().hex
        self._threads = int(dask.config.get("num_workers", None) or threads)
        self._pool = ThreadPoolExecutor(self._threads, "distkde")

    @property
    def resources(self) -> Resources:
        return self._resources

    @cached_property
    def _resources(self) -> Resources:
        return Resources(self._threads, self._threads, memory_limit())

    def map(self, name: str, calls: Sequence[Callable[[], Any]]) -> list[Any]:
        return self.run(name, (Task(name, call) for call in calls), len(calls))

    def run(self, stage: str, tasks: Iterable[Task], count: int) -> list[Any]:
        """Return the results of the `count` tasks, in their order."""
        if not count:
            return []
        results: dict[int, Any] = {}
        size = self._bundle_size(count)
        numbered, window = enumerate(bundled(tasks, size)), max(WINDOW // size, 2)
        with self.progress.stage(stage, count) as advance:
            self._run(iter(lambda: dict(itertools.islice(numbered, window)), {}), results, advance)
        return unbundled(results[index] for index in range(len(results)))

    def _bundle_size(self, count: int) -> int:
        return 1

    def stream(self, name: str, calls: Iterable[Callable[[], Any]], count: int) -> Iterator[Any]:
        """Yield the results of the calls, where they are too large to be held all at once."""
        numbered = enumerate(Task(name, call) for call in calls)
        size = min(16 * self.resources.threads, WINDOW)
        with self.progress.stage(name, count) as advance:
            while window := dict(itertools.islice(numbered, size)):
                results: dict[int, Any] = {}
                self._run(iter([window]), results, advance)
                yield from map(results.pop, window)

    def check_access(self, paths: Sequence[str]) -> None:
        """Raise unless every worker sees the lock and these paths."""

    def stop_tasks(self) -> None:
        """Stop this job's running tasks and wait for them. Later tasks form a new job."""
        deadline = time.monotonic() + _SECONDS_TO_STOP
        while self._stop() and time.monotonic() < deadline:
            time.sleep(0.02)
        self.job = uuid.uuid4().hex

    def close(self) -> None:
        self.stop_tasks()
        self._pool.shutdown(wait=False, cancel_futures=True)

    def _stop(self) -> int:
        return end_job(self.job)

    def _run(
        self, windows: Iterator[dict[int, Task]], results: dict[int, Any], advance: Advance
    ) -> None:
        for window in windows:
            results.update(self._run_here(window, advance))

    def _run_here(self, tasks: dict[int, Task], advance: Advance) -> dict[int, Any]:
        if len(tasks) == 1 and not (alone := next(iter(tasks.values()))).needs:
            value = self._guarded(alone.call)()  # a graph would take longer than a small task
            advance(1)
            return dict.fromkeys(tasks, value)
        graph, keys = self._graph(tasks.values())

        def count(key: Any, *_: Any) -> None:
            if key in keys:
                advance(1)

        values = dask.threaded.get(
            graph, keys, pool=self._pool, callbacks=[(None, None, None, count, None)]
        )
        return dict(zip(tasks, values, strict=True))

    def _guarded(self, call: Callable[..., Any]) -> guard.Guarded:
        return guard.Guarded(call, self.job, self.locked)

    def _graph(self, tasks: Iterable[Task]) -> tuple[dict[Any, Any], list[str]]:
        graph, keys, foreign = as_graph(tasks, self.job, self._guarded)
        return graph | ancestors(foreign), keys


def end_job(job: str) -> int:
    """End a job in this process, and return how many of its tasks are still running."""
    forget(job)
    return guard.stop(job)
