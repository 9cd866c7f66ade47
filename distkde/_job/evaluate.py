"""The tasks that evaluate a block of queries: one, or many that are spread over the cluster."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from distkde._job.coordinates import WayBack
from distkde._job.model import Index, Model
from distkde._job.probes import Probes
from distkde._job.rows import RowLayout
from distkde._job.tune import pilot_for
from distkde._job.update import Update
from distkde._job.workspace import Workspace
from distkde._math.estimator import IS_ISOLATED, REACH, Estimator, Queries, Values, are_needed
from distkde._math.jit import Table
from distkde._math.likelihood.boundary import Boundary
from distkde._math.passes import Pass, SumsInPasses, concatenate, run_passes
from distkde._math.spatial.blocks import Blocks
from distkde._math.spatial.partition import batches
from distkde._math.spatial.tree import WEIGHT, Tree
from distkde._math.totals import Totals
from distkde._runtime.objects import CACHE_BYTES, objects_of
from distkde._runtime.tasks import Task
from distkde._store.manifest import rows_per_draw_of

_FEWEST_BLOCKS_PER_TASK = 4
_MOST_PARTIAL_SUMS = 8


def evaluate(
    model: Model, references: Sequence[Blocks], update: Update, workspace: Workspace
) -> list[Any]:
    """Evaluate the stale blocks, and send their rows on. Returns what each sending returned."""
    queries, estimators = update.queries, model.parameters.estimators
    evaluation = Evaluation.of(model, update.layout, queries)
    blocks = model.cached(queries.blocks, workspace.executor.job)
    is_reference = evaluation.are_points and not all(each.cells_identity for each in estimators)
    send = workspace.sender(update)

    def task(run: int) -> Task:
        index = update.stale[run]
        load = partial(blocks.source.get, blocks.keys[index], is_reference)
        near = [
            each.near(blocks.boxes[index], estimator.reach)
            for estimator, each in zip(estimators, references, strict=True)
        ]
        deliver = partial(_send, partial(send, run))
        given = partial(objects_of(blocks).given, blocks.keys[index])
        own = replace(evaluation, way_back=replace(evaluation.way_back, given=given))
        if probes := update.probes.get(index):
            return Task("estimate", partial(own.unless_unchanged, probes, load, near, deliver))
        return own.task(Task("load-queries", load), queries.counts[index], near, deliver)

    outcomes = update.stages.run("estimate", len(update.stale), task)
    update.reaches = dict(
        zip(update.stale.tolist(), (each["reach"] for each in outcomes), strict=True)
    )
    update.unchanged = update.stale[[each.get("unchanged", False) for each in outcomes]].tolist()
    for block in update.unchanged:
        del update.reaches[block]
    is_whole = not (update.reused or model.references)
    # Queries may rightly lie far from the points, so the points' own neighbourhoods decide.
    is_sparse = 2 * sum(each["isolated"] for each in outcomes) > update.stale_rows
    if is_whole and is_sparse and isinstance(estimators[-1], SumsInPasses):
        estimators[-1].warn_of_isolation(pilot_for(model.points, workspace))
    return [each["sent"] for each in outcomes]


def _send(send: Callable[[Table], Any], rows: Table, values: Values) -> dict[str, Any]:
    isolated = int(np.count_nonzero(values.get(IS_ISOLATED, 0)))
    reach = float(np.max(values.get(REACH, 0)))
    return {"isolated": isolated, "reach": reach, "sent": send(rows), "unchanged": not len(rows)}


@dataclass(frozen=True)
class Evaluation:
    """This is what every task of an evaluation knows."""

    estimators: Sequence[Estimator]
    strategy: str
    layout: RowLayout
    totals: Totals
    are_points: bool
    leave_one_out: bool
    way_back: WayBack
    points: Callable[[], Blocks]
    rows_per_draw: float

    @classmethod
    def of(cls, model: Model, layout: RowLayout, queries: Index | None) -> "Evaluation":
        chosen, are_points = model.parameters, queries is model.points
        leave_one_out = are_points and model.settings.leave_one_out
        return cls(
            chosen.estimators,
            chosen.strategy,
            layout,
            model.points.blocks.totals,
            are_points,
            leave_one_out,
            WayBack.of(model, queries),
            model.point_blocks(),
            rows_per_draw_of(model.points.segments),
        )

    def task(
        self,
        load: Task,
        count: int,
        references: Sequence[Blocks],
        deliver: Callable[[Table, Values], Any],
    ) -> Task:
        """Return a task that loads at most `count` queries, and gives their rows to `deliver`."""
        pairs = self._needed(references)
        if not any(self._is_spread(*pair) for pair in pairs):
            call = partial(self._at_once, load.call, references, deliver)
            return Task("estimate", call, load.needs)
        values = [
            self._spread(estimator, load, count, blocks)
            if isinstance(estimator, SumsInPasses) and self._is_spread(estimator, blocks)
            else Task("estimate", partial(self._values, estimator, blocks), [load])
            for estimator, blocks in pairs
        ]
        return Task("send-results", partial(self._finish, deliver), [load, *values])

    def unless_unchanged(
        self,
        probes: Probes,
        load: Callable[[], Tree],
        references: Sequence[Blocks],
        deliver: Callable[[Table, Values], Any],
    ) -> Any:
        """Deliver the block's rows, or no rows if the stored ones agree with the probes."""
        some = probes.among(block := load())
        densities = (pair for pair in self._needed(references) if not isinstance(pair[0], Boundary))
        found = [self._probed(*pair, some) for pair in densities]
        if probes.agree(some.records, found):
            return deliver(self.layout.blank(0), {})
        return self._at_once(lambda: block, references, deliver)

    def _probed(self, estimator: Estimator, references: Blocks, block: Tree) -> Values:
        """Return the densities and their `stderr`, in weight per unit of the user's volume."""
        variables = {each.name: each for each in estimator.variables(False) if each.rescales_as}
        own = replace(self, layout=replace(self.layout, variables=tuple(variables.values())))
        found = own._values(estimator, references, block)
        _, values = self.way_back(block.records, found, own.layout.variables)
        factors = self.totals.factors()
        stderr = variables["stderr"].rescaled(values["stderr"], factors) / factors["density"]
        return {name: values[name] for name in variables} | {"stderr": stderr}

    def rows(self, block: Tree, references: Sequence[Blocks]) -> Table:
        """Return the rows of a block of queries, computed in this thread."""
        return self._at_once(lambda: block, references, lambda rows, _: rows)

    def _needed(self, references: Sequence[Blocks]) -> list[tuple[Estimator, Blocks]]:
        pairs = zip(self.estimators, references, strict=True)
        return list(compress(pairs, are_needed(self.estimators, self.layout.names)))

    def _is_spread(self, estimator: Estimator, references: Blocks) -> bool:
        """Return whether its sums are spread over tasks. Cells that fit in a worker are not."""
        is_small = estimator.cells_identity and references.nbytes.sum() <= CACHE_BYTES
        return self.strategy == "blocked" and isinstance(estimator, SumsInPasses) and not is_small

    def _spread(self, estimator: SumsInPasses, load: Task, count: int, references: Blocks) -> Task:
        size = max(_FEWEST_BLOCKS_PER_TASK, math.ceil(len(references) / _MOST_PARTIAL_SUMS))
        groups = references.groups(size)

        def sum_over(this: Pass, sums: Callable[..., Any], *known: Task) -> list[Task]:
            calls = (partial(_sum_near, sums, group, estimator.reach) for group in groups)
            return [Task(this.name, call, known) for call in calls]

        def later(name: str, function: Callable[..., Any], *needs: Task) -> Task:
            return Task(name, function, needs)

        parts = []
        for batch in batches(count, estimator.batch_size(references.ambient_dim)):
            queries = later("take-queries", partial(self._queries, batch), load)
            parts += [queries, run_passes(estimator.passes, estimator, queries, sum_over, later)]
        named = later("name-results", partial(_named, estimator, references.take([])), *parts)
        if not estimator.cells_identity:
            return named
        return later("refine", partial(self._refined, estimator, references), load, named)

    def _queries(self, batch: slice, block: Tree) -> Queries:
        queries = Queries.of(block, self.are_points, self.leave_one_out).take(batch)
        return replace(queries, wanted=self.layout.names)

    def _values(self, estimator: Estimator, references: Blocks, block: Tree) -> Values:
        near = references.near(block.boxes[0], estimator.reach)
        queries, geometry = self._queries(slice(None), block), self.way_back.geometry
        if self.are_points and geometry.spreads and not self.leave_one_out:
            unspread = geometry.inward(self.way_back.as_given(block.records))
            queries = replace(queries, unspread=unspread[:, :WEIGHT])
        values = estimator.evaluate(block, queries, near)
        if isinstance(estimator, SumsInPasses):
            return estimator.refined(values, queries, near, self.points)
        return values

    def _refined(
        self, estimator: SumsInPasses, references: Blocks, block: Tree, values: Values
    ) -> Values:
        own = {name: array.copy() for name, array in values.items()}  # Dask may use them again
        return estimator.refined(own, self._queries(slice(None), block), references, self.points)

    def _at_once(
        self,
        load: Callable[..., Tree],
        references: Sequence[Blocks],
        deliver: Callable[[Table, Values], Any],
        *needs: Any,
    ) -> Any:
        block = load(*needs)
        pairs = self._needed(references)
        return self._finish(deliver, block, *(self._values(*pair, block) for pair in pairs))

    def _finish(self, deliver: Callable[[Table, Values], Any], block: Tree, *parts: Values) -> Any:
        values = {name: array for part in parts for name, array in part.items()}
        if "stderr" in values and isinstance(self.estimators[-1], SumsInPasses):
            values["stderr"] = values["stderr"] * math.sqrt(self.rows_per_draw)  # It counts rows.
        factors = self.totals.factors(block.records[:, WEIGHT] if self.leave_one_out else 0.0)
        records, values = self.way_back(block.records, values, self.layout.variables)
        return deliver(self.layout.rows(values, records, factors, self.are_points), parts[-1])


def _sum_near(sums: Callable[..., Any], group: Blocks, reach: float, *known: Any) -> Any:
    """Return the sums over those blocks that the queries reach, which come first in `known`."""
    places = known[0].records[:, :WEIGHT]
    box = np.concatenate([places.min(axis=0, initial=np.inf), places.max(axis=0, initial=-np.inf)])
    return sums(*known, group.near(box, reach))


def _named(estimator: SumsInPasses, references: Blocks, *parts: Any) -> Values:
    """Return the values by name. `parts` has the queries and the last state of each batch."""
    pairs = zip(parts[::2], parts[1::2], strict=True)
    return concatenate([estimator.values(*pair, references) for pair in pairs])
