"""Opening the workspace that suits a job, and running the driver in it."""

import uuid
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial

from distkde._files.storage import Storage
from distkde._job import costs, driver, references
from distkde._job.model import Model
from distkde._job.pickling import is_out_of_sight, out_of_cluster_memory
from distkde._job.spec import JobSpec
from distkde._job.stored.workspace import open_store
from distkde._job.tune import pilot_for
from distkde._job.workspace import Workspace
from distkde._math.passes import SumsInPasses
from distkde._math.spatial.blocks import Blocks
from distkde._process import one_blas_thread
from distkde._runtime.client import current_client
from distkde._runtime.cluster import ClusterExecutor, open_executor
from distkde._runtime.executor import Executor
from distkde._runtime.in_memory import MemoryStorage
from distkde._runtime.objects import forget, objects_of
from distkde._runtime.progress import Progress


@contextmanager
def open_workspace(
    spec: JobSpec, output: Storage | None, progress: Progress, stay_here: bool = False
) -> Iterator[Workspace]:
    """Open memory for arrays in this process with no store and no cluster, or else a store."""
    with ExitStack() as stack:
        stack.enter_context(progress.job("write-results" if spec.wants_results else "check"))
        executor = stack.enter_context(open_executor(progress, spec.parts, stay_here))
        # Tasks already fill the cores. Only many axes reach BLAS, and finding it takes a while.
        if spec.ambient_dim > 3:
            stack.enter_context(one_blas_thread())
        if output or isinstance(executor, ClusterExecutor) or not spec.is_on_client:
            yield stack.enter_context(open_store(spec, output, executor))
        else:
            workspace = Workspace(spec, executor, MemoryStorage())
            workspace.check_room(costs.peak_bytes(spec, spec.may_stream, is_in_memory=True))
            yield workspace


def fit(
    spec: JobSpec, output: Storage | None, progress: Progress, stay_here: bool = False
) -> tuple[Model, str]:
    """Return a model that is ready for queries, and the owner of its cached blocks."""
    owner = uuid.uuid4().hex
    if spec.source and spec.reuses_parameters and not output:
        # If the store has all its cells, nothing is left for workers, which may share no disk.
        storage, stored = spec.source
        stay_here |= all(storage.exists(f"{each}/cells.json") for each in stored.cells_folders)
    with open_workspace(spec, output, progress, stay_here) as workspace:
        if output:  # any result that the store has is brought up to date too
            workspace.run(driver.estimate)
        model = out_of_cluster_memory(workspace.run(partial(_fit, owner)))
    model = replace(model, settings=model.settings.with_outputs_of(spec.settings))
    weakref.finalize(model, forget, owner)
    return model, owner


def _fit(owner: str, workspace: Workspace) -> Model:
    model, _ = driver.fit(driver.read_points(workspace), workspace)
    asked_for = model.parameters.estimators[-1]
    if isinstance(asked_for, SumsInPasses) and not workspace.spec.reuses_parameters:
        asked_for.warn_of_isolation(pilot_for(model.points, workspace))
    model.references = references.for_model(model, workspace, owner)
    return replace(model, id=workspace.names_of(model)[0])


@contextmanager
def executor_for(points: Blocks, progress: Progress) -> Iterator[Executor]:
    """Open an executor for tasks that read a model's blocks, and write nothing."""
    with open_executor(progress, stay_here=is_here(points)) as executor:
        executor.check_access([objects_of(points).storage.root])
        yield executor


def is_here(points: Blocks) -> bool:
    """Return whether only this process can read those blocks."""
    storage = objects_of(points).storage
    return storage.is_in_process or is_out_of_sight(current_client(), storage)
