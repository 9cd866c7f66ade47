"""Running a job, and handing its result to the user as a Dataset."""

import time
from collections.abc import Sequence

import pandas as pd
import xarray as xr

from distkde._files.storage import Storage
from distkde._io.readers.inputs import Input
from distkde._job import driver
from distkde._job.model import Model
from distkde._job.pickling import within_sight
from distkde._job.spec import JobSpec
from distkde._job.start import is_here, open_workspace
from distkde._job.update import Outcome
from distkde._job.workspace import Workspace
from distkde._runtime.client import current_client
from distkde._runtime.in_memory import ClusterMemory
from distkde._runtime.progress import Progress
from distkde._store.dataset import as_dataset, open_dataset

# A result without a store of its own is loaded if it is smaller than this.
_LOADED_BYTES = 2**28
# So few queries are evaluated sooner than a cluster is asked.
_FEW_QUERIES = 4096


def estimate(spec: JobSpec, output: Storage | None, progress: Progress) -> xr.Dataset:
    started = time.perf_counter()
    with open_workspace(spec, output, progress) as workspace:
        outcome = workspace.run(driver.estimate)
    return _handed_over(outcome, started, workspace)


def evaluate(model: Model, spec: JobSpec, progress: Progress) -> xr.Dataset:
    """Return the model's values at the spec's queries."""
    started, rows = time.perf_counter(), sum(each.expected_rows or 0 for each in spec.queries)
    stay_here = spec.is_on_client and (rows <= _FEW_QUERIES or is_here(model.points.blocks))
    if not stay_here:
        model = within_sight(model, current_client())
    with open_workspace(spec, None, progress, stay_here) as workspace:
        outcome = driver.evaluate_at(
            model, driver.index_queries(model.points, workspace), workspace
        )
    return _handed_over(outcome, started, workspace)


def _handed_over(outcome: Outcome, started: float, workspace: Workspace) -> xr.Dataset:
    """Return the result with its time. One that lies in scratch is loaded, unless it is large."""
    snapshot, _, arrays = outcome
    dataset = as_dataset(snapshot, arrays) if arrays else open_dataset(workspace.storage, snapshot)
    is_small = dataset.nbytes < _LOADED_BYTES or isinstance(workspace.storage, ClusterMemory)
    if workspace.is_scratch and is_small and dataset.encoding.pop("source", None):
        dataset.load(scheduler="threads")
    dataset.encoding |= outcome.counts(started)
    return with_index(dataset, workspace.spec.queries or workspace.spec.inputs)


def with_index(dataset: xr.Dataset, inputs: Sequence[Input]) -> xr.Dataset:
    """Return the result with the index of the frame that all its rows come from, if they do."""
    index = inputs[0].index if len(inputs) == 1 else None
    if (
        index is None
        or len(index) != dataset.sizes["point"]
        or index.equals(pd.RangeIndex(len(index)))
    ):
        return dataset
    if isinstance(index, pd.MultiIndex):
        index = index.rename(["row" if name == "point" else name for name in index.names])
        return dataset.assign_coords(xr.Coordinates.from_pandas_multiindex(index, "point"))
    return dataset.assign_coords(point=index.rename("point"))
