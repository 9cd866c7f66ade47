"""Tasks, and the Dask graph of some."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from dask import task_spec
from dask.core import get_dependencies

_numbers = itertools.count()


@dataclass(eq=False)
class Task:
    """Its name is what the dashboard shows."""

    name: str
    call: Callable[..., Any]
    needs: Sequence[Any] = ()  # tasks or Dask's Delayed, whose results are the arguments
    on_client: bool = False


def as_graph(
    tasks: Iterable[Task], token: str, wrap: Callable[[Any], Any] = lambda call: call
) -> tuple[dict[Any, Any], list[str], list[Any]]:
    """A graph of the tasks and those that they need, their keys, and the Delayed that it needs."""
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
    """The tasks behind them. Persisted keys have none: the scheduler already knows those."""
    tasks = {}
    for each in delayed:
        keys = [each.key]
        while keys:
            if (key := keys.pop()) not in tasks and key in each.dask:
                tasks[key] = each.dask[key]
                keys += get_dependencies(each.dask, key)
    return tasks
