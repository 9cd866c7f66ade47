"""How far the counts around some of the points are from what the estimate predicts."""

from dataclasses import replace
from functools import partial

import numpy as np

from distkde._errors import InputError
from distkde._job.model import Model
from distkde._math.choosing.estimator import Likelihood
from distkde._math.jit import Floats
from distkde._math.likelihood.checking import regions_of
from distkde._math.spatial.blocks import Blocks
from distkde._math.spatial.tree import WEIGHT, as_records, build_tree
from distkde._runtime.executor import Executor

_MOST_FAILING, _TASKS = 2048, 8


def residuals_of(model: Model, executor: Executor) -> tuple[Floats, Floats]:
    """Return places in our coordinates, and `Check.residuals` there.

    They are a sample, and any known misfits.
    """
    estimator, references = model.parameters.estimators[-1], model.references[-1]
    sample = model.points.sample
    if not isinstance(estimator, Likelihood) or estimator.dim > 3:
        raise InputError("residuals need the likelihood estimator, in up to three dimensions")
    places = sample[sample[:, WEIGHT] > 0, :WEIGHT]
    if estimator.checked_points:
        regions = regions_of(references)
        failing = regions["place"][regions["misfit_radius"] > 0]
        places = np.vstack([places, failing[:: len(failing) // _MOST_FAILING + 1]])
    places = build_tree(as_records(np.unique(places, axis=0))).records[:, :WEIGHT]
    groups = [each for each in np.array_split(places, _TASKS) if len(each)]
    calls = [partial(_at, estimator, references, each) for each in groups]
    return places, np.concatenate(executor.map("residuals", calls))


def _at(estimator: Likelihood, references: Blocks, places: Floats) -> Floats:
    points = estimator.checked_points or references.totals.weight / estimator.typical_weight
    check = replace(estimator, method="fast", checked_points=points).check(references)
    return check.residuals(places, estimator.surface(references).smoothing)
