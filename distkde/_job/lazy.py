"""A model's values at a Dask array of queries, as a graph that is not yet run."""

import uuid
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask import task_spec
from dask.highlevelgraph import HighLevelGraph

from distkde._io.readers.inputs import Input
from distkde._job.batches import as_records
from distkde._job.evaluate import Evaluation
from distkde._job.model import Model
from distkde._job.rows import NUMBER, RowLayout, put_in_place
from distkde._math.geometry import Geometry
from distkde._math.jit import Floats, Table
from distkde._math.spatial.tree import Tree, build_tree
from distkde._math.totals import Totals
from distkde._runtime.tasks import Task, as_graph
from distkde._store.dataset import as_dataset
from distkde._store.manifest import Segment, Snapshot, Source


def evaluate_lazily(model: Model, query: Input) -> xr.Dataset:
    """Return a result of which each chunk needs its own chunk of the queries, and no other."""
    assert query.lazy
    array, clean = query.lazy
    snapshot, layout = _planned(model, replace(query.source, rows=len(array)))
    evaluation = Evaluation.of(model, layout, None)
    model.outlive_graphs()

    array = array.rechunk((array.chunks[0], -1)[: array.ndim], method="tasks")
    lengths = array.chunks[0]
    tasks, starts = [], np.cumsum([0, *lengths]).tolist()
    chunks = array.to_delayed(optimize_graph=False).ravel()
    for chunk, start, length in zip(chunks, starts, lengths, strict=False):
        index = partial(_index, model.points.geometry, partial(clean, start))
        load, deliver = Task("index-queries", index, [chunk]), partial(_in_order, layout, length)
        tasks.append(evaluation.task(load, max(length, 1), model.references, deliver))
    name = f"density-rows-{(token := uuid.uuid4().hex)}"
    layer, keys, _ = as_graph(tasks, token)
    layer |= {(name, at): task_spec.Alias((name, at), key) for at, key in enumerate(keys)}
    graph = HighLevelGraph.from_collections(name, layer, [array])
    rows = da.Array(graph, name, (lengths,), layout.dtype)
    arrays = layout.arrays(rows)
    if model.points.geometry:  # The way back through it is not exact.
        shape: Any = {
            "chunks": (lengths, (query.ambient_dim,)),
            "new_axis": [1] * (array.ndim == 1),
        }
        arrays["points"] = array.map_blocks(partial(_places, clean), meta=np.empty((0, 0)), **shape)
    return as_dataset(snapshot, arrays)


def without_rows(model: Model) -> xr.Dataset:
    snapshot, layout = _planned(model, Source("the query", "", model.snapshot().ambient_dim))
    return as_dataset(snapshot, layout.arrays(layout.blank(0)))


def _planned(model: Model, query: Source) -> tuple[Snapshot, RowLayout]:
    snapshot = model.snapshot([Segment("", 0, [query], 0, 0, Totals())])
    return snapshot, RowLayout(tuple(snapshot.variables), query.ambient_dim)


def _index(geometry: Geometry, clean: Callable[[Any], list[Floats]], chunk: Any) -> Tree:
    (batch,) = clean(chunk)
    records = geometry.inward(as_records(batch, 0))
    # A tree needs a record. This one has no row, and is dropped again.
    return build_tree(records if len(records) else -np.ones((1, records.shape[1])))


def _places(clean: Callable[..., list[Floats]], chunk: Any, block_info: Any) -> Floats:
    first_row = block_info[0]["array-location"][0][0]
    return clean(first_row, chunk)[0][:, :-1]


def _in_order(layout: RowLayout, length: int, rows: Table, _values: Any) -> Table:
    put_in_place(ordered := layout.blank(length), rows[rows[NUMBER] >= 0])
    return ordered
