"""A model's values at the centres of a lattice, as a Dataset that is not yet computed."""

import uuid
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from distkde._io.georeference import Georeference
from distkde._job.maps.field import Field
from distkde._job.model import Model
from distkde._math.jit import Table
from distkde._math.spatial.lattice import Lattice
from distkde._store.attributes import model_attributes, variable_attributes
from distkde._store.netcdf import allow_netcdf

_CHUNK_EDGES = {1: 2**17, 2: 384, 3: 48}


@dataclass(frozen=True)
class _Chunks:
    field: Field
    lattice: Lattice

    def __call__(self, block_info: Any) -> Table:
        window = tuple(range(*ends) for ends in block_info[None]["array-location"][::-1])
        axes = np.meshgrid(*self.lattice.centres(window)[::-1], indexing="ij")
        places = np.column_stack([each.ravel() for each in axes[::-1]])
        return self.field.rows_at(places).reshape(axes[0].shape)


def lazy_grid(model: Model, lattice: Lattice) -> xr.Dataset:
    allow_netcdf()
    model.outlive_graphs()
    snapshot, variables = model.snapshot(), model.parameters.asked_variables(model.settings, False)
    field = Field.of(model, [each.name for each in variables])
    layout, edge = field.evaluation.layout, _CHUNK_EDGES[field.coordinates]
    rows = da.map_blocks(
        _Chunks(field, lattice),
        chunks=da.core.normalize_chunks(edge, lattice.counts[::-1]),
        meta=np.empty((0,) * field.coordinates, layout.dtype),
        dtype=layout.dtype,
        name=f"grid-{uuid.uuid4().hex}",
    )
    columns = layout.arrays(rows)
    where = Georeference.of(lattice, attrs := model_attributes(snapshot))
    arrays = {
        each.name: (
            (*where.dimensions, *each.dimensions[1:]),
            columns[each.name].astype(each.dtype),
            variable_attributes(snapshot, each),
        )
        for each in variables
    }
    return where.dataset(arrays, attrs | {"spacing": lattice.steps.tolist()})
