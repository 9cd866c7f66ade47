"""Where a job keeps what its stages make, and finds what earlier jobs have made."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from distkde._errors import DamagedStoreError, InputError
from distkde._files.storage import Storage
from distkde._io.readers.inputs import Input
from distkde._job.model import Index, Model
from distkde._job.rounds import Rounds
from distkde._job.rows import put_in_place
from distkde._job.spec import JobSpec
from distkde._job.stored import changes, reconcile, segments
from distkde._job.update import Changed, Fill, Outcome, Update
from distkde._math.estimator import Estimator
from distkde._math.geometry import Geometry
from distkde._math.jit import Ints, Table
from distkde._math.spatial.blocks import Blocks, Earlier
from distkde._math.totals import Totals
from distkde._runtime.checkpoints import Stages
from distkde._runtime.executor import Executor
from distkde._runtime.objects import Objects
from distkde._runtime.shuffle import Shuffle
from distkde._store.frames import digest, read_document, write_document
from distkde._store.index import BlockTable, load_segment, save_segment, segment_key, table_key
from distkde._store.manifest import WORK, Manifest, Parameters, Segment, Snapshot, cells_folder

_Returned = TypeVar("_Returned")
_SLIGHT_BYTES = 2**24  # Finding the free memory would slow down a job that needs no more.


class Workspace:
    """It reads, indexes and chooses in any storage, and gives its result as arrays in memory.

    `StoreWorkspace` adds the lock, the repair of damage, and results that are stored.
    """

    def __init__(
        self, spec: JobSpec, executor: Executor, storage: Storage, is_scratch: bool = True
    ) -> None:
        self.spec, self.executor, self.storage = spec, executor, storage
        self.is_scratch = is_scratch  # If so, no later job will find anything in it.
        self.objects, self.manifest = Objects(storage), Manifest()
        self._source: Storage | None = None  # another store, whose index and cells it may use
        self._recorded_names: dict[str, str] = {}
        self._segments_in_use: list[Segment] = []
        self._cells: dict[str, Blocks] = {}

    @property
    def old(self) -> Snapshot | None:
        """Return the result that the job updates, if there is one."""
        return self.manifest.result

    def run(self, job: Callable[["Workspace"], _Returned]) -> _Returned:
        return job(self)

    def finished(self) -> Outcome | None:
        """Return the job's result if it is there already."""
        return None

    def check_room(self, needed_bytes: float) -> None:
        is_slight = self.storage.is_in_process and needed_bytes <= _SLIGHT_BYTES
        # A job that is resumed has taken some of its room already.
        if not (is_slight or self.manifest.pending) and needed_bytes > self.storage.free_bytes():
            raise InputError(self.storage.lack_of_room(needed_bytes))

    def stages(self, *identity: Any) -> Stages:
        """Return the stages of a piece of work, which is named by all that it depends on."""
        return Stages(self.executor, digest(identity), self.storage)

    def shuffle(
        self, stages: Stages, row: Any, destinations: int, route: Callable[[Any], Ints]
    ) -> Shuffle:
        levels = Shuffle.levels_for(destinations)
        return Shuffle(self.storage, stages.key("runs"), np.dtype(row), destinations, route, levels)

    # Reading and indexing

    def segments_for(
        self, inputs: Sequence[Input], role: str, geometry: Geometry | None
    ) -> list[tuple[Segment, Sequence[Input]]]:
        """Return the inputs in groups that share a segment, which has no blocks until indexed."""
        snapshots = [each for each in (self.old, self.spec.source and self.spec.source[1]) if each]
        groups = []
        for wanted, own in segments.group_inputs(inputs, role, geometry, self.spec, snapshots):
            if found := self._find(wanted.id):
                self._segments_in_use.append(found)
            segment = found or replace(wanted, blocks=0)
            groups.append((segments.relabelled(segment, own) if segment.sources else segment, own))
        return groups

    def _find(self, segment_id: str) -> Segment | None:
        if (found := load_segment(self.storage, segment_id)) or not self._source:
            return found
        if self.is_scratch:
            return load_segment(self._source, segment_id)
        return segments.copy_segment(segment_id, self._source, self.storage, self.executor)

    def carried(self, wanted: Segment, inputs: Sequence[Input]) -> Segment | None:
        """Return a segment of those inputs made from earlier ones, if they hold most of them."""
        return None

    def keep(self, segment: Segment, table: BlockTable, stages: Stages) -> Segment:
        """Record a segment as whole and return it. The work that led to it is deleted."""
        self.objects.write(table_key(segment.id), table, durable=True)
        save_segment(self.storage, segment)
        self.storage.delete_folder(stages.key("").rstrip("/"))
        self._segments_in_use.append(segment)
        return segment

    def open_index(self, whole: Sequence[Segment]) -> Index:
        """Return their index. A job that keeps nothing reads a source store's where it lies."""
        is_borrowed = self._source and not self.storage.exists(segment_key(whole[0].id))
        return Index.open(whole, Objects((is_borrowed and self._source) or self.storage))

    # Choosing

    def earlier_parameters(self, points: Index) -> Parameters | None:
        """Return the parameters to start from: this store's, or else those of a source store."""
        found = reconcile.earlier_parameters(self.spec, self.manifest, points.segments)
        if found or not self.spec.source or not self.spec.reuses_parameters:
            return found
        return self.spec.source[1].parameters

    def stored_segments(self) -> list[Segment]:
        """Return the segments of the points that the earlier result was made from."""
        return self.old.segments if self.old else []

    def origins(self, points: Index) -> Ints:
        """Return each block's number in the earlier result, or −1 if its points differ."""
        return segments.origins(self.stored_segments(), points.segments, self.storage)

    def rounds(self) -> Rounds | None:
        """Return the place that keeps the rounds of tuning, unless no job will resume them."""
        return None if self.is_scratch else Rounds(self.storage, f"{WORK}/tuning")

    def names_of(self, model: Model) -> list[str]:
        """Return the model's name, and then its folders' names. Those that a store has stay."""
        fresh = model.parameters.names(model.points.segments)
        return [self._recorded_names.get(name, name) for name in fresh]

    def _cells_folder(self, estimator: Estimator, points: list[Segment]) -> str:
        return self._recorded_names.get(name := cells_folder(estimator, points), name)

    def had_cells(self, estimator: Estimator) -> bool:
        """Return whether the earlier result kept such cells."""
        folder = self.old and self._cells_folder(estimator, self.old.segments)
        return bool(folder and _load_cells(self.storage, folder, Totals()))

    def kept_cells(
        self, estimator: Estimator, points: Index, make: Callable[[str, Earlier | None], Blocks]
    ) -> Blocks:
        """Return the estimator's cells, and make them if they are nowhere to be found.

        `make` takes the folder to write in, and any cells from before the points changed.
        """
        folder, totals = self._cells_folder(estimator, points.segments), points.blocks.totals
        # Other settings need more cells, and all of a model's must lie in one place.
        may_borrow = self.is_scratch and (self.spec.reuses_parameters or not estimator.keeps_cells)
        cells = (
            self._cells.get(folder)
            or (may_borrow and self._source and _load_cells(self._source, folder, totals))
            or _load_cells(self.storage, folder, totals)
        )
        if not cells:
            cells = make(folder, self._earlier_cells(estimator, points))
            _save_cells(self.storage, folder, cells)
        self._cells[folder] = cells
        return cells

    def _earlier_cells(self, estimator: Estimator, points: Index) -> Earlier | None:
        if not (old := self.old) or ((origins := self.origins(points)) < 0).all():
            return None
        before = next(filter(estimator.continues, old.parameters.with_cells), estimator)
        folder, boxes = self._cells_folder(before, old.segments), changes.changed_boxes(old, points)
        return Earlier(folder, origins, boxes) if self.had_cells(before) else None

    # Writing

    def plan(self, model: Model, queries: Index, changed: Changed) -> Update:
        """Return what is left to do for the model's result at those queries."""
        stale = np.arange(len(queries.blocks))
        evaluated = [] if queries is model.points else queries.segments
        return Update(model.snapshot(evaluated), queries, self.stages("results"), stale)

    def begin(self, update: Update) -> None:
        """Get ready to write, now that nothing will refuse the job."""

    def sender(self, update: Update) -> Callable[[int, Table], Any]:
        """Return what a task calls with its number and the rows that it has computed."""
        rows, layout = update.snapshot.rows, update.layout
        self._rows = (
            layout.blank(rows) if update.stale_rows < rows else np.empty(rows, layout.dtype)
        )
        return partial(_put, self._rows)

    def write(self, update: Update, sent: Sequence[Any]) -> Outcome:
        """Return the result, given what the sender returned to each task."""
        return Outcome(update.snapshot, len(update.stale), update.layout.arrays(self._rows))

    def write_in_order(self, update: Update, fill: Callable[[int], Fill]) -> Outcome:
        """Return the result of a job whose blocks of queries are chunks of rows."""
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
        return Outcome(
            update.snapshot, len(update.stale), {each.name: array for each, array in arrays.items()}
        )


def _save_cells(storage: Storage, folder: str, cells: Blocks) -> None:
    """Write the table of the cells. They are whole once it exists, so it comes last."""
    table = {
        "keys": list(cells.keys),
        "boxes": cells.boxes.tolist(),
        "nbytes": cells.nbytes.tolist(),
    }
    write_document(storage, f"{folder}/cells.json", table)


def _load_cells(storage: Storage, folder: str, totals: Totals) -> Blocks | None:
    with suppress(DamagedStoreError):
        table = read_document(storage, f"{folder}/cells.json")
        boxes, nbytes = np.array(table["boxes"]), np.array(table["nbytes"])
        return Blocks(Objects(storage), table["keys"], boxes, nbytes, totals)
    return None


def _put(ordered: Table, _run: int, rows: Table) -> None:
    put_in_place(ordered, rows)
