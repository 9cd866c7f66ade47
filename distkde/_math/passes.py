"""Estimators that are sums over the points within a fixed reach, and so spread over a cluster."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from functools import partial, reduce
from operator import add
from typing import Any, ClassVar, NamedTuple

import numpy as np

from distkde._math.estimator import Estimator, Queries, Values
from distkde._math.measuring.pilot import Pilot
from distkde._math.spatial.blocks import Blocks
from distkde._math.spatial.partition import batches
from distkde._math.spatial.tree import Tree


class Pass(NamedTuple):
    """One sweep over the reference points. After the first, both functions also get the state."""

    name: str  # of the tasks on the dashboard, as is `then`
    sums: Callable[..., Any]  # (estimator, queries, [state,] trees) -> sums over those trees
    then: str
    conclude: Callable[..., Any]  # (estimator, queries, [state,] sums over all) -> the next state


class SumsInPasses(Estimator):
    passes: ClassVar[tuple[Pass, ...]]

    @abstractmethod
    def values(self, queries: Queries, state: Any, references: Blocks) -> Values:
        """Return the values, from the state after the last pass."""

    def batch_size(self, ambient_dim: int) -> int:
        """Return how many queries are summed at once, so that their sums stay small."""
        return 2**17

    def evaluate(self, block: Tree, queries: Queries, references: Blocks) -> Values:
        parts = map(queries.take, batches(len(queries), self.batch_size(block.ambient_dim)))
        states = ((part, run_here(self.passes, self, part, references)) for part in parts)
        return concatenate([self.values(*each, references) for each in states])

    def refined(
        self, values: Values, queries: Queries, references: Blocks, points: Callable[[], Blocks]
    ) -> Values:
        """Return the same values, but from the points where the cells cannot be trusted."""
        return values

    def warn_of_isolation(self, pilot: Pilot) -> None:
        """Warn, with the remedy, if the points themselves have too few neighbours in reach."""


def concatenate(parts: list[Values]) -> Values:
    if len(parts) == 1:
        return parts[0]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def run_passes(
    passes: Iterable[Pass],
    estimator: Any,
    queries: Any,
    sum_over: Callable[..., list[Any]],
    call: Callable[..., Any] = lambda _, function, *arguments: function(*arguments),
) -> Any:
    """Return the last state, or with callables that make tasks, the task that gives it.

    `sum_over(this_pass, function, *arguments)` gives the function's sums over groups of the
    reference blocks, and `call(name, function, *arguments)` gives the function's value.
    """
    known: tuple[Any, ...] = (queries,)
    for each in passes:
        parts = sum_over(each, partial(each.sums, estimator), *known)
        conclude = partial(_conclude, each, estimator, len(known))
        known = (queries, call(each.then, conclude, *known, *parts))
    return known[-1]


def _conclude(this: Pass, estimator: Any, known: int, *arguments: Any) -> Any:
    return this.conclude(estimator, *arguments[:known], reduce(add, arguments[known:]))


def run_here(
    passes: Iterable[Pass], estimator: Any, queries: Queries, trees: Iterable[Tree]
) -> Any:
    """Run the passes in this task, iterating over `trees` once in each."""
    return run_passes(passes, estimator, queries, lambda _, sums, *known: [sums(*known, trees)])
