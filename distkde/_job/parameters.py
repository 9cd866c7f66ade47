"""From the settings as asked to the parameters as used."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distkde._io.readers.inputs import Input
from distkde._job import costs
from distkde._job.model import Index
from distkde._job.tune import pilot_for
from distkde._job.workspace import Workspace
from distkde._log import warn
from distkde._math.estimators import estimators_for
from distkde._math.tree import WEIGHT
from distkde._store.manifest import Parameters

# Of the bandwidth. Coordinates in coarser steps distort the result.
_COARSEST_STEP = 0.005


def choose(points: Index, queries: Index, workspace: Workspace) -> Parameters:
    """What was chosen earlier stays, except the strategy, which suits the workers at hand."""
    settings, pilot = workspace.spec.settings, pilot_for(points, workspace)
    chosen = workspace.earlier_parameters(points) or Parameters(
        [
            kind.choose(settings, pilot, queries.blocks.totals.count)
            for kind in estimators_for(settings)
        ],
        made_for=[segment.id for segment in points.segments],
    )
    _warn_of_precision(workspace.spec.inputs, points, chosen.attributes["bandwidth"])
    work = costs.Workload.of(points, queries, chosen)
    strategy = costs.choose_strategy(settings.strategy, work, workspace.executor.resources)
    return replace(chosen, strategy=strategy)


def _warn_of_precision(inputs: Sequence[Input], points: Index, bandwidth: float) -> None:
    single = [each.name for each in inputs if each.is_single_precision]
    kind = np.float32 if single else np.float64
    # A few far outliers do not spoil the rest.
    magnitude = np.quantile(np.abs(points.sample[:, :WEIGHT]).max(axis=1), 0.9)
    if (step := magnitude * np.finfo(kind).eps) > _COARSEST_STEP * bandwidth:
        warn(
            f"{(single or [inputs[0].name])[0]} has lost precision: {kind.__name__} coordinates "
            f"near {magnitude:.3g} come in steps of about {step:.2g}, and the bandwidth is "
            f"{bandwidth:.3g}. Use float64 from the source on, or subtract an offset before "
            "rounding."
        )
