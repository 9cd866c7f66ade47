"""The way of every job: read → index → choose parameters → check costs → evaluate → write.

Where cells alone will do, the points are streamed instead, and need no index.
"""

from distkde._job import costs, evaluate, index, parameters, read, references, streamed
from distkde._job.model import Index, Model
from distkde._job.read import Cloud
from distkde._job.update import Outcome
from distkde._job.workspace import Workspace


def estimate(workspace: Workspace) -> Outcome:
    """Return the result of a first run, a rerun, an append or a repair, doing what is left."""
    if finished := workspace.finished():
        return finished
    cloud = read_points(workspace)
    if summary := streamed.summarise(cloud, workspace):
        return streamed.evaluate(summary, workspace)
    model, queries = fit(cloud, workspace)
    return evaluate_at(model, queries, workspace)


def read_points(workspace: Workspace) -> Cloud:
    return read.read(workspace.spec.inputs, "points", workspace)


def fit(cloud: Cloud, workspace: Workspace) -> tuple[Model, Index]:
    """Return the model, and the queries that it was chosen for."""
    spec = workspace.spec
    points = index_points(cloud, workspace)
    queries = index_queries(points, workspace) if spec.queries else points
    chosen = parameters.choose(points, queries, workspace)
    return Model(spec.settings, spec.options, chosen, points), queries


def index_points(cloud: Cloud, workspace: Workspace) -> Index:
    costs.refuse_early(cloud, workspace)
    return index.index(cloud, workspace)


def index_queries(points: Index, workspace: Workspace) -> Index:
    cloud = read.read(workspace.spec.queries, "queries", workspace, points.geometry.of_queries)
    return index.index(cloud, workspace)


def evaluate_at(model: Model, queries: Index, workspace: Workspace) -> Outcome:
    update = workspace.plan(model, queries, references.changed_boxes(model, workspace))
    costs.check(model, update, workspace)
    workspace.begin(update)
    blocks = model.references or references.for_update(model, update, workspace)
    sent = evaluate.evaluate(model, blocks, update, workspace)
    return workspace.write(update, sent)
