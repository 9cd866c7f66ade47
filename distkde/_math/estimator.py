"""What an estimator declares, and how its passes are run. The driver knows nothing more of one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial, reduce
from operator import add
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from distkde._math.jit import Bools, Floats, Ints
from distkde._math.spatial.blocks import Blocks, Preparation
from distkde._math.spatial.tree import Tree, tile_labels
from distkde._settings import Settings
from distkde._variables import BY_ESTIMATOR, Variable

if TYPE_CHECKING:
    from distkde._math.selection.pilot import Pilot

# By variable. Densities are in weight per unit volume: the driver divides by the total weight.
Values = dict[str, np.ndarray]
# No variable, but an estimator may give it: which queries had almost no neighbours.
IS_ISOLATED = "is_isolated"
# Nor is this: how far each query's result depends on the points, if `Estimator.reach` cannot say.
REACH = "reach"


@dataclass(frozen=True)
class Queries:
    records: Floats
    labels: Ints  # runs of equal labels lie close together, and share one search for neighbours
    are_points: bool = False
    leave_one_out: bool = False
    wanted: frozenset[str] | None = None  # the variables, if not all

    @classmethod
    def of(cls, block: Tree, are_points: bool = False, leave_one_out: bool = False) -> "Queries":
        return cls(block.records, tile_labels(block), are_points, leave_one_out)

    def __len__(self) -> int:
        return len(self.records)

    def wants(self, *names: str) -> bool:
        return self.wanted is None or not self.wanted.isdisjoint(names)

    def take(self, which: slice | Bools | Ints) -> "Queries":
        return replace(self, records=self.records[which], labels=self.labels[which])


class Pass(NamedTuple):
    """One sweep over the reference points. After the first, both functions also get the state."""

    name: str  # of the tasks on the dashboard, as is `then`
    sums: Callable[..., Any]  # (estimator, queries, [state,] trees) -> sums over those trees
    then: str
    conclude: Callable[..., Any]  # (estimator, queries, [state,] sums over all) -> the next state
    combine: Callable[[Any, Any], Any] = add


class Forecast(NamedTuple):
    terms: float  # of the kernel
    seconds: float  # on one core
    remedy: str | None = None  # for taking too long; None if the time is linear anyway


@dataclass(frozen=True)
class Estimator(ABC):
    """The class is the declaration. The fields of an instance are its resolved parameters."""

    name: ClassVar[str]
    passes: ClassVar[tuple[Pass, ...]]
    # Estimators whose variables come with this one's, unless it gives them itself.
    builds_on: ClassVar[tuple[str, ...]] = ()
    # Whether its cells are made for the whole cloud, before tuning, and stay in a store.
    keeps_cells: ClassVar[bool] = False
    takes_bounds: ClassVar[bool] = False
    # For warnings: what becomes of a heap of identical points, and what to do about a large error.
    about_heaps: ClassVar[str] = "but it raises the density around it"
    remedy: ClassVar[str] = "The default estimator follows uneven density better."

    @classmethod
    @abstractmethod
    def choose(cls, settings: Settings, pilot: "Pilot", queries: int) -> Self:
        """Resolve the settings, for so many queries."""

    @classmethod
    def given(cls, settings: Settings) -> Self | None:
        """A stand-in for forecasts, if the settings say enough before any point is indexed."""
        return None

    @property
    @abstractmethod
    def reach(self) -> float:
        """The distance beyond which a point has no effect on a query."""

    def values(self, queries: Queries, state: Any, references: Blocks) -> Values:
        """From the state after the last pass."""
        return state

    @abstractmethod
    def forecast(self, sample: Floats, points: int, queries: int) -> Forecast: ...

    def variables(self, are_points: bool) -> list[Variable]:
        return BY_ESTIMATOR[self.name]

    @property
    def attributes(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def heap_places(self) -> list[list[float]]:
        """Of identical points that it sets apart."""
        return []

    @property
    def cells_identity(self) -> tuple[Any, ...] | None:
        """The parameters that its cells depend on. None if it sums the blocks as they are."""
        return None

    def prepare(self, points: Blocks, stage: Preparation) -> Blocks:
        """The cells."""
        return points

    def keys_of(self, references: Blocks) -> Sequence[str]:
        """All that evaluating reads."""
        return references.keys

    def changed_boxes(self, references: Blocks) -> Floats:
        """Where kept cells differ from the earlier ones, other than by new points."""
        return references.boxes[:0]

    def batch_size(self, ambient_dim: int) -> int:
        """As many queries as have small sums."""
        return 2**17

    def evaluate(self, block: Tree, queries: Queries, references: Blocks) -> Values:
        """A block of queries in one place. An estimator may know a shorter way."""
        parts = [
            self.values(batch, run_here(self, batch, references), references)
            for batch in map(queries.take, batches(self, len(queries), block.ambient_dim))
        ]
        return concatenate(parts)

    def refined(
        self, values: Values, queries: Queries, references: Blocks, points: Callable[[], Blocks]
    ) -> Values:
        """The same values, but from the points where the cells cannot be trusted."""
        return values

    def with_at_most(self, neighbours: float) -> Self:
        """The same, but smoothing over no more than so many points, if it goes by a count."""
        return self

    def warn_of_isolation(self, pilot: "Pilot") -> None:  # noqa: B027
        """If the points themselves have too few neighbours, say so, with the remedy."""


def are_needed(estimators: Sequence[Estimator], names: frozenset[str]) -> list[bool]:
    """A variable comes from the last estimator that gives it."""
    givers = {each.name: one.name for one in estimators for each in one.variables(True)}
    return [one.name in map(givers.get, names) for one in estimators]


def batches(estimator: Estimator, count: int, ambient_dim: int) -> list[slice]:
    size = estimator.batch_size(ambient_dim)
    return [slice(start, start + size) for start in range(0, count, size)]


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
    """The last state. With callables that make tasks, not calls, it is the task that gives it.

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
    return this.conclude(estimator, *arguments[:known], reduce(this.combine, arguments[known:]))


def run_here(estimator: Estimator, queries: Queries, trees: Iterable[Tree]) -> Any:
    """`trees` is iterated once in each pass."""
    return run_passes(
        estimator.passes, estimator, queries, lambda _, sums, *known: [sums(*known, trees)]
    )
