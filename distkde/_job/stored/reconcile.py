"""How a job fits with what its store already holds."""

from dataclasses import replace

import numpy as np

from distkde._files.storage import Storage
from distkde._io.readers.stores import stored_inputs
from distkde._job.spec import JobSpec
from distkde._job.stored import changes
from distkde._job.stored.growth import new_rows
from distkde._job.stored.segments import suits
from distkde._log import log
from distkde._math import thresholds
from distkde._math.estimators import estimators_for
from distkde._math.paper.estimator import is_left_untuned
from distkde._math.spatial.boxes import BoxTree
from distkde._settings import AUTO
from distkde._store.manifest import Manifest, Parameters, Segment, Snapshot, sources_of
from distkde._variables import POINTS, WEIGHT


def reconcile(spec: JobSpec, storage: Storage, manifest: Manifest) -> JobSpec:
    """Refuse what would change the stored result, and keep known inputs in stored order."""
    old = manifest.result
    if old and not spec.wants_results and not spec.overwrite:
        settings = spec.settings.with_outputs_of(old.settings)
        queries = stored_inputs(storage, old, old.query_segments)
        spec = replace(spec, settings=settings, queries=queries, wants_results=bool(old.variables))
    if old and spec.is_append:
        held = stored_inputs(storage, old, old.segments)
        new = filter(None, (new_rows(each, held) for each in spec.inputs))
        spec = replace(spec, settings=old.settings, inputs=[*held, *new])
    was = (old or manifest.pending or spec).settings
    is_open = spec.settings.estimator == AUTO and not spec.settings.likelihood_options
    has_new_edge = spec.overwrite and (spec.options.bounds or spec.options.within)
    if is_open and was.estimator != AUTO and not has_new_edge:  # which the paper's would ignore
        spec = replace(spec, settings=replace(spec.settings, estimator=was.estimator))
    stored, asked = old.spec if old else manifest.pending, spec.as_stored()
    if not stored or spec.overwrite:
        return spec
    if old and not old.variables:  # a model alone, which may now be evaluated anywhere
        settings = stored.settings.with_outputs_of(spec.settings)
        stored = replace(stored, settings=settings, queries=asked.queries)
    changes.refuse_changes(stored, asked, storage.root)
    point_order = changes.stored_order(stored.points, asked.points)
    query_order = changes.stored_order(stored.queries, asked.queries)
    if point_order != sorted(point_order) or query_order != sorted(query_order):
        log.info("Rows keep the store's order of inputs, with new inputs last; see its 'sources'")
    return replace(
        spec,
        settings=replace(stored.settings, strategy=spec.settings.strategy),
        inputs=[spec.inputs[at] for at in point_order],
        queries=[spec.queries[at] for at in query_order],
    )


def is_done(spec: JobSpec, manifest: Manifest) -> bool:
    old, settings = manifest.result, spec.settings
    if not old or not changes.is_same_job(old.spec, spec.as_stored()):
        return False
    if spec.wants_results != bool(old.variables):
        return False
    return not spec.overwrite or (
        earlier_parameters(spec, manifest, old.segments) is not None
        and _has_todays_variables(old)
        and suits(old, spec)
        and settings.strategy in (AUTO, old.parameters.strategy)
        and settings.block_size in (None, old.segments[0].block_size)
    )


def _has_todays_variables(old: Snapshot) -> bool:
    computed = [each for each in old.variables if each not in (POINTS, WEIGHT)]
    return computed in ([], old.parameters.asked_variables(old.settings, not old.query_segments))


def earlier_parameters(
    spec: JobSpec, manifest: Manifest, segments: list[Segment]
) -> Parameters | None:
    """Return the store's parameters, if the job can start from them.

    With overwrite it can only if a fresh run would choose the same, or if few rows have changed.
    """
    asked, wanted = spec.as_stored(), spec.settings
    for stored in (manifest.result and manifest.result.spec, manifest.pending):
        if not stored or not stored.parameters:
            continue
        settings = stored.settings.with_outputs_of(wanted)
        if changes.setting_differences(replace(stored, settings=settings), asked):
            continue
        is_same_cloud = stored.parameters.made_for == [segment.id for segment in segments]
        is_same_cloud &= len(stored.points) == len(asked.points)  # or they have followed others
        is_same_rule = stored.settings.method == wanted.method
        is_same_rule &= type(stored.parameters.estimators[-1]) is estimators_for(wanted)[-1]
        is_same_rule &= is_left_untuned(stored.settings) == is_left_untuned(wanted)
        is_one_estimator = len(stored.parameters.estimators) == len(estimators_for(wanted)) == 1
        is_given = wanted.has_bandwidth and AUTO not in (wanted.dim, wanted.method)
        is_same_cloud |= stored is not manifest.pending and _is_followed(manifest, segments)
        if (
            not spec.overwrite
            or (is_given and is_one_estimator)
            or (is_same_cloud and is_same_rule)
        ):
            return stored.parameters
    return None


def _is_followed(manifest: Manifest, segments: list[Segment]) -> bool:
    """Return whether only few rows have come or gone, and no heap of identical points with them."""
    assert manifest.result
    old, sources = manifest.result, sources_of(segments)
    before, estimator = sources_of(old.segments), old.parameters.estimators[-1]
    if not estimator.keeps_cells or old.geometry != segments[0].geometry:
        return False
    gone = BoxTree(changes.boxes_gone(old, sources))
    if any(gone.any_within(np.tile(heap, 2), 0) for heap in estimator.heap_places):
        return False
    most = (thresholds.ALIKE - 1) * sum(each.rows for each in before)
    return 0 < changes.turnover(before, sources) < most
