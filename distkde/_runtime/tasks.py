"""Tasks, and the Dask graph of some."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from dask import task_spec
from dask.core import get_dependencies

from distkde._runtime.guard import stop_if_asked

_numbers = itertools.count()


@dataclass(eq=False)
class Task:
    """This is one call with what it needs. The dashboard shows its name."""

    name: str
    call: Callable[..., Any]
    needs: Sequence[Any] = ()  # tasks or Dask's Delayed, whose results are the arguments
    on_client: bool = False


class _Bundle(list[Any]):
    """This holds the results of several tasks."""


def bundled(tasks: Iterable[Task], size: int) -> Iterator[Task]:
    """Yield the tasks, with each run of `size` that need nothing joined into one."""
    remaining = iter(tasks)
    while run := list(itertools.islice(remaining, size)):
        if len(run) == 1 or any(each.needs or each.on_client for each in run):
            yield from run
        else:
            yield Task(run[0].name, partial(_in_turn, [each.call for each in run]))


def _in_turn(calls: Sequence[Callable[[], Any]]) -> _Bundle:
    results = _Bundle()
    for call in calls:
        stop_if_asked()
        results.append(call())
    return results


def unbundled(results: Iterable[Any]) -> list[Any]:
    return [one for each in results for one in (each if isinstance(each, _Bundle) else [each])]


def as_graph(
    tasks: Iterable[Task], token: str, wrap: Callable[[Any], Any] = lambda call: call
) -> tuple[dict[Any, Any], list[str], list[Any]]:
    """Return a graph of the tasks and those they need, their keys, and the Delayed they need."""
    graph: dict[Any, Any] = {}
    keys: dict[Task, str] = {}
    foreign = []

    def add(task: Any) -> Any:
        if not isinstance(task, Task):
            foreign.append(task)
            return task.key
        if task not in keys:
            needs = [task_spec.TaskRef(add(each)) for each in task.needs]
            keys[task] = f"{task.name}-{next(_numbers)}-{token[:12]}"
            graph[keys[task]] = task_spec.Task(keys[task], wrap(task.call), *needs)
        return keys[task]

    return graph, [add(task) for task in tasks], foreign


def ancestors(delayed: Iterable[Any]) -> dict[Any, Any]:
    """Return the graph behind those Delayed, without persisted keys, which the scheduler has."""
    tasks = {}
    for each in delayed:
        keys = [each.key]
        while keys:
            if (key := keys.pop()) not in tasks and key in each.dask:
                tasks[key] = each.dask[key]
                keys += get_dependencies(each.dask, key)
    return tasks
