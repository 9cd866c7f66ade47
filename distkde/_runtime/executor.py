"""Running tasks on Dask's threads, or on the current cluster."""

import itertools
import os
import pkgutil
import socket
import sys
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import dask
import dask.threaded
from dask import task_spec
from dask.core import get_dependencies
from dask.system import CPU_COUNT

from distkde._errors import InputError, StorageError
from distkde._files.locations import open_storage
from distkde._io.readers.parts import Part
from distkde._job.costs import Resources
from distkde._log import duration, log
from distkde._math.paper.sums import has_been_compiled
from distkde._runtime import guard
from distkde._runtime.memory import memory_limit
from distkde._runtime.progress import Advance, Progress
from distkde._store.lock import Lock
from distkde._version import __version__

# Tasks are built and submitted this many at a time, so that no graph grows with the cloud.
_WINDOW = 128
_MANY_TASKS = 16
_SECONDS_TO_STOP = 30
_SECONDS_WITHOUT_WORKERS = 10


@dataclass(eq=False)
class Task:
    """A task. Its name is what the dashboard shows."""

    name: str
    call: Callable[..., Any]
    needs: Sequence[Any] = ()  # tasks or Dask collections, whose results are the arguments
    on_client: bool = False


class Executor:
    """Runs on threads of this process."""

    def __init__(self, progress: Progress, threads: int = CPU_COUNT) -> None:
        self.progress = progress
        self.lock: Lock | None = None
        self.job = uuid.uuid4().hex
        self._keys = itertools.count()
        self._threads = int(dask.config.get("num_workers", None) or threads)
        self._pool = ThreadPoolExecutor(self._threads, "distkde")

    @property
    def resources(self) -> Resources:
        return Resources(self._threads, self._threads, memory_limit())

    def map(self, name: str, calls: Sequence[Callable[[], Any]]) -> list[Any]:
        return self.run(name, (Task(name, call) for call in calls), len(calls))

    def run(self, stage: str, tasks: Iterable[Task], count: int) -> list[Any]:
        """The results of the tasks, in their order."""
        if not count:
            return []
        results: dict[int, Any] = {}
        numbered = enumerate(tasks)
        with self.progress.stage(stage, count) as advance:
            self._run(iter(lambda: dict(itertools.islice(numbered, _WINDOW)), {}), results, advance)
        return [results[index] for index in range(count)]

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
        return guard.stop(self.job)

    def _run(
        self, windows: Iterator[dict[int, Task]], results: dict[int, Any], advance: Advance
    ) -> None:
        for window in windows:
            results.update(self._run_here(window, advance))

    def _run_here(self, tasks: dict[int, Task], advance: Advance) -> dict[int, Any]:
        graph, keys = self._graph(tasks.values())
        finals = set(keys)

        def count(key: Any, *_: Any) -> None:
            if key in finals:
                advance(1)

        values = dask.threaded.get(
            graph, keys, pool=self._pool, callbacks=[(None, None, None, count, None)]
        )
        return dict(zip(tasks, values, strict=True))

    def _graph(self, tasks: Iterable[Task]) -> tuple[dict[Any, Any], list[str]]:
        graph: dict[Any, Any] = {}
        keys: dict[Task, str] = {}
        foreign: dict[int, tuple[Any, set[Any]]] = {}

        def add(task: Any) -> Any:
            if not isinstance(task, Task):
                foreign.setdefault(id(task.dask), (task.dask, set()))[1].add(task.key)
                return task.key
            if task not in keys:
                needs = [add(each) for each in task.needs]
                keys[task] = f"{task.name}-{next(self._keys)}-{self.job[:12]}"
                call = guard.Guarded(task.call, self.job, self.lock)
                graph[keys[task]] = task_spec.Task(keys[task], call, *map(task_spec.TaskRef, needs))
            return keys[task]

        finals = [add(task) for task in tasks]
        for collection_graph, wanted in foreign.values():
            graph.update(_ancestors(collection_graph, list(wanted)))
        return graph, finals


def _ancestors(graph: Any, keys: list[Any]) -> dict[Any, Any]:
    """The tasks behind some keys. Persisted keys have none: the scheduler already knows them."""
    tasks = {}
    while keys:
        if (key := keys.pop()) in graph and key not in tasks:
            tasks[key] = graph[key]
            keys += get_dependencies(graph, key)
    return tasks


class ClusterExecutor(Executor):
    def __init__(self, progress: Progress, client: Any) -> None:
        super().__init__(progress)
        self.client, self._resources = client, super().resources
        self._check_versions()
        self._on_workers(guard.leave_interrupts_to, (socket.gethostname(), os.getpid()))

    @property
    def resources(self) -> Resources:
        workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
        if not workers:
            return self._resources  # of the last that were here
        threads = [worker["nthreads"] for worker in workers]
        memory = min(worker["memory_limit"] or memory_limit() for worker in workers)
        self._resources = Resources(
            sum(threads), max(threads), memory, max(self._most_workers() - len(threads), 0)
        )
        return self._resources

    def _most_workers(self) -> float:
        """How many an adaptive cluster may start, or another has asked for."""
        cluster = self.client.cluster
        adaptive = getattr(cluster, "_adaptive", None)
        if adaptive and adaptive.periodic_callback:
            return adaptive.maximum
        return len(getattr(cluster, "plan", ()))

    def _on_workers(self, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        return self.client.run(function, *arguments, on_error="return")

    def _check_versions(self) -> None:
        # A function of the standard library, which a process without distkde can still load.
        question = (pkgutil.resolve_name, "distkde:__version__")
        try:
            answers = {"the scheduler": self.client.run_on_scheduler(*question)}
        except (ImportError, AttributeError) as error:
            answers = {"the scheduler": error}
        if not self.client.nthreads():
            log.info("Waiting for a worker to join %s", self.client.scheduler.address)
            self._wait_for_worker()
        answers |= {
            f"worker {name}": answer for name, answer in self._on_workers(*question).items()
        }
        for name, answer in answers.items():
            if isinstance(answer, ImportError | AttributeError):
                raise InputError(
                    f"{name} cannot import distkde ({answer}); install distkde {__version__} there"
                )
            if isinstance(answer, str) and answer != __version__:
                raise InputError(guard.other_version(name, answer, __version__))

    def _wait_for_worker(self) -> None:
        # An adaptive cluster starts a worker only once there is a task.
        future = self.client.submit(os.getpid, key=f"wait-for-worker-0-{self.job}")
        self._wait_until(future.done)

    def _wait_until(self, is_over: Callable[[], bool]) -> None:
        """Waiting with no workers is said, at longer and longer intervals."""
        seen = checked = time.monotonic()
        patience, pause = _SECONDS_WITHOUT_WORKERS, 1e-3
        while not is_over():
            time.sleep(pause := min(1.3 * pause, 0.02))
            if (now := time.monotonic()) - checked < 1:
                continue
            checked = now
            if self.client.nthreads():
                seen, patience = now, _SECONDS_WITHOUT_WORKERS
            elif now - seen > patience:
                log.warning(
                    "The cluster at %s has had no workers for %s, and the job waits for one. "
                    "Check the queue and the workers' logs.",
                    self.client.scheduler.address,
                    duration(now - seen),
                )
                patience = min(3 * patience, patience + 600)

    def check_access(self, paths: Sequence[str]) -> None:
        for worker, answer in self._on_workers(_first_unseen, self.lock, paths).items():
            if isinstance(answer, StorageError):
                raise StorageError(f"on worker {worker}, {answer}")
            if isinstance(answer, str):
                raise InputError(
                    f"worker {worker} cannot see {answer}. Inputs and the store (-o, store=) must "
                    "be on storage that the client and all workers share, under the same path, "
                    "or on s3://."
                )

    def _stop(self) -> int:
        running = super()._stop()
        with suppress(Exception):  # a cluster that is gone runs nothing
            answers = self._on_workers(guard.stop, self.job).values()
            running += sum(answer for answer in answers if isinstance(answer, int))
        return running

    def _run(
        self, windows: Iterator[dict[int, Task]], results: dict[int, Any], advance: Advance
    ) -> None:
        from distributed import as_completed

        in_flight: dict[Any, int] = {}
        finished = as_completed(loop=self.client.loop)

        def collect(down_to: int) -> None:
            while len(in_flight) > down_to:
                if len(in_flight) > _MANY_TASKS:
                    time.sleep(0.1)  # gathering one at a time costs the scheduler as much as a task
                self._wait_until(finished.has_ready)
                futures = finished.next_batch()
                for future, value in zip(futures, self.client.gather(futures), strict=True):
                    results[in_flight.pop(future)] = value
                advance(len(futures))

        try:
            for window in windows:
                if remote := {index: task for index, task in window.items() if not task.on_client}:
                    futures = self.client.get(*self._graph(remote.values()), sync=False)
                    in_flight.update(zip(futures, remote, strict=True))
                    finished.update(futures)
                    del futures
                if local := {index: task for index, task in window.items() if task.on_client}:
                    results.update(self._run_here(local, advance))
                collect(max(_WINDOW, 4 * sum(self.client.nthreads().values())))
            collect(0)
        finally:
            if in_flight:
                with suppress(Exception):
                    self.client.cancel(list(in_flight))


def _first_unseen(lock: Lock | None, paths: Sequence[str]) -> str | None:
    path = lock.storage.root if lock else ""
    try:
        if lock and not lock.is_visible():
            return path
        for path in paths:
            if not (open_storage(path).exists("") or open_storage(path).is_folder("")):
                return path
    except StorageError:
        raise
    except Exception as error:
        return f"{path} ({error})"
    return None


def current_client() -> Any:
    # Without the import there can be no client, and importing takes a while.
    if "distributed" in sys.modules:
        with suppress(ValueError):
            client = sys.modules["distributed"].Client.current()
            # One that failed to connect stays current for as long as its traceback lives.
            return client if client.status == "running" else None
    return None


def _is_in_task() -> bool:
    if "distributed" in sys.modules:
        with suppress(ValueError):
            return bool(sys.modules["distributed"].get_worker())
    return False


@contextmanager
def open_executor(progress: Progress, parts: Sequence[Part] = ()) -> Iterator[Executor]:
    """For a job that reads these parts."""
    if not has_been_compiled():
        log.info(
            "The first run compiles the kernels, which takes up to a minute; they are then cached"
        )
    client, threads = current_client(), CPU_COUNT
    with ExitStack() as stack:
        if _is_in_task():
            # A task that waits for other tasks must first give up its thread, or all may wait.
            is_here = all(part.on_client for part in parts)
            if not is_here and (client or any(part.needs for part in parts)):
                client = stack.enter_context(sys.modules["distributed"].worker_client())
            else:
                client, threads = None, 1
        executor = ClusterExecutor(progress, client) if client else Executor(progress, threads)
        yield stack.enter_context(closing(executor))


@contextmanager
def one_blas_thread(ambient_dim: int) -> Iterator[None]:
    """Tasks already fill the cores. Only many axes reach BLAS, and finding it takes a while."""
    if ambient_dim <= 3:
        yield
        return
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, "blas"):
        yield
