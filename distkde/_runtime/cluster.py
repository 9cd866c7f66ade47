"""Running tasks on a cluster, and finding out whether there is one."""

import math
import os
import pkgutil
import socket
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any

from dask.system import CPU_COUNT

from distkde._errors import InputError
from distkde._io.readers.parts import Part
from distkde._log import duration, log
from distkde._runtime import guard
from distkde._runtime.client import current_client, is_in_task, unseen
from distkde._runtime.executor import WINDOW, Executor, Resources, end_job
from distkde._runtime.in_memory import ClusterMemory
from distkde._runtime.memory import memory_limit
from distkde._runtime.progress import Advance, Progress
from distkde._runtime.tasks import Task, unbundled
from distkde._version import __version__

_MANY_TASKS = 16
# A stage gives each thread about so many tasks. More would only keep the scheduler busy.
_MOST_PER_THREAD, _FEWEST_PER_THREAD = 12, 4
_TASKS_IN_STAGE = 1500  # on a cluster between those two
LARGEST_BUNDLE = 64
_SECONDS_WITHOUT_WORKERS = 10


class ClusterExecutor(Executor):
    def __init__(self, progress: Progress, client: Any) -> None:
        super().__init__(progress)
        self.client = client
        self._check_versions()
        self._on_workers(guard.leave_interrupts_to, (socket.gethostname(), os.getpid()))

    @property
    def resources(self) -> Resources:
        workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
        if workers:  # Otherwise those of the last that were here stand.
            threads = [worker["nthreads"] for worker in workers]
            memory = min(worker["memory_limit"] or memory_limit() for worker in workers)
            more = max(self._most_workers() - len(threads), 0)
            self._resources = Resources(sum(threads), max(threads), memory, more)
        return self._resources

    def _most_workers(self) -> float:
        """Return how many an adaptive cluster may start, or another has asked for."""
        cluster = self.client.cluster
        adaptive = getattr(cluster, "_adaptive", None)
        if adaptive and adaptive.periodic_callback:
            return adaptive.maximum
        return len(getattr(cluster, "plan", ()))

    def _bundle_size(self, count: int) -> int:
        if count < 2 * _MOST_PER_THREAD:
            return 1
        now = self.resources
        return bundle_size(count, now.most_threads if now.most_threads < math.inf else now.threads)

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
            # An adaptive cluster starts a worker only once there is a task.
            first = self.client.submit(os.getpid, key=f"wait-for-worker-0-{self.job}")
            self._wait_until(first.done)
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

    def _wait_until(self, is_over: Callable[[], bool]) -> None:
        """Wait, and log at longer and longer intervals while there are no workers."""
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
        store = None if isinstance(self.locked, ClusterMemory) else self.locked
        key = store.path(store.guard.lock) if store and store.guard else None
        if found := unseen(self.client, [*filter(None, [key]), *paths]):
            worker, path = found
            shown = path.replace(key, store.root) if store and key else path
            raise InputError(
                f"worker {worker} cannot see {shown}. Inputs and the store (-o, store=) must be in "
                "a bucket, or on storage that the client and all workers share under one path."
            )

    def _stop(self) -> int:
        running = super()._stop()
        with suppress(Exception):  # a cluster that is gone runs nothing
            answers = self._on_workers(end_job, self.job).values()
            running += sum(answer for answer in answers if isinstance(answer, int))
        return running

    def _run(
        self, windows: Iterator[dict[int, Task]], results: dict[int, Any], advance: Advance
    ) -> None:
        from distributed import as_completed

        in_flight: dict[Any, int] = {}  # Each future has its task's number.
        finished = as_completed(loop=self.client.loop)

        def collect(down_to: int) -> None:
            while len(in_flight) > down_to:
                if len(in_flight) > _MANY_TASKS:
                    time.sleep(0.1)  # gathering one at a time costs the scheduler as much as a task
                self._wait_until(finished.has_ready)
                futures = finished.next_batch()
                values = self.client.gather(futures)
                results.update(zip(map(in_flight.pop, futures), values, strict=True))
                advance(len(unbundled(values)))

        try:
            for window in windows:
                if remote := {index: task for index, task in window.items() if not task.on_client}:
                    futures = self.client.get(*self._graph(remote.values()), sync=False)
                    in_flight.update(zip(futures, remote, strict=True))
                    finished.update(futures)
                    del futures
                if local := {index: task for index, task in window.items() if task.on_client}:
                    results.update(self._run_here(local, advance))
                collect(max(WINDOW, 4 * sum(self.client.nthreads().values())))
            collect(0)
        finally:
            if in_flight:
                with suppress(Exception):
                    self.client.cancel(list(in_flight))


def bundle_size(tasks: int, threads: float) -> int:
    wanted = min(max(_TASKS_IN_STAGE, _FEWEST_PER_THREAD * threads), _MOST_PER_THREAD * threads)
    return min(max(int(tasks / wanted), 1), LARGEST_BUNDLE)


@contextmanager
def open_executor(
    progress: Progress, parts: Sequence[Part] = (), stay_here: bool = False
) -> Iterator[Executor]:
    """Open the executor for a job that reads these parts: the cluster's, if there is one."""
    client, threads = None if stay_here else current_client(), CPU_COUNT
    with ExitStack() as stack:
        stack.enter_context(progress.job())
        if is_in_task():
            # A task that waits for other tasks must first give up its thread, or all may wait.
            is_here = stay_here or all(part.on_client for part in parts)
            if not is_here and (client or any(part.needs for part in parts)):
                client = stack.enter_context(sys.modules["distributed"].worker_client())
            else:
                client, threads = None, 1
        executor = ClusterExecutor(progress, client) if client else Executor(progress, threads)
        yield stack.enter_context(closing(executor))
