"""From the settings as asked to the parameters as used."""

from dataclasses import replace

import numpy as np

from distkde._job import advice, costs
from distkde._job.model import Index
from distkde._job.spec import JobSpec
from distkde._job.stored.changes import turnover
from distkde._job.tune import pilot_for
from distkde._job.workspace import Workspace
from distkde._log import log
from distkde._math import thresholds
from distkde._math.choosing.estimator import error_of_earlier
from distkde._math.estimators import estimators_for
from distkde._math.measuring.pilot import Pilot
from distkde._math.spatial.tree import WEIGHT
from distkde._math.totals import Totals
from distkde._store.manifest import Parameters, Segment, sources_of


def choose(points: Index, queries: Index, workspace: Workspace) -> Parameters:
    """Return the parameters.

    Any that were chosen earlier follow the points, and the strategy suits the workers at hand.
    """
    spec, pilot = workspace.spec, _pilot(points, workspace)
    before = workspace.stored_segments()
    chosen, ids = workspace.earlier_parameters(points), _ids(points.segments)
    old, now = workspace.old, ids + _ids(queries.segments)
    if chosen and old and now != _ids(old.segments + old.evaluated):
        chosen = replace(
            chosen, estimators=[one.with_edge(spec.settings) for one in chosen.estimators]
        )
    if not chosen or _is_reweighted(chosen, points):
        chosen = _audited(anew(spec, points, queries, pilot), spec, points, pilot)
    elif spec.overwrite:
        if chosen.made_for != ids or _ids(before) not in ([], ids):
            if before and chosen.estimators[-1].keeps_cells:
                chosen = replace(chosen, tuned_on=_still_tuned_on(chosen, before, points))
                chosen = replace(_updated(chosen, points, queries, workspace), made_for=ids)
            else:
                chosen = _audited_again(chosen, spec, points, pilot)
    elif _has_grown(before, points):
        if chosen.estimators[-1].keeps_cells:
            chosen = _updated(chosen, points, queries, workspace)
        elif _is_outgrown(chosen, spec, points):  # a bandwidth stays; a check reads every block
            chosen = _audited_again(chosen, spec, points, pilot)
    advice.warn_of_precision(spec.inputs, points, chosen.estimators[0].typical_bandwidth)
    work = costs.Workload.of(points, queries, chosen, spec.settings)
    strategy = costs.choose_strategy(spec.settings.strategy, work, workspace.executor.resources)
    return replace(chosen, strategy=strategy)


def anew(spec: JobSpec, points: Index, queries: Index, pilot: Pilot) -> Parameters:
    settings, count = spec.settings, queries.blocks.totals.count
    if settings.has_fixed_kernel and estimators_for(settings)[-1].keeps_cells:
        # One fixed kernel spreads a heap like any other rows.
        pilot.heaps = pilot.whole_sample[:0, :WEIGHT]
    estimators = [kind.choose(settings, pilot, count) for kind in estimators_for(settings)]
    error = pilot.errors.get(estimators[-1].name)
    return _tuned_on(Parameters(estimators, _ids(points.segments), "", error), points)


def _ids(segments: list[Segment]) -> list[str]:
    return [each.id for each in segments]


def _weights(segments: list[Segment]) -> list[float]:
    totals = sum((each.totals for each in segments), Totals())
    return [totals.weight, totals.typical_weight]


def _tuned_on(chosen: Parameters, points: Index) -> Parameters:
    return replace(
        chosen, tuned_on=points.blocks.totals.count, tuned_weights=_weights(points.segments)
    )


def _weight_changes(chosen: Parameters, points: Index) -> list[float]:
    """Return the factors, up or down, by which the total and the typical weight have changed."""
    now = _weights(points.segments)
    return [max(pair) / min(pair) for pair in zip(now, chosen.tuned_weights or now, strict=True)]


def _is_reweighted(chosen: Parameters, points: Index) -> bool:
    """Return whether the typical weight has changed, which the likelihood estimator counts in."""
    has_drifted = _weight_changes(chosen, points)[1] >= thresholds.ALIKE
    return has_drifted and chosen.estimators[-1].keeps_cells


def _pilot(points: Index, workspace: Workspace) -> Pilot:
    return pilot_for(points, workspace, workspace.rounds())


def _has_grown(before: list[Segment], points: Index) -> bool:
    return 0 < _count(before) < points.blocks.totals.count


def _is_outgrown(chosen: Parameters, spec: JobSpec, points: Index) -> bool:
    growth = max(points.blocks.totals.count / chosen.tuned_on, _weight_changes(chosen, points)[0])
    return chosen.estimators[-1].is_outgrown(spec.settings, growth, chosen.estimated_error or 0)


def _count(segments: list[Segment]) -> int:
    return sum(each.totals.count for each in segments)


def _still_tuned_on(chosen: Parameters, before: list[Segment], points: Index) -> int:
    """Return a lower recorded size, so that replaced rows also trigger tuning."""
    old, new = sources_of(before), sources_of(points.segments)
    rows, old_rows = (sum(each.rows for each in group) for group in (new, old))
    return round(chosen.tuned_on * rows / (old_rows + turnover(old, new))) or 1


def _updated(old: Parameters, points: Index, queries: Index, workspace: Workspace) -> Parameters:
    """Return the parameters after an update.

    The old ones stay while they are nearly as good as fresh ones, so that far results stay too.
    """
    spec, kept = workspace.spec, old
    if _is_outgrown(old, spec, points):
        fresh = anew(spec, points, queries, pilot := _pilot(points, workspace))
        error = error_of_earlier(old.estimators[-1], fresh.estimators[-1], spec.settings, pilot)
        if error > thresholds.ALIKE * (fresh.estimated_error or 0):
            log.info("The points call for other settings now, so all are estimated again")
            return _audited(fresh, spec, points, pilot)
        kept = _tuned_on(replace(kept, estimated_error=error), points)
    pilot = _pilot(points, workspace)
    added = points.blocks.take(np.flatnonzero(workspace.origins(points) < 0))
    asked = spec.settings, pilot, added, queries.blocks.totals.count
    kept = replace(kept, estimators=[each.followed(*asked) for each in old.estimators])
    known = len(old.estimators[-1].heap_places)
    advice.warn_of_heaps(points, pilot, type(old.estimators[-1]), known)
    return _audited(kept, spec, points, pilot)


def _audited_again(chosen: Parameters, spec: JobSpec, points: Index, pilot: Pilot) -> Parameters:
    return _audited(_tuned_on(chosen, points), spec, points, pilot)


def _audited(chosen: Parameters, spec: JobSpec, points: Index, pilot: Pilot) -> Parameters:
    advice.warn_of_tuning(spec, points, pilot, type(chosen.estimators[-1]))
    if not (audit := chosen.estimators[-1].audit(pilot)):
        return replace(chosen, audit=None)
    advice.warn_of_audit(audit, spec, points, type(chosen.estimators[-1]))
    return replace(chosen, audit=audit.attributes)
