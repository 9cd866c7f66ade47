"""From the settings as asked to the parameters as used."""

from dataclasses import replace

from distkde._job import advice, costs
from distkde._job.model import Index
from distkde._job.spec import JobSpec
from distkde._job.tune import pilot_for
from distkde._job.workspace import Workspace
from distkde._math.estimators import estimators_for
from distkde._math.selection.pilot import Pilot
from distkde._store.manifest import Parameters


def choose(points: Index, queries: Index, workspace: Workspace) -> Parameters:
    """What was chosen earlier stays, except the strategy, which suits the workers at hand."""
    spec, pilot = workspace.spec, pilot_for(points, workspace)
    chosen = workspace.earlier_parameters(points) or anew(spec, points, queries, pilot)
    advice.warn_of_precision(spec.inputs, points, chosen.estimators[0].typical_bandwidth)
    work = costs.Workload.of(points, queries, chosen, spec.settings)
    strategy = costs.choose_strategy(spec.settings.strategy, work, workspace.executor.resources)
    return replace(chosen, strategy=strategy)


def anew(spec: JobSpec, points: Index, queries: Index, pilot: Pilot) -> Parameters:
    settings, count = spec.settings, queries.blocks.totals.count
    estimators = [kind.choose(settings, pilot, count) for kind in estimators_for(settings)]
    advice.warn_of_tuning(spec, points, pilot, type(estimators[-1]))
    verdict = pilot.verdicts.get(estimators[-1].name)
    made_for = [segment.id for segment in points.segments]
    return Parameters(estimators, made_for, estimated_error=verdict.error if verdict else None)
