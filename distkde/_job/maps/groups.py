"""The groups that the values of a column make, each fitted with the smoothing of all."""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from statistics import median_low
from typing import Any

from distkde._errors import DistKDEWarning, IdenticalPointsError, InputError, NoWeightError
from distkde._io.readers.labels import count_labels, only_label
from distkde._io.readers.parts import Part
from distkde._job import start
from distkde._job.maps.field import Field
from distkde._job.maps.raster import Raster
from distkde._job.model import Model
from distkde._job.spec import JobSpec
from distkde._math.choosing.guided import smoothed_alike
from distkde._process import ignoring_warnings
from distkde._runtime.cluster import open_executor
from distkde._runtime.objects import forget
from distkde._runtime.progress import Progress
from distkde._settings import AUTO, Settings

MOST_GROUPS = 64
_FEWEST_POINTS = 20  # a smaller group is counted, and not smoothed


def count_groups(spec: JobSpec, progress: Progress) -> dict[str, int]:
    """Return the number of points in each group.

    Numbers come in their order, and then come texts.
    """
    if not all(each.labelled and not each.weights_hash for each in spec.inputs):
        raise InputError(
            "--by needs the files with that column, and any weights as a column too. A store "
            "keeps only the coordinates."
        )
    if spec.options.scale == "covariance":
        raise InputError("--by needs one scale for all groups; give --scale std, or lengths")
    reads = [read for each in spec.inputs for read in each.labelled]
    calls = [partial(count_labels, read, MOST_GROUPS) for read in reads]
    with open_executor(progress, spec.parts) as executor:
        counts: Counter[str] = sum(map(Counter, executor.map("groups", calls)), Counter())
    if len(counts) > MOST_GROUPS:
        raise InputError(
            f"the column {spec.options.by!r} has more than {MOST_GROUPS} values, and each would "
            "get a band. Give --by a column of classes, such as the month in place of the date."
        )
    return {label: counts[label] for label in sorted(counts, key=_order)}


def usual_share(groups: dict[str, int]) -> float:
    """Return the share of the points in a middling group, which of two is the smaller."""
    counts = [each for each in groups.values() if each >= _FEWEST_POINTS] or [1]
    return max(median_low(counts) / sum(counts), 1 / MOST_GROUPS)


def _order(label: str) -> tuple[float, str]:
    try:
        number = float(label)
    except ValueError:
        number = math.inf
    return number if math.isfinite(number) else math.inf, label.casefold()


@contextmanager
def rasters_of_groups(
    spec: JobSpec, groups: dict[str, int], whole: Raster, progress: Progress
) -> Iterator[list[Raster]]:
    """Return a raster for each group, on the lattice of the whole cloud's."""
    with ExitStack() as stack:
        rasters = []
        for label, count in groups.items():
            with ignoring_warnings(DistKDEWarning):  # which the whole cloud has had
                try:
                    model, owner, is_counted = _fit(spec, label, count, whole.field, progress)
                except NoWeightError:
                    rasters.append(replace(whole, counts_all=True, weightless=count))
                    continue
            stack.callback(forget, owner)
            rasters.append(replace(whole, field=Field.of(model).crisp, counts_all=is_counted))
        yield _alike(whole.field, rasters, spec.settings)


def _fit(
    spec: JobSpec, label: str, count: int, whole: Field, progress: Progress
) -> tuple[Model, str, bool]:
    """Return what `start.fit` does for one group, and whether the group is only counted."""
    if count >= _FEWEST_POINTS:
        with suppress(IdenticalPointsError):
            return *start.fit(_spec_of(spec, label, whole, is_counted=False), None, progress), False
    return *start.fit(_spec_of(spec, label, whole, is_counted=True), None, progress), True


def _spec_of(spec: JobSpec, label: str, whole: Field, is_counted: bool) -> JobSpec:
    attrs, options, settings = whole.attrs, spec.options, spec.settings
    inputs = [
        replace(each, parts=[Part(partial(only_label, read, label)) for read in each.labelled])
        for each in spec.inputs
    ]
    if options.scale == "std":  # that of all points
        options = replace(options, scale=whole.geometry.scale)
    if is_counted:
        width = whole.evaluation.estimators[-1].typical_bandwidth
        settings = Settings(width, 2, "exact", variables=settings.variables)
        options = replace(options, within=None, bounds=None)  # which that estimator does not take
    elif "neighbours" not in attrs:
        settings = replace(settings, bandwidth=attrs["bandwidth"])
    else:
        # A constant fit narrows by its own misfit, which differs between the groups.
        order = attrs.get("order", AUTO) or 1
        settings = replace(settings, support=attrs["support"], order=order)
    return JobSpec(inputs, options, settings=settings).for_model()


def _alike(whole: Field, rasters: list[Raster], settings: Settings) -> list[Raster]:
    def fitted(field: Field) -> Any:
        return field.evaluation.estimators[-1], field.references[-1]

    local = [
        at
        for at, each in enumerate(rasters)
        if "neighbours" in each.field.attrs and not each.weightless
    ]
    if not local:
        return rasters
    groups = [fitted(rasters[at].field) for at in local]
    guided = smoothed_alike(fitted(whole), groups, settings.is_smoothing_open)
    for at, estimator in zip(local, guided, strict=True):
        rasters[at] = replace(rasters[at], field=rasters[at].field.with_last(estimator))
    return rasters
