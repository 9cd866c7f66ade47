"""What an estimator declares. The driver knows nothing more of one."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from distkde._math import thresholds
from distkde._math.jit import Bools, Floats, Ints
from distkde._math.measuring.mass import Audit
from distkde._math.measuring.pilot import Pilot
from distkde._math.spatial.blocks import Blocks, Preparation
from distkde._math.spatial.tree import Tree, tile_labels
from distkde._settings import Settings
from distkde._variables import BY_ESTIMATOR, Variable

# By variable. Densities are in weight per unit volume: the driver divides by the total weight.
Values = dict[str, np.ndarray]
# An estimator may also give these, for the driver: which queries had almost no neighbours, and how
# far each query's result depends on the points, if `Estimator.reach` cannot say.
IS_ISOLATED, REACH = "is_isolated", "reach"


@dataclass(frozen=True)
class Queries:
    records: Floats
    labels: Ints  # runs of equal labels lie close together, and share one search for neighbours
    are_points: bool = False
    leave_one_out: bool = False
    wanted: frozenset[str] | None = None  # the variables, if not all
    unspread: Floats | None = None  # the places of points that the index has spread over steps

    @classmethod
    def of(cls, block: Tree, are_points: bool = False, leave_one_out: bool = False) -> "Queries":
        return cls(block.records, tile_labels(block), are_points, leave_one_out)

    def __len__(self) -> int:
        return len(self.records)

    def wants(self, *names: str) -> bool:
        return self.wanted is None or not self.wanted.isdisjoint(names)

    def take(self, which: slice | Bools | Ints) -> "Queries":
        return replace(self, records=self.records[which], labels=self.labels[which])


class Forecast(NamedTuple):
    terms: float  # of the kernel
    seconds: float  # on one core
    remedy: str | None = None  # for taking too long; None if the time is linear anyway


@dataclass(frozen=True)
class Estimator(ABC):
    """The class is the declaration. The fields of an instance are its resolved parameters."""

    name: ClassVar[str]
    # Estimators whose variables come with this one's, unless it gives them itself.
    builds_on: ClassVar[tuple[str, ...]] = ()
    # Whether its cells are made for the whole cloud, before tuning, and stay in a store.
    keeps_cells: ClassVar[bool] = False
    takes_bounds: ClassVar[bool] = False  # and a study area
    # For warnings: what becomes of a heap of identical points, and what to do about a large error.
    about_heaps: ClassVar[str] = "but it raises the density around it"
    remedy: ClassVar[str] = "The default estimator follows uneven density better."

    @classmethod
    def choose(cls, settings: Settings, pilot: Pilot, queries: int) -> Self:
        """Return the estimator with nothing left automatic, for so many queries."""
        raise NotImplementedError

    @property
    @abstractmethod
    def reach(self) -> float:
        """Return the distance beyond which a point has no effect on a query."""

    @property
    @abstractmethod
    def typical_bandwidth(self) -> float: ...

    @abstractmethod
    def evaluate(self, block: Tree, queries: Queries, references: Blocks) -> Values:
        """Return the values at a block of queries, computed in one task."""

    @abstractmethod
    def forecast(self, sample: Floats, points: int, queries: int) -> Forecast: ...

    def variables(self, are_points: bool) -> list[Variable]:
        return BY_ESTIMATOR[self.name]

    @property
    def attributes(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def heap_places(self) -> list[list[float]]:
        """Return the places of the heaps of identical points that it sets apart."""
        return []

    @property
    def cells_identity(self) -> tuple[Any, ...] | None:
        """Return the parameters that its cells depend on, or None if it sums the plain blocks."""
        return None

    @property
    def base(self) -> "Estimator | None":
        """Return any other estimator from whose cells its own are made. Those are kept too."""
        return None

    @property
    def reads_index(self) -> bool:
        """Return whether its cells leave out points, and so need `Blocks.index`."""
        return False

    def prepare(self, points: Blocks, stage: Preparation) -> Blocks:
        """Make its cells from the blocks of points, and return them."""
        return points

    def continues(self, earlier: "Estimator") -> bool:
        """Return whether its cells can be had by an update of those of the earlier one."""
        return (self.name, self.cells_identity) == (earlier.name, earlier.cells_identity)

    def followed(self, settings: Settings, pilot: Pilot, added: Blocks, queries: int) -> Self:
        """Return the estimator for a cloud to which those blocks were `added`.

        Its results far from them are as good as before.
        """
        return self

    def with_edge(self, settings: Settings) -> Self:
        """Return the estimator that finds its own edge, which it did not in older stores."""
        return self

    def is_outgrown(self, settings: Settings, growth: float, error: float) -> bool:
        """Return whether the settings are chosen again, now that the cloud has grown so much."""
        return growth >= thresholds.ALIKE

    def audit(self, pilot: Pilot) -> Audit | None:
        """Measure the estimate against the points."""
        return None

    def keys_of(self, references: Blocks) -> Sequence[str]:
        """Return the keys of all the objects that an evaluation reads."""
        return references.keys


def are_needed(estimators: Sequence[Estimator], names: frozenset[str]) -> list[bool]:
    """Return which estimators are needed for those variables.

    A variable comes from the last that gives it.
    """
    givers = {each.name: one.name for one in estimators for each in one.variables(True)}
    return [one.name in map(givers.get, names) for one in estimators]
