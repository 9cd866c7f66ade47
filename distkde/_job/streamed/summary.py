"""From the points to a field, or to the finding that they need an index after all."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np

from distkde._job import advice, parameters
from distkde._job.batches import Batch
from distkde._job.model import Index
from distkde._job.read import Cloud, Unindexed
from distkde._job.streamed import strays, tables
from distkde._job.streamed.fitting import LEAVES_PER_TASK, Fitting
from distkde._job.streamed.strays import Selection, Strays
from distkde._job.tune import pilot_for
from distkde._job.workspace import Workspace
from distkde._log import log
from distkde._math.jit import Floats
from distkde._math.paper.estimator import Paper
from distkde._math.paper.kernel import Kernel
from distkde._math.spatial.blocks import Blocks
from distkde._math.spatial.boxes import enclosing
from distkde._math.spatial.partition import PILOT_POINTS
from distkde._math.spatial.tree import WEIGHT, build_tree
from distkde._math.streaming import leaves
from distkde._math.streaming.bins import Grid
from distkde._math.totals import Totals
from distkde._runtime.checkpoints import Stages
from distkde._runtime.executor import Executor
from distkde._runtime.in_memory import MemoryStorage
from distkde._runtime.objects import Objects
from distkde._runtime.progress import Progress
from distkde._settings import AUTO
from distkde._store.manifest import Parameters, Segment, rows_per_draw_of

# A smaller cloud is indexed in a blink.
FEWEST_POINTS = 2**17
_FEWEST_PER_BIN = 6
_MOST_SHARE_KEPT = 0.15
# What a worker holds for each bin and axis, and the share of its memory that this may take.
_BYTES_PER_BIN_AND_AXIS, _SHARE_OF_MEMORY, _MOST_BYTES = 250, 0.3, 1e9
# So many show the cloud at the scale of any bandwidth whose bins fit.
_SAMPLE_FOR_DIMENSION = 2**16
# With more, summing the strays would cost as much as an index.
_MOST_STRAYS, _MOST_PAIRS_PER_POINT = 2**15, 2000


@dataclass(frozen=True)
class Summary:
    segments: list[Segment]
    batches: list[Batch]
    sample: Floats
    parameters: Parameters
    cells: Blocks
    field_key: str
    strays: Strays
    work: list[Stages]  # that holds all this


class _UnsuitedError(Exception):
    """The points cannot be streamed, for the reason in the message."""


def summarise(cloud: Cloud, workspace: Workspace) -> Summary | None:
    read = [each for each in cloud if isinstance(each, Unindexed)]
    totals = sum((each.segment.totals for each in read), Totals())
    is_chain = rows_per_draw_of([each.segment for each in read]) > 1
    is_suited = len(read) == len(cloud) and totals.count >= FEWEST_POINTS and not is_chain
    if workspace.spec.may_stream and is_suited:
        try:
            return _summarise(read, totals, workspace)
        except _UnsuitedError as why:
            log.info("The cloud is indexed, not streamed: %s", why)
    return None


def _summarise(read: Sequence[Unindexed], totals: Totals, workspace: Workspace) -> Summary:
    spec, resources = workspace.spec, workspace.executor.resources
    segments = [replace(each.segment, blocks=0) for each in read]
    batches = [batch for each in read for batch in each.batches]
    box, h = enclosing(np.array([each.box for each in segments])), spec.settings.bandwidth
    if not (grid := Grid.over(box, Kernel(h, 1))):
        raise _UnsuitedError("it is too wide for its bandwidth")

    room = min(_SHARE_OF_MEMORY * resources.worker_memory, _MOST_BYTES)
    most = int(
        min(room / _BYTES_PER_BIN_AND_AXIS / spec.ambient_dim, totals.count / _FEWEST_PER_BIN)
    )
    sampled = _SAMPLE_FOR_DIMENSION if spec.settings.dim == AUTO else PILOT_POINTS
    groups = tables.in_groups(batches, resources.threads)
    scopes = [each.stages.scope for each in read]
    binning = workspace.stages("bins", scopes, h, len(groups), most, sampled)
    if not (found := tables.tabulate(batches, groups, grid, most, sampled, binning)):
        is_sparse = most >= totals.count // _FEWEST_PER_BIN
        raise _UnsuitedError(
            "it is too sparse" if is_sparse else "its cells outgrow a worker's memory"
        )
    table, sample = found
    if not sample[:, WEIGHT].any():
        raise _UnsuitedError("most of its weights are zero")

    chosen = _choose(segments, sample, workspace)
    (paper,) = chosen.estimators
    if not (isinstance(paper, Paper) and paper.is_fast):
        raise _UnsuitedError("its store has the exact method")
    stages = workspace.stages("field", binning.scope, asdict(paper))
    objects = workspace.objects.with_cache(np.inf, workspace.executor.job)
    cells = Blocks(objects, [stages.key("cells")], box[None], np.zeros(1, np.int64), totals)
    job = Fitting(paper, grid, objects, stages.key(""), cells)

    ((count, kept, fullest),) = stages.map("leaves", [partial(job.find_leaves, table)])
    if kept > min(_MOST_SHARE_KEPT * totals.count, 4 * most) or fullest > leaves.MOST_KEPT:
        raise _UnsuitedError("too much of it is sparse, or rounded")

    def selections(name: str) -> list[Selection]:
        return [Selection(batches[each], grid, objects, stages.key(name)) for each in groups]

    calls = [partial(job.keep, *each) for each in enumerate(selections("sparse")) if kept]
    stages.map("sparse-points", calls)
    stages.map("cells", [partial(job.grow, len(calls))])
    starts = range(0, count, LEAVES_PER_TASK)
    stages.map("field", [partial(job.fit, start) for start in starts])
    ((stray, near),) = stages.map("join-field", [partial(job.join, starts)])
    if stray > _MOST_STRAYS or stray * near > _MOST_PAIRS_PER_POINT * totals.count:
        raise _UnsuitedError("it has many stray points beside far denser ones")
    exact = strays.NONE
    if stray:
        exact = strays.sum_exactly(
            paper, selections("stray"), selections("near"), workspace.executor
        )

    log.info("Method: fast, streaming the points past %s cells, with no index", f"{count:,}")
    work = [*(each.stages for each in read), binning, stages]
    return Summary(segments, batches, sample, chosen, cells, stages.key("field"), exact, work)


def _choose(segments: list[Segment], sample: Floats, workspace: Workspace) -> Parameters:
    """Return the parameters, chosen on the sample as if that were the cloud."""
    spec, tree = workspace.spec, build_tree(sample.copy())
    sizes, totals = np.array([tree.nbytes]), Totals.of(sample[:, WEIGHT])
    (objects := Objects(MemoryStorage())).write("sample", tree)
    blocks = Blocks(objects, ["sample"], tree.boxes[:1], sizes, totals)
    thinned = Index(segments, blocks, np.array([[len(sample), 0, 0]]), sample[:PILOT_POINTS])
    advice.warn_of_precision(spec.inputs, thinned, spec.settings.bandwidth)
    if not (chosen := workspace.earlier_parameters(thinned)):
        fast = replace(spec, settings=replace(spec.settings, method="fast"))
        with closing(Executor(Progress())) as here:
            pilot = pilot_for(thinned, Workspace(fast, here, objects.storage))
            chosen = parameters.anew(fast, thinned, thinned, pilot)
            advice.warn_of_tuning(fast, thinned, pilot, type(chosen.estimators[-1]))
    return replace(chosen, strategy="broadcast", audit=None)
