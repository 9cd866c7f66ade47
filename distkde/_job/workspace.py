"""Where a job keeps what its stages make. This one is memory; `stored.workspace` is a store."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from distkde._io.readers.inputs import Input
from distkde._job.model import Index, Model
from distkde._job.probes import Probes
from distkde._job.rounds import Rounds
from distkde._job.rows import RowLayout, put_in_place
from distkde._job.spec import JobSpec
from distkde._math.estimator import Estimator
from distkde._math.geometry import Geometry
from distkde._math.jit import Floats, Ints
from distkde._math.spatial.blocks import Blocks, Earlier
from distkde._math.totals import Totals
from distkde._runtime.checkpoints import Stages
from distkde._runtime.executor import Executor
from distkde._runtime.objects import MemoryObjects, Objects
from distkde._runtime.shuffle import Exchange, MemoryExchange
from distkde._store.manifest import Parameters, Segment, Snapshot, cells_folder
from distkde._variables import Variable

if TYPE_CHECKING:
    import xarray as xr

_Outcome = TypeVar("_Outcome")
# Puts the values of one chunk of rows into their arrays.
Fill = Callable[[dict[Variable, np.ndarray]], None]


class ReusedRange(NamedTuple):
    """A run of rows whose old results can be rescaled."""

    start: int
    old_start: int
    rows: int


class Changed(NamedTuple):
    """Boxes in which an update has changed what is known of older points."""

    cells: Floats
    smoothing: Floats  # these have the others among them


@dataclass
class Update:
    """What is left to do to get a snapshot. A fresh run is an update in which all is stale."""

    snapshot: Snapshot
    queries: Index
    stages: Stages
    stale: Ints  # blocks of the queries
    reused: list[ReusedRange] = field(default_factory=list)
    # By block of the queries, if an estimator tells: how far its results depend on the points.
    reaches: dict[int, float] = field(default_factory=dict)
    # For the stale blocks whose results may hold all the same, and the blocks for which they did.
    probes: dict[int, Probes] = field(default_factory=dict)
    unchanged: list[int] = field(default_factory=list)
    needed_work: list[Stages] = field(default_factory=list)  # whose objects it still reads

    @property
    def stale_rows(self) -> int:
        return int(self.queries.counts[np.setdiff1d(self.stale, self.unchanged).astype(int)].sum())

    @property
    def layout(self) -> RowLayout:
        return RowLayout(tuple(self.snapshot.variables), self.snapshot.ambient_dim)


class Workspace:
    """Memory: nothing was done before, nothing is checked, and nothing is kept."""

    objects: Objects
    is_in_memory = True

    def __init__(self, spec: JobSpec, executor: Executor) -> None:
        self.spec, self.executor, self.objects = spec, executor, MemoryObjects()
        self._cells: dict[str, Blocks] = {}

    def run(self, job: Callable[["Workspace"], _Outcome]) -> _Outcome:
        return job(self)

    def finished(self) -> "xr.Dataset | None":
        """The result, if it is there already."""
        return None

    # Reading and indexing

    def segments_for(
        self, inputs: Sequence[Input], role: str, geometry: Geometry | None
    ) -> list[tuple[Segment, Sequence[Input]]]:
        """The inputs, in groups that are indexed together. A segment without blocks is not yet."""
        return [(Segment(role, 0, [], self.spec.settings.block_size or 0, 0, Totals()), inputs)]

    def carried(self, wanted: Segment, inputs: Sequence[Input]) -> Segment | None:
        """Those points in a segment that is made from earlier ones, if these hold most of them."""
        return None

    def stages(self, *identity: Any) -> Stages:
        """For a piece of work, named by all that it depends on."""
        return Stages(self.executor, str(identity[0]))

    def exchange(
        self, stages: Stages, width: int, destinations: int, route: Callable[[Floats], Ints]
    ) -> Exchange:
        return MemoryExchange(destinations, route)

    def release(self, keys: Sequence[str]) -> None:
        """Objects that the job has no more use for, unless it is interrupted."""
        self.objects.delete(keys)

    def keep(self, segment: Segment, stages: Stages) -> None:
        """The segment is whole."""

    def open_index(self, whole: Sequence[Segment]) -> Index:
        return Index.open(whole, self.objects)

    # Choosing

    def earlier_parameters(self, points: Index) -> Parameters | None:
        return None

    def stored_segments(self) -> list[Segment]:
        """Of the points that the earlier result was made from."""
        return []

    def origins(self, points: Index) -> Ints:
        """For each block its number in the earlier result, or −1 if its points are not the same."""
        return np.full(len(points.blocks), -1)

    def rounds(self) -> Rounds | None:
        """Where those of tuning are kept."""
        return None

    def kept_cells(
        self, estimator: Estimator, points: Index, make: Callable[[str, Earlier | None], Blocks]
    ) -> Blocks:
        """`make` takes the folder to write in, and any cells from before the points changed."""
        if (folder := cells_folder(estimator, points.segments)) not in self._cells:
            self._cells[folder] = self._find_cells(estimator, points, folder, make)
        return self._cells[folder]

    def had_cells(self, estimator: Estimator) -> bool:
        return False

    def _find_cells(
        self, estimator: Estimator, points: Index, folder: str, make: Callable[..., Blocks]
    ) -> Blocks:
        return make(folder, None)

    def plan(self, model: Model, queries: Index, changed: Changed) -> Update:
        stale = np.arange(len(queries.blocks))
        return Update(model.snapshot(queries), queries, self.stages("results"), stale)

    def check_room(self, needed_bytes: float) -> None:
        """On disk."""

    # Writing

    def begin(self, update: Update) -> None:
        if update.snapshot.is_streamed:
            return
        self._rows = np.empty((update.snapshot.rows, update.layout.width))
        if update.stale_rows < len(self._rows):
            self._rows.fill(np.nan)

    def sender(self, update: Update) -> Callable[[int, Floats], Any]:
        """What a task calls with its number and its rows."""
        return partial(_put, self._rows)

    def write(self, update: Update, sent: Sequence[Any]) -> "xr.Dataset":
        return _dataset(update, update.layout.arrays(self._rows))

    def write_in_order(self, update: Update, fill: Callable[[int], Fill]) -> "xr.Dataset":
        """Where the blocks of the queries are chunks of rows."""
        rows, d = update.snapshot.rows, update.snapshot.ambient_dim
        arrays = {
            each: np.empty((rows, d) if each.is_vector else rows, each.dtype)
            for each in update.snapshot.variables
        }
        calls = [
            partial(fill(chunk), {each: array[first : last + 1] for each, array in arrays.items()})
            for chunk, (_, first, last) in enumerate(update.queries.extents.tolist())
        ]
        self.executor.map("estimate", calls)
        return _dataset(update, {each.name: array for each, array in arrays.items()})


def _dataset(update: Update, arrays: dict[str, Any]) -> "xr.Dataset":
    from distkde._store.dataset import as_dataset  # xarray would cost a worker 80 MB

    dataset = as_dataset(update.snapshot, arrays)
    dataset.encoding.update(blocks_total=len(update.stale), blocks_computed=len(update.stale))
    return dataset


def _put(ordered: Floats, _run: int, rows: Floats) -> None:
    put_in_place(ordered, rows)
